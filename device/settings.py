"""The installer's `settings.json`: what may be in it, and the defaults. Host tools call `check`."""

from device import const
from device.schema import FLAG, NAME, OCCUPANT, REQUIRED, SettingsError, check_table
from device.topics import ROOT

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

__all__ = ("FORMAT_VERSION", "PEM_BEGIN", "SettingsError", "check")

FORMAT_VERSION = 1
PEM_BEGIN = "-----BEGIN CERTIFICATE-----"
_MAX_PIN = const(48)
_MIN_ON_S = const(180)

_BROKER = {
    "host": (REQUIRED, str, 1, 253),
    "port": (8883, int, 1, 65535),
    "password": (None, str, 1, 128),
    "tls": (True, FLAG),
    "ca": (None, str, 1, 4096),
    "keepalive_s": (60, int, 2, 3600),
}
_WIFI = {
    "ssid": (REQUIRED, str, 1, 32),
    "password": (None, str, 8, 64),
    "ntp_host": ("pool.ntp.org", str, 1, 253),
    "ntp_port": (123, int, 1, 65535),
}
_PINS = {
    "relay": (26, int, 0, _MAX_PIN),
    "relay_active_low": (False, FLAG),
    "sensor": ("ds18b20", ("ds18b20", "sht3x")),
    "onewire": (4, int, 0, _MAX_PIN),
    "sda": (21, int, 0, _MAX_PIN),
    "scl": (22, int, 0, _MAX_PIN),
    "i2c_address": (0x44, (0x44, 0x45)),
    "button": (None, int, 0, _MAX_PIN),
    "led": (None, int, 0, _MAX_PIN),
}
_PROTECTION = {
    "lockout_s": (180, int, 0, 3600),
    "min_off_s": (180, int, 0, 3600),
    "min_on_s": (None, int, 0, 900),
    "max_starts": (6, int, 0, 30),
    "guard": (True, FLAG),
    "boot_spread_s": (120, int, 0, 3600),
}
_SETTINGS: "dict[str, Any]" = {
    "format_version": (REQUIRED, (FORMAT_VERSION,)),
    "name": (REQUIRED, NAME),
    "feeder": (REQUIRED, NAME),
    "root": (ROOT, NAME),
    "rated_w": (3000, int, 1, 65535),
    "send_power": (False, FLAG),
    "clock": ("wall", ("wall", "topic")),
    "heartbeat_ticks": (30, int, 1, 1800),
    "repeats": (1, int, 0, 5),
    "home_assistant": (True, FLAG),
    "broker": (None, _BROKER),
    "wifi": (None, _WIFI),
    "pins": ({}, _PINS),
    "protection": ({}, _PROTECTION),
    "occupant": ({}, OCCUPANT),
}


def check(given: object) -> "dict[str, Any]":
    """The settings with every default filled in, or a `SettingsError`."""
    version = given.get("format_version") if isinstance(given, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise SettingsError("format_version is newer than this firmware; update the firmware")
    settings = check_table(given, _SETTINGS)
    protection = settings["protection"]
    if protection["min_on_s"] is None:
        protection["min_on_s"] = min(protection["min_off_s"], _MIN_ON_S)
    broker, pins = settings["broker"], settings["pins"]
    if broker and broker["tls"] and PEM_BEGIN not in (broker["ca"] or ""):
        raise SettingsError("broker.ca must hold the CA's certificate as PEM text")
    bus = ("onewire",) if pins["sensor"] == "ds18b20" else ("sda", "scl")
    uses: dict[int, str] = {}
    for use in ("relay", "button", "led") + bus:
        if pins[use] in uses:
            raise SettingsError(f"pins.{uses[pins[use]]} and pins.{use} are the same pin")
        if pins[use] is not None:
            uses[pins[use]] = use
    return settings
