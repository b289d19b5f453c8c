"""Refuses settings whose pins a chip cannot spare. The defaults suit the first ESP32 alone."""

from collections.abc import Mapping
from typing import Any

from device.pins import refusal
from device.settings import MAX_PIN, check, used_pins
from feedersafe.errors import InputError


def check_pins(settings: Mapping[str, Any], chip: str) -> None:
    """`chip` is esptool's name for it, or MicroPython's description of the board."""
    for use, pin in used_pins(check(settings)["pins"]).items():
        if cause := refusal(chip, use, pin):
            others = [str(other) for other in range(MAX_PIN + 1) if not refusal(chip, use, other)]
            raise InputError(
                f"the settings of {settings['name']}: pins.{use} is {pin}, {cause}; "
                f"choose from {', '.join(others)}"
            )
