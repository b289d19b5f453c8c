from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

from feedersafe.powerflow import Network
from feedersafe.ticks import TICK_S
from feedersafe_cli.console import describe
from simulator.engine.simulation import simulate
from simulator.report import constraints
from simulator.report.run_page import verdicts
from simulator.scenario import load_scenario
from simulator.setup.case import Case


@pytest.fixture(scope="module")
def case():
    """Voltages are under their limit with no control."""
    return Case.prepare(load_scenario(minutes=1, safety="none", as_is=True, min_voltage_pu=0.975))


def asked(case, signal):
    return simulate(case.but(replace(case.signal, values=np.full(30, signal))))


def depth_s(recording, point):
    return np.maximum(0.975 - recording.feeders[0].history(point)[1], 0).sum() * TICK_S


def test_harm_is_depth_times_seconds_and_more_load_worsens_it(case):
    run = asked(case, -1.0)
    points = case.sites[0].limits.points
    here, before = (
        {points.names[point]: depth_s(one, point) for point in range(points.meters.stop)}
        for one in (run.recording, run.uncontrolled)
    )
    harm = run.summary["harm"]
    assert harm["undervoltage"] == pytest.approx(
        {"controlled": sum(here.values()), "uncontrolled": sum(before.values())}, rel=1e-4
    )
    assert run.total_harm.controlled == pytest.approx(sum(h["controlled"] for h in harm.values()))
    worse = {name for name in here if here[name] > 1.1 * before[name] > 0}
    listed = run.summary["worsened_violations"]
    assert worse and {v["element"] for v in listed} == worse
    for v in listed:
        both = here[v["element"]], before[v["element"]]
        assert (v["controlled"], v["uncontrolled"]) == pytest.approx(both, abs=1e-5)
    assert f"made worse by control: {len(worse)}" in describe(run.summary)


def only_made_worse(case):
    """Beside a pass that breaks the same limits by half as much."""
    run = asked(case, -1.0)
    milder = deepcopy(run.recording)
    milder.feeders[0].log.harm /= 2
    return replace(run, uncontrolled=milder)


def test_the_headline_is_not_none_where_control_only_made_violations_worse(case):
    run = only_made_worse(case)
    count = len(run.worsened_violations)
    assert count and not run.violations
    assert f"Violations caused by control: {count} made worse\n" in describe(run.summary)
    assert [v["effect"] for v in run.summary["added_violations"]] == ["worsened"] * count
    assert verdicts(run)[-1].value == f"{count} violations made worse"


def test_a_service_with_far_more_harm_does_not_hide_a_primary_line(case):
    run = only_made_worse(case)
    equipment, names = case.sites[0].inventory.equipment, case.sites[0].limits.points.names
    primary, service = (equipment.index(f"{level} line") for level in ("primary", "secondary"))
    for one, worst, harm in (
        (run.recording, (1.05, 3), (2, 9e4)),
        (run.uncontrolled, (1.04, 3), (1, 6e4)),
    ):
        log = one.feeders[0].log
        log.highest[[primary, service]], log.harm[1, [primary, service]] = worst, harm
        log.ticks[1, [primary, service]] = 30
    assert run.added[0].element == names[primary] and run.added[-1].element == names[service]
    harm = run.summary["harm_by_equipment"]["primary line"]
    assert harm["controlled"] == pytest.approx(2 * harm["uncontrolled"]) and harm["controlled"] < 10
    assert all(f" at {names[point]} (" in describe(run.summary) for point in (primary, service))
    assert constraints.worst(run, "line", constraints.standings(run)).point == primary


def test_a_deeper_peak_counts_even_with_no_more_harm(case):
    result = next(one for one in asked(case, 1.0).limits if one.uncontrolled.seconds)
    before = result.uncontrolled
    effects = [
        replace(result, controlled=before._replace(worst=before.worst - more_pu)).effect
        for more_pu in (0.002, 0.004)
    ]
    assert effects == ["preexisting", "deepened"]


def test_less_load_worsens_nothing(case):
    run = asked(case, 1.0)
    assert run.preexisting_violations and not run.worsened_violations
    assert run.total_harm.controlled < run.total_harm.uncontrolled


def test_with_no_tracker_a_run_is_its_own_pass_with_no_control():
    run = simulate(load_scenario(minutes=2, profile="utility", tracker="none", min_voltage_pu=0.98))
    assert np.array_equal(run.recording.switches, run.uncontrolled.switches)
    assert run.total_harm.controlled == run.total_harm.uncontrolled > 0
    assert run.summary["assigned_kw"] == pytest.approx(0.33 * run.summary["baseline_kw"], abs=0.01)
    homes_kw = run.power_kw.mean() + run.case.population.baseload_kw.sum()
    assert run.summary["uncontrolled_feeder_kw"] > homes_kw


def test_power_is_what_the_units_draw_and_not_their_nameplates():
    run = simulate(load_scenario(minutes=0.1, profile="utility", tracker="none"))
    population, on = run.case.population, run.recording.initial_on
    assert run.power_kw[0] == pytest.approx(population.running_kw(run.outdoor_c[0]) @ on, rel=1e-4)
    assert run.power_kw[0] != pytest.approx(population.electric_kw @ on, rel=0.02)


def test_both_engines_give_the_power_at_the_head(case):
    site = case.sites[0]
    kva = site.loads.kva(case.population.mean_kw(32), case.population.baseload_kw)
    heads = []
    for engine in ("fast", "opendss"):
        (network := Network(site.feeder, engine)).solve(kva)
        heads.append(network.head())
    assert heads[0].kva == pytest.approx(heads[1].kva, rel=1e-3)
    assert heads[0].volts == pytest.approx(heads[1].volts, rel=1e-4)
    assert heads[0].kva.real.sum() > kva.real.sum()
