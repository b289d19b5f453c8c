"""A season's figures: for each simulated day, and estimated for each month and in all."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import BaseModel

from feedersafe import __version__
from feedersafe.arrays import Bools, Floats
from feedersafe.powerflow.equipment import EQUIPMENT, Equipment
from feedersafe.powerflow.limits import Kind
from simulator.engine.limit_results import LimitResult
from simulator.scenario import Scenario
from simulator.season import sampling
from simulator.season.plan import Day, Plan
from simulator.season.sampling import Estimate, Stratum

FORMAT_VERSION = 1


class Figure(NamedTuple):
    label: str
    #: The plan's predictor by which it is estimated for the days that are not simulated.
    predictor: str = "mwh"
    #: Whether it is a change from no control.
    added: bool = False


#: By their keys in season.json. Each is a sum over the homes and the days.
FIGURES = {
    "regulation_mwh": Figure("Regulation offered, MWh"),
    "paid_mwh": Figure("Regulation times its score, MWh"),
    "revenue_usd": Figure("Regulation revenue, $", "usd"),
    "shed_mwh": Figure("Shed in events, MWh"),
    "added_starts": Figure("Added compressor starts", "mileage_kw", added=True),
    "added_energy_kwh": Figure("Added energy, kWh", added=True),
    "added_discomfort_c_h": Figure("Added discomfort, °C × hours", added=True),
    "added_away_h": Figure("Added hours off setpoint", added=True),
    "added_ageing_h": Figure("Added transformer ageing, hours", "ageing_h", added=True),
    "added_heater_starts": Figure("Added water heater starts", "mileage_kw", added=True),
    "added_cold_l": Figure("Added cold water, litres", added=True),
    "uncontrolled_starts": Figure("Compressor starts with no control"),
    "uncontrolled_energy_kwh": Figure("Energy with no control, kWh"),
    "uncontrolled_ageing_h": Figure("Transformer ageing with no control, hours", "ageing_h"),
    "uncontrolled_heater_starts": Figure("Water heater starts with no control"),
    "uncontrolled_cold_l": Figure("Cold water with no control, litres"),
    "tap_l": Figure("Water at the hot taps, litres"),
}
_OF_WATER_HEATERS = (
    *("added_heater_starts", "added_cold_l"),
    *("uncontrolled_heater_starts", "uncontrolled_cold_l", "tap_l"),
)


class EventResult(BaseModel):
    name: str
    #: On the season's clock.
    start: datetime
    hours: float
    #: None where the aggregator chose.
    asked_kw: float | None
    #: The mean, against the same homes with no control.
    shed_kw: float


class AddedLimit(BaseModel):
    """A limit that control broke, or whose violation it made worse."""

    kind: Kind
    element: str
    equipment: Equipment
    worst: float
    uncontrolled_worst: float
    added_harm: float
    days: int = 1

    @classmethod
    def of(cls, result: LimitResult) -> Self:
        return cls(
            kind=result.kind,
            element=result.element,
            equipment=result.equipment,
            worst=result.controlled.worst,
            uncontrolled_worst=result.uncontrolled.worst,
            added_harm=result.added_harm,
        )


class DayResult(BaseModel):
    #: By the keys of `FIGURES`, with `simulated_h`.
    figures: dict[str, float]
    events: list[EventResult]
    limits: list[AddedLimit]
    notes: list[str]


@dataclass(frozen=True, repr=False)
class Season:
    scenario: Scenario
    plan: Plan
    #: The days with events are in no stratum, and nor are those with no offer.
    strata: list[Stratum]
    #: Of the days that were simulated.
    results: Mapping[date, DayResult]
    remarks: tuple[str, ...] = ()

    def __repr__(self) -> str:
        first, last = self.days[0].date, self.days[-1].date
        return f"<Season from {first} to {last}: {len(self.results)} days simulated>"

    @property
    def days(self) -> tuple[Day, ...]:
        return self.plan.days

    @cached_property
    def figures(self) -> list[str]:
        """The keys of `FIGURES` that this season has."""
        lacking = {"revenue_usd": not self.plan.prices, "shed_mwh": not self.events}
        lacking |= dict.fromkeys(_OF_WATER_HEATERS, not self.scenario.water_heaters)
        return [name for name in FIGURES if not lacking.get(name)]

    @cached_property
    def totals(self) -> dict[str, Estimate]:
        return self._estimates(np.ones(len(self.days), bool))

    @cached_property
    def per_home(self) -> dict[str, Estimate]:
        return {name: total.over(self.plan.homes) for name, total in self.totals.items()}

    @cached_property
    def months(self) -> dict[str, dict[str, Estimate]]:
        """By year and month, as `2022-07`."""
        months = np.array([f"{day.date:%Y-%m}" for day in self.days])
        return {month: self._estimates(months == month) for month in dict.fromkeys(months.tolist())}

    def by_day(self, name: str) -> Floats:
        """One figure for every day: as simulated, or else as estimated."""
        return sampling.by_day(self.strata, *self._sample(name))

    @property
    def estimated_days(self) -> int:
        return sum(len(stratum.estimated) for stratum in self.strata)

    def status(self, day: Day) -> str:
        if day.date in self.results:
            return "event" if day.events else "simulated"
        return "estimated" if day.offer_kw.any() else "no offer"

    @property
    def score(self) -> float | None:
        """The mean of the 5-minute scores that are paid, by the regulation offered in each."""
        offered_mwh = self.totals["regulation_mwh"].value
        return self.totals["paid_mwh"].value / offered_mwh if offered_mwh else None

    @property
    def cold_share(self) -> dict[str, float] | None:
        """Of the litres at the hot taps, `controlled` and `uncontrolled`, if there are any."""
        if not (self.scenario.water_heaters and (tap_l := self.totals["tap_l"].value)):
            return None
        free_l, added_l = (self.totals[f"{one}_cold_l"].value for one in ("uncontrolled", "added"))
        return {"controlled": (free_l + added_l) / tap_l, "uncontrolled": free_l / tap_l}

    @property
    def events(self) -> list[EventResult]:
        return [event for result in self.results.values() for event in result.events]

    @cached_property
    def limits(self) -> list[AddedLimit]:
        """Over the simulated days: each at its worst, and with all the harm that was added."""
        found = defaultdict[tuple[str, str], list[tuple[date, AddedLimit]]](list)
        for day, result in self.results.items():
            for limit in result.limits:
                found[limit.kind, limit.element].append((day, limit))
        merged = []
        for (kind, _), pairs in found.items():
            days, limits = zip(*pairs, strict=True)
            worst = (min if kind == "undervoltage" else max)(limits, key=lambda each: each.worst)
            sums = {"days": len({*days}), "added_harm": sum(each.added_harm for each in limits)}
            merged.append(worst.model_copy(update=sums))
        return sorted(merged, key=lambda each: (EQUIPMENT.index(each.equipment), -each.added_harm))

    @property
    def notes(self) -> tuple[str, ...]:
        assumed = (note for result in self.results.values() for note in result.notes)
        return tuple(dict.fromkeys([self.plan.stand_in, *self.plan.notes, *assumed, *self.remarks]))

    def as_dict(self) -> dict[str, Any]:
        """The content of season.json."""
        signal = self.plan.signal
        return {
            "format_version": FORMAT_VERSION,
            "from": self.days[0].date.isoformat(),
            "to": self.days[-1].date.isoformat(),
            "homes": self.plan.homes,
            "days": len(self.days),
            "simulated_days": [day.isoformat() for day in self.results],
            "estimated_days": self.estimated_days,
            "confidence": sampling.CONFIDENCE,
            **_as_dicts(self.totals),
            "score": self.score,
            "hot_water": self.cold_share and {"cold_share": self.cold_share},
            "per_home": _as_dicts(self.per_home),
            "months": [{"month": month, **_as_dicts(own)} for month, own in self.months.items()],
            "events": [event.model_dump(mode="json") for event in self.events],
            "added_violations": [limit.model_dump() for limit in self.limits],
            "signal": {
                "label": signal.label if signal else "synthetic",
                "synthetic": signal is None,
                "stand_in": self.plan.stand_in,
            },
            "notes": list(self.notes),
            "settings": self.scenario.record(),
            "versions": {"feedersafe": __version__},
        }

    def _estimates(self, counted: Bools) -> dict[str, Estimate]:
        return {
            name: sampling.total(self.strata, *self._sample(name), counted) for name in self.figures
        }

    def _sample(self, name: str) -> tuple[Floats, Floats]:
        """For every day: the figure's predictor, and the figure, or 0 if it was not simulated."""
        mwh = self.plan.predictor("mwh")
        x = self.plan.predictor(FIGURES[name].predictor) if self.estimated_days else mwh
        results = (self.results.get(day.date) for day in self.days)
        y = np.array([result.figures[name] if result else 0.0 for result in results])
        # Prices of 0, a flat signal or no service transformer leave nothing to take a ratio to.
        return x if x[mwh > 0].all() else mwh, y


def _as_dicts(estimates: Mapping[str, Estimate]) -> dict[str, dict[str, float]]:
    return {
        name: {"value": round(value, 6), "error": round(error, 6)}
        for name, (value, error) in estimates.items()
    }
