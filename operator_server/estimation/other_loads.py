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

    def correct(
        self, meters: Ints, per_kw: Floats, residual: float, noise: float, age_ticks: int
    ) -> float:
        """Share a reading's residual among the meters that it sees. Returns what that explains."""
        change_kw = self._shares(meters, per_kw, noise, age_ticks) * residual
        before_kw = self.excess_kw[meters]
        least_kw = np.minimum(-(self._usual_kw + self.learned_kw)[meters], before_kw)
        self.excess_kw[meters] = np.maximum(before_kw + change_kw, least_kw)
        return float(per_kw @ (self.excess_kw[meters] - before_kw))

    def correct_kvar(
        self, meters: Ints, per_kvar: Floats, residual: float, noise: float, age_ticks: int
    ) -> None:
        self.excess_kvar[meters] += self._shares(meters, per_kvar, noise, age_ticks) * residual

    def correct_each(
        self, meters: Ints, per_kw: Floats, residual: Floats, noise: Floats | float, age_ticks: int
    ) -> Floats:
        """As `correct`, for readings that each see one meter."""
        spread = per_kw * self.variance_kw2[meters]
        gain = _kept(age_ticks) * spread / (per_kw * spread + np.square(noise))
        before_kw, most_kw = (
            self.excess_kw[meters],
            _MOST_SPREADS * self.variance_kw2[meters] ** 0.5,
        )
        least_kw = np.minimum(-(self._usual_kw + self.learned_kw)[meters], before_kw)
        after_kw = np.clip(before_kw + gain * residual, least_kw, np.maximum(most_kw, before_kw))
        self.excess_kw[meters] = after_kw
        return per_kw * (after_kw - before_kw)

    def _shares(self, meters: Ints, per_kw: Floats, noise: float, age_ticks: int) -> Floats:
        spread = per_kw * self.variance_kw2[meters]
        return _kept(age_ticks) * spread / (per_kw @ spread + noise**2 + 1e-30)


def _kept(age_ticks: int) -> float:
    return math.exp(-max(age_ticks, 0) * TICK_S / MEMORY_S)
