"""A ledger's entries, and what they say was owed and delivered in each tick."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from feedersafe.arrays import Floats


class Owed(NamedTuple):
    """Regulation from the tick `start` until just before `end`."""

    start: int
    end: int
    assigned_kw: float


class Entry(NamedTuple):
    """One tick as the server saw it. None, or NaN, is what it did not know."""

    tick: int
    signal: float | None = None
    baseline_kw: float | None = None
    assigned_kw: float | None = None
    target_kw: float | None = None
    #: Measured before this tick's commands, so it answers the last tick's target.
    power_kw: float | None = None
    #: The schedule as it stood. None where there is none, so that the award is open-ended.
    awards: tuple[Owed, ...] | None = None


class Delivery(NamedTuple):
    """Each tick from `first_tick`, as `pjm_scores` takes them.

    `assigned_kw` is 0 where no award stood. Where one did, a NaN in the others is an outage.
    """

    first_tick: int
    target_kw: Floats
    power_kw: Floats
    baseline_kw: Floats
    assigned_kw: Floats


def delivery(entries: Sequence[Entry], first_tick: int, end_tick: int) -> Delivery:
    """The ticks from `first_tick` until just before `end_tick`, from entries in order of tick.

    Where the assignment was not recorded, the last entry's schedule gives it. With no schedule the
    last assignment stands, once there has been a target.
    """
    ticks = np.arange(first_tick, max(first_tick, end_tick))
    # A blank entry comes first, so that every tick has one at or before it.
    before = min(first_tick, entries[0].tick if entries else first_tick) - 1
    entries = [Entry(before), *entries]
    at, _, baseline_kw, assigned_kw, target_kw, power_kw = np.array(
        [entry[:-1] for entry in entries], float
    ).T

    def recorded(values: Floats, when: Floats) -> Floats:
        last = np.searchsorted(at, when, "right") - 1
        return np.where(at[last] == when, values[last], np.nan)

    unscheduled = np.array([entry.awards is None for entry in entries])
    assigned_kw[unscheduled & ~np.logical_or.accumulate(np.isfinite(target_kw))] = 0.0
    last_known = np.maximum.accumulate(np.where(np.isnan(assigned_kw), 0, np.arange(len(at))))
    standing_kw = np.where(unscheduled, assigned_kw[last_known], 0.0)
    owed_kw = standing_kw[np.searchsorted(at, ticks, "right") - 1]
    schedules = [(next(run).tick, awards) for awards, run in groupby(entries, lambda e: e.awards)]
    ends = [tick for tick, _ in schedules[1:]] + [end_tick]
    for (since, awards), until in zip(schedules, ends, strict=True):
        for start, end, award_kw in awards or ():
            low, high = max(start, since, first_tick), max(min(end, until), first_tick)
            owed_kw[low - first_tick : high - first_tick] = award_kw
    now = ticks.astype(float)
    told_kw = recorded(assigned_kw, now)
    return Delivery(
        first_tick,
        recorded(target_kw, now),
        recorded(power_kw, now + 1),
        recorded(baseline_kw, now),
        np.where(np.isnan(told_kw), owed_kw, told_kw),
    )
