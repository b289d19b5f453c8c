"""Puts a whole thermostat together from its settings. A board unloads this module after boot."""

from device import logins, port
from device.app import Device
from device.firmware import Firmware
from device.home import Home
from device.hvac import Hvac
from device.occupant import Occupant
from device.pacing import TopicPacer, WallPacer
from device.protection import Protection
from device.topics import DeviceTopics

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any


def assemble(
    settings: "dict[str, Any]",
    occupant_path: str,
    sensor: "Callable[[], int | None]",
    relay: "Callable[[bool], object] | None",
    clock: port.Clock,
    simulated: bool = False,
    relays: "dict[str, Callable[[bool], object]] | None" = None,
    earlier: "dict[str, Any] | None" = None,
) -> Firmware:
    """`settings` come from `device.settings.check`. The occupant's are kept at `occupant_path`.

    `relay` is the compressor's, if there is one. `Hvac` takes `relays`, and `Occupant` `earlier`.
    """
    thermostat = _thermostat(settings, relay is not None, relays or {})
    occupant = Occupant(occupant_path, settings["occupant"], thermostat, clock, earlier)
    topics = DeviceTopics(settings["feeder"], settings["name"], settings["root"])
    client = logins.client(settings)
    device = Device(topics, thermostat, sensor, relay or bool, client, settings["send_power"])
    follows = settings["clock"] == "topic"
    pacer = TopicPacer(device, clock, simulated) if follows else WallPacer(device, clock)
    firmware = Firmware(pacer, occupant)
    if settings["home_assistant"]:
        firmware.parts.append(Home(firmware, settings["pins"]["meter_rx"] is not None))
    return firmware


def _thermostat(settings: "dict[str, Any]", has_compressor: bool, relays: "Any") -> Hvac:
    limits = settings["protection"]
    protection = Protection(
        limits["lockout_s"],
        limits["min_off_s"],
        limits["max_starts"],
        limits["guard"],
        limits["min_on_s"],
    )
    # The compressor may have been running a moment ago, and so may every other in the street.
    span_ms = limits["boot_spread_s"] * 1000 + 1
    protection.rest_ms = limits["min_off_s"] * 1000 + port.random_below(span_ms)
    spread_ms = port.random_below(span_ms)
    thermostat = Hvac(settings, protection, port.random_below, has_compressor, relays, spread_ms)
    thermostat.heartbeat_ticks = settings["heartbeat_ticks"]
    thermostat.heartbeat_offset = port.random_below(thermostat.heartbeat_ticks)
    thermostat.repeats = settings["repeats"]
    return thermostat
