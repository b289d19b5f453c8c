"""The homes outside the programme: the same houses, with thermostats that nothing reaches."""

import numpy as np

from feedersafe.arrays import Complexes
from feedersafe.ticks import TICK_S
from simulator.setup.homes_on_feeders import Unenrolled
from simulator.setup.random_streams import unenrolled_seed
from simulator.world.houses import Houses


class PlainHomes:
    def __init__(self, homes: Unenrolled, seed: int) -> None:
        population, self._homes = homes.population, homes
        self._world = population.world
        self._houses = Houses(population, homes.start, self._world, unenrolled_seed(seed))
        self._on, self._since_s = homes.start.on, TICK_S * homes.start.since_ticks

    def beyond_mean_kva(self, feeder: int) -> Complexes:
        """What they draw now at each of a feeder's meters, less the mean that its model holds."""
        own, loads, mean_kva = self._homes.sites[feeder]
        cooling_kw = self._houses.electric_kw[own] * self._on[own]
        return loads.houses_kva(cooling_kw, self._houses.baseload_kw[own]) - mean_kva

    def advance(self, outdoor_c: float) -> None:
        """Pass one tick."""
        self._houses.advance(self._on, outdoor_c)
        now, world = self._houses.read(), self._world
        warm, cool = now.temperature_uc >= now.high_uc, now.temperature_uc <= now.low_uc
        start, stop = (cool, warm) if self._homes.population.heating else (warm, cool)
        self._since_s = self._since_s + TICK_S
        switched = np.where(
            self._on,
            stop & (self._since_s >= world.min_on_s),
            start & (self._since_s >= world.min_off_s),
        )
        self._on, self._since_s = self._on ^ switched, self._since_s * ~switched
