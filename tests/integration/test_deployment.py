"""The parts alone, the utility's and the grid's topics, a cluster, and the users' fixture."""

import json
import re
import shlex
import signal
import subprocess
import sys
import time
import urllib.request
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from broker.access import Party, Role
from device import wire
from simulator.live.testbed import Testbed
from tests.integration.checks import (
    TEST_TICK_S,
    all_leased,
    assert_tracking_resumes,
    counter,
    has_problem,
)

EXAMPLES = Path(__file__).parents[2] / "examples"


@contextmanager
def running(*command, **options):
    with subprocess.Popen([sys.executable, *map(str, command)], **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def test_each_part_runs_alone_from_its_settings_file(cli, tmp_path):
    made = cli("testbed", "--out", tmp_path / "my bed", "--minutes", 1, "--tracker", "pi")
    assert made.returncode == 0, made.stderr
    commands = [shlex.split(line)[1:] for line in re.findall("feedersafe .*", made.stdout)]
    assert [c[0] for c in commands] == ["broker", "aggregator", "metering", "operator", "fleet"]
    for path in (tmp_path / "my bed").glob("*.toml"):
        if path.name != "broker.toml":
            path.write_text(f"{path.read_text()}\n[clock]\ntick_s = 0.4\n")

    def healthy(url):
        try:
            with urllib.request.urlopen(f"{url}health", timeout=10) as answer:
                return json.load(answer)["healthy"]
        except OSError:
            return False

    with ExitStack() as stack:
        parts = [stack.enter_context(running("-m", "feedersafe_cli", *c)) for c in commands]
        deadline = time.monotonic() + 180
        while not all(map(healthy, re.findall("http://.*", made.stdout))):
            assert time.monotonic() < deadline
            assert [part.poll() for part in parts] == [None] * len(parts)
            time.sleep(0.2)
        for part in reversed(parts):
            part.send_signal(signal.SIGTERM)
            assert part.wait(60) == 0


@pytest.mark.parametrize("program", ["aggregator", "metering", "operator", "fleet"])
def test_a_misspelt_setting_is_refused(cli, tmp_path, program):
    (path := tmp_path / "settings.toml").write_text('credential = "x.toml"\n')
    result = cli(program, path)
    assert result.returncode == 2
    assert f"{path}:1: unknown setting credential; did you mean credentials?" in result.stderr


def test_the_paho_examples_feed_both_servers_over_tls(tmp_path):
    with Testbed(without=["grid", "utility"], tick_s=0.5, tls=True) as bed:
        files, folder = bed.deployment.credentials_file, EXAMPLES / "mqtt"
        (values := tmp_path / "values.txt").write_text("-0.5\n" * 200)
        utility = folder / "publish_measurements.py", files("utility@f1"), folder / "readings.csv"
        with (
            values.open() as stdin,
            running(folder / "publish_signal.py", files("grid"), stdin=stdin),
            running(*utility),
        ):
            bed.wait_until(lambda: bed.state("aggregator")["signal"] == -0.5, "the signal")
            bed.wait_until(lambda: all_leased(bed), "the operator to see")
            bed.wait_until(lambda: counter(bed, "aggregator", "commands"), "a command")
            assert counter(bed, "operator", "dropped_unknown_point") == 0


def test_metering_service_is_killed_and_restarted():
    with Testbed(tracker="pi", safety="none", devices=150, tick_s=TEST_TICK_S) as bed:
        bed.fleet.signal = 0.0
        bed.wait_until(lambda: bed.state("aggregator")["problems"] == [], "the first total")
        bed.stop("metering")
        bed.wait_until(lambda: has_problem(bed, "aggregator", "the metered total is stale"))
        calls = counter(bed, "aggregator", "roll_calls")
        bed.start("metering")
        bed.wait_until(lambda: bed.state("metering").get("devices") == 150, "the whole fleet", 30)
        assert counter(bed, "aggregator", "roll_calls") > calls
        assert_tracking_resumes(bed, tolerance_kw=20, step_kw=50)


def test_fleet_on_a_three_node_cluster_loses_a_node():
    with Testbed(nodes=3, tick_s=TEST_TICK_S, devices=45) as bed:
        bed.fleet.signal = 0.0
        clients = [device.client for device in bed.fleet.thermostats.devices.values()]
        bed.wait_until(lambda: all_leased(bed), "every lease")
        assert {client.port for client in clients} == {node.port for node in bed.brokers}
        # The operator's node, so that its last will is lost too.
        port = bed.deployment.credentials("operator@f1").addresses[0].port
        lost = next(node for node in bed.brokers if node.port == port)
        bed.call(lost.stop())
        bed.wait_until(lambda: all(c.ready.is_set() and c.port != port for c in clients), "logins")
        bed.wait_until(lambda: counter(bed, "operator", "connections") > 1, "the operator")
        assert_tracking_resumes(bed, step_kw=15)


def test_aggregator_enrols_no_more_devices_than_its_limit():
    with Testbed(devices=20, without=["aggregator", "operator"], tick_s=TEST_TICK_S) as bed:
        bed.start("aggregator", max_devices=12)
        bed.wait_until(lambda: counter(bed, "aggregator", "dropped_roster_full") >= 8)
        bed.wait_until(lambda: bed.state("aggregator")["devices"] == 12)
        bed.deployment.add_parties([Party("grid@2", Role.GRID)])
        bed.fleet.muted = {"grid"}
        bed.wait_until(lambda: has_problem(bed, "aggregator", "the signal is stale"))
        grid, sold = bed.client("grid@2"), {"signal": 0.5, "baseline_kw": 40, "assigned_kw": 10}

        def follows_the_schedule():
            grid.publish("fs/signal", json.dumps(sold))
            return bed.state("aggregator")["target_kw"] == 35

        bed.wait_until(follows_the_schedule)


def test_the_example_of_the_fixture_passes(tmp_path):
    (test := tmp_path / "test_mine.py").write_text(
        (EXAMPLES / "test_own_aggregator.py").read_text()
    )
    command = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", test]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert "1 passed" in result.stdout, result.stdout


def test_the_example_of_an_aggregator_with_aiomqtt_follows_the_signal():
    with Testbed(without=["aggregator"], safety="none", tls=True, tick_s=TEST_TICK_S) as bed:
        baseline_kw = bed.now.power_kw
        login = bed.deployment.credentials_file("aggregator")
        command = EXAMPLES / "mqtt" / "own_aggregator.py", login, baseline_kw, 25, TEST_TICK_S
        with subprocess.Popen([sys.executable, *map(str, command)]) as example:
            try:
                for value in (1.0, -1.0):
                    bed.fleet.signal, target_kw = value, baseline_kw - 25 * value
                    bed.wait_until(
                        lambda kw=target_kw: abs(bed.now.power_kw - kw) < 4, timeout_s=60
                    )
            finally:
                example.terminate()
        assert sum((tick.outcome.cause == wire.AGGREGATOR).sum() for tick in bed.history) >= 8
