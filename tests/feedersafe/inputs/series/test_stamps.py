from datetime import UTC, date, datetime

import pytest

from feedersafe.errors import InputError
from feedersafe.inputs.series.stamps import EPOCH, parse_stamp, parse_start, settle_days


@pytest.mark.parametrize(
    "text",
    [
        "2020-07-16T13:00",
        "2020/7/16 13:00:00.000",
        "7/16/2020 1:00:00 PM",
        "7/16/20 1:00\u202fp.m.",
        "16/07/2020 13:00",
        "16.7.2020 13.00.00",
        "16-Jul-20 1pm",
        "16JUL2020:13:00:00",
        "Thursday, July 16th, 2020, 13:00",
        "20200716T130000",
    ],
)
def test_every_spelling_gives_the_same_moment(text):
    assert parse_start(text) == datetime(2020, 7, 16, 13)


@pytest.mark.parametrize(
    "text", ["17:00Z", "13:00-04:00", "13:00 -0400", "1:00 PM EDT", "22:30+05:30"]
)
def test_zone_is_kept(text):
    assert parse_start(f"2020-07-16 {text}") == datetime(2020, 7, 16, 17, tzinfo=UTC)


def test_twelve_is_the_first_hour_of_each_half_day():
    assert parse_stamp("12:00:02 AM").clock_s == 2
    assert parse_stamp("12:00:02 PM").clock_s == 12 * 3600 + 2


@pytest.mark.parametrize(
    "text", ["", "noon", "10:00", "36000", "2020-02-30", "2020-07-16T25:00", "2020-07-16 13:00 PM"]
)
def test_start_that_is_no_moment_is_refused(text):
    with pytest.raises(InputError, match="is not a date and time"):
        parse_start(text)


def test_ambiguous_start_is_refused():
    with pytest.raises(InputError, match="2020-03-04 or 2020-04-03"):
        parse_start("03/04/2020 10:00")


def first_day(texts, hint=None):
    days, notes = settle_days([parse_stamp(text).day for text in texts], hint, "f")
    return date.fromordinal(EPOCH.toordinal() + next(iter(days.values()))).isoformat(), bool(notes)


@pytest.mark.parametrize(
    ("texts", "hint", "expected"),
    [
        (["03/04/2020", "13/04/2020"], None, ("2020-04-03", False)),
        (["03/04/2020", "04/04/2020"], None, ("2020-04-03", True)),
        (["03/04/2020", "03/05/2020"], None, ("2020-03-04", True)),
        (["03.04.2020"], None, ("2020-04-03", False)),
        (["03/04/2020"], "day-first", ("2020-04-03", False)),
        (["03/04/2020"], date(2020, 3, 4), ("2020-03-04", True)),
    ],
)
def test_order_is_settled_by_evidence_and_any_inference_is_noted(texts, hint, expected):
    assert first_day(texts, hint) == expected


@pytest.mark.parametrize(
    ("texts", "hint", "message"),
    [
        (["03/04/2020"], None, "ambiguous.*--date-order"),
        (["03/04/2020", "04/03/2020"], date(2020, 3, 4), "ambiguous"),
        (["13/04/2020", "04/14/2020"], None, "use one order"),
        (["13/04/2020"], "month-first", "cannot be read month-first"),
    ],
)
def test_order_is_never_guessed(texts, hint, message):
    with pytest.raises(InputError, match=message):
        first_day(texts, hint)
