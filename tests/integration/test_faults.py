"""Faults on real processes and the wall clock. The tests share one testbed, and each heals it."""

import asyncio
import json
import random
import re
import signal
import sys
import time

import psutil
import pytest

from broker.access import Party, Role
from device import wire
from device.backoff import Backoff
from device.topics import DeviceTopics
from operator_server.dispatch.client import UnconfirmedError
from operator_server.operator import LEASE_TICKS
from simulator.live.testbed import Testbed
from tests.integration.checks import (
    TEST_TICK_S,
    all_leased,
    assert_aggregator_moves_nothing,
    assert_tracking_resumes,
    command,
    counter,
    get,
    has_problem,
    leased,
)

SERVERS = ("aggregator", "operator")
OWN = "d60"
#: Five seconds, at the true pace.
SKEW_S = 2.5 * TEST_TICK_S
# Runs a server whose date is off by the seconds in a file.
SHIFTED = """
import pathlib, runpy, sys, time
module, shift, true_time = sys.argv.pop(1), pathlib.Path(sys.argv.pop(1)), time.time
time.time = lambda: true_time() + float(shift.read_text() or 0)
runpy.run_module(module, run_name="__main__")
"""


@pytest.fixture(scope="module")
def shared_bed():
    with Testbed(tick_s=TEST_TICK_S, own_devices=[OWN]) as bed:
        bed.fleet.signal = 0.0
        bed.deployment.add_dispatcher(bed.feeder, "dee")
        yield bed


@pytest.fixture
def bed(shared_bed):
    shared_bed.wait_until(lambda: all_leased(shared_bed), "every lease")
    return shared_bed


def health(bed, name):
    status, body = get(bed, name, "health")
    return status, " ".join(json.loads(body)["problems"]), " ".join(json.loads(body)["warnings"])


def test_broker_is_killed_and_restarted(bed):
    pids = [bed.servers[name].pid for name in SERVERS]
    bed.call(bed.brokers[0].stop())
    for name in SERVERS:
        bed.wait_until(lambda: has_problem(bed, name, "not connected to the broker"))  # noqa: B023
    clients = [device.client for device in bed.fleet.thermostats.devices.values()]
    for client in clients:
        # So that some knock while the broker listens and cannot yet judge a login.
        client.backoff = Backoff(300, 300)
    bed.call(bed.brokers[0].restart())
    bed.wait_until(lambda: all(client.ready.is_set() for client in clients), "every login", 20)
    assert_tracking_resumes(bed)
    assert [bed.servers[name].pid for name in SERVERS] == pids


def test_frozen_broker_lets_the_leases_lapse(bed):
    broker = psutil.Process(bed.brokers[0].pid)
    broker.suspend()
    try:
        bed.wait_ticks(LEASE_TICKS + 2)
        assert leased(bed) == 0
    finally:
        broker.resume()
    assert_tracking_resumes(bed)


def test_aggregator_is_killed_and_restarted(bed):
    bed.stop("aggregator")
    bed.wait_ticks(3)
    bed.start("aggregator")
    assert_tracking_resumes(bed)


def test_killed_operator_takes_the_lease_with_it(bed):
    bed.stop("operator")
    # Its last will, which is far sooner than a lease could lapse.
    first = bed.fleet.dashboard.ticks
    bed.wait_until(lambda: leased(bed) == 0, "the lease to go")
    assert bed.fleet.dashboard.ticks - first < LEASE_TICKS // 2
    assert_aggregator_moves_nothing(bed)
    bed.start("operator")
    assert_tracking_resumes(bed)


def test_frozen_operator_loses_the_aggregator_its_authority(bed):
    bed.servers["operator"].send(signal.SIGSTOP)
    try:
        bed.wait_until(lambda: leased(bed) == 0, "the lease to lapse")
        assert_aggregator_moves_nothing(bed)
    finally:
        bed.servers["operator"].send(signal.SIGCONT)
    assert_tracking_resumes(bed)


