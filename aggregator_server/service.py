"""The aggregator on MQTT: messages in, `Aggregator.tick`, commands out."""

import asyncio
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from aggregator_server import health, intake
from aggregator_server.aggregator import Aggregator
from aggregator_server.dashboard import AggregatorDashboard
from aggregator_server.feeds import Feeds
from aggregator_server.fleet_history import FleetHistory
from aggregator_server.health import FleetStatus
from aggregator_server.home_record import home_states
from aggregator_server.intake import Intakes
from aggregator_server.ledger import Figures
from aggregator_server.market.commitments import Schedule
from aggregator_server.market.control_group import SIT_OUT_TICKS
from aggregator_server.market.forecast import Forecast
from aggregator_server.market.planner import Plan, Planner
from aggregator_server.market.terms import Call, Counted, Terms
from aggregator_server.roster import Roster
from aggregator_server.settings import AggregatorSettings
from aggregator_server.tracking.tracker import Commands, FleetFacts, Tracker
from aggregator_server.tracking.trackers import make_tracker
from aggregator_server.tracking.transitions import Transitions
from aggregator_server.trading import Trading
from device import wire
from feedersafe.fleet.reports import Reports
from feedersafe.fleet.summary import Summary
from feedersafe.fleet.thermal import ThermalModels
from feedersafe.inputs.settings import load_settings
from feedersafe.native import load_kernels
from feedersafe.server.logs import configure_logs
from feedersafe.server.mailbox import Mailbox
from feedersafe.server.messages import DoneMessage, SignalMessage, Stamped, TotalMessage
from feedersafe.server.service import Service
from feedersafe.server.set_aside import SetAsideLog
from feedersafe.server.state_folder import ModelStore, StateFolder
from feedersafe.server.topics import Topics
from feedersafe.web.roster import HomeRoster

PARTY = "aggregator"
_ROLL_CALL_GAP_TICKS = 3
_ENROLLING_SHARE = 0.02


@dataclass(frozen=True)
class Enrolment:
    """What a simulation tells its aggregator in advance. It holds nothing of a feeder's model."""

    facts: FleetFacts
    #: Each device's feeder and name, and its house if that is known exactly.
    devices: tuple[tuple[str, str], ...] = ()
    models: ThermalModels | None = None
    #: What the time before the run has taught: models as they are saved, and A_s.
    learned: dict[str, list[float]] | None = None
    transitions: Transitions | None = None
    #: In place of the settings' terms, and of an empty schedule.
    terms: Terms | None = None
    schedule: Schedule | None = None


