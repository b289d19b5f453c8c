from device import VERSION, wire
from tests.device.portable.support import TOPICS, Random, Rig

START = (TOPICS.command, wire.COMMAND, wire.ON)


def dropped(rig):
    return {fault: count for fault, count in rig.device.dropped.items() if count}


def test_aggregators_topics_carry_no_lease_order_or_clock():
    rig = Rig()
    rig.begin(lease=False)
    for topic in (TOPICS.command, TOPICS.broadcast):
        rig.send(topic, wire.LEASE, 15)
        rig.send(topic, wire.ORDER, wire.FREE, wire.ON, 15)
        rig.send(topic, wire.CLOCK, wire.ACT_PHASE)
    rig.send(*START)
    assert rig.device.finish_tick() == wire.NOBODY
    assert dropped(rig) == {"misplaced": 6}
    assert rig.device.received == 7


def test_retained_command_is_ignored_even_if_its_tick_is_right():
    rig = Rig()
    rig.begin()
    rig.send(*START, retained=True)
    assert rig.device.finish_tick() == wire.NOBODY
    assert dropped(rig) == {"retained": 1}


def test_command_is_good_from_one_tick_early_to_two_ticks_late():
    for age, good in ((-2, False), (-1, True), (2, True), (3, False)):
        rig = Rig()
        rig.begin()
        rig.send(*START, age=age)
        assert bool(rig.device.finish_tick()) == good
        assert dropped(rig) == ({} if good else {"stale": 1})


def test_command_that_arrives_after_acting_is_a_tick_older():
    for age, good in ((1, True), (2, False)):
        rig = Rig()
        rig.step()
        rig.send(*START, age=age)
        assert bool(rig.step()) == good


def test_repeated_and_overtaken_commands_are_ignored():
    rig = Rig()
    rig.step((TOPICS.command, wire.COMMAND, wire.OFF))
    rig.begin()
    rig.send(*START, age=1)
    rig.send(*START, age=2)
    assert rig.device.finish_tick() == wire.NOBODY
    assert dropped(rig) == {"stale": 2}


def test_noise_is_counted_and_switches_nothing():
    random, rig = Random(5), Rig()
    for _ in range(500):
        rig.begin()
        noise = bytes((1 + random.below(2), random.below(11))) + random.bytes(random.below(9))
        rig.device.receive((TOPICS.order, TOPICS.command, TOPICS.broadcast)[random.below(3)], noise)
        assert rig.device.finish_tick() == wire.NOBODY
    assert sum(dropped(rig).values()) == 500
    assert dropped(rig)["version"] > 100
    assert dropped(rig)["malformed"] > 100


def test_reports_go_out_on_change_and_on_the_heartbeat():
    rig = Rig()
    rig.step()
    rig.step()
    assert sum(rig.begin() for _ in range(90)) == 3
    rig.step(START)
    assert rig.begin() == 1


def test_roll_call_from_either_server_brings_a_report():
    for topic in (TOPICS.lease, TOPICS.broadcast):
        rig = Rig(heartbeat_ticks=1800)
        rig.thermostat.heartbeat_offset = 0
        rig.step(lease=False)
        assert rig.begin(lease=False) == 0
        rig.send(topic, wire.ROLL_CALL)
        assert rig.begin(lease=False) == 1


def test_power_goes_with_each_report_when_asked_for():
    rig = Rig(send_power=True, rated_w=2500)
    rig.step(START)
    assert rig.begin() == 2
    assert [wire.decode(payload)[2] for payload in rig.payloads(TOPICS.power)] == [(0,), (2500,)]
    assert rig.device.sent == 4


def test_reconnect_brings_status_and_a_report_at_once():
    rig = Rig(home_assistant=False)
    rig.step(lease=False)
    rig.sent.clear()
    rig.client.on_connect()
    assert [topic for topic, _, _ in rig.sent] == [TOPICS.status, TOPICS.report]
    assert rig.sent[0][1:] == (b"online", True)
    assert rig.client.will == (TOPICS.status, b"offline", True)


def test_the_firmware_is_named_once_after_a_server_is_first_heard_and_after_each_roll_call():
    rig, named = Rig(), [b"firmware " + str(VERSION).encode(), b"online"]
    order, call = (
        (TOPICS.order, wire.ORDER, wire.FREE, wire.STAY, 0),
        (TOPICS.lease, wire.ROLL_CALL),
    )
    for message, expected in ((START, named), (order, []), (call, named)):
        rig.sent.clear()
        rig.step(message)
        for _ in range(70):
            rig.step()
        assert rig.payloads(TOPICS.status) == expected
