"""A ledger's entries, and what they say was owed and delivered in each tick."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from feedersafe.arrays import Bools, FloatRows, Floats, Ints

#: The columns of `Entries.figures`.
SIGNAL, BASELINE, ASSIGNED, TARGET, POWER = range(5)
#: A ledger rounds the signal, so a target this near to what it gives is the same: a share of the
#: assignment, and kW.
_SIGNAL_ROUNDING, _KW_ROUNDING = 1e-4, 2e-3


class Owed(NamedTuple):
    """Regulation from the tick `start` until just before `end`."""

    start: int
    end: int
    assigned_kw: float


class Called(NamedTuple):
    """A peak event from the tick `start` until just before `end`."""

    start: int
    end: int
    #: The mean, if it has steps. None where it was left to the aggregator.
    reduction_kw: float | None = None
    name: str = ""


class Duties(NamedTuple):
    """The schedule as it stood, with the events' time taken from the awards."""

    #: None where there is no market, so that the award is open-ended.
    awards: tuple[Owed, ...] | None = None
    events: tuple[Called, ...] = ()


class Entry(NamedTuple):
    """One tick as the server saw it. None, or NaN, is what it did not know."""

    tick: int
    signal: float | None = None
    baseline_kw: float | None = None
    assigned_kw: float | None = None
    #: The aggregator's own, which leaves the signal where it ramps from one phase to another.
    target_kw: float | None = None
    #: Measured before this tick's commands, so it answers the last tick's target.
    power_kw: float | None = None
    awards: tuple[Owed, ...] | None = None
    events: tuple[Called, ...] = ()
    phase: str = ""

    @property
    def duties(self) -> Duties:
        return Duties(self.awards, self.events)


@dataclass(frozen=True)
class Entries:
    """Many entries as columns, since a year has 16 million."""

    ticks: Ints
    figures: FloatRows
    #: Each entry's duties, as an index into `duties`.
    which: Ints
    duties: Sequence[Duties]

    @classmethod
    def of(cls, entries: Sequence[Entry]) -> "Entries":
        runs = [(duties, len(list(run))) for duties, run in groupby(e.duties for e in entries)]
        return cls(
            np.array([entry.tick for entry in entries], np.int64),
            np.array([entry[1:6] for entry in entries], float).reshape(-1, 5),
            np.repeat(np.arange(len(runs)), [length for _, length in runs]),
            [duties for duties, _ in runs],
        )

    def __len__(self) -> int:
        return len(self.ticks)

    def __getitem__(self, rows: Ints | Bools | slice) -> "Entries":
        used, which = np.unique(self.which[rows], return_inverse=True)
        duties = [self.duties[index] for index in used.tolist()]
        return Entries(self.ticks[rows], self.figures[rows], which, duties)

    def __add__(self, later: "Entries") -> "Entries":
        return Entries(
            np.concatenate([self.ticks, later.ticks]),
            np.concatenate([self.figures, later.figures]),
            np.concatenate([self.which, later.which + len(self.duties)]),
            [*self.duties, *later.duties],
        )

    def standing(self) -> Ints:
        """The rows that stand, in order of tick.

        A tick comes twice after a clock has stepped back. A server with a wrong clock hears no
        device, so the entry with a power stands; then that which knows more; then the later.
        """
        known = np.isfinite(self.figures)
        order = np.lexsort((known.sum(axis=1), known[:, POWER], self.ticks))
        return order[np.diff(self.ticks[order], append=np.inf) > 0]

    def spans(self, first_tick: int, end_tick: int) -> Iterator[tuple[Duties, int, int]]:
        """Each schedule, with the ticks from and until which it stood, within those given."""
        starts = np.flatnonzero(np.diff(self.which, prepend=-1))
        bounds = np.append(self.ticks[starts], end_tick).clip(first_tick, end_tick).tolist()
        for row, (since, until) in zip(starts.tolist(), pairwise(bounds), strict=True):
            if since < until:
                yield self.duties[self.which[row]], since, until

    def events(self, first_tick: int, end_tick: int) -> Iterator[tuple[Called, int, int]]:
        """Each event, with the ticks from and until which it was in force. One may come twice."""
        for duties, since, until in self.spans(first_tick, end_tick):
            for event in duties.events:
                if (low := max(event.start, since)) < (high := min(event.end, until)):
                    yield event, low, high

    def in_event(self) -> Bools:
        marked = np.zeros(len(self), bool)
        for _, low, high in self.events(int(self.ticks[0]), int(self.ticks[-1]) + 1):
            marked[slice(*np.searchsorted(self.ticks, (low, high)))] = True
        return marked

    def bearing_on(self, tick: int) -> "Entries":
        """Without the entries before `tick` that make no difference to `delivery` from then."""
        kept, past = self.ticks >= tick, self.ticks < tick
        assigned = np.isfinite(self.figures[:, ASSIGNED]) & ~self.in_event()
        for telling in (past, past & assigned, past & np.isfinite(self.figures[:, TARGET])):
            kept[np.flatnonzero(telling)[-1:]] = True
        return self[kept]


