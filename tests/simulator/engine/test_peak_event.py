import csv

import numpy as np
import pytest

import feedersafe
from device import wire
from feedersafe.errors import InputError
from feedersafe_cli.console import describe
from simulator.engine.meter_data import MeterData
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
    assert 0 < ours["snapback_kw"] < usual["snapback_kw"] / 2
    assert ours["new_peak_pct"] < 15 < 50 < usual["new_peak_pct"]
    assert event["uncontrolled"]["snapback_kw"] == event["uncontrolled"]["new_peak_pct"] == 0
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
        assert "ends in mid-recovery" in page.locator(".notice").all_inner_texts()[0]


def test_occupants_override_more_as_they_get_warmer_and_never_with_no_event(event_run):
    passes = event_run.uncontrolled, event_run.recording, event_run.usual
    free, ours, usual = (one.homes for one in passes)
    assert not free.overrode.any()
    assert np.median(free.warmest_c) < min(np.median(one.warmest_c) for one in (ours, usual)) / 2
    assert 0.01 < usual.overrode.mean() < 0.1
    assert ours.overrode.mean() < 0.1


@pytest.fixture(scope="module")
def measured_run():
    event = {"start_min": 4, "minutes": 45, "control_group": 0.25}
    world = {"opt_outs_per_hour": 0, "overrides_per_c_hour": 1}
    settings = {"profile": "utility", "safety": "none", "start": "2020-07-17T13:56-06:00"}
    return simulate(load_scenario(event=event, minutes=50, world=world, **settings))


def test_a_control_group_is_left_alone_and_measures_the_shed(measured_run):
    group, event = measured_run.control_group, measured_run.summary["event"]
    _, house, _, cause = measured_run.recording.switches
    assert 55 < group.sum() == event["control_homes"] < 95
    assert (measured_run.recording.homes.took_part == ~group).all()
    assert set(cause[group[house]]) == {wire.THERMOSTAT}
    verified = event["verified"]
    assert 0 < verified["low_kw"] < event["controlled"]["shed_kw"] < verified["high_kw"]


def test_the_meter_data_is_on_the_clocks_quarter_hours_and_holds_the_fleets_energy(
    measured_run, tmp_path
):
    write_run(measured_run, tmp_path)
    readings, group, events = (
        list(csv.DictReader((tmp_path / name).read_text().splitlines()))
        for name in ("meters.csv", "control_group.csv", "events.csv")
    )
    starts = sorted({row["start"] for row in readings})
    assert (starts[0], starts[-1]) == ("2020-07-17T09:45:00-06:00", "2020-07-17T14:30:00-06:00")
    assert len(readings) == 300 * len(starts)
    assert len(group) == measured_run.control_group.sum()
    assert {row["start"] for row in group} == {events[0]["start"]} == {starts[-3]}
    free = MeterData.of(measured_run.case, measured_run.uncontrolled)
    shed_kw = (free.kw - measured_run.meter_data.kw)[:, -3:].sum(axis=0).mean()
    assert shed_kw == pytest.approx(measured_run.summary["event"]["controlled"]["shed_kw"], abs=0.2)
    total_kw = free.kw.sum(axis=0)
    assert total_kw[-4] == pytest.approx(total_kw[:-4].mean(), rel=0.15)


def test_a_control_group_needs_a_tracker_that_addresses_single_homes():
    with pytest.raises(InputError, match="cannot leave any out"):
        load_scenario(event={"control_group": 0.1}, tracker="pi")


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
    event = {"start_min": 0, "minutes": 2, "control_group": 0.1}
    run = simulate(load_scenario(event=event, minutes=2, safety="none"))
    write_run(run, tmp_path)
    assert run.summary["event"]["controlled"]["rebound_pct"] is None
    assert "snapback" not in describe(run.summary)
    assert run.summary["event"]["verified"] is None
    assert any("cannot be verified" in note for note in run.notes)
    assert any("world.event_allowance_c" in note for note in run.notes)


def test_capacity_and_the_study_refuse_an_event(tmp_path):
    scenario = load_scenario(event=EVENT)
    with pytest.raises(InputError, match="run a peak event with simulate"):
        feedersafe.find_capacity(scenario)
    with pytest.raises(InputError, match="run a peak event with simulate"):
        run_study(scenario, tmp_path)
