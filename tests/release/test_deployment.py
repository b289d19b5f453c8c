"""The releases' broker folders, credentials, settings, state and firmware, on today's servers."""

import json
import re
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest

from device import host, wire
from operator_server.dispatch.client import UnconfirmedError
from simulator.live.testbed import Testbed
from tests.integration.checks import command as dispatch
from tests.release.stored_site import FIRST, SECOND, Site

FEEDERSAFE = sys.executable, "-m", "feedersafe_cli"
# Neither PYTHONPATH nor what is installed: only the `device/` in the working folder.
ALONE = sys.executable, "-E", "-S"


@pytest.fixture
def site(release, tmp_path):
    return Site(tmp_path, release)


@contextmanager
def serving(site, *parts):
    """Start each part from its file, and see that it ends cleanly."""
    with ExitStack() as stack:
        started = {}
        for part in parts:
            command = *FEEDERSAFE, part, site.folder / f"{part}.toml"
            started[part] = stack.enter_context(site.running(part, *command))
        yield stack
    assert {part: process.returncode for part, process in started.items()} == dict.fromkeys(
        parts, 0
    )


def did(site, device, **state):
    """Whether a thermostat has printed this state."""
    lines = site.log(device).split("\n")[:-1]
    return any(state.items() <= json.loads(line).items() for line in lines if line.startswith("{"))


def resume_after_stored_orders(site, command):
    """The second release's site has a schedule, and was stopped under a dispatcher's orders."""
    login = site.folder / "credentials" / "dispatcher@f1@ann.toml"
    site.wait_until(lambda: site.state("operator"), "the operator")
    status = command(f"dispatch status {login}")
    assert "storm" in status and re.search("d01 is excluded.*oxygen", status)
    assert "oxygen" in command(f"dispatch resume {login}")
    site.wait_until(lambda: site.state("aggregator").get("award"), "the stored schedule")
    shown = site.state("aggregator")
    assert (shown["award"]["assigned_kw"], shown["event"]["name"]) == (30, "evening")


def test_a_stored_site_runs_with_released_thermostats_in_its_fleet(
    release, site, programs, micropython, command
):
    state = {path: path.read_text() for path in site.folder.glob("state/**/*.*")}
    upgraded, *released = sorted(path.name for path in (site.folder / "devices").iterdir())

    with serving(site, "broker", "aggregator", "operator", "fleet") as stack:

        def start(device, *python, **options):
            settings = site.folder / "devices" / device / "settings.json"
            command = *python, "-m", "device.host", settings, "--start-c", "24"
            stack.enter_context(site.running(device, *command, **options))

        def all_did(devices, **state):
            site.wait_until(lambda: all(did(site, d, **state) for d in devices), state)

        if release != FIRST:
            resume_after_stored_orders(site, command)
        site.wait_until(lambda: site.state("fleet").get("leased"), "the emulated thermostats")
        start(upgraded, sys.executable)
        start(released[0], micropython, cwd=programs)
        for device in released[1:]:
            start(device, *ALONE, cwd=programs)
        all_did([upgraded, *released], leased=True)
        # Its occupant had turned it down, and the others are in the middle of their range.
        all_did([upgraded], on=True, cause="thermostat")
        for on in (True, False):
            site.wait_until(
                lambda on=on: any(did(site, d, on=on, cause="aggregator") for d in released),
                "a released thermostat to obey",
            )
        for server in ("aggregator", "operator"):
            counters = site.state(server)["counters"]
            assert not counters.get("dropped_malformed") and not counters.get("dropped_version")

    assert list(site.folder.glob("state/*/*.damaged-*")) == []
    for path, before in state.items():
        if path.name == "models.json":
            assert (
                json.loads(path.read_text())["models"].keys() >= json.loads(before)["models"].keys()
            )
        elif path.suffix in (".jsonl", ".csv"):
            assert path.read_text().startswith(before)


@pytest.mark.parametrize("release", [FIRST])
def test_the_released_feeds_reach_both_servers(site, programs):
    examples, logins = programs / "examples" / "mqtt", site.folder / "credentials"
    grid = examples / "publish_signal.py", logins / "grid.toml"
    utility = examples / "publish_measurements.py", logins / "utility@f1.toml"
    fleet = site.folder / "fleet.toml"
    fleet.write_text(re.sub("(grid|utility) = .*", "", fleet.read_text()))
    with serving(site, "broker", "aggregator", "operator", "fleet") as stack:
        site.wait_until(lambda: '"ready"' in site.log("broker"), "the broker")
        stack.enter_context(
            site.running("utility", sys.executable, *utility, examples / "readings.csv")
        )
        feed = stack.enter_context(
            site.running("grid", sys.executable, *grid, stdin=subprocess.PIPE)
        )
        print("-0.5\n" * 200, end="", file=feed.stdin, flush=True)
        site.wait_until(lambda: site.state("aggregator").get("signal") == -0.5, "the signal")
        site.wait_until(lambda: site.state("fleet").get("leased"), "the operator to see")


