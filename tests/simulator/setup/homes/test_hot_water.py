import gzip

import numpy as np
import pytest

from feedersafe.errors import InputError
from simulator.setup.homes.hot_water import DAY_S, generated_draws, read_draws

TABLE = "home,minute,mixed_l,hot_l\na,420,8,0\na,421,4,1.5\nb,1860,6,\n"


def read(tmp_path, content, count=2):
    path = tmp_path / "draws.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_draws(path, count, 0)


def test_generated_draws_follow_the_household_and_the_time_of_day():
    occupants = np.repeat([1, 5], 200)
    draws = generated_draws(occupants, 3)
    by_hour = np.array([sum(draws.litres(3600 * hour, 3600)) for hour in range(-24, 0)])
    alone, five = by_hour.sum(axis=0).reshape(2, -1).mean(axis=1)
    assert 80 < alone < five / 2 < 250
    assert by_hour[7].sum() > 5 * by_hour[2].sum()
    again = generated_draws(occupants, 3).litres(-DAY_S, DAY_S)
    assert sum(again) == pytest.approx(by_hour.sum(axis=0))


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        gzip.compress(TABLE.encode()),
        "Draws\n\nHome;Minute;Litres;Hot litres\nb;1860;6;0\na;421;4;1,5\na;420;5;0\na;420;3;0\n",
        "house,time,mixed_l,hot_l\na,2021-01-01 07:00,8,0\nA,2021-01-01 07:01:30,4,1.5\n"
        "b,44198.2916667,6,0\n",
    ],
)
def test_a_file_gives_each_minutes_litres_and_starts_again(tmp_path, content):
    draws = read(tmp_path, content)
    for first_s in (0, -2 * DAY_S):
        mixed_l, hot_l = draws.litres(first_s + 420 * 60 + 30, 60)
        assert (sorted(mixed_l), sorted(hot_l)) == ([0, 6], [0, 0.75])
        assert sorted(draws.litres(first_s + DAY_S, DAY_S)[0]) == [0, 6]


def test_gallons_are_converted_and_tanks_that_share_a_home_take_other_days(tmp_path):
    draws = read(tmp_path, "minute,gallons\n420,1\n1860,2\n3300,3\n", count=3)
    assert sorted(draws.litres(0, DAY_S)[0]) == pytest.approx([3.785, 7.57, 11.355])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (TABLE.replace("421,4", "421,-4"), "draws.csv:3: column mixed_l: -4 is below"),
        (TABLE.replace("421,4", "421,lots"), "draws.csv:3: column mixed_l: 'lots' is not a number"),
        (TABLE.replace("421,4", "421,90"), "draws.csv:3: 91.5 litres in a minute is more than"),
        (TABLE.replace("b,", ","), "draws.csv:4: column home: the cell is empty"),
        (TABLE.replace("minute", "hour"), "no column 'minute'"),
        ("minute,kwh\n1,2\n", "no column 'mixed_l'"),
        ("time,mixed_l\n07:00,2\n", "draws.csv:2: column time: '07:00' is not a date and time"),
        (TABLE + "Total,2701,18,1.5\n", "draws.csv:5: column home: this looks like a row of sums"),
        ("minute,mixed_l\n1,0\n", "has no draw"),
        ("minute,mixed_l\n", "has a header but no rows"),
        ("minute,mixed_l\n1,5\n", "1 home-days of draws, too few for 2 water heaters"),
        (gzip.compress(TABLE.encode())[:-9], "is a damaged gzip archive"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)
