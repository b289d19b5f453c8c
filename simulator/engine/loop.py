"""The whole control loop in one process: the servers' own logic, called directly."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from aggregator_server.aggregator import Aggregator
from aggregator_server.market.control_group import SIT_OUT_TICKS
from aggregator_server.market.planner import Planner
from aggregator_server.market.terms import Call
from aggregator_server.metering import FleetMeter
from aggregator_server.tracking.tracker import Commands, Tracker
from device import wire
from feedersafe.arrays import Ints
from feedersafe.fleet.reports import Reports
from feedersafe.fleet.summary import Summary
from feedersafe.powerflow import Measurement
from feedersafe.server.messages import MessageError
from operator_server.controller import NoSafety, SafetyController
from operator_server.estimation.estimator import Estimator
from operator_server.operator import Operator, Orders
from simulator.engine.measurement_feed import MeasurementFeed, is_estimated
from simulator.engine.recorded_plant import RecordedPlant
from simulator.engine.tick import one_tick
from simulator.engine.warm_up import taught_view
from simulator.setup.case import Case
from simulator.setup.party_inputs import (
    device_spec,
    schedule,
    terms,
    territory,
    told_assigned_kw,
    told_baseline_kw,
)
from simulator.setup.random_streams import Purpose
from simulator.setup.timeline import FIRST_TICK
from simulator.world.controls import make_controls
from simulator.world.links import InTransit, Links, ReportsInTransit


class Loop:
    """Call `step` once for each step of the case's timeline. There is a controller per feeder."""

    def __init__(
        self, case: Case, tracker: Tracker, controllers: Sequence[SafetyController]
    ) -> None:
        self.case = case
        self.plant = RecordedPlant(case)
        self.thermostats = make_controls(case, FIRST_TICK)
        self.aggregator = Aggregator(
            tracker, taught_view(case), Planner(terms(case), schedule(case)), case.fleet.names
        )
        guarded = not all(isinstance(controller, NoSafety) for controller in controllers)
        estimated = case.sites if is_estimated(case, guarded) else ()
        estimators = [Estimator(territory(case, site)) for site in estimated]
        self._feed = MeasurementFeed(case, guarded=guarded)
        self.operators = [
            Operator(
                controller, taught_view(case, site.devices), estimators[n] if estimated else None
            )
            for n, (site, controller) in enumerate(zip(case.sites, controllers, strict=True))
        ]
        #: What each operator sent in the last step.
        self.orders: list[Orders] = []
        self._links = Links.of(case)
        self._everyone = np.arange(len(case.fleet))
        self._meter = FleetMeter(len(case.fleet), device_spec(case))
        self._reports = ReportsInTransit(self._links)
        self._deliveries = InTransit[Callable[[], None]]()

    def step(self) -> None:
        tick = self.plant.tick
        with one_tick(tick, self.plant, self.thermostats):
            reports = self._gather(tick)
            self.orders = [self._operate(tick, n, reports) for n in range(len(self.operators))]
            self._aggregate(tick, reports)
            for deliver in self._deliveries.take(tick):
                deliver()

    def call(self) -> Call:
        """What the grid operator asks of the aggregator in this step."""
        case, step = self.case, self.plant.step
        return Call(
            float(case.timeline.signal[step]),
            told_baseline_kw(case, step),
            told_assigned_kw(case, step),
            outlook_c=case.outlook_c(step),
        )

    def _gather(self, tick: int) -> Reports:
        """Send the reports and measurements, and take those that arrive."""
        sent = self.thermostats.reports()
        self.plant.note("reports", len(sent.devices))
        for feeder, measured_tick, found in self._feed.arriving(self.plant.step, self.plant):
            operator = self.operators[feeder]
            if isinstance(found, Measurement):
                operator.measure(measured_tick, found)
            elif operator.estimator:
                # As a server does, it goes on with the readings that it can use.
                with suppress(MessageError):
                    operator.estimator.take(measured_tick, found)
        return self._reports.pass_on(tick, sent)

    def _operate(self, tick: int, feeder: int, reports: Reports) -> Orders:
        ours, plant = self.case.sites[feeder].devices, self.plant
        if len(self.operators) > 1:
            own = reports[(reports.devices >= ours.start) & (reports.devices < ours.stop)]
            reports = Reports(own.devices - ours.start, own.records)
        began = time.perf_counter()
        orders = self.operators[feeder].tick(
            tick, outdoor_c=self.case.timeline.outdoor_c[plant.step], reports=reports
        )
        plant.note("operator_s", time.perf_counter() - began)
        told = orders.alarms + orders.notes
        plant.note_operator(feeder, orders.devices, orders.reason, told, orders.explanations)
        if orders.lease is not None:
            everyone = self._everyone[ours]
            for arrival, which in self._links.split(Purpose.LEASE, tick, everyone):
                lease = partial(self.thermostats.lease, everyone[which], tick, orders.lease)
                self._deliveries.put(arrival, lease)
        devices = orders.devices + ours.start if ours.start else orders.devices
        for arrival, which in self._links.split(Purpose.ORDER, tick, devices):
            fields = orders.hold[which], orders.switch[which], orders.order_lease
            self._deliveries.put(
                arrival, partial(self.thermostats.order, devices[which], tick, *fields)
            )
        return orders

    def _aggregate(self, tick: int, reports: Reports) -> None:
        timeline, plant, tracker = self.case.timeline, self.plant, self.aggregator.tracker
        self._meter.take_weather(timeline.outdoor_c[plant.step])
        metered_kw = None if tracker.sees_devices else self._meter.total_of_kw(tick, reports)
        summary = Summary.combine(orders.summary for orders in self.orders)
        call = self.call()
        began = time.perf_counter()
        plan, commands = self.aggregator.trade(
            tick,
            call,
            outdoor_c=timeline.outdoor_c[plant.step],
            reports=reports,
            metered_kw=metered_kw,
            summary=summary if self.case.scenario.comm else None,
        )
        plant.note("aggregator_s", time.perf_counter() - began)
        plant.note_plan(plan.target_kw, plan.baseline_kw, plan.assigned_kw)
        if (estimated := getattr(tracker, "warmest_bin_count", None)) is not None:
            plant.note("bin_estimated", estimated)
        broadcast = commands.broadcast()
        broadcasts = bool(broadcast) + bool(plan.notice)
        plant.note(
            "messages_to_devices", self._count_sent(commands, broadcasts) + len(plan.sit_out)
        )
        thermostats = self.thermostats
        self._send(tick, commands.switch_on, thermostats.request, wire.COMMAND, (wire.ON,))
        self._send(tick, commands.switch_off, thermostats.request, wire.COMMAND, (wire.OFF,))
        if broadcast:
            self._send(tick, self._everyone, thermostats.request, *broadcast)
        if plan.sit_out:
            self._send(tick, np.array(plan.sit_out), thermostats.sit_out, SIT_OUT_TICKS)
        if plan.notice:
            self._send(tick, self._everyone, thermostats.widen, *plan.notice)

    def _send(self, tick: int, devices: Ints, take: Callable[..., None], *fields: object) -> None:
        """One of the aggregator's messages, which each of the devices will `take` as it arrives."""
        for arrival, which in self._links.split(Purpose.COMMAND, tick, devices):
            self._deliveries.put(arrival, partial(take, devices[which], tick, *fields))

    def _count_sent(self, commands: Commands, broadcasts: int) -> int:
        """A broadcast counts once for every device that it goes to."""
        count = len(commands.switch_on) + len(commands.switch_off)
        count += broadcasts * len(self._everyone)
        for site, orders in zip(self.case.sites, self.orders, strict=True):
            leases = 0 if orders.lease is None else site.devices.stop - site.devices.start
            count += len(orders.devices) + leases
        return count
