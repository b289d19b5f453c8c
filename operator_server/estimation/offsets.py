"""The model's error at each point, as that point's own readings have shown it.

    value = solution × (1 + shift) + offset

The shift is that of the primary voltage above a meter.
"""

import math
from typing import Any

import numpy as np

from feedersafe.arrays import Floats, Ints
from feedersafe.native import kernel
from feedersafe.powerflow.radial import RadialModel
from feedersafe.powerflow.radial.sweep import Sweep, change_at, sweep_meters
from feedersafe.ticks import TICK_S
from operator_server.estimation.other_loads import MEMORY_S, OtherLoads, explain

#: The standard deviation of the model's voltages.
MODEL_ERROR_PU = 0.002
NEVER = -(10**9)
_OFFSET_MEMORY_S = 3600.0
# A primary voltage is noisy beside what it says of the source, so each counts for this share.
_PRIMARY_GAIN = 0.1


class Offsets:
    other: OtherLoads
    tree: Sweep
    own_per_kw: Floats
    offset: Floats
    shift: Floats
    #: Of each point's last reading at an instant, and of its last interval.
    read_tick: Ints
    metered_tick: Ints

    def __init__(self, radial: RadialModel, other: OtherLoads) -> None:
        self.other, self.tree, self.own_per_kw = other, radial.product, radial.own_per_kw
        count = len(radial.sections.points.names)
        self.offset, self.shift = np.zeros((2, count))
        self.read_tick, self.metered_tick = np.full((2, count), NEVER)
        self._primaries = 0

    def pass_ticks(self, ticks: int) -> None:
        self.offset *= math.exp(-ticks * TICK_S / _OFFSET_MEMORY_S)

    def corrected(self, solved: Floats, points: Ints) -> Floats:
        return _corrected(self, solved, points)

    def take_primary(self, meters: Ints, ratio: float) -> None:
        """A primary voltage above these meters was so many times the model's."""
        self._primaries += 1
        shifts, gain = self.shift[meters], max(_PRIMARY_GAIN, 3 / (self._primaries + 2))
        self.shift[meters] = shifts + gain * (ratio - 1 - shifts.sum() / len(shifts))

    def take(
        self, tick: int, kept: float, solved: Floats, more_kw: Floats, points: Ints, read: Floats
    ) -> None:
        """Readings of one tick. Its meters drew `more_kw` than when its values were `solved`.

        A meter's own load explains what it can of its voltage. `kept` is as in a `Correction`.
        """
        _take(self, tick, kept, solved, more_kw, points, read)

    def take_means(self, tick: int, solved: Floats, meters: Ints, read: Floats) -> None:
        """Beside its own meter's energy, a mean voltage shows the model's error alone."""
        self.offset[meters] += (read - self.corrected(solved, meters)) / 2
        self.metered_tick[meters] = np.maximum(self.metered_tick[meters], tick)

    def estimate(
        self, tick: int, solved: Floats, more_kw: Floats, variance: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Each point's value, its standard deviation, and the age of its own last reading."""
        values, sigma, age_s = (np.empty(len(solved)) for _ in range(3))
        _estimate(self, tick, solved, more_kw, variance, values, sigma, age_s)
        return values, sigma, age_s


def _corrected(offsets: Offsets, solved: Floats, points: Any) -> Any:
    """At one point in a kernel, or at several."""
    return solved[points] * (1 + offsets.shift[points]) + offsets.offset[points]


@kernel
def _take(
    offsets: Offsets,
    tick: int,
    kept: float,
    solved: Floats,
    more_kw: Floats,
    points: Ints,
    read: Floats,
) -> None:
    sweep_meters(offsets.tree, more_kw)
    for n, p in enumerate(points):
        if tick < offsets.read_tick[p]:
            continue
        expected = _corrected(offsets, solved, p)
        residual = read[n] - expected - change_at(offsets.tree, p, False)[0]
        if p < len(more_kw):
            per_kw = offsets.own_per_kw[p]
            residual -= explain(offsets.other, p, per_kw, residual, MODEL_ERROR_PU, kept)
        offsets.offset[p] += residual * kept
        offsets.read_tick[p] = tick


@kernel
def _estimate(
    offsets: Offsets,
    tick: int,
    solved: Floats,
    more_kw: Floats,
    variance: Floats,
    values: Floats,
    sigma: Floats,
    age_s: Floats,
) -> None:
    sweep_meters(offsets.tree, more_kw)
    for p in range(len(values)):
        value = _corrected(offsets, solved, p)
        values[p] = max(value + change_at(offsets.tree, p, False)[0], 0.0)
    for p in range(len(values)):
        last_tick = max(offsets.read_tick[p], offsets.metered_tick[p])
        age_s[p] = (tick - last_tick) * TICK_S if last_tick > NEVER else math.inf
    for p in range(len(values)):
        sigma[p] = math.sqrt(variance[p])
    # What a point's own reading showed fades as its loads move on.
    for p in range(len(values)):
        if offsets.read_tick[p] > NEVER:
            since_s = max(tick - offsets.read_tick[p], 1) * TICK_S
            sigma[p] *= math.sqrt(-math.expm1(-2 * since_s / MEMORY_S))
