"""The operator's tick, with no I/O and no clock. `simulate` and the service both call it.

It turns a controller's decision into the fewest messages that bring the devices into line with
it, keeps the lease alive, and withdraws the lease when it cannot see the feeder.
"""

from dataclasses import dataclass

import numpy as np

from device import wire
from feedersafe.arrays import Ints
from feedersafe.fleet.reports import Reports
from feedersafe.fleet.state import FleetState
from feedersafe.fleet.summary import Summary
from feedersafe.fleet.view import FleetView
from feedersafe.native import kernel
from feedersafe.powerflow.measurement import Measurement
from operator_server.controller import NO_POINT, Alarm, Decision, SafetyController, Situation
from operator_server.dispatch.intervention import Intervention

#: A lease outlasts two lost renewals.
LEASE_TICKS = 33
RENEW_TICKS = 10
#: Measurements older than this leave the operator blind.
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


class Operator:
    def __init__(self, controller: SafetyController, view: FleetView) -> None:
        self.controller = controller
        self.view = view
        self.intervention = Intervention()
        #: The last tick's picture and decision, and the newest measurement.
        self.fleet: FleetState | None = None
        self.decision = Decision.free(len(view))
        self.measurement: Measurement | None = None
        self._measured_tick = 0
        self._sent_hold = np.zeros(len(view), np.int64)
        self._reason = np.full(len(view), NO_POINT, np.int64)
        self._renewed_tick: int | None = None
        self._suspended = False

    def measure(self, tick: int, measurement: Measurement) -> None:
        """Take the measurement made at the start of `tick`, unless a newer one has come."""
        if self.measurement is None or tick > self._measured_tick:
            self.measurement, self._measured_tick = measurement, tick

    def tick(self, tick: int, *, outdoor_c: float, reports: Reports) -> Orders:
        fleet = self.fleet = self.view.update(tick, outdoor_c, reports)
        decision = self.decision = self.intervention.applied(self._decide(tick, fleet))
        switch, change_kw = np.zeros(len(fleet.on), np.int64), 0.0
        for devices, on in ((decision.switch_on, True), (decision.switch_off, False)):
            if len(devices):
                self.view.expect(devices, on)
                switch[devices] = wire.ON if on else wire.OFF
                change_kw += float(fleet.power_kw[devices].sum()) * (1 if on else -1)
        if self.view.patience_ticks:
            # A newer order replaces one still on its way, so it must repeat the switch.
            switch[self.view.unconfirmed(True)] = wire.ON
            switch[self.view.unconfirmed(False)] = wire.OFF
        lease = self._lease(tick, fleet, decision.suspend)
        by_order = lease is None and not decision.suspend
        devices = np.empty(len(fleet), np.int64)
        count = _address(decision, fleet, switch, by_order, self._sent_hold, self._reason, devices)
        devices = devices[:count].copy()
        return Orders(
            lease=lease,
            devices=devices,
            hold=decision.hold[devices],
            switch=switch[devices],
            order_lease=0 if decision.suspend else LEASE_TICKS,
            reason=self._reason[devices],
            summary=Summary(int(np.count_nonzero(decision.hold)), change_kw, decision.suspend),
            alarms=decision.alarms,
        )

    def _decide(self, tick: int, fleet: FleetState) -> Decision:
        age = tick - self._measured_tick
        if age < -1:
            # The clock has jumped back, and this measurement would outrank every new one.
            self.measurement = None
        if self.measurement is None or age > BLIND_TICKS:
            return Decision(self.decision.hold, self.decision.reason, suspend=True, alarms=(BLIND,))
        shown = self.intervention.shown(fleet)
        decision = self.controller.decide(Situation(tick, shown, self.measurement, max(age, 0)))
        decision.check(len(fleet))
        return decision

    def _lease(self, tick: int, fleet: FleetState, suspend: bool) -> int | None:
        changed, self._suspended = suspend != self._suspended, suspend
        out_of_line = _count_leased(fleet, suspend)
        due = self._renewed_tick is None or not 0 <= tick - self._renewed_tick < RENEW_TICKS
        # No order can withdraw a lease, so even one device that missed the word needs it again.
        tolerated = 0 if suspend else _BROADCAST_SHARE * len(fleet)
        if not (changed or due or out_of_line > tolerated):
            return None
        self._renewed_tick = tick
        return 0 if suspend else LEASE_TICKS


@kernel
def _count_leased(fleet: FleetState, leased: bool) -> int:
    """How many of the devices that are present have a lease, or else have none."""
    count = 0
    for d in range(len(fleet.present)):
        count += fleet.present[d] & (fleet.leased[d] == leased)
    return count


@kernel
def _address(
    decision: Decision,
    fleet: FleetState,
    switch: Ints,
    lease_by_order: bool,
    sent_hold: Ints,
    reason: Ints,
    devices: Ints,
) -> int:
    """List the devices that need an order, and note what each is sent, and why."""
    count = 0
    for d in range(len(devices)):
        hold = decision.hold[d]
        astray = (hold != fleet.hold[d]) | (lease_by_order & (not fleet.leased[d]))
        if (hold != sent_hold[d]) | (switch[d] != wire.STAY) | (fleet.present[d] & astray):
            devices[count], sent_hold[d] = d, hold
            count += 1
            if decision.reason[d] != NO_POINT:
                reason[d] = decision.reason[d]
    return count
