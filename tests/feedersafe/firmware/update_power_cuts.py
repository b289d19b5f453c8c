"""Runs on MicroPython: takes an update and its trial on littlefs, noting every write to the chip.

It then cuts the power halfway through those writes, and shows what the next two boots start.
"""

import asyncio
import io
import sys

import machine  # noqa: F401 (the fakes are out of reach once the chip is mounted)
import network  # noqa: F401
import onewire  # noqa: F401
from flash_chip import SECTOR_BYTES, FlashChip

# Most writes fill files that nothing names yet. Of those, only one in so many is cut.
STRIDE = 41


class Started(BaseException):
    pass


class NotingChip(FlashChip):
    def writeblocks(self, sector, data, offset=0):
        writes.append((sector * SECTOR_BYTES + offset, bytes(data)))
        super().writeblocks(sector, data, offset)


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
        return sys.modules["device"].VERSION


def updates():
    boot()
    firmware = __import__("device.wiring").wiring.set_up({})
    firmware.client.ready.set()
    firmware.thermostat.temperature_uc = 24_000_000
    return firmware.parts[-1], firmware.device.topics.update()


image, update, writes = bytearray(read(sys.argv[1], "rb")), read(sys.argv[2], "rb"), []
asyncio.run = start
# The loader's frequent collections would take minutes in a heap that holds whole chips.
sys.modules["gc"] = type("Collector", (), {"threshold": bool, "collect": bool})
NotingChip(io.BytesIO(bytes(image))).become_root()
part, topic = updates()
for at in range(0, len(update), 384):
    part.receive(topic, b"\1" + at.to_bytes(4, "little") + update[at : at + 384], False)
part, _ = updates()
for _ in range(30):
    part.tick()

for number, (address, data) in enumerate(writes + [(0, b"")]):  # noqa: RUF005
    if number % STRIDE == 0 or number > len(writes) - 24:
        image[address : address + len(data) // 2] = data[: len(data) // 2]
        FlashChip(io.BytesIO(bytes(image))).become_root()
        print("started", boot(), boot())
    image[address : address + len(data)] = data
