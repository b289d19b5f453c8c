"""Measuring one event from meter data: which intervals, days and meters count, and why not others.

Times here are on the wall's clock, in seconds from 1970, since homes keep their habits by it.
"""

import math
from collections.abc import Container, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from feedersafe.arrays import Bools, FloatRows, Floats
from feedersafe.inputs.meters.reader import MeterData
from feedersafe.inputs.series.model import DAY_S
from feedersafe.inputs.series.stamps import EPOCH
from feedersafe.verification import ten_in_ten
from feedersafe.verification.control_group import compare_with_control_group
from feedersafe.verification.shed import (
    BEFORE_S,
    HOUR_S,
    Shed,
    TooLittleDataError,
    event_intervals,
    intervals_within,
)

#: The report follows the homes for so long after an event, to show their snapback.
AFTER_S = 3 * HOUR_S
#: A baseline day needs every reading from this share of the meters.
_COMPLETE_SHARE = 0.9
#: A meter may lack this share of the baseline days. It then counts at its mean on the others.
_LACKING_SHARE = 0.2
_MISSING = "a reading is missing before or during the event"
_FEW_DAYS = "it has readings on too few baseline days"


class Span(NamedTuple):
    start_s: float
    end_s: float

    @property
    def day(self) -> date:
        return (EPOCH + timedelta(seconds=self.start_s)).date()


