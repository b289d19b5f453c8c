from datetime import datetime, timedelta

import numpy as np
import pytest

from feedersafe.errors import InputError
from feedersafe.signals import read_signal

FIRST = datetime(2020, 7, 16, 12)


def write(tmp_path, headings, form, step_s, first=FIRST):
    """200 rows whose value is a thousandth of their number."""
    moments = [first + timedelta(seconds=step_s * row) for row in range(200)]
    rows = [
        f"{form(moment) if callable(form) else moment.strftime(form)},{row / 1000}"
        for row, moment in enumerate(moments)
    ]
    (tmp_path / "s.csv").write_text("\n".join([f"{headings},signal", *rows]), encoding="utf-8")
    return tmp_path / "s.csv"


def row_at(path, start):
    return round(1000 * read_signal(path, start=start, minutes=1).values[0], 6)


@pytest.mark.parametrize(
    ("headings", "form", "step_s"),
    [
        ("Date,Hour", "%m/%d/%Y,%H", 3600),
        ("Hour,Date", "%H,%Y%m%d", 3600),
        ("Date,Hour Ending", "%Y-%m-%d 00:00:00,%H", 3600),
        ("Date,Hour", "%Y-%m-%d,%H00", 3600),
        ("Date,Hour,AM/PM", "%Y-%m-%d,%I,%p", 3600),
        ("Date,Time", "%Y-%m-%d,%H", 3600),
        ("Date,Time", "%Y-%m-%d,%H%M", 1800),
        ("Date,Time", "%Y-%m-%d,%H%M%S", 30),
        ("Date,Time", "%Y-%m-%d 0:00,%H:%M:%S", 30),
        ("Date,Hour,Minute,Second", "%d.%m.%Y,%H,%M,%S", 30),
        ("Date,Time,Sec", "%Y-%m-%d,%H:%M,%S", 30),
        ("Timestamp,Second", "%Y-%m-%d %H:%M,%S", 30),
        ("Timestamp,Year,Hour,Minute", "%Y-%m-%d %H:%M,%Y,%H,%M", 60),
        ("Year,Month,Day,Hour,Minute", "%Y,%m,%d,%H,%M", 900),
        ("Day,Month,Year,Time", "%d,%B,%y,%H:%M", 900),
        ("YYYY,MM,DD,hh,mm,ss", "%Y,%m,%d,%H,%M,%S", 30),
        ("Year,Day of Year,Hour (0-23)", "%Y,%j,%H", 3600),
        ("Month,Day,Hour", "%m,%d,%H", 3600),
        ("Hour,Minute,Second", "%H,%M,%S", 30),
        ("obs_year,obs_month,obs_day,obs_hour", "%Y,%m,%d,%H", 3600),
        ("YY,MM,DD,hh,mm,\nyr,mo,dy,hr,mn", "%Y,%m,%d,%H,%M", 900),
        ("Date,HE", "%Y-%m-%d,HE%H", 3600),
        ("Date,Hour", lambda t: f"{t:%F},{t:%H}" if t.hour in (0, 12) else f",{t:%H}", 3600),
        ("Date,HE,Minute", lambda t: f"{t:%F},{t.hour + 1},{t.minute}", 900),
        ("Date,time_s", lambda t: f"{t:%F},{t.hour * 3600 + t.minute * 60}", 900),
        ("Month,Day,Hour", lambda t: f"{t:%m,%d},{(int(f'{t:%j}') - 1) * 24 + t.hour}", 3600),
    ],
)
def test_time_split_over_columns_is_one_time(tmp_path, headings, form, step_s):
    path = write(tmp_path, headings, form, step_s)
    assert row_at(path, FIRST + timedelta(seconds=150 * step_s)) == 150


@pytest.mark.parametrize("headings", ["time_s,D,H,M", "time_s,H 1,H 2,H 3"])
def test_labels_are_not_taken_for_parts_of_a_time(tmp_path, headings):
    path = write(tmp_path, headings, lambda t: f"{(t - FIRST).seconds},1,1,1", 2)
    assert row_at(path, "0:01") == 30
    assert read_signal(path, column=headings.split(",")[2]).values[0] == 1


def test_dates_with_no_known_column_of_times_are_refused_for_that(tmp_path):
    with pytest.raises(InputError, match="dates repeat, and no column of times of day"):
        read_signal(write(tmp_path, "Date,Period", "%Y-%m-%d,%H", 3600))


def test_part_beyond_its_range_is_named(tmp_path):
    path = write(tmp_path, "Date,Hour,Minute", "%Y-%m-%d,%H,%M", 60)
    path.write_text(path.read_text().replace("16,12,30", "16,12,75"))
    with pytest.raises(InputError, match=r"s.csv:32: .* 12 75' is not a time; .* 'Hour', 'Minute'"):
        read_signal(path)


@pytest.mark.parametrize(
    ("heading", "hours"),
    [
        ("time (UTC)", 0),
        ("TimestampUTC", 0),
        ("datetime_beginning_utc", 0),
        ("timegmt", 0),
        ("Time (Z)", 0),
        ("Time (EST)", -5),
        ("Time (Eastern Standard Time)", -5),
        ("datetime_beginning_ept", -4),
        ("Time [America/Los_Angeles]", -7),
        ("Time GMT−04:00", -4),
        ("time UTC+5:30", 5.5),
        ("time (-06:00)", -6),
    ],
)
def test_zone_in_a_heading_is_honoured_in_any_spelling(tmp_path, heading, hours):
    path = write(tmp_path, heading, "%Y-%m-%d %H:%M", 1800)
    assert row_at(path, "2020-07-17T12:00Z") == 48 + 2 * hours


@pytest.mark.parametrize(
    ("headings", "form"),
    [
        ("Date,Hour (UTC)", "%Y-%m-%d,%H"),
        ("Time (UTC)", "%H:%M"),
        ("# Time Zone -> Etc/UTC\nTime", "%Y-%m-%d %H:%M"),
        ("Time,Zone", "%Y-%m-%d %H:%M,GMT"),
        ("Date,Hour,Zone", "%Y-%m-%d,%H,+00:00"),
    ],
)
def test_zone_counts_however_the_time_is_laid_out(tmp_path, headings, form):
    assert row_at(write(tmp_path, headings, form, 3600), "2020-07-16T13:00-04:00") == 5


def test_unknown_zone_is_refused_by_name_only_where_it_matters(tmp_path):
    path = write(tmp_path, "Time (IST)", "%Y-%m-%d %H:%M", 3600)
    assert row_at(path, "2020-07-16T13:00") == 1
    with pytest.raises(InputError, match="zone 'IST' is not known"):
        row_at(path, "2020-07-16T13:00Z")


def test_named_zone_carries_a_series_across_its_clock_change(tmp_path):
    def wall_clock(moment):
        return f"{moment - timedelta(hours=moment.hour >= 2):%F %T}"

    path = write(tmp_path, "Time (ET)", wall_clock, 60, datetime(2020, 11, 1))
    assert read_signal(path).values[::30] == pytest.approx(np.arange(200) / 1000)


@pytest.mark.parametrize(
    ("heading", "unit_s"), [("TimeMS", 0.001), ("timemin", 60), ("Time [µs]", 1e-6), ("t (m)", 60)]
)
def test_unit_of_elapsed_time_is_honoured_in_any_spelling(tmp_path, heading, unit_s):
    path = write(tmp_path, heading, lambda t: (t - FIRST).total_seconds() / unit_s, 30)
    assert row_at(path, "0:10") == 20
