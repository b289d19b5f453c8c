from dataclasses import replace

import numpy as np
import pytest

from aggregator_server.tracking import bins
from aggregator_server.tracking.aggregate import AggregateTracker
from aggregator_server.tracking.gains import Gains, GainTable, Level
from aggregator_server.tracking.reference_fleet import reference_transitions
from aggregator_server.tracking.tracker import Observation
from aggregator_server.tracking.trackers import make_tracker
from feedersafe.errors import InputError
from feedersafe.fleet.summary import Summary
from tests.aggregator_server.fleets import FACTS, FULL_KW

UNIT = Gains(pi_gain=1, pi_integral_s=100, aggregate_gain=1)


class ModelFleet:
    """A fleet that is exactly the bin model, under a tracker with K = 1."""

    def __init__(self, facts=FACTS, gains=None):
        self.internal = reference_transitions(32, 5, 120)
        self.shares = bins.steady_state(self.internal)
        self.tracker = make_tracker("aggregate", facts, gains=gains or GainTable.constant(UNIT))
        self.tick = 0

    @property
    def total_kw(self):
        return FULL_KW * bins.running(5) @ self.shares

    def step(self, target_kw, summary=None, listening=True):
        """Returns how far the total moved."""
        before_kw = self.total_kw
        self.commands = self.tracker.decide(
            Observation(self.tick, target_kw, before_kw, 32, summary)
        )
        self.wait(1)
        if listening and self.commands.bin_probabilities is not None:
            self.shares = bins.external_transitions(self.commands.bin_probabilities) @ self.shares
        return self.total_kw - before_kw

    def wait(self, ticks):
        self.shares = np.linalg.matrix_power(self.internal, ticks) @ self.shares
        self.tick += ticks


def test_fleet_that_matches_the_model_lands_on_every_target():
    fleet = ModelFleet()
    for target_kw in 3600 + 900 * np.sin(np.arange(200) / 15):
        warmest = 2000 * (fleet.internal @ fleet.shares)[4]
        fleet.step(target_kw)
        assert fleet.total_kw == pytest.approx(target_kw)
        assert fleet.tracker.warmest_bin_count == pytest.approx(warmest, abs=0.01)


def test_gain_comes_from_the_number_blocked():
    high = UNIT.model_dump() | {"aggregate_gain": 1.2}
    levels = (Level(blocked_pct=0, **UNIT.model_dump()), Level(blocked_pct=40, **high))
    fleet = ModelFleet(gains=GainTable(no_comm=UNIT, comm=levels))
    assert fleet.step(fleet.total_kw + 100, Summary(blocked=400)) == pytest.approx(110)


def test_operators_own_switches_are_not_asked_for_again():
    fleet = ModelFleet()
    assert fleet.step(fleet.total_kw + 100, Summary(change_kw=30)) == pytest.approx(70)


def test_suspended_tracker_is_silent_and_comes_back_on_target():
    fleet = ModelFleet()
    for _ in range(50):
        fleet.step(4200, Summary(suspended=True))
        assert fleet.commands.broadcast() is None
    fleet.step(4200, Summary())
    assert fleet.total_kw == pytest.approx(4200)


def test_model_runs_on_through_a_gap_in_the_ticks():
    fleet = ModelFleet()
    fleet.step(4600)
    fleet.wait(100)
    fleet.step(4000)
    assert fleet.total_kw == pytest.approx(4000)


@pytest.mark.parametrize("jump", [-40, 10**9])
def test_clock_jump_restarts_the_estimate(jump):
    fleet = ModelFleet()
    fleet.step(3900)
    fleet.tick += jump
    for _ in range(3):
        fleet.step(4000)
    assert fleet.total_kw == pytest.approx(4000, abs=10)


def test_fleet_that_was_deaf_comes_back_within_the_ramp():
    fleet = ModelFleet(replace(FACTS, ramp_kw=400))
    for _ in range(60):
        fleet.step(4800, listening=False)
    assert max(fleet.step(4800) for _ in range(12)) < 400
    assert fleet.total_kw == pytest.approx(4800, abs=20)


def test_after_an_overshoot_no_bin_is_trusted_to_be_empty():
    fleet = ModelFleet(replace(FACTS, ramp_kw=400))
    for _ in range(20):
        fleet.step(4800, Summary(), listening=False)
    assert fleet.step(4800, Summary()) > 400
    for _ in range(20):
        fleet.step(2000, Summary(), listening=False)
    assert fleet.step(2000, Summary()) > -400


def test_model_is_looked_up_again_as_the_weather_changes():
    asked = []

    def internal(outdoor_c):
        asked.append(outdoor_c)
        return reference_transitions(outdoor_c, 5, 120)

    tracker = AggregateTracker(FACTS, GainTable.constant(UNIT), internal)
    for tick, outdoor_c in enumerate((32, 32.01, 32.5, 30)):
        tracker.decide(Observation(tick, 3600, 3600, outdoor_c))
    assert asked == [32, 32.5, 30]


@pytest.mark.parametrize("name", ["pi", "aggregate"])
def test_empty_fleet_is_refused(name):
    with pytest.raises(InputError, match="number of devices"):
        make_tracker(name, replace(FACTS, devices=0))
