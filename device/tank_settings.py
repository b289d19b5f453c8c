"""A water heater's `settings.json`. `device.settings.check` calls this if it has a `kind`."""

from device import settings
from device.schema import FLAG, REQUIRED, SettingsError, check_table
from device.tank_home import OCCUPANT

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

KIND = "water_heater"
#: From the lowest up.
SENSORS = ("bottom_sensor", "middle_sensor", "top_sensor")
BUTTONS = ("button", "boost_button", "away_button")

# These are checked as a thermostat's are.
_SHARED = ("format_version", "name", "feeder", "root", "send_power", "clock", "heartbeat_ticks",
           "repeats", "home_assistant", "update_key", "broker", "wifi")  # fmt: skip
_PIN = (int, 0, settings.MAX_PIN)
_PINS: "dict[str, Any]" = dict.fromkeys(
    BUTTONS + ("middle_sensor", "led", "meter_tx", "meter_rx"), (None,) + _PIN
)
_PINS.update(
    {
        "relay": (26,) + _PIN,
        "relay_active_low": (False, FLAG),
        "bottom_sensor": (4,) + _PIN,
        "top_sensor": (19,) + _PIN,
    }
)
_SETTINGS: "dict[str, Any]" = {
    "kind": (REQUIRED, (KIND,)),
    "rated_w": (4500, int, 1000, 12_000),
    "dial_c": (50, float, 40, 80),
    "pins": ({}, _PINS),
    "protection": ({}, {"lockout_s": (120, int, 0, 3600), "boot_spread_s": (900, int, 0, 3600)}),
    "occupant": ({}, OCCUPANT),
}


def check(given: "dict[str, Any]") -> "dict[str, Any]":
    """The settings with every default filled in, or a `SettingsError`."""
    if given["kind"] != KIND:
        raise SettingsError("kind must be water_heater, or left out for a thermostat")
    checked = settings.check({key: given[key] for key in given if key in _SHARED})
    checked.update(check_table({key: given[key] for key in given if key not in _SHARED}, _SETTINGS))
    pins = checked["pins"]
    uses: dict[int, str] = {}
    for use, pin in sorted(settings.used_pins(pins).items()):
        if pin in uses:
            raise SettingsError(f"pins.{uses[pin]} and pins.{use} are the same pin")
        uses[pin] = use
    if (pins["meter_tx"] is None) != (pins["meter_rx"] is None):
        raise SettingsError("a meter needs both pins.meter_tx and pins.meter_rx")
    return checked
