"""Joining the columns that tell a row's time, such as a date, an hour and a minute, into one."""

import re
from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from functools import lru_cache
from itertools import accumulate

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.inputs.numerals import parse_numbers
from feedersafe.inputs.series.columns import Column, Kind
from feedersafe.inputs.series.model import DAY_S
from feedersafe.inputs.series.stamps import DateHint
from feedersafe.inputs.series.time_columns import CLOCK_PARTS_S, HOUR_MARK, names_an_end
from feedersafe.inputs.series.times import StampColumn, Times, numeric_times, past_midnight

_CALENDAR = ("year", "month", "day", "day of year")
_ANY_LEAP_YEAR = 2000
_MIDNIGHT = re.compile(r"[ T]+(0?0|12):00.*")

Cells = Sequence[Sequence[str]] | Mapping[int, Sequence[str]]


class TimeReader:
    """Gathers the cells of the time columns, a block of rows at a time."""

    def __init__(
        self,
        columns: Sequence[Column],
        decimal_mark: str | None,
        hint: DateHint,
        *,
        hour_starts: bool = False,
    ) -> None:
        """With `hour_starts` a row is an interval, so the hour that ends at 14:00 is 13:00."""
        self._columns, self._mark, self._hint = columns, decimal_mark, hint
        self._hour_starts = hour_starts
        parts = {column.part for column in columns}
        self._has_calendar = bool({"month", "day of year"} & parts)
        self._lacks_year = self._has_calendar and "year" not in parts
        self._year = str(hint.year if isinstance(hint, date) else _ANY_LEAP_YEAR)
        self._is_number = (
            len(columns) == 1 and columns[0].kind == Kind.NUMBER and "date" not in parts
        )
        self._has_halves = any(column.kind == Kind.AM_PM for column in columns)
        counted = {*CLOCK_PARTS_S, "time", *(() if self._has_calendar else ("day",))}
        self._numbers: dict[Column, list[Floats]] = {
            column: [] for column in columns if column.part in counted or self._is_number
        }
        self._stamps, self._date = StampColumn(), ""

    def extend(self, cells: Cells) -> None:
        """Take a block's cells, by the index of their column."""
        for column, numbers in self._numbers.items():
            written = cells[column.index]
            if column.kind == Kind.TEXT:
                written = [HOUR_MARK.sub("", cell) for cell in written]
            numbers.append(parse_numbers(written, self._mark))
        if not self._is_number:
            texts = self._texts(cells)
            self._stamps.extend(
                [*map(" ".join, zip(*texts, strict=True))] if texts[1:] else texts[0]
            )

    def times(self, place: str) -> Times:
        numbers = {column: np.concatenate(blocks) for column, blocks in self._numbers.items()}
        if self._is_number:
            return numeric_times(numbers[self._columns[0]], self._columns[0].unit_s)
        times = self._stamps.times(self._hint, place)._replace(lacks_year=self._lacks_year)
        if not numbers:
            return times
        clock_s, notes = _clock_s(numbers, self._has_halves, self._hour_starts)
        seconds = times.seconds + clock_s
        if times.timing == "dated":
            if _mostly(clock_s > DAY_S + 3600):  # It counts on through the days, as to hour 8760.
                first = np.argmax(np.isfinite(seconds))
                seconds = clock_s + times.seconds[first] - clock_s[first] // DAY_S * DAY_S
        elif any(column.part == "hour" or not column.part for column in self._columns):
            seconds = past_midnight(seconds)
        else:
            times = times._replace(timing="elapsed")
        return times._replace(seconds=seconds, notes=times.notes + notes)

    def _texts(self, cells: Cells) -> list[Sequence[str]]:
        """A date, a clock and what follows it, to be read as if they stood in one cell."""
        by_part = {column.part: cells[column.index] for column in self._columns}
        rows = len(cells[self._columns[0].index])
        texts: list[Sequence[str]] = []
        if self._has_calendar:
            by_part.setdefault("year", [self._year] * rows)
            texts.append([*map(_date_text, *(by_part[p] for p in _CALENDAR if p in by_part))])
        elif "date" in by_part:
            has_clock = self._columns[0].kind == Kind.DATE_AND_CLOCK
            dates = by_part["date"]
            if "" in self._columns[0].cells:  # Each date is written once, above its rows.
                filled = accumulate(dates, lambda last, this: this or last, initial=self._date)
                dates = [*filled][1:]
                self._date = dates[-1]
            texts.append([_MIDNIGHT.sub("", cell) for cell in dates] if has_clock else dates)
        written = [column for column in self._columns if not column.part]
        if not written or written[0].kind in (Kind.AM_PM, Kind.ZONE):
            texts.append(["12:00" if self._has_halves else "0:00"] * rows)
        return texts + [_starts(column, cells[column.index]) for column in written]


