"""Reads one of MicroPython's `.bin` files for the ESP32 family: its chip, release and partitions.

The file is a copy of the flash from the bootloader on, whose address depends on the chip. ESP-IDF's
partition table follows, as entries of 32 bytes and their MD5, and then the application.
"""

import hashlib
import itertools
import re
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from feedersafe.errors import InputError
from feedersafe.inputs.text import read_bytes

SECTOR_BYTES = 4096
ERASED = b"\xff"

_MAX_BYTES = 128 << 20
_IMAGE_MAGIC = b"\xe9"
_CHIP_ID = slice(12, 14)
# 0x8000 unless a build needed room for a larger bootloader.
_TABLE_ADDRESSES = range(0x8000, 0x20000, SECTOR_BYTES)
_ENTRY = struct.Struct("<2sBBII16sI")
_ENTRY_MAGIC = b"\xaa\x50"
_MD5_MAGIC = b"\xeb\xeb"
_APPLICATION = 0
_BANNER = re.compile(rb"MicroPython v(\d{1,3})\.(\d{1,3})")
_PSRAM_BUILD = re.compile(rb"module with (?:Octal-)?SPIRAM")
_ADVICE = "download the .bin for your board from micropython.org/download"
_OTHER_FORMATS = {b"UF2\n": "a .uf2 file", b"\x7fELF": "an .elf file", b"PK\x03\x04": "an archive"}


class Partition(NamedTuple):
    label: str
    is_application: bool
    address: int
    size: int

    @property
    def end(self) -> int:
        return self.address + self.size


@dataclass(frozen=True)
class EspBinary:
    path: Path
    #: As esptool's `--chip` spells it.
    chip: str
    #: None for a build that was made from no release.
    release: tuple[int, int] | None
    partitions: tuple[Partition, ...]
    #: The flash from address 0.
    content: bytes

    @property
    def machine(self) -> str:
        """What `device.pins` needs of the board's description: the chip, and any PSRAM."""
        build = _PSRAM_BUILD.search(self.content)
        return f"{build[0].decode()} with {self.chip}" if build else self.chip


def read_binary(path: Path) -> EspBinary:
    data = read_bytes(path, max_bytes=_MAX_BYTES)
    try:
        # A file that was merged for address 0 has padding before its bootloader.
        data = data.lstrip(ERASED)
        chip, rom = _chip(data)
        content = ERASED * rom.BOOTLOADER_FLASH_OFFSET + data
        partitions = _partitions(content)
        _check_application(content, partitions, chip)
        release = _release(content)
    except ValueError as error:
        raise InputError(f"{path}: {error}; {_ADVICE}") from None
    return EspBinary(path, chip, release, partitions, content)


def _chip(data: bytes) -> tuple[str, Any]:
    from esptool.targets import CHIP_DEFS

    if not data.startswith(_IMAGE_MAGIC):
        kind = _OTHER_FORMATS.get(data[:4])
        raise ValueError(f"is {kind}, not a .bin" if kind else "is not firmware for an ESP32")
    chip_id = int.from_bytes(data[_CHIP_ID], "little")
    for name, rom in CHIP_DEFS.items():
        if getattr(rom, "IMAGE_CHIP_ID", None) == chip_id:
            return name, rom
    raise ValueError("is for an ESP8266, or for a chip that this esptool does not know")


def _partitions(content: bytes) -> tuple[Partition, ...]:
    start = next((at for at in _TABLE_ADDRESSES if content.startswith(_ENTRY_MAGIC, at)), None)
    if start is None:
        raise ValueError("has no partition table, so it may be an .app-bin, or cut short")
    table = content[start : start + SECTOR_BYTES].ljust(SECTOR_BYTES, ERASED)
    entries = list(
        itertools.takewhile(lambda entry: entry[0] == _ENTRY_MAGIC, _ENTRY.iter_unpack(table))
    )
    listed, rest = table[: len(entries) * _ENTRY.size], table[len(entries) * _ENTRY.size :]
    digest = hashlib.md5(listed, usedforsecurity=False).digest()
    if rest.startswith(_MD5_MAGIC) and rest[16:32] != digest:
        raise ValueError("has a damaged partition table")
    return tuple(
        Partition(label.split(b"\0")[0].decode("latin-1"), kind == _APPLICATION, address, size)
        for _, kind, _, address, size, label, _ in entries
    )


def _check_application(content: bytes, partitions: tuple[Partition, ...], chip: str) -> None:
    from esptool import FatalError
    from esptool.bin_image import LoadFirmwareImage

    slots = [content[part.address : part.end] for part in partitions if part.is_application]
    application = next((slot for slot in slots if slot.startswith(_IMAGE_MAGIC)), b"")
    try:
        image = LoadFirmwareImage(chip, application)
        whole = image.checksum == image.calculate_checksum() and (
            not image.append_digest or image.stored_digest == image.calc_digest
        )
    except (FatalError, struct.error, TypeError):
        whole = False
    if not whole:
        raise ValueError("is cut short or damaged")


def _release(content: bytes) -> tuple[int, int] | None:
    if banner := _BANNER.search(content):
        return int(banner[1]), int(banner[2])
    if b"MicroPython" not in content or b"CircuitPython" in content:
        raise ValueError("is firmware for an ESP32, but not MicroPython")
    return None
