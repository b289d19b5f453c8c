"""Joins the firmware to a board's pins and radio, so that a part that fails costs only itself.

A board unloads this module after boot, so nothing that lasts may refer to its functions.
"""

import asyncio
import sys

import machine
from machine import Pin

from device import logins, sensors, settings, storage
from device.panel import Panel
from device.pins import refusal
from device.schema import SettingsError
from device.timesync import SyncedClock
from device.uplink import Uplink

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from device.firmware import Firmware


def set_up(relays: "dict[str, Callable[[bool], object]]") -> "Firmware":
    """Fills `relays` first, by their names in the settings, so that the caller can open them."""
    # Not at the top, since a water heater uses the rest of this module.
    from device.assembly import assemble

    try:
        earlier = storage.read("settings.json.good", settings.check)["occupant"]
    except SettingsError:
        earlier = None
    config = storage.load("settings.json", settings.check)
    if "kind" in config:
        raise SettingsError("a water heater must be installed with `feedersafe device flash`")
    pins = config["pins"]
    usable = _relays(pins, relays)
    clock = SyncedClock(machine.RTC())
    sensor = sensors.Checked(attempt(_driver, pins) or sensors.Absent(), clock)
    compressor = usable.pop("relay", None)
    firmware = assemble(
        config, "occupant.json", sensor.read, compressor, clock, False, usable, earlier
    )
    join_the_rest(Panel(firmware, asyncio.ThreadSafeFlag()), config, settings.BUTTONS)
    return firmware


def join_the_rest(panel: Panel, config: "dict[str, Any]", buttons: "tuple[str, ...]") -> None:
    """The LED, the buttons, the meter and the network."""
    firmware, pins = panel.firmware, config["pins"]
    firmware.helpers.append(panel.watch_buttons)
    for use in ("led",) + buttons:
        if pins[use] is not None:
            attempt(_join_panel, panel, pins, use)
    if pins["meter_rx"] is not None:
        attempt(_join_meter, firmware, pins)
    if config["wifi"] or config["broker"]:
        panel.uplink = attempt(_join_network, firmware, config, firmware.clock)


def attempt(part: "Callable[..., Any]", *arguments: object) -> "Any":
    try:
        return part(*arguments)
    except Exception as error:
        print("left out:", str(error) or repr(error))


def pin(pins: "dict[str, Any]", use: str, *mode: "Any", **level: int) -> Pin:
    about: Any = sys.implementation
    try:
        if cause := refusal(getattr(about, "_machine", ""), use, pins[use]):
            raise ValueError(cause)
        return Pin(pins[use], *mode, **level)
    except ValueError as error:
        raise ValueError(f"pins.{use} is {pins[use]}, {error}")


def _relays(pins: "dict[str, Any]", relays: "dict[str, Any]") -> "dict[str, Any]":
    """Open every relay. Returns those that are safe to use."""
    off_level = int(pins["relay_active_low"])
    wanted = [use for use in settings.RELAYS if pins[use] is not None]
    for use in wanted:
        attempt(join_relay, pins, use, off_level, relays)
    # The loader opens these at the next boot, whatever has become of the settings.
    off = [[pins[use], off_level] for use in wanted if use in relays]
    attempt(storage.write, "outputs.json", {"format_version": 1, "off": off})
    usable, lost = dict(relays), [use for use in wanted if use not in relays]
    if "fan_relay" in lost or "valve_relay" in lost:
        usable.pop("relay", None)
    if "fan_relay" in lost and pins["fan_with_heat"]:
        usable.pop("heat_relay", None)
    return usable


def join_relay(pins: "dict[str, Any]", use: str, off_level: int, relays: "dict[str, Any]") -> None:
    # The level is given with the mode, so that the pin never drives the other one.
    output = pin(pins, use, Pin.OUT, value=off_level)
    relays[use] = machine.Signal(output, invert=bool(off_level)).value


def _driver(pins: "dict[str, Any]") -> object:
    if pins["sensor"] == "ds18b20":
        from onewire import OneWire

        return sensors.Ds18b20(OneWire(pin(pins, "onewire")))
    bus = machine.I2C(0, scl=pin(pins, "scl"), sda=pin(pins, "sda"), freq=100_000)
    return sensors.Sht3x(bus, pins["i2c_address"])


def _join_panel(panel: Panel, pins: "dict[str, Any]", use: str) -> None:
    if use == "led":
        panel.light = pin(pins, use, Pin.OUT, value=0).value
        panel.firmware.helpers.append(panel.show_status)
    else:
        button = pin(pins, use, Pin.IN, Pin.PULL_UP)
        button.irq(panel.notice, Pin.IRQ_FALLING | Pin.IRQ_RISING)
        panel.buttons[use] = button.value


def _join_meter(firmware: "Firmware", pins: "dict[str, Any]") -> None:
    from device.meter import Meter

    uart = machine.UART(1, 9600, tx=pin(pins, "meter_tx"), rx=pin(pins, "meter_rx"))
    firmware.parts.append(Meter(uart, firmware.thermostat))


def _join_network(firmware: "Firmware", config: "dict[str, Any]", clock: SyncedClock) -> Uplink:
    client = firmware.client
    uplink = Uplink(config["wifi"], clock, client)
    client.may_connect = uplink.is_up
    firmware.helpers.append(uplink.stay_online)
    if config["clock"] == "wall":
        firmware.device.on_operator_tick = clock.follow
    if config["broker"]:
        waiting = logins.waiting()
        attempt(logins.route, client, config["broker"], waiting["change"], clock.see_certificate)
        if config["update_key"]:
            from device.updates import Updates

            firmware.parts.append(
                Updates(firmware, machine.reset, int(config["update_key"], 16), waiting)
            )
    return uplink
