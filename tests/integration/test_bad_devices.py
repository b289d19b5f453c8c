"""The aggregator's figures stay true, on real processes. The tests share one testbed, in order."""

import csv
import json
import signal
import sys
import time
import urllib.request
from decimal import Decimal

import numpy as np
import pytest

from aggregator_server.schedules.entries import iso
from device import wire
from device.topics import DeviceTopics
from feedersafe.settlement.ledger_format import FOLDER, day_files, read_entries
from feedersafe.settlement.ledger_reading import read_ledger
from simulator.live.testbed import Testbed
from tests.feedersafe.reporting import payload
from tests.integration.checks import TEST_TICK_S, all_leased, assert_tracking_resumes, counter
from tests.integration.test_faults import SHIFTED

SERVER, METER, FLIPPER = "aggregator", "d59", "d60"
HEADINGS = "kind,start,end,assigned_kw,reduction_kw"


@pytest.fixture(scope="module")
def bed():
    with Testbed(tick_s=TEST_TICK_S, own_devices=[METER, FLIPPER]) as bed:
        bed.fleet.signal = 0.0
        bed.wait_until(lambda: all_leased(bed), "every lease")
        yield bed


def fetched(bed, server, route):
    """It raises unless the status is 200."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(bed.url(server) + route, timeout=10) as answer:
        return answer.read().decode()


def entries(state):
    return [entry for day in day_files(state / FOLDER) for entry in read_entries(day)[0]]


def ledger_error_kw(bed, state, homes, ticks=5):
    """How far the ledger's newest powers are, at the median, from what these homes drew."""
    unit_kw = bed.fleet.case.population.electric_kw[homes]
    true_kw = {one.tick + 1: unit_kw @ one.outcome.on[homes] for one in bed.history}
    rows = [one for one in entries(state) if one.tick in true_kw and one.power_kw is not None]
    return np.median([abs(one.power_kw - true_kw[one.tick]) for one in rows[-ticks:]])


def test_a_wrong_meter_and_a_device_that_flips_are_named_and_cost_only_themselves(bed):
    clients = {name: bed.client(name) for name in (METER, FLIPPER)}

    def misbehave(_):
        tick, running = bed.clock.now(), wire.LEASED | wire.RUNNING
        flips = {"flags": running - tick % 2, "since_s": 2, "hold": wire.BLOCKED}
        for name, fields in (
            (METER, {"flags": running, "rated_w": 4000, "power_w": 1300, "voltage_dv": 2400}),
            (FLIPPER, {"rated_w": 30_000, "cause": wire.AGGREGATOR, **flips}),
        ):
            clients[name].publish(DeviceTopics(bed.feeder, name).report, payload(tick, **fields))

    remember = bed.fleet.on_tick
    bed.fleet.on_tick = lambda moment: (remember(moment), misbehave(moment))
    causes = "read 1.3 kW on a nameplate of 4 kW", "of 30 kW", "too often", "ignores holds"
    for server in (SERVER, "operator"):

        def named(server=server):
            warnings = " ".join(bed.state(server).get("warnings", ()))
            return all(text in warnings for text in (METER, FLIPPER, *causes))

        bed.wait_until(named, f"the {server} to name them")
        assert FLIPPER in bed.log_file(server).read_text()
        assert 'warning{kind="set_aside"} 1' in fetched(bed, server, "metrics")
    assert_tracking_resumes(bed, tolerance_kw=14)
    assert METER in fetched(bed, SERVER, "health")
    # Each counts at its mean power, which is about 2 kW.
    state, honest = bed.deployment.folder / "state" / SERVER, list(bed.fleet.thermostats.devices)
    assert ledger_error_kw(bed, state, honest) < 8
    assert bed.state(SERVER)["available"] > 30
    bed.fleet.on_tick = remember
    for client in clients.values():
        client.close()


