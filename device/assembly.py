"""Puts a whole thermostat together from its settings. A board unloads this module after boot."""

import binascii

from device import port
from device.app import Device
from device.firmware import Firmware
from device.home import Home
from device.mqtt import Client
from device.occupant import Occupant
from device.pacing import TopicPacer, WallPacer
from device.protection import Protection
from device.rules import Thermostat
from device.settings import PEM_BEGIN
from device.topics import DeviceTopics

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any


def assemble(
    settings: "dict[str, Any]",
    occupant_path: str,
    sensor: "Callable[[], int | None]",
    relay: "Callable[[bool], object]",
    clock: port.Clock,
    simulated: bool = False,
) -> Firmware:
    """`settings` come from `device.settings.check`. The occupant's are kept at `occupant_path`."""
    thermostat = _thermostat(settings)
    occupant = Occupant(occupant_path, settings["occupant"], thermostat, clock)
    topics = DeviceTopics(settings["feeder"], settings["name"], settings["root"])
    device = Device(topics, thermostat, sensor, relay, _client(settings), settings["send_power"])
    follows = settings["clock"] == "topic"
    pacer = TopicPacer(device, clock, simulated) if follows else WallPacer(device, clock)
    return Firmware(pacer, occupant, Home(device, occupant) if settings["home_assistant"] else None)


def _thermostat(settings: "dict[str, Any]") -> Thermostat:
    limits = settings["protection"]
    protection = Protection(
        limits["lockout_s"],
        limits["min_off_s"],
        limits["max_starts"],
        limits["guard"],
        limits["min_on_s"],
    )
    # The compressor may have been running a moment ago, and so may every other in the street.
    spread_ms = port.random_below(limits["boot_spread_s"] * 1000 + 1)
    protection.rest_ms = limits["min_off_s"] * 1000 + spread_ms
    thermostat = Thermostat(0, 0, settings["rated_w"], protection, port.random_below)
    thermostat.heartbeat_ticks = settings["heartbeat_ticks"]
    thermostat.heartbeat_offset = port.random_below(thermostat.heartbeat_ticks)
    thermostat.repeats = settings["repeats"]
    return thermostat


def _client(settings: "dict[str, Any]") -> Client:
    """With no broker, or a CA that cannot be loaded, a client that is never run."""
    name, broker = settings["name"], settings["broker"]
    if broker:
        try:
            tls = _tls_context(broker["ca"]) if broker["tls"] else None
            return Client(
                broker["host"], broker["port"], name, broker["password"], tls, broker["keepalive_s"]
            )
        except (OSError, ValueError) as error:
            print("broker.ca cannot be loaded, so the thermostat stays offline:", error)
    return Client("", 0, name)


def _tls_context(ca_pem: str) -> "Any":
    """A context that trusts only this CA, and checks the host name."""
    # MicroPython's `ssl` is a wrapper around `tls` that only costs memory.
    ssl: Any = __import__("tls" if port.MICROPYTHON else "ssl")
    context: Any = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    # MicroPython's default verifies nothing.
    context.verify_mode = ssl.CERT_REQUIRED
    # Not every MicroPython build reads PEM.
    for block in ca_pem.split(PEM_BEGIN)[1:]:
        der = binascii.a2b_base64(block.split("-----")[0].encode())
        if port.MICROPYTHON:
            context.load_verify_locations(der)
        else:
            context.load_verify_locations(cadata=der)
    return context
