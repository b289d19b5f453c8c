"""Thermostat firmware, in the Python that MicroPython and CPython share."""

import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import TypeVar

    T = TypeVar("T")

#: A board takes an update over the network only if this is higher than its own.
VERSION = 4


def const(value: "T") -> "T":
    """MicroPython's compiler inlines `_NAME = const(1)`, so that it takes no memory on a board."""
    return value


def unload() -> None:
    """Give back the memory of the modules that are seldom needed. An import loads them again."""
    for name in (  # noqa: SIM905
        "assembly discovery installer logins pins portal settings wiring "
        "tank_assembly tank_discovery tank_settings tank_wiring"
    ).split():
        if sys.implementation.name == "micropython" and "device." + name in sys.modules:
            del sys.modules["device." + name]
            delattr(sys.modules["device"], name)
