"""Runs on MicroPython: takes an update and its trial on littlefs, noting every write to the chip.

It then cuts the power halfway through those writes, and shows what the next two boots start.
"""

import io
import sys

from booting import boot, read
from flash_chip import SECTOR_BYTES, FlashChip

# Most writes fill files that nothing names yet. Of those, only one in so many is cut.
STRIDE = 41


class NotingChip(FlashChip):
    def writeblocks(self, sector, data, offset=0):
        writes.append((sector * SECTOR_BYTES + offset, bytes(data)))
        super().writeblocks(sector, data, offset)


def updates():
    boot()
    firmware = __import__("device.wiring").wiring.set_up({})
    firmware.client.ready.set()
    firmware.thermostat.temperature_uc = 24_000_000
    return firmware.parts[-1], firmware.device.topics.update()


image, update, writes = bytearray(read(sys.argv[1], "rb")), read(sys.argv[2], "rb"), []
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
        print("started", boot().VERSION, boot().VERSION)
    image[address : address + len(data)] = data
