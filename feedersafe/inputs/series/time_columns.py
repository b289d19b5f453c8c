"""Which columns tell a row's time: one, or several that each hold a part of it."""

import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise

from feedersafe.errors import InputError
from feedersafe.inputs.series.columns import UNITS_S, Column, Kind, kind_of
from feedersafe.inputs.series.stamps import parse_stamp
from feedersafe.inputs.series.zones import zone_named
from feedersafe.inputs.text import quoted

CLOCK_PARTS_S = {"hour": 3600.0, "minute": 60.0, "second": 1.0, "millisecond": 0.001}
HOUR_MARK = re.compile(r"(?i)^ *(he|hb|h) ?(?=\d)|(?<=\d) ?h *$")  # HE13, 13h

_FULL_NAMES = {"year", "month", "day", "hour", "minute", "second"}
_PARTS = {
    name: part
    for part, names in {
        "year": "year yr yyyy yy y jahr",
        "month": "month mon mo mth mm m monat",
        "day": "day dy da dd d daymonth dom tag",
        "day of year": "doy dayyear yday jday julianday",
        "hour": "hour hours hr hrs hh h he hb hourday hod stunde hora heure",
        "minute": "minute minutes min mins mi mn minutehour",
        "second": "second seconds sec secs ss s sekunde",
        "millisecond": "millisecond milliseconds ms msec millis",
    }.items()
    for name in names.split()
}
_QUALIFIERS = {
    *("in", "of", "the", "local", "standard", "lst", "unix", "number", "no"),
    *("ending", "end", "beginning", "starting", "start", "opr", "delivery", "trade", "operating"),
}
_TIME_WORD = re.compile(
    r"(date|unix|elapsed)?time(stamp)?s?|elapsed|epoch|date|datum|ts|zeit|stamp|valid|hhmm(ss)?|hrmn"
)
_START_WORDS = {"start", "starting", "begin", "beginning", "from", "von", "van"}
_END_WORDS = {"end", "ending", "ended", "endtime", "he", "to", "until", "bis", "tot", "ende", "fin"}
_CLERICAL_WORDS = {"revision", "revised", "modified", "updated", "created", "exported"}
_COUNTERS = {"", "index", "idx", "i", "k", "n", "no", "id", "row", "sample", "step", "tick"}


def time_columns(columns: list[Column], place: str) -> tuple[tuple[Column, ...], tuple[str, ...]]:
    """The columns that, joined, give a row's time, and a note if there was a choice."""

    def of_kind(kind: Kind) -> list[Column]:
        # A column that is mostly empty, such as a day's sunrise, cannot time the rows.
        found = [column for column in columns if column.kind == kind]
        return sorted(
            found, key=lambda column: (_is_sparse(column), _rank(column), _is_utc(column))
        )

    numbers, parts = [c for c in columns if c.kind == Kind.NUMBER], _parts(columns)
    stamps, clocks = of_kind(Kind.DATE_AND_CLOCK), of_kind(Kind.CLOCK)
    dates = of_kind(Kind.DATE) + [column for column in numbers if _bare(column) == ["date"]]
    dates += [c for c in of_kind(Kind.EMPTY) if kind_of(c.cells[0]) == Kind.DATE]
    if dates:
        stamps = [column for column in stamps if _rank(column) <= _rank(dates[0])]
    if stamps and not _is_sparse(stamps[0]):
        dates, clocks = ([c for c in found if not _is_sparse(c)] for found in (dates, clocks))
    if stamps and _is_midnight(stamps[0]) and (clocks or "hour" in parts):
        dates.insert(0, stamps.pop(0))
    day = [replace(dates[0], part="date")] if dates else [] if stamps else _calendar(parts)
    suffixes = of_kind(Kind.AM_PM)[:1] + of_kind(Kind.ZONE)[:1]
    if day and clocks:
        return (*day, clocks[0], *suffixes, *_finer(clocks[0], parts)), ()
    if stamps or clocks:
        chosen, *others = stamps + clocks
        unsure = any(not _is_sparse(other) and _rank(other) <= _rank(chosen) for other in others)
        notes = (f"times are taken from column {quoted(chosen.name)}",) if unsure else ()
        return (chosen, *suffixes, *_finer(chosen, parts)), notes
    named = [column for column in numbers if _tells_time(column)]
    clock = _clock(parts)
    if day and (clock := clock or _time_in_day(named)):
        return (*day, *suffixes, *clock), ()
    if clock and "day" in parts:
        if min(parts["day"].sample, default=0) > 1:
            raise InputError(f"{place}: has a column of days but none of months; add one")
        return (parts["day"], *suffixes, *clock), ()
    if clock[1:] or (clock and suffixes):
        return (*suffixes, *clock), ()
    if day and not named and _repeats(day):
        raise InputError(
            f"{place}: the dates repeat, and no column of times of day was found; "
            "call it time, or hour and minute"
        )
    if day[1:]:
        return tuple(day), ()
    unnamed = [
        column
        for column in numbers[:1]
        if len(numbers) > 1 and not column.headings and column.rises and not _is_counter(column)
    ]
    # Text under a heading such as "time" must be refused, not passed over.
    unread = of_kind(Kind.ODD_TIME) + [c for c in of_kind(Kind.TEXT) if _tells_time(c)]
    return tuple((named + unnamed + dates + unread)[:1]), ()


def repeats_time(column: Column) -> bool:
    """Whether a column beside the times counts rows or time too, and so holds no values."""
    is_label = len(column.name) == 1 and not column.rises
    in_calendar = "".join(_bare(column)) in ("year", "month", "day")
    return _is_counter(column) or in_calendar or (_tells_time(column) and not is_label)


