"""What the headings of a schedule's table mean. They carry its units and its time zone."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from feedersafe.errors import InputError
from feedersafe.inputs.headings import kw_per_unit, split_power_unit, words_of
from feedersafe.inputs.series.zones import Zone, zone_named, zone_stated
from feedersafe.inputs.sheets import Sheet, open_sheets, readings
from feedersafe.inputs.tables import Table, read_table
from feedersafe.inputs.text import quoted, read_bytes

MAX_BYTES = 4_000_000
_HEADER_WITHIN_ROWS = 50

TIMES = ("start", "end", "date", "end_date")
POWERS = ("assigned_kw", "reduction_kw", "baseline_kw", "power_kw")
_KNOWN = (*TIMES, "duration", "zone", "kind", "name", *POWERS)

_TIME_WORDS = {
    "start": "start starts begin begins beginning from",
    "end": "end ends ending finish stop to until",
}
_FILLERS = {"time", "date", "datetime", "timestamp", "at", "interval", "period", "hour", "local"}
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


@dataclass
class Columns:
    """By known name: each heading, and what turns its numbers into kW or seconds."""

    headings: dict[str, str] = field(default_factory=dict)
    scales: dict[str, float] = field(default_factory=dict)
    #: What a line above the table says, such as `Time zone: UTC`.
    stated_zone: Zone | None = None

    def zone(self, column: str) -> Zone | None:
        """That of its own heading, or else of another time's, or else of the whole table."""
        headings = (self.headings[name] for name in (column, *TIMES) if name in self.headings)
        return next(filter(None, map(zone_in, headings)), self.stated_zone)


def zone_in(text: str) -> Zone | None:
    """Also one that is typed as America/New York."""
    text = unicodedata.normalize("NFKC", text)
    zone = zone_named(text)
    if zone and zone.rules is None:
        return zone_named(re.sub(r"(/\w+) (?=\w)", r"\1_", text))
    return zone


def read_columns(path: Path) -> tuple[Table, Columns]:
    columns = Columns()
    for sheet, top in _tops(path):
        for index, (line, cells) in enumerate(top):
            names = {_meaning(cell) for cell in cells[:200]} - {None}
            if names & {"start", "date"} and len(names) > 1 and names - {"date", "zone"}:
                columns = _columns(sheet.place(line), cells)
                columns.stated_zone = zone_stated(cells for _, cells in top[:index])
                break
        if columns.headings:
            break
    aliases = {heading: name for name, heading in columns.headings.items()}
    optional = [name for name in dict.fromkeys((*_KNOWN, *columns.headings)) if name != "start"]
    if columns.headings:
        # Only a column whose figures would be lost makes a like heading a slip.
        optional = [n for n in optional if n in columns.headings or n in ("end", *POWERS[:3])]
    return read_table(path, ["start"], optional, aliases=aliases, max_bytes=MAX_BYTES), columns


def _tops(path: Path) -> Iterator[tuple[Sheet, list[tuple[int, list[str]]]]]:
    for each in open_sheets(read_bytes(path, max_bytes=MAX_BYTES), path):
        for sheet in readings(each):
            try:
                yield sheet, list(islice(sheet.rows(), _HEADER_WITHIN_ROWS))
            except InputError:
                continue  # If no other separator does better, `read_table` says why.


def _columns(place: str, cells: list[str]) -> Columns:
    columns = Columns()
    headings = columns.headings
    # PJM gives each time twice, and only the one in UTC is sure when the clocks change.
    for cell in sorted(map(str.strip, cells), key=lambda cell: "utc" not in words_of(cell)):
        name = _meaning(cell)
        if name in TIMES and name in headings and zone_named(cell) != zone_named(headings[name]):
            name = f"{name} again"
        if name in headings:
            both = f"{quoted(headings[name])} and {quoted(cell)}"
            raise InputError(f"{place}: two columns give {name!r}, {both}; keep one")
        if name:
            headings[name] = cell
            try:
                columns.scales[name] = _scale(name, cell)
            except ValueError as error:
                raise InputError(f"{place}: {error}") from None
    for date, moment in (("date", "start"), ("end_date", "end")):
        if moment not in headings and date in headings and _side(headings[date]):
            headings[moment] = headings.pop(date)
    return columns


def _meaning(heading: str) -> str | None:
    stem, unit = split_power_unit(heading)
    stem = stem.removesuffix("power") or stem
    if stem in _STEMS or (unit and not stem):
        return _STEMS.get(stem, "power_kw")
    words = set(words_of(heading))
    if unit and unit.quantity == "power":
        # Such as `Target reduction (kW)`, which if passed over would leave it to the aggregator.
        return next((_STEMS[w] for w in ("reduction", "shed", "baseline") if w in words), None)
    if words and words <= {"duration", "length", "in", *_SECONDS}:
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


def _scale(name: str, heading: str) -> float:
    if name in POWERS:
        if split_power_unit(heading)[1] is None:
            raise ValueError(f"column {quoted(heading)} names no unit; add (kW) or (MW) to it")
        return kw_per_unit(heading)
    if name == "duration":
        units = [_SECONDS[word] for word in words_of(heading) if word in _SECONDS]
        if not units:
            raise ValueError(f"column {quoted(heading)} names no unit; add (min) or (h) to it")
        return units[0]
    return 1.0
