from itertools import product

import numpy as np

from feedersafe.fleet.contract import Contract
from operator_server.online.permits.rule import Permits
from operator_server.online.rooms import Rooms
from operator_server.online.tuning import Tuning
from tests.operator_server.online.parts import feeder_with, fleet_of, outlook_of

METERS = (290, 291, 292, 293, 150, 20)


def test_a_limit_is_left_out_only_if_no_switches_could_break_it():
    network, kva, of = feeder_with(METERS)
    permits, values = Permits(of, Tuning()), network.solve(kva).values
    # Each meter and line stands at its own distance from a limit.
    spare = np.random.default_rng(0).uniform(2, 60, len(of.point)) * of.largest_per_kw
    lower = (of.sign < 0) | ~of.is_voltage
    values[of.point[lower]] = (of.sign * (of.limit - of.margin - of.reserve - spare))[lower]
    outlook, none = outlook_of(fleet_of([22.0] * 6, [0] * 6)), np.zeros(len(of.point))
    rooms = Rooms(of, permits.reach_per_kw(), Contract(10.0, 0.0, 30.0), Tuning())
    rooms.survey(outlook, values)
    left_out = np.isinf(rooms.make(outlook, values, none, none)[0].full)
    worst = np.max([of.effect(5.0 * np.array(on)) for on in product((0, 1), repeat=6)], axis=0)
    breaks = of.signed(values) + worst > of.limit - of.margin - of.reserve
    assert min(breaks.sum(), left_out.sum()) > 10
    assert not (breaks & left_out).any()
