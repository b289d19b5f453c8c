"""What a peak event shed and what followed it, beside the usual way of calling one."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from feedersafe.arrays import Bools, Floats
from feedersafe.scores import FIVE_MINUTE_TICKS
from feedersafe.system.progress import Progress, silent
from feedersafe.ticks import TICK_S
from simulator.engine.harm import total_harm
from simulator.engine.recorded_plant import RecordedPlant, run_plain
from simulator.engine.recording import Recording
from simulator.scenario import Event
from simulator.setup.case import Case
from simulator.setup.timeline import LEAD_IN_TICKS, event_ticks
from simulator.world.controls import MixedOutcome
from simulator.world.thermostats import Outcome, Readings

#: The usual way moves every setpoint this far, or as far as occupants allow if they allow any.
USUAL_SETBACK_C = 2.0
#: The homes are back once they are this near, on average, to where they would be with no control.
RECOVERED_C = 0.1


def setback_c(case: Case) -> float:
    return case.conditions.event_allowance_c or USUAL_SETBACK_C


class _SetBack(RecordedPlant):
    """During the event, every thermostat that has not opted out is given a moved range.

    Every water heater that has not is cut off, whatever its tank holds.
    """

    def __init__(self, case: Case, event: Event) -> None:
        super().__init__(case)
        self._ticks = range(event_ticks(event).start, event_ticks(event).stop)
        self._moved: Bools = np.zeros(len(case.population), bool)
        self._moved_uc = round(1e6 * setback_c(case)) * (-1 if case.population.heating else 1)

    def read(self) -> Readings:
        own = super().read()
        self._moved = ~own.opted_out & (self.step - LEAD_IN_TICKS in self._ticks)
        moved_uc = self._moved_uc * self._moved
        return replace(own, low_uc=own.low_uc + moved_uc, high_uc=own.high_uc + moved_uc)

    def respond(self, outcome: Outcome) -> None:
        if isinstance(outcome, MixedOutcome) and self.tanks is not None:
            cut = ~self.tanks.opted_out & (self.step - LEAD_IN_TICKS in self._ticks)
            outcome = replace(outcome, closed=~cut)
        super().respond(replace(outcome, widened=self._moved[self.case.fleet.home]))


def run_usual_way(case: Case, event: Event, progress: Progress = silent) -> Recording:
    """Every setpoint moves at the start and comes back at the end, with no server."""
    return run_plain(_SetBack(case, event), progress, "The usual way")


def event_figures(
    event: Event, recording: Recording, uncontrolled: Recording
) -> dict[str, float | None] | None:
    """Against no control. None for a pass that did not reach the event's end."""
    during, ticks, homes = event_ticks(event), recording.ticks, recording.homes
    if not during.stop <= ticks <= uncontrolled.ticks:
        return None
    power_kw, free_kw = recording.series("power_kw"), uncontrolled.series("power_kw")[:ticks]
    shed_kw = free_kw[during] - power_kw[during]
    shed_pct = _pct(shed_kw.mean(), free_kw[during].mean())
    rebound_kw = _highest(power_kw[during.stop :])
    figures = {
        "shed_kw": shed_kw.mean(),
        "shed_pct": shed_pct,
        "shed_kw_per_home": shed_kw.mean() / len(homes.overrode),
        "least_shed_kw": _means(shed_kw).min(initial=shed_kw.mean()),
        "least_shed_pct": np.min(_pct(_means(shed_kw), _means(free_kw[during])), initial=shed_pct),
        "snapback_kw": _highest((power_kw - free_kw)[during.stop :]),
        "new_peak_pct": _pct(_highest(power_kw), _highest(free_kw)) - 100,
        "rebound_kw": rebound_kw,
        "rebound_pct": _pct(rebound_kw, free_kw[during.stop - 1 :].mean()) - 100,
        "overrides_pct": 100 * homes.overrode.mean(),
        "median_warmth_c": np.median(homes.warmest_c),
        "worst_warmth_c": homes.warmest_c.max(),
        "unrecovered_c": homes.lately_c(ticks) - uncontrolled.homes.lately_c(ticks),
        "harm": total_harm(recording.violations()),
        "energy_kwh": (power_kw - free_kw).sum() * TICK_S / 3600,
        "beyond_range_c_h_per_home": recording.discomfort(ticks).beyond_range_c_s / 3600,
    }
    if recording.has("water_heaters_kw"):
        tanks_kw, free_kw = (one.series("water_heaters_kw") for one in (recording, uncontrolled))
        figures["water_heaters_shed_pct"] = 100 - _pct(
            tanks_kw[during].sum(), free_kw[during].sum()
        )
        figures["cold_water_pct"] = 100 * recording.cold_share(ticks)
    return {name: round(float(x), 6) if np.isfinite(x) else None for name, x in figures.items()}


def mid_recovery_note(figures: Mapping[str, Any] | None, heating: bool) -> str:
    """A warning for a pass with these figures, if it ends before its homes are back."""
    if not figures or figures["unrecovered_c"] <= RECOVERED_C:
        return ""
    return (
        f"the run ends in mid-recovery, with the homes still {figures['unrecovered_c']:.1f} °C "
        f"{'colder' if heating else 'warmer'} than with no control. Much of the energy that seems "
        "saved is still owed, and snapback and harm may be yet to come; raise --minutes"
    )


def _pct(part_kw: Any, whole_kw: Any) -> Any:
    return 100 * part_kw / np.maximum(whole_kw, 1e-9)


def _highest(series: Floats) -> float:
    """The highest 5 minutes, or minus infinity if none fit."""
    return float(_means(series).max(initial=-np.inf))


def _means(series: Floats) -> Floats:
    """Over every 5 minutes that fit in it."""
    sums = np.concatenate([[0.0], np.cumsum(series)])
    means: Floats = (sums[FIVE_MINUTE_TICKS:] - sums[:-FIVE_MINUTE_TICKS]) / FIVE_MINUTE_TICKS
    return means
