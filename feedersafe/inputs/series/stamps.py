"""Dates and times as people write them. 01/02/2020 keeps both senses until others settle it."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import date, datetime, timedelta, timezone
from functools import lru_cache
from typing import Literal, NamedTuple

from feedersafe.errors import InputError
from feedersafe.inputs.text import quoted

DateOrder = Literal["month-first", "day-first"]


class IfAmbiguous(NamedTuple):
    """An order that was given for several files, and so yields to the dates of each."""

    order: DateOrder


DateHint = DateOrder | IfAmbiguous | date | None
"""What settles ambiguous dates: their order, or a day that the file is known to hold."""

EPOCH = datetime(1970, 1, 1)
SERIAL_OF_EPOCH = 25_569  # Spreadsheets count days from 1900.

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
ZONE_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9},
    **{"akdt": -8, "akst": -9, "hst": -10, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
    **{"edt": -4, "est": -5, "cdt": -5, "cst": -6, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8},
}
_CLOCK = re.compile(
    r"(?P<date>.*?)(?:^|[ t_:])(?P<hour>\d{1,4}):(?P<minute>[0-5]?\d)"
    r"(?::(?P<second>[0-5]?\d(?:[.,]\d+)?))? ?(?:(?P<half>[ap])\.? ?m\.?)? ?"
    r"(?P<zone>[a-z]{1,4})? ?(?:(?P<sign>[+-])(?P<hours>[01]?\d):?(?P<minutes>[0-5]\d)?)?",
    re.ASCII,
)
_RESPELLINGS = (
    (re.compile(r"([+-]\d{4}) [a-z]{3,4}$"), r"\1"),  # 10:00:00 +0000 UTC
    (re.compile(r"^((?:19|20)\d{6})[t ]?(\d\d)(\d\d)(\d\d)"), r"\1 \2:\3:\4"),  # 20200716T100000
    (re.compile(r"^((?:19|20)\d{6})[t:](\d\d)(\d\d)$"), r"\1 \2:\3"),  # 20200716:1000
    (re.compile(r"(\d{4}.* \d\d?)\.(\d\d)\.(\d\d)$"), r"\1:\2:\3"),  # 16.7.2020 10.00.00
    (re.compile(r"(^| )(\d\d?) ?([ap]m)$"), r"\1\2:00 \3"),  # 1 pm
    (re.compile(r"^(\d{4}-\d\d-\d\dt\d\d)$"), r"\1:00"),
)
_WEEKDAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|(?<=\d)(st|nd|rd|th)\b")


class Day(NamedTuple):
    """Days since 1970 under each reading. None where that reading is no date."""

    month_first: int | None
    day_first: int | None


class Stamp(NamedTuple):
    day: Day | None
    clock_s: float | None
    offset_s: float | None = None


def parse_stamp(text: str) -> Stamp | None:
    """A date, a time of day or both; None for anything else."""
    if len(text) > 80:
        return None
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").casefold()
    text = " ".join(text.split()).removeprefix("'")
    for pattern, spelling in _RESPELLINGS:
        text = pattern.sub(spelling, text)
    if not (match := _CLOCK.fullmatch(text)):
        return Stamp(day, None) if (day := _parse_day(text)) else None
    day = _parse_day(match["date"])
    hour = int(match["hour"])
    if match["date"] and (day is None or hour > 24):
        return None
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (match["half"] == "p")
    clock_s = hour * 3600 + int(match["minute"]) * 60
    offset_s = None
    if match["sign"]:
        offset_s = int(match["hours"]) * 3600 + int(match["minutes"] or 0) * 60
        offset_s *= -1 if match["sign"] == "-" else 1
    elif match["zone"] in ZONE_HOURS:
        offset_s = ZONE_HOURS[match["zone"]] * 3600
    elif match["zone"] not in (None, "et", "ept"):  # PJM's "prevailing time" is the wall clock.
        return None
    return Stamp(day, clock_s + float((match["second"] or "0").replace(",", ".")), offset_s)


def parse_start(text: str) -> datetime:
    """The moment that `text` names, such as 2020-07-16T10:00. A date alone is its midnight."""
    stamp = None if text.strip().isdigit() and len(text) < 8 else parse_stamp(text)
    if stamp is None or stamp.day is None:
        raise InputError(f"start {quoted(text)} is not a date and time; write 2020-07-16T10:00")
    days = {day for day in stamp.day if day is not None}
    if len(days) > 1:
        raise InputError(f"start {quoted(text)} could be {_both(stamp.day)}; write the year first")
    moment = EPOCH + timedelta(days=days.pop(), seconds=stamp.clock_s or 0)
    if stamp.offset_s is None:
        return moment
    return moment.replace(tzinfo=timezone(timedelta(seconds=stamp.offset_s)))


def settle_days(
    days: Sequence[Day], hint: DateHint, place: str
) -> tuple[dict[Day, int], tuple[str, ...]]:
    """Each date's one meaning, and a note if that had to be inferred.

    A day past the 12th settles the order. Failing that, the order that makes the dates follow one
    another day by day does. Failing that, the one that includes the hinted day.
    """
    days = list(dict.fromkeys(days))
    readings = {
        name: {day: number for day in days if (number := day[index]) is not None}
        for index, name in enumerate(("month-first", "day-first"))
    }
    whole = {name: found for name, found in readings.items() if len(found) == len(days)}
    if not whole:
        raise InputError(f"{place}: some dates put the day first and some the month; use one order")
    if isinstance(hint, str):
        if hint not in whole:
            raise InputError(f"{place}: the dates cannot be read {hint}")
        return whole[hint], ()
    if len(whole) == 1 or readings["month-first"] == readings["day-first"]:
        return next(iter(whole.values())), ()
    if isinstance(hint, IfAmbiguous):
        return whole[hint.order], ()
    daily = [
        name
        for name, found in whole.items()
        if max(found.values()) - min(found.values()) == len(set(found.values())) - 1
    ]
    if len(daily) == 1:
        note = f"dates are read {daily[0]}, which makes them consecutive days"
        return whole[daily[0]], (note,)
    wanted = hint and hint.toordinal() - EPOCH.toordinal()
    fitting = [name for name, found in whole.items() if wanted in found.values()]
    if len(fitting) == 1:
        note = f"the dates are ambiguous, and are read {fitting[0]} to include the start"
        return whole[fitting[0]], (note,)
    example = next(day for day in days if day.month_first != day.day_first)
    raise InputError(
        f"{place}: the dates are ambiguous: one could be {_both(example)}; "
        "write the year first, or give --date-order month-first or day-first"
    )


def _both(day: Day) -> str:
    return " or ".join(str((EPOCH + timedelta(days=number or 0)).date()) for number in day)


@lru_cache(maxsize=1024)
def _parse_day(text: str) -> Day | None:
    if re.fullmatch(r"[2-7]\d{4}(\.0+)?", text, re.ASCII):
        return Day(*[int(text[:5]) - SERIAL_OF_EPOCH] * 2)
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", _WEEKDAY.sub("", text))
    if not re.fullmatch(r"[a-z0-9 ,./-]+", text):
        return None
    words, parts = re.findall("[a-z]+", text), re.findall("[0-9]+", text)
    if len(words) + len(parts) != 3 or len(words) > 1:
        return None
    if words:
        months = [n for n, name in enumerate(_MONTHS, 1) if name.startswith(words[0])]
        year, day = parts if len(parts[0]) == 4 else parts[::-1]
        first = second = _day_number(year, str(months[0]), day) if len(months) == 1 else None
    elif len(parts[0]) == 4:
        first = second = _day_number(*parts)
    else:
        first = _day_number(parts[2], parts[0], parts[1])
        second = _day_number(parts[2], parts[1], parts[0])
        if "." in text and second is not None:  # Those who write dots put the day first.
            first = second
    return None if first is None and second is None else Day(first, second)


def _day_number(year: str, month: str, day: str) -> int | None:
    number = int(year) + (2000 if int(year) < 70 else 1900) * (len(year) == 2)
    try:
        found = date(number, int(month), int(day))
    except (ValueError, OverflowError):
        return None
    return (found - EPOCH.date()).days if 1899 <= number <= 2200 else None
