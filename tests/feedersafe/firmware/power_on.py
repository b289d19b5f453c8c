"""Runs on MicroPython: what an ESP32 does at power-on, with fake pins. Events go to stderr."""

import asyncio
import os
import sys

import machine
import network  # noqa: F401 (the fakes are out of reach once the chip is mounted)
import onewire
from flash_chip import FlashChip


def event(*words):
    sys.stderr.write(" ".join(map(str, words)) + "\n")


class Watchdog:
    def __init__(self, timeout):
        if timeout == 600_000:
            event("watchdog", timeout)

    def feed(self):
        event("relay", machine.Pin(26).level)


def run(coroutine, run=asyncio.run):
    event("running", sys.modules["device"].__path__)
    run(coroutine)


class Implementation:
    name = "micropython"
    version = sys.implementation.version
    _mpy = int(os.getenv("MPY") or sys.implementation._mpy)
    _machine = "Generic module with " + os.getenv("CHIP", "ESP32")


class Sys:
    """Takes the place of `sys`, to pass for an ESP32."""

    platform = "esp32"
    implementation = Implementation

    def __getattr__(self, name):
        return getattr(real_sys, name)


real_sys = sys
sys.modules["sys"] = Sys()
machine.WDT = Watchdog
asyncio.run = run
machine.reset = lambda: event("reset")
onewire.OneWire.sixteenths = 30 * 16
FlashChip(open(sys.argv[1], "r+b")).become_root()  # noqa: PTH123, SIM115
sys.path[:] = ["", ".frozen", "/lib"]
try:
    if "main.py" in os.listdir():  # noqa: PTH208
        with open("main.py") as file:  # noqa: PTH123
            exec(file.read(), {"__name__": "__main__"})
finally:
    event("stopped")
