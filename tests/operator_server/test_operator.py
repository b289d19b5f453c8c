from dataclasses import replace

import numpy as np
import pytest

from device import wire
from feedersafe.fleet.view import FleetView
from feedersafe.powerflow.measurement import Measurement
from operator_server.controller import Decision
from operator_server.operator import BLIND_TICKS, LEASE_TICKS, RENEW_TICKS, Operator
from tests.feedersafe.reporting import reports

DEVICES = 20
NOTHING = np.zeros(0)
MEASUREMENT = Measurement(np.ones(1), NOTHING, NOTHING, NOTHING, NOTHING)


class Scripted:
    def __init__(self):
        self.decision = Decision.free(DEVICES)

    def decide(self, situation):
        self.situation = situation
        return self.decision


def started(**view):
    operator = Operator(Scripted(), FleetView(DEVICES, **view))
    step(operator, 100, range(DEVICES))
    return operator


def step(operator, tick, devices=(), measured=True, **fields):
    if measured:
        operator.measure(tick, MEASUREMENT)
    return operator.tick(tick, outdoor_c=32, reports=reports(tick, devices, **fields))


def test_lease_is_renewed_in_time_to_survive_two_losses():
    operator = started()
    renewals = [t for t in range(101, 170) if step(operator, t).lease == LEASE_TICKS]
    assert renewals == list(range(100 + RENEW_TICKS, 170, RENEW_TICKS))
    assert 3 * RENEW_TICKS + wire.MAX_AGE_TICKS < LEASE_TICKS


def test_blind_operator_withdraws_the_lease_and_gives_it_back():
    operator = started()
    for tick in range(101, 101 + BLIND_TICKS):
        assert not step(operator, tick, measured=False).summary.suspended
    blind = step(operator, 101 + BLIND_TICKS, measured=False)
    assert (blind.lease, blind.summary.suspended, blind.alarms[0].kind) == (0, True, "blind")
    assert step(operator, 108).lease == LEASE_TICKS


def test_hold_is_sent_again_until_the_device_reports_it():
    operator = started()
    operator.controller.decision.hold[3] = wire.NO_ON
    assert step(operator, 101).devices.tolist() == [3]
    assert step(operator, 102).devices.tolist() == [3]
    assert step(operator, 103, [3], hold=wire.NO_ON).devices.tolist() == []


def test_switch_is_repeated_on_slow_links_but_counted_once():
    operator = started(patience_ticks=4)
    free = Decision.free(DEVICES)
    operator.controller.decision = Decision(free.hold, free.reason, switch_on=np.array([5]))
    assert step(operator, 101).summary.change_kw == 5.0
    operator.controller.decision = free
    again = step(operator, 102)
    assert (again.switch.tolist(), again.summary.change_kw) == ([wire.ON], 0)
    assert len(step(operator, 103, [5], flags=wire.RUNNING | wire.LEASED).devices) == 0


def test_one_device_without_a_lease_gets_its_own_and_many_get_a_broadcast():
    operator = started()
    one = step(operator, 101, [7], flags=0)
    assert (one.lease, one.devices.tolist(), one.order_lease) == (None, [7], LEASE_TICKS)
    many = step(operator, 102, range(10), flags=0)
    assert (many.lease, many.devices.tolist()) == (LEASE_TICKS, [])


@pytest.mark.parametrize(
    ("fields", "error", "words"),
    [
        ({"switch_on": [DEVICES]}, IndexError, f"no device {DEVICES}"),
        ({"switch_off": [-1]}, IndexError, "no device -1"),
        ({"hold": [wire.FREE]}, ValueError, f"all {DEVICES} devices"),
    ],
)
def test_decision_for_another_fleet_is_refused(fields, error, words):
    operator = started()
    operator.controller.decision = replace(Decision.free(DEVICES), **fields)
    with pytest.raises(error, match=words):
        step(operator, 101)


def test_lease_runs_out_while_the_controller_will_not_renew_it():
    operator = started()
    operator.controller.decision = replace(Decision.free(DEVICES), renew=False)
    operator.controller.decision.hold[3] = wire.NO_ON
    sent = [step(operator, tick, [7], flags=0) for tick in range(101, 101 + LEASE_TICKS)]
    assert {(orders.lease, orders.order_lease) for orders in sent} == {(None, 0)}
    operator.controller.decision = Decision.free(DEVICES)
    assert step(operator, 140).lease == LEASE_TICKS


def test_hold_counts_only_once_no_order_that_lifts_it_can_still_arrive():
    operator = started(patience_ticks=4)
    controller, hold = operator.controller, operator.controller.decision.hold

    def in_force(tick, devices=(), **fields):
        step(operator, tick, devices, **fields)
        return controller.situation.hold_in_force[3]

    hold[3] = wire.NO_ON
    assert in_force(101) == wire.FREE
    assert in_force(102, [3], hold=wire.NO_ON) == wire.NO_ON
    hold[3] = wire.FREE
    step(operator, 103)
    hold[3] = wire.NO_ON
    # The permit of tick 103 may still be on its way, and the hold after it may be lost.
    assert in_force(104, [3], hold=wire.NO_ON) == in_force(105, [3], hold=wire.NO_ON) == wire.FREE
    assert in_force(106, [3], hold=wire.NO_ON) == wire.NO_ON
    operator.view.forget(np.array([3]))
    assert in_force(107) == wire.BLOCKED
