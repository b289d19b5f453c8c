"""The operator's tick, with no I/O and no clock. `simulate` and the service both call it.

It turns a controller's decision into the fewest messages that bring the devices into line with
it, keeps the lease alive, and withdraws the lease when it cannot see the feeder.
"""

from dataclasses import dataclass, replace

import numpy as np

from device import wire
from feedersafe.arrays import Ints
from feedersafe.fleet.reports import Reports
from feedersafe.fleet.state import FleetState
from feedersafe.fleet.summary import NO_ROOM, Summary
from feedersafe.fleet.view import FleetView
from feedersafe.powerflow.measurement import Measurement
from operator_server.controller import (
    Alarm,
    Decision,
    Explanations,
    NoSafety,
    SafetyController,
    Situation,
)
from operator_server.dispatch.intervention import Intervention
from operator_server.estimation.estimator import Estimate, Estimator
from operator_server.order_book import OrderBook
from operator_server.staggering import Staggering

#: A lease outlasts two lost renewals.
LEASE_TICKS = 33
RENEW_TICKS = 10
#: Whole measurements older than this leave the operator blind.
BLIND_TICKS = 5
# When more than this share of the fleet needs word of the lease, one broadcast serves them all.
_BROADCAST_SHARE = 0.1

BLIND = Alarm("blind", "", "No fresh feeder measurements: the aggregator is suspended.")


@dataclass
class Orders:
    """What to send in one tick: the lease first, then an order to each of `devices`."""

    #: The ticks of a lease to broadcast (0 withdraws it), or None for no broadcast.
    lease: int | None
    devices: Ints
    hold: Ints
    #: `wire.STAY`, `ON` or `OFF`.
    switch: Ints
    #: The lease that every order carries; 0 for none.
    order_lease: int
    #: For the operator's own records, and sent to no device: the point behind each order.
    reason: Ints
    summary: Summary
    alarms: tuple[Alarm, ...]
    #: For its records too: the limits that are broken with no control, and each order's terms.
    notes: tuple[Alarm, ...] = ()
    explanations: Explanations | None = None


