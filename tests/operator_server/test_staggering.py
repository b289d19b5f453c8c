import numpy as np

from device import wire
from feedersafe.fleet.reports import Reports
from feedersafe.fleet.view import FleetView
from operator_server.controller import Decision
from operator_server.staggering import Staggering
from tests.feedersafe.reporting import payload, slow_payload

WIDENED = wire.LEASED | wire.WIDENED


def decided(staggering, tick, waiting, permits):
    """The holds, under a controller that permits so many starts and orders every start it can."""
    payloads = [
        *(
            slow_payload(tick, flags=WIDENED, wait_s=0 if d in waiting else wire.NEVER)
            for d in (0, 1)
        ),
        slow_payload(tick, flags=WIDENED | wire.RUNNING, wait_s=0),
        slow_payload(tick),
        payload(tick, flags=wire.RUNNING),
    ]
    fleet = FleetView(5).update(tick, 32, Reports.parse(range(5), payloads))
    starts = np.flatnonzero(staggering.shown(tick, fleet).can_start)
    hold = np.full(5, wire.BLOCKED)
    hold[starts[:permits]] = wire.FREE
    decision = staggering.applied(tick, fleet, Decision(hold, np.zeros(5), switch_on=starts))
    assert not len(decision.switch_on)
    return decision.hold.tolist()


def test_a_step_back_waits_for_a_permit_which_then_stays_taken_for_some_minutes():
    staggering, others = Staggering(5), [wire.NO_ON, wire.FREE, wire.BLOCKED]
    assert decided(staggering, 1000, (0, 1), 0) == [wire.NO_ON, wire.NO_ON, *others]
    assert decided(staggering, 1001, (0, 1), 1) == [wire.FREE, wire.NO_ON, *others]
    assert decided(staggering, 1002, (1,), 1) == [wire.NO_ON, wire.NO_ON, *others]
    assert decided(staggering, 1200, (1,), 1) == [wire.NO_ON, wire.FREE, *others]
