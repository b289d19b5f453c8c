"""Joins a water heater to a board's pins, as `device.wiring` does a thermostat.

The relay drives the coil of a contactor that is closed at rest. So whatever opens the relay, from
the loader to a dead board, leaves an ordinary water heater.

A board unloads this module after boot.
"""

import asyncio

import machine

from device import sensors, settings, storage, tank_settings, wiring
from device.schema import SettingsError
from device.tank_assembly import assemble
from device.tank_firmware import TankPanel, TankSensor
from device.timesync import SyncedClock

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from device.firmware import Firmware


def set_up(relays: "dict[str, Callable[[bool], object]]") -> "Firmware":
    """Fills `relays` first, so that the caller can release the coil."""
    config = storage.load("settings.json", _check)
    pins = config["pins"]
    off_level = int(pins["relay_active_low"])
    wiring.attempt(wiring.join_relay, pins, "relay", off_level, relays)
    # The loader releases it at the next boot, whatever has become of the settings.
    off = [[pins["relay"], off_level]] if relays else []
    wiring.attempt(storage.write, "outputs.json", {"format_version": 1, "off": off})

    clock = SyncedClock(machine.RTC())
    fitted = [use for use in tank_settings.SENSORS if pins[use] is not None]
    drivers = [wiring.attempt(_driver, pins, use) or sensors.Absent() for use in fitted]
    reads = [TankSensor(driver, clock).read for driver in drivers]
    firmware = assemble(config, "tank.json", reads, relays.get("relay", bool), clock)
    if not relays:
        heater: Any = firmware.thermostat
        heater.miswiring = "no relay"
    wiring.join_the_rest(
        TankPanel(firmware, asyncio.ThreadSafeFlag()), config, tank_settings.BUTTONS
    )
    return firmware


def _check(given: object) -> "dict[str, Any]":
    config = settings.check(given)
    if "kind" not in config:
        raise SettingsError("kind is missing, and this board was flashed as a water heater")
    return config


def _driver(pins: "dict[str, Any]", use: str) -> object:
    from onewire import OneWire

    return sensors.Ds18b20(OneWire(wiring.pin(pins, use)))
