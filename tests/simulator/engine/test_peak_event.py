import numpy as np
import pytest

import feedersafe
from feedersafe.errors import InputError
from feedersafe_cli.console import describe
from simulator.engine.simulation import make_controllers, make_loop, simulate
from simulator.report.run_folder import write_run
from simulator.scenario import load_scenario
from simulator.setup.case import Case
from simulator.study.runner import run_study
from tests.simulator.report.pages import drawn, opened, rows

pytestmark = pytest.mark.xdist_group("peak-event")
EVENT = {"start_min": 15, "minutes": 60}


@pytest.fixture(scope="module", params=["cool", "heat"])
def event_run(request):
    houses = {"mode": request.param}
    return simulate(load_scenario(profile="utility", event=EVENT, minutes=120, houses=houses))


def test_an_hours_event_sheds_its_share_with_no_rebound_where_the_usual_way_has_one(event_run):
    event = event_run.summary["event"]
    ours, usual = event["controlled"], event["usual"]
    assert ours["shed_pct"] >= 30
    assert ours["rebound_pct"] <= 25 < 100 < usual["rebound_pct"]
    assert ours["harm"] < usual["harm"] / 100
    free_kw, during = event_run.uncontrolled.series("power_kw"), slice(450, 2250)
    assert ours["shed_kw"] == pytest.approx((free_kw - event_run.power_kw)[during].mean())


def test_the_report_and_the_terminal_set_it_beside_the_usual_way(event_run, tmp_path, browser):
    write_run(event_run, tmp_path)
    event = event_run.summary["event"]
    shed = [f"{event[way]['shed_kw']:,.0f}" for way in ("controlled", "usual", "uncontrolled")]
    assert f"{shed[1]} kW" in describe(event_run.summary)
    with opened(browser, tmp_path / "report.html", 360) as page:
        assert rows(page, "The peak event")[0] == ["Shed, kW", *shed]
        assert "tracking" in drawn(page)


@pytest.mark.parametrize("allowance_c", [0.0, 0.3])
def test_no_home_leaves_the_range_that_its_occupant_allows_whatever_is_asked(allowance_c):
    event = {"start_min": 2, "minutes": 15, "reduction_kw": 1e5}
    world = {"event_allowance_c": allowance_c}
    case = Case.prepare(load_scenario(event=event, minutes=20, safety="none", world=world))
    loop, beyond_c = make_loop(case, make_controllers(case)), []
    for _ in range(len(case.timeline)):
        loop.step()
        beyond_c.append(np.max(loop.plant.houses.temperature_c - case.population.high_c))
    assert max(beyond_c) == pytest.approx(allowance_c, abs=0.01)


def test_a_run_that_ends_with_its_event_has_no_rebound_and_says_that_none_allowed_it(tmp_path):
    run = simulate(load_scenario(event={"start_min": 0, "minutes": 2}, minutes=2, safety="none"))
    write_run(run, tmp_path)
    assert run.summary["event"]["controlled"]["rebound_pct"] is None
    assert "rebound" not in describe(run.summary)
    assert any("world.event_allowance_c" in note for note in run.notes)


def test_capacity_and_the_study_refuse_an_event(tmp_path):
    scenario = load_scenario(event=EVENT)
    with pytest.raises(InputError, match="run a peak event with simulate"):
        feedersafe.find_capacity(scenario)
    with pytest.raises(InputError, match="run a peak event with simulate"):
        run_study(scenario, tmp_path)
