import json
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from typer.testing import CliRunner

from feedersafe.errors import InputError
from feedersafe.verification.ten_in_ten import nerc_holidays
from feedersafe_cli.main import app
from simulator.verification.verify import verify

ZONE = ZoneInfo("America/Los_Angeles")
FRIDAY = datetime(2025, 7, 11, 17, tzinfo=ZONE)
HOUR = timedelta(hours=1)
HOMES = 20


def usual_kw(home, at):
    """Each home draws 2 kW from 17:00 to 21:00 on a working day, and otherwise 1 kW."""
    is_working = at.weekday() < 5 and (at.month, at.day) != (7, 4)
    return 2.0 if is_working and 17 <= at.hour < 21 else 1.0


@pytest.fixture
def files(tmp_path):
    """Every event takes 0.5 kW for two hours from each home but the first `controls`."""

    def files(
        events=(FRIDAY,), days=25, kw=usual_kw, controls=0, stamp=datetime.isoformat, length=2
    ):
        first = (max(events) - timedelta(days=days)).replace(hour=0, minute=0).astimezone(UTC)
        rows = ["meter,start,kWh"]
        for home in range(HOMES):
            for at in ((first + n * HOUR).astimezone(ZONE) for n in range(24 * days + 24)):
                sheds = home >= controls and any(e <= at < e + length * HOUR for e in events)
                if (drawn := kw(home, at)) is not None:
                    rows.append(f"{home:03},{stamp(at)},{drawn - 0.5 * sheds}")
        (tmp_path / "meters.csv").write_text("\n".join(rows))
        rows = [f"event,{e.isoformat()},{(e + length * HOUR).isoformat()},<b>" for e in events]
        (tmp_path / "events.csv").write_text("\n".join(["kind,start,end,name", *rows]))
        (tmp_path / "group.csv").write_text("\n".join(["meter", *map(str, range(controls))]))
        return tmp_path / "meters.csv", tmp_path / "events.csv"

    return files


def test_ten_in_ten_leaves_out_weekends_holidays_and_other_events(files):
    event = verify(*files([FRIDAY - timedelta(days=2), FRIDAY])).summary["events"][1]
    assert (event["shed_kw"], event["low_kw"], event["high_kw"]) == (10, 10, 10)
    assert (event["homes"], event["shed_kwh"], len(event["baseline_days"])) == (HOMES, 20, 10)
    assert event["baseline_days"][0] == "2025-06-25"
    left_out = event["days_left_out"]
    assert [left_out[f"2025-07-0{day}"] for day in (4, 5, 9)] == [
        "a holiday",
        "a weekend",
        "it had an event",
    ]
    assert [hour["actual_kw"] for hour in event["hours"]] == [20] * 4 + [30, 30, 40, 40, 20]


@pytest.mark.parametrize(("hotter", "shed_kw", "high_kw"), [(1.1, 10, 10), (1.5, -2, 10)])
def test_the_adjustment_stops_at_a_fifth_and_the_interval_allows_for_it(
    files, hotter, shed_kw, high_kw
):
    def kw(home, at):
        is_today = at.date() == FRIDAY.date()
        return usual_kw(home, at) * (hotter if is_today else 1) + 9 * (at == FRIDAY - HOUR)

    (event,) = verify(*files(kw=kw)).events
    assert (event.shed.shed_kw, event.shed.high_kw) == pytest.approx((shed_kw, high_kw))
    assert any("understated" in note for note in event.measured.notes) == (hotter > 1.2)


def test_meters_and_days_that_lack_readings_are_left_out_by_name(files):
    def kw(home, at):
        missing = (
            (home == 0 and at == FRIDAY)
            or (home == 1 and at < FRIDAY - timedelta(days=3))
            or (home == 2 and at.day == 8)
            or (home > 9 and at.day == 10)
        )
        return None if missing else usual_kw(home, at)

    (event,) = verify(*files(kw=kw)).events
    assert (event.shed.shed_kw, [*event.measured.meters_left_out]) == (9, ["000", "001"])
    assert (
        event.measured.days_left_out[date(2025, 7, 10)]
        == "readings are missing from 10 of 18 meters"
    )


def test_an_event_on_a_day_off_is_measured_against_days_off(files):
    (event,) = verify(*files([FRIDAY + timedelta(days=1)])).events
    assert (event.shed.shed_kw, len(event.measured.days)) == (10, 4)


def test_a_second_event_of_a_day_is_adjusted_by_the_hours_before_the_first(files):
    events = verify(*files([FRIDAY - 3 * HOUR, FRIDAY])).events
    assert [event.shed.shed_kw for event in events] == [10, 10]


@pytest.mark.parametrize(
    ("stamp", "zone"),
    [
        (datetime.isoformat, None),
        (lambda at: f"{at:%F %R}", None),
        (lambda at: f"{at.astimezone(UTC):%F %R}Z", "America/Los_Angeles"),
    ],
    ids=["offsets", "no zone", "UTC"],
)
def test_the_baseline_keeps_the_homes_time_of_day_through_a_clock_change(files, stamp, zone):
    friday = datetime(2025, 11, 7, 17, tzinfo=ZONE)
    (event,) = verify(*files([friday], stamp=stamp), time_zone=zone).events
    assert event.shed == (10, 10, 10)


