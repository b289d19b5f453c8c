import pytest

from feedersafe.errors import InputError
from simulator.setup.homes.household_file import read_household_loads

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


def test_a_short_gap_is_held_and_noted(tmp_path):
    loads = read(tmp_path, ROWS[:5] + ROWS[7:])
    assert loads.length_s == 3600
    assert "rows are missing" in loads.notes[0]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("00:40,0.5,", r":22: column 'b': the load is missing"),
        ("00:40,0.5", r":22: column 'b': the load is missing"),
        ("00:40,lots,1", r":22: column 'a': 'lots' is not a number"),
        ("00:40,0.5,1,7", r":22: .*4 cells"),
        ("00:40,-2,1", r":22: column 'a': -2 kW is negative"),
        ("00:40,0.5,3500", r":22: column 'b': 3500 kW is too much .* watts"),
        ("00:38,0.5,1", r":22: column 'time': the time repeats"),
        ("00:10,0.5,1", r":22: column 'time': the time is earlier"),
        ("soon,0.5,1", r":22: 'soon' is not a time"),
    ],
)
def test_a_bad_row_is_named_with_its_cause(tmp_path, row, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, [*ROWS[:20], row, *ROWS[21:]])


@pytest.mark.parametrize(
    ("header", "rows", "cause"),
    [
        ("time,a,b", ROWS[:5] + ROWS[20:], ":7: column 'time': comes 1920 s after"),
        ("time,a,b", ["noon?,1,1", *ROWS], ":2: has loads, but its time cannot be read"),
        ("time,a,b", [*ROWS[:2], "00:04,abc,1"], ":4: column '2': 'abc' is not a number"),
        ("time,a,b", ROWS[:1], "one row"),
        ("a,b", ["0.5,0.7", "0.3,0.2", "0.9,0.4"], "no column of times"),
    ],
)
def test_a_spoilt_file_is_refused(tmp_path, header, rows, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, rows, header)
