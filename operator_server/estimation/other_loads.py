"""What each meter draws besides its devices: a usual load, and how far from that it is now.

    load = usual + excess,    excess[t+1] = ρ excess[t] + noise

Interval energies teach the usual load and the spread. Every other reading is a Kalman update of the
excesses that it sees, with the covariance between meters left out, so its cost is linear.
"""

import math

import numpy as np

from feedersafe.arrays import Floats, Ints
from feedersafe.native import kernel
from feedersafe.ticks import TICK_S

#: How long an appliance's step is remembered.
MEMORY_S = 1200.0
#: Until its meter has said more, a home's load varies by as much as its mean.
_PRIOR_SPREAD = 1.0
_LEAST_SPREAD_KW = 0.2
#: The load at an instant varies this many times as much as its mean over an interval.
_INSTANT = 1.4
# The usual load is the mean of about so many intervals, and the prior counts as a few.
_INTERVALS, _PRIOR_INTERVALS = 32, 2
# No one reading moves a meter's excess past this many spreads, unless many meters share it.
_MOST_SPREADS = 6.0


class OtherLoads:
    #: The model's own figure for each meter, and what is on top of it.
    usual_kw: Floats
    learned_kw: Floats
    excess_kw: Floats
    excess_kvar: Floats
    variance_kw2: Floats

    def __init__(self, usual_kw: Floats, prior_variance_kw2: Floats) -> None:
        self.learned_kw, self.excess_kw, self.excess_kvar = np.zeros((3, len(usual_kw)))
        self.usual_kw = usual_kw
        self._prior_kw2 = _PRIOR_SPREAD**2 * prior_variance_kw2 + _LEAST_SPREAD_KW**2
        self.variance_kw2 = self._prior_kw2.copy()
        self.intervals = np.zeros(len(usual_kw))

    def pass_ticks(self, ticks: int) -> None:
        keep = share_kept(ticks)
        self.excess_kw *= keep
        self.excess_kvar *= keep

    def learn(self, meters: Ints, beyond_model_kw: Floats) -> None:
        """In one interval, these meters drew this much more than the model and their devices."""
        self.intervals[meters] = np.minimum(self.intervals[meters] + 1, _INTERVALS)
        weight = 1 / (self.intervals[meters] + _PRIOR_INTERVALS)
        surprise_kw = beyond_model_kw - self.learned_kw[meters]
        self.learned_kw[meters] += weight * surprise_kw
        # Some quiet hours do not show that a home has no large appliance.
        seen_kw2 = ((_INSTANT * surprise_kw) ** 2 + self._prior_kw2[meters]) / 2
        self.variance_kw2[meters] += weight * (seen_kw2 - self.variance_kw2[meters])


def share_kept(age_ticks: int) -> float:
    """How much of an excess still stands after this long."""
    return math.exp(-max(age_ticks, 0) * TICK_S / MEMORY_S)


class Correction:
    """The flows read at one time, `age_ticks` ago, each against the same solution of that time.

    A residual is a reading less that solution. What the readings before it have already explained
    is taken from it, and the rest is shared among the meters that it sees.
    """

    other: OtherLoads
    kvar_per_kw: float
    kept: float
    #: What `real` and `reactive` have added at each meter.
    added_kw: Floats
    added_kvar: Floats

    def __init__(self, other: OtherLoads, age_ticks: int, kvar_per_kw: float) -> None:
        self.other, self.kvar_per_kw, self.kept = other, kvar_per_kw, share_kept(age_ticks)
        self.added_kw, self.added_kvar = np.zeros((2, len(other.excess_kw)))

    def real(self, meters: Ints, per_kw: Floats, residual: float, noise: float) -> None:
        _share(self, meters, per_kw, residual, noise, False)

    def reactive(self, meters: Ints, per_kvar: Floats, residual: float, noise: float) -> None:
        _share(self, meters, per_kvar, residual, noise, True)


def explain(
    other: OtherLoads, m: int, per_kw: float, residual: float, noise: float, kept: float
) -> float:
    """For kernels: take a reading that sees one meter alone. Returns what its load explains."""
    before_kw, spread = other.excess_kw[m], per_kw * other.variance_kw2[m]
    after_kw = before_kw + kept * spread / (per_kw * spread + noise**2) * residual
    most_kw = max(_MOST_SPREADS * math.sqrt(other.variance_kw2[m]), before_kw)
    other.excess_kw[m] = min(max(after_kw, _floor_kw(other, m)), most_kw)
    return float(per_kw * (other.excess_kw[m] - before_kw))


def _floor_kw(other: OtherLoads, m: int) -> float:
    """No reading takes an excess below that which leaves its meter no other load."""
    return float(min(-other.usual_kw[m] - other.learned_kw[m], other.excess_kw[m]))


@kernel
def _share(
    so_far: Correction, meters: Ints, per_unit: Floats, residual: float, noise: float, kvar: bool
) -> None:
    other, variance = so_far.other, noise**2 + 1e-30
    for n, m in enumerate(meters):
        added = so_far.added_kw[m]
        residual -= per_unit[n] * (
            added * so_far.kvar_per_kw + so_far.added_kvar[m] if kvar else added
        )
        variance += per_unit[n] ** 2 * other.variance_kw2[m]
    gain = so_far.kept * residual / variance
    for n, m in enumerate(meters):
        change = gain * per_unit[n] * other.variance_kw2[m]
        if kvar:
            so_far.added_kvar[m] += change
            other.excess_kvar[m] += change
        else:
            change = max(change, _floor_kw(other, m) - other.excess_kw[m])
            so_far.added_kw[m] += change
            other.excess_kw[m] += change