def test_sigterm_stops_the_servers_cleanly(bed):
    for name in SERVERS:
        assert bed.stop(name, signal.SIGTERM) == 0
        lines = [json.loads(line) for line in bed.log_file(name).read_text().splitlines()]
        assert lines[-1]["event"] == "stopped"
    bed.wait_until(lambda: leased(bed) == 0, "the lease to go")
    for name in SERVERS:
        bed.start(name)
    assert_tracking_resumes(bed)


def test_a_third_of_the_fleet_drops_and_returns_at_once(bed):
    clients = [device.client for device in bed.fleet.thermostats.devices.values()]
    away = True

    async def drop():
        for client in clients[::3]:
            client.may_connect = lambda: not away
            client.drop("the test")

    bed.call(drop())
    left = len(clients) - len(clients[::3])
    # The wills say so at once; silence alone would take 100 ticks.
    bed.wait_until(lambda: all(bed.state(name)["devices"] <= left + 1 for name in SERVERS))
    away = False
    bed.wait_until(lambda: all(bed.state(n)["devices"] >= len(clients) for n in SERVERS), "all", 30)
    assert_tracking_resumes(bed)


def test_stale_signal_leaves_the_thermostats_alone(bed):
    bed.fleet.muted = {"grid"}
    try:
        bed.wait_until(lambda: has_problem(bed, "aggregator", "the signal is stale"))
        bed.wait_ticks(wire.MAX_AGE_TICKS + 1)
        assert bed.state("aggregator")["target_kw"] is None
        assert_aggregator_moves_nothing(bed)
    finally:
        bed.fleet.muted = set()
    assert_tracking_resumes(bed)


def test_blind_operator_withdraws_the_lease(bed):
    bed.fleet.muted = {"utility"}
    try:
        bed.wait_until(lambda: leased(bed) == 0, "the lease to go")
        assert has_problem(bed, "operator", "no fresh measurements")
        assert_aggregator_moves_nothing(bed)
    finally:
        bed.fleet.muted = set()
    assert_tracking_resumes(bed)


def test_messages_are_late_repeated_and_out_of_order(bed):
    rng, devices = random.Random(0), list(bed.fleet.thermostats.devices.values())
    sound = [(device.publish, device.client.on_message) for device in devices]
    stale = sum(device.dropped["stale"] for device in devices)

    def scrambled(send):
        def later(*message):
            for _ in range(2):
                delay_s = rng.uniform(0, 6 * bed.clock.tick_s)
                asyncio.get_running_loop().call_later(delay_s, send, *message)
            return True

        return later

    for device, (publish, receive) in zip(devices, sound, strict=True):
        device.publish, device.client.on_message = scrambled(publish), scrambled(receive)
    bed.fleet.signal = -0.3 if bed.fleet.signal > 0 else 0.3
    try:
        bed.wait_ticks(20)
    finally:
        for device, ends in zip(devices, sound, strict=True):
            device.publish, device.client.on_message = ends
    assert sum(device.dropped["stale"] for device in devices) > stale
    assert_tracking_resumes(bed)