def _starts(column: Column, cells: Sequence[str]) -> Sequence[str]:
    span_end = column.span_end
    return [span_end.sub("", cell) for cell in cells] if span_end else cells


@lru_cache(maxsize=1024)
def _date_text(*cells: str) -> str:
    """From a year with a month and a day, or with a day of the year."""
    year, *rest = (re.sub(r"[.,]0?0?$", "", cell.strip()) for cell in cells)
    year = re.sub(r"^([12])\W(\d{3})$", r"\1\2", year)  # A spreadsheet may write 2,020.
    if len(year) <= 2 and year.isdecimal():
        year = str(int(year) + (2000 if int(year) < 70 else 1900))
    if rest[1:]:
        return "-".join((year, *rest))
    try:
        return str(date(int(year), 1, 1) + timedelta(days=int(rest[0]) - 1))
    except (ValueError, OverflowError):
        return "no date"


def _clock_s(
    numbers: dict[Column, Floats], has_halves: bool, hour_starts: bool
) -> tuple[Floats, tuple[str, ...]]:
    """The seconds that the parts add up to. A part beyond its range makes its row no time."""
    total_s, above_s, days_s = np.zeros(len(next(iter(numbers.values())))), np.inf, 0.0
    notes: tuple[str, ...] = ()
    for column, values in numbers.items():
        values = np.where((values >= 0) & (values < 1e12), values, np.nan)
        if column.part == "day":
            days_s = (values - np.fmin.reduce(values)) * DAY_S
            continue
        if column.part == "time" or (column.part == "hour" and _is_hhmm(values, hourly=True)):
            return _time_in_day_s(column, values)
        if column.part == "hour" and has_halves:
            values = values % 12
        elif column.part == "hour" and _ends_its_hour(column, numbers, hour_starts):
            values, notes = values - 1, ("hour 1 is read as the hour that ends at 1:00",)
        part_s = values * CLOCK_PARTS_S[column.part]
        # Seconds that run on past 60 are the whole time, and the parts above them only repeat it.
        beyond = part_s > above_s
        total_s = part_s if _mostly(beyond) else np.where(beyond, np.nan, total_s + part_s)
        above_s = CLOCK_PARTS_S[column.part]
    return total_s + days_s, notes


def _ends_its_hour(hour: Column, numbers: dict[Column, Floats], hour_starts: bool) -> bool:
    """Whether hour 14 and minute 5 mean 13:05, as in a market's files."""
    minutes = next((v for column, v in numbers.items() if column.part == "minute"), None)
    named = names_an_end(hour) or hour.cells[0].upper().startswith("HE")
    if minutes is None or not np.any(minutes > 0):
        from_1_to_24 = np.any(numbers[hour] == 24) and not np.any(numbers[hour] == 0)
        return hour_starts and bool(named or from_1_to_24)
    return named or bool(np.any((numbers[hour] == 24) & (minutes > 0)))


def _time_in_day_s(column: Column, values: Floats) -> tuple[Floats, tuple[str, ...]]:
    if column.part == "time" and column.unit_s:
        return values * column.unit_s, ()
    sound = values[np.isfinite(values)]
    if _is_hhmm(values):
        form, seconds = "hhmm", values // 100 * 3600 + values % 100 * 60
    elif np.all(sound % 100 < 60) and _is_hhmm(values // 100):
        form, seconds = "hhmmss", values // 10_000 * 3600 + values // 100 % 100 * 60 + values % 100
    elif np.all(sound <= 1) and np.any(sound % 1):
        form, seconds = "fractions of a day", np.round(values * DAY_S)
    elif np.all(sound <= 24):
        form, seconds = "hours", values * 3600
    else:
        form, seconds = "seconds since midnight", values
    return seconds, (f"the times beside the dates are read as {form}",)


def _is_hhmm(values: Floats, hourly: bool = False) -> bool:
    sound = values[np.isfinite(values)]
    fits = np.all((sound <= 2400) & (sound % 100 < 60) & (sound % (5 if hourly else 1) == 0))
    return bool(fits and np.any(sound >= 100))


def _mostly(rows: np.ndarray) -> bool:
    """More than a stray cell or two."""
    return bool(rows.mean() > 0.1)
