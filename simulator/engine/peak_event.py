"""What a peak event shed and what followed it, beside the usual way of calling one."""

from dataclasses import replace

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.scores import FIVE_MINUTE_TICKS
from feedersafe.system.progress import Progress, silent
from feedersafe.ticks import TICK_S
from simulator.engine.harm import total_harm
from simulator.engine.recorded_plant import RecordedPlant, run_plain
from simulator.engine.recording import Recording
from simulator.scenario import Event
from simulator.setup.case import Case
from simulator.setup.timeline import LEAD_IN_TICKS, event_ticks
from simulator.world.thermostats import Readings

#: The usual way moves every setpoint this far, or as far as occupants allow if they allow any.
USUAL_SETBACK_C = 2.0


def setback_c(case: Case) -> float:
    return case.conditions.event_allowance_c or USUAL_SETBACK_C


class _SetBack(RecordedPlant):
    """During the event, every thermostat that has not opted out is given a moved range."""

    def __init__(self, case: Case, event: Event) -> None:
        super().__init__(case)
        self._ticks = event_ticks(event)
        self._moved_uc = round(1e6 * setback_c(case)) * (-1 if case.population.heating else 1)

    def read(self) -> Readings:
        own = super().read()
        if not self._ticks.start <= self.step - LEAD_IN_TICKS < self._ticks.stop:
            return own
        moved_uc = self._moved_uc * ~own.opted_out
        return replace(own, low_uc=own.low_uc + moved_uc, high_uc=own.high_uc + moved_uc)


def run_usual_way(case: Case, event: Event, progress: Progress = silent) -> Recording:
    """Every setpoint moves at the start and comes back at the end, with no server."""
    return run_plain(_SetBack(case, event), progress, "The usual way")


def event_figures(
    event: Event, recording: Recording, uncontrolled: Recording
) -> dict[str, float | None] | None:
    """Against no control. None for a pass that did not reach the event's end."""
    during, ticks = event_ticks(event), recording.ticks
    if not during.stop <= ticks <= uncontrolled.ticks:
        return None
    power_kw, free_kw = recording.series("power_kw"), uncontrolled.series("power_kw")[:ticks]
    shed_kw = free_kw[during] - power_kw[during]
    rebound_kw = _means(power_kw[during.stop :]).max(initial=-np.inf)
    free_after_kw = free_kw[during.stop - 1 :].mean()
    figures = {
        "shed_kw": shed_kw.mean(),
        "shed_pct": 100 * shed_kw.mean() / max(free_kw[during].mean(), 1e-9),
        "least_shed_kw": _means(shed_kw).min(initial=shed_kw.mean()),
        "rebound_kw": rebound_kw,
        "rebound_pct": 100 * (rebound_kw / max(free_after_kw, 1e-9) - 1),
        "harm": total_harm(recording.violations()),
        "energy_kwh": (power_kw - free_kw).sum() * TICK_S / 3600,
        "beyond_range_c_h_per_home": recording.discomfort(ticks).beyond_range_c_s / 3600,
    }
    return {name: round(float(x), 6) if np.isfinite(x) else None for name, x in figures.items()}


def _means(series: Floats) -> Floats:
    """Over every 5 minutes that fit in it."""
    sums = np.concatenate([[0.0], np.cumsum(series)])
    means: Floats = (sums[FIVE_MINUTE_TICKS:] - sums[:-FIVE_MINUTE_TICKS]) / FIVE_MINUTE_TICKS
    return means
