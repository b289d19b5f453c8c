"""The three kinds of constraint, and the record of which were broken."""

import math
from array import array
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np

from feedersafe.arrays import FloatRows, Floats, IntRows, Ints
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
    def of(
        cls,
        points: Points,
        min_pu: float = 0.95,
        max_pu: float = 1.05,
        transformer_limit: float = 1.0,
    ) -> "Limits":
        low, high = np.full(len(points.names), -np.inf), np.ones(len(points.names))
        low[points.meters], high[points.meters] = min_pu, max_pu
        high[points.transformers] = transformer_limit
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

    def __init__(self, earlier: Floats) -> None:
        #: A ring of running sums, so that any span of the hour is one subtraction.
        self.sums, self.oldest = np.zeros((TICKS_PER_HOUR + 1, earlier.shape[1])), 0
        self.sums[1:] = earlier[np.arange(TICKS_PER_HOUR) * len(earlier) // TICKS_PER_HOUR]
        np.cumsum(self.sums, axis=0, out=self.sums)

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


class Extremes(NamedTuple):
    """Of one feeder in one tick."""

    min_voltage_pu: float
    max_voltage_pu: float
    max_line_loading: float


class ViolationLog:
    """Judges each tick's values against the limits. It keeps only the moments of change."""

    limits: Limits
    lowest: Floats
    highest: Floats
    #: Per point, below its limits and above them: its harm, its ticks, and whether it is there now.
    harm: FloatRows
    ticks: IntRows
    broken: IntRows
    changed: Ints

    def __init__(self, limits: Limits, feeder: int = 0) -> None:
        self.limits = limits
        self._feeder = feeder
        count = len(limits.low)
        self.lowest = np.full(count, np.inf)
        self.highest = np.full(count, -np.inf)
        self.harm = np.zeros((2, count))
        self.ticks, self.broken = np.zeros((2, 2, count), np.int64)
        self.changed = np.empty(2 * count, np.int64)
        #: Each time that a limit breaks or is met again: the tick, and its place in `broken`.
        self._change_ticks, self._change_places = array("q"), array("q")
        self._end = 0

    def add(self, tick: int, judged: Floats) -> Extremes:
        """`judged` has each transformer's hourly average in place of its reading."""
        if len(judged) != len(self.lowest):
            raise ValueError(f"expected {len(self.lowest)} values, got {len(judged)}")
        points = self.limits.points
        changes, *extremes = _judge(self, judged, points.meters.stop, points.lines.stop)
        if changes:
            self._change_ticks.extend([tick] * changes)
            self._change_places.frombytes(self.changed[:changes].tobytes())
        self._end = tick + 1
        return Extremes(*extremes)

    def violations(self) -> list[Violation]:
        found = []
        for above, point in np.argwhere(self.ticks).tolist():
            kind, name = self.limits.kind(point, bool(above)), self.limits.points.names[point]
            worst = float((self.highest if above else self.lowest)[point])
            seconds, harm = float(self.ticks[above, point] * TICK_S), float(self.harm[above, point])
            found.append(Violation(kind, name, worst, seconds, point, self._feeder, harm))
        return found

    def ticks_broken(self, violations: list[Violation]) -> set[int]:
        """The ticks in which any of `violations` on this feeder stood."""
        count = len(self.lowest)
        own = (v for v in violations if v.feeder == self._feeder)
        steps = {v.point + count * (v.kind != "undervoltage"): 1 for v in own}
        edges = np.zeros(self._end + 1, np.int64)
        for tick, place in zip(self._change_ticks, self._change_places, strict=False):
            if place in steps:
                edges[tick] += steps[place]
                steps[place] *= -1
        return set(np.flatnonzero(edges.cumsum()[:-1]).tolist())


@kernel
def _judge(
    log: ViolationLog, values: Floats, meters_end: int, lines_end: int
) -> tuple[int, float, float, float]:
    """Take in a tick. Returns how many changes it lists in `log.changed`, and the `Extremes`."""
    changes, count = 0, len(values)
    for point in range(count):
        value = values[point]
        log.lowest[point] = min(log.lowest[point], value)
        log.highest[point] = max(log.highest[point], value)
        for above in range(2):
            depth = value - log.limits.high[point] if above else log.limits.low[point] - value
            if depth > 0:
                log.harm[above, point] += depth * TICK_S
                log.ticks[above, point] += 1
            if (depth > 0) != log.broken[above, point]:
                log.broken[above, point] = depth > 0
                log.changed[changes] = above * count + point
                changes += 1
    low_pu, high_pu, loading = math.inf, 0.0, 0.0
    for point in range(meters_end):
        low_pu, high_pu = min(low_pu, values[point]), max(high_pu, values[point])
    for point in range(meters_end, lines_end):
        loading = max(loading, values[point])
    return changes, low_pu, high_pu, loading
