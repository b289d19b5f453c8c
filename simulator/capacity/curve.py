"""The amplitudes tried so far, what they show, and which to try next.

Neither the score nor safety need fall steadily with the amplitude: a small offer can drown in the
fleet's own noise, and which homes are on at a peak is partly chance. So the search lays a grid over
the whole range before it bisects, and the capacity never lies beyond an amplitude that was unsafe.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from simulator.capacity.criteria import MAX_ERROR_PCT, Delivery

#: At an amplitude of 1 the target reaches zero, so no fleet can offer more.
GRID = (0.2, 0.4, 0.6, 0.8, 1.0)
#: Amplitudes are searched to this many decimals.
_DIGITS = 2
#: The most bisections that a gap of the grid takes.
BISECTIONS = 5


@dataclass(frozen=True)
class Point:
    """One pass through the period."""

    safety: str
    amplitude: float
    offered_kw: float
    #: These are None if the feeder's power flow had no solution.
    score: float | None = None
    rms_error_pct: float | None = None
    restricted_pct: float | None = None
    #: How many constraints control broke.
    violations: int | None = None
    #: The violation that stood longest.
    violation_kind: str | None = None
    violation_element: str | None = None
    #: The constraint for which the operator restricted the most device-time.
    guarded_kind: str | None = None
    guarded_element: str | None = None
    #: How many pre-existing violations control made worse, and the total harm with it and without.
    worsened_violations: int | None = None
    harm: float | None = None
    uncontrolled_harm: float | None = None
    #: The foremost of those that it made materially worse.
    worsened_kind: str | None = None
    worsened_element: str | None = None

    @property
    def safe(self) -> bool:
        return self.violations == 0 and self.worsened_element is None


class Curve:
    """The points of one safety controller, judged by one score and one RMS error."""

    def __init__(
        self, points: Iterable[Point], least_score: float, max_error_pct: float = MAX_ERROR_PCT
    ) -> None:
        self.points = sorted(points, key=lambda point: point.amplitude)
        self.delivery = Delivery(least_score, max_error_pct)

    def scores(self, point: Point) -> bool:
        """Whether the offer is delivered: by its score, and by its RMS error."""
        return self.delivery.shortfall(point.score, point.rms_error_pct) <= 0

    def passes(self, point: Point) -> bool:
        return point.safe and self.scores(point)

    @property
    def best(self) -> Point | None:
        """The largest amplitude that passes, with no unsafe one below it."""
        return next(filter(self.passes, reversed(self._safe_range)), None)

    @property
    def stopper(self) -> Point | None:
        """The point that shows why no more can be offered. None if the largest tried passes."""
        if (best := self.best) is not None:
            return self._after(best)
        peak = self._peak
        if peak is None:
            return next(iter(self.points), None)
        # Where the score was still rising, it is the violation that keeps it out of reach.
        after = self._after(peak)
        return after if after and not after.safe and self.scores(after) else peak

    @property
    def beyond(self) -> list[Point]:
        """Points that pass, though a smaller amplitude was unsafe."""
        return list(filter(self.passes, self.points[len(self._safe_range) :]))

    @property
    def short(self) -> list[Point]:
        """Points below the best that miss the score."""
        below = self.points[: self.points.index(best)] if (best := self.best) else []
        return [point for point in below if not self.scores(point)]

    def next_amplitude(self) -> float | None:
        """What to try once the grid is in. None when the answer is as sharp as it gets."""
        amplitudes = [0.0, *(point.amplitude for point in self.points)]
        if (best := self.best) is not None:
            gaps = [self.points.index(best) + 1]
        elif (peak := self._peak) is not None:
            # Nothing passes yet: if anything does, it lies beside the nearest miss.
            gaps = [self.points.index(peak), self.points.index(peak) + 1]
        else:
            gaps = [0]
        for low, high in (amplitudes[gap : gap + 2] for gap in gaps if gap + 1 < len(amplitudes)):
            if low < (middle := round((low + high) / 2, _DIGITS)) < high:
                return middle
        return None

    @property
    def _safe_range(self) -> list[Point]:
        unsafe = (n for n, point in enumerate(self.points) if not point.safe)
        return self.points[: next(unsafe, len(self.points))]

    @property
    def _peak(self) -> Point | None:
        """The safe point that comes nearest to being delivered."""
        shortfall = self.delivery.shortfall
        return min(
            self._safe_range, key=lambda p: shortfall(p.score, p.rms_error_pct), default=None
        )

    def _after(self, point: Point) -> Point | None:
        return next(iter(self.points[self.points.index(point) + 1 :]), None)
