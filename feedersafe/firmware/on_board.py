"""The board's half of an update, which mpremote runs on MicroPython.

Paths are relative, as in the loader. The lines that start with `MARK` are for `flashing.py`.
"""

# MicroPython has no pathlib.
# ruff: noqa: PTH102, PTH104, PTH106, PTH107, PTH116, PTH123, PTH208

import binascii
import gc
import hashlib
import json
import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

MARK = "feedersafe="
STAGE = "update.new"
MANIFEST = "manifest.json"
KEPT_MAIN = "main.py.old"

_WATCHDOG_MS = 600_000
# What the files take while they wait in `STAGE`, each in whole sectors.
_STAGE_BYTES = 220 * 1024
_IS_FOLDER = 0x4000


def prepare() -> None:
    """Make time and room for an update, and say what this board is."""
    machine = __import__("machine")
    # After a crash the firmware's short watchdog is still running. If the cable is pulled, this
    # one brings the thermostat back.
    if hasattr(machine, "WDT"):
        machine.WDT(timeout=_WATCHDOG_MS).feed()
    _remove(STAGE)
    block_bytes, _, _, free_blocks = os.statvfs("/")[:4]
    if block_bytes * free_blocks < _STAGE_BYTES and (slot := _working_slot()):
        # A small filesystem cannot hold three versions, and the spare one is about to be replaced.
        _remove("b/device" if slot == "a" else "a/device")
    about: Any = sys.implementation
    _report(
        release=about.version[:2],
        bytecode=getattr(about, "_mpy", 0) & 0xFF,
        platform=sys.platform,
        machine=getattr(about, "_machine", ""),
        water_heater=b"device.tank_wiring" in _read("main.py"),
    )


def install() -> None:
    """Check what was copied, and only then switch to it."""
    try:
        _verify()
        _load(STAGE)
        has_settings = _check_settings()
    except Exception as error:
        _remove(STAGE)
        _report(refused=str(error) or repr(error))
        return
    slot = "b" if _working_slot() == "a" else "a"
    kept_main = _keep_foreign_main()
    _switch_to(slot)
    _report(slot=slot, has_settings=has_settings, kept_main=kept_main)


def _verify() -> None:
    with open(STAGE + "/" + MANIFEST) as file:
        manifest = json.load(file)
    for path, digest in manifest.items():
        if binascii.hexlify(hashlib.sha256(_read(STAGE + "/" + path)).digest()).decode() != digest:
            raise ValueError(path + " was damaged on its way")


def _load(folder: str) -> None:
    """Import the firmware in `folder` as the loader would, without starting it."""
    for name in [name for name in sys.modules if name.split(".")[0] == "device"]:
        del sys.modules[name]
    # The stopped firmware's tasks would keep all of its memory.
    __import__("asyncio").new_event_loop()
    gc.collect()
    sys.path.insert(0, folder)
    try:
        __import__("device.assembly")
        if sys.platform == "esp32":
            __import__("device.board")
    finally:
        sys.path.pop(0)


def _check_settings() -> bool:
    """The new firmware must accept the settings that it will start with, if there are any."""
    read, check = sys.modules["device.storage"].read, _check_with_pins
    if _exists(STAGE + "/settings.json"):
        read(STAGE + "/settings.json", check)
        return True
    faults = []
    for path in filter(_exists, ("settings.json", "settings.json.good")):
        try:
            read(path, check)
            return True
        except ValueError as error:
            faults.append(str(error))
    if faults:
        raise ValueError(faults[0] + "; give new settings with --settings")
    return False


def _check_with_pins(given: object) -> "Any":
    settings = sys.modules["device.settings"]
    checked, about = settings.check(given), getattr(sys.implementation, "_machine", "")
    for use, pin in settings.used_pins(checked["pins"]).items():
        if cause := __import__("device.pins").pins.refusal(about, use, pin):
            raise settings.SettingsError(f"pins.{use} is {pin}, {cause}")
    return checked


def _working_slot() -> "str | None":
    """The slot that the loader starts, which is not the one in `slot` if that one is damaged."""
    for slot in ("b", "a") if _read("slot").strip() == b"b" else ("a", "b"):
        try:
            if _exists(slot + "/device"):
                _load(slot)
                return slot
        except MemoryError:
            return slot
        except Exception:
            continue
    return None


def _keep_foreign_main() -> bool:
    content = _read("main.py")
    if not content or b"device.board" in content:
        return False
    _write(KEPT_MAIN, content)
    return True


def _switch_to(slot: str) -> None:
    """Each rename is atomic, and the board can start after any of them."""
    for path in ("trial", "tried", "update.bin", slot + "/device"):
        _remove(path)
    if not _exists(slot):
        os.mkdir(slot)
    # Settings go first: old firmware that refuses them has its last good ones to fall back on.
    if _exists(STAGE + "/settings.json"):
        # What was kept about the old settings' relays and login would outlive them.
        for path in ("outputs.json", "login.json.good", "login.json"):
            _remove(path)
        os.rename(STAGE + "/settings.json", "settings.json")
    os.rename(STAGE + "/device", slot + "/device")
    _write(STAGE + "/slot", slot.encode())
    os.rename(STAGE + "/slot", "slot")
    for name in ("main.py", "date.json"):
        os.rename(STAGE + "/" + name, name)
    _remove(STAGE)


def _report(**facts: object) -> None:
    print(MARK + json.dumps(facts))


def _exists(path: str) -> bool:
    try:
        os.stat(path)
    except OSError:
        return False
    return True


def _read(path: str) -> bytes:
    if not _exists(path):
        return b""
    with open(path, "rb") as file:
        return file.read()


def _write(path: str, content: bytes) -> None:
    with open(path, "wb") as file:
        file.write(content)


def _remove(path: str) -> None:
    if not _exists(path):
        return
    if os.stat(path)[0] & _IS_FOLDER:
        for name in os.listdir(path):
            _remove(path + "/" + name)
        os.rmdir(path)
    else:
        os.remove(path)
