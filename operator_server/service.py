"""A feeder's operator on MQTT: messages in, `Operator.tick`, the lease and orders out."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from device import wire
from feedersafe.errors import InputError
from feedersafe.fleet.reports import Reports
from feedersafe.inputs.settings import load_settings
from feedersafe.native import load_kernels
from feedersafe.server.clock import WallClock
from feedersafe.server.logs import configure_logs
from feedersafe.server.messages import (
    MAX_BYTES,
    DoneMessage,
    MessageError,
    SummaryMessage,
    WeatherMessage,
)
from feedersafe.server.service import SAVE_TICKS, Service
from feedersafe.server.state_folder import ModelStore, StateFolder
from feedersafe.server.topics import Topics
from feedersafe.ticks import TICK_S
from operator_server.controller import Alarm, Decision
from operator_server.dashboard import OperatorDashboard, Restriction
from operator_server.dispatch import desk
from operator_server.dispatch.messages import AnswerMessage, DispatchMessage, Standing
from operator_server.feeder_control import FeederControl, MakeController
from operator_server.operator import BLIND, Orders
from operator_server.outbox import WITHDRAWAL, Outbox
from operator_server.records import LOADING_FILE, Events, OverrideLog, SavedLoading
from operator_server.settings import Charge, OperatorSettings, read_charge

#: How long a reloaded model may take to see the feeder, as slow readings come round.
RELOAD_TICKS = 30
_ENOUGH = 0.9

log = logging.getLogger(__name__)


def party(feeder: str) -> str:
    return f"operator@{feeder}"


class OperatorService(Service[OperatorSettings]):
    """`controller` makes one to take the place of the one that the settings name."""

    at_ms = wire.OPERATOR_AT_MS
    fixed = (*Service.fixed, "name", "state")
    dashboard: OperatorDashboard

    def __init__(
        self, settings: OperatorSettings, charge: Charge, controller: MakeController | None = None
    ) -> None:
        load_kernels()
        topics, name = Topics(), settings.name
        every = topics.device(name, "+")
        state = StateFolder(settings.state) if settings.state else None
        self._custom, self._now = controller, WallClock(settings.clock.tick_s).now
        self._loading = state.read(LOADING_FILE, SavedLoading) if state else None
        control = FeederControl(settings, charge, controller, self._loading, self._now())
        feeds = [topics.measurements(name), topics.weather, topics.feeder_weather(name)]
        commands = [topics.dispatch(name, "+")] if settings.clock.source == "wall" else []
        super().__init__(
            party(name),
            settings,
            OperatorDashboard(charge.territory.feeder, control.points, control.safety),
            [*feeds, *commands, every.report, every.status],
            state,
            will=(every.lease, WITHDRAWAL),
        )
        self.seat.prepare, self.seat.share, self.seat.adopt = self._renew, self._share, self._adopt
        tick_s = None if self.lockstep else settings.clock.tick_s
        self._outbox = Outbox(name, lambda *message: self.connection.publish(*message), tick_s)
        self._models = ModelStore(state, 2 * len(charge.devices), charge.learned)
        self._models.restore(control.view.learner, charge.devices)
        self._log = OverrideLog(state.path) if state else None
        self._desk, self._events = desk.Desk(state), Events()
        self._weather: dict[str, float] = {}
        self._alarms: tuple[Alarm, ...] = ()
        self._successor: FeederControl | None = None
        self._shared_ticks = 0
        self._decided_tick: int | None = None
        self._put_in_charge(control)

    def take(self, topic: str, payload: bytes) -> None:
        if self.topics.is_weather(topic):
            self._weather[topic] = WeatherMessage.decode(payload).outdoor_c
            self.dashboard.heard("weather")
        elif topic == self.topics.measurements(self.settings.name):
            if self._successor:
                with suppress(MessageError):
                    self._successor.take_measurements(payload, self.clock)
            self._control.take_measurements(payload, self.clock)
            self.dashboard.heard("measurements")
        elif self.seat.leading:
            self._obey(topic.rpartition("/")[2], DispatchMessage.decode(payload, MAX_BYTES))

    def take_from_device(self, feeder: str, kind: str, device: str, payload: bytes) -> None:
        if self._successor:
            with suppress(MessageError):
                self._successor.take_from_device(kind, device, payload)
        self._control.take_from_device(kind, device, payload)

    def start_afresh(self) -> None:
        self._control.forget(measurements=self.clock.jumped)
        self._desk.restore(self._control.operator.controller)
        self.roll_call.begin()

    def step(self, tick: int) -> DoneMessage:
        control, operator = self._control, self._control.operator
        operator.intervention = self._desk.intervention(control.index)
        reports = self._gather(control)
        began = time.perf_counter()
        orders = operator.tick(tick, outdoor_c=self._outdoor_c, reports=reports)
        seconds = time.perf_counter() - began
        self._decided_tick = tick
        unlisted = control.unlisted.to_block()
        self._alarms = orders.alarms + control.unlisted.alarms()
        self._desk.remember(operator.controller)
        self._save_standing()
        alarms = self._all_alarms()
        cause = partial(self._cause, control)
        events = self._events.of(orders, control.charge.devices, cause, unlisted, alarms)
        if self._log:
            self._log.add(tick, events)
        self._send(tick, orders, unlisted)
        self._show(tick, operator.decision, blind=BLIND in alarms)
        self._warm_successor(tick)
        return DoneMessage(
            tick=tick,
            seconds=seconds,
            devices=tuple(orders.devices.tolist()),
            broadcasts=int(orders.lease is not None),
            reasons=tuple(orders.reason.tolist()),
            alarms=tuple((alarm.kind, alarm.element, alarm.message) for alarm in alarms),
        )

    def follow(self, tick: int) -> None:
        control = self._control
        self._outbox.stand_down()
        self._events.leased, self._alarms = None, ()
        fleet = control.operator.observe(tick, self._outdoor_c, self._gather(control))
        control.unlisted.to_block()
        self._save_standing()
        leased = self.seat.role == "standby" and (fleet.leased & fleet.present).any()
        nowhere = Decision.free(len(fleet)).reason
        reported = Decision(fleet.hold * fleet.present, nowhere, suspend=not leased)
        self._show(tick, reported, blind=not control.operator.sees(tick))
        self._warm_successor(tick)

    async def reconfigure(self, settings: OperatorSettings) -> None:
        charge = await asyncio.to_thread(read_charge, settings)
        parts = settings, charge, self._custom, self._last_hour(), self._now()
        new, old = await asyncio.to_thread(FeederControl, *parts), self._control
        self._models.restore(new.view.learner, charge.devices)
        if new.view.learner and old.view.learner:
            new.view.learner.restore(charge.devices, old.view.learner.export(old.charge.devices))
        self._successor, last = new, self.dashboard.ticks + RELOAD_TICKS
        self.roll_call.begin()
        while self._successor and self.dashboard.ticks < last:
            await asyncio.sleep(settings.clock.tick_s / 4)
        if self._successor:
            self._successor = None
            raise InputError(
                f"with the new files it heard too few devices or measurements in {RELOAD_TICKS} "
                "ticks; check required_points, and that the measurements fit the model"
            )

    def snapshot(self) -> Callable[[], dict[str, Any]]:
        models = self._models.snapshot(self._control.view.learner, self._control.charge.devices)
        loading = self._last_hour()
        return lambda: models() | ({LOADING_FILE: loading.saved()} if loading else {})

    def leave(self) -> None:
        self._outbox.stand_down()
        self.connection.publish(self._outbox.lease_topic, WITHDRAWAL)

    @property
    def _outdoor_c(self) -> float:
        shared_c = self._weather.get(self.topics.weather, self.settings.outdoor_c)
        return self._weather.get(self.topics.feeder_weather(self.settings.name), shared_c)

    def _gather(self, control: FeederControl) -> Reports:
        control.view.forget(control.mailbox.take_gone())
        reports = control.mailbox.take_reports(self.counters)
        if len(reports):
            self.dashboard.heard("reports")
        control.measure()
        return reports

    def _warm_successor(self, tick: int) -> None:
        """Put it in charge once it sees what the present one does, so that the lease goes on."""
        if (new := self._successor) is None:
            return
        old = self._control
        new.operator.observe(tick, self._outdoor_c, self._gather(new))
        expected = sum(old.charge.devices[device] in new.index for device in old.present())
        ready = new.operator.sees(tick) and len(new.present()) >= _ENOUGH * expected
        if ready or not (self.seat.leading and old.operator.sees(tick)):
            self._successor = None
            self._put_in_charge(new)
            if self._log:
                self._log.add(tick, [{"event": "reload", "devices": len(new.index)}])

    def _put_in_charge(self, control: FeederControl) -> None:
        self._control, self._decided_tick = control, None
        self._desk.restore(control.operator.controller)
        feeder = control.charge.territory.feeder
        self.dashboard.show_feeder(feeder, control.points, control.safety, control.limits)

    async def _renew(self) -> None:
        """Another process has led, so this one's controller knows nothing of the present."""
        control = self._control
        control.operator = await asyncio.to_thread(control.new_operator, self._loading, self._now())
        self._decided_tick = None

    def _last_hour(self) -> SavedLoading | None:
        if self._decided_tick is not None:
            self._loading = self._control.loading(self._decided_tick) or self._loading
        return self._loading

    def _share(self) -> dict[str, Any]:
        shared = {"standing": self._desk.standing.model_dump()}
        due = self.dashboard.ticks - self._shared_ticks >= SAVE_TICKS
        if due and self.seat.leading and self.seat.standbys and (loading := self._last_hour()):
            self._shared_ticks = self.dashboard.ticks
            shared["loading"] = loading.within(MAX_BYTES // 2).model_dump()
        return shared

    def _adopt(self, shared: dict[str, Any]) -> None:
        try:
            self._desk.adopt(Standing.model_validate(shared.get("standing", {})))
            if "loading" in shared and not self.seat.leading:
                self._loading = SavedLoading.model_validate(shared["loading"])
                self._decided_tick = None
        except ValidationError:
            raise MessageError("malformed", "another operator's state cannot be read") from None

    def _obey(self, user: str, command: DispatchMessage) -> None:
        refusal, event = self._desk.take(user, command, self._control.index)
        if event and self._log:
            self._log.add(self._now(), [event])
        answer = AnswerMessage(
            id=command.id,
            refusal=refusal,
            standing=self._desk.standing,
            saved=self._save_standing(),
            alarms=tuple(alarm.message for alarm in self._alarms),
        )
        self.seat.tell_standbys()
        self.connection.publish(self.topics.answer(self.settings.name, user), answer.encode())

    def _save_standing(self) -> bool:
        if self._desk.changed and self.save({desk.FILE: self._desk.standing.model_dump()}):
            self._desk.changed = False
        return not self._desk.changed

    def _send(self, tick: int, orders: Orders, unlisted: list[str]) -> None:
        self._outbox.send(tick, orders, self._control.order_topics, unlisted)
        self.counters["orders"] += len(orders.devices) + len(unlisted)
        listener = self._successor or self._control
        if call := self.roll_call.message(tick, len(listener.present()), len(listener.index)):
            self.counters["roll_calls"] += 1
            self.connection.publish(self._outbox.lease_topic, call)
        if self.settings.comm:
            summary = SummaryMessage.of(tick, orders.summary)
            self.connection.publish(self.topics.summary(self.settings.name), summary.encode())

    def _all_alarms(self) -> tuple[Alarm, ...]:
        damage = self.dashboard.warnings().get("state")
        damaged = (Alarm("state", "", damage),) if damage else ()
        return self._alarms + self._desk.alarms() + damaged

    def _cause(self, control: FeederControl, device: int, point: int) -> str:
        note = self._desk.standing.excluded.get(control.charge.devices[device])
        return f"excluded by {note.by}" if note else control.cause(point)

    def _show(self, tick: int, decision: Decision, blind: bool) -> None:
        control, measurement = self._control, self._control.operator.measurement
        estimate = control.operator.estimate
        values = None if measurement is None or blind else measurement.values
        held, present = np.flatnonzero(decision.hold), len(control.present())
        meters = control.charge.territory.device_meters
        columns = held, meters[held], decision.hold[held], decision.reason[held]

        def restrictions() -> Iterator[Restriction]:
            for device, meter, hold, reason in zip(*(c.tolist() for c in columns), strict=True):
                cause = self._cause(control, device, reason)
                yield Restriction(control.charge.devices[device], meter, hold, cause)

        faults = {
            "no device is reporting": not present,
            "no fresh measurements": values is None and present > 0,
            "the log of overrides cannot be written": self._log and self._log.failing,
        }
        self.dashboard.problems = [text for text, stands in faults.items() if stands]
        self.dashboard.record(
            tick,
            values=values,
            sigma=estimate.sigma if estimate else None,
            age_s=estimate.age_s if estimate else (tick - control.operator.measured_tick) * TICK_S,
            devices=present,
            leased=not decision.suspend,
            restricted=len(held),
            restrictions=restrictions,
            alarms=[alarm.message for alarm in self._all_alarms()],
        )


def serve_operator(path: Path, charge: Charge | None = None, *, state: Path | None = None) -> None:
    """Run from a settings file until SIGTERM or Ctrl-C. SIGHUP reads all its files again."""

    def read() -> OperatorSettings:
        return load_settings(OperatorSettings, path, {"state": state})

    settings = read()
    configure_logs(party(settings.name))
    charge = charge or read_charge(settings, path)
    for note in charge.territory.feeder.notes:
        log.info("about the feeder", extra={"note": note})
    OperatorService(settings, charge).serve(read)
