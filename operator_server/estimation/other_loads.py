"""What each meter draws besides its devices: a usual load, and how far from that it is now.

    load = usual + excess,    excess[t+1] = ρ excess[t] + noise

Interval energies teach the usual load and the spread. Every other reading is a Kalman update of the
excesses that it sees, with the covariance between meters left out, so its cost is linear.
"""

import math

import numpy as np

from feedersafe.arrays import Floats, Ints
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
    def __init__(self, usual_kw: Floats, prior_variance_kw2: Floats) -> None:
        #: On top of the model's own figure for each meter, which `usual_kw` is.
        self.learned_kw, self.excess_kw, self.excess_kvar = np.zeros((3, len(usual_kw)))
        self._usual_kw = usual_kw
        self._prior_kw2 = _PRIOR_SPREAD**2 * prior_variance_kw2 + _LEAST_SPREAD_KW**2
        self.variance_kw2 = self._prior_kw2.copy()
        self.intervals = np.zeros(len(usual_kw))

    def pass_ticks(self, ticks: int) -> None:
        keep = math.exp(-ticks * TICK_S / MEMORY_S)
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

    def floor_kw(self, meters: Ints) -> Floats:
        """No reading takes an excess below that which leaves its meter no other load."""
        return np.minimum(-self._usual_kw[meters] - self.learned_kw[meters], self.excess_kw[meters])


class Correction:
    """The readings of one time, `age_ticks` ago, each against the same solution of that time.

    A residual is a reading less that solution. What the readings before it have already explained
    is taken from it, and the rest is shared among the meters that it sees.
    """

    def __init__(self, other: OtherLoads, age_ticks: int, kvar_per_kw: float) -> None:
        self._other, self._kvar_per_kw = other, kvar_per_kw
        #: The share of an excess of that time that still stands.
        self.kept = math.exp(-max(age_ticks, 0) * TICK_S / MEMORY_S)
        #: What `real` and `reactive` have added at each meter.
        self.added_kw, self._added_kvar = np.zeros((2, len(other.excess_kw)))

    def real(self, meters: Ints, per_kw: Floats, residual: float, noise: float) -> None:
        excess_kw = self._other.excess_kw
        change_kw = self._shared(meters, per_kw, residual, noise, self.added_kw)
        after_kw = np.maximum(excess_kw[meters] + change_kw, self._other.floor_kw(meters))
        self.added_kw[meters] += after_kw - excess_kw[meters]
        excess_kw[meters] = after_kw

    def reactive(self, meters: Ints, per_kvar: Floats, residual: float, noise: float) -> None:
        added_kvar = self.added_kw * self._kvar_per_kw + self._added_kvar
        change_kvar = self._shared(meters, per_kvar, residual, noise, added_kvar)
        self._added_kvar[meters] += change_kvar
        self._other.excess_kvar[meters] += change_kvar

    def each(self, meters: Ints, per_kw: Floats, unexplained: Floats, noise: float) -> Floats:
        """Last of all, for readings that each see one meter. Returns what that explains."""
        other = self._other
        before_kw, variance_kw2 = other.excess_kw[meters], other.variance_kw2[meters]
        spread = per_kw * variance_kw2
        after_kw = before_kw + self.kept * spread / (per_kw * spread + noise**2) * unexplained
        most_kw = np.maximum(_MOST_SPREADS * variance_kw2**0.5, before_kw)
        after_kw = np.minimum(np.maximum(after_kw, other.floor_kw(meters)), most_kw)
        other.excess_kw[meters] = after_kw
        return per_kw * (after_kw - before_kw)

    def _shared(
        self, meters: Ints, per_unit: Floats, residual: float, noise: float, added: Floats
    ) -> Floats:
        spread = per_unit * self._other.variance_kw2[meters]
        unexplained = residual - per_unit @ added[meters]
        return spread * (self.kept * unexplained / (per_unit @ spread + noise**2 + 1e-30))
