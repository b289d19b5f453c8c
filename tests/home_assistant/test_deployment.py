"""Home Assistant against the real broker and servers, over TLS, with its storage on a real disk."""

import asyncio
import csv
import json
import re
import subprocess
import time
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import pytest
from homeassistant.config_entries import ConfigEntryState
from homeassistant.helpers.json import json_dumps
from homeassistant.loader import async_get_integration
from homeassistant.util.unit_system import US_CUSTOMARY_SYSTEM

from device import wire
from feedersafe.system.processes import free_port
from tests.home_assistant.product import PYTHON, ROOT, feedersafe, running
from tests.home_assistant.thermostats import ROOM, UNIT, add_demos, add_generic, turn_dial

HOMES = {
    "d1": "climate.generic",
    "d2": "climate.ecobee",
    "d3": "climate.hvac",
    "d4": "climate.heatpump",
}
LOGS = "broker.log", "aggregator.log"
#: The servers' ticks are short, and the integration's timers run on the real clock.
QUICKER = "clock=topic", "lockout_s=2", "min_off_s=2", "guard=false"


@pytest.fixture
def hass_storage():
    """In place of the harness's, which keeps every store in memory."""


@pytest.fixture
def hass_config_dir(tmp_path, configuration):
    (tmp_path / "custom_components").symlink_to(configuration / "custom_components")
    return str(tmp_path)


@pytest.fixture(autouse=True)
def loopback(socket_enabled):
    """The harness still lets no socket connect to anything but 127.0.0.1."""


async def until(condition, what, meanwhile=lambda: None):
    deadline = time.monotonic() + 120
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        meanwhile()
        await asyncio.sleep(0.1)
    return result


async def submit(hass, flow, **values):
    return await hass.config_entries.flow.async_configure(flow["flow_id"], values)


async def paste(hass, enrolment):
    flow = await hass.config_entries.flow.async_init("feedersafe", context={"source": "user"})
    return await submit(hass, flow, enrolment=enrolment)


async def enrol(hass, enrolment, thermostat, **choices):
    done = await submit(hass, await paste(hass, enrolment), thermostat=thermostat, **choices)
    await hass.async_block_till_done()
    return done["result"]


async def run(hass, *arguments, **options):
    return await hass.async_add_executor_job(lambda: feedersafe(*arguments, **options))


async def roster(hass, server):
    rows = csv.DictReader((await run(hass, "roster", server, "--csv")).splitlines())
    return {row["home"]: row for row in rows}


def state(hass, home, sensor="status"):
    return hass.states.get(f"sensor.feedersafe_{home}_{sensor}").state


@pytest.fixture
def guide(tmp_path, loopback):
    """The folder in which the guide's commands have been run, as they stand but for the ports."""
    page = (ROOT / "docs/home-assistant.md").read_text()
    script = "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL))
    for port in ("8883", "8082"):
        script = script.replace(port, str(free_port()))
    script = f'feedersafe() {{ "{PYTHON}" -m feedersafe_cli "$@"; }}\n{script}wait'
    (folder := tmp_path / "lead").mkdir()
    with running("bash", "-ec", f"trap 'trap - TERM; kill 0' TERM\n{script}", cwd=folder) as shell:
        while not all(path.exists() and path.stat().st_size for path in map(folder.joinpath, LOGS)):
            assert shell.poll() is None
            time.sleep(0.2)
        yield folder


async def test_the_guide_leads_to_an_enrolled_thermostat_that_can_be_renewed_and_removed(
    hass, guide, caplog
):
    hass.config.units = US_CUSTOMARY_SYSTEM
    await add_demos(hass)
    first, second = (guide / f"site/devices/elm-{n}/enrolment.txt" for n in (1, 2))
    text = first.read_text()
    for bad in ("", "hello", text[:-200], text[:100] + text[164:], "[" * 100_000):
        assert (await paste(hass, bad))["errors"] == {"base": "incomplete"}
    settings = json.loads(first.with_name("settings.json").read_text())
    assert (await paste(hass, json.dumps(settings | {"name": 7})))["errors"] == {"base": "invalid"}
    for change, error in (
        ({"port": free_port()}, "cannot_connect"),
        ({"password": "x"}, "invalid_auth"),
    ):
        changed = settings | {"broker": settings["broker"] | change}
        assert (await paste(hass, json.dumps(changed)))["errors"] == {"base": error}

    mailed = "Dear Ann,\r\n" + "".join(f"> {line}\u00a0\r\n" for line in text.splitlines())
    entry = await enrol(hass, mailed, "climate.hvac", event_allowance=3.6)
    assert entry.options == {"opted_out": False, "event_allowance_c": 2, "range_c": 1}
    assert (await paste(hass, text))["reason"] == "already_configured"
    other = await paste(hass, second.read_text())
    for thermostat, error in (("climate.hvac", "thermostat_taken"), ("climate.no", "no_setpoint")):
        assert (await submit(hass, other, thermostat=thermostat))["errors"] == {"thermostat": error}
    await until(lambda: state(hass, "elm_1") == "no_lease", "the connection")
    await until(lambda: entry.runtime_data.device.sent > 2, "some reports")
    assert (await roster(hass, guide / "aggregator.toml"))["elm-1"]["state"] == "ok"

    integration = await async_get_integration(hass, "feedersafe")
    platform = await integration.async_get_platform("diagnostics")
    diagnostics = json_dumps(await platform.async_get_config_entry_diagnostics(hass, entry))
    assert '"connected":true' in diagnostics
    assert settings["broker"]["password"] not in diagnostics + caplog.text

    await run(
        hass,
        "device",
        "provision",
        "elm-1",
        "--deployment",
        "site",
        "--home-assistant",
        "--replace",
        cwd=guide,
    )
    (flow,) = await until(lambda: list(entry.async_get_active_flows(hass, {"reauth"})), "a refusal")
    assert (await submit(hass, flow, enrolment=text))["errors"] == {"base": "invalid_auth"}
    assert (await submit(hass, flow, enrolment=second.read_text()))["errors"] == {
        "base": "other_home"
    }
    assert (await submit(hass, flow, enrolment=first.read_text()))["reason"] == "reauth_successful"
    await hass.async_block_till_done()
    await until(lambda: state(hass, "elm_1") == "no_lease", "the new connection")

    flow = await hass.config_entries.flow.async_init(
        "feedersafe", context={"source": "reconfigure", "entry_id": entry.entry_id}
    )
    done = await submit(hass, flow, enrolment=first.read_text())
    assert done["reason"] == "reconfigure_successful"
    await hass.async_block_till_done()

    assert list(Path(hass.config.path(".storage")).glob("feedersafe.*"))
    await hass.config_entries.async_remove(entry.entry_id)
    assert not list(Path(hass.config.path(".storage")).glob("feedersafe.*"))
    assert "custom integration 'feedersafe'" not in caplog.text and "eprecated" not in caplog.text


