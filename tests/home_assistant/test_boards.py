"""The firmware, as a Home Assistant in °F sees it over MQTT 5, by way of the provisioned bridge."""

import asyncio
import json
import shutil
import subprocess

import pytest
from homeassistant.util.unit_system import US_CUSTOMARY_SYSTEM
from pytest_homeassistant_custom_component.common import MockConfigEntry

from feedersafe.system.processes import free_port
from tests.broker.home_broker import home_broker
from tests.home_assistant.product import PYTHON, feedersafe, running

CLIMATE, ALLOWANCE = "climate.ann", "number.ann_peak_event_allowance_degc"
BOARD = """
import asyncio, sys
from device import port, settings, storage
from device.assembly import assemble
config, relays = storage.read(sys.argv[1], settings.check), {"heat_relay": bool}
board = assemble(config, sys.argv[2], lambda: 22_000_000, bool, port.Clock(), relays=relays)
asyncio.run(board.run())
"""
HEATER_BOARD = """
import asyncio, sys
from device import port, settings, storage
from device.tank_assembly import assemble
config = storage.read(sys.argv[1], settings.check)
sensors = [lambda: 40_000_000, lambda: 60_000_000]
asyncio.run(assemble(config, sys.argv[2], sensors, bool, port.Clock()).run())
"""
THERMOSTAT = BOARD, "--set", "heat_relay=33"
HEATER = HEATER_BOARD, "--water-heater", "--set", "meter_tx=17", "--set", "meter_rx=16"


@pytest.fixture
def home(request, tmp_path, socket_enabled):
    """The port of the home's Mosquitto, and the file in which the board keeps what was chosen."""
    if not (mosquitto := shutil.which("mosquitto") or shutil.which("/usr/sbin/mosquitto")):
        pytest.skip("mosquitto is absent")
    program, *options = request.param
    site, chosen = tmp_path / "site", tmp_path / "occupant.json"
    feedersafe("broker", "init", site, "--host", "127.0.0.1", "--port", free_port())
    feedersafe("device", "provision", "ann", "--deployment", site, *options)
    folder = site / "devices" / "ann"
    with (
        running(PYTHON, "-m", "feedersafe_cli", "broker", site, stderr=subprocess.PIPE) as broker,
        running(PYTHON, "-c", program, folder / "settings.json", chosen),
    ):
        assert any('"ready"' in line for line in broker.stderr)
        with home_broker(mosquitto, folder) as port:
            yield port, chosen


@pytest.fixture
async def assistant(home, hass, mock_hass_config, caplog):
    """`shows` waits for an entity's state, and `call` uses a service."""

    async def shows(entity, state=None, **attributes):
        async with asyncio.timeout(60):
            while not (
                (now := hass.states.get(entity))
                and state in (None, now.state)
                and attributes.items() <= now.attributes.items()
            ):
                await asyncio.sleep(0.05)

    async def call(service, entity=CLIMATE, **values):
        domain = entity.partition(".")[0]
        await hass.services.async_call(domain, service, {"entity_id": entity, **values}, True)

    hass.config.units = US_CUSTOMARY_SYSTEM
    data = {"broker": "127.0.0.1", "port": home[0], "protocol": "5"}
    entry = MockConfigEntry(domain="mqtt", data=data, version=2, minor_version=1)
    entry.add_to_hass(hass)
    assert await hass.config_entries.async_setup(entry.entry_id)
    yield shows, call
    records = caplog.get_records("setup") + caplog.get_records("call")
    complaints = [r for r in records if "mqtt" in r.name and r.levelname not in ("DEBUG", "INFO")]
    assert [r.getMessage() for r in complaints] == []
    assert await hass.config_entries.async_unload(entry.entry_id)


@pytest.mark.parametrize(
    ("home", "expected_lingering_timers"), [(THERMOSTAT, True)], indirect=["home"], ids=[""]
)
async def test_a_board_is_found_and_set_in_fahrenheit(home, assistant):
    (shows, call), chosen = assistant, home[1]
    await shows(CLIMATE, "cool", hvac_modes=["off", "cool", "heat", "heat_cool"])
    await shows(ALLOWANCE, "0")
    await call("set_value", ALLOWANCE, value=1.5)
    await shows(ALLOWANCE, "1.5")
    assert json.loads(chosen.read_text())["occupant"]["event_allowance_c"] == 1.5

    for mode, lowest, highest in (("heat", 44.6, 86.0), ("cool", 60.8, 89.6)):
        await call("set_hvac_mode", hvac_mode=mode)
        await shows(CLIMATE, mode, min_temp=lowest, max_temp=highest)
        for degrees in (lowest, highest, 75.5):
            await call("set_temperature", temperature=degrees)
            await shows(CLIMATE, temperature=degrees)
    await call("set_hvac_mode", hvac_mode="heat_cool")
    await shows(CLIMATE, "heat_cool", min_temp=44.6, max_temp=89.6, temperature=None)
    for low, high in ((44.6, 89.6), (66.5, 75.5)):
        await call("set_temperature", target_temp_low=low, target_temp_high=high)
        await shows(CLIMATE, target_temp_low=low, target_temp_high=high)


@pytest.mark.parametrize(
    ("home", "expected_lingering_timers"), [(HEATER, True)], indirect=["home"], ids=[""]
)
async def test_a_water_heater_has_boost_away_and_opt_out(home, assistant):
    (shows, call), heater = assistant, "water_heater.ann"
    modes = ["normal", "boost", "away", "opt_out"]
    await shows(heater, "normal", operation_list=modes, current_temperature=122)
    for entity, state in (
        ("sensor.ann_fault", "ok"),
        ("sensor.ann_power", "unknown"),
        ("binary_sensor.ann_peak_event", "off"),
    ):
        await shows(entity, state)
    await call("set_value", "number.ann_floor", value=122)
    await shows(heater, floor_c=50)
    assert json.loads(home[1].read_text())["occupant"]["floor_c"] == 50
    for mode in modes[1:]:
        await call("set_operation_mode", heater, operation_mode=mode)
        await shows(heater, mode)
    await shows("switch.ann_opt_out", "on")
    await call("turn_off", "switch.ann_opt_out")
    await shows(heater, "normal")
