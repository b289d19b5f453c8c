"""What a home draws besides its air conditioner, at any time before, in or after a run."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from feedersafe.arrays import Floats, Ints
from feedersafe.ticks import TICK_S
from simulator.setup.homes.household_file import HouseholdLoads
from simulator.setup.homes.per_house import PerHouse
from simulator.setup.random_streams import Purpose, stream

#: What one appliance draws, the share of a home's mean that they make up, and how long one runs.
APPLIANCE_KW = (1.5, 7.0)
APPLIANCE_SHARE = (0.25, 0.45)
APPLIANCE_RUN_S = (120.0, 1680.0)
#: A home's mean, as a share of `houses.baseload_kw`.
HOME_SHARE = (0.5, 1.5)
_HOUR_S = 3600.0


class OtherLoads(Protocol):
    """Times are seconds from the run's first tick."""

    @property
    def standing_kw(self) -> Floats:
        """The part that is always there, and that `world.baseload_wander` moves."""

    def varying_kw(self, from_s: float, seconds: float) -> Floats | None:
        """The rest, as each home's mean over a span of time. None if there is no such part."""


def total_kw(loads: OtherLoads, from_s: float, seconds: float) -> Floats:
    varying_kw = loads.varying_kw(from_s, seconds)
    return loads.standing_kw if varying_kw is None else loads.standing_kw + varying_kw


@dataclass(frozen=True)
class Steady:
    standing_kw: Floats

    def varying_kw(self, from_s: float, seconds: float) -> None:
        return None


@dataclass(frozen=True)
class Households(PerHouse):
    """Which of a file's homes each house follows, and from what time in it."""

    file: HouseholdLoads
    column: Ints
    offset_s: Floats

    @classmethod
    def draw(cls, file: HouseholdLoads, count: int, seed: int) -> "Households":
        rng = stream(seed, Purpose.HOUSEHOLDS)
        column = rng.integers(len(file.kw), size=count)
        if file.begins_s is not None:
            return cls(file, column, rng.choice(file.begins_s, count))
        return cls(file, column, TICK_S * np.floor(rng.random(count) * file.length_s / TICK_S))

    @property
    def mean_kw(self) -> Floats:
        return self.file.mean_kw[self.column]


class Measured:
    """A file's loads, scaled where a house is to have another mean than its column's.

    A home that exports is shifted and not scaled, since its mean may be near 0 or below it.
    """

    def __init__(self, households: Households, mean_kw: Floats) -> None:
        own_kw, self._households = households.mean_kw, households
        exports = households.file.exports[households.column]
        is_scaled = (own_kw > 0) & ~exports
        self._scale = np.divide(mean_kw, own_kw, out=np.ones(len(own_kw)), where=is_scaled)
        self._least_kws = np.where(exports, -np.inf, 0.0)  # Against rounding.
        self.standing_kw = np.where(is_scaled, 0.0, mean_kw - own_kw)

    def varying_kw(self, from_s: float, seconds: float) -> Floats:
        homes = self._households
        before_kws, after_kws = (
            homes.file.used_kws(homes.column, homes.offset_s + time_s)
            for time_s in (from_s, from_s + seconds)
        )
        return np.maximum(after_kws - before_kws, self._least_kws) / seconds * self._scale


class _Runs(NamedTuple):
    home: Ints
    kw: Floats
    start_s: Floats
    end_s: Floats


class Appliances:
    """Ovens, dryers and water heaters, which start at random."""

    def __init__(self, mean_kw: Floats, seed: int) -> None:
        share = stream(seed, Purpose.APPLIANCES).uniform(*APPLIANCE_SHARE, len(mean_kw))
        share[mean_kw < 0] = 0  # A home that exports on average does so steadily.
        self.standing_kw = mean_kw * (1 - share)
        run_kws = np.mean(APPLIANCE_KW) * np.mean(APPLIANCE_RUN_S)
        self._starts_per_hour = np.abs(mean_kw) * share * _HOUR_S / run_kws
        self._seed = seed
        #: The runs that start in these hours.
        self._hours, self._runs = range(0), self._runs_starting_in(0)

    def varying_kw(self, from_s: float, seconds: float) -> Floats:
        to_s = from_s + seconds
        hours = range(int((from_s - APPLIANCE_RUN_S[1]) // _HOUR_S), int(to_s // _HOUR_S) + 1)
        if hours != self._hours:
            columns = zip(*map(self._runs_starting_in, hours), strict=True)
            self._hours, self._runs = hours, _Runs(*map(np.concatenate, columns))
        runs = self._runs
        overlap_s = np.minimum(runs.end_s, to_s) - np.maximum(runs.start_s, from_s)
        used_kws = np.bincount(runs.home, runs.kw * np.maximum(overlap_s, 0), len(self.standing_kw))
        return used_kws / seconds

    def _runs_starting_in(self, hour: int) -> _Runs:
        """They are the same whenever they are asked for."""
        rng = np.random.default_rng([self._seed, Purpose.APPLIANCES, 1, hour % 2**32])
        home = np.repeat(np.arange(len(self.standing_kw)), rng.poisson(self._starts_per_hour))
        # On whole ticks, so that a step is not smeared over two.
        start_s = TICK_S * np.floor((hour + rng.random(len(home))) * _HOUR_S / TICK_S)
        run_s = TICK_S * np.rint(rng.uniform(*APPLIANCE_RUN_S, len(home)) / TICK_S)
        return _Runs(home, rng.uniform(*APPLIANCE_KW, len(home)), start_s, start_s + run_s)