class Operator:
    """It sees its feeder by `measure`, or else through the messages that `estimator` has taken."""

    def __init__(
        self, controller: SafetyController, view: FleetView, estimator: Estimator | None = None
    ) -> None:
        self.controller, self.estimator = controller, estimator
        self.view = view
        self.intervention = Intervention()
        #: The last tick's picture and decision, and the newest measurement.
        self.fleet: FleetState | None = None
        self.decision = Decision.free(len(view))
        self.measurement: Measurement | None = None
        #: What `measurement` is part of, if it was estimated.
        self.estimate: Estimate | None = None
        #: The tick that `measurement` is of.
        self.measured_tick = 0
        #: Why whole measurements are being set aside, if they are.
        self.measurement_fault = ""
        #: Whether the lease goes to each device in an order, to keep it from an excluded home.
        self.leases_by_order = False
        self._book, self._staggering = OrderBook(len(view)), Staggering(len(view))
        self._renewed_tick: int | None = None
        self._suspended = False

    def measure(self, tick: int, measurement: Measurement) -> None:
        """Take the measurement made at the start of `tick`, unless a newer one has come."""
        newest = self.measured_tick - (BLIND_TICKS + 1 if self.estimate else 0)
        if self.measurement is None or tick > newest:
            self.measurement, self.measured_tick, self.estimate = measurement, tick, None

    def observe(self, tick: int, outdoor_c: float, reports: Reports) -> FleetState:
        """The first half of a tick, which is all that a standby does."""
        fleet = self.fleet = self.view.update(tick, outdoor_c, reports)
        if self.estimator and (self.estimate or not self.sees(tick)):
            # A server keeps only each device's newest report, so a simulation may use no more.
            self.estimate = self.estimator.estimate(tick, fleet, reports.newest())
            self.measurement = self.estimate.measurement if self.estimate else None
            self.measured_tick = tick
        return fleet

    def sees(self, tick: int) -> bool:
        return self.measurement is not None and -1 <= tick - self.measured_tick <= BLIND_TICKS

    @property
    def blind_cause(self) -> str:
        """Why the measurements that come are of no use. Empty if they have simply stopped."""
        return self.measurement_fault or (self.estimator.blind_cause if self.estimator else "")

    def tick(self, tick: int, *, outdoor_c: float, reports: Reports) -> Orders:
        fleet = self.observe(tick, outdoor_c, reports)
        book, fallible = self._book, self.view.patience_ticks > 0
        in_force = book.in_force(tick, fleet, self.view.heard_tick) if fallible else None
        decision = self.decision = self.intervention.applied(self._decide(tick, fleet, in_force))
        self.view.expect_holds(decision.hold)
        switch, change_kw = np.zeros(len(fleet.on), np.int64), 0.0
        for devices, on in ((decision.switch_on, True), (decision.switch_off, False)):
            if len(devices):
                self.view.expect(devices, on)
                switch[devices] = wire.ON if on else wire.OFF
                change_kw += float(fleet.power_kw[devices].sum()) * (1 if on else -1)
        if fallible:
            # A newer order replaces one still on its way, so it must repeat the switch.
            switch[self.view.unconfirmed(True)] = wire.ON
            switch[self.view.unconfirmed(False)] = wire.OFF
        lease = self._lease(tick, fleet, decision)
        granting = decision.renew and not decision.suspend
        self.leases_by_order = self.intervention.bars_broadcast(fleet)
        if self.leases_by_order and granting:
            lease, fleet = None, _with_renewals_due(tick, fleet)
        to_lease = granting and lease is None
        devices = book.address(tick, fleet, decision, switch, in_force, to_lease=to_lease)
        room = NO_ROOM if decision.suspend and decision.room else decision.room
        held = int(np.count_nonzero(decision.hold))
        return Orders(
            lease=lease,
            devices=devices,
            hold=decision.hold[devices],
            switch=switch[devices],
            order_lease=LEASE_TICKS if granting else 0,
            reason=book.reason[devices],
            summary=Summary(held, change_kw, decision.suspend, room),
            alarms=decision.alarms + (self.estimator.alarms if self.estimator else ()),
            notes=decision.notes,
            explanations=None if decision.explanations is None else decision.explanations[devices],
        )

    def _decide(self, tick: int, fleet: FleetState, in_force: Ints | None) -> Decision:
        age = tick - self.measured_tick
        if age < -1:
            # The clock has jumped back, and this measurement would outrank every new one.
            self.measurement = None
        if self.measurement is None or age > BLIND_TICKS:
            if cause := self.blind_cause:
                return self._stand_down(replace(BLIND, message=f"{BLIND.message} Cause: {cause}."))
            return self._stand_down(BLIND)
        if self.estimator and self.estimator.switched:
            name = min(self.estimator.switched)[:100]
            cause = f"The switch {name} is not as the model has it: the aggregator is suspended."
            return self._stand_down(Alarm("topology", name, cause))
        situation = Situation(
            tick,
            self.intervention.shown(self._staggering.shown(tick, fleet)),
            self.measurement,
            max(age, 0),
            self.estimate.sigma if self.estimate else None,
            self.estimate.revisions if self.estimate else (),
            in_force,
            self.estimate.doubtful_meters if self.estimate else None,
        )
        decision = self.controller.decide(situation)
        decision.check(len(fleet))
        if isinstance(self.controller, NoSafety):
            return decision
        return self._staggering.applied(tick, fleet, decision)

    def _stand_down(self, alarm: Alarm) -> Decision:
        return Decision(self.decision.hold, self.decision.reason, suspend=True, alarms=(alarm,))

    def _lease(self, tick: int, fleet: FleetState, decision: Decision) -> int | None:
        suspend = decision.suspend
        if not suspend and not decision.renew:
            return None
        changed, self._suspended = suspend != self._suspended, suspend
        out_of_line = np.count_nonzero(fleet.present & (fleet.leased == suspend))
        due = self._renewed_tick is None or not 0 <= tick - self._renewed_tick < RENEW_TICKS
        # No order can withdraw a lease, so even one device that missed the word needs it again.
        tolerated = 0 if suspend else _BROADCAST_SHARE * len(fleet)
        if not (changed or due or out_of_line > tolerated):
            return None
        self._renewed_tick = tick
        return 0 if suspend else LEASE_TICKS


def _with_renewals_due(tick: int, fleet: FleetState) -> FleetState:
    """Each device takes its turn to count as unleased, which brings it an order with a lease."""
    leased = fleet.leased.copy()
    leased[tick % RENEW_TICKS :: RENEW_TICKS] = False
    return replace(fleet, leased=leased)
