"""What `feedersafe score` says of a record: its scores, its revenue and its peak events."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.scores import ScoreTally
from feedersafe.settlement.entries import Called, Delivery
from feedersafe.settlement.ledger_format import time_of
from feedersafe.settlement.prices import Prices
from feedersafe.settlement.revenue import Settlement, settle
from feedersafe.ticks import TICK_S

_FLAT_KW = 1e-6


@dataclass
class _Sums:
    """Over some ticks, and over those of them in which nothing was unknown."""

    ticks: int = 0
    assigned_kw: float = 0.0
    known: int = 0
    baseline_kw: float = 0.0
    power_kw: float = 0.0
    squared_error: float = 0.0

    def add(self, target_kw: Floats, power_kw: Floats, baseline_kw: Floats, kw: Floats) -> None:
        known = np.isfinite(target_kw + power_kw + baseline_kw)
        self.ticks, self.known = self.ticks + len(known), self.known + int(known.sum())
        self.assigned_kw += float(kw.sum())
        self.baseline_kw += float(baseline_kw[known].sum())
        self.power_kw += float(power_kw[known].sum())
        self.squared_error += float(np.square(power_kw - target_kw)[known].sum())

    def mean(self, total: float) -> float | None:
        return round(total / self.known, 9) if self.known else None


class Statement:
    """Give it a record's parts in order. They must meet on the hour."""

    def __init__(self, prices: Prices | None = None, mileage_ratio: float | None = None) -> None:
        self._prices, self._mileage_ratio = prices, mileage_ratio
        self._scores, self._settlements = ScoreTally(), list[Settlement]()
        self._all, self._awarded = _Sums(), _Sums()
        #: By start and name: the event as it was last called, when it was in force, and its sums.
        self._events: dict[tuple[int, str], tuple[Called, int, int, _Sums]] = {}

    def add(
        self,
        target_kw: Floats,
        power_kw: Floats,
        baseline_kw: float | Floats,
        assigned_kw: float | Floats,
        first_tick: int | None,
        by_the_clock: bool = True,
    ) -> None:
        """Unless `by_the_clock`, the scores' hours and half hours begin with the record."""
        series = target_kw, power_kw, baseline_kw, assigned_kw
        self._scores.add(*series, (first_tick or 0) if by_the_clock else 0)
        self._settlements.append(
            settle(
                *series,
                first_tick=first_tick,
                prices=self._prices,
                mileage_ratio=self._mileage_ratio,
            )
        )
        columns = np.broadcast_arrays(*series)
        self._all.add(*columns)
        self._awarded.add(*(column[columns[-1] > 0] for column in columns))

    def add_day(self, part: Delivery, events: Iterable[tuple[Called, int, int]]) -> None:
        """A day as `LedgerReader` gives it."""
        self.add(part.target_kw, part.power_kw, part.baseline_kw, part.assigned_kw, part.first_tick)
        for event, low, high in events:
            key = event.start, event.name
            _, since, _, sums = self._events.get(key) or (event, low, high, _Sums())
            ticks = slice(low - part.first_tick, high - part.first_tick)
            sums.add(*(series[ticks] for series in part[1:]))
            self._events[key] = event, since, high, sums

    def as_dict(self) -> dict[str, Any]:
        """The means are over the awarded ticks, or over all if none was awarded."""
        sums = self._awarded if self._awarded.ticks else self._all
        baseline_kw, error_pct = sums.mean(sums.baseline_kw), None
        if baseline_kw is not None and abs(baseline_kw) > _FLAT_KW:
            error_pct = 100 * (sums.squared_error / sums.known) ** 0.5 / abs(baseline_kw)
        return {
            "minutes": self._all.ticks * TICK_S / 60,
            "baseline_kw": baseline_kw,
            "assigned_kw": round(sums.assigned_kw / sums.ticks, 9),
            "rms_error_pct": error_pct,
            **self._scores.scores().as_dict(),
            "settlement": Settlement.join(self._settlements).as_dict(),
            "events": [_event_as_dict(*parts) for parts in self._events.values()],
        }


def _event_as_dict(event: Called, since: int, until: int, sums: _Sums) -> dict[str, Any]:
    return {
        "name": event.name,
        "start": time_of(since),
        "end": time_of(until),
        "asked_kw": event.reduction_kw,
        "baseline_kw": sums.mean(sums.baseline_kw),
        "power_kw": sums.mean(sums.power_kw),
        "shed_kw": sums.mean(sums.baseline_kw - sums.power_kw),
        "outage_s": (sums.ticks - sums.known) * TICK_S,
    }