def test_a_stored_broker_folder_is_still_managed(site, command, monkeypatch):
    monkeypatch.chdir(site.folder)
    before = command("broker list .").splitlines()
    assert any(line.startswith("occupant@d03,") for line in before)
    for line in ("renew .", "add . newcomer", "issue . grid", "revoke . newcomer"):
        command(f"broker {line}")
    assert command("broker list .").splitlines() == before


@pytest.mark.parametrize("release", [FIRST])
def released_thermostat(site, programs, bed, device, **changes):
    """Run one of the site's thermostats, with the release's firmware, in a testbed."""
    path, login = (
        site.folder / "devices" / device / "settings.json",
        bed.deployment.credentials(device),
    )
    host, port, _ = login.addresses[0]
    broker = {"host": host, "port": port, "password": login.password, "tls": False}
    path.write_text(json.dumps(json.loads(path.read_text()) | {"broker": broker, **changes}))
    command = *ALONE, "-m", "device.host", path, "--start-c", "24.5"
    return site.running(device, *command, cwd=programs)


@pytest.mark.parametrize("release", [SECOND])
def test_an_excluded_home_takes_no_peak_event_whatever_its_firmware(site, programs):
    """d06 has the release's firmware, and its occupant allows 1.5 °C. The others have today's."""
    options = {"without": ["aggregator"], "safety": "none", "world": {"event_allowance_c": 2}}
    with (
        Testbed(devices=12, own_devices=["d06"], tick_s=0.2, **options) as bed,
        released_thermostat(site, programs, bed, "d06"),
    ):
        bed.deployment.add_dispatcher(bed.feeder, "dee")
        aggregator = bed.client("aggregator", "fs/f1/report/+")

        def widened():
            """Call an event, and give the homes that last reported a widened range."""
            aggregator.publish(
                "fs/broadcast", wire.encode(wire.EVENT, bed.clock.now(), 1000, 900, 0)
            )
            flags = {m.topic[-3:]: wire.decode(m.payload)[2][8] for m in list(aggregator.messages)}
            return {name for name in flags if flags[name] & wire.WIDENED}

        bed.wait_until(lambda: did(site, "d06", leased=True), "the released thermostat's lease")
        dispatch(bed, "exclude", "d01", "d06")
        others = {f"d{number:02}" for number in range(1, 13)} - {"d01", "d06"}
        bed.wait_until(lambda: widened() == others, "the event")
        # For longer than a lease lasts: the others keep theirs, and d06 gets none.
        first = bed.now.tick
        bed.wait_until(lambda: widened() != others or bed.now.tick > first + 40)
        assert widened() == others and bed.state("operator")["leases_by_order"]
        houses = list(bed.fleet.thermostats.devices)
        assert not any(m.outcome.unleased[houses[1:]].any() for m in bed.history if m.tick > first)

        dispatch(bed, "include", "d06")
        bed.wait_until(lambda: "d06" in widened(), "d06 to take the event")
        assert not bed.state("operator")["leases_by_order"]
        dispatch(bed, "exclude", "d02")
        assert "d02" not in widened()
        with pytest.raises(UnconfirmedError, match="too old to end that at once"):
            dispatch(bed, "exclude", "d06", timeout_s=6)


def test_released_thermostats_are_metered_and_obey_a_broadcast(site, programs):
    devices = ["d03", "d06", "d09", "d12"]
    options = {"tracker": "pi", "safety": "none", "amplitude": 0.8}
    with Testbed(devices=12, own_devices=devices, **options) as bed, ExitStack() as stack:
        for device in devices:
            stack.enter_context(released_thermostat(site, programs, bed, device, send_power=True))
        bed.fleet.signal = -1.0
        bed.wait_until(lambda: bed.state("metering").get("devices") == 12, "all to be metered")
        bed.wait_until(lambda: any(did(site, d, cause="aggregator") for d in devices), "a switch")


@pytest.mark.parametrize("release", [SECOND])
@pytest.mark.parametrize(
    ("board", "key", "value"), [("d03", "setpoint_c", 21), ("d06", "event_allowance_c", 1.5)]
)
def test_an_occupants_choices_outlast_new_firmware(site, board, key, value):
    firmware = host.build([str(site.folder / "devices" / board / "settings.json")])
    assert firmware.occupant.values[key] == value