def test_the_ledger_is_true_through_steps_of_the_clock_and_an_event_and_pays_homes(
    bed, cli, tmp_path
):
    (shift := tmp_path / "shift").write_text("0")
    state, table, now = tmp_path / "state", tmp_path / "awards.csv", time.time()
    table.write_text(f"{HEADINGS}\naward,{iso(now - 60)},{iso(now + 3000)},25,\n")
    settings = {"schedule": str(table), "state": str(state), "event_allowance_c": 2}
    bed.fleet.signal = -0.8
    bed.start(SERVER, [sys.executable, "-c", SHIFTED, "aggregator_server", str(shift)], **settings)

    def scored_for(seconds):
        least_s = bed.state(SERVER).get("scored_s", 0) + seconds
        bed.wait_until(lambda: bed.state(SERVER).get("scored_s", 0) >= least_s, "scored ticks")

    scored_for(60)
    delivered = {one.tick: one for one in entries(state) if one.power_kw is not None}
    for ticks in (-25, 5000):
        jumps, page_s = counter(bed, SERVER, "clock_jumps"), bed.state(SERVER)["scored_s"]
        shift.write_text(str(ticks * TEST_TICK_S))
        bed.wait_until(lambda: counter(bed, SERVER, "clock_jumps") > jumps, "the step")  # noqa: B023
        bed.wait_ticks(5)
        shift.write_text("0")
        bed.wait_until(lambda: bed.state(SERVER)["scored_s"] > page_s, "the page")  # noqa: B023
    written = {one.tick: one for one in entries(state)}
    assert delivered.items() <= written.items() and max(written) <= bed.clock.now()

    start = time.time() + 40 * TEST_TICK_S
    with table.open("a") as file:
        file.write(f"event,{iso(start)},{iso(start + 25 * TEST_TICK_S)},,30\n")
    bed.wait_until(lambda: bed.state(SERVER)["phase"] == "event", "the descent")
    bed.wait_until(lambda: bed.state(SERVER)["event"] is None, "the event's end")
    bed.stop(SERVER, signal.SIGKILL)

    descent = [one for one in entries(state) if one.phase == "event" and one.assigned_kw]
    trace = read_ledger(state, descent[0].tick, descent[-1].tick + 1)
    assert np.nanmax(np.abs(trace.target_kw - trace.baseline_kw - 0.8 * 25)) < 0.01
    assert descent[-1].target_kw < descent[-1].baseline_kw
    out = tmp_path / "homes.csv"
    figures = json.loads(cli("score", state, "--share", "100", "--homes", out, "--json").stdout)
    assert [one["asked_kw"] for one in figures["events"]] == [30]
    homes = list(csv.DictReader(out.read_text().splitlines()))
    assert len(homes) == 58 and sum(Decimal(home["share_usd"]) for home in homes) == 100
    for home in homes:
        served_h = float(home["regulating_h"]), float(home["event_h"])
        assert min(served_h) > 0 and sum(served_h) < float(home["enrolled_h"])
    assert 0.2 < np.mean([float(h["run_h"]) / float(h["enrolled_h"]) for h in homes]) < 0.7


def test_homes_that_are_revoked_leave_the_power_and_the_baseline(bed):
    bed.fleet.signal = 0.0
    bed.start(SERVER, state="state/revoked")
    before = bed.wait_until(lambda: (now := bed.state(SERVER)).get("devices") == 58 and now)
    homes = list(bed.fleet.thermostats.devices)
    bed.deployment.revoke([bed.fleet.case.population.names[home] for home in homes[14:]])
    bed.wait_until(
        lambda: any("44 of 58" in text for text in bed.state(SERVER)["warnings"]), "the warning"
    )
    bed.wait_ticks(8)
    assert ledger_error_kw(bed, bed.deployment.folder / "state" / "revoked", homes[:14]) < 1
    now = bed.state(SERVER)
    assert now["baseline_kw"] == pytest.approx(14 / 58 * before["baseline_kw"], rel=0.35)
    assert now["devices"] == 14


def test_the_metering_service_names_devices_and_a_blind_aggregator_learns_only_counts(cli):
    world = {"heartbeat_s": 10}
    with Testbed(tick_s=TEST_TICK_S, tracker="pi", devices=20, world=world) as bed:
        bed.fleet.signal = 0.0
        bed.start("metering", **world)
        before = bed.wait_until(lambda: (now := bed.state(SERVER))["power_kw"] and now)
        homes, names = list(bed.fleet.thermostats.devices), bed.fleet.case.population.names
        bed.wait_until(lambda: bed.state("metering").get("devices") == 20, "every device")
        bed.deployment.revoke([names[home] for home in homes[5:]])
        bed.wait_until(lambda: bed.state(SERVER)["devices"] == 5, "the silent to be dropped")
        bed.wait_ticks(8)
        state, now = bed.deployment.folder / "state" / SERVER, bed.state(SERVER)
        assert ledger_error_kw(bed, state, homes[:5]) < 1
        assert now["baseline_kw"] == pytest.approx(before["baseline_kw"] / 4, rel=0.05)
        assert names[homes[5]] in fetched(bed, "metering", "health")
        assert len(bed.state("metering")["set_aside"]) == 15
        assert names[homes[5]] not in json.dumps(now) + bed.log_file(SERVER).read_text()
        refusal = cli("score", state, "--homes", state / "homes.csv").stderr
        assert "no record of single homes" in refusal
