"""A water heater from its own `main.py`, on MicroPython, seen from its pins.

The relay's pin drives the coil, so at level 1 the contactor is open.
"""

import asyncio
import json

from device import tank, wire
from tests.device import soak, updating
from tests.device.world import AWAY, BOOST, MAX_LIVE_BYTES, OPT_OUT, TOPICS, is_32_bit, scenario

HVAC = {"assembly", "home", "hvac", "occupant", "protection", "response", "rules", "widening"}


async def defer(world, **changes):
    """Boot, let the board find its tank full, draw some water, and order the heater off."""
    world.fit_water_heater(**changes)
    await world.power_on()
    await world.online()
    await world.step(250_000)
    await world.online(within_s=400)
    assert world.board.relay_changes == 0
    world.do("Pin(4).sensor.sixteenths = 52 * 16")
    await world.wait_s(10)
    world.send(TOPICS.order, wire.ORDER, wire.FREE, wire.OFF, 150)
    await world.until(lambda: world.board.relay_level, 6)


@scenario
async def test_it_is_deferred_over_tls_and_the_buttons_work(world):
    await defer(world)
    assert world.broker.last[TOPICS.report][1] == tank.TANK_REPORT
    assert world.home["temperature_c"] > 60
    for button, mode, level in (
        (AWAY, "away", 1),
        (AWAY, "normal", 0),
        (OPT_OUT, "opt_out", 0),
        (BOOST, "boost", 0),
    ):
        await world.press(button)
        await world.wait_s(4)
        assert (world.home["mode"], world.board.relay_level) == (mode, level)
    world.do("print('loaded', *sys.modules)")
    await world.step(1)
    loaded = {name.removeprefix("device.") for name in world.log[-1].split()}
    assert "tank" in loaded
    assert not loaded & HVAC


@scenario
async def test_a_lost_sensor_releases_the_coil(world):
    await defer(world)
    world.do("Pin(19).sensor.sixteenths = None")
    await world.until(lambda: not world.board.relay_level, 26)


@scenario
async def test_a_board_that_stops_or_has_bad_settings_releases_the_coil(world):
    await defer(world)
    await world.press_ctrl_c()
    assert world.board.relay_level == 0
    await world.cut_power()
    (world.folder / "settings.json.good").unlink()
    world.fit_water_heater(dial_c=125)
    # A watchdog's restart leaves the pin as it was.
    await world.power_on(prelude="import machine; machine.Pin(26).level = 1")
    assert world.board.relay_level == 0
    assert "settings.json: dial_c must be a number from 40 to 80" in "".join(world.log)


@scenario
async def test_with_no_network_it_is_ordinary_once_the_wait_after_an_outage_is_over(world):
    world.fit_water_heater(wifi=None, broker=None, protection={"boot_spread_s": 600})
    await world.power_on()
    await world.step(610_000)
    changes = world.board.relay_changes
    await world.step(600_000)
    assert (world.board.relay_level, world.board.relay_changes) == (0, changes)


@scenario
async def test_it_takes_the_same_update_as_a_thermostat(world):
    world.fit_water_heater(update_key=updating.public_key())
    await world.power_on()
    await world.online()
    assert await updating.send(world, updating.next_version()) == "installed"
    await world.until(lambda: world.resets, 20)
    await world.online()
    await world.wait_s(70)
    status = await updating.status(world)
    assert (status["version"], status["state"]) == (updating.NEXT, "idle")
    assert json.loads(world.broker.last[TOPICS.home_state])["mode"] == "normal"


def test_heap_is_within_the_thermostats_budget(micropython, folder):
    peaks = asyncio.run(soak.rare_events(micropython, folder, water_heater=True))
    assert max(peaks.values()) <= MAX_LIVE_BYTES * (1 if is_32_bit(micropython) else 2), peaks
