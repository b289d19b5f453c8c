from functools import partial

import numpy as np

from device import wire
from device.app import Device
from device.mqtt import Client
from device.topics import DeviceTopics
from simulator.live.lockstep import LastMile
from simulator.setup.random_streams import Purpose
from simulator.world.links import InTransit, Links
from simulator.world.thermostats import Readings, Thermostats
from tests.simulator.world.test_thermostats import DEVICES, FIRST, random_setup


def test_events_are_lost_and_delayed_as_commands_are_in_one_process():
    rules = {"lockout_s": 0, "min_off_s": 0, "max_starts": 0, "guard": False, "repeats": 0}
    setup = random_setup(np.random.default_rng(0), allowance_uc=2_000_000, **rules)
    room_uc, everyone = (setup.low_uc + setup.high_uc) // 2, np.arange(DEVICES)
    links, on_their_way = Links(seed=1, loss=0.3, max_delay_s=6), InTransit()
    fleet = Thermostats(setup, FIRST)
    devices = {
        d: Device(
            DeviceTopics("f", f"d{d}"),
            setup.firmware(d, int),
            partial(int, room_uc[d]),
            bool,
            Client("", 0, f"d{d}"),
        )
        for d in range(DEVICES)
    }
    last_mile, seen = LastMile(devices, links), set()
    for tick in range(FIRST, FIRST + 60):
        event = (10 * (tick - FIRST), 5, 100)
        fleet.begin(tick, Readings(room_uc, setup.low_uc, setup.high_uc, np.zeros(DEVICES, bool)))
        fleet.lease(everyone, tick, 33)
        for arrival, which in links.split(Purpose.COMMAND, tick, everyone):
            on_their_way.put(
                arrival, partial(fleet.request, everyone[which], tick, wire.SIGNED, (0,))
            )
            on_their_way.put(arrival, partial(fleet.widen, everyone[which], tick, *event))
        for deliver in on_their_way.take(tick):
            deliver()
        fleet.act()
        for device in devices.values():
            device.begin_tick(tick)
            device.receive(device.topics.lease, wire.encode(wire.LEASE, tick, 33))
            for message in (
                wire.encode(wire.SIGNED, tick, 0),
                wire.encode(wire.EVENT, tick, *event),
            ):
                device.client.on_message(device.topics.broadcast, message, False)
        last_mile.deliver(tick)
        for device in devices.values():
            device.finish_tick()
        widths = [device.thermostat.widening.uc for device in devices.values()]
        assert widths == fleet.widened_uc.tolist()
        seen.add(len(set(widths)))
    assert last_mile.received == 2 * 60 * DEVICES
    assert max(seen) > 2