class AggregatorService(Service[AggregatorSettings]):
    """`tracker` takes the place of the one that the settings name."""

    at_ms = wire.AGGREGATOR_AT_MS
    fixed = (*Service.fixed, "state", "tracker", "comm", "intakes", "fleet", "max_devices")
    dashboard: AggregatorDashboard

    def __init__(
        self,
        settings: AggregatorSettings,
        tracker: Tracker | None = None,
        enrolment: Enrolment | None = None,
    ) -> None:
        enrolment = enrolment or Enrolment(settings.facts)
        self._custom = tracker is not None
        name = settings.tracker if tracker is None else type(tracker).__name__
        state = StateFolder(settings.state) if settings.state else None
        self._history = FleetHistory(state, settings.intervals, settings.fleet.lockout_s)
        self._own = enrolment.transitions or self._history.transitions()
        tracker = tracker or _tracker(settings, enrolment.facts, self._own)
        reading = _reading(tracker, settings)
        tick_s = settings.clock.tick_s if settings.clock.source == "wall" else None
        super().__init__(PARTY, settings, AggregatorDashboard(name, tick_s), reading, state)
        self.election.prepare = self._renew_tracker
        self._roster = Roster(settings.max_devices, enrolment.devices)
        self._view = settings.fleet.view(len(self._roster), enrolment.models)
        # A simulation's homes stay in its fleet, however many of their reports it loses.
        self._view.drops_silent, self._set_aside = not self.lockstep, SetAsideLog(self.dashboard)
        self._homes = HomeRoster(self._roster.names, self._view.silence_ticks)
        self.dashboard.roster = self._homes if tracker.sees_devices else None
        self._terms = enrolment.terms
        self._planner = Planner(self._terms or settings.terms, enrolment.schedule)
        self._aggregator = Aggregator(tracker, self._view, self._planner, self._roster.names)
        self._models = ModelStore(state, settings.max_devices, enrolment.learned)
        self._models.restore(self._view.learner, self._roster.names)
        self._mailbox, self._intakes = Mailbox(), Intakes(settings.intakes, self._roster)
        self._feeds = Feeds(self.clock)
        self._called_tick = self._silent_ticks = 0
        self._broadcast_topic = self.topics.device("+", "+").broadcast
        self._trading = Trading(
            self._planner, settings, state, self.election, self.dashboard, self.counters
        )
        load_kernels()

    async def run(self, reread: Callable[[], AggregatorSettings] | None = None) -> None:
        async with self._trading.running():
            await super().run(reread)

    def leave(self) -> None:
        self._trading.stop()

    def take(self, topic: str, payload: bytes) -> None:
        if topic in self._intakes:
            self._intakes.put(topic, payload)
        else:
            self.dashboard.heard(self._feeds.take(topic, payload))

    def take_from_device(self, feeder: str, kind: str, device: str, payload: bytes) -> None:
        self._roster.deliver(self._mailbox, feeder, kind, device, payload)

    def start_afresh(self) -> None:
        self._view.forget(np.arange(len(self._view)))
        if self._aggregator.tracker.sees_devices:
            self.roll_call.begin()

    def step(self, tick: int) -> DoneMessage:
        return self._decide(tick, leading=True)

    def follow(self, tick: int) -> None:
        self._decide(tick, leading=False)

    async def reconfigure(self, settings: AggregatorSettings) -> None:
        tracker = await self._tracker_for(settings)
        await self._trading.reconfigure(settings)
        self._aggregator.tracker, self._planner.terms = tracker, self._terms or settings.terms

    def snapshot(self) -> Callable[[], dict[str, Any]]:
        models = self._models.snapshot(self._view.learner, self._roster.names[: len(self._view)])
        history = self._history.files()
        return lambda: models() | history

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        """A schedule stays true, so one that the broker has retained is taken too."""
        if topic == self.topics.schedule:
            self.counters["received"] += 1
            self._trading.keeper.take(topic, payload, retained)
        else:
            super()._receive(topic, payload, retained)

    async def _renew_tracker(self) -> None:
        self._aggregator.tracker = await self._tracker_for(self.settings, afresh=True)

    async def _tracker_for(self, settings: AggregatorSettings, afresh: bool = False) -> Tracker:
        """The tracker keeps its memory unless what it was made from may have changed."""
        old = self.settings
        remade = settings.gains or settings.transitions or settings.intervals != old.intervals
        if self._custom or not (afresh or remade or settings.facts != old.facts):
            return self._aggregator.tracker
        return await asyncio.to_thread(_tracker, settings, settings.facts, self._own)

    def _decide(self, tick: int, leading: bool) -> DoneMessage:
        aggregator, feeds = self._aggregator, self._feeds
        self._trading.before_tick()
        # While many are still enrolling, the total is that of a part of the fleet.
        enrolling = len(self._roster) - len(self._view) > _ENROLLING_SHARE * len(self._roster)
        reports, summary = self._gather(), feeds.summary(tick)
        signal, total = feeds.signal.get(tick), feeds.total.get(tick)
        began = time.perf_counter()
        plan, commands = aggregator.trade(
            tick,
            self._call(signal, total),
            outdoor_c=feeds.weather.outdoor_c(self.settings.outdoor_c),
            reports=reports,
            metered_kw=total.total_kw if total else None,
            summary=summary,
            acting=leading and not enrolling,
        )
        seconds, broadcasts = time.perf_counter() - began, 0
        left_alone = plan.phase == "idle" or (signal is None and plan.phase == "regulating")
        self._history.watch(self._view.latest if self.settings.state and left_alone else None)
        if leading:
            broadcasts = self._send(tick, commands) + self._announce(tick, plan)
            self._call_roll(tick, total)
            if not self.lockstep:
                self._trading.publish_offer(tick)
        self._show(
            tick, signal, total, summary, replace(plan, target_kw=None) if enrolling else plan
        )
        estimated = getattr(aggregator.tracker, "warmest_bin_count", None)
        return DoneMessage(
            tick=tick,
            seconds=seconds,
            devices=(*commands.switch_on.tolist(), *commands.switch_off.tolist(), *plan.sit_out),
            broadcasts=broadcasts,
            plan=(plan.target_kw, plan.baseline_kw, plan.assigned_kw),
            warmest_bin_count=None if estimated is None else float(estimated),
        )

    def _gather(self) -> Reports:
        """The tick's reports, with room made in the view for those who sent their first."""
        if more := len(self._roster) - len(self._view):
            self._view.grow(more)
            self._models.restore(self._view.learner, self._roster.names)
        if self.settings.intakes:
            reports, gone = self._intakes.take()
            if len(reports):
                usual = Stamped(tick=int(np.median(reports.records["tick"])))
                self.clock.compare("the devices behind the intakes", usual)
            if self._intakes.lost_track:
                self._intakes.lost_track = False
                self.roll_call.begin()
        else:
            reports, gone = self._mailbox.take_reports(self.counters), self._mailbox.take_gone()
        self._view.forget(gone)
        self._homes.take(reports, gone)
        self._silent_ticks += 1
        if len(reports):
            self._silent_ticks = 0
            self.dashboard.heard("reports")
        return reports

    def _call(self, signal: SignalMessage | None, total: TotalMessage | None) -> Call:
        counted = self._counted(total)
        given_kw = (signal.baseline_kw if signal else None) or self.settings.baseline_kw
        return Call(
            signal=signal.signal if signal else None,
            baseline_kw=counted.baseline_kw(given_kw),
            counted=counted,
            assigned_kw=signal.assigned_kw if signal else None,
            forecast_c=self._feeds.weather.forecast_c,
            outlook_c=self._feeds.weather.outlook_c,
        )

    def _counted(self, total: TotalMessage | None) -> Counted:
        if (fleet := self._view.latest) is not None and self._view.counted_share < 1:
            return Counted(self._view.counted_share, Forecast.of(fleet).baseline_kw)
        if total is not None and total.silent:
            # Whoever lowers the baseline for homes that have left lowers `fleet_size` with it.
            whole = min(total.devices + total.silent, self.settings.fleet_size or math.inf)
            return Counted(min(total.devices / whole, 1.0))
        return Counted()

    def _announce(self, tick: int, plan: Plan) -> int:
        """Tell the thermostats of an event. Returns the number of broadcasts."""
        payload = wire.encode(wire.SIT_OUT, tick, SIT_OUT_TICKS)
        for device in plan.sit_out:
            self.connection.publish(self._roster.command_topics[device], payload)
        if plan.notice is None:
            return 0
        self.connection.publish(self._broadcast_topic, wire.encode(wire.EVENT, tick, *plan.notice))
        return 1

    def _send(self, tick: int, commands: Commands) -> int:
        """Returns the number of broadcasts."""
        publish, topics = self.connection.publish, self._roster.command_topics
        for devices, switch in ((commands.switch_on, wire.ON), (commands.switch_off, wire.OFF)):
            payload = wire.encode(wire.COMMAND, tick, switch)
            for device in devices.tolist():
                publish(topics[device], payload)
            self.counters["commands"] += len(devices)
        if (broadcast := commands.broadcast()) is None:
            return 0
        publish(self._broadcast_topic, wire.encode(broadcast[0], tick, *broadcast[1]))
        self.counters["broadcasts"] += 1
        return 1

    def _call_roll(self, tick: int, total: TotalMessage | None) -> None:
        fleet = self._view.latest
        if fleet is not None:
            message = self.roll_call.message(tick, int(fleet.present.sum()), len(fleet))
        else:
            # The metering service may not speak to devices, so it asks through us.
            asked = total is not None and total.total_kw is None
            due = asked and not 0 <= tick - self._called_tick < _ROLL_CALL_GAP_TICKS
            message = wire.encode(wire.ROLL_CALL, tick) if due else None
        if message:
            self._called_tick = tick
            self.counters["roll_calls"] += 1
            self.connection.publish(self._broadcast_topic, message)

    def _show(
        self,
        tick: int,
        signal: SignalMessage | None,
        total: TotalMessage | None,
        summary: Summary | None,
        plan: Plan,
    ) -> None:
        board, fleet = self.dashboard, self._status(total, summary)
        value = signal.signal if signal else None
        figures = health.figures_of(tick, plan, self._planner.schedule, value, fleet)
        unheard = self.settings.comm and not self._feeds.operators(tick)
        board.phase, board.offer = plan.phase, self._planner.offer
        board.permission = health.permission(fleet, summary, unheard)
        # After a step, the clock is trusted again once the devices' stamps agree with it.
        board.clock_in_doubt = self.clock.jumped or (
            board.clock_in_doubt and fleet.power_kw is None
        )
        health.judge(board, figures, fleet, self._intakes.silent())
        self._homes.set_aside = self._view.set_aside()
        self._set_aside.update(self._homes.set_aside, self._roster.names)
        self._trading.record_control_group(self._aggregator.control_group)
        self._trading.after_tick(tick, figures)
        if self.settings.state:
            self._record_homes(tick, figures)
        board.record(
            tick, **figures, devices=fleet.devices, available=fleet.available, held=fleet.held
        )

    def _record_homes(self, tick: int, figures: Figures) -> None:
        if (fleet := self._view.latest) is not None:
            regulating = bool(figures["assigned_kw"]) and figures["target_kw"] is not None
            doing = regulating, health.in_event(tick, figures["schedule"])
            states = home_states(fleet, self._view.enrolled, self._aggregator.control_group, *doing)
            self._trading.record_homes(tick, self._roster.names, states)

    def _status(self, total: TotalMessage | None, summary: Summary | None) -> FleetStatus:
        if (fleet := self._view.latest) is None:
            power_kw, held = total.total_kw if total else None, summary.blocked if summary else None
            devices = total.devices if total and total.silent else self.settings.fleet_size
            return FleetStatus(False, power_kw, devices, held=held)
        connected = self.lockstep or self.election.role != "waiting"
        silent_ticks = self._silent_ticks if connected else math.inf
        return FleetStatus.of(fleet, silent_ticks, self.settings.fleet.heartbeat_s)


