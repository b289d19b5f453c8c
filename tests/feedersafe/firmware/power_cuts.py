"""Runs on MicroPython: cuts the power at each write of `install`, and shows what starts then."""

import asyncio
import io
import json
import sys

import machine  # noqa: F401 (the fakes are out of reach once the chip is mounted)
import network  # noqa: F401
import onewire  # noqa: F401
from flash_chip import FlashChip, PowerCut


class Started(BaseException):
    pass


def read(path, mode="r"):
    with open(path, mode) as file:  # noqa: PTH123
        return file.read()


def start(coroutine):
    raise Started


def boot():
    for name in [name for name in sys.modules if name.startswith("device")]:
        del sys.modules[name]
    sys.path[:] = ["", ".frozen"]
    try:
        exec(read("main.py"), {"__name__": "__main__"})
    except Started:
        print("started", sys.modules["device"].__path__, json.loads(read("settings.json"))["name"])
    else:
        print("started nothing")


staged, on_board = read(sys.argv[1], "rb"), {}
exec(read(sys.argv[2]), on_board)
asyncio.run = start
# The loader's frequent collections would take minutes in a heap that holds whole chips.
sys.modules["gc"] = type("Collector", (), {"threshold": bool, "collect": bool})
writes, finished = 0, False
while not finished:
    writes += 1
    chip = FlashChip(io.BytesIO(bytearray(staged)))
    chip.become_root()
    chip.writes_left = writes
    try:
        on_board["install"]()
        finished = True
    except PowerCut:
        pass
    FlashChip(io.BytesIO(chip.file.getvalue())).become_root()
    boot()
