"""Choosing the days to simulate, and estimating a season's totals from them.

Every day d has a predictor x[d] that takes no simulation, such as the regulation that its weather
lets the fleet offer. Days are ranked by their weight in the season, and cut into strata of equal
weight. Two are drawn from each, and the others are estimated by the ratio of those two:

    (1) b = Σ y / Σ x                           over the stratum's simulated days
    (2) ŷ[d] = b x[d]                           for each of its other days
    (3) s² = Σ (y − b x)² / x / (n − 1)         over its n simulated days
    (4) variance = Σ over strata of s² (U + U² / S)

In (4), U is Σ x over the days that are estimated, and S over those simulated. A total's error is
the half width of its 95 % interval by Student's t, with Σ (n − 1) degrees of freedom.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from feedersafe.arrays import Bools, Floats, Ints

CONFIDENCE = 0.95
#: The fewest from which a stratum's variance can be estimated.
DAYS_PER_STRATUM = 2


class Estimate(NamedTuple):
    value: float
    #: Simulating every day would give `value` ± this, 19 times in 20.
    error: float

    def over(self, count: int) -> "Estimate":
        return Estimate(self.value / count, self.error / count)


class Stratum(NamedTuple):
    simulated: Ints
    estimated: Ints


def draw_strata(weights: Floats, count: int, rng: np.random.Generator) -> list[Stratum]:
    """A sample of at most `count` days. A day with no weight is in no stratum."""
    days = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
    if len(days) <= count:
        return [Stratum(days, days[:0])]
    # A day that weighs as much as a whole draw would stand for is simulated in any case.
    sure = 0
    while count - sure > DAYS_PER_STRATUM and (
        weights[days[sure]] >= weights[days[sure:]].sum() / (count - sure)
    ):
        sure += 1
    strata, days, count = [Stratum(days[:sure], days[:0])], days[sure:], count - sure
    sizes = np.full(count // DAYS_PER_STRATUM, DAYS_PER_STRATUM)
    sizes[0] += count % DAYS_PER_STRATUM
    middles = (weights[days].cumsum() - weights[days] / 2) / weights[days].sum()
    parts = np.split(days, middles.searchsorted(sizes.cumsum()[:-1] / count))
    # A day keeps its lot whatever the strata, so a larger sample has most of a smaller one's days.
    lots = rng.random(len(weights))
    for members, size in zip(parts, sizes.tolist(), strict=True):
        strata.append(Stratum(*np.split(members[lots[members].argsort()], [size])))
    return strata


def by_day(strata: Sequence[Stratum], x: Floats, y: Floats) -> Floats:
    """`y`, with equation (2) for the days that were not simulated."""
    filled = y.copy()
    for simulated, estimated in strata:
        if len(estimated):
            filled[estimated] = y[simulated].sum() / x[simulated].sum() * x[estimated]
    return filled


def total(strata: Sequence[Stratum], x: Floats, y: Floats, counted: Bools) -> Estimate:
    """Of the `counted` days. `x` must be positive in every stratum that has an estimated day."""
    variance, freedom = 0.0, 0
    for simulated, estimated in strata:
        if other_x := x[estimated[counted[estimated]]].sum():
            own_x, own_y = x[simulated], y[simulated]
            misses = own_y - own_y.sum() / own_x.sum() * own_x
            spread = (misses**2 / own_x).sum() / (len(simulated) - 1)
            variance += spread * (other_x + other_x**2 / own_x.sum())
            freedom += len(simulated) - 1
    value = float(by_day(strata, x, y)[counted].sum())
    if not variance:
        return Estimate(value, 0.0)
    from scipy.special import stdtrit

    return Estimate(value, float(stdtrit(freedom, (1 + CONFIDENCE) / 2)) * math.sqrt(variance))
