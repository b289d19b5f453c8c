from dataclasses import replace

import numpy as np

from device import wire
from feedersafe.fleet.loads import load_table
from operator_server.online.permits import Permits
from operator_server.online.tuning import Tuning
from tests.operator_server.online.parts import fleet_of, forecast_of, one_transformer, unbounded

FREE, HELD = wire.FREE, wire.NO_ON


class Three:
    """Idle homes under one transformer, whose headroom is given in devices."""

    def __init__(self):
        self.permits = Permits(3, Tuning(retry_ticks=1))
        self.limits, self.transformer, self.adds = one_transformer(3)

    def tick(self, temperature_c, devices, **fields):
        fleet, headroom = fleet_of(temperature_c, [0, 0, 0], **fields), unbounded(self.limits)
        headroom.near[self.transformer] = devices * self.adds
        return self.limits, headroom, load_table(fleet), forecast_of(fleet)

    def holds(self, temperature_c, devices, in_force=None, **fields):
        in_force = in_force and np.array(in_force)
        self.permits.settle(
            *self.tick(temperature_c, devices, **fields), np.ones(3, bool), in_force
        )
        return self.permits.hold.tolist()


def test_the_most_urgent_gets_the_permit_and_keeps_it():
    three = Three()
    assert three.holds([22.0, 22.5, 22.4], 1.5) == [HELD, FREE, HELD]
    assert three.holds([22.0, 22.5, 22.6], 1.5) == [HELD, FREE, HELD]


def test_a_load_that_does_not_wear_goes_before_more_urgent_compressors():
    three = Three()
    limits, headroom, table, forecast = three.tick([22.0, 22.5, 22.4], 1.5)
    table = replace(table, wears=np.array([False, True, True]))
    three.permits.settle(limits, headroom, table, forecast, np.ones(3, bool), None)
    assert three.permits.hold.tolist() == [FREE, HELD, HELD]


def test_a_locked_device_is_held_unless_there_is_headroom_to_spare():
    wait_s = np.array([0, 60, 0])
    assert Three().holds([22.0, 22.5, 22.1], 2.7, wait_s=wait_s) == [FREE, HELD, FREE]
    assert Three().holds([22.0, 22.5, 22.1], 3.5, wait_s=wait_s) == [FREE, FREE, FREE]


def test_a_permit_is_not_passed_on_until_its_withdrawal_is_confirmed():
    three, warm_c = Three(), [22.0, 22.2, 22.8]
    assert three.holds(warm_c, 1.5, [FREE, HELD, HELD]) == [HELD, HELD, HELD]
    assert three.holds(warm_c, 1.5, [HELD, HELD, HELD]) == [HELD, HELD, FREE]


def test_a_flickering_headroom_does_not_flood_a_device_with_orders():
    three = Three()
    own = [three.holds([22.0, 22.5, 22.1], devices)[1] for devices in [1.5, 0.5] * 15]
    assert 1 <= np.count_nonzero(np.diff(own)) <= 4


def test_the_lease_waits_for_the_holds_that_a_transformer_needs():
    three = Three()
    one_device = three.limits.one_device(np.full(3, 5.0))

    def is_renewed(in_force):
        return three.permits.are_confirmed(
            *three.tick([22.0] * 3, 0), np.array(in_force), one_device
        )

    assert is_renewed([FREE, HELD, HELD])
    assert not is_renewed([FREE, FREE, HELD])
