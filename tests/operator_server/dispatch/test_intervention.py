from dataclasses import replace

import numpy as np

from device import wire
from operator_server.dispatch.intervention import Intervention
from operator_server.operator import LEASE_TICKS, RENEW_TICKS
from tests.operator_server.test_operator import DEVICES, started, step


def test_a_suspension_withdraws_the_lease_and_leaves_the_controllers_holds():
    operator = started()
    operator.controller.decision.hold[3] = wire.NO_ON
    operator.intervention = Intervention(suspended=True)
    orders = step(operator, 101)
    assert (orders.lease, orders.summary.suspended, orders.devices.tolist()) == (0, True, [3])
    operator.intervention = Intervention()
    assert step(operator, 102).lease == LEASE_TICKS


def test_an_excluded_home_is_blocked_and_not_even_the_operator_switches_it():
    operator, seen = started(), []
    decision = replace(operator.controller.decision, switch_on=[4, 5])
    operator.controller.decide = lambda situation: seen.append(situation.fleet) or decision
    operator.intervention = Intervention(excluded=np.array([4]))
    orders = step(operator, 101)
    sent = dict(zip(orders.devices, zip(orders.hold, orders.switch, strict=True), strict=True))
    assert (sent[4], sent[5]) == ((wire.EXCLUDED, wire.STAY), (wire.FREE, wire.ON))
    assert np.flatnonzero(seen[0].opted_out).tolist() == [4]
    assert not seen[0].can_start[4] and not operator.fleet.opted_out.any()
    assert not decision.hold.any()


def test_no_lease_is_broadcast_until_the_excluded_home_says_that_it_is_excluded():
    operator = started()
    operator.intervention = Intervention(excluded=np.array([4]))
    sent = [step(operator, tick) for tick in range(101, 101 + RENEW_TICKS)]
    assert {(orders.lease, orders.order_lease) for orders in sent} == {(None, LEASE_TICKS)}
    assert {device for orders in sent for device in orders.devices} == set(range(DEVICES))
    step(operator, 111, [4], hold=wire.EXCLUDED)
    assert LEASE_TICKS in [step(operator, tick).lease for tick in range(112, 112 + RENEW_TICKS)]
