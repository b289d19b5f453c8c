import numpy as np

from device import wire
from operator_server.online.permits.holds import Holds
from operator_server.online.permits.rule import Permits
from operator_server.online.rooms import Shared
from operator_server.online.tuning import Tuning
from tests.operator_server.online.parts import feeder_with, fleet_of, one_group, outlook_of

FREE, HELD = wire.FREE, wire.NO_ON


def settler():
    holds, of = Holds(3, 10.0, Tuning()), feeder_with((0, 1, 2))[2]
    shared = Permits(of, Tuning()), Shared.unbounded(len(of.point))

    def settle(temperature_c, room, in_force=None, **fields):
        fleet = fleet_of(temperature_c, [0, 0, 0], **fields)
        in_force = in_force and np.array(in_force)
        holds.settle(fleet, outlook_of(fleet), in_force, shared, [(one_group(3), np.array([room]))])
        return holds.hold.tolist()

    return settle


def test_the_most_urgent_gets_the_permit_and_keeps_it_against_one_a_little_more_so():
    settle = settler()
    assert settle([22.0, 22.5, 22.4], 1.5) == [HELD, FREE, HELD]
    assert settle([22.0, 22.5, 22.6], 1.5) == [HELD, FREE, HELD]
    assert settle([22.0, 22.5, 22.8], 1.5) == [HELD, HELD, FREE]


def test_a_locked_device_is_held_unless_there_is_room_to_spare():
    wait_s = np.array([0, 60, 0])
    assert settler()([22.0, 22.5, 22.1], 2.5, wait_s=wait_s) == [FREE, HELD, FREE]
    assert settler()([22.0, 22.5, 22.1], 3.5, wait_s=wait_s) == [FREE, FREE, FREE]


def test_a_permit_is_not_passed_on_until_its_withdrawal_is_confirmed():
    settle, warm_c = settler(), [22.0, 22.2, 22.8]
    assert settle(warm_c, 1.5, [FREE, HELD, HELD]) == [HELD, HELD, HELD]
    assert settle(warm_c, 1.5, [HELD, HELD, HELD]) == [HELD, HELD, FREE]


def test_a_flickering_room_does_not_flood_a_device_with_orders():
    settle = settler()
    own = [settle([22.0, 22.5, 22.1], room)[1] for room in [1.5, 0.5] * 15]
    assert np.count_nonzero(np.diff(own)) <= 4
