"""Putting a meter file's times in order on one clock, through the changes of daylight saving."""

import re
from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np

from feedersafe.arrays import Bools, Floats, Ints
from feedersafe.errors import InputError
from feedersafe.inputs.meters.columns import MeterLayout
from feedersafe.inputs.meters.rows import Gathered
from feedersafe.inputs.series.model import DAY_S, Timing
from feedersafe.inputs.series.split_times import TimeReader
from feedersafe.inputs.series.stamps import DateHint
from feedersafe.inputs.series.time_columns import names_an_end
from feedersafe.inputs.series.times import Times, past_midnight
from feedersafe.inputs.series.zones import Zone, clock_offsets_s, to_utc

# One place for each of the common rules of daylight saving.
_RULES = (
    "America/New_York",
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "Australia/Sydney",
    "Pacific/Auckland",
)
_END_OF_DAY = re.compile(r"(^|[ T])24:00")
_HOUR_S = 3600


@dataclass(frozen=True)
class Clock:
    """A stamp is a distinct time of the file's rows, plus the time of a heading if it has one."""

    timing: Timing
    #: In order, and each once. Dated ones count from 1970, in UTC if there is a `zone`.
    times_s: Floats
    #: What to add to each of `times_s` for the time on the wall.
    offsets_s: Floats
    is_zoned: bool
    #: Whether a time is the end of its interval.
    are_ends: bool
    #: By stamp: its time on the wall, and its place in `times_s`, or -1 if it is no time.
    wall_s: Floats
    slots: Ints
    #: By stamp: whether a clock change repeats it, and whether one skips it.
    repeated: Bools
    skipped: Bools
    #: Whose clock changes the times follow.
    zone: Zone | None
    newest_first: bool
    notes: tuple[str, ...]

    def slots_in_order(self, stamps: Ints) -> Ints:
        """For one meter's stamps in repeated hours, which only the rows' order tells apart."""
        assert self.zone is not None and self.zone.rules is not None
        times_s = to_utc(self.wall_s[stamps], self.zone.rules, newest_first=self.newest_first)
        return np.searchsorted(self.times_s, times_s)


def read_clock(layout: MeterLayout, rows: Gathered, hint: DateHint, zone: Zone | None) -> Clock:
    """`zone` is that of times which name none, in a file that names none."""
    table, (times, are_ends) = layout.table, _stamp_times(layout, rows, hint)
    known = np.isfinite(times.seconds)
    seconds = np.where(known, times.seconds, np.nanmin(times.seconds, initial=4e9))
    notes = times.notes
    if table.zone and table.zone.rules:
        zone = table.zone
    elif table.zone and zone is None:
        notes += (f"the time zone {table.zone.name!r} is not known",)
    is_zoned = times.timing == "dated" and (times.offsets_s is not None or zone is not None)
    if times.timing == "dated" and not is_zoned:
        counts = np.repeat(rows.counts, len(seconds) // len(rows.counts))
        if zone := _rules_followed(seconds[known], counts[known]):
            notes += ("the times are local, and their clock changes are read by the rows' order",)
    before_s = after_s = np.zeros(len(seconds)) if times.offsets_s is None else times.offsets_s
    wall_s = seconds + before_s
    if times.timing == "dated" and times.offsets_s is None and zone and zone.rules:
        before_s, after_s = clock_offsets_s(wall_s, zone.rules)
    repeated, skipped = known & (before_s > after_s), known & (before_s < after_s)
    # An interval may end at 02:00 as the clocks go forward, though none starts then.
    skipped &= ~(are_ends & (wall_s % _HOUR_S == 0))
    usable = known & ~skipped
    offsets_s = np.r_[before_s[usable], after_s[repeated]]
    times_s, firsts = np.unique(
        np.r_[wall_s[usable], wall_s[repeated]] - offsets_s, return_index=True
    )
    slots = np.where(usable, np.searchsorted(times_s, wall_s - before_s), -1)
    steps_s = np.diff(wall_s[known][:: len(seconds) // len(rows.counts)])
    newest_first = bool((steps_s < 0).sum() > (steps_s > 0).sum())
    return Clock(
        times.timing,
        times_s,
        offsets_s[firsts],
        is_zoned,
        are_ends,
        wall_s,
        slots,
        repeated,
        skipped,
        zone,
        newest_first,
        notes,
    )


def _stamp_times(layout: MeterLayout, rows: Gathered, hint: DateHint) -> tuple[Times, bool]:
    """The time of each stamp, and whether these are the ends of intervals."""
    table, headings = layout.table, layout.heading_times
    times, are_ends = Times("none", np.zeros(1)), False
    if table.time:
        reader = TimeReader(table.time, table.decimal_mark, hint, hour_starts=True)
        by_column = zip(table.time, zip(*rows.times, strict=True), strict=True)
        reader.extend({column.index: cells for column, cells in by_column})
        times = reader.times(table.sheet.place(table.first_line))
        times.seconds[[not "".join(cells).strip() for cells in rows.times]] = np.nan
        written = [column for column in table.time if not column.part]
        are_ends = any(map(names_an_end, written)) and not any(c.span_end for c in written)
        are_ends |= any(_END_OF_DAY.search(cell) for cells in rows.times[:2000] for cell in cells)
    if (
        times.timing == "elapsed"
        and np.any(np.diff(times.seconds) < -DAY_S / 2)
        and table.time[0].unit_s == _HOUR_S
    ):
        # Hours of the day, one day after another.
        seconds = times.seconds - _HOUR_S * (np.nanmin(times.seconds) > 0)
        times = Times("time of day", past_midnight(seconds))
    for short_s in (1, 60):  # An end may be written as 00:14 or 00:14:59.
        if are_ends and not np.any((times.seconds + short_s) % 300 > 0):
            times = times._replace(seconds=times.seconds + short_s)
    if headings is None:
        return times, are_ends
    if "dated" not in (times.timing, headings.timing):
        raise InputError(
            f"{table.place}: has a column for each time of day, but no column of dates"
        )
    seconds = (times.seconds[:, None] + headings.seconds).ravel()
    offsets_s = (
        None if headings.offsets_s is None else np.tile(headings.offsets_s, len(times.seconds))
    )
    return Times("dated", seconds, offsets_s, times.notes + headings.notes), are_ends


def _rules_followed(wall_s: Floats, counts: Ints) -> Zone | None:
    """For times with no zone: a place whose repeated hour comes twice, or whose lost one is lost.

    It stands for the days on which the clocks change, and says nothing of the offset from UTC.
    """
    hours, which = np.unique(wall_s // _HOUR_S, return_inverse=True)
    if len(hours) < 2 or hours[-1] - hours[0] > 100_000:
        return None
    every_hour = np.arange(hours[0], hours[-1] + 1)
    rows = np.zeros(len(every_hour))
    rows[(hours - hours[0]).astype(int)] = np.bincount(which, counts)
    around = np.pad(rows, 1)
    most, least = np.maximum(around[:-2], around[2:]), np.minimum(around[:-2], around[2:])
    doubled, lost = (rows > 1.5 * most) & (most > 0), (rows == 0) & (least > 0)
    odd = np.flatnonzero(doubled | lost)
    for place in _RULES:
        before_s, after_s = clock_offsets_s(every_hour[odd] * _HOUR_S, ZoneInfo(place))
        if np.any(doubled[odd] & (before_s > after_s) | lost[odd] & (before_s < after_s)):
            return Zone(place, ZoneInfo(place))
    return None
