"""A feeder's operator on MQTT: messages in, `Operator.tick`, the lease and orders out."""

import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from device import wire
from feedersafe.arrays import Floats
from feedersafe.fleet.reports import Reports
from feedersafe.inputs.settings import load_settings
from feedersafe.native import load_kernels
from feedersafe.powerflow import Measurement, Network
from feedersafe.powerflow.limits import Limits
from feedersafe.server.clock import WallClock
from feedersafe.server.logs import configure_logs
from feedersafe.server.mailbox import OFFLINE, Mailbox
from feedersafe.server.messages import (
    MAX_BYTES,
    DoneMessage,
    MeasurementsMessage,
    MessageError,
    SummaryMessage,
    WeatherMessage,
)
from feedersafe.server.service import RollCall, Service, run_until_signalled
from feedersafe.server.state_folder import ModelStore, StateFolder
from feedersafe.server.topics import Topics
from operator_server.controller import NO_POINT, Alarm, SafetyController
from operator_server.controllers import make_controller
from operator_server.dashboard import OperatorDashboard, Restriction
from operator_server.estimation.telemetry import OFFSET_TICKS, Telemetry
from operator_server.operator import BLIND, Operator, Orders
from operator_server.packed import Packing, is_packed
from operator_server.records import OverrideLog, earlier_loading, loading_files
from operator_server.settings import Charge, OperatorSettings, read_charge
from operator_server.territory import Territory
from operator_server.unlisted_devices import UnlistedDevices

#: A last will is written before its tick is known.
WITHDRAWAL = wire.encode(wire.LEASE, 0, 0)
_MANY = 0.1
_HOLDS = {wire.FREE: "free", wire.NO_ON: "no-on", wire.NO_OFF: "no-off", wire.BLOCKED: "blocked"}
_SWITCHES = {wire.STAY: None, wire.ON: "on", wire.OFF: "off"}

log = logging.getLogger(__name__)


def party(feeder: str) -> str:
    return f"operator@{feeder}"


