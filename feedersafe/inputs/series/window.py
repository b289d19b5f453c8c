"""Cutting a window out of a series, checking it, and resampling it to the tick."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone

import numpy as np

from feedersafe.arrays import Floats, Ints
from feedersafe.errors import InputError
from feedersafe.inputs.series.model import DAY_S, Series
from feedersafe.inputs.series.stamps import EPOCH
from feedersafe.ticks import TICK_S

MAX_TICKS = 20_000_000

_SAME_TIME_S = 0.001
_GAP_PERIODS = 1.5
_HOUR_S = 3600.0


@dataclass(frozen=True)
class Window:
    values: Floats
    """One for each tick."""
    samples: Ints
    """The samples of the series that the values come from."""
    start: datetime | None
    notes: tuple[str, ...]


def cut_window(
    series: Series,
    start: datetime | timedelta | None,
    ticks: int | None,
    max_gap_s: float = 0,
    every: int = 1,
) -> Window:
    """`ticks` values from `start`, linear between samples. None means the first, or all there is.

    `start` may be a time of day alone. Gaps of up to `max_gap_s` are bridged. Only the first
    of `every` so many ticks is given.
    """
    filled = np.flatnonzero(~np.isnan(series.values))
    if not filled.size:
        raise InputError(f"{series.source.place(0)}: the column has no values")
    times_s = series.times_s[: filled[-1] + 1]
    period_s = _period_s(series.times_s)
    start_s, notes = _start_s(series, start)
    # The last sample stands for one period, as every other does.
    end_s = times_s.max() + period_s
    if not times_s.min() - _SAME_TIME_S <= start_s < end_s - _SAME_TIME_S:
        raise InputError(f"{_coverage(series, times_s)}, not the start, {_when(series, start_s)}")
    if ticks is None:
        day_end_s = next((end for end in series.day_ends_s if end >= start_s), None)
        if day_end_s is not None:
            end_s = day_end_s + min(period_s, TICK_S)
            notes += (f"the days do not join, so this ends at {_when(series, day_end_s)}",)
        elif len(times_s) < len(series.times_s):
            notes += (f"there are no values after {_when(series, times_s[-1])}",)
        ticks = _ticks_until(start_s, end_s)
    elif ticks > _ticks_until(start_s, end_s):
        left_minutes = _ticks_until(start_s, end_s) * TICK_S / 60
        raise InputError(
            f"{_coverage(series, times_s)}, which leaves {left_minutes:g} minutes from "
            f"{_when(series, start_s)}, not the {ticks * TICK_S / 60:g} asked for; "
            "give fewer --minutes"
        )
    span = _samples_around(series, len(times_s), start_s, start_s + (ticks - 1) * TICK_S)
    samples, gap_notes = _checked(series, span, period_s, max_gap_s)
    if ticks > every * MAX_TICKS:
        raise InputError(f"{_coverage(series, times_s)}, which is too long; give --minutes")
    since_start_s = series.times_s[samples] - start_s
    values = np.interp(np.arange(0, ticks, every) * TICK_S, since_start_s, series.values[samples])
    notes += gap_notes + _resampling_notes(series, samples, since_start_s, period_s)
    moment = _moment(series, start_s) if series.timing == "dated" else start
    return Window(values, samples, moment if isinstance(moment, datetime) else None, notes)


def _period_s(times_s: Floats) -> float:
    steps_s = np.diff(times_s)
    steps_s = steps_s[steps_s > _SAME_TIME_S]
    return float(np.quantile(steps_s, 0.5, method="lower")) if steps_s.size else TICK_S


def _ticks_until(start_s: float, end_s: float) -> int:
    return max(1, math.ceil((end_s - start_s - _SAME_TIME_S) / TICK_S))


def _start_s(series: Series, start: datetime | timedelta | None) -> tuple[float, tuple[str, ...]]:
    first_s = float(series.times_s[0])
    if start is None:
        return first_s, ()
    if series.zone and isinstance(start, datetime) and start.tzinfo:
        if series.zone.rules is None:
            raise InputError(
                f"{series.source.place()}: the time zone {series.zone.name!r} is not known; head "
                "the times with an offset, as in 'time (UTC+05:30)', or give the start without one"
            )
        start = start.astimezone(series.zone.rules)
    if isinstance(start, timedelta):
        wall_s = start.total_seconds()
    else:
        wall_s = (start.replace(tzinfo=None) - EPOCH).total_seconds()
    if series.timing != "dated":
        clock_s = wall_s % DAY_S if isinstance(start, datetime) else wall_s
        if clock_s < first_s and clock_s + DAY_S <= series.times_s[-1]:
            clock_s += DAY_S
        note = f"the file has no dates, so the start is its time {_when(series, clock_s)}"
        return clock_s, (note,) if isinstance(start, datetime) else ()
    if isinstance(start, timedelta):
        first_wall_s = first_s + _offset_s(series, first_s)
        wall_s += first_wall_s // DAY_S * DAY_S
        if wall_s < first_wall_s and wall_s + DAY_S - first_wall_s <= series.times_s[-1] - first_s:
            wall_s += DAY_S
    elif (offset := start.utcoffset()) is not None:
        if series.offsets_s is None:
            return wall_s, ("the file names no time zone, so the start's zone is ignored",)
        return wall_s - offset.total_seconds(), ()
    notes = (f"the start is read on the file's clock, {series.zone.name}",) if series.zone else ()
    return _from_wall_clock(series, wall_s), notes


def _from_wall_clock(series: Series, wall_s: float) -> float:
    if series.offsets_s is None:
        return wall_s
    offsets_s = np.unique(series.offsets_s)
    fits = [wall_s - each for each in offsets_s if _offset_s(series, wall_s - each) == each]
    if len(fits) != 1:
        raise InputError(
            f"{series.source.place()}: a clock change {'repeats' if fits else 'skips'} the start; "
            "give it with its offset from UTC, as in 2020-11-01T01:30-04:00"
        )
    return float(fits[0])


def _offset_s(series: Series, time_s: float) -> float:
    if series.offsets_s is None:
        return 0.0
    sample = int(np.searchsorted(series.times_s, time_s, side="right")) - 1
    return float(series.offsets_s[max(sample, 0)])


def _samples_around(series: Series, count: int, first_s: float, last_s: float) -> Ints:
    """From the last value at or before `first_s` to the first at or after `last_s`."""
    times_s = series.times_s[:count]
    filled = np.flatnonzero(~np.isnan(series.values))
    later = np.flatnonzero(times_s > first_s + _SAME_TIME_S)
    earlier = np.flatnonzero(times_s < last_s - _SAME_TIME_S)
    first = max(int(later[0]) - 1, 0) if later.size else count - 1
    last = min(int(earlier[-1]) + 1, count - 1) if earlier.size else 0
    first, last = min(first, last), max(first, last)
    return np.arange(filled[filled <= first].max(initial=0), filled[filled >= last][0] + 1)


def _checked(
    series: Series, span: Ints, period_s: float, max_gap_s: float
) -> tuple[Ints, tuple[str, ...]]:
    """The samples of `span` that hold values, once it is known that nothing is wrong with them."""
    source, values = series.source, series.values
    for sample in span[np.isinf(values[span])][:1]:
        raise InputError(f"{source.place(sample)}: {source.why_unreadable(sample)}")
    if np.isnan(values[span[0]]):
        raise InputError(
            f"{source.place(span[0])}: the value for {_when(series, series.times_s[span[0]])} is "
            "missing; fill it in, or start later"
        )
    samples = span[~np.isnan(values[span])]
    steps_s = np.diff(series.times_s[samples])
    same_value = values[samples[1:]] == values[samples[:-1]]
    written_twice = (np.abs(steps_s) <= _SAME_TIME_S) & same_value
    for step in np.flatnonzero((steps_s <= _SAME_TIME_S) & ~written_twice)[:1]:
        raise InputError(_disorder(series, samples[step], samples[step + 1], period_s))
    gaps = steps_s > max(_GAP_PERIODS * period_s, TICK_S) + _SAME_TIME_S
    for step in np.flatnonzero(gaps & (steps_s > max_gap_s))[:1]:
        raise InputError(_gap(series, samples[step], samples[step + 1], period_s))
    notes = (f"gaps bridged: {gaps.sum()}, up to {steps_s.max():g} s",) if gaps.any() else ()
    return samples[np.r_[True, ~written_twice]], notes


def _disorder(series: Series, before: int, after: int, period_s: float) -> str:
    from_s, to_s = series.times_s[before], series.times_s[after]
    place, was, now = series.source.place(after), _when(series, from_s), _when(series, to_s)
    if _is_an_hour(from_s - to_s + period_s, period_s):
        return (
            f"{place}: time goes back from {was} to {now}, as at a daylight-saving clock change; "
            "write times in UTC or with their offsets, or choose a window clear of the change"
        )
    if from_s - to_s > _SAME_TIME_S:
        return f"{place}: time goes back from {was} to {now}; put the rows in order"
    lost_seconds = period_s == 60 and not np.any(series.times_s % 60)
    fix = "the times may have lost their seconds in a spreadsheet" if lost_seconds else "keep one"
    return f"{place}: the time {now} is repeated with another value; {fix}"


def _gap(series: Series, before: int, after: int, period_s: float) -> str:
    if dropped := series.source.dropped_after(before):
        return dropped
    from_s, to_s = series.times_s[before], series.times_s[after]
    cause = "a value is missing, which leaves a gap" if after > before + 1 else "there is a gap"
    clock_change = _is_an_hour(to_s - from_s - period_s, period_s) and series.offsets_s is None
    return (
        f"{series.source.place(before + 1)}: {cause} of {to_s - from_s:g} s from "
        f"{_when(series, from_s)} to {_when(series, to_s)}, where samples are {period_s:g} s apart"
        + (", as at a daylight-saving clock change" if clock_change else "")
        + "; fill it in, or choose a window clear of it"
    )


def _is_an_hour(jump_s: float, period_s: float) -> bool:
    return abs(jump_s - _HOUR_S) <= min(period_s, 60)


def _resampling_notes(
    series: Series, samples: Ints, since_start_s: Floats, period_s: float
) -> tuple[str, ...]:
    notes = []
    if abs(period_s - TICK_S) > 0.05:
        notes.append(f"resampled from {period_s:.4g} s to {TICK_S:g} s by linear interpolation")
    elif np.any(np.abs(since_start_s - TICK_S * np.round(since_start_s / TICK_S)) > _SAME_TIME_S):
        notes.append("samples fall between ticks, and are resampled by linear interpolation")
    if series.offsets_s is not None and np.ptp(series.offsets_s[samples]):
        notes.append("the window crosses a clock change, which the file's offsets account for")
    return tuple(notes)


def _moment(series: Series, time_s: float) -> datetime:
    offset_s = _offset_s(series, time_s)
    # The bounds keep an absurd time printable.
    wall = EPOCH + timedelta(seconds=round(min(max(time_s + offset_s, -6e10), 2e11), 3))
    if series.offsets_s is None:
        return wall
    return wall.replace(tzinfo=timezone(timedelta(seconds=offset_s)))


def _when(series: Series, time_s: float) -> str:
    if series.timing == "dated":
        return _moment(series, time_s).isoformat(" ", "seconds")
    minutes, seconds = divmod(abs(round(time_s)), 60)
    return f"{'-' * int(time_s < 0)}{minutes // 60}:{minutes % 60:02}:{seconds:02}"


def _coverage(series: Series, times_s: Floats) -> str:
    first, last = _when(series, times_s.min()), _when(series, times_s.max())
    return f"{series.source.place()}: covers {first} to {last}"
