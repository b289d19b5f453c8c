from functools import cache

import numpy as np
import pytest

from feedersafe.feeder.topology import Topology
from feedersafe.signals import Signal
from operator_server.controller import NoSafety
from operator_server.offline.distance_sets import DistanceOrder
from operator_server.offline.hindsight import Constraint, Forecast
from operator_server.offline.safety_search import SafetySearch
from operator_server.offline.safety_sets import contribution_order, nearby
from simulator.engine import recording as feeder_recording
from simulator.engine.recorded_plant import run_uncontrolled
from simulator.engine.run import Run
from simulator.engine.safety_planning import foresight, plan_safety
from simulator.engine.simulation import make_controllers, play, rehearse, simulate
from simulator.scenario import load_scenario
from simulator.setup.case import Case


@cache
def rehearsed(**settings):
    case = Case.prepare(load_scenario(**{"minutes": 12, "safety": "mode-count", **settings}))
    return case, run_uncontrolled(case), play(case, [NoSafety()] * len(case.sites))


def planned(case, uncontrolled, unprotected):
    def replay(plans, task):
        return play(case, make_controllers(case, plans))

    plans, recording = plan_safety(case, replay, uncontrolled, unprotected)
    return Run(case, recording, uncontrolled, unprotected, plans)


@pytest.mark.parametrize("safety", ["block", "mode-count"])
@pytest.mark.parametrize("tracker", ["stack", "pi"])
def test_plan_removes_every_violation_that_control_caused(tracker, safety):
    case, uncontrolled, unprotected = rehearsed(tracker=tracker)

    run = planned(case.but(safety=safety), uncontrolled, unprotected)

    assert run.caused(unprotected)
    assert run.violations == []
    assert 0 < run.summary["safety_devices_pct"] < 50
    assert run.plans[0].notes == ()
    if safety == "block":
        assert all(group.bound is None for group in run.plans[0].groups)


@pytest.mark.parametrize("safety", ["block", "mode-count"])
def test_sets_by_distance_hold_each_constraints_first_devices_and_remove_its_violation(safety):
    case, uncontrolled, unprotected = rehearsed(tracker="stack")
    site = case.sites[0]
    order = DistanceOrder(Topology(site.feeder), site.limits.points, site.loads.device_meters)

    run = planned(case.but(safety=safety, sets="distance"), uncontrolled, unprotected)

    (plan,) = run.plans
    assert run.caused(unprotected) and run.violations == []
    assert 0 < run.summary["safety_devices_pct"] < 100
    for group in plan.groups:
        ranked = order(group.point)
        assert set(ranked[: max(map(ranked.index, group.devices))]) <= set(plan.devices)
    assert any(group.bound for group in plan.groups) == (safety == "mode-count")


def test_overvoltages_get_lower_bounds():
    run = planned(*rehearsed(feeder="builtin-stressed", minutes=60))

    assert "overvoltage" in {violation.kind for violation in run.caused(run.unprotected)}
    assert run.violations == []
    assert any(group.side == "lower" and group.bound for group in run.plans[0].groups)


def test_search_repeats_exactly_and_returns_the_recording_of_its_plan():
    case, *_ = inputs = rehearsed(tracker="stack")

    run = planned(*inputs)

    assert planned(*inputs).plans == run.plans
    again = play(case, make_controllers(case, run.plans))
    assert np.array_equal(again.switches, run.recording.switches)


def test_each_feeder_gets_its_own_plan_from_a_thinned_history(monkeypatch):
    monkeypatch.setattr(feeder_recording, "_HISTORY_NUMBERS", 30_000)

    run = simulate(load_scenario(feeder=["builtin", "builtin"], minutes=12, safety="mode-count"))

    assert run.recording.feeders[0].stride > 1
    assert {violation.feeder for violation in run.caused(run.unprotected)} == {0, 1}
    assert run.violations == []
    assert run.plans[0] != run.plans[1]


def test_period_with_nothing_at_risk_needs_no_pass():
    case, uncontrolled, _ = rehearsed(tracker="stack")

    plans, recording = plan_safety(case, pytest.fail, uncontrolled, uncontrolled)

    assert plans[0].groups == ()
    assert recording is uncontrolled


def test_constraint_that_no_set_relieves_ends_the_search_with_a_note():
    case, uncontrolled, unprotected = rehearsed(tracker="stack")
    tried = []

    def deaf(plans, task):
        tried.append(len(plans[0].devices))
        return unprotected

    plans, recording = plan_safety(case.but(safety="block"), deaf, uncontrolled, unprotected)

    assert len(tried) <= SafetySearch.MAX_GROWING_PASSES
    assert max(tried) == len(case.population)
    assert plans[0].groups == ()
    run = Run(case, recording, uncontrolled, unprotected, plans)
    assert run.violations
    for violation in run.violations:
        assert any(violation.element in note for note in run.summary["notes"])


def ordered(constraint):
    case, uncontrolled, _ = rehearsed(tracker="stack")
    known = foresight(case, 0, uncontrolled)
    forecast = Forecast(known, [constraint], [known.uncontrolled], known.uncontrolled, ())
    meters = case.population.meter
    return meters[contribution_order(forecast, 0)], meters[nearby(forecast, 0)]


def test_devices_for_a_line_are_those_downstream_with_the_farthest_first():
    case, _, unprotected = rehearsed(tracker="stack")
    site, topology = case.sites[0], Topology(case.sites[0].feeder)
    points = site.limits.points
    point = points.lines.start + int(unprotected.feeders[0].log.highest[points.lines].argmax())

    _, near = ordered(Constraint(point, "line"))

    branch = site.feeder.branches[points.branch[point]]
    assert set(near) == set(topology.meters_below(branch, points.phases[point]))
    distance_m = [topology.distance_m[site.feeder.meters[meter].bus] for meter in near]
    assert np.corrcoef(np.arange(len(near)), distance_m)[0, 1] < -0.7


@pytest.mark.parametrize("kind", ["undervoltage", "overvoltage"])
def test_devices_for_a_voltage_start_at_its_meter_and_move_towards_the_substation(kind):
    feeder = rehearsed(tracker="stack")[0].sites[0].feeder
    topology = Topology(feeder)
    paths = [set(topology.path_to_source(meter.bus)) for meter in feeder.meters]
    homes = [n for n, meter in enumerate(feeder.meters) if meter.houses]
    farthest = max(homes, key=lambda n: topology.distance_m[feeder.meters[n].bus])

    order, _ = ordered(Constraint(farthest, kind))

    assert order[0] == farthest
    phases = topology.meter_phases
    shared = [len(paths[n] & paths[farthest]) for n in order if phases[n] == phases[farthest]]
    assert np.corrcoef(np.arange(len(shared)), shared)[0, 1] < -0.7


def test_mode_count_plans_for_heat_pumps_as_for_their_mirror_image():
    def plans(mode, outdoor_c):
        houses, world = {"setpoint_c": 20, "mode": mode}, {"outdoor_c": outdoor_c}
        scenario = load_scenario(
            minutes=2, amplitude=0.4, safety="mode-count", houses=houses, world=world
        )
        return rehearse(Case.prepare(scenario, Signal(np.full(60, -1.0), "full load"))).plans

    cooling = plans("cool", 31)
    assert cooling[0].groups
    assert plans("heat", 9) == cooling
