"""`live` and `demo`: the same switches as `simulate`, other brokers, and runs that end early."""

import asyncio
import json
import re
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager

import numpy as np
import psutil
import pytest

from broker.deployment import temporary_deployment
from broker.running import start_broker
from device import wire
from feedersafe.errors import InputError, RunError
from feedersafe.signals import Signal
from feedersafe.system.processes import free_port
from simulator.engine.recorded_plant import run_uncontrolled
from simulator.engine.simulation import make_controllers, play, rehearse
from simulator.live import session
from simulator.live.session import LiveOptions, play_live
from simulator.scenario import load_scenario
from simulator.setup.case import Case

STRESSED = "builtin-stressed"
FIELD = {"profile": "field", "world": {"setpoint_changes_per_hour": 2, "opt_outs_per_hour": 2}}


def case_of(ticks=45, **settings):
    """The signal goes to the end that loads the feeder, and half-way back."""
    values = np.interp(np.arange(ticks), [0, 8, 30, 40], [-0.6, -1, -1, 0.2])
    scenario = load_scenario(minutes=ticks / 30, **settings)
    return Case.prepare(scenario, Signal(values=values, label="test", synthetic=True))


def assert_same_as_simulate(case, options=None):
    plans = rehearse(case).plans
    expected = play(case, make_controllers(case, plans))
    live, stopped = play_live(case, plans, options or LiveOptions())
    assert stopped is None
    assert (wire.AGGREGATOR in expected.switches[3]) == (case.scenario.tracker != "none")
    np.testing.assert_array_equal(live.switches, expected.switches)
    for name in ("power_kw", "restricted", "min_voltage_pu", "reports", "messages_to_devices"):
        np.testing.assert_array_equal(live.series(name), expected.series(name), name)
    assert (live.asked, live.overridden) == (expected.asked, expected.overridden)
    assert (live.restrictions, live.alarms) == (expected.restrictions, expected.alarms)
    return live, expected


@pytest.mark.parametrize(
    "selling",
    [{"amplitude": "auto"}, {"event": {"start_min": 0.2, "minutes": 1, "control_group": 0.3}}],
    ids=["offers", "event"],
)
def test_live_makes_the_same_offers_and_events_as_simulate(selling):
    live, expected = assert_same_as_simulate(case_of(world={"event_allowance_c": 1}, **selling))
    np.testing.assert_array_equal(live.homes.took_part, expected.homes.took_part)
    for name in ("target_kw", "baseline_kw", "assigned_kw"):
        np.testing.assert_allclose(live.series(name), expected.series(name), err_msg=name)


def test_live_has_the_same_water_heaters_as_simulate():
    event = {"start_min": 0.4, "minutes": 1}
    case = case_of(water_heaters=0.3, start="07:00", feeder=["builtin", "builtin"], event=event)
    live, expected = assert_same_as_simulate(case)
    for name in ("water_heaters_kw", "cold_l"):
        np.testing.assert_array_equal(live.series(name), expected.series(name))
    assert (
        expected.series("water_heaters_kw") != run_uncontrolled(case).series("water_heaters_kw")
    ).any()


@pytest.mark.parametrize("tracker", ["none", "aggregate"])
def test_live_has_the_same_metered_heat_pumps_as_simulate(tracker):
    settings = {"profile": "utility", "houses": {"mode": "heat"}, "safety": "none"}
    assert_same_as_simulate(case_of(10, tracker=tracker, **settings))


@pytest.mark.parametrize(
    "settings",
    [
        {"tracker": "stack", "safety": "mode-count", "comm": False},
        {"tracker": "pi", "safety": "block", "comm": False, "seed": 3},
        {
            "tracker": "aggregate",
            "safety": "online",
            "profile": "utility",
            "cars": 1,
            "transformer_limit": 0.5,
        },
        {"tracker": "stack", "safety": "online", "profile": "utility", "houses": {"mode": "heat"}},
        {
            "tracker": "stack",
            "safety": "online",
            "feeder": ["builtin", STRESSED, "builtin"],
            **FIELD,
        },
    ],
    ids=lambda settings: f"{settings['tracker']}-{settings['safety']}",
)
def test_live_switches_exactly_as_simulate_does(settings):
    live, expected = assert_same_as_simulate(case_of(**settings))
    assert expected.restrictions
    if settings["tracker"] == "aggregate":
        np.testing.assert_array_equal(
            live.series("bin_estimated"), expected.series("bin_estimated")
        )


@pytest.fixture(scope="module")
def short_case():
    return case_of(ticks=10, safety="none")


