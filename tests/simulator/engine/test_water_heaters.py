import csv
import json

import numpy as np
import pytest

from feedersafe.errors import InputError
from simulator.engine.simulation import simulate
from simulator.report.run_folder import write_run
from simulator.scenario import load_scenario
from simulator.setup import water_heaters
from simulator.setup.case import Case
from simulator.setup.party_inputs import territory
from simulator.study.runner import run_study
from simulator.tuning.identification import identify_simulated

pytestmark = pytest.mark.xdist_group("water-heaters")
MORNING = "2025-04-15T07:00"


@pytest.fixture(scope="module", autouse=True)
def one_day_of_history():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(water_heaters, "HISTORY_DAYS", 1)
        yield


@pytest.fixture(scope="module")
def mixed():
    settings = {"feeder": ["builtin", "builtin"], "enrolled": 0.3, "water_heaters": 0.2}
    return simulate(load_scenario(start=MORNING, minutes=5, meter_data=True, **settings))


@pytest.fixture(scope="module")
def spring():
    settings = {"water_heaters": 0.8, "houses": {"mode": "off"}, "amplitude": "auto"}
    return Case.prepare(
        load_scenario(start=MORNING, minutes=10, world={"metered_share": 1}, **settings)
    )


def test_a_home_has_both_devices_on_one_meter_and_its_other_load_counts_once(mixed):
    case, fleet = mixed.case, mixed.case.fleet
    for site in case.sites:
        assert fleet.is_heater[site.devices].tolist() == [False] * 90 + [True] * 60
        told_kw = territory(case, site).baseload_kw.sum()
        assert told_kw == pytest.approx(case.population.baseload_kw[site.houses].sum())
    for tank in fleet.heaters:
        thermostat = fleet.names.index(fleet.names[tank].removesuffix("-tank"))
        assert fleet.meter[thermostat] == fleet.meter[tank]


def test_the_meters_hold_the_tanks_energy_too(mixed):
    other_kwh = mixed.case.population.baseload_kw.sum() * 5 / 60
    devices_kwh = mixed.power_kw.sum() * 2 / 3600
    assert mixed.recording.series("water_heaters_kw").mean() > 10
    assert mixed.recording.homes.kwh.sum() == pytest.approx(other_kwh + devices_kwh)


def test_the_files_name_both_kinds_and_the_summary_runs_again(mixed, tmp_path):
    write_run(mixed, tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    with (tmp_path / "switches.csv").open() as file:
        starts = [
            row["device"].endswith("-tank") for row in csv.DictReader(file) if row["on"] == "1"
        ]
    assert sum(starts) == summary["water_heaters"]["starts"]["controlled"] > 0
    assert len(starts) - sum(starts) == summary["cost"]["compressor_starts"]["controlled"] > 0
    assert len((tmp_path / "water_heaters.csv").read_text().splitlines()) == 1 + 120
    assert "Water too cold" in (tmp_path / "report.html").read_text()
    assert load_scenario(tmp_path / "summary.json").record() == mixed.case.scenario.record()


def test_tanks_alone_follow_the_signal_on_their_own_offer(spring):
    run = simulate(spring)
    summary, cold = run.summary, run.summary["hot_water"]["cold_share"]
    assert spring.fleet.is_heater.all() and not run.recording.starts(run.recording.ticks)
    assert summary["assigned_kw"] > 0.4 * summary["baseline_kw"]
    assert summary["scores"]["current"] > 0.75
    assert cold["controlled"] <= cold["uncontrolled"] + 0.001
    assert run.recording.series("tap_l") == pytest.approx(run.uncontrolled.series("tap_l"))


def test_with_no_tracker_they_are_ordinary_tanks(spring):
    run = simulate(spring.but(tracker="none", safety="none", amplitude=0.33))
    assert run.power_kw.mean() > 50
    assert np.array_equal(run.power_kw, run.uncontrolled.series("power_kw"))


def test_what_models_only_houses_refuses_them(spring, tmp_path):
    with pytest.raises(InputError, match="houses alone"):
        identify_simulated(spring, [30.0])
    with pytest.raises(InputError, match="study has none"):
        run_study(spring.scenario, tmp_path)


def test_an_event_sheds_most_of_their_load_and_they_come_back_in_turn():
    settings = {"water_heaters": 1, "houses": {"mode": "off"}, "safety": "none"}
    event = {"start_min": 3, "minutes": 20}
    run = simulate(load_scenario(start=MORNING, minutes=38, event=event, **settings))
    ours, usual = run.summary["event"]["controlled"], run.summary["event"]["usual"]
    assert ours["water_heaters_shed_pct"] > 70
    assert ours["new_peak_pct"] < 10 < 30 < usual["new_peak_pct"]
    assert run.power_kw[-100:].mean() > 3 * run.power_kw[200:600].mean()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"water_heaters": 1.5}, "water_heaters"),
        ({"houses": {"mode": "off"}}, "nothing to control; add --water-heaters"),
        ({"hot_water_draws": "draws.csv"}, "no home has a tank"),
        ({"water_heaters": 1, "tracker": "aggregate"}, "no model of a water heater"),
        ({"water_heaters": 1, "safety": "block"}, "cannot plan for water heaters"),
        ({"water_heaters": 1, "world": {"models": "known"}}, "use learned"),
        ({"water_heaters": 1, "hot_water_draws": "absent.csv"}, "absent.csv"),
    ],
)
def test_bad_settings_name_their_cause(settings, cause):
    with pytest.raises(InputError, match=cause):
        Case.prepare(load_scenario(minutes=1, **settings))
