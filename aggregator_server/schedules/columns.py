"""What the headings of a schedule's table mean. They carry its units and its time zone."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from aggregator_server.schedules.entries import MAX_ENTRIES, TOO_MANY
from feedersafe.errors import InputError
from feedersafe.inputs.header import FileKind, Header, find_header
from feedersafe.inputs.headings import KW, column_key, split_power_unit, words_of
from feedersafe.inputs.series.stamps import parse_stamp
from feedersafe.inputs.series.zones import Zone, zone_named, zone_stated
from feedersafe.inputs.sheets import open_sheets
from feedersafe.inputs.tables import Table, read_rows
from feedersafe.inputs.text import quoted, read_bytes

MAX_BYTES = 4_000_000

TIMES = ("start", "end", "date", "end_date")
POWERS = ("assigned_kw", "reduction_kw", "baseline_kw", "power_kw")
_KNOWN = (*TIMES, "duration", "zone", "kind", "name", *POWERS)

_TIME_WORDS = {
    "start": "start starts begin begins beginning from",
    "end": "end ends ending finish stop to until",
}
_FILLERS = {
    *("time", "date", "datetime", "timestamp", "at", "interval", "period", "hour", "local"),
    *("event", "delivery", "dispatch", "award", "scheduled", "operating", "dr"),
}
_ZONE_WORDS = {"standard", "daylight", "prevailing"}
_REMARK = re.compile(r"(?i)[(\[].*|(?<![a-z])(?!date/)[a-z]+/[a-z].*|(utc|gmt) ?[+−-].*")
_SECONDS = {
    word: seconds
    for words, seconds in (
        ("s sec secs seconds", 1),
        ("min mins minutes", 60),
        ("h hr hrs hours", 3600),
    )
    for word in words.split()
}
_STEMS = {
    stem: name
    for name, stems in {
        "assigned_kw": "assigned assignment award awarded cleared regulation reg assignedreg",
        "reduction_kw": "reduction shed curtailment loadreduction",
        "baseline_kw": "baseline",
        "power_kw": "power quantity",
        "kind": "kind type product",
        "name": "name eventname",
        "zone": "zone timezone tz",
    }.items()
    for stem in stems.split()
}


@dataclass(frozen=True)
class Columns:
    #: By known name.
    headings: Mapping[str, str]
    #: What a line above the table says, such as `Time zone: UTC`.
    stated_zone: Zone | None
    #: The seconds in the unit of the durations.
    duration_s: float

    def zone(self, column: str) -> Zone | None:
        """That of its own heading, or else of another time's, or else of the whole table."""
        headings = (self.headings[name] for name in (column, *TIMES) if name in self.headings)
        return next(filter(None, map(zone_named, headings)), self.stated_zone)


def read_columns(path: Path) -> tuple[Table, Columns]:
    header = find_header(open_sheets(read_bytes(path, max_bytes=MAX_BYTES), path), SCHEDULE)
    times = _time_columns(header)
    kind = replace(
        SCHEDULE,
        meaning=lambda heading: times.get(heading) or _meaning(heading),
        required=[["start"]],
    )
    # Only a column whose figures would be lost makes a like heading a slip.
    slips = {column_key(name): name for name in ("start", "end", *POWERS[:3])}
    table = read_rows(header, kind, (MAX_ENTRIES, TOO_MANY), slips)
    _refuse_unread_end(header, table)
    for row in table:
        for name in (name for name in POWERS if row.get(name) and name not in row.units):
            raise InputError(
                f"{header.place}: column {quoted(table.headings[name])} names no unit; add (kW) "
                "or (MW) to it"
            )
    zone = zone_stated(cells for _, cells in header.above)
    return table, Columns(table.headings, zone, _duration_s(header.place, table))


def _time_columns(header: Header) -> dict[str, str]:
    """By heading. What a column of times means depends on the others."""
    headings: dict[str, str] = {}
    # PJM gives each time twice, and only the one in UTC is sure when the clocks change.
    for heading in sorted(header.headings, key=lambda heading: "utc" not in words_of(heading)):
        if (name := _meaning(heading)) in TIMES:
            is_twin = name in headings and zone_named(heading) != zone_named(headings[name])
            headings.setdefault(f"{name} again" if is_twin else name, heading)
    for date, moment in (("date", "start"), ("end_date", "end")):
        if moment not in headings and date in headings and _side(headings[date]):
            headings[moment] = headings.pop(date)
    return {heading: name for name, heading in headings.items()}


def _refuse_unread_end(header: Header, table: Table) -> None:
    """With no end, an award lasts half an hour. So a column of times may not be passed over."""
    if {"end", "duration"} & {*table.columns}:
        return
    for index, heading in enumerate(header.headings):
        stamp = parse_stamp(header.cells_of(index)[0])
        if heading not in table.headings.values() and stamp and stamp.clock_s is not None:
            raise InputError(
                f"{header.place}: is column {quoted(heading)} the end? If so, call it 'end'. If "
                "not, add a column 'end' or 'duration (min)'"
            )


def _duration_s(place: str, table: Table) -> float:
    heading = table.headings.get("duration", "seconds")
    units = [_SECONDS[word] for word in words_of(heading) if word in _SECONDS]
    if not units:
        raise InputError(f"{place}: column {quoted(heading)} names no unit; add (min) or (h) to it")
    return units[0]


def _meaning(heading: str) -> str | None:
    stem, unit = split_power_unit(heading)
    if unit and unit.quantity in ("price", "other currency", "ramp rate"):
        return None
    stem = stem.removesuffix("power") or stem
    if stem in _STEMS or (unit and not stem):
        return _STEMS.get(stem, "power_kw")
    words = set(words_of(heading))
    if unit and unit.quantity == "power":
        # Such as `Target reduction (kW)`, which if passed over would leave it to the aggregator.
        return next((_STEMS[w] for w in ("reduction", "shed", "baseline") if w in words), None)
    if words and words <= {"duration", "length", "in", "event", *_SECONDS} and words != {"event"}:
        return "duration"
    if (side := _side(heading)) is None:
        return None
    words = set(_time_words(heading))
    if words & {"date", "day"} and "time" not in words:
        return "end_date" if side == "end" else "date"
    return side or "start"


def _side(heading: str) -> str | None:
    """`start` or `end`; empty for a time that says neither; None for another kind of heading."""
    words = _time_words(heading)
    rest = [word for word in words if word not in _FILLERS and word != "day"]
    for side, spellings in _TIME_WORDS.items():
        if len(rest) == 1 and rest[0] in spellings.split():
            return side
    return "" if not rest and {"time", "date", "datetime", "timestamp", "day"} & {*words} else None


def _time_words(heading: str) -> list[str]:
    """Without its zone, or a remark in brackets."""
    bare = _REMARK.sub(" ", unicodedata.normalize("NFKC", heading[:200]))
    words = words_of(re.sub(r"(?i)(start|end)(?=date|time)", r"\1 ", bare))
    return [w for w in words if w not in _ZONE_WORDS and not zone_named(w)]


SCHEDULE = FileKind(
    dict.fromkeys(_KNOWN) | dict.fromkeys(POWERS, KW),
    _meaning,
    required=[["start", "date"], [n for n in _KNOWN if n not in ("start", "date", "zone")]],
)
