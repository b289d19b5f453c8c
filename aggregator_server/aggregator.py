"""The aggregator's tick, with no I/O and no clock. `simulate` and the service both call it."""

from typing import TypeVar

from aggregator_server.tracking.tracker import UNBOUNDED, Commands, Observation, Tracker
from device import wire
from feedersafe.arrays import Floats, check_indices
from feedersafe.fleet.reports import Reports
from feedersafe.fleet.summary import Summary
from feedersafe.fleet.view import FleetView

_Value = TypeVar("_Value", float, Floats)


def target_kw(baseline_kw: _Value, amplitude: float, signal: _Value) -> _Value:
    """A positive signal asks the grid for more generation, which to a load means less power."""
    return baseline_kw * (1 - amplitude * signal)


def band_kw(baseline_kw: float, amplitude: float) -> tuple[float, float]:
    return target_kw(baseline_kw, amplitude, 1.0), target_kw(baseline_kw, amplitude, -1.0)


class Aggregator:
    """Shows a tracker what it may see. `view` is used only if the tracker sees devices."""

    def __init__(self, tracker: Tracker, view: FleetView) -> None:
        self.tracker = tracker
        self.view = view
        #: What the tracker saw last, or None if it was not asked.
        self.observation: Observation | None = None

    def tick(
        self,
        tick: int,
        *,
        target_kw: float | None,
        outdoor_c: float,
        reports: Reports,
        metered_kw: float | None,
        summary: Summary | None,
        band_kw: tuple[float, float] = UNBOUNDED,
    ) -> Commands:
        """Decide. With no target, or no total to go by, the thermostats are left alone."""
        fleet = self.view.update(tick, outdoor_c, reports) if self.tracker.sees_devices else None
        total_kw = metered_kw if fleet is None else fleet.total_kw
        if target_kw is None or total_kw is None:
            self.observation = None
            return Commands()
        self.observation = Observation(
            tick, target_kw, total_kw, outdoor_c, summary, fleet, band_kw
        )
        commands = self.tracker.decide(self.observation)
        if fleet is None:
            if len(commands.switch_on) or len(commands.switch_off):
                raise ValueError("a tracker that does not see devices may only broadcast")
        else:
            check_indices(commands.switch_on, len(fleet))
            check_indices(commands.switch_off, len(fleet))
            self.view.expect(commands.switch_on, True, wire.NO_ON)
            self.view.expect(commands.switch_off, False, wire.NO_OFF)
        return commands
