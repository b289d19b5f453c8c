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
MAX_PIN = 48
RELAYS = ("relay", "fan_relay", "heat_relay", "valve_relay")
BUTTONS = ("button", "up_button", "down_button", "mode_button")
_OTHERS = const(("led", "meter_tx", "meter_rx"))
_MIN_ON_S = const(180)

_BROKER = {
    "host": (REQUIRED, str, 1, 253),
    "port": (8883, int, 1, 65535),
    "fallbacks": (None, str, 1, 1024),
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
    "setup_password": (None, str, 8, 63),
    "setup_port": (80, int, 1, 65535),
}
_PINS: "dict[str, Any]" = dict.fromkeys(RELAYS + BUTTONS + _OTHERS, (None, int, 0, MAX_PIN))
_PINS.update(
    {
        "relay": (26, int, 0, MAX_PIN, None),
        "valve_terminal": ("O", ("O", "B")),
        "fan_with_heat": (True, FLAG),
        "dual_fuel": (None, FLAG),
        "relay_active_low": (False, FLAG),
        "sensor": ("ds18b20", ("ds18b20", "sht3x")),
        "onewire": (4, int, 0, MAX_PIN),
        "sda": (21, int, 0, MAX_PIN),
        "scl": (22, int, 0, MAX_PIN),
        "i2c_address": (0x44, (0x44, 0x45)),
    }
)
_PROTECTION = {
    "lockout_s": (180, int, 0, 3600),
    "min_off_s": (180, int, 0, 3600),
    "min_on_s": (None, int, 0, 900),
    "changeover_s": (300, int, 0, 3600),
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
    "update_key": (None, str, 768, 768),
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
    if isinstance(given, dict) and "kind" in given:
        from device import tank_settings

        return tank_settings.check(given)
    settings = check_table(given, _SETTINGS)
    protection, pins, broker = settings["protection"], settings["pins"], settings["broker"]
    if protection["min_on_s"] is None:
        protection["min_on_s"] = min(protection["min_off_s"], _MIN_ON_S)
    if pins["dual_fuel"] is None:
        # Backup heat that runs its own fan is a furnace.
        pins["dual_fuel"] = not pins["fan_with_heat"]
    if broker:
        addresses(broker)
        if broker["tls"] and PEM_BEGIN not in (broker["ca"] or ""):
            raise SettingsError("broker.ca must hold the CA's certificate as PEM text")
    if (settings["update_key"] or "").strip("0123456789abcdef"):
        raise SettingsError("update_key must be hexadecimal")
    _check_pins(pins)
    occupant = settings["occupant"]
    cools = pins["relay"] is not None
    heats = pins["heat_relay"] is not None or pins["valve_relay"] is not None
    if not cools and occupant["mode"] in ("cool", "auto"):
        occupant["mode"] = "heat"
    if not heats and occupant["mode"] in ("heat", "auto"):
        raise SettingsError("heating needs pins.heat_relay or pins.valve_relay")
    return settings


def check_wifi(given: object) -> "dict[str, Any]":
    return check_table(given, _WIFI)


def addresses(broker: "dict[str, Any]") -> "list[tuple[str, int]]":
    """Each node's host and port."""
    found = [(broker["host"], broker["port"])]
    for address in (broker["fallbacks"] or "").split():
        host, _, port = address.rpartition(":")
        if not (host and port.isdigit() and 0 < int(port) < 65536):
            raise SettingsError("broker.fallbacks must be like HOST:PORT HOST:PORT")
        found.append((host, int(port)))
    return found


def used_pins(pins: "dict[str, Any]") -> "dict[str, int]":
    unused = ("sda", "scl") if pins.get("sensor") == "ds18b20" else ("onewire",)
    given = [use for use in pins if type(pins[use]) is int and use != "i2c_address"]
    return {use: pins[use] for use in given if use not in unused}


def _check_pins(pins: "dict[str, Any]") -> None:
    uses: dict[int, str] = {}
    for use in RELAYS + BUTTONS + _OTHERS + ("onewire", "sda", "scl"):
        if use in used_pins(pins):
            if pins[use] in uses:
                raise SettingsError(f"pins.{uses[pins[use]]} and pins.{use} are the same pin")
            uses[pins[use]] = use
    for use, other in (
        ("valve_relay", "relay"),
        ("meter_tx", "meter_rx"),
        ("meter_rx", "meter_tx"),
    ):
        if pins[use] is not None and pins[other] is None:
            raise SettingsError(f"pins.{use} needs pins.{other}")
