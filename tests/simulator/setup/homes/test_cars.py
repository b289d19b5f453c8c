from datetime import datetime, timedelta

import numpy as np
import pytest

from feedersafe.errors import InputError
from simulator.engine.recorded_plant import run_uncontrolled
from simulator.scenario import load_scenario
from simulator.setup.case import Case
from simulator.setup.homes.cars import Cars, read_car_sessions
from simulator.setup.party_inputs import territory

MONDAY, HOUR_S, DAY_S = datetime(2025, 7, 21), 3600, 86400
EVENING = {"start": "2025-07-21T18:00", "minutes": 0.2}


def saved(folder, text):
    (path := folder / "sessions.csv").write_text(text)
    return read_car_sessions(path)


def by_hour(cars, days=1):
    """kW, as [hours, houses]."""
    return np.array([cars.mean_kw(hour * HOUR_S, HOUR_S) for hour in range(24 * days)])


def test_a_larger_share_adds_cars_and_a_day_is_the_same_in_every_run():
    few, many = (Cars.draw(200, share, 3, MONDAY, DAY_S) for share in (0.25, 0.5))
    assert (few.has_car.sum(), many.has_car.sum()) == (50, 100)
    assert np.array_equal(by_hour(few), by_hour(many) * few.has_car)
    later = Cars.draw(200, 0.5, 3, MONDAY + timedelta(hours=18), HOUR_S)
    assert later.mean_kw(0, HOUR_S) == pytest.approx(by_hour(many)[18])
    assert later.mean_kw(0, HOUR_S).any()


def test_generated_sessions_load_a_feeder_as_the_measured_ones_do(data):
    file = read_car_sessions(data / "cars/ev_sessions_norway.csv")
    assert (len(file.cars), sum(len(car.kwh) for car in file.cars)) == (267, 35_377)
    generated_kw, measured_kw = (
        by_hour(Cars.draw(1500, 1, 0, MONDAY, 7 * DAY_S, source), 7).reshape(7, 24, -1).mean((0, 2))
        for source in (None, file)
    )
    assert measured_kw.sum() == pytest.approx(5.9, rel=0.1)
    assert generated_kw == pytest.approx(measured_kw, abs=0.08)
    assert 16 <= measured_kw.argmax() <= 23 and measured_kw.max() > 4 * measured_kw.min()


@pytest.mark.parametrize(
    "start", ["2019-03-05 22:30", "2019-03-05T22:30-07:00", "43529.9375", "1551825000"]
)
def test_a_files_session_keeps_its_time_of_day_its_energy_and_its_power(tmp_path, start):
    file = saved(tmp_path, f"Start,Energy (Wh),Power (kW)\n{start},14400,7.2\n")
    kw = by_hour(Cars.draw(1, 1, 0, MONDAY, DAY_S, file))[:, 0]
    assert kw.tolist() == pytest.approx([3.6, *[0] * 21, 3.6, 7.2])


def test_a_file_of_weeks_keeps_the_day_of_the_week(tmp_path):
    file = saved(tmp_path, "start,kwh\n2019-03-05 10:00,7.2\n2019-03-19 10:00,7.2\n")
    kw = by_hour(Cars.draw(30, 1, 0, MONDAY, 7 * DAY_S, file), 7).mean(axis=1)
    assert np.flatnonzero(kw).tolist() == [24 + 10]


def test_a_car_that_is_unplugged_early_shows_its_power(tmp_path):
    file = saved(
        tmp_path,
        "car;plugin_time;plugout_time;energy_session\n"
        "quick;01.03.2019 18:00;02.03.2019 07:00;20,5\n"
        "quick;14.03.2019 18:00;14.03.2019 18:30;5,5\n"
        "quick;15.03.2019 18:00;15.03.2019 18:01;30\n"
        "overnight;14.03.2019 18:00;15.03.2019 08:00;14\n"
        "unknown;14.03.2019 18:00;NA;14\n",
    )
    assert [car.kw.tolist() for car in file.cars] == [[11, 11, 11], [3.6], [7.2]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("start,kwh\n2019-03-05 10:00,7\nsoon,3\n", ":3: column start: 'soon' is not a date"),
        ("start,kwh\n18:00,7\n", "is not a date and time"),
        ("start,kwh\n2019-03-05,7\n", "no time of day"),
        ("start,kwh\n2019-03-05 10:00,7200\n", "above the most allowed"),
        ("start,kwh\n2019-03-05 10:00,0\n", "no session has any energy"),
        ("start,kwh\n01/02/2019 10:00,7\n05/03/2019 10:00,7\n", "--date-order"),
        ("start,end\n2019-03-05 10:00,2019-03-05 12:00\n", "no column 'energy_kwh'"),
        (
            "start,end,kwh\n2019-03-05 10:00,2019-03-05 12:00,7\n2019-03-05 11:00,,7\n",
            "add a column car",
        ),
    ],
)
def test_a_file_that_cannot_be_used_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        saved(tmp_path, text)


def test_sessions_with_no_share_are_refused():
    with pytest.raises(InputError, match="give --cars"):
        load_scenario(car_sessions="sessions.csv")


def test_cars_load_the_feeder_and_change_neither_it_nor_the_fleet():
    settings = {"feeder": "builtin-stressed", "enrolled": 0.5, **EVENING}
    plain, case = (Case.prepare(load_scenario(cars=share, **settings)) for share in (0, 1))
    assert case.sites[0].feeder.branches == plain.sites[0].feeder.branches
    assert case.sites[0].earlier_loading.sum() > plain.sites[0].earlier_loading.sum()
    before, after = run_uncontrolled(plain), run_uncontrolled(case)
    assert np.array_equal(after.series("power_kw"), before.series("power_kw"))
    cars_kw = [
        one.cars.mean_kw(60, 2).sum() for one in (case.population, case.unenrolled.population)
    ]
    added_kw = after.series("feeder_kw")[0] - before.series("feeder_kw")[0]
    assert min(cars_kw) > 0 and sum(cars_kw) < added_kw < 1.2 * sum(cars_kw)
    assert after.ageing_h > before.ageing_h


def test_an_operator_learns_of_cars_only_from_its_meters():
    plain, case = (
        Case.prepare(load_scenario(cars=share, world={"telemetry": "utility"}, **EVENING))
        for share in (0, 1)
    )
    before, after = (territory(one, one.sites[0]) for one in (plain, case))
    assert after.feeder == before.feeder and after.earlier_loading is None
    assert np.array_equal(after.baseload_kw, before.baseload_kw)
    added_kw = (after.past_intervals.meter_kw - before.past_intervals.meter_kw)[-4]
    cars_kw = case.sites[0].loads.by_meter(case.population.cars.mean_kw(-3600, 900))
    arrived = ~np.isnan(added_kw)
    assert cars_kw[arrived].any() and added_kw[arrived] == pytest.approx(cars_kw[arrived])