def test_malformed_and_stale_messages_are_dropped_and_counted(bed):
    roles = {"grid@2": Role.GRID, "utility@2": Role.UTILITY, "aggregator@2": Role.STACK_AGGREGATOR}
    feeders = {Role.UTILITY: bed.feeder}
    bed.deployment.add_parties([Party(u, role, feeders.get(role, "")) for u, role in roles.items()])
    grid, utility, aggregator = map(bed.client, roles)
    junk = [b"", b"\xff\xfe", b"[1]", b"{" * 5000, b'{"version": 2}', b"\x01\x20" + bytes(20)]
    readings = {"signal": 1, "voltage_pu": {"meter_8_6_5": 0.5}}
    junk += [json.dumps(readings | {"time": time.time() + s}).encode() for s in (-9000, 9000)]
    junk += [b'{"signal": NaN, "outdoor_c": 1e999, "voltage_pu": {"meter_8_6_5": -1}}']
    for payload in junk:
        grid.publish("fs/signal", payload)
        utility.publish("fs/weather", payload)
        utility.publish(f"fs/{bed.feeder}/measurements", payload)
        aggregator.publish("fs/broadcast", payload)

    def dropped(name):
        kinds = ("malformed", "version", "stale", "oversized", "bad_reading")
        return sum(counter(bed, name, f"dropped_{kind}") for kind in kinds)

    bed.wait_until(lambda: all(dropped(name) >= 2 * len(junk) for name in SERVERS), "the counts")
    device = bed.fleet.thermostats.devices[0]
    bed.wait_until(lambda: device.dropped["malformed"] and device.client.oversized)
    assert_tracking_resumes(bed)


@pytest.mark.parametrize(("sign", "words"), [(1, "ahead of it"), (-1, "behind it")])
def test_a_device_and_a_utility_with_wrong_clocks_are_named(bed, sign, words):
    device = bed.client(OWN)
    utility = bed.client(bed.deployment.add_utility(bed.feeder, f"scada{sign}").user)
    fields = (24_000_000, 23_000_000, 25_000_000, 0, 0, 4000, 0, 0, 0, 0, 0)

    def named(name, sender):
        report = wire.encode(
            wire.REPORT, bed.clock.tick_at(time.time() + 1.5 * sign * SKEW_S), *fields
        )
        device.publish(DeviceTopics(bed.feeder, OWN).report, report)
        reading = {"time": time.time() + sign * SKEW_S, "voltage_pu": {"meter_8_6_5": 0.99}}
        utility.publish(f"fs/{bed.feeder}/measurements", json.dumps(reading))
        return re.search(f"{sender}, [0-9.]+ s {words}", health(bed, name)[2])

    bed.wait_until(lambda: all(named(name, f"device {OWN}") for name in SERVERS), "the device")
    assert f"{OWN}," in get(bed, "operator", "roster.csv?state=faulty&search=clock")[1]
    assert 'operator_warning{kind="clock"} 1' in get(bed, "operator", "metrics")[1]
    bed.fleet.muted = {"utility"}
    try:
        bed.wait_until(lambda: named("operator", "the utility's measurements"), "the utility")
    finally:
        bed.fleet.muted = set()
    assert_tracking_resumes(bed)  # The device costs only itself.
    device.publish(DeviceTopics(bed.feeder, OWN).status, b"offline")
    bed.wait_until(
        lambda: all("clock" not in health(bed, name)[2] for name in SERVERS), "the warnings to end"
    )
    device.close()


def test_one_device_floods_and_reports_nonsense(bed):
    client, topic = bed.client(OWN), DeviceTopics(bed.feeder, OWN).report

    def report(tick, temperature_uc=24_000_000, rated_w=1):
        fields = (23_000_000, 25_000_000, 0, 0, rated_w, 0, 0, wire.OPTED_OUT, 0, 0)
        return wire.encode(wire.REPORT, tick, temperature_uc, *fields)

    def nonsense_is_counted():
        now = bed.clock.now()
        for payload in (b"?", report(0), report(now, 2**31 - 1), report(now, rated_w=65535)):
            client.publish(topic, payload)
        return all(counter(bed, name, "dropped_nonsense") for name in SERVERS)

    bed.wait_until(nonsense_is_counted, "the nonsense to be counted")

    def floods_until(condition):
        for number in range(200):
            client.publish(topic, report(bed.clock.now()) if number % 2 else bytes(100))
        return condition()

    def limited():
        return all(counter(bed, name, "dropped_rate") > 100 for name in SERVERS)

    bed.wait_until(lambda: floods_until(limited), "the servers' limits")
    bed.wait_until(lambda: floods_until(lambda: bed.brokers[0].barred() == [OWN]), "the bar")
    client.close()
    assert_tracking_resumes(bed)


