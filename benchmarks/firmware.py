"""The firmware's bytecode, heap and traffic: `python -m benchmarks.firmware`.

It boots from `main.py` on MicroPython's 64-bit unix port, over TLS, in virtual time. The heap also
holds the fake pins, radio and clock. mbedTLS keeps its buffers outside that heap.
"""

import asyncio
import sys
import tempfile
from pathlib import Path

from tests.device import soak, world
from tests.micropython_program import find_micropython

SOAK_TICKS = 50_000
DAY_TICKS = 43_200
MAX_BYTECODE_BYTES = 40_000


def main() -> None:
    try:
        micropython = find_micropython()
    except LookupError as error:
        sys.exit(str(error))
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        world.install(folder)
        print(f"bytecode: {world.bytecode_bytes(folder):,} bytes (at most {MAX_BYTECODE_BYTES:,})")
        day = asyncio.run(soak.live(micropython, folder, DAY_TICKS, faults=False))
        life = asyncio.run(soak.live(micropython, folder, SOAK_TICKS))
    half = len(life.used_bytes) // 2
    print(
        f"{life.ticks:,} ticks and {life.connections} connections in a heap of "
        f"{world.HEAP_BYTES:,} bytes, with {life.log.count('MemoryError')} memory errors"
    )
    for name, samples in (("first", life.used_bytes[:half]), ("second", life.used_bytes[half:])):
        print(f"heap in use, {name} half: {min(samples):,} to {max(samples):,} bytes")
    print(
        f"sent in a day with {day.switches.total()} switches: {day.sent_bytes:,} bytes of MQTT, "
        f"{day.home_bytes:,} of them for Home Assistant; TLS, TCP and IP add their own"
    )


if __name__ == "__main__":
    main()