@dataclass(frozen=True, eq=False)
class Measured:
    """The totals are of the homes that took part and have the readings. Nothing is scaled up."""

    shed: Shed
    homes: int
    #: When each interval starts, from some hours before the event to some hours after it.
    starts_s: Floats
    step_s: float
    #: The intervals that measure the event.
    during: range
    #: NaN where a meter that counts has no reading.
    baseline_kw: Floats
    actual_kw: Floats
    #: The reasons, by meter and by day.
    meters_left_out: dict[str, str]
    days_left_out: dict[date, str] = field(default_factory=dict)
    days: tuple[date, ...] = ()
    adjustment: float | None = None
    controls: int = 0
    notes: tuple[str, ...] = ()

    def hourly(self) -> list[tuple[Span, bool, float, float]]:
        """Each hour, split where the event begins and ends: whether in it, baseline and actual."""
        in_event = np.isin(np.arange(len(self.starts_s)), self.during)
        changes = (np.diff(self.starts_s // HOUR_S) != 0) | (in_event[1:] != in_event[:-1])
        hours = []
        for part in np.split(np.arange(len(in_event)), np.flatnonzero(changes) + 1):
            span = Span(self.starts_s[part[0]], self.starts_s[part[-1]] + self.step_s)
            baseline_kw, actual_kw = (
                float(kw[part].mean()) for kw in (self.baseline_kw, self.actual_kw)
            )
            if math.isfinite(baseline_kw + actual_kw):
                hours.append((span, bool(in_event[part[0]]), baseline_kw, actual_kw))
        return hours


class _Window:
    """The intervals around an event, which can be laid on any earlier day."""

    def __init__(self, data: MeterData, event: Span, events: Sequence[Span]) -> None:
        self._data, self._order = data, np.argsort(data.wall_s, kind="stable")
        self._wall_s, self._lengths_s = data.wall_s[self._order], data.lengths_s[self._order]
        if event.start_s < self._wall_s[0] or event.end_s > self._wall_s[-1] + self._lengths_s[-1]:
            raise TooLittleDataError(
                f"the meter data does not cover it: its intervals start from {data.when(0)} to "
                f"{data.when(-1)}"
            )
        at = np.searchsorted(self._wall_s, event.start_s, "right") - 1
        self.step_s = step_s = float(self._lengths_s[at])
        # An earlier event on the same day would spoil the hours before this one.
        self.first_start_s = min(
            other.start_s for other in (event, *events) if other.day == event.day
        )
        wanted = math.ceil((self._wall_s[at] - self.first_start_s + BEFORE_S[0]) / step_s)
        earlier = min(wanted, (self._wall_s[at] - self._wall_s[0]) // step_s)
        self.origin_s = self._wall_s[at] - earlier * step_s
        count = math.ceil((event.end_s + AFTER_S - self.origin_s) / step_s)
        self.starts_s = self.origin_s + step_s * np.arange(count)
        self.during = event_intervals(
            event.start_s - self.origin_s, event.end_s - self.origin_s, step_s, count
        )
        measured_s, length_s = len(self.during) * step_s, event.end_s - event.start_s
        self.notes: tuple[str, ...] = ()
        if measured_s < length_s - 60:
            self.notes = (
                f"only {measured_s / 60:g} of its {length_s / 60:g} minutes lie in whole meter "
                "intervals, and the shed is that of those",
            )

    def kw(self, days_back: int = 0) -> FloatRows:
        """A row for each meter. Where the data has shorter intervals, their mean."""
        parts = min(max(round(self.step_s / self._lengths_s.min()), 1), 60)
        middles_s = (np.arange(parts) + 0.5) * self.step_s / parts
        times_s = (self.starts_s[:, None] + middles_s).ravel() - days_back * DAY_S
        at = np.searchsorted(self._wall_s, times_s, "right") - 1
        covered = (at >= 0) & (times_s < self._wall_s[at] + self._lengths_s[at])
        kw = np.where(covered, self._data.kw[:, self._order[at]], np.nan)
        return kw.reshape(len(kw), -1, parts).mean(axis=2)


def by_control_group(
    data: MeterData, event: Span, events: Sequence[Span], in_control: Bools
) -> Measured:
    window = _Window(data, event, events)
    kw, times_s = window.kw(), np.array([*event, window.first_start_s]) - window.origin_s
    found = compare_with_control_group(
        kw, window.step_s, times_s[0], times_s[1], in_control, first_start_s=times_s[2]
    )
    taking_part, controls = found.complete & ~in_control, found.complete & in_control
    actual_kw = kw[taking_part].sum(axis=0)
    baseline_kw = kw[controls].mean(axis=0) * taking_part.sum()
    baseline_kw += (actual_kw - baseline_kw)[found.before].mean()
    notes = window.notes
    if found.before.stop * window.step_s > times_s[2] - BEFORE_S[1]:
        notes += (
            "the data begins under four hours before the event, so the groups are compared in the "
            "last hour before it too, where cooling ahead of the event would add to the shed",
        )
    left_out = {data.meters[n]: _MISSING for n in np.flatnonzero(~found.complete)}
    return Measured(
        found.shed,
        int(taking_part.sum()),
        window.starts_s,
        window.step_s,
        found.during,
        baseline_kw,
        actual_kw,
        left_out,
        controls=int(controls.sum()),
        notes=notes,
    )


def by_ten_in_ten(
    data: MeterData,
    event: Span,
    events: Sequence[Span],
    taking_part: Bools,
    holidays: Container[date] | None = None,
) -> Measured:
    window = _Window(data, event, events)
    from_s, to_s = (window.first_start_s - back_s - window.origin_s for back_s in BEFORE_S)
    before = intervals_within(from_s, to_s, window.step_s)
    if not before or before.start < 0:
        raise TooLittleDataError(
            "the meter data has no whole intervals for the four hours before it, which the day-of "
            "adjustment needs"
        )
    needed, today_kw = [*before, *window.during], window.kw()
    counted = taking_part & np.isfinite(today_kw[:, needed]).all(axis=1)
    if not counted.any():
        raise TooLittleDataError("no meter has every reading before and during the event")
    left_out = {data.meters[n]: _MISSING for n in np.flatnonzero(taking_part & ~counted)}
    days = _BaselineDays(window, event, events, holidays, needed, counted)
    left_out |= {data.meters[n]: _FEW_DAYS for n in np.flatnonzero(counted & ~days.counted)}
    actual_kw = today_kw[days.counted].sum(axis=0)
    found = ten_in_ten.compare_with_days(days.totals_kw, actual_kw, before, window.during)
    notes = window.notes + days.notes
    if found.ratio != found.free_ratio:
        notes += (
            f"the load before the event was {100 * found.free_ratio:.0f} % of the baseline days', "
            f"and the adjustment stops at {100 * found.ratio:.0f} %, so the shed is probably "
            f"{'under' if found.free_ratio > 1 else 'over'}stated",
        )
    return Measured(
        found.shed,
        int(days.counted.sum()),
        window.starts_s,
        window.step_s,
        window.during,
        found.baseline_kw,
        actual_kw,
        left_out,
        days.left_out,
        tuple(sorted(days.chosen)),
        found.ratio,
        notes=notes,
    )


class _BaselineDays:
    """The latest days like the event's that have no event and have their readings."""

    def __init__(
        self,
        window: _Window,
        event: Span,
        events: Sequence[Span],
        holidays: Container[date] | None,
        needed: list[int],
        counted: Bools,
    ) -> None:
        is_off = ten_in_ten.day_off(event.day, holidays) is not None
        wanted = ten_in_ten.DAYS_OFF if is_off else ten_in_ten.WORKING_DAYS
        days = [event.day - timedelta(days=n) for n in range(1, ten_in_ten.LOOK_BACK_DAYS + 1)]
        reasons, kw = {}, {}
        for back, day in enumerate(days, 1):
            off = ten_in_ten.day_off(day, holidays)
            from_s, to_s = (time_s - back * DAY_S for time_s in (window.origin_s, event.end_s))
            if any(o.day == day or (o.start_s < to_s and from_s < o.end_s) for o in events):
                reasons[day] = "it had an event"
            elif bool(off) != is_off:
                reasons[day] = off or "a working day"
            else:
                kw[day] = window.kw(back)
        complete = {day: np.isfinite(each[:, needed].sum(axis=1)) for day, each in kw.items()}
        fewest = wanted * (1 - _LACKING_SHARE)
        # A meter with no history must not make every day look incomplete.
        established = counted & (sum(complete.values()) >= fewest)
        counted = established if established.any() else counted
        for day, has_all in complete.items():
            if has_all[counted].mean() < _COMPLETE_SHARE:
                lacking = np.count_nonzero(counted & ~has_all)
                reasons[day] = f"readings are missing from {lacking:,} of {counted.sum():,} meters"
        self.chosen = [day for day in days if day not in reasons][:wanted]
        like = "weekend days or holidays" if is_off else "working days"
        if len(self.chosen) < wanted:
            raise TooLittleDataError(
                f"ten-in-ten needs {wanted} {like} with no event and with readings in the "
                f"{len(days)} days before it, and the meter data has {len(self.chosen)}"
            )
        self.left_out = {day: reasons[day] for day in sorted(reasons) if day > self.chosen[-1]}
        has_day = np.array([complete[day] for day in self.chosen])
        self.counted = counted & (has_day.sum(axis=0) >= fewest)
        has_day, days_kw = (
            has_day[:, self.counted, None],
            np.array([kw[day][self.counted] for day in self.chosen]),
        )
        usual_kw = np.where(has_day, days_kw, 0).sum(axis=0) / has_day.sum(axis=0)
        self.totals_kw = np.where(has_day, days_kw, usual_kw).sum(axis=1)
        self.notes: tuple[str, ...] = ()
        if is_off:
            self.notes += (f"it is on a day off, so its baseline is the last {wanted} {like}",)
        if lacking := np.count_nonzero(~has_day.all(axis=0)):
            self.notes += (
                f"meters that count at their own mean on a baseline day they lack: {lacking:,}",
            )
