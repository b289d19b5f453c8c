"""A schedule as the market states it, in Unix seconds, and the checks that every source passes."""

import math
import time
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from itertools import pairwise
from typing import Literal, NamedTuple

from aggregator_server.market.commitments import (
    LONGEST_EVENT_TICKS,
    PERIOD_TICKS,
    Award,
    PeakEvent,
)
from feedersafe.errors import InputError
from feedersafe.ticks import TICK_S

PERIOD_S = PERIOD_TICKS * TICK_S
LONGEST_EVENT_S = LONGEST_EVENT_TICKS * TICK_S
#: Two months of half hours.
MAX_ENTRIES = 3000
TOO_MANY = f"a schedule holds at most {MAX_ENTRIES:,} awards and events; leave out the past"
#: More than any fleet of homes has, so kW have been written as MW, or W as kW.
MAX_KW = 1_000_000
_YEARS = (2000, 2100)
_EARLIEST_S, _LATEST_S = (datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in _YEARS)

Kind = Literal["award", "event"]


class Entry(NamedTuple):
    kind: Kind
    start_s: float
    end_s: float
    #: What an award assigns, or an event sheds.
    power_kw: float | None = None
    baseline_kw: float | None = None
    name: str = ""

    def overlaps(self, other: "Entry") -> bool:
        return self.start_s < other.end_s and other.start_s < self.end_s

    def fault(self) -> str | None:
        """What is wrong with it, whatever else is scheduled."""
        if not all(_EARLIEST_S <= moment < _LATEST_S for moment in (self.start_s, self.end_s)):
            return f"its times are not between the years {_YEARS[0]} and {_YEARS[1]}"
        length_s = self.end_s - self.start_s
        if length_s <= 0:
            return f"its end, {iso(self.end_s)}, is not after its start, {iso(self.start_s)}"
        if self.kind == "event" and length_s > LONGEST_EVENT_S:
            hours, most = length_s / 3600, LONGEST_EVENT_S / 3600
            return f"the event lasts {hours:g} hours, and {most:g} is the most"
        return self._fault_of_power()

    def _fault_of_power(self) -> str | None:
        what = "assigned power" if self.kind == "award" else "reduction"
        for name, kw in ((what, self.power_kw), ("baseline", self.baseline_kw)):
            if kw is not None and not 0 <= kw <= MAX_KW:
                cause = "is negative" if kw < 0 else f"is over {MAX_KW:,} kW; check its unit"
                return f"the {name}, {kw:,.10g} kW, {cause}"
        if self.kind == "event":
            return None if self.baseline_kw is None else "only an award takes a baseline"
        if self.power_kw is None:
            return "the award has no assigned power; write 0 for none"
        if self.baseline_kw is not None and self.power_kw > self.baseline_kw:
            return (
                f"the assigned power, {self.power_kw:,.10g} kW, is more than the baseline, "
                f"{self.baseline_kw:,.10g} kW"
            )
        return None


def iso(moment_s: float) -> str:
    return datetime.fromtimestamp(moment_s, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def checked(placed: Sequence[tuple[str, Entry]]) -> tuple[Entry, ...]:
    """In order, and without those of 0 kW. Each comes with its place, to begin an error with."""
    if len(placed) > MAX_ENTRIES:
        raise InputError(f"{placed[MAX_ENTRIES][0]}: {TOO_MANY}")
    for place, entry in placed:
        if fault := entry.fault():
            raise InputError(f"{place}: {fault}")
    ordered = sorted(placed, key=lambda pair: pair[1].start_s)
    for kind in ("award", "event"):
        alike = (pair for pair in ordered if pair[1].kind == kind)
        for (other_place, other), (place, entry) in pairwise(alike):
            if entry.overlaps(other):
                raise InputError(
                    f"{place}: the {kind} from {iso(entry.start_s)} overlaps that of "
                    f"{other_place}, which ends at {iso(other.end_s)}"
                )
    return tuple(entry for _, entry in ordered if entry.power_kw != 0)


def awards_of(entries: Iterable[Entry], tick_s: float) -> tuple[Award, ...]:
    return tuple(
        Award(*ticks, entry.power_kw or 0.0, entry.baseline_kw)
        for entry in entries
        if entry.kind == "award" and (ticks := _ticks(entry, tick_s))
    )


def events_of(entries: Iterable[Entry], tick_s: float) -> tuple[PeakEvent, ...]:
    return tuple(
        PeakEvent(*ticks, entry.power_kw, entry.name)
        for entry in sorted(entries, key=lambda entry: entry.start_s)
        if entry.kind == "event" and (ticks := _ticks(entry, tick_s))
    )


def _ticks(entry: Entry, tick_s: float) -> tuple[int, int] | None:
    """None if it lies within one tick."""
    start, end = (math.floor(moment / tick_s + 0.5) for moment in (entry.start_s, entry.end_s))
    wrapped = _wrapped_ticks(tick_s)
    return (start - wrapped, end - wrapped) if start < end else None


def unix_s(tick: int, tick_s: float) -> float:
    return (tick + _wrapped_ticks(tick_s)) * tick_s


def _wrapped_ticks(tick_s: float) -> int:
    """A tick's number has 32 bits, which only a test's short ticks overflow."""
    return int(time.time() / tick_s) // 2**32 * 2**32
