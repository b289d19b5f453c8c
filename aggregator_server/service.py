"""The aggregator on MQTT: messages in, `Aggregator.tick`, commands out."""

import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from aggregator_server.aggregator import Aggregator, band_kw, target_kw
from aggregator_server.dashboard import AggregatorDashboard
from aggregator_server.roster import Roster
from aggregator_server.settings import AggregatorSettings
from aggregator_server.tracking.tracker import Commands, FleetFacts, Tracker
from aggregator_server.tracking.trackers import make_tracker
from device import wire
from feedersafe.fleet.summary import Summary
from feedersafe.fleet.thermal import ThermalModels
from feedersafe.inputs.settings import load_settings
from feedersafe.native import load_kernels
from feedersafe.server.clock import Latest
from feedersafe.server.logs import configure_logs
from feedersafe.server.mailbox import OFFLINE, Mailbox
from feedersafe.server.messages import (
    DoneMessage,
    MessageError,
    SignalMessage,
    SummaryMessage,
    TotalMessage,
    WeatherMessage,
)
from feedersafe.server.service import RollCall, Service, run_until_signalled
from feedersafe.server.state_folder import ModelStore, StateFolder
from feedersafe.server.topics import Topics

PARTY = "aggregator"
MAX_FEEDERS = 10_000
_ROLL_CALL_GAP_TICKS = 3
_ENROLLING_SHARE = 0.02


@dataclass(frozen=True)
class Enrolment:
    """What a simulation tells its aggregator in advance. It holds nothing of a feeder's model."""

    facts: FleetFacts
    #: Each device's feeder and name, and its house if that is known exactly.
    devices: tuple[tuple[str, str], ...] = ()
    models: ThermalModels | None = None


