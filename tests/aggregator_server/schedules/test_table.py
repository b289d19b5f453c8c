"""Schedules as people make them."""

import re
from datetime import UTC, datetime, time
from pathlib import Path

import openpyxl
import pytest
from typer.testing import CliRunner

from aggregator_server.schedules.entries import MAX_ENTRIES, Entry
from aggregator_server.schedules.table import read_schedule
from feedersafe.errors import InputError
from feedersafe_cli.main import app

AT = datetime(2027, 7, 16, 18, tzinfo=UTC).timestamp()
AWARD = Entry("award", AT, AT + 1800, 1200.0)
HEAD = "start (UTC),end,assigned_kw,baseline_kw,reduction_kw\n"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "s.csv").write_text(text, "utf-8")
        return read_schedule(tmp_path / "s.csv").entries

    return read


@pytest.mark.parametrize(
    "text",
    [
        "start,end,assigned_kw\n2027-07-16T14:00-04:00,2027-07-16T18:30Z,1200",
        "Start (EPT),Assigned (MW)\n7/16/2027 2:00 PM,1.2",
        "start_utc,end_utc,award_mw\n2027-07-16 18:00,2027-07-16 18:30,1.2",
        "Start Time (America/New York),End Time,MW\n2027-07-16 14:00,14:30,1.2",
        "start Europe/Berlin,kW\n2027-07-16 20:00,1200",
        "start （UTC+2）,kW\n2027-07-16 20:00,1200",
        "Date/Time (UTC),Regulation (kW)\n2027-07-16 18:00,1200",
        "Awards\nTime zone: Europe/Berlin\n\nDate;From;To;Power [MW]\n16.07.2027;20:00;20:30;1,2",
        "Start date,Start time,End date,End time,TZ,kW\n2027-07-16,14:00,2027-07-16,14:30,ET,1200",
        "Start date,End date,zone,kW\n2027-07-16 14:00,2027-07-16 14:30,-04:00,1200",
        "start,Duration (min),Type,MW\n2027-07-16 14:00 ET,30,Regulation,1.2",
        "datetime_beginning_ept,datetime_beginning_utc,reg_mw\n7/16/2027 14:00,7/16/2027 18:00,1.2",
        f"start,end,assigned (W),price\n{AT:.0f},{AT + 1800:.0f},1200000,31",
        "start (UTC),assigned,unit\n2027-07-16 18:00,1.2,MW",
        "All values in MW\nstart (UTC),assigned\n2027-07-16 18:00,1.2",
        "start (UTC),assigned,Regulation (MW/min)\n,MW,\n2027-07-16 18:00,1.2,9",
        'start,zone,MW\n2027-07-16 20:00,"(UTC+01:00) Amsterdam, Berlin, Bern",1.2',
        "start,zone,MW\n2027-07-16 11:00,(UTC-07:00) Arizona,1.2",
        "start,zone,MW\n2027-07-16 19:00,GMT Standard Time,1.2",
        "Time zone: (GMT-08:00) Pacific Time (US & Canada)\nstart,MW\n2027-07-16 11:00,1.2",
        "start (CET/CEST),MW\n2027-07-16 20:00,1.2",
        "start (UTC),MW\n46584.75,1.2",
        "start,MW\n2027-07-16T18:30Z,0\n2027-07-16T18:00Z,1.2",
    ],
)
def test_each_spelling_gives_the_same_award(read, text):
    assert read(text) == (AWARD,)


