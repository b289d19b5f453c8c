"""What an aggregator has offered, and what it has agreed to deliver. Times are ticks."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from feedersafe.settlement.entries import Called, Duties, Owed
from feedersafe.ticks import TICKS_PER_HOUR

#: Regulation is assigned in half hours.
PERIOD_TICKS = TICKS_PER_HOUR // 2
LONGEST_EVENT_TICKS = 4 * TICKS_PER_HOUR


@dataclass(frozen=True)
class Offer:
    """A forecast for the half hour from `start`."""

    start: int
    baseline_kw: float
    #: How far the fleet can follow a signal above its baseline, and below it.
    up_kw: float
    down_kw: float
    #: How far the baseline is under the fleet's own, to build the backlog that `up_kw` draws on.
    deferred_kw: float = 0.0

    @property
    def regulation_kw(self) -> float:
        """PJM buys the same amount both ways."""
        return min(self.up_kw, self.down_kw)


@dataclass(frozen=True)
class Award:
    """Regulation from `start` until just before `end`."""

    start: int
    end: int
    assigned_kw: float
    #: None leaves it to the aggregator.
    baseline_kw: float | None = None


@dataclass(frozen=True)
class PeakEvent:
    """A steady reduction from `start` until just before `end`."""

    start: int
    end: int
    #: Below the baseline. None leaves it to the aggregator.
    reduction_kw: float | None = None
    name: str = ""
    #: Any later reductions, in order: the tick from which each holds, and its kW.
    steps: tuple[tuple[int, float], ...] = ()
    #: Until this tick the utility still wants less load, so the recovery adds none to the baseline.
    recover_from: int = 0

    def reduction_at(self, tick: int) -> float | None:
        return next((kw for start, kw in reversed(self.steps) if start <= tick), self.reduction_kw)

    @property
    def mean_reduction_kw(self) -> float | None:
        if not self.steps:
            return self.reduction_kw
        inner = (tick for tick, _ in self.steps if self.start < tick < self.end)
        parts = pairwise([self.start, *inner, self.end])
        kw_ticks = sum(
            (self.reduction_at(since) or 0.0) * (until - since) for since, until in parts
        )
        return kw_ticks / (self.end - self.start)


@dataclass(frozen=True)
class Schedule:
    """An event takes the fleet from any award that it overlaps."""

    #: In order, and apart. None where there is no market, so that the signal is always followed.
    awards: tuple[Award, ...] | None = None
    #: In order, and apart.
    events: tuple[PeakEvent, ...] = ()

    @cached_property
    def duties(self) -> Duties:
        """As it is scored: the awards less the time that the events take from them."""
        events = tuple(Called(e.start, e.end, e.mean_reduction_kw, e.name) for e in self.events)
        parts = []
        for award in self.awards or ():
            start = award.start
            for event in events:
                if event.start < award.end and event.end > start:
                    parts.append(Owed(start, event.start, award.assigned_kw))
                    start = event.end
            parts.append(Owed(start, award.end, award.assigned_kw))
        owed = tuple(part for part in parts if part.start < part.end and part.assigned_kw > 0)
        return Duties(None if self.awards is None else owed, events)