@contextmanager
def own_mosquitto(program, folder, *lines):
    port = free_port()
    (settings := folder / "mosquitto.conf").write_text(
        "\n".join([f"listener {port} 127.0.0.1", "user root", "set_tcp_nodelay true", *lines])
    )
    with subprocess.Popen([program, "-c", settings], stderr=subprocess.DEVNULL) as process:
        try:
            while process.poll() is None:
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.05)
            yield f"mqtt://127.0.0.1:{port}"
        finally:
            process.kill()


def test_live_uses_an_open_broker(mosquitto, tmp_path, short_case):
    with own_mosquitto(mosquitto, tmp_path, "allow_anonymous true") as url:
        assert_same_as_simulate(short_case, LiveOptions(broker=url))


def test_live_uses_a_broker_with_one_password(mosquitto, tmp_path, short_case, monkeypatch):
    passwords = tmp_path / "passwords"
    subprocess.run(["mosquitto_passwd", "-c", "-b", passwords, "lab", "right"], check=True)
    monkeypatch.setenv("FEEDERSAFE_BROKER_USER", "lab")
    with own_mosquitto(mosquitto, tmp_path, f"password_file {passwords}") as url:
        monkeypatch.setenv("FEEDERSAFE_BROKER_PASSWORD", "right")
        assert_same_as_simulate(short_case, LiveOptions(broker=url))
        monkeypatch.setenv("FEEDERSAFE_BROKER_PASSWORD", "mistyped")
        monkeypatch.setattr(session, "_CONNECT_S", 2)
        with pytest.raises(RunError, match=f"cannot use the broker at {url}") as refusal:
            play_live(short_case, (), LiveOptions(broker=url))
        assert "mistyped" not in str(refusal.value)


def test_live_uses_a_deployment_and_spares_its_real_devices(short_case):
    async def run(deployment):
        options = LiveOptions(broker=str(deployment.folder))
        async with start_broker(deployment):
            await asyncio.to_thread(assert_same_as_simulate, short_case, options)

    with temporary_deployment({"main": []}, tls=True) as deployment:
        deployment.add_devices("main", ["d007"])
        with pytest.raises(InputError, match="--board d007"):
            play_live(short_case, (), LiveOptions(broker=str(deployment.folder)))
        deployment.revoke(["d007"])
        asyncio.run(run(deployment))


def part(processes, word):
    return next(p for p in processes if any(a.endswith(word) for a in p.cmdline()[:4]))


@pytest.mark.parametrize(
    ("victim", "number", "status", "message"),
    [
        (None, signal.SIGINT, 130, "interrupted by Ctrl-C"),
        (None, signal.SIGTERM, 143, "stopped by SIGTERM"),
        ("operator_server", signal.SIGKILL, 1, "the operator of f1 was ended by signal 9"),
        ("nats-server", signal.SIGKILL, 1, "the broker was ended by signal 9"),
    ],
)
def test_an_early_end_leaves_results_and_no_process(tmp_path, victim, number, status, message):
    command = [sys.executable, "-m", "feedersafe_cli", "live", "--safety", "none"]
    command += ["--minutes", "30", "--speed", "60", "--out", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as live:
        try:
            url = next(found[0] for line in live.stderr if (found := re.search("http://.*", line)))
            while json.load(urllib.request.urlopen(f"{url}state.json"))["ticks"] < 40:
                time.sleep(0.1)
            children = psutil.Process(live.pid).children(recursive=True)
            (part(children, victim) if victim else live).send_signal(number)
            said = live.stderr.read()
            assert live.wait(120) == status, said
        finally:
            live.kill()
    assert message in said
    assert "Traceback" not in said
    assert [child for child in children if child.is_running()] == []
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert not summary["complete"]
    assert summary["stopped"].startswith(message)
    assert 0 < summary["ticks"] == len((tmp_path / "trace.csv").read_text().splitlines()) - 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--speed", "fast"], "--speed should be max"),
        (["--board", "d9999"], "is no house of this run"),
        (["--broker", "mqtt://me:secret@127.0.0.1"], "may not hold a user or password"),
    ],
)
def test_bad_options_are_refused(cli, tmp_path, options, message):
    result = cli("live", "--minutes", 0.2, "--safety", "none", "--out", tmp_path, *options)
    assert result.returncode == 2
    assert message in result.stderr
    assert "secret" not in result.stderr


def test_demo_shows_violations_without_the_operator_and_none_with_it(cli, tmp_path):
    result = cli("demo", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    summary = json.loads((tmp_path / "demo-run" / "summary.json").read_text())
    assert summary["mode"] == "live"
    assert summary["signal"]["synthetic"]
    assert summary["violations_without_safety"]
    assert summary["violations"] == []
    assert (tmp_path / "demo-run" / "report.html").stat().st_size > 10_000
    assert result.stderr.count("http://127.0.0.1:") == 2
