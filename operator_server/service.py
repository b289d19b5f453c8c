"""A feeder's operator on MQTT: messages in, `Operator.tick`, the lease and orders out."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import astuple, replace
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
from feedersafe.server.set_aside import SetAsideLog
from feedersafe.server.state_folder import ModelStore, StateFolder
from feedersafe.server.topics import Topics
from feedersafe.ticks import TICK_S
from operator_server.controller import Alarm, Decision
from operator_server.dashboard import OperatorDashboard, Restriction
from operator_server.dispatch import desk
from operator_server.dispatch.confirmations import Confirmations
from operator_server.dispatch.messages import AnswerMessage, DispatchMessage, Note, Standing
from operator_server.feeder_control import FeederControl, MakeController
from operator_server.operator import BLIND, Orders
from operator_server.outbox import WITHDRAWAL, Outbox
from operator_server.records import (
    LOADING_FILE,
    Cause,
    DispatchLog,
    Events,
    OverrideLog,
    SavedLoading,
)
from operator_server.settings import OperatorInputs, OperatorSettings, read_inputs

#: How long a reloaded model may take to see the feeder, as slow readings come round.
RELOAD_TICKS = 30
_ENOUGH = 0.9
#: A board with no time server keeps time by the lease topic, so that is never silent for longer.
_TIME_SIGNAL_TICKS = 30

log = logging.getLogger(__name__)


def party(feeder: str) -> str:
    return f"operator@{feeder}"


class OperatorService(Service[OperatorSettings]):
    """`controller` makes one to take the place of the one that the settings name."""

    at_ms = wire.OPERATOR_AT_MS
    fixed = (*Service.fixed, "name", "state")
    dashboard: OperatorDashboard

    def __init__(
        self,
        settings: OperatorSettings,
        inputs: OperatorInputs,
        controller: MakeController | None = None,
    ) -> None:
        load_kernels()
        topics, name = Topics(), settings.name
        every = topics.device(name, "+")
        state = StateFolder(settings.state) if settings.state else None
        self._custom, self._now = controller, WallClock(settings.clock.tick_s).now
        self._loading = state.read(LOADING_FILE, SavedLoading) if state else None
        control = FeederControl(settings, inputs, controller, self._loading, self._now())
        feeds = [topics.measurements(name), topics.weather, topics.feeder_weather(name)]
        commands = [topics.dispatch(name, "+")] if settings.clock.source == "wall" else []
        super().__init__(
            party(name),
            settings,
            OperatorDashboard(inputs.territory.feeder, control.points, control.safety),
            [*feeds, *commands, every.report, every.status],
            state,
            will=(every.lease, WITHDRAWAL),
        )
        self.election.prepare, self.election.share, self.election.adopt = (
            self._renew,
            self._share,
            self._adopt,
        )
        tick_s = None if self.lockstep else settings.clock.tick_s
        self._outbox = Outbox(name, lambda *message: self.connection.publish(*message), tick_s)
        self._models = ModelStore(state, 2 * len(inputs.devices), inputs.learned)
        self._models.restore(control.view.learner, inputs.devices)
        self._dispatch_log = DispatchLog(state.path) if state else None
        self._log = OverrideLog(state.path) if state else None
        self._desk = desk.Desk(state, self._dispatch_log.records() if self._dispatch_log else ())
        self._confirmations, self._events = Confirmations(), Events()
        self._set_aside = SetAsideLog(self.dashboard)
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
        elif self.election.leading:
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
        reports = self._gather(control)
        unlisted = control.unlisted.to_block()
        operator.intervention = self._desk.intervention(
            control.index, control.unlisted.not_excluded()
        )
        began = time.perf_counter()
        orders = operator.tick(tick, outdoor_c=self._outdoor_c, reports=reports)
        seconds = time.perf_counter() - began
        self._decided_tick = tick
        self._alarms = (*map(self._truthful, orders.alarms), *control.unlisted.alarms())
        self._desk.remember(operator.controller)
        self._save_standing()
        self._follow_homes()
        alarms, decision = self._all_alarms(), operator.decision
        cause = partial(self._cause, control, decision)
        events = self._events.of(
            orders, control.inputs.devices, cause, unlisted, alarms, decision.notes
        )
        if self._log:
            self._log.add(tick, events)
        self._send(tick, orders, unlisted)
        self._show(tick, decision, cause, blind=any(alarm.kind == BLIND.kind for alarm in alarms))
        self._warm_successor(tick)
        return DoneMessage(
            tick=tick,
            seconds=seconds,
            devices=tuple(orders.devices.tolist()),
            broadcasts=int(orders.lease is not None),
            reasons=tuple(orders.reason.tolist()),
            explanations=() if orders.explanations is None else tuple(orders.explanations.tolist()),
            alarms=tuple(astuple(alarm) for alarm in alarms + decision.notes),
        )

    def follow(self, tick: int) -> None:
        control = self._control
        self._outbox.stand_down()
        self._events.leased, self._alarms = None, ()
        fleet = control.operator.observe(tick, self._outdoor_c, self._gather(control))
        control.unlisted.to_block()
        self._save_standing()
        self._follow_homes()
        leased = self.election.role == "standby" and (fleet.leased & fleet.present).any()
        nowhere = Decision.free(len(fleet)).reason
        reported = Decision(fleet.hold * fleet.present, nowhere, suspend=not leased)
        cause = partial(self._cause, control, reported)
        self._show(tick, reported, cause, blind=not control.operator.sees(tick))
        self._warm_successor(tick)

    async def reconfigure(self, settings: OperatorSettings) -> None:
        inputs = await asyncio.to_thread(read_inputs, settings)
        parts = settings, inputs, self._custom, self._last_hour(), self._now()
        new, old = await asyncio.to_thread(FeederControl, *parts), self._control
        self._models.restore(new.view.learner, inputs.devices)
        if new.view.learner and old.view.learner:
            new.view.learner.restore(inputs.devices, old.view.learner.export(old.inputs.devices))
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
        models = self._models.snapshot(self._control.view.learner, self._control.inputs.devices)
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
        gone, reports = control.mailbox.take_gone(), control.mailbox.take_reports(self.counters)
        control.view.forget(gone)
        control.roster.take(reports, gone)
        says_excluded = reports.devices[reports.records["hold"] == wire.EXCLUDED]
        self._desk.believe(control.inputs.devices[device] for device in says_excluded.tolist())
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
        expected = sum(old.inputs.devices[device] in new.index for device in old.present())
        ready = new.operator.sees(tick) and len(new.present()) >= _ENOUGH * expected
        if ready or not (self.election.leading and old.operator.sees(tick)):
            self._successor = None
            self._put_in_charge(new)
            if self._log:
                self._log.add(tick, [{"event": "reload", "devices": len(new.index)}])

    def _put_in_charge(self, control: FeederControl) -> None:
        self._control, self._decided_tick = control, None
        self._desk.restore(control.operator.controller)
        if self.dashboard.roster is not None:
            control.roster.carry_over(self.dashboard.roster)
        self.dashboard.roster, feeder = control.roster, control.inputs.territory.feeder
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
        if (
            due
            and self.election.leading
            and self.election.standbys
            and (loading := self._last_hour())
        ):
            self._shared_ticks = self.dashboard.ticks
            shared["loading"] = loading.within(MAX_BYTES // 2).model_dump()
        return shared

    def _adopt(self, shared: dict[str, Any]) -> None:
        try:
            news = self._desk.adopt(Standing.model_validate(shared.get("standing", {})))
            if self._dispatch_log:
                self._dispatch_log.add(self._now(), news)
            if "loading" in shared and not self.election.leading:
                self._loading = SavedLoading.model_validate(shared["loading"])
                self._decided_tick = None
        except ValidationError:
            raise MessageError("malformed", "another operator's state cannot be read") from None

    def _obey(self, user: str, command: DispatchMessage) -> None:
        refusal, event = self._desk.take(user, command, self._control.index)
        for record in (self._dispatch_log, self._log):
            if event and record:
                record.add(self._now(), [event])
        answer = AnswerMessage(
            id=command.id,
            refusal=refusal,
            standing=self._desk.standing,
            saved=self._save_standing(),
            alarms=tuple(alarm.message for alarm in self._alarms),
            unconfirmed=self._unconfirmed(),
            leased=self._control.roster.leased(),
            problems=tuple(self.dashboard.faults()),
        )
        self.election.tell_standbys()
        self.connection.publish(self.topics.answer(self.settings.name, user), answer.encode())

    def _unconfirmed(self) -> dict[str, str]:
        excluded, control = self._desk.standing.excluded, self._control
        return self._confirmations.missing(excluded, control.index, control.roster)

    def _save_standing(self) -> bool:
        if self._dispatch_log:
            self._dispatch_log.retry()
        if self._desk.changed and self.save({desk.FILE: self._desk.standing.saved()}):
            self._desk.changed = False
        return not self._desk.changed

    def _follow_homes(self) -> None:
        """Once in each tick: who is excluded, unconfirmed, set aside or unlisted."""
        control, excluded = self._control, self._desk.standing.excluded
        roster, index = control.roster, control.index
        roster.unlisted, roster.set_aside = control.unlisted.names(), control.view.set_aside()
        self._set_aside.update(roster.set_aside, control.inputs.devices)
        self._confirmations.tick(excluded, self.clocks)
        unconfirmed = self._unconfirmed() if self.election.leading else {}
        roster.excluded = {
            index[name]: _exclusion(note, unconfirmed.get(name))
            for name, note in excluded.items()
            if name in index
        }
        overdue = self._confirmations.warning(index, roster) if self.election.leading else None
        self.dashboard.warn("exclusion", overdue)

    def _send(self, tick: int, orders: Orders, unlisted: list[str]) -> None:
        operator, fleet = self._control.operator, self._control.operator.fleet
        assert fleet is not None
        for name in unlisted:
            self._outbox.block(tick, name, excluded=name in self._desk.standing.excluded)
        untold = {d: bool(fleet.leased[d]) for d in operator.intervention.untold(fleet).tolist()}
        self._outbox.send(tick, orders, self._control.order_topics, untold)
        self.counters["orders"] += len(orders.devices) + len(unlisted)
        listener = self._successor or self._control
        call = self.roll_call.message(tick, len(listener.present()), len(listener.index))
        if operator.leases_by_order and tick % _TIME_SIGNAL_TICKS == 0:
            call = wire.encode(wire.ROLL_CALL, tick)
        if call:
            self.counters["roll_calls"] += 1
            self.connection.publish(self._outbox.lease_topic, call)
        if self.settings.comm:
            summary = SummaryMessage.of(tick, orders.summary)
            self.connection.publish(self.topics.summary(self.settings.name), summary.encode())

    def _all_alarms(self) -> tuple[Alarm, ...]:
        damage = self.dashboard.warnings().get("state")
        damaged = (Alarm("state", "", damage),) if damage else ()
        return self._alarms + self._desk.alarms() + damaged

    def _truthful(self, alarm: Alarm) -> Alarm:
        """An operator that hears too few devices stands down as if it had no measurements."""
        if alarm.kind != BLIND.kind or not (why := self._control.deafness):
            return alarm
        return replace(alarm, message=f"{why.capitalize()}: the aggregator is suspended.")

    def _cause(self, control: FeederControl, decision: Decision, device: int, point: int) -> Cause:
        if note := self._desk.standing.excluded.get(control.inputs.devices[device]):
            return Cause(f"excluded by {note.by}")
        if not (self.election.leading or self.lockstep):
            return Cause(control.roster.why_absent(device) or "an order of the leader's")
        return control.cause(device, point, decision.explanations)

    def _show(
        self, tick: int, decision: Decision, cause: Callable[[int, int], Cause], blind: bool
    ) -> None:
        control, measurement = self._control, self._control.operator.measurement
        estimate, present = control.operator.estimate, control.present()
        values = None if measurement is None or blind else measurement.values
        held = np.flatnonzero(decision.hold)
        meters = control.inputs.territory.device_meters
        columns = held, meters[held], decision.hold[held], decision.reason[held]

        def restrictions() -> Iterator[Restriction]:
            reporting = set(present.tolist())
            for device, meter, hold, reason in zip(*(c.tolist() for c in columns), strict=True):
                name, absent = control.inputs.devices[device], device not in reporting
                yield Restriction(name, meter, hold, *cause(device, reason), absent=absent)

        unseen = None
        if not len(present):
            unseen = "no device is reporting"
        elif values is None:
            causes = "no fresh measurements", control.operator.blind_cause
            unseen = control.deafness or ": ".join(filter(None, causes))
        logs = {"overrides": self._log, "dispatchers' commands": self._dispatch_log}
        failing = [name for name, record in logs.items() if record and record.failing]
        self.dashboard.problems = [
            *filter(None, [unseen]),
            *(f"the log of {name} cannot be written" for name in failing),
        ]
        self.dashboard.record(
            tick,
            values=values,
            unseen=unseen,
            sigma=estimate.sigma if estimate else None,
            age_s=estimate.age_s if estimate else (tick - control.operator.measured_tick) * TICK_S,
            devices=len(present),
            leased=not decision.suspend,
            leases_by_order=self.election.leading and control.operator.leases_by_order,
            restricted=int(np.count_nonzero(decision.hold[present])),
            restrictions=restrictions,
            alarms=self._all_alarms(),
            notes=decision.notes,
        )


def _exclusion(note: Note, unconfirmed: str | None) -> str:
    why = f": {note.reason}" if note.reason else ""
    doubt = f" (NOT CONFIRMED, as {unconfirmed})" if unconfirmed else ""
    return f"excluded by {note.by} at {note.time}{why}{doubt}"


def serve_operator(
    path: Path, inputs: OperatorInputs | None = None, *, state: Path | None = None
) -> None:
    """Run from a settings file until SIGTERM or Ctrl-C. SIGHUP reads all its files again."""

    def read() -> OperatorSettings:
        return load_settings(OperatorSettings, path, {"state": state})

    settings = read()
    configure_logs(party(settings.name))
    inputs = inputs or read_inputs(settings, path)
    for note in inputs.territory.feeder.notes:
        log.info("about the feeder", extra={"note": note})
    OperatorService(settings, inputs).serve(read)
