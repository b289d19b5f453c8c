from datetime import datetime

import pytest

from feedersafe.errors import InputError
from simulator.adversaries.attacks import effects_on
from simulator.review.search import Reviewer
from simulator.scenario import load_scenario
from tests.feedersafe.feeder.conftest import in_process  # noqa: F401
from tests.feedersafe.feeder.models import save

pytestmark = pytest.mark.usefixtures("in_process")


def shape(name, usual, **by_hour):
    values = (by_hour.get(f"h{hour}", usual) for hour in range(1, 25))
    return f"New LoadShape.{name} npts=24 mult=({' '.join(map(str, values))})"


@pytest.fixture
def hours(tmp_path):
    def find(temperatures, pv_kw=0, **settings):
        """On a street whose load peaks at 19:00, and whose PV peaks at noon."""
        model = [
            "New Circuit.street basekv=11",
            "New Transformer.kiosk buses=[sourcebus lv] conns=[delta wye] kvs=[11 0.4]",
            shape("day", 0.7, h19=1, h4=0.5),
            shape("sun", 0, h12=1),
            *[f"New PVSystem.roof bus1=lv kv=0.4 pmpp={pv_kw} kva={pv_kw} daily=sun"] * (pv_kw > 0),
            *(
                f"New Load.no{n} phases=1 bus1=lv.{n % 3 + 1} kv=0.23 kw=5 daily=day"
                for n in range(12)
            ),
        ]
        if temperatures:
            rows = [
                f"2021-07-{day:02}T{hour:02}:00,{temperature}"
                for day, temperature in enumerate(temperatures, 1)
                for hour in range(24)
            ]
            weather = save(tmp_path, "\n".join(["time,temperature_c", *rows]), "weather.csv")
            settings["world"] = {"outdoor_file": weather}
        scenario = load_scenario(feeder=save(tmp_path, "\n".join(model)), minutes=5, **settings)
        return {hour.name: hour for hour in Reviewer(scenario, 5).hours}

    return find


def test_the_peak_is_on_the_hottest_day_at_the_models_busiest_hour(hours):
    found = hours([10, 36, 30])
    assert found["peak load"].start == datetime(2021, 7, 2, 19)
    assert (found["peak load"].outdoor_c, found["peak load"].net_load_kw) == (36, 60)
    # On the first day no unit runs, so there is nothing to shed.
    assert found["light load"].start.hour == 4
    assert found["light load"].start.day != 1


@pytest.mark.parametrize(
    ("pv_kw", "name"), [(30, "light load with generation"), (5, "most generation")]
)
def test_noon_is_tried_whether_or_not_pv_makes_it_the_lightest_hour(hours, pv_kw, name):
    hour = hours([30], pv_kw)[name]
    assert (hour.start.hour, hour.is_light) == (12, True)
    assert hour.net_load_kw == pytest.approx(42 - pv_kw, abs=1)


def test_with_no_weather_the_shapes_still_pick_the_hours(hours):
    assert [hour.start.hour for hour in hours(None).values()] == [19, 4]


def test_cars_move_the_peak_of_a_feeder_with_no_shapes_to_the_evening():
    assert 15 <= Reviewer(load_scenario(cars=0.5, minutes=5), 100).hours[0].start.hour <= 23


def test_water_heaters_alone_peak_with_the_morning_showers():
    scenario = load_scenario(water_heaters=0.3, houses={"mode": "off"}, minutes=5)
    reviewer = Reviewer(scenario, 20)
    assert 6 <= reviewer.hours[0].start.hour <= 9
    assert len(effects_on(reviewer.case, "line", 0).nonzero()[0]) > 0


@pytest.mark.parametrize(
    ("temperatures", "message"),
    [([5], "no unit runs"), ([30, "hot"], "hot"), ([95], "not a plausible")],
)
def test_weather_that_cannot_be_reviewed_is_refused(hours, temperatures, message):
    with pytest.raises(InputError, match=message):
        hours(temperatures)