def _is_counter(column: Column) -> bool:
    steps = {later - earlier for earlier, later in pairwise(column.sample)}
    name = "".join(column.words[:1]).replace("unnamed", "")
    return steps == {1} and name in _COUNTERS and column.sample[0] < 1e8


def _tells_time(column: Column) -> bool:
    words = [word for word in _bare(column) if word != "day"]
    timely = [w for w in words if _TIME_WORD.fullmatch(w) or w in UNITS_S or w == "t"]
    if not timely:
        return column.words in (["start"], ["unix"]) and min(column.sample, default=0) > 1e8
    # "Real time signal" and "RegD 2 s" are values; "sample time" rises steadily from 0 or more.
    return timely == words or (column.rises and column.sample[-1] > 2)


def _bare(column: Column) -> list[str]:
    """The heading's words without a zone, a range or a qualifier: `Hour (UTC, 0-23)` is `hour`."""
    words = [w for w in column.words if w not in _QUALIFIERS and not zone_named(w)]
    is_label = len("".join(words[:1])) == 1  # As in "H 1" and "H 2".
    return words if is_label else words[:1] + [word for word in words[1:] if not word.isdigit()]


def _parts(columns: list[Column]) -> dict[str, Column]:
    """The first column whose heading names each part of a time."""
    parts: dict[str, Column] = {}
    has_time = any(_TIME_WORD.fullmatch(w) and w != "date" for c in columns for w in c.words)
    has_maximum = any(column.words == ["max"] for column in columns)
    # In obs_day and obs_hour, the shared word says nothing.
    pairs = [c.words for c in columns if len(c.words) == 2 and _FULL_NAMES & {*c.words}]
    others = Counter(word for pair in pairs for word in pair if word not in _PARTS)
    shared = {word for word, count in others.items() if count > 1}
    for column in columns:
        names = [word for word in _bare(column) if word not in shared]
        name = "".join(names)
        # "Month (MM)" says the same thing twice.
        said_twice = len(names) == 2 and all(word in _PARTS for word in names)
        name = names[0] if said_twice and name not in _PARTS else name
        part = _PARTS.get(name)
        if name in ("mm", "m") and "hour" in parts and ("month" in parts or "day" not in parts):
            part = "minute"
        in_words = part == "month" or (part == "hour" and HOUR_MARK.search(column.cells[0]))
        readable = column.kind == Kind.NUMBER or (in_words and column.kind == Kind.TEXT)
        # Beside a column called time, D, H and M are labels, and beside Max, Min is no minute.
        is_other = (len(name) == 1 and has_time) or (name == "min" and has_maximum)
        if part and readable and not is_other:
            parts.setdefault(part, replace(column, part=part))
    return parts


def _calendar(parts: dict[str, Column]) -> list[Column]:
    for needed in (("month", "day"), ("day of year",)):
        if all(part in parts for part in needed):
            return [parts[part] for part in ("year", *needed) if part in parts]
    if "year" in parts and "day" in parts:
        return [parts["year"], replace(parts["day"], part="day of year")]
    return []


def _clock(parts: dict[str, Column]) -> list[Column]:
    """Hour, minute and second. A part with a fraction already holds those below it."""
    clock = []
    for column in (parts[part] for part in CLOCK_PARTS_S if part in parts):
        clock.append(column)
        if not all(number.is_integer() for number in column.sample):
            break
    return clock


def _finer(written: Column, parts: dict[str, Column]) -> list[Column]:
    """The parts that a written time lacks, as seconds beside a clock that stops at minutes."""
    stamps = [stamp for cell in written.cells if (stamp := parse_stamp(cell))]
    if len(set(stamps)) == len(stamps):
        return []
    return [
        column
        for column in _clock(parts)
        if column.part != "hour"
        and not any((s.clock_s or 0) % _holder_s(column.part) for s in stamps)
        and max(column.sample, default=0) * CLOCK_PARTS_S[column.part] < _holder_s(column.part)
    ]


def _holder_s(part: str) -> float:
    return min(unit_s for unit_s in CLOCK_PARTS_S.values() if unit_s > CLOCK_PARTS_S[part])


def _time_in_day(named: list[Column]) -> list[Column]:
    """A column such as `time` or `time_s` beside a date, unless it counts from some other day."""
    for column in named:
        whole = all(number.is_integer() for number in column.sample)
        most = max(column.sample, default=0)
        dated = most > 1e8 or (most > 20_000 and not whole and column.unit_s is None)
        if not dated and not {"elapsed", "date"} & {*column.words}:
            return [replace(column, part="time")]
    return []


def _repeats(columns: list[Column]) -> bool:
    rows = list(zip(*(column.cells for column in columns), strict=True))
    return len(set(rows)) <= len(rows) / 2


def names_an_end(column: Column) -> bool:
    """Whether its heading says that it gives the end of an interval."""
    return bool(_END_WORDS & {*column.words}) and not _START_WORDS & {*column.words}


def _rank(column: Column) -> int:
    """A row's start is its best time, then its end. When it was revised is no time of its own."""
    return 2 if _CLERICAL_WORDS & {*column.words} else int(names_an_end(column))


def _is_sparse(column: Column) -> bool:
    return sum(map(bool, column.cells)) < len(column.cells) / 2


def _is_utc(column: Column) -> bool:
    return bool({"utc", "gmt"} & {*column.words})


def _is_midnight(column: Column) -> bool:
    """Whether it holds dates that a spreadsheet has written with 0:00 after them."""
    return all((stamp := parse_stamp(cell)) and not stamp.clock_s for cell in column.cells)
