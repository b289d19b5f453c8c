"""The servers in profile `utility`, from what the warm-up has taught them."""

import numpy as np
import pytest

from feedersafe.scores import rms_error_pct
from feedersafe.ticks import TICK_S
from operator_server.controller import NoSafety
from simulator.engine.simulation import make_loop, play
from simulator.engine.warm_up import taught_facts, taught_transitions
from simulator.scenario import load_scenario
from simulator.setup.case import Case
from simulator.setup.party_inputs import fleet_facts
from simulator.setup.timeline import LEAD_IN_TICKS


@pytest.fixture(scope="module", params=["cool", "heat"])
def case(request):
    houses = {"mode": request.param}
    scenario = load_scenario(profile="utility", houses=houses, minutes=10, amplitude=0.2)
    return Case.prepare(scenario.but(safety="none"))


def test_delay_and_power_are_measured_and_not_told(case):
    assert fleet_facts(case).max_delay_s == 0.25
    assert taught_facts(case).max_delay_s == pytest.approx(case.conditions.max_delay_s, abs=0.5)
    true_kw = case.population.running_kw(case.timeline.outdoor_c[0]).mean()
    assert taught_facts(case).mean_power_kw == pytest.approx(true_kw, rel=0.04)


def test_both_servers_foresee_each_thermostats_next_switch_from_the_start(case):
    loop = make_loop(case.but(tracker="none"), [NoSafety()])
    for _ in range(LEAD_IN_TICKS):
        loop.step()
    fleet, was_on = loop.operators[0].fleet, loop.thermostats.on
    due_s = np.where(was_on, fleet.time_to_lower_limit_s(), fleet.time_to_upper_limit_s())
    due_s, taken_s = np.maximum(due_s, fleet.wait_s), np.full(len(fleet), np.inf)
    for step in range(len(case.signal.values)):
        loop.step()
        taken_s[np.isinf(taken_s) & (loop.thermostats.on != was_on)] = step * TICK_S
    switched = np.isfinite(taken_s)
    assert switched.mean() > 0.5
    assert np.median(abs(due_s - taken_s)[switched]) < 30
    assert loop.aggregator.view.learner.sign.tolist() == [case.population.sign] * len(fleet)


@pytest.mark.parametrize(("tracker", "most_pct"), [("stack", 2.5), ("aggregate", 3.0)])
def test_trackers_follow_the_signal_with_real_houses(case, tracker, most_pct):
    power_kw = play(case.but(tracker=tracker), [NoSafety()]).series("power_kw")
    timeline = case.timeline
    error_pct = rms_error_pct(timeline.target_kw[LEAD_IN_TICKS:], power_kw, timeline.baseline_kw)
    assert error_pct < most_pct


def test_aggregate_gets_the_fleets_own_model_unless_it_is_the_reference(case):
    assert taught_transitions(case.but(tracker="aggregate")) is not None
    assert taught_transitions(Case.prepare(load_scenario(tracker="aggregate", minutes=1))) is None
