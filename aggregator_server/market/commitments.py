"""What an aggregator has offered, and what it has agreed to deliver. Times are ticks."""

from dataclasses import dataclass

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

    def reduction_at(self, tick: int) -> float | None:
        return next((kw for start, kw in reversed(self.steps) if start <= tick), self.reduction_kw)


@dataclass(frozen=True)
class Schedule:
    """An event takes the fleet from any award that it overlaps."""

    #: In order, and apart. None where there is no market, so that the signal is always followed.
    awards: tuple[Award, ...] | None = None
    #: In order, and apart.
    events: tuple[PeakEvent, ...] = ()
