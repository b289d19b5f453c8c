"""The three kinds of constraint, and the record of which were broken."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from feedersafe.arrays import FloatRows, Floats
from feedersafe.native import kernel
from feedersafe.powerflow.measurement import Points
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR

Kind = Literal["undervoltage", "overvoltage", "line", "transformer"]
KINDS: tuple[Kind, ...] = get_args(Kind)


@dataclass(frozen=True)
class Limits:
    """Bounds on every measured point. A transformer's binds its rolling hourly average."""

    points: Points
    low: Floats
    high: Floats

    @classmethod
    def of(cls, points: Points, min_pu: float = 0.95, max_pu: float = 1.05) -> "Limits":
        low, high = np.full(len(points.names), -np.inf), np.ones(len(points.names))
        low[points.meters], high[points.meters] = min_pu, max_pu
        return cls(points, low, high)

    def kind(self, point: int, above: bool) -> Kind:
        if point < self.points.meters.stop:
            return "overvoltage" if above else "undervoltage"
        return "line" if point < self.points.lines.stop else "transformer"


@dataclass(frozen=True)
class Violation:
    kind: Kind
    element: str
    #: In p.u. for a voltage, and as a share of the rating otherwise.
    worst: float
    seconds: float
    #: The index of the point, and of its feeder in the run.
    point: int
    feeder: int = 0
    #: The depth past the limit, in the unit of `worst`, times seconds.
    harm: float = 0.0


class HourlyAverage:
    """A rolling mean of the last hour's ticks.

    `earlier` is the hour before the first tick, as rows that each stand for an equal part of it.
    """

    #: A ring of running sums, so that any span of the hour is one subtraction.
    sums: FloatRows
    oldest: int

    def __init__(self, earlier: Floats) -> None:
        self.sums, self.oldest = np.zeros((TICKS_PER_HOUR + 1, earlier.shape[1])), 0
        _accumulate(np.ascontiguousarray(earlier, np.float64), self.sums)

    @property
    def mean(self) -> Floats:
        mean: Floats = (self.sums[self.oldest - 1] - self.sums[self.oldest]) / TICKS_PER_HOUR
        return mean

    def add(self, values: Floats) -> None:
        np.add(self.sums[self.oldest - 1], values, out=self.sums[self.oldest])
        self.oldest = (self.oldest + 1) % len(self.sums)

    def minutes(self) -> Floats:
        """The hour as a mean per minute, oldest first: what `earlier` takes."""
        edges = (self.oldest + np.arange(61) * TICKS_PER_HOUR // 60) % len(self.sums)
        return np.diff(self.sums[edges], axis=0) * 60 / TICKS_PER_HOUR


def remaining(hourly: HourlyAverage, column: int, ticks: int) -> float:
    """For kernels: how much of a column's mean is still in the window after `ticks`."""
    # A negative index counts from the end, which closes the ring with no division.
    then = hourly.sums[hourly.oldest + ticks - len(hourly.sums), column]
    return (hourly.sums[hourly.oldest - 1, column] - then) / TICKS_PER_HOUR


@kernel
def _accumulate(earlier: FloatRows, sums: FloatRows) -> None:
    for tick in range(TICKS_PER_HOUR):
        row = tick * len(earlier) // TICKS_PER_HOUR
        for column in range(sums.shape[1]):
            sums[tick + 1, column] = sums[tick, column] + earlier[row, column]


class ViolationLog:
    """Judges each tick's values against the limits."""

    def __init__(self, limits: Limits, feeder: int = 0) -> None:
        self.limits = limits
        self._feeder = feeder
        count = len(limits.low)
        self.lowest = np.full(count, np.inf)
        self.highest = np.full(count, -np.inf)
        #: Each point's harm below its limits, and above them.
        self._harm = np.zeros((2, count))
        #: For each tick that broke a limit, the points below theirs and the points above.
        self._broken: dict[int, tuple[list[int], list[int]]] = {}

    def add(self, tick: int, judged: Floats) -> None:
        """`judged` has each transformer's hourly average in place of its reading."""
        if len(judged) != len(self.lowest):
            raise ValueError(f"expected {len(self.lowest)} values, got {len(judged)}")
        if _widen(self.lowest, self.highest, judged, self.limits):
            below, above = judged < self.limits.low, judged > self.limits.high
            self._broken[tick] = (below.nonzero()[0].tolist(), above.nonzero()[0].tolist())
            _add_harm(self._harm, judged, self.limits)

    def violations(self) -> list[Violation]:
        found = []
        for above, worst in ((False, self.lowest), (True, self.highest)):
            broken = [point for sides in self._broken.values() for point in sides[above]]
            for point, ticks in zip(
                *np.unique(np.array(broken, int), return_counts=True), strict=True
            ):
                kind, name = self.limits.kind(point, above), self.limits.points.names[point]
                extent = float(worst[point]), float(ticks * TICK_S)
                harm = float(self._harm[int(above), point])
                found.append(Violation(kind, name, *extent, int(point), self._feeder, harm))
        return found

    def ticks_broken(self, violations: list[Violation]) -> set[int]:
        """The ticks in which any of `violations` on this feeder stood."""
        own = [v for v in violations if v.feeder == self._feeder]
        below = {v.point for v in own if v.kind == "undervoltage"}
        above = {v.point for v in own if v.kind != "undervoltage"}
        return {
            tick
            for tick, sides in self._broken.items()
            if not (below.isdisjoint(sides[0]) and above.isdisjoint(sides[1]))
        }


@kernel
def _widen(lowest: Floats, highest: Floats, values: Floats, limits: Limits) -> bool:
    """Take the values into each point's range, and say whether any breaks a limit."""
    broken = False
    for point in range(len(values)):
        value = values[point]
        lowest[point], highest[point] = min(lowest[point], value), max(highest[point], value)
        broken |= (value < limits.low[point]) | (value > limits.high[point])
    return broken


@kernel
def _add_harm(harm: FloatRows, values: Floats, limits: Limits) -> None:
    for point in range(len(values)):
        harm[0, point] += max(limits.low[point] - values[point], 0.0) * TICK_S
        harm[1, point] += max(values[point] - limits.high[point], 0.0) * TICK_S
