"""One column of a sheet: its headings, and the kind of cell that it holds."""

import re
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from itertools import pairwise

from feedersafe.inputs.headings import column_key, words_of
from feedersafe.inputs.numerals import is_missing, is_number
from feedersafe.inputs.series.stamps import ZONE_HOURS, parse_stamp

ERROR_VALUE = re.compile(r"#(N/A|[A-Z/0]+[!?])|[+-]?inf(inity)?", re.IGNORECASE)
UNITS_S = {
    **dict.fromkeys(("ns", "nanoseconds"), 1e-9),
    **dict.fromkeys(("μs", "usec", "micros", "microseconds"), 1e-6),
    **dict.fromkeys(("ms", "msec", "msecs", "millis", "millisec"), 0.001),
    **dict.fromkeys(("millisecond", "milliseconds"), 0.001),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    "days": 86_400.0,
}
# These are units only after a word for time.
_SHORT_UNITS_S = {"us": 1e-6, "m": 60.0, "d": 86_400.0}
# "14:00 to 14:15" and "14:00 - 14:15". Without the spaces, "-14:15" may be an offset from UTC.
_SPAN_END = re.compile(r"(?i)(?<=[\dm])(\s+(to|[-–])\s+|–)(?=\d.*:\d\d).*")
_TIGHT_SPAN_END = re.compile(r"(?<=:\d\d)-(\d?\d:\d\d)$")
_SPOILT_NUMBER = re.compile(r"(about|approx\.?|[<>~=])? ?-?[01][.,]\d+\S{0,3}", re.IGNORECASE)


class Kind(Enum):
    EMPTY = auto()
    NUMBER = auto()
    DATE = auto()
    CLOCK = auto()
    DATE_AND_CLOCK = auto()
    AM_PM = auto()
    ZONE = auto()
    ODD_TIME = auto()
    TEXT = auto()


@dataclass(frozen=True)
class Column:
    index: int
    kind: Kind
    headings: tuple[str, ...]
    """From the top down: a name may have a group above it or a unit below."""
    cells: tuple[str, ...]
    """The first few, and `sample` is the numbers among them."""
    sample: tuple[float, ...]
    part: str = ""
    """Which part it holds of a time that is split over columns, such as `month`."""

    @property
    def name(self) -> str:
        return " ".join(self.headings) or str(self.index + 1)

    @cached_property
    def words(self) -> list[str]:
        return words_of(" ".join(self.headings))

    @property
    def unit_s(self) -> float | None:
        units_s = UNITS_S | _SHORT_UNITS_S if len(self.words) == 2 else UNITS_S
        return next((units_s[word] for word in self.words[::-1] if word in units_s), None)

    @property
    def rises(self) -> bool:
        steps = [later - earlier for earlier, later in pairwise(self.sample)]
        return bool(steps) and self.sample[0] >= 0 and sum(s > 0 for s in steps) > 0.8 * len(steps)

    @cached_property
    def span_end(self) -> re.Pattern[str] | None:
        """What to take off each cell, if the cells hold a start and an end."""
        if _SPAN_END.search(self.cells[0]):
            return _SPAN_END
        ends = {found[1] for cell in self.cells if (found := _TIGHT_SPAN_END.search(cell))}
        return _TIGHT_SPAN_END if len(ends) > 2 else None

    def is_called(self, name: str) -> bool:
        return column_key(name) in map(column_key, (self.name, *self.headings))


def kind_of(cell: str) -> Kind:
    if is_missing(cell) or ERROR_VALUE.fullmatch(cell):
        return Kind.EMPTY
    if is_number(cell) and not re.fullmatch(r"(19|20)\d{12}", cell):
        return Kind.NUMBER
    if _SPOILT_NUMBER.fullmatch(cell) and not parse_stamp(cell):
        return Kind.NUMBER  # To be refused as a value, not taken for a heading.
    if cell.casefold() in ZONE_HOURS or re.fullmatch(r"(UTC|GMT)?[+-][01]\d:[0-5]\d", cell):
        return Kind.ZONE
    if stamp := parse_stamp(_SPAN_END.sub("", cell) if ":" in cell else cell):
        if stamp.day is None:
            return Kind.CLOCK
        return Kind.DATE if stamp.clock_s is None else Kind.DATE_AND_CLOCK
    if re.match(r"\d.*\d:\d\d", cell[:40]):
        return Kind.ODD_TIME
    return Kind.AM_PM if cell.casefold() in ("am", "pm") else Kind.TEXT
