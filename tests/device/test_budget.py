"""What the firmware may take of an ESP32."""

import asyncio

import pytest

from tests.device import soak
from tests.device.world import MAX_BYTECODE_BYTES, MAX_LIVE_BYTES, bytecode_bytes, is_32_bit


@pytest.fixture
def max_live_bytes(micropython):
    """The budget is for the 32-bit build, which CI uses. On 64 bits a pointer is twice as big."""
    return MAX_LIVE_BYTES * (1 if is_32_bit(micropython) else 2)


def test_bytecode_is_within_its_budget(flashed):
    assert bytecode_bytes(flashed) <= MAX_BYTECODE_BYTES


def test_heap_is_within_its_budget_through_updates_and_the_wifi_page(
    micropython, folder, max_live_bytes
):
    peaks = asyncio.run(soak.rare_events(micropython, folder))
    assert max(peaks.values()) <= max_live_bytes, peaks


def test_25_000_ticks_with_faults_stay_within_the_heap_without_growth(
    micropython, folder, max_live_bytes
):
    life = asyncio.run(soak.live(micropython, folder, 25_000))
    assert life.ticks == 25_000
    assert life.connections > 45
    assert life.switches["thermostat"] > 5
    assert life.switches["aggregator"] > 0
    assert "MemoryError" not in life.log
    assert "restarting" not in life.log
    assert max(life.used_bytes) <= max_live_bytes
    # Stale pointers on the stack keep a few blocks alive. A leak of one block per connection would
    # show as 25 blocks, each of 16 bytes on the 32-bit build.
    assert (
        min(life.used_bytes[5:])
        <= min(life.used_bytes[:5]) + 384 * max_live_bytes // MAX_LIVE_BYTES
    )