class Delivery(NamedTuple):
    """Each tick from `first_tick`, as `pjm_scores` takes them.

    `assigned_kw` is 0 where no award stood. Where one did, a NaN in the others is an outage.
    """

    first_tick: int
    target_kw: Floats
    power_kw: Floats
    baseline_kw: Floats
    assigned_kw: Floats


def delivery(entries: Entries, first_tick: int, end_tick: int) -> Delivery:
    """The ticks from `first_tick` until just before `end_tick`, from entries in order of tick.

    Under an award the target is what was owed: baseline − assigned × signal.
    """
    end_tick = max(first_tick, end_tick)
    rows = slice(*np.searchsorted(entries.ticks, (first_tick, end_tick + 1)))
    recorded = np.full((5, end_tick - first_tick + 1), np.nan)
    recorded[:, entries.ticks[rows] - first_tick] = entries.figures[rows].T
    signal, baseline_kw, _, own_kw, _ = recorded[:, :-1]
    assigned_kw = _assigned_kw(entries, first_tick, end_tick)
    owed_kw = baseline_kw - assigned_kw * signal
    strayed = np.abs(owed_kw - own_kw) > _SIGNAL_ROUNDING * assigned_kw + _KW_ROUNDING
    target_kw = np.where(strayed & (assigned_kw > 0), owed_kw, own_kw)
    return Delivery(first_tick, target_kw, recorded[POWER, 1:], baseline_kw, assigned_kw)


def _assigned_kw(entries: Entries, first_tick: int, end_tick: int) -> Floats:
    """As recorded; or else by the last entry's schedule.

    With no schedule the last assignment outside an event stands, once there has been a target.
    """
    if not len(entries):
        return np.zeros(end_tick - first_tick)
    open_ended = np.array([duties.awards is None for duties in entries.duties])[entries.which]
    told_kw = entries.figures[:, ASSIGNED].copy()
    told_kw[open_ended & ~np.logical_or.accumulate(np.isfinite(entries.figures[:, TARGET]))] = 0.0
    telling = np.isfinite(told_kw) & ~entries.in_event()
    last_telling = np.maximum.accumulate(np.where(telling, np.arange(len(entries)), -1))
    standing_kw = np.where(open_ended & (last_telling >= 0), told_kw[last_telling], 0.0)
    lengths = np.diff(entries.ticks.clip(first_tick, end_tick), prepend=first_tick, append=end_tick)
    owed_kw = np.repeat(np.append(0.0, standing_kw), lengths)
    for duties, since, until in entries.spans(first_tick, end_tick):
        for start, end, award_kw in duties.awards or ():
            if (low := max(start, since)) < (high := min(end, until)):
                owed_kw[low - first_tick : high - first_tick] = award_kw
    for _, low, high in entries.events(first_tick, end_tick):
        owed_kw[low - first_tick : high - first_tick] = 0.0
    told = np.isfinite(told_kw) & (entries.ticks >= first_tick) & (entries.ticks < end_tick)
    owed_kw[entries.ticks[told] - first_tick] = told_kw[told]
    return owed_kw
