from dataclasses import replace

import pytest

from aggregator_server.tracking.gains import Gains, GainTable
from aggregator_server.tracking.pi import PiTracker
from aggregator_server.tracking.tracker import Observation
from feedersafe.fleet.summary import Summary
from tests.aggregator_server.fleets import FACTS

# K_P is 2e-4 per kW for this fleet, and h / T_I is 0.1.
GAINS = GainTable.constant(Gains(pi_gain=2, pi_integral_s=20, aggregate_gain=1))


def ask(tracker, tick, error_kw, summary=None, total_kw=4000):
    observation = Observation(tick, total_kw + error_kw, total_kw, 32, summary)
    return tracker.decide(observation).signed_probability


def test_command_is_proportional_plus_integral():
    tracker = PiTracker(FACTS, GAINS)
    commands = [ask(tracker, tick, kw) for tick, kw in enumerate((100, 100, -500))]
    assert commands == pytest.approx([0.02, 0.022, -0.096])


def test_same_share_of_error_gives_the_same_command_in_a_larger_fleet():
    larger = PiTracker(replace(FACTS, devices=20_000, mean_power_kw=10), GAINS)
    assert ask(larger, 0, 2000) == pytest.approx(ask(PiTracker(FACTS, GAINS), 0, 100))


def test_integral_does_not_wind_up_past_the_limit():
    tracker = PiTracker(FACTS, GAINS)
    assert {ask(tracker, tick, 6000) for tick in range(1000)} == {1}
    assert tracker.integral == pytest.approx(1)
    assert ask(tracker, 1000, -1000) == pytest.approx(0.8)


def test_operators_own_switches_are_not_asked_for_again():
    assert ask(PiTracker(FACTS, GAINS), 0, 100, Summary(change_kw=100)) == 0


def test_suspended_tracker_is_silent_and_starts_afresh():
    tracker = PiTracker(FACTS, GAINS)
    ask(tracker, 0, 1000)
    assert ask(tracker, 1, 1000, Summary(suspended=True)) is None
    assert ask(tracker, 2, 100) == pytest.approx(0.02)


@pytest.mark.parametrize("tick", [3, 500])
def test_integral_is_dropped_when_the_ticks_jump(tick):
    tracker = PiTracker(FACTS, GAINS)
    ask(tracker, 10, 1000)
    assert ask(tracker, tick, 100) == pytest.approx(0.02)
