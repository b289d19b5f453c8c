import math
from types import SimpleNamespace

import pytest

from feedersafe.server import clock_watch
from feedersafe.server.clock_watch import ClockWatch


@pytest.fixture
def world(monkeypatch):
    """True time, and this server's error."""
    world = SimpleNamespace(true_s=1e9, error_s=0.0, watch=ClockWatch(2.0))
    clocks = {"time": lambda: world.true_s + world.error_s, "monotonic": lambda: world.true_s - 7e8}
    monkeypatch.setattr(clock_watch, "time", SimpleNamespace(**clocks))
    return world


def heartbeat(world, devices=200, **ahead_s):
    world.true_s += 60
    for name in (f"d{number}" for number in range(devices)):
        world.watch.hear_device(name, world.true_s + ahead_s.get(name, 0) - 0.1)
    return world.watch.judge()


@pytest.mark.parametrize(("error_s", "words"), [(5, "5 s ahead of"), (-5, "5 s behind")])
def test_a_step_of_its_own_clock_is_seen_at_once_and_blamed_on_no_device(world, error_s, words):
    assert heartbeat(world).problem() is None
    world.error_s = error_s
    for verdict in (world.watch.judge(), heartbeat(world), heartbeat(world)):
        assert words in verdict.problem() and verdict.warning() is None
    world.error_s = 0
    verdict = world.watch.judge()
    assert (verdict.problem(), verdict.warning()) == (None, None)


def test_a_device_is_named_for_a_wrong_clock_and_not_for_one_late_report(world):
    assert list(heartbeat(world, d1=5, d2=-5, d3=-30).devices) == ["d1"]
    verdict = heartbeat(world, d1=5, d2=-5)
    assert "device d1, 5 s ahead of it; device d2, 5 s behind it." in verdict.warning()
    assert verdict.problem() is None and len(verdict.devices) == 2
    world.watch.forget_device("d2")
    assert list(world.watch.judge().devices) == ["d1"]
    heartbeat(world)
    assert heartbeat(world).warning() is None


def test_a_feed_may_be_as_late_as_it_is_allowed_but_never_early(world):
    heartbeat(world)
    for _ in range(2):
        for name, ahead_s, late_ticks in (
            ("slow", -3, 2),
            ("behind", -5, 2),
            ("intervals", -900, math.inf),
            ("summer time", 3600, math.inf),
        ):
            world.watch.hear_feed(name, world.true_s + ahead_s, late_ticks)
    assert set(world.watch.judge().feeds) == {"behind", "summer time"}
    world.true_s += 300
    assert world.watch.judge().warning() is None
