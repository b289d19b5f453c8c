from device import wire
from tests.device.portable.support import PLAIN, TOPICS, Random, Rig

START = (TOPICS.command, wire.COMMAND, wire.ON)
STOP = (TOPICS.command, wire.COMMAND, wire.OFF)


def order(hold, switch=wire.STAY):
    return (TOPICS.order, wire.ORDER, hold, switch, 0)


def protected(**limits):
    return Rig(protection=dict(PLAIN, **limits))


def ticks_until_switch(rig, *messages):
    for ticks in range(1, 2000):
        if rig.step(*messages):
            return ticks
    raise AssertionError("no switch")


def test_thermostat_switches_at_its_limits_whatever_it_is_told():
    rig = Rig()
    rig.room_uc = 25_000_000
    assert rig.step(order(wire.BLOCKED, wire.OFF), STOP) == wire.THERMOSTAT
    rig.room_uc = 23_000_000
    assert rig.step(order(wire.BLOCKED, wire.ON), START) == wire.THERMOSTAT
    assert [on for _, on in rig.switches] == [True, False]


def test_locked_device_ignores_both_servers_for_exactly_the_lockout():
    for message in (STOP, order(wire.FREE, wire.OFF)):
        rig = Rig()
        assert rig.step(START) == wire.AGGREGATOR
        assert ticks_until_switch(rig, message) == 60


def test_hold_stops_the_aggregator_in_its_own_direction_only():
    for hold, starts, stops in ((wire.NO_ON, 0, 1), (wire.NO_OFF, 1, 0), (wire.BLOCKED, 0, 0)):
        for on, message, obeys in ((False, START, starts), (True, STOP, stops)):
            rig = Rig()
            rig.thermostat.on = on
            rig.step(order(hold))
            assert rig.step(message) == (wire.AGGREGATOR if obeys else wire.NOBODY)
            assert rig.thermostat.overridden != bool(obeys)


def test_operator_outranks_the_aggregator():
    assert Rig().step(order(wire.FREE, wire.OFF), START) == wire.NOBODY
    assert Rig().step(order(wire.BLOCKED, wire.ON), STOP, lease=False) == wire.OPERATOR


def test_aggregator_is_obeyed_only_while_the_lease_lasts():
    for idle_ticks, cause in ((13, wire.AGGREGATOR), (14, wire.NOBODY)):
        rig = Rig()
        rig.step()
        for _ in range(idle_ticks):
            rig.step(lease=False)
        assert rig.step(START, lease=False) == cause


def test_operators_last_will_ends_the_lease_at_once():
    rig = Rig()
    rig.begin()
    rig.device.receive(TOPICS.lease, wire.encode(wire.LEASE, 0, 0))
    rig.send(*START)
    assert rig.device.finish_tick() == wire.NOBODY


def test_device_finds_its_own_bin():
    for on, room_uc, mine in (
        (False, 23_100_000, 0),
        (False, 24_900_000, 3),
        (True, 24_900_000, 4),
    ):
        for index in range(8):
            rig = Rig()
            rig.thermostat.on, rig.room_uc = on, room_uc
            bins = tuple(wire.CERTAIN * (other == index) for other in range(8))
            assert bool(rig.step((TOPICS.broadcast, wire.BINS) + bins)) == (index == mine)


def test_signed_broadcast_switches_with_its_probability_and_direction():
    rig, starts = protected(lockout_s=0), 0
    for _ in range(800):
        starts += bool(rig.step((TOPICS.broadcast, wire.SIGNED, wire.CERTAIN // 4)))
        rig.step((TOPICS.broadcast, wire.SIGNED, -wire.CERTAIN))
        assert not rig.thermostat.on
    # The device's own generator cannot be seeded. This is seven standard deviations each way.
    assert 114 < starts < 286


def test_opted_out_device_obeys_only_its_thermostat():
    rig = Rig(occupant={"opted_out": True})
    assert rig.step(order(wire.FREE, wire.ON), START) == wire.NOBODY
    rig.room_uc = 25_000_000
    assert rig.step() == wire.THERMOSTAT


def test_minimum_off_time_binds_the_thermostat_after_boot_and_after_a_stop():
    rig = protected(min_off_s=180, min_on_s=0)
    for _ in range(2):
        rig.room_uc = 26_000_000
        assert ticks_until_switch(rig) == 90
        rig.room_uc = 22_000_000
        assert rig.step() == wire.THERMOSTAT


def test_street_that_boots_together_starts_apart():
    rigs = (protected(min_off_s=180, boot_spread_s=120) for _ in range(60))
    waits_ms = [rig.thermostat.protection.wait_ms(False) for rig in rigs]
    assert 180_000 <= min(waits_ms) < 220_000
    assert 260_000 < max(waits_ms) <= 300_000


def test_outside_starts_are_capped_in_any_hour_but_the_thermostats_are_not():
    rig, started = protected(max_starts=3), []
    for tick in range(4000):
        if rig.step(STOP if rig.thermostat.on else START) and rig.thermostat.on:
            started.append(tick)
    assert started == [0, 120, 240, 1800, 1920, 2040, 3600, 3720, 3840]
    rig.room_uc = 25_000_000
    assert rig.step() == wire.THERMOSTAT


def test_command_that_the_thermostat_would_undo_within_the_lockout_is_refused():
    for on, room_uc, message in ((False, 23_200_000, START), (True, 24_800_000, STOP)):
        for guard in (True, False):
            rig = protected(guard=guard)
            rig.thermostat.on, rig.room_uc = on, room_uc
            assert bool(rig.step(message)) != guard


def test_lost_sensor_stops_the_compressor_after_its_minimum_run_and_leaves_the_fleet():
    rig = Rig()
    rig.step(START)
    rig.room_uc = None
    assert ticks_until_switch(rig) == 60
    assert wire.decode(rig.payloads(TOPICS.report)[-1])[2][8] & wire.FAULT
    assert not any(rig.step(START, order(wire.FREE, wire.ON)) for _ in range(100))


def test_sensor_dropouts_reset_no_timer():
    rig = protected(min_off_s=180, min_on_s=0)
    for tick in range(1, 91):
        rig.room_uc = None if tick % 2 else 26_000_000
        assert bool(rig.step()) == (tick == 90)


def test_no_sequence_of_commands_breaks_the_protection_or_the_range():
    random, rig = Random(4), protected(lockout_s=180, min_off_s=180, max_starts=6, guard=True)
    switched_at, outside, was_outside = 0, 0, False
    for tick in range(1, 6000):
        rig.room_uc += -5000 if rig.thermostat.on else 2500
        cause = rig.step((START, STOP, order(random.below(4), random.below(3)))[random.below(3)])
        assert 23_000_000 - 5000 <= rig.room_uc <= 25_000_000 + 2500
        if cause:
            if rig.thermostat.on or was_outside or cause != wire.THERMOSTAT:
                assert tick - switched_at >= 90
            switched_at, was_outside = tick, cause != wire.THERMOSTAT
            outside += was_outside
    assert outside > 15