@pytest.mark.parametrize(("name", "shift_s"), [("aggregator", -3600), ("operator", 3600)])
def test_a_server_with_a_wrong_clock_says_so_and_moves_nothing(bed, tmp_path, name, shift_s):
    (shift := tmp_path / "shift").write_text("0")
    bed.start(name, [sys.executable, "-c", SHIFTED, f"{name}_server", str(shift)])
    bed.wait_until(lambda: bed.state(name).get("problems") == [] and all_leased(bed), "the start")
    try:
        for skew_s, words in ((-SKEW_S, "behind"), (SKEW_S, "ahead of")):
            shift.write_text(str(skew_s))
            wrong = re.compile(f"this server's clock is [0-9.]+ s {words}")
            bed.wait_until(lambda: wrong.search(health(bed, name)[1]), words)  # noqa: B023
            assert health(bed, name)[0] == 503
        if name == "operator":
            bed.wait_until(
                lambda: "the operator of f1" in health(bed, "aggregator")[2], "a warning"
            )
            with pytest.raises(UnconfirmedError, match=r"not confirmed by d03 .*clock"):
                command(bed, "exclude", "d03", timeout_s=4)
        jumps = counter(bed, name, "clock_jumps")
        shift.write_text(str(shift_s))
        bed.wait_until(lambda: counter(bed, name, "clock_jumps") > jumps, "the jump to be seen")
        if name == "operator":
            bed.wait_until(lambda: leased(bed) == 0, "the lease to go")
        bed.wait_ticks(wire.MAX_AGE_TICKS + 1)
        assert_aggregator_moves_nothing(bed)
    finally:
        shift.write_text("0")
    assert_tracking_resumes(bed)
    bed.wait_until(lambda: health(bed, name)[0] == 200, "its health")
    assert command(bed, "status").unconfirmed == {}


def test_unlisted_device_is_blocked_and_the_log_and_models_survive_kill_9(bed):
    bed.deployment.add_devices(bed.feeder, ["stranger"])
    topics = DeviceTopics(bed.feeder, "stranger")
    stranger = bed.client("stranger", topics.order)
    fields = (24_000_000, 23_000_000, 25_000_000, 0, 0, 1, 0, 0, wire.OPTED_OUT, 0, 0)

    def ordered():
        stranger.publish(topics.report, wire.encode(wire.REPORT, bed.clock.now(), *fields))
        return stranger.messages

    bed.wait_until(ordered, "an order")
    assert wire.decode(stranger.messages[0].payload)[2] == (wire.BLOCKED, wire.STAY, 0)
    assert any("stranger" in alarm for alarm in bed.state("operator")["alarms"])
    stranger.close()

    state = bed.deployment.folder / "state"

    def models(name):
        path = state / name / "models.json"
        return json.loads(path.read_text())["models"] if path.exists() else {}

    def learned(name):
        return sum(model[1] != 1 for model in models(name).values()) >= 50

    bed.wait_until(lambda: all(map(learned, SERVERS)), "models other than the prior", 400)
    for name in SERVERS:
        bed.stop(name)
    before = {name: models(name) for name in SERVERS}
    log = (state / "operator" / "overrides.jsonl").read_text()
    assert '"device": "stranger", "hold": "blocked"' in log
    assert json.loads((state / "operator" / "transformers.json").read_text())["loading"]

    for name in SERVERS:
        bed.start(name)
    assert_tracking_resumes(bed)
    for name in SERVERS:
        assert bed.stop(name, signal.SIGTERM) == 0
        bed.start(name)
        # The variance of β falls with every reading, and would be back up had it been forgotten.
        after = models(name)
        assert all(after[d][4] <= model[4] + 0.01 for d, model in before[name].items())
    assert (state / "operator" / "overrides.jsonl").read_text().startswith(log)
    assert_tracking_resumes(bed)
