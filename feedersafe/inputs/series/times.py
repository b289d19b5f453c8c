"""A whole column of times, as seconds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from feedersafe.arrays import Floats, Ints
from feedersafe.inputs.series.model import DAY_S, Timing
from feedersafe.inputs.series.stamps import (
    SERIAL_OF_EPOCH,
    DateHint,
    Stamp,
    parse_stamp,
    settle_days,
)

_PAST_THE_HOUR_S = {f":{s // 60:02}:{s % 60:02}": s for s in range(3600)}
_UNIX_YEARS_S = (3e8, 5e9)  # 1979 to 2128
_SERIAL_DAYS = (20_000, 80_000)
_MATLAB_DAYS = (715_000, 775_000)
_MATLAB_DAY_OF_EPOCH = 719_529


class Times(NamedTuple):
    timing: Timing
    seconds: Floats
    """Not finite where a cell is not a time."""
    offsets_s: Floats | None = None
    notes: tuple[str, ...] = ()
    lacks_year: bool = False


class StampColumn:
    """Gathers written times. Cells of one hour differ only in ":mm:ss", so each is parsed once."""

    def __init__(self) -> None:
        self._hours: dict[str, int] = {}
        self._blocks: list[tuple[Ints, Ints]] = []

    def extend(self, cells: Sequence[str]) -> None:
        self._blocks.append(self._split_aligned(cells) or self._split_each(cells))

    def _split_each(self, cells: Sequence[str]) -> tuple[Ints, Ints]:
        """For each cell, the number of its hour and the seconds past that hour."""
        hours, seconds = [], []
        for cell in cells:
            colon = cell.find(":")
            past_s = _PAST_THE_HOUR_S.get(cell[colon : colon + 6])
            if past_s is not None:
                cell = f"{cell[:colon]}:00:00{cell[colon + 6 :]}"
            hours.append(self._hours.setdefault(cell, len(self._hours)))
            seconds.append(past_s or 0)
        return np.array(hours), np.array(seconds)

    def _split_aligned(self, cells: Sequence[str]) -> tuple[Ints, Ints] | None:
        """The same but quicker, if every cell has its ":mm:ss" in the same place."""
        colon, joined = cells[0].find(":"), "".join(cells)
        if not joined.isascii() or len(set(map(len, cells))) > 1:
            return None
        if not 0 <= colon <= len(cells[0]) - 6:
            return None
        letters = np.frombuffer(joined.encode(), np.uint8).reshape(len(cells), -1)
        digits = letters[:, colon : colon + 6] - np.frombuffer(b":00:00", np.uint8)
        if (digits > (0, 5, 9, 0, 5, 9)).any():
            return None
        rest = np.delete(letters, slice(colon, colon + 6), axis=1)
        changes = np.r_[True, (rest[1:] != rest[:-1]).any(axis=1)]
        hours, _ = self._split_each([cells[row] for row in np.flatnonzero(changes).tolist()])
        return hours[np.cumsum(changes) - 1], digits @ np.array([0, 600, 60, 0, 10, 1])

    def times(self, hint: DateHint, place: str) -> Times:
        stamps = [parse_stamp(text) for text in self._hours]
        hour = np.concatenate([block[0] for block in self._blocks])
        past_s = np.concatenate([block[1] for block in self._blocks])
        has_day = np.array([bool(stamp and stamp.day) for stamp in stamps])
        has_clock = np.array([bool(stamp and not stamp.day) for stamp in stamps])
        if has_day[hour].sum() <= has_clock[hour].sum():
            clock_s = np.array([s.clock_s if s and not s.day else np.nan for s in stamps], float)
            return Times("time of day", past_midnight(_snapped(clock_s[hour] + past_s)))
        days, notes = settle_days([s.day for s in stamps if s and s.day], hint, place)

        def utc_s(stamp: Stamp | None) -> float:
            if stamp is None or stamp.day is None:
                return np.nan
            return days[stamp.day] * DAY_S + (stamp.clock_s or 0) - (stamp.offset_s or 0)

        seconds = _snapped(np.array([utc_s(stamp) for stamp in stamps])[hour] + past_s)
        if all(stamp is None or stamp.offset_s is None for stamp in stamps):
            return Times("dated", seconds, None, notes)
        offsets_s = np.array([(stamp and stamp.offset_s) or 0 for stamp in stamps], float)
        return Times("dated", seconds, offsets_s[hour], notes)


def numeric_times(numbers: Floats, unit_s: float | None) -> Times:
    """Tell Unix times, spreadsheet and MATLAB dates and elapsed time apart by size and step."""
    numbers = np.where(np.abs(numbers) < 1e19, numbers, np.nan)
    sound = numbers[np.isfinite(numbers)]
    if not sound.size:
        return Times("elapsed", numbers)
    middle = float(np.median(sound))
    step = float(np.median(np.abs(np.diff(sound)))) if sound.size > 1 else 1.0
    if (seconds := _run_together(numbers, middle)) is not None:
        return Times("dated", seconds)
    for per_second in (1, 1e3, 1e6, 1e9):
        is_unix = _UNIX_YEARS_S[0] < middle / per_second < _UNIX_YEARS_S[1]
        if is_unix and per_second * (unit_s or 1) > 0.5:
            note = "times are read as Unix times, in UTC"
            return Times("dated", _snapped(numbers / per_second), np.zeros_like(numbers), (note,))
    if unit_s is not None and not (unit_s == DAY_S and middle > _SERIAL_DAYS[0]):
        return Times("elapsed", _snapped(numbers * unit_s, min(unit_s / 2000, 0.45)))
    for (low, high), epoch in (_SERIAL_DAYS, SERIAL_OF_EPOCH), (_MATLAB_DAYS, _MATLAB_DAY_OF_EPOCH):
        if low < middle < high and step < 0.05:
            return Times("dated", _snapped((numbers - epoch) * DAY_S, 0.45))
    if middle < 2 and step < 0.001:  # A spreadsheet's time of day that has lost its format.
        return Times("time of day", past_midnight(_snapped(numbers * DAY_S, 0.45)))
    return Times("elapsed", _snapped(numbers), None, ("times are read as seconds",))


def _run_together(numbers: Floats, middle: float) -> Floats | None:
    """Times written as YYYYMMDDHH or YYYYMMDDHHMM, if every one of them can be read so."""
    if 1.9e9 < middle < 2.1e9:
        numbers = numbers * 100
    elif not 1.9e11 < middle < 2.1e11:
        return None
    sound = np.isfinite(numbers)
    days, clocks = np.divmod(numbers[sound], 10_000)
    distinct, which = np.unique(days, return_inverse=True)
    stamps = [parse_stamp(f"{day:.0f}") for day in distinct]
    numbered = [stamp.day.month_first for stamp in stamps if stamp and stamp.day]
    if len(numbered) < len(stamps) or np.any(
        (clocks > 2400) | (clocks % 100 >= 60) | (clocks % 1 > 0)
    ):
        return None
    seconds = numbers.copy()
    seconds[sound] = np.array(numbered)[which] * DAY_S + clocks // 100 * 3600 + clocks % 100 * 60
    return seconds


def reading_lengths_s(times_s: Floats, run: int, otherwise_s: float) -> Floats:
    """How long each reading lasts, in a file that may have gaps and may change its period.

    A step to the next reading is a period if it comes `run` times in a row. Any other step may be
    a gap, so that reading keeps the period before it.
    """
    steps_s = np.diff(times_s)
    firsts = np.flatnonzero(np.r_[True, steps_s[1:] != steps_s[:-1]])[: len(steps_s)]
    counts = np.diff(np.r_[firsts, len(steps_s)])
    is_period = np.repeat(counts >= run, counts) | (steps_s == otherwise_s)
    latest = np.maximum.accumulate(np.where(is_period, np.arange(len(steps_s)), -1))
    lengths_s = np.where(latest < 0, otherwise_s, steps_s[latest])
    lengths_s = np.where(steps_s <= lengths_s / 2, steps_s, lengths_s)
    return np.append(lengths_s, lengths_s[-1] if len(steps_s) else otherwise_s)


def past_midnight(clock_s: Floats) -> Floats:
    """Times of day that run on past 24:00 where the clock goes back to 0:00."""
    sound = np.flatnonzero(np.isfinite(clock_s))
    steps_s = np.diff(clock_s[sound])
    days = np.cumsum(steps_s < -DAY_S / 2, dtype=float)
    if (steps_s < 0).sum() > steps_s.size / 2:  # Newest first.
        days = -np.cumsum(steps_s > DAY_S / 2, dtype=float)
    seconds = clock_s.copy()
    seconds[sound[1:]] += DAY_S * days
    return seconds - DAY_S * float(days.min(initial=0))


def _snapped(seconds: Floats, rounding_s: float = 0.002) -> Floats:
    """Whole seconds, if rounding in the file is all that keeps the times from being so."""
    whole = np.round(seconds)
    near = not np.any(np.abs(seconds - whole) > max(rounding_s, 0.002))
    return whole if near else seconds