@pytest.fixture
def servers():
    command = PYTHON, "-m", "tests.home_assistant.servers", *HOMES
    with running(*command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=ROOT) as process:
        found = SimpleNamespace(**json.loads(process.stdout.readline()))
        found.publish = lambda topic, **values: print(
            topic, json.dumps(values), file=process.stdin, flush=True
        )
        settings = [f"--set={setting}" for setting in QUICKER]
        options = "--deployment", found.folder, "--home-assistant", "--replace", *settings
        feedersafe("device", "provision", *HOMES, *options)
        yield found


async def test_regulation_a_crash_in_mid_command_an_event_and_an_override(hass, servers):
    await add_generic(hass, 24.2, 24)
    await add_demos(hass)
    entries = {}
    for name, thermostat in HOMES.items():
        enrolment = Path(servers.folder, "devices", name, "enrolment.txt").read_text()
        entries[name] = await enrol(hass, enrolment, thermostat, event_allowance=2)

    def setpoint(name="d1", attribute="temperature"):
        return hass.states.get(HOMES[name]).attributes[attribute]

    def ask_for(kw):
        return lambda: servers.publish("fs/signal", signal=0, baseline_kw=kw)

    await until(lambda: all(state(hass, name) == "ready" for name in HOMES), "the lease")
    await until(lambda: state(hass, "d1", "class") == "quick" and setpoint() == 24, "the class")
    assert state(hass, "d2", "class") == "slow"

    now = time.time()
    servers.publish("fs/schedule", time=now, awards=[{"start": now - 60, "assigned_kw": 1}])
    await until(lambda: hass.states.is_state(UNIT, "on"), "a start", ask_for(40))
    assert (setpoint(), entries["d1"].runtime_data.steering.cause) == (23.3, wire.AGGREGATOR)
    hass.states.async_set(ROOM, "23.8")
    await until(lambda: hass.states.is_state(UNIT, "off"), "a stop", ask_for(0.1))
    assert setpoint() == 24.7 and setpoint("d2", "target_temp_high") == 24

    # It dies with the stop standing, and leaves only what was on the disk.
    store = Path(hass.config.path(".storage", f"feedersafe.{entries['d1'].entry_id}"))
    on_disk = store.read_bytes()
    servers.publish("fs/schedule", time=time.time())
    with patch("custom_components.feedersafe.climate_entity.ClimateEntity._call"):
        await hass.config_entries.async_unload(entries["d1"].entry_id)
    store.write_bytes(on_disk)
    assert setpoint() == 24.7
    await hass.config_entries.async_setup(entries["d1"].entry_id)
    await until(lambda: setpoint() == 24, "the occupant's setpoint")

    now = time.time()
    servers.publish("fs/schedule", time=now, events=[{"start": now, "end": now + 900}])
    await until(lambda: setpoint("d2", "target_temp_high") > 24 and setpoint() > 24, "the event")
    assert state(hass, "d1") == state(hass, "d2") == "event"
    await turn_dial(hass, HOMES["d2"], target_temp_low=21, target_temp_high=23)
    await until(lambda: state(hass, "d2") == "overridden", "the override")
    homes = await roster(hass, servers.operator)
    assert (homes["d1"]["class"], homes["d2"]["class"]) == ("quick", "slow")
    assert homes["d2"]["state"] == "opted_out"

    for entry in entries.values():
        assert entry.state is ConfigEntryState.LOADED
        await hass.config_entries.async_remove(entry.entry_id)
    assert [setpoint(name) for name in ("d1", "d3", "d4")] == [24, 21, 20]
    assert setpoint("d2", "target_temp_high") == 23
