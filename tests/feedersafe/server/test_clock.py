import asyncio
from types import SimpleNamespace

import pytest

from feedersafe.server import clock as pacing
from feedersafe.server.clock import FRESH_TICKS, Latest, Lockstep, WallClock
from feedersafe.server.messages import MessageError, SignalMessage, StepMessage


@pytest.fixture
def world(monkeypatch):
    """Time that passes only in sleeps, or when a test says so."""
    world = SimpleNamespace(passed_s=0.0, date_s=2001.0)

    async def sleep(seconds):
        world.passed_s += seconds

    clocks = {"time": lambda: world.date_s + world.passed_s, "monotonic": lambda: world.passed_s}
    monkeypatch.setattr(pacing, "time", SimpleNamespace(**clocks))
    monkeypatch.setattr(pacing, "asyncio", SimpleNamespace(sleep=sleep))
    return world


def test_each_tick_comes_once_at_its_moment(world):
    clock = WallClock()
    assert [asyncio.run(clock.next(500)) for _ in range(3)] == [1001, 1002, 1003]
    assert world.date_s + world.passed_s == pytest.approx(2006.5)
    assert (clock.missed, clock.jumped) == (0, False)


def test_a_later_moment_is_in_the_same_tick(world):
    clock = WallClock()
    asyncio.run(clock.next())
    asyncio.run(clock.until(850))
    assert world.date_s + world.passed_s == pytest.approx(2002.85)


def test_a_stall_skips_to_the_present_and_counts_what_was_missed(world):
    clock = WallClock()
    asyncio.run(clock.next())
    world.passed_s += 9
    assert asyncio.run(clock.next()) == 1005
    assert (clock.missed, clock.jumped) == (3, False)


@pytest.mark.parametrize("shift_s", [-600, 600])
def test_a_jump_of_the_date_is_no_missed_tick(world, shift_s):
    clock = WallClock()
    asyncio.run(clock.next())
    world.date_s += shift_s
    assert asyncio.run(clock.next()) == 1001 + shift_s // 2
    assert (clock.missed, clock.jumped) == (0, True)
    asyncio.run(clock.next())
    assert not clock.jumped


def test_a_message_is_dated_by_its_tick_its_time_or_its_arrival(world):
    clock = WallClock()
    assert clock.tick_of(SignalMessage(signal=0.0)) == 1000
    assert clock.tick_of(SignalMessage(signal=0.0, time=1997)) == 998
    for tick in (1000 - FRESH_TICKS - 1, 1002):
        with pytest.raises(MessageError, match=r"old|ahead"):
            clock.tick_of(SignalMessage(signal=0.0, tick=tick))


def test_lockstep_waits_for_the_count_whichever_comes_first():
    async def run():
        clock = Lockstep()
        clock.count()
        clock.announce(StepMessage(tick=5, received=2))
        waiting = asyncio.ensure_future(clock.next())
        await asyncio.sleep(0)
        assert not waiting.done()
        clock.count()
        clock.count()
        assert await waiting == 5
        clock.announce(StepMessage(tick=6, received=3))
        assert await clock.next() == 6

    asyncio.run(run())


def test_latest_keeps_the_newest_until_it_is_stale_and_survives_a_jump_back():
    latest = Latest()
    latest.offer(100, "new")
    with pytest.raises(MessageError):
        latest.offer(99, "old")
    assert latest.get(100 + FRESH_TICKS) == "new"
    assert latest.get(101 + FRESH_TICKS) is None
    assert latest.get(50) is None
    latest.offer(50, "after the jump")
    assert latest.get(50) == "after the jump"