class OperatorService(Service):
    """`controller` makes one to take the place of the one that the settings name."""

    at_ms = wire.OPERATOR_AT_MS
    dashboard: OperatorDashboard

    def __init__(
        self,
        settings: OperatorSettings,
        charge: Charge,
        controller: Callable[[Territory], SafetyController] | None = None,
    ) -> None:
        territory, topics = charge.territory, Topics()
        load_kernels()
        network = Network(territory.feeder)
        self._points = points = network.points
        limits = Limits.of(points, territory.min_voltage_pu, territory.max_voltage_pu)
        safety = "custom" if controller else settings.safety
        every = topics.device(settings.name, "+")
        state = StateFolder(settings.state) if settings.state else None
        super().__init__(
            party(settings.name),
            settings,
            OperatorDashboard(territory.feeder, points, safety, limits),
            [topics.measurements(settings.name), topics.weather, every.report, every.status],
            state,
            will=(every.lease, WITHDRAWAL),
        )
        self._transformers = points.names[points.transformers]
        now = WallClock(settings.clock.tick_s).now()
        if state and (earlier := earlier_loading(state, self._transformers, now)) is not None:
            territory = replace(territory, earlier_loading=earlier)
        self._operator = Operator(
            controller(territory)
            if controller
            else make_controller(settings.safety, territory, charge.plan),
            settings.fleet.view(len(charge.devices), charge.models),
        )
        self._settings, self._charge, self._lease_topic = settings, charge, every.lease
        self._index = {name: index for index, name in enumerate(charge.devices)}
        self._order_topics = [topics.device(settings.name, name).order for name in charge.devices]
        self._models = ModelStore(state, 2 * len(charge.devices))
        self._models.restore(self._operator.view.learner, charge.devices)
        self._log = OverrideLog(state.path) if state else None
        self._packing = Packing(territory.feeder, points)
        self._telemetry = Telemetry(territory, network, settings.required_points)
        self._packed: tuple[int, Measurement] | None = None
        self._mailbox, self._roll_call = Mailbox(), RollCall()
        self._unlisted = UnlistedDevices(self._operator.view.silence_ticks)
        self._outdoor_c = settings.outdoor_c
        self._logged_hold = np.zeros(len(charge.devices), np.int64)
        self._alarms: set[tuple[str, str]] = set()
        self._heard = 0
        self._leased: bool | None = None

    def take(self, topic: str, payload: bytes) -> None:
        if topic == self.topics.weather:
            self._outdoor_c = WeatherMessage.decode(payload).outdoor_c
        elif is_packed(payload):
            tick, measurement = self._packing.unpack(payload)
            if self._packed is not None and self.clock.checked(tick) <= self._packed[0]:
                raise MessageError("out_of_order")
            self._packed = self.clock.checked(tick), measurement
        else:
            message = MeasurementsMessage.decode(payload, MAX_BYTES)
            self._telemetry.take(self.clock.tick_of(message, OFFSET_TICKS), message)

    def take_from_device(self, feeder: str, kind: str, device: str, payload: bytes) -> None:
        index = self._index.get(device)
        if kind == "status":
            if payload == OFFLINE and index is not None:
                self._mailbox.leave(index)
        elif index is None:
            self._unlisted.hear(device, payload)
        else:
            self._mailbox.put(index, payload)

    def start_afresh(self) -> None:
        self._operator.view.forget(np.arange(len(self._index)))
        self._roll_call.begin()
        if self.clock.jumped:
            self._packed = None
            self._telemetry.forget()

    def step(self, tick: int) -> DoneMessage:
        operator = self._operator
        operator.view.forget(self._mailbox.take_gone())
        reports = self._mailbox.take_reports(self.counters)
        self._measure(tick, reports)
        began = time.perf_counter()
        orders = operator.tick(tick, outdoor_c=self._outdoor_c, reports=reports)
        seconds = time.perf_counter() - began
        unlisted = self._unlisted.to_block()
        alarms = orders.alarms + self._unlisted.alarms()
        events = list(self._events(orders, unlisted, alarms))
        if self._log:
            self._log.add(tick, events)
        self._send(tick, orders, unlisted)
        self._show(tick, alarms)
        return DoneMessage(
            tick=tick,
            seconds=seconds,
            devices=tuple(orders.devices.tolist()),
            broadcasts=int(orders.lease is not None),
            reasons=tuple(orders.reason.tolist()),
            alarms=tuple((alarm.kind, alarm.element, alarm.message) for alarm in alarms),
        )

    def saved_files(self) -> dict[str, Any]:
        models = self._models.files(self._operator.view.learner, self._charge.devices)
        record = getattr(self._operator.controller, "hourly_record", None)
        if record is None or self.dashboard.tick is None:
            return models
        return models | loading_files(self.dashboard.tick, self._transformers, record)

    def leave(self) -> None:
        self.connection.publish(self._lease_topic, WITHDRAWAL)

    def _measure(self, tick: int, reports: Reports) -> None:
        before, self._heard = self._heard, self._present()
        count = len(self._index)
        # An operator that hears no device, or only the first to answer its roll call, cannot
        # guard the feeder, and so is as good as blind.
        answering = self._heard - before > _MANY * count and self._heard < (1 - _MANY) * count
        if not self.lockstep and (answering or not self._heard):
            return
        for measured in (self._packed, self._telemetry.estimate(tick, self._cooling_kw(reports))):
            if measured is not None:
                self._operator.measure(*measured)

    def _cooling_kw(self, reports: Reports) -> Floats:
        fleet, records = self._operator.fleet, reports.records
        power_kw = np.zeros(len(self._index)) if fleet is None else fleet.power_kw * fleet.on
        power_kw[reports.devices] = records["rated_w"] / 1000 * (records["flags"] & wire.RUNNING)
        return power_kw

    def _send(self, tick: int, orders: Orders, unlisted: list[str]) -> None:
        publish, name = self.connection.publish, self._settings.name
        # Blocks go before the lease, which would otherwise reach an unlisted device first.
        for device in unlisted:
            block = wire.encode(wire.ORDER, tick, wire.BLOCKED, wire.STAY, 0)
            publish(self.topics.device(name, device).order, block)
        if orders.lease is not None:
            publish(self._lease_topic, wire.encode(wire.LEASE, tick, orders.lease))
        payloads: dict[tuple[int, int], bytes] = {}
        fields = zip(orders.hold.tolist(), orders.switch.tolist(), strict=True)
        for index, order in zip(orders.devices.tolist(), fields, strict=True):
            if order not in payloads:
                payloads[order] = wire.encode(wire.ORDER, tick, *order, orders.order_lease)
            publish(self._order_topics[index], payloads[order])
        self.counters["orders"] += len(orders.devices) + len(unlisted)
        if call := self._roll_call.message(tick, self._present(), len(self._index)):
            self.counters["roll_calls"] += 1
            publish(self._lease_topic, call)
        if self._settings.comm:
            summary = SummaryMessage(tick=tick, **vars(orders.summary))
            publish(self.topics.summary(name), summary.encode())

    def _events(
        self, orders: Orders, unlisted: list[str], alarms: tuple[Alarm, ...]
    ) -> Iterator[dict[str, object]]:
        """What is new in this tick, for the log of overrides."""
        if self._leased != (leased := not orders.summary.suspended):
            self._leased = leased
            log.info("lease granted" if leased else "lease withdrawn")
            yield {"event": "lease", "granted": leased}
        standing, self._alarms = self._alarms, {(alarm.kind, alarm.element) for alarm in alarms}
        for alarm in alarms:
            if (alarm.kind, alarm.element) not in standing:
                log.warning("alarm", extra={"kind": alarm.kind, "detail": alarm.message})
                yield {"event": "alarm", **vars(alarm)}
        new = (orders.hold != self._logged_hold[orders.devices]) | (orders.switch != wire.STAY)
        self._logged_hold[orders.devices] = orders.hold
        for n in np.flatnonzero(new).tolist():
            yield {
                "event": "order",
                "device": self._charge.devices[orders.devices[n]],
                "hold": _HOLDS[orders.hold[n]],
                "switch": _SWITCHES[orders.switch[n]],
                "cause": self._cause(orders.reason[n]),
            }
        for device in unlisted:
            block = {"device": device, "hold": "blocked", "switch": None, "cause": "unlisted"}
            yield {"event": "order", **block}

    def _show(self, tick: int, alarms: tuple[Alarm, ...]) -> None:
        measurement, decision = self._operator.measurement, self._operator.decision
        values = None if measurement is None or BLIND in alarms else measurement.values
        held = np.flatnonzero(decision.hold)
        rows = held, self._charge.territory.device_meters[held], decision.hold[held]
        reasons = decision.reason[held]

        def restrictions() -> Iterator[Restriction]:
            for device, meter, hold, reason in zip(*rows, reasons, strict=True):
                name = self._charge.devices[device]
                yield Restriction(name, int(meter), int(hold), self._cause(reason))

        faults = {
            "no device is reporting": not self._present(),
            "no fresh measurements": values is None and self._present() > 0,
            "the log of overrides cannot be written": self._log and self._log.failing,
        }
        self.dashboard.problems = [text for text, stands in faults.items() if stands]
        self.dashboard.record(
            tick,
            values=values,
            devices=self._present(),
            leased=not decision.suspend,
            restricted=len(held),
            restrictions=restrictions,
            alarms=[alarm.message for alarm in alarms],
        )

    def _present(self) -> int:
        fleet = self._operator.fleet
        return 0 if fleet is None else int(np.count_nonzero(fleet.present))

    def _cause(self, point: int) -> str:
        return "the feeder as a whole" if point == NO_POINT else self._points.names[point]


def serve_operator(path: Path, charge: Charge | None = None, *, state: Path | None = None) -> None:
    """Run from a settings file until SIGTERM or Ctrl-C."""
    settings = load_settings(OperatorSettings, path, {"state": state})
    configure_logs(party(settings.name))
    charge = charge or read_charge(settings, path)
    for note in charge.territory.feeder.notes:
        log.info("about the feeder", extra={"note": note})
    run_until_signalled(OperatorService(settings, charge).run)
