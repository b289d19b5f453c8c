"""The board's `/main.py`. It goes on as source, and no update over the network replaces it.

`/slot` names the firmware to start. `/trial` names one to start once, which stays if it renames
`/tried` to `/slot` in time. With no slots, as after `mip`, the firmware is in `/lib`.
"""

import gc
import json
import os
import sys

import machine


def _read(path: str) -> str:
    try:
        with open(path) as file:
            return str(file.read()).strip()
    except (OSError, ValueError):
        return ""


def _open_relays() -> None:
    # A watchdog's restart leaves the pins as they were.
    try:
        for pin, level in json.loads(_read("outputs.json"))["off"]:
            machine.Pin(pin, machine.Pin.OUT, value=level)
    except Exception:
        pass  # No relay has been closed yet.


def _take_trial() -> "list[str]":
    try:
        os.rename("trial", "tried")
    except OSError:
        return []
    return [_read("tried")]


def _end_trial(_: object) -> None:
    if _read("tried"):
        machine.reset()


def main() -> None:
    _open_relays()
    machine.WDT(timeout=60_000)
    # Frequent collections keep the heap unfragmented.
    gc.threshold(4096)
    trial, named = _take_trial(), _read("slot")
    for slot in trial + (["b", "a"] if named == "b" else ["a", "b"] if named else ["lib"]):
        sys.path.insert(0, slot)
        try:
            from device.board import boot

            __import__("device.assembly")
        except Exception as error:
            print("slot", slot, "does not load:", repr(error))
            sys.path.pop(0)
            for name in [name for name in sys.modules if name.split(".")[0] == "device"]:
                del sys.modules[name]
            trial = []
        else:
            if trial:
                timer = machine.Timer(0)
                timer.init(mode=timer.ONE_SHOT, period=600_000, callback=_end_trial)
            boot()
            return


if __name__ == "__main__":
    main()
