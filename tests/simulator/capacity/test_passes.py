import pickle

import pytest

from feedersafe.errors import PowerFlowError
from feedersafe.feeder import read_feeder
from simulator.capacity.criteria import Delivery
from simulator.capacity.passes import Passes
from simulator.capacity.result import binding_at
from simulator.engine.simulation import simulate
from simulator.scenario import load_scenario
from simulator.setup.feeders import load_feeders
from simulator.setup.timeline import load_outdoor, load_signal


def make_passes(minutes, **settings):
    scenario = load_scenario(minutes=minutes, **settings)
    signal = load_signal(scenario)
    outdoor_c = load_outdoor(scenario, signal)
    return Passes(scenario, signal, outdoor_c, load_feeders(scenario), "current")


def as_a_worker_gets_it(passes):
    return pickle.loads(pickle.dumps(passes))


def test_a_workers_point_is_what_simulate_gives():
    point = as_a_worker_gets_it(make_passes(10)).run(("none", 0.6))
    direct = simulate(load_scenario(minutes=10, safety="none", amplitude=0.6))
    assert point.score == direct.summary["scores"]["current"]
    assert point.offered_kw == pytest.approx(0.6 * direct.summary["baseline_kw"], abs=0.06)
    assert point.violations == len(direct.violations) > 0
    assert (point.harm, point.uncontrolled_harm) == direct.total_harm
    assert point.violation_element == max(direct.violations, key=lambda v: v.seconds).element


def test_an_offer_that_only_worsens_an_overloaded_line_is_unsafe(tmp_path):
    trunk = next(b for b in read_feeder("builtin").branches if b.kind == "line")
    (ratings := tmp_path / "ratings.csv").write_text(f"element,rating\n{trunk.name},25\n")
    passes = make_passes(10, ratings=ratings, as_is=True, min_voltage_pu=0.8)
    point = passes.run(("none", 0.2))
    assert (point.violations, point.worsened_kind, point.safe) == (0, "line", False)
    assert point.worsened_element.startswith(trunk.name)
    assert "worsens its existing violation" in binding_at(point, point, Delivery()).message


def test_a_worker_builds_the_case_once_for_each_search():
    passes = make_passes(0.1)
    case = as_a_worker_gets_it(passes).case
    assert as_a_worker_gets_it(passes).case is case is not passes.case
    assert as_a_worker_gets_it(make_passes(0.2)).case.scenario.minutes == 0.2


def test_an_offer_that_collapses_the_feeder_is_an_unsafe_point_not_an_error(monkeypatch):
    def collapse(*arguments, **options):
        raise PowerFlowError("no solution")

    monkeypatch.setattr("simulator.capacity.passes.simulate", collapse)
    point = make_passes(0.1).run(("none", 1.0))
    assert (point.safe, point.violations, point.score) == (False, None, None)