class AggregatorService(Service):
    """`tracker` takes the place of the one that the settings name."""

    at_ms = wire.AGGREGATOR_AT_MS
    dashboard: AggregatorDashboard

    def __init__(
        self,
        settings: AggregatorSettings,
        tracker: Tracker | None = None,
        enrolment: Enrolment | None = None,
    ) -> None:
        enrolment = enrolment or Enrolment(settings.facts)
        name = settings.tracker if tracker is None else type(tracker).__name__
        tracker = tracker or make_tracker(
            settings.tracker,
            enrolment.facts,
            gains=settings.gains,
            transitions=settings.transitions,
            intervals=settings.intervals,
        )
        state = StateFolder(settings.state) if settings.state else None
        super().__init__(
            PARTY, settings, AggregatorDashboard(name), _reading(tracker, settings.comm), state
        )
        self._settings = settings
        self._roster = Roster(settings.max_devices, enrolment.devices)
        self._view = settings.fleet.view(len(self._roster), enrolment.models)
        self._aggregator = Aggregator(tracker, self._view)
        self._models = ModelStore(state, settings.max_devices)
        self._models.restore(self._view.learner, self._roster.names)
        self._mailbox = Mailbox()
        self._roll_call = RollCall()
        self._called_tick = 0
        self._broadcast_topic = self.topics.device("+", "+").broadcast
        self._outdoor_c = settings.outdoor_c
        self._signal = Latest[SignalMessage]()
        self._total = Latest[TotalMessage]()
        self._summaries: dict[str, Latest[Summary]] = {}
        load_kernels()

    def take(self, topic: str, payload: bytes) -> None:
        if topic == self.topics.signal:
            signal = SignalMessage.decode(payload)
            self._signal.offer(self.clock.tick_of(signal), signal)
        elif topic == self.topics.total:
            total = TotalMessage.decode(payload)
            self._total.offer(self.clock.tick_of(total), total)
        elif topic == self.topics.weather:
            self._outdoor_c = WeatherMessage.decode(payload).outdoor_c
        else:
            self._take_summary(topic, SummaryMessage.decode(payload))

    def take_from_device(self, feeder: str, kind: str, device: str, payload: bytes) -> None:
        if kind == "report":
            self._mailbox.put(self._roster.enrol(feeder, device), payload)
        elif payload == OFFLINE and (index := self._roster.find(feeder, device)) is not None:
            self._mailbox.leave(index)

    def start_afresh(self) -> None:
        self._view.forget(np.arange(len(self._view)))
        if self._aggregator.tracker.sees_devices:
            self._roll_call.begin()

    def step(self, tick: int) -> DoneMessage:
        aggregator = self._aggregator
        if more := len(self._roster) - len(self._view):
            self._view.grow(more)
            self._models.restore(self._view.learner, self._roster.names)
        self._view.forget(self._mailbox.take_gone())
        signal, total = self._signal.get(tick), self._total.get(tick)
        baseline_kw = self._baseline_kw(signal)
        amplitude, wanted_kw = self._settings.amplitude, None
        # While many are still enrolling, the total is that of a part of the fleet.
        enrolling = more > _ENROLLING_SHARE * len(self._roster)
        if signal is not None and baseline_kw and not enrolling:
            if signal.assigned_kw is not None:
                amplitude = signal.assigned_kw / baseline_kw
            wanted_kw = target_kw(baseline_kw, amplitude, signal.signal)
        reports, summary = self._mailbox.take_reports(self.counters), self._summary(tick)
        began = time.perf_counter()
        commands = aggregator.tick(
            tick,
            target_kw=wanted_kw,
            outdoor_c=self._outdoor_c,
            reports=reports,
            metered_kw=total.total_kw if total else None,
            summary=summary,
            band_kw=band_kw(baseline_kw or 0.0, amplitude),
        )
        seconds = time.perf_counter() - began
        broadcasts = self._send(tick, commands)
        self._call_roll(tick, total)
        self._show(tick, signal, total, summary, wanted_kw, baseline_kw, amplitude)
        estimated = getattr(aggregator.tracker, "warmest_bin_count", None)
        return DoneMessage(
            tick=tick,
            seconds=seconds,
            devices=(*commands.switch_on.tolist(), *commands.switch_off.tolist()),
            broadcasts=broadcasts,
            warmest_bin_count=None if estimated is None else float(estimated),
        )

    def saved_files(self) -> dict[str, Any]:
        return self._models.files(self._view.learner, self._roster.names[: len(self._view)])

    def _take_summary(self, topic: str, message: SummaryMessage) -> None:
        tick = self.clock.tick_of(message)
        if topic not in self._summaries:
            if len(self._summaries) >= MAX_FEEDERS:
                raise MessageError("roster_full", f"over {MAX_FEEDERS} feeders")
            # In a fixed order, because a sum of floats depends on it.
            names = sorted([*self._summaries, topic], key=lambda name: (len(name), name))
            self._summaries = {name: self._summaries.get(name) or Latest() for name in names}
        summary = Summary(message.blocked, message.change_kw, message.suspended)
        self._summaries[topic].offer(tick, summary)

    def _summary(self, tick: int) -> Summary | None:
        parts = []
        for latest in self._summaries.values():
            # A silent operator grants no lease, and a late summary's switches are already made.
            part = latest.get(tick) or Summary(suspended=True)
            parts.append(part if latest.tick == tick else replace(part, change_kw=0.0))
        return Summary.combine(parts) if parts else None

    def _baseline_kw(self, signal: SignalMessage | None) -> float | None:
        given_kw = (signal.baseline_kw if signal else None) or self._settings.baseline_kw
        fleet = self._view.latest
        if given_kw or fleet is None:
            return given_kw
        return float((fleet.power_kw * fleet.duty()).sum())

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
            message = self._roll_call.message(tick, int(fleet.present.sum()), len(fleet))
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
        wanted_kw: float | None,
        baseline_kw: float | None,
        amplitude: float,
    ) -> None:
        fleet = self._view.latest
        power_kw = total.total_kw if total else None
        devices, available = self._settings.fleet_size, None
        held = summary.blocked if summary else None
        if fleet is not None:
            power_kw, devices = fleet.total_kw, int(fleet.present.sum())
            free = fleet.can_start & (fleet.hold & wire.NO_ON == 0)
            free |= fleet.can_stop & (fleet.hold & wire.NO_OFF == 0)
            available = int(np.count_nonzero(free & fleet.leased))
            held = int(np.count_nonzero(fleet.present & (fleet.hold != wire.FREE)))
        faults = {
            "the signal is stale": signal is None,
            "the metered total is stale": power_kw is None,
            "no device is reporting": devices == 0,
            "suspended by the operator": summary is not None and summary.suspended,
        }
        self.dashboard.problems = [text for text, stands in faults.items() if stands]
        self.dashboard.record(
            tick,
            signal=signal.signal if signal else None,
            target_kw=wanted_kw,
            power_kw=power_kw,
            baseline_kw=baseline_kw,
            assigned_kw=baseline_kw and amplitude * baseline_kw,
            devices=devices,
            available=available,
            held=held,
        )


def _reading(tracker: Tracker, comm: bool) -> list[str]:
    topics = Topics()
    devices = topics.device("+", "+")
    fleet = [devices.report, devices.status] if tracker.sees_devices else [topics.total]
    return [topics.signal, topics.weather, *fleet, *([topics.summary("+")] if comm else [])]


def serve_aggregator(
    path: Path, enrolment: Enrolment | None = None, *, state: Path | None = None
) -> None:
    """Run from a settings file until SIGTERM or Ctrl-C."""
    settings = load_settings(AggregatorSettings, path, {"state": state})
    configure_logs(PARTY)
    run_until_signalled(AggregatorService(settings, enrolment=enrolment).run)
