"""The aggregator's tick, with no I/O and no clock. `simulate` and the service both call it."""

from collections.abc import Sequence
from dataclasses import replace

from aggregator_server.market.control_group import ControlGroup
from aggregator_server.market.planner import Plan, Planner, band_kw, target_kw
from aggregator_server.market.terms import Call, MarketState
from aggregator_server.tracking.stack import next_in_turn
from aggregator_server.tracking.tracker import UNBOUNDED, Commands, Observation, Tracker
from device import wire
from feedersafe.arrays import check_indices
from feedersafe.fleet.loads import load_table
from feedersafe.fleet.reports import Reports
from feedersafe.fleet.state import FleetState
from feedersafe.fleet.summary import Summary
from feedersafe.fleet.view import FleetView
from feedersafe.ticks import TICKS_PER_HOUR

__all__ = ["Aggregator", "band_kw", "target_kw"]


class Aggregator:
    """Shows a tracker what it may see. `view` is used only if the tracker sees devices.

    `names` are those of the view's devices, by which a control group is drawn.
    """

    def __init__(
        self,
        tracker: Tracker,
        view: FleetView,
        planner: Planner | None = None,
        names: Sequence[str] = (),
    ) -> None:
        self.tracker = tracker
        self.view = view
        self.planner = planner or Planner()
        self.control_group = ControlGroup(names)
        #: What the tracker saw last, or None if it was not asked.
        self.observation: Observation | None = None

    def trade(
        self,
        tick: int,
        call: Call,
        *,
        outdoor_c: float,
        reports: Reports,
        metered_kw: float | None,
        summary: Summary | None,
        acting: bool = True,
    ) -> tuple[Plan, Commands]:
        """A tick whose target the planner sets. Unless `acting`, it only keeps up."""
        fleet, total_kw = self._observe(tick, outdoor_c, reports, metered_kw)
        group, event = self.control_group, self.planner.event_in_hand(tick)
        if fleet is not None:
            group.follow(event.start if event else None, self.planner.terms, tick, fleet)
            fleet = group.shown(fleet)
        plan = self.planner.plan(MarketState(tick, call, total_kw, fleet, summary))
        if event and tick < event.end and (plan.notice or tick % (TICKS_PER_HOUR // 60) == 0):
            plan = replace(plan, sit_out=tuple(group.members.nonzero()[0].tolist()))
        wanted_kw = plan.target_kw if acting else None
        deferring = fleet is not None and fleet.draws is not None
        if fleet is not None and deferring and plan.phase == "event":
            # They hold themselves off, and the target allows for whatever they draw.
            fleet = replace(fleet, opted_out=fleet.opted_out | fleet.water_heater)
        commands = self._track(tick, wanted_kw, total_kw, outdoor_c, summary, fleet, plan.band_kw)
        if fleet is not None and deferring and acting and wanted_kw is None:
            commands = Commands(switch_on=next_in_turn(load_table(fleet)))
            self.view.expect(commands.switch_on, True, wire.NO_ON)
        return plan, commands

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
        """A tick with a given target."""
        fleet, total_kw = self._observe(tick, outdoor_c, reports, metered_kw)
        return self._track(tick, target_kw, total_kw, outdoor_c, summary, fleet, band_kw)

    def _observe(
        self, tick: int, outdoor_c: float, reports: Reports, metered_kw: float | None
    ) -> tuple[FleetState | None, float | None]:
        fleet = self.view.update(tick, outdoor_c, reports) if self.tracker.sees_devices else None
        return fleet, metered_kw if fleet is None else fleet.total_kw

    def _track(
        self,
        tick: int,
        target_kw: float | None,
        total_kw: float | None,
        outdoor_c: float,
        summary: Summary | None,
        fleet: FleetState | None,
        band_kw: tuple[float, float],
    ) -> Commands:
        """With no target, or no total to go by, the thermostats are left alone."""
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