def test_a_workbook_gives_its_dates_and_times(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Start (EDT)", "End", "Assigned MW"])
    book.active.append([datetime(2027, 7, 16), time(14), time(14, 30), 1.2])
    book.save(tmp_path / "s.xlsx")
    assert read_schedule(tmp_path / "s.xlsx").entries == (AWARD,)


def test_an_event_may_overlap_an_award_and_may_end_at_midnight(read):
    text = "kind,start (UTC),end,kW,Target reduction (MW),name\n"
    text += "award,2027-07-16 18:00,18:30,1200,,\nevent,2027-07-16 18:00,19:00,,0.5,hot\n"
    assert read(text + "Peak event,2027-07-16 22:00,00:00,,,") == (
        AWARD,
        Entry("event", AT, AT + 3600, 500.0, None, "hot"),
        Entry("event", AT + 4 * 3600, AT + 6 * 3600),
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            HEAD + "2027-07-16 18:00,19:00,5\n2027-07-16 18:30,20:00,5",
            "s.csv:3: the award from 2027-07-16T18:30:00Z overlaps that of ",
        ),
        (HEAD + "2027-07-16 18:00,19:00,-5", ":2: the assigned power, -5 kW, is negative"),
        (HEAD + "2027-07-16 18:00,19:00,,,-5", ":2: the reduction, -5 kW, is negative"),
        (HEAD + "2027-07-16 18:00,19:00,NaN", ":2: column assigned_kw: 'NaN' is not a number"),
        (HEAD + "2027-07-16 18:00,19:00,5,4", ":2: the assigned power, 5 kW, is more than"),
        (HEAD + "2027-07-16 18:00,17:00,5", ":2: its end, 2027-07-16T17:00:00Z, is not after"),
        (HEAD + "2027-07-16 18:00,22:30,,,5", ":2: the event lasts 4.5 hours, and 4 is the most"),
        (HEAD + "2027-07-16 18:00,19:00,5,,5", ":2: column assigned_kw: an event does not take"),
        (HEAD + "2027-07-16 18:00,19:00", ":2: has no power"),
        (HEAD + "2027-07-16 18:00,,5", ":2: column end: the cell is empty"),
        (HEAD + "18:00,19:00,5", ":2: column start: '18:00' has no date"),
        (HEAD + "1927-07-16 18:00,19:00,5", ":2: its times are not between"),
        (HEAD + "7/8/2027 18:00,19:00,5", "could be 2027-07-08 or 2027-08-07"),
        ("start,MW\n2027-07-16T18:00Z,1200", ":2: the assigned power, 1,200,000 kW, is over"),
        ("start,MW\n2027-07-16 18:00,1", ":2: column start: '2027-07-16 18:00' has no time zone"),
        ("start (IST),MW\n2027-07-16 18:00,1", "the zone 'IST' is not known"),
        ("start,zone,MW\n2027-07-16 18:00,PECO,1", "the zone 'PECO' is not known"),
        ("start,zone,MW\n2027-07-16 18:00,(UTC-06:00) Central America,1", "is not known"),
        ("start,zone,MW\n2027-07-16 18:00,Eastern Standard Time,1", "could be in UTC-05:00, or"),
        ("start,Release,MW\n2027-07-16T18:00Z,19:00,1", "is column 'Release' the end?"),
        ("start,assigned (kW),unit\n2027-07-16T18:00Z,1,MW", "in kW by its heading, and in MW"),
        ("start (ET),MW\n2027-11-07 01:30,1", "comes twice in America/New_York"),
        ("start (ET),MW\n2027-03-14 02:30,1", "does not exist in America/New_York"),
        ("start,assigned\n2027-07-16T18:00Z,1", ":1: column 'assigned' names no unit"),
        ("start,assigned (MWh)\n2027-07-16T18:00Z,1", "is in MWh (energy)"),
        ("start,duration,MW\n2027-07-16T18:00Z,1,1", "column 'duration' names no unit"),
        ("start,ennd,MW\n2027-07-16T18:00Z,19:00,1", "did you mean 'end'"),
        ("start,reduction_kw\n2027-07-16T18:00Z,1", ":2: the event needs an end or a duration"),
        ("start,end\n2027-07-16T18:00Z,19:00", "has no column of power"),
        ("when,MW\n2027-07-16T18:00Z,1", "no column 'start'"),
        ("start,MW\n" + "2027-07-16T18:00Z,1\n" * (MAX_ENTRIES + 1), "holds at most 3,000"),
    ],
    ids=lambda text: text[-30:],
)
def test_a_bad_schedule_is_refused_with_its_row_and_cause(read, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(text)


def test_the_command_shows_the_example():
    example = Path(__file__).parents[3] / "examples" / "schedules" / "day.csv"
    shown = CliRunner().invoke(app, ["schedule", str(example)]).output
    assert "2027-07-16T21:00:00Z  2027-07-16T23:00:00Z  evening peak  1,500.0" in shown
    assert "awards: 2, for 2.025 MW·h; events: 2" in shown