def test_a_control_group_needs_no_history_and_follows_a_hot_day(files, tmp_path):
    paths = files(days=0, kw=lambda home, at: home / 10 + at.hour, controls=5)
    (event,) = verify(*paths, "control-group", control_group=tmp_path / "group.csv").events
    assert (*event.shed, event.measured.controls) == pytest.approx((7.5, 7.5, 7.5, 5))
    assert (event.measured.baseline_kw - event.measured.actual_kw)[:5] == pytest.approx(
        [0] * 4 + [7.5]
    )


def test_an_event_between_meter_intervals_is_measured_on_the_whole_ones(files, tmp_path):
    paths = files([FRIDAY + HOUR / 2], days=0, controls=5)
    (event,) = verify(*paths, "control-group", control_group=tmp_path / "group.csv").events
    (note,) = event.measured.notes
    assert (event.shed_kwh, note[:26]) == (7.5, "only 60 of its 120 minutes")


def test_a_group_may_be_drawn_afresh_for_each_event(files, tmp_path):
    paths = files([FRIDAY - timedelta(days=1), FRIDAY], days=2, controls=5)
    rows = [f"{home},{FRIDAY.astimezone(UTC) + timedelta(seconds=2)}" for home in range(5)]
    (tmp_path / "group.csv").write_text("\n".join(["meter,start", *rows]))
    first, second = verify(*paths, "control-group", control_group=tmp_path / "group.csv").summary[
        "events"
    ]
    assert (first["shed_kw"], second["shed_kw"]) == (None, 7.5)
    assert "needs at least 3 meters" in first["not_measured"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"days": 13}, "needs 10 working days .* has 8"),
        ({"events": [FRIDAY + HOUR / 2], "length": 1}, "no whole meter interval of 60 minutes"),
        ({"kw": lambda home, at: 1 if at < FRIDAY else None}, "does not cover it"),
        ({"kw": lambda home, at: 1 if at.hour != 14 else None}, "no meter has every reading"),
    ],
)
def test_too_little_data_gets_a_message_and_no_figure(files, options, message):
    with pytest.raises(InputError, match=f"too little data .*{message}"):
        verify(*files(**options))


def test_files_that_cannot_be_matched_are_refused(files, tmp_path):
    paths = files([FRIDAY.astimezone(UTC)], days=1, stamp=lambda at: f"{at:%F %R}")
    with pytest.raises(InputError, match=r"could be local or in UTC .* --time-zone"):
        verify(*paths)
    (tmp_path / "group.csv").write_text("meter\nthermostat-1")
    with pytest.raises(InputError, match="none of its meters is in"):
        verify(*paths, "control-group", control_group=tmp_path / "group.csv", time_zone="UTC")


def test_holidays_are_nercs_unless_a_file_gives_them(files, tmp_path):
    assert sorted(f"{day:%m-%d}" for day in nerc_holidays(2027)) == [
        "01-01",
        "05-31",
        "07-05",
        "09-06",
        "11-25",
        "12-25",
    ]
    (tmp_path / "off.csv").write_text("date\n2025-07-10")
    days = verify(*files(), holidays=tmp_path / "off.csv").events[0].measured.days
    assert (date(2025, 7, 4) in days, date(2025, 7, 10) in days) == (True, False)


def test_the_command_prints_json_and_writes_its_report(files, tmp_path):
    meters, events = files([FRIDAY - timedelta(days=22), FRIDAY])
    options = {
        "meter-data": meters,
        "schedule": events,
        "method": "ten-in-ten",
        "out": tmp_path / "v",
    }
    done = CliRunner().invoke(
        app, ["verify", "--json", *(f"--{k}={v}" for k, v in options.items())]
    )
    assert [event["shed_kw"] for event in json.loads(done.stdout)["events"]] == [None, 10]
    assert "read meters.csv: 20 meters" in done.stderr
    page = (tmp_path / "v" / "report.html").read_text("utf-8")
    assert [
        text
        for text in ("10.0 kW", "left out: a holiday", "is not measured", "&lt;b&gt;")
        if text not in page
    ] == []


def test_real_homes_shed_nothing_on_days_with_no_event(data, tmp_path):
    kwh = np.loadtxt(data / "households" / "homes_fontana_hourly.csv", delimiter=",", skiprows=2)[
        :, 4:
    ]
    first = datetime(2016, 8, 1)
    rows = [f"{first + n * HOUR}," + ",".join(map(str, row)) for n, row in enumerate(kwh)]
    header = "time (PST)," + ",".join(f"home{n}_kwh" for n in range(17))
    (tmp_path / "meters.csv").write_text("\n".join([header, *rows]))
    days = [first + timedelta(days=n, hours=16) for n in range(30, 365, 8)]
    rows = [f"event,{day},{day + 3 * HOUR}" for day in days if day.weekday() < 5]
    (tmp_path / "events.csv").write_text("\n".join(["kind,start (PST),end", *rows]))
    events = verify(tmp_path / "meters.csv", tmp_path / "events.csv").summary["events"]
    shed, low, high, baseline = (
        np.array([e[key] for e in events])
        for key in ("shed_kw", "low_kw", "high_kw", "baseline_kw")
    )
    assert abs(shed.mean()) < 0.05 * baseline.mean()
    assert np.mean((low < 0) & (high > 0)) >= 0.8
