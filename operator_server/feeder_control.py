"""All of an operator that is built from its feeder, list of devices and settings.

A reload builds a second one, lets it listen until it sees the feeder, and then puts it in charge.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from feedersafe.arrays import Ints
from feedersafe.powerflow import Measurement, Network
from feedersafe.server.clock import Clock
from feedersafe.server.mailbox import OFFLINE, Mailbox
from feedersafe.server.messages import MAX_BYTES, MeasurementsMessage, MessageError, Stamped
from feedersafe.server.topics import Topics
from feedersafe.ticks import TICK_S
from feedersafe.web.roster import HomeRoster
from operator_server.controller import (
    NO_POINT,
    Explanations,
    Resumable,
    SafetyController,
    Snapshot,
    explanation,
)
from operator_server.controllers import make_controller
from operator_server.estimation.bad_data import WholeCheck
from operator_server.estimation.estimator import Estimator
from operator_server.estimation.history import KEPT_TICKS
from operator_server.operator import Operator
from operator_server.packed import Packing, is_packed
from operator_server.records import Cause, SavedLoading, earlier_loading, loading_record
from operator_server.settings import OperatorInputs, OperatorSettings
from operator_server.territory import Territory
from operator_server.unlisted_devices import UnlistedDevices

MakeController = Callable[[Territory], SafetyController]

_MANY = 0.1
#: The longest wait for the first answers to a roll call.
_ROLL_CALL_TICKS = 3
_MEASUREMENTS = "the utility's measurements"


class FeederControl:
    """`custom` makes a controller to take the place of the one that the settings name."""

    def __init__(
        self,
        settings: OperatorSettings,
        inputs: OperatorInputs,
        custom: MakeController | None,
        loading: SavedLoading | None,
        now: int,
    ) -> None:
        territory = inputs.territory
        network = Network(territory.feeder)
        self.inputs, self.points = inputs, network.points
        self.limits = territory.limits(self.points)
        self.safety = "custom" if custom else settings.safety
        self.index = {name: index for index, name in enumerate(inputs.devices)}
        self.order_topics = [Topics().device(settings.name, name).order for name in inputs.devices]
        self.view = settings.fleet.view(len(inputs.devices), inputs.models)
        self.mailbox, self.unlisted = Mailbox(), UnlistedDevices(self.view.silence_ticks)
        meters = [territory.feeder.meters[meter].name for meter in territory.device_meters]
        self.roster = HomeRoster(inputs.devices, self.view.silence_ticks, meters)
        #: Why the operator hears too few devices to judge the feeder, if it does.
        self.deafness: str | None = None
        self._make = custom or (lambda place: make_controller(settings.safety, place, inputs.plan))
        self._lockstep = settings.clock.source == "lockstep"
        self._late_ticks = settings.measurement_delay_s / TICK_S
        self._transformers = self.points.names[self.points.transformers]
        self._packing = Packing(territory.feeder, self.points)
        self._estimator = Estimator(territory, settings.required_points)
        self._packed: tuple[int, Measurement] | None = None
        self._whole_check = WholeCheck()
        self._heard = self._roll_call_ticks = 0
        self.operator = self.new_operator(loading, now)

    def new_operator(self, loading: SavedLoading | None, now: int) -> Operator:
        """With a fresh controller, which starts from the holds that the devices report."""
        territory = self.inputs.territory
        earlier = earlier_loading(loading, self._transformers, now)
        if self.safety == "custom" and earlier is not None:
            territory = replace(territory, earlier_loading=earlier)
        if isinstance(controller := self._make(territory), Resumable):
            controller.restore(Snapshot(hourly_record=earlier))
        return Operator(controller, self.view)

    def loading(self, tick: int) -> SavedLoading | None:
        controller = self.operator.controller
        record = controller.snapshot().hourly_record if isinstance(controller, Resumable) else None
        return None if record is None else loading_record(tick, self._transformers, record)

    def take_measurements(self, payload: bytes, clock: Clock) -> None:
        if is_packed(payload):
            tick, measurement = self._packing.unpack(payload)
            clock.compare(_MEASUREMENTS, Stamped(tick=tick), self._late_ticks)
            if self._packed is not None and clock.checked(tick) <= self._packed[0]:
                raise MessageError("out_of_order")
            tick = clock.checked(tick)
            fault = self._whole_check.fault(tick, measurement.values, self.view.latest)
            self.operator.measurement_fault = fault
            if fault:
                raise MessageError("bad_reading", fault)
            self._packed = tick, measurement
        else:
            message = MeasurementsMessage.decode(payload, MAX_BYTES)
            if message.interval_s is None:
                self.operator.measurement_fault = ""
                clock.compare(_MEASUREMENTS, message, self._late_ticks)
            else:
                clock.compare("the utility's meter intervals", message, math.inf)
            self._estimator.take(clock.tick_of(message, KEPT_TICKS), message)

    def take_from_device(self, kind: str, device: str, payload: bytes) -> None:
        index = self.index.get(device)
        if kind == "status":
            if payload == OFFLINE and index is not None:
                self.mailbox.leave(index)
        elif index is None:
            self.unlisted.hear(device, payload)
        else:
            self.mailbox.put(index, payload)

    def forget(self, measurements: bool) -> None:
        self.view.forget(np.arange(len(self.index)))
        # It must hear the devices before it orders them: one may know of an exclusion.
        self.view.latest = self.operator.measurement = None
        self._roll_call_ticks = _ROLL_CALL_TICKS
        if measurements:
            self._packed, self._whole_check = None, WholeCheck()
            self._estimator.forget()

    def measure(self) -> None:
        """Once in each tick, before the view takes its reports: show the operator its feeder."""
        before, self._heard = self._heard, len(self.present())
        count = len(self.index)
        # An operator that hears no device, or only the first to answer its roll call, cannot
        # guard the feeder, and so is as good as blind.
        arriving = self._roll_call_ticks > 0 or self._heard - before > _MANY * count
        answering = arriving and self._heard < (1 - _MANY) * count
        self._roll_call_ticks -= self._roll_call_ticks > 0
        deaf = not self._lockstep and (answering or not self._heard)
        cause = "the roll call is not yet answered" if answering else "no device is reporting"
        self.deafness = cause if deaf else None
        self.operator.estimator = None if deaf else self._estimator
        if self._packed and not deaf:
            self.operator.measure(*self._packed)

    def present(self) -> Ints:
        fleet = self.view.latest
        return np.flatnonzero([] if fleet is None else fleet.present)

    def cause(self, device: int, point: int, explanations: Explanations | None) -> Cause:
        """A device that the operator cannot count on is held for that, whatever limit is near."""
        if why := self.roster.why_absent(device):
            return Cause(why)
        if point == NO_POINT:
            return Cause("the feeder as a whole")
        return Cause(self.points.names[point], explanation(explanations, device))
