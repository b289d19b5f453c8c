"""One file for esptool: the user's MicroPython, and a filesystem that holds the thermostat."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from feedersafe.errors import InputError
from feedersafe.firmware.bytecode import LOADER, compile_firmware, loader
from feedersafe.firmware.esp_binary import ERASED, SECTOR_BYTES, EspBinary, Partition, read_binary
from feedersafe.firmware.pins import check_pins
from feedersafe.firmware.settings_file import FILE_NAME, date_file, encode_settings
from feedersafe.firmware.tools import require
from feedersafe.inputs.text import quoted

_MEGABYTE = 1 << 20
_FLASH_SIZES_MB = (2, 4, 8, 16, 32, 64, 128)
# The bytecode that each major release loads, from the oldest release that the firmware runs on.
_BYTECODE_OF_MAJOR_RELEASE = {1: 6}
# Every MicroPython reads littlefs 2.0, whereas 2.1 needs a recent one.
_LITTLEFS_VERSION = 0x0002_0000
# Two slots and an update on its way, with a sector or two for each file.
_MIN_FILESYSTEM_BYTES = 512 * 1024
_USE_FLASH = "write it with esptool as it is, and then use `feedersafe device flash`"


@dataclass(frozen=True)
class Image:
    #: To be written at address 0, whatever the chip.
    content: bytes
    chip: str
    filesystem: Partition


def build_image(
    micropython: Path, settings: Mapping[str, Any] | None = None, flash_size: str | None = None
) -> Image:
    """`flash_size`, such as "4MB", is needed if the partition table lists no filesystem."""
    require("mpy_cross", "esptool", "littlefs")
    binary = read_binary(micropython)
    partition = _filesystem_partition(binary, _flash_bytes(flash_size) if flash_size else None)
    bytecode = compile_firmware()
    if binary.release:
        version = _BYTECODE_OF_MAJOR_RELEASE.get(binary.release[0])
        bytecode.check_runs_on(str(micropython), binary.release, version)
        if version is None:
            raise InputError(f"{micropython}: which bytecode it loads is not known; {_USE_FLASH}")
    files = {f"a/{path}": content for path, content in bytecode.files.items()}
    files |= {"slot": b"a", LOADER.name: loader("kind" in (settings or ())), **date_file()}
    if settings is not None:
        check_pins(settings, binary.machine)
        files[FILE_NAME] = encode_settings(settings)
    content = bytearray(binary.content.ljust(partition.end, ERASED))
    content[partition.address : partition.end] = _littlefs(files, partition.size)
    return Image(bytes(content), binary.chip, partition)


def _flash_bytes(text: str) -> int:
    size = re.fullmatch(r"(\d{1,3}) ?(M|MB|MIB)?", text.strip().upper())
    if not size or int(size[1]) not in _FLASH_SIZES_MB:
        sizes = ", ".join(f"{size}MB" for size in _FLASH_SIZES_MB)
        raise InputError(f"--flash-size {quoted(text)} should be one of {sizes}")
    return int(size[1]) * _MEGABYTE


def _filesystem_partition(binary: EspBinary, flash_bytes: int | None) -> Partition:
    """Where MicroPython will look: `vfs`, or else `ffat`, or else after the last partition."""
    by_label = {partition.label: partition for partition in binary.partitions}
    table_end = max(partition.end for partition in binary.partitions)
    if table_end > (flash_bytes or _FLASH_SIZES_MB[-1] * _MEGABYTE):
        raise InputError(
            f"{binary.path}: needs {table_end / _MEGABYTE:g} MB of flash, more than the board has"
        )
    if "vfs" in by_label:
        partition = by_label["vfs"]
    elif "ffat" in by_label:
        raise InputError(f"{binary.path}: keeps its files on FAT, not littlefs; {_USE_FLASH}")
    elif flash_bytes is None:
        # littlefs records its size and will not mount at another, so a guess is no good.
        raise InputError(
            f"{binary.path}: gives its filesystem all the flash that is left, so say how much the "
            "board has, as in --flash-size 4MB; `esptool --port PORT flash-id` shows it"
        )
    else:
        partition = Partition("vfs", False, table_end, flash_bytes - table_end)
    if partition.size < _MIN_FILESYSTEM_BYTES:
        raise InputError(
            f"{binary.path}: leaves {partition.size // 1024} KB for files, and the firmware and "
            f"its updates need {_MIN_FILESYSTEM_BYTES // 1024} KB"
        )
    if binary.content[partition.address : partition.end].strip(ERASED):
        raise InputError(f"{binary.path}: already holds a filesystem; give MicroPython's own .bin")
    return partition


def _littlefs(files: Mapping[str, bytes], size: int) -> bytes:
    from littlefs import LittleFS

    # The sizes of reads, writes and the cache are those with which MicroPython mounts it.
    filesystem = LittleFS(
        block_size=SECTOR_BYTES,
        block_count=size // SECTOR_BYTES,
        read_size=32,
        prog_size=32,
        cache_size=128,
        disk_version=_LITTLEFS_VERSION,
    )
    for path, content in files.items():
        if folder := path.rpartition("/")[0]:
            filesystem.makedirs(folder, exist_ok=True)
        with filesystem.open(path, "wb") as file:
            file.write(content)
    filesystem.unmount()
    return bytes(filesystem.context.buffer).ljust(size, ERASED)
