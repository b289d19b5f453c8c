"""Runs on MicroPython: cuts the power at each write of `install`, and shows what starts then."""

import io
import json
import sys

from booting import boot, read
from flash_chip import FlashChip, PowerCut

staged, on_board = read(sys.argv[1], "rb"), {}
exec(read(sys.argv[2]), on_board)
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
    if device := boot():
        print("started", device.__path__, json.loads(read("settings.json"))["name"])
    else:
        print("started nothing")
