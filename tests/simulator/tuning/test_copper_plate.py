"""The broadcast trackers in closed loop, on the real thermostat rules."""

import numpy as np
import pytest

from aggregator_server.tracking.trackers import make_tracker
from feedersafe.scores import rms_error_pct
from operator_server.controller import NoSafety
from simulator.engine.simulation import play
from simulator.scenario import load_scenario
from simulator.setup.case import Case
from simulator.setup.timeline import LEAD_IN_TICKS
from simulator.tuning.gains import CopperPlate

NOBODY = np.zeros(0, np.int64)


@pytest.fixture(scope="module")
def case():
    return Case.prepare(load_scenario(minutes=4))


@pytest.mark.parametrize("name", ["pi", "aggregate"])
def test_bench_gives_the_same_power_as_the_whole_loop(case, name):
    plate = CopperPlate.of(case)
    power_kw = plate.track(make_tracker(name, plate.facts), case.timeline, NOBODY)
    whole = play(case.but(tracker=name), [NoSafety()]).series("power_kw")
    assert power_kw[LEAD_IN_TICKS:] == pytest.approx(whole)


def test_blocked_devices_ignore_the_broadcast(case):
    plate, everyone = CopperPlate.of(case), np.arange(len(case.population))
    power_kw = plate.track(make_tracker("pi", plate.facts), case.timeline, everyone)
    alone = play(case.but(tracker="none"), [NoSafety()]).series("power_kw")
    assert power_kw[LEAD_IN_TICKS:] == pytest.approx(alone)


@pytest.mark.parametrize(
    ("name", "profile", "blocked_share", "most_pct"),
    [
        ("pi", "paper", 0.2, 1.28),
        ("aggregate", "paper", 0.2, 0.70),
        ("pi", "field", 0, 3.0),
        ("aggregate", "field", 0, 1.5),
    ],
)
def test_papers_fleet_follows_regd_within_the_ramp(data, name, profile, blocked_share, most_pct):
    scenario = load_scenario(
        feeder=data / "feeders/gridlabd/R1-12.47-1.glm",
        signal=data / "signals/regd-2020-07.csv",
        start="2020-07-17T14:00",
        minutes=15,
        profile=profile,
        as_is=True,
    )
    case = Case.prepare(scenario)
    plate, blocked = CopperPlate.of(case), np.arange(int(blocked_share * 2265))
    power_kw = plate.track(make_tracker(name, plate.facts), case.timeline, blocked)
    target_kw, scored_kw = case.timeline.target_kw[LEAD_IN_TICKS:], power_kw[LEAD_IN_TICKS:]
    assert rms_error_pct(target_kw, scored_kw, plate.facts.baseline_kw) < most_pct
    assert abs(np.diff(power_kw)).max() < plate.facts.ramp_kw
