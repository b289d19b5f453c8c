from datetime import datetime

import pytest

from feedersafe.errors import InputError
from simulator.scenario import Scenario
from simulator.setup.case import Case
from simulator.setup.homes.household_file import read_household_loads
from simulator.setup.homes.other_loads import total_kw

ROWS = [f"00:{minute:02},0.5,{minute}.25" for minute in range(0, 60, 2)]


def read(tmp_path, rows, header="time,a,b"):
    (path := tmp_path / "loads.csv").write_text("\n".join([header, *rows]) + "\n")
    return read_household_loads(path)


def test_the_european_homes_are_a_day_by_the_minute(data):
    loads = read_household_loads(data / "households" / "european-lv-1min.csv")
    assert (loads.kw.shape, loads.length_s, loads.notes) == ((55, 1440), 86_400, ())
    assert loads.kw[1, [0, -1]].tolist() == [0.044, 1.042]


def test_a_heading_may_give_another_unit(tmp_path):
    rows = ["2020-07-16 00:00,500,0.25,2", "2020-07-16 00:15,1500,0.5,2"]
    loads = read(tmp_path, rows, "time,a (W),b_kwh,c kW")
    assert loads.kw.tolist() == [[0.5, 1.5], [1, 2], [2, 2]]


def test_real_homes_with_months_and_hours_but_no_days_are_a_year(data):
    loads = read_household_loads(data / "households" / "homes_fontana_hourly.csv")
    assert (loads.kw.shape, loads.kw[0, 1], loads.wall_s[1] % 86_400) == ((17, 8760), 0.851, 0)


def test_a_short_gap_is_held_and_noted(tmp_path):
    loads = read(tmp_path, ROWS[:5] + ROWS[7:])
    assert loads.length_s == 3600
    assert "rows are missing" in loads.notes[0]


def evenings(days=range(1, 29), month=7):
    """A home that charges a car from 18:00 to 20:00, and exports at noon."""
    kw = {18: 7, 19: 7, 12: -3}
    return [f"2025-{month:02}-{d:02} {h}:00,{kw.get(h, 1)}" for d in days for h in range(24)]


def test_a_missing_day_is_filled_from_the_others_and_a_sparse_home_is_left_out(tmp_path):
    rows = [row + "," + "2" * (n < 30) for n, row in enumerate(evenings([13, 14, 16, 17]))]
    loads = read(tmp_path, rows)
    assert loads.kw.shape == (1, 120)
    assert loads.kw[0, 48:72].tolist() == loads.kw[0, :24].tolist()
    assert [note[-4:] for note in loads.notes] == [": 24", "s: 1"]


def fleet_kw(tmp_path, **settings):
    """The homes' mean other load in the run's first minute, and the run's notes."""
    (tmp_path / "loads.csv").write_text("\n".join(["time (UTC),kW", *evenings()]))
    case = Case.prepare(Scenario(household_loads=tmp_path / "loads.csv", minutes=2, **settings))
    return total_kw(case.population.other_loads(0), 0, 60).mean(), " ".join(case.notes)


@pytest.mark.parametrize(
    ("start", "kw"),
    [("2025-07-21T18:30", 7), ("2030-01-01T14:30-04:00", 7), ("2025-07-21T12:00", -3)],
)
def test_a_run_can_keep_the_files_time_of_day(tmp_path, start, kw):
    assert fleet_kw(tmp_path, start=start, household_clock=True)[0] == pytest.approx(kw, abs=1e-5)


def test_a_run_that_does_not_ask_for_the_clock_sees_the_mean_and_is_told(tmp_path):
    kw, notes = fleet_kw(tmp_path, start="2025-07-21T18:30")
    assert kw == pytest.approx(32 / 24, abs=0.4)
    assert "household_clock=true" in notes
    with pytest.raises(InputError, match="give --start"):
        fleet_kw(tmp_path, household_clock=True)


def test_a_run_draws_its_days_from_its_own_season(tmp_path):
    loads = read(tmp_path, evenings(range(1, 32)) + evenings(month=8), "time,kW")
    days = loads.offsets_at_s(datetime(2027, 7, 3, 18), has_date=True, run_s=60) // 86_400
    assert (days.min(), days.max()) == (0, 15)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("00:40,lots,1", r":22: column 'a': 'lots' is not a number"),
        ("00:40,0.5,1,7", r":22: .*more cells"),
        ("00:40,0.5,3500", r"'b' at 0:40:00: 3500 kW is too much .* watts"),
        ("00:38,0.5,1", r":22: the time 0:38:00 repeats"),
        ("soon,0.5,1", r":22: 'soon' is not a time"),
    ],
)
def test_a_bad_row_is_named_with_its_cause(tmp_path, row, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, [*ROWS[:20], row, *ROWS[21:]])


@pytest.mark.parametrize(
    ("header", "rows", "cause"),
    [
        ("time,a,b", ROWS[:5] + ROWS[20:], "no rows from 0:08:00 to 0:40:00"),
        ("time,a,b", ["noon?,1,1", *ROWS], ":2: has loads, but its time cannot be read"),
        ("time,a,b", [*ROWS[:2], "00:04,abc,1"], ":4: column 'a': 'abc' is not a number"),
        ("time,a,b", ROWS[:1], "one row"),
        ("a,b", ["0.5,0.7", "0.3,0.2", "0.9,0.4"], "no column of times"),
    ],
)
def test_a_spoilt_file_is_refused(tmp_path, header, rows, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, rows, header)
