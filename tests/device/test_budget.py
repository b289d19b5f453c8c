"""What the firmware may take of an ESP32. The heap is measured on the 32-bit build alone."""

import asyncio

import pytest

from tests.device import soak
from tests.device.world import MAX_BYTECODE_BYTES, MAX_LIVE_BYTES, bytecode_bytes, is_32_bit


@pytest.fixture
def board_like(micropython):
    if not is_32_bit(micropython):
        pytest.skip("set MICROPYTHON_32 to what tests/device/build-micropython prints")
    return micropython


def test_bytecode_is_within_its_budget(flashed):
    assert bytecode_bytes(flashed) <= MAX_BYTECODE_BYTES


def test_heap_is_within_its_budget_through_updates_and_the_wifi_page(board_like, folder):
    peaks = asyncio.run(soak.rare_events(board_like, folder))
    assert max(peaks.values()) <= MAX_LIVE_BYTES, peaks


def test_25_000_ticks_with_faults_stay_within_the_heap_without_growth(board_like, folder):
    life = asyncio.run(soak.live(board_like, folder, 25_000))
    assert life.ticks == 25_000
    assert life.connections > 45
    assert life.switches["thermostat"] > 5
    assert life.switches["aggregator"] > 0
    assert "MemoryError" not in life.log
    assert "restarting" not in life.log
    assert max(life.used_bytes) <= MAX_LIVE_BYTES
    # Stale pointers on the stack keep a few blocks alive. A leak of one block of 16 bytes per
    # connection would show as 400 bytes.
    assert min(life.used_bytes[5:]) <= min(life.used_bytes[:5]) + 384
