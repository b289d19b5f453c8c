"""The firmware's bytecode, heap and traffic: `python -m benchmarks.firmware`.

It boots from `main.py` with every part fitted, over TLS, in virtual time, on the 32-bit MicroPython
that `MICROPYTHON_32` names. The fake pins and radio are not counted, nor are mbedTLS's buffers.
"""

import asyncio
import os
import sys
import tempfile
from pathlib import Path

from tests.device import soak, world

SOAK_TICKS = 50_000
DAY_TICKS = 43_200


def main() -> None:
    if not (micropython := os.environ.get("MICROPYTHON_32")):
        sys.exit("first run: export MICROPYTHON_32=$(tests/device/build-micropython)")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        world.install(folder)
        size = world.bytecode_bytes(folder)
        day = asyncio.run(soak.live(micropython, folder, DAY_TICKS, faults=False))
        life = asyncio.run(soak.live(micropython, folder, SOAK_TICKS))
        peaks = asyncio.run(soak.rare_events(micropython, folder))
    with tempfile.TemporaryDirectory() as scratch:
        world.install(folder := Path(scratch))
        heater = asyncio.run(soak.rare_events(micropython, folder, water_heater=True))
        peaks |= {f"a water heater, {event}": peak for event, peak in heater.items()}
    print(f"bytecode: {size:,} bytes (at most {world.MAX_BYTECODE_BYTES:,})")
    for event, peak in peaks.items():
        print(f"heap in use, {event}: {peak:,} bytes (at most {world.MAX_LIVE_BYTES:,})")
    half = len(life.used_bytes) // 2
    print(
        f"{life.ticks:,} ticks and {life.connections} connections in a heap of "
        f"{soak.SMALL_HEAP_BYTES:,} bytes, with {life.log.count('MemoryError')} memory errors"
    )
    for name, samples in (("first", life.used_bytes[:half]), ("second", life.used_bytes[half:])):
        print(f"heap in use, {name} half: {min(samples):,} to {max(samples):,} bytes")
    print(
        f"sent in a day with {day.switches.total()} switches: {day.sent_bytes:,} bytes of MQTT, "
        f"{day.home_bytes:,} of them for Home Assistant; TLS, TCP and IP add their own"
    )
    if (
        size > world.MAX_BYTECODE_BYTES
        or max(*peaks.values(), *life.used_bytes) > world.MAX_LIVE_BYTES
    ):
        sys.exit("over the budget")


if __name__ == "__main__":
    main()
