import numpy as np
import pytest

from simulator.engine.recorded_plant import RecordedPlant
from simulator.scenario import load_scenario
from simulator.setup.case import Case
from simulator.setup.homes.household_file import HouseholdLoads
from simulator.setup.homes.other_loads import Appliances, Households, Measured, total_kw


def test_appliances_step_as_measured_homes_do():
    mean_kw = np.linspace(0.45, 1.35, 400)
    loads = Appliances(mean_kw, seed=1)
    day_kw = np.array([total_kw(loads, time_s, 2) for time_s in range(0, 86_400, 60)])
    assert day_kw.mean() == pytest.approx(mean_kw.mean(), rel=0.02)
    assert day_kw[:, :100].mean() == pytest.approx(mean_kw[:100].mean(), rel=0.05)
    assert 0.6 < np.median(day_kw.std(axis=0) / day_kw.mean(axis=0)) < 1.7
    steps_kw = np.abs(np.diff(day_kw, axis=0))
    assert 3 < np.median(np.count_nonzero(steps_kw > 2, axis=0)) < 17
    assert np.percentile(steps_kw[steps_kw > 1e-9], [1, 99]) == pytest.approx([1.5, 7], abs=0.15)


def test_a_span_is_the_mean_of_its_ticks_in_any_order():
    loads = Appliances(np.full(50, 2.0), seed=1)
    ticks_kw = [total_kw(loads, time_s, 2) for time_s in range(-600, 600, 2)]
    total_kw(loads, 50_000, 30_000)
    assert total_kw(loads, -600, 1200) == pytest.approx(np.mean(ticks_kw, axis=0))


def test_a_measured_home_holds_each_reading_and_starts_again():
    edges_s, kw = np.array([0.0, 60, 120, 240]), np.array([[1.0, 5, 1], [0, 0, 0]])
    file = HouseholdLoads(edges_s, kw, edges_s[:-1], is_dated=False, is_in_utc=False)
    homes = Households(file, np.array([0, 0, 0, 1]), np.array([0.0, 60, 0, 0]))
    loads = Measured(homes, np.array([2, 2, 4, 0.5]))
    assert total_kw(loads, 58, 2) == pytest.approx([1, 5, 2, 0.5])
    assert total_kw(loads, 300, 2) == pytest.approx([5, 1, 10, 0.5])
    assert total_kw(loads, -480, 480) == pytest.approx([2, 2, 4, 0.5])


def test_a_run_and_its_earlier_hour_have_the_files_loads(tmp_path):
    def prepared(text):
        (path := tmp_path / "loads.csv").write_text(text)
        return Case.prepare(load_scenario(household_loads=path, minutes=1, as_is=True))

    steady = prepared("time,a\n00:00,1\n12:00,1\n")
    halves = prepared("time,a\n00:00,0\n12:00,2\n")
    drawn_kw = RecordedPlant(halves).houses.baseload_kw
    assert set(drawn_kw.round(6)) == {0, 2}
    assert (halves.population.baseload_kw == 1).all()
    # A minute before the start, each transformer carried what it does at the start.
    now, earlier = (
        [
            RecordedPlant(case).measurements[0].values[case.sites[0].limits.points.transformers]
            for case in (halves, steady)
        ],
        [case.sites[0].earlier_loading[-1] for case in (halves, steady)],
    )
    assert np.ptp(np.subtract(*now)) > 0.1
    assert np.subtract(*earlier) == pytest.approx(np.subtract(*now), abs=0.01)
