"""Runs on MicroPython: boots the chip that is mounted, as far as the firmware's main loop."""

import asyncio
import sys

import machine  # noqa: F401 (the fakes are out of reach once the chip is mounted)
import network  # noqa: F401
import onewire  # noqa: F401


class Started(BaseException):
    pass


def read(path, mode="r"):
    with open(path, mode) as file:  # noqa: PTH123
        return file.read()


def start(coroutine):
    raise Started


def boot():
    """The `device` package that started, or None."""
    for name in [name for name in sys.modules if name.startswith("device")]:
        del sys.modules[name]
    sys.path[:] = ["", ".frozen"]
    try:
        exec(read("main.py"), {"__name__": "__main__"})
    except Started:
        return sys.modules["device"]


asyncio.run = start
# The loader's frequent collections would take minutes in a heap that holds whole chips.
sys.modules["gc"] = type("Collector", (), {"threshold": bool, "collect": bool})