def _tracker(settings: AggregatorSettings, facts: FleetFacts, own: Transitions | None) -> Tracker:
    if own and not own.is_for(settings.intervals, facts.lockout_s):
        own = None
    return make_tracker(
        settings.tracker,
        facts,
        gains=settings.gains,
        transitions=settings.transitions or own,
        intervals=settings.intervals,
    )


def _reading(tracker: Tracker, settings: AggregatorSettings) -> list[str]:
    topics = Topics()
    devices = topics.device("+", "+")
    fleet = [topics.intake(intake.party(name)) for name in settings.intakes]
    fleet = (fleet or [devices.report, devices.status]) if tracker.sees_devices else [topics.total]
    summaries = [topics.summary("+")] if settings.comm else []
    # In lockstep the simulation counts every message, and hands over the schedule itself.
    market = (
        [topics.signal, topics.schedule] if settings.clock.source == "wall" else [topics.signal]
    )
    return [*market, topics.weather, topics.feeder_weather("+"), *fleet, *summaries]


def serve_aggregator(
    path: Path, enrolment: Enrolment | None = None, *, state: Path | None = None
) -> None:
    """Run from a settings file until SIGTERM or Ctrl-C. SIGHUP reads it again."""

    def read() -> AggregatorSettings:
        return load_settings(AggregatorSettings, path, {"state": state})

    settings = read()
    configure_logs(PARTY)
    AggregatorService(settings, enrolment=enrolment).serve(read)
