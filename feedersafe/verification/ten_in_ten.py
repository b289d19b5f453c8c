"""An event's shed, measured against the same homes on recent days with no event.

Let L[d, t] be the homes' total load at time of day t on baseline day d, and A[t] that on the day
of the event. A bar is a mean over the event, and a hat a mean over the hours before it.

    (1) B[t]   = mean over the days d of L[d, t]
    (2) ratio  = Â / B̂, kept within 0.8 and 1.2              the day-of adjustment
    (3) shed   = ratio · B̄ − Ā

The interval comes from the baseline days themselves. Each is treated as the day of an event, and
measured against the others. Its true shed is 0, so what (3) gives is the method's error:

    (4) error  = root mean square of those sheds, times the ratio where that is above 1

Where the limit in (2) binds, the day is unlike the baseline days, whose errors then say too little.
The interval is then stretched to hold the interval of the shed with no limit on the ratio too.
"""

from collections.abc import Container
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from feedersafe.arrays import FloatRows, Floats
from feedersafe.verification.shed import Shed

MOST_ADJUSTMENT = 0.2
#: How many baseline days an event on a working day needs, and one on any other day.
WORKING_DAYS, DAYS_OFF = 10, 4
LOOK_BACK_DAYS = 45

_SATURDAY, _SUNDAY = 5, 6


class Adjusted(NamedTuple):
    shed: Shed
    baseline_kw: Floats
    ratio: float
    #: What the ratio would be with no limit.
    free_ratio: float


def compare_with_days(
    days_kw: FloatRows, actual_kw: Floats, before: range, during: range
) -> Adjusted:
    """`days_kw` has a row for each baseline day, over the same times of day as `actual_kw`."""
    mean_kw, count = days_kw.mean(axis=0), len(days_kw)
    ratio, free_ratio = _ratios(mean_kw, actual_kw, before)
    errors_kw = []
    for day_kw in days_kw:
        others_kw = (count * mean_kw - day_kw) / (count - 1)
        errors_kw.append(
            (_ratios(others_kw, day_kw, before)[0] * others_kw - day_kw)[during].mean()
        )
    error_kw = float(np.sqrt(np.mean(np.square(errors_kw))))
    shed, free = (
        Shed.with_error(
            (each * mean_kw - actual_kw)[during].mean(), error_kw * max(each, 1), count - 1
        )
        for each in (ratio, free_ratio)
    )
    shed = Shed(shed.shed_kw, min(shed.low_kw, free.low_kw), max(shed.high_kw, free.high_kw))
    return Adjusted(shed, ratio * mean_kw, ratio, free_ratio)


def _ratios(baseline_kw: Floats, actual_kw: Floats, before: range) -> tuple[float, float]:
    """With the limit and without. Homes that export before the event give no ratio to scale by."""
    usual_kw, today_kw = baseline_kw[before].mean(), actual_kw[before].mean()
    free = float(today_kw / usual_kw) if usual_kw > 0 and today_kw > 0 else 1.0
    return min(max(free, 1 - MOST_ADJUSTMENT), 1 + MOST_ADJUSTMENT), free


def day_off(day: date, holidays: Container[date] | None) -> str | None:
    """Why it is no working day, if it is none. The holidays are NERC's unless they are given."""
    if day in (nerc_holidays(day.year) if holidays is None else holidays):
        return "a holiday"
    return "a weekend" if day.weekday() >= _SATURDAY else None


def nerc_holidays(year: int) -> set[date]:
    """The six of North America's power markets. One that falls on a Sunday moves to the Monday."""

    def first(weekday: int, on_or_after: date) -> date:
        return on_or_after + timedelta(days=(weekday - on_or_after.weekday()) % 7)

    fixed = (date(year, 1, 1), date(year, 7, 4), date(year, 12, 25))
    memorial, labor = first(0, date(year, 5, 25)), first(0, date(year, 9, 1))
    thanksgiving = first(3, date(year, 11, 22))
    moved = {day + timedelta(days=day.weekday() == _SUNDAY) for day in fixed}
    return {*moved, memorial, labor, thanksgiving}
