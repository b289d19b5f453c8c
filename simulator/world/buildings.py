"""How a house's temperature and its unit's power move from tick to tick, by `houses.model`."""

from functools import cached_property
from typing import Protocol

import numpy as np

from feedersafe.arrays import Bools, Floats
from feedersafe.ticks import TICK_S
from simulator.setup.homes.gridlabd import GridlabdHouses, Plans
from simulator.setup.homes.two_mass import AIR, MASS, SENSOR, pass_tick
from simulator.setup.population import Population, Start


class Buildings(Protocol):
    #: Of the air.
    temperature_c: Floats
    #: Of the thermostat's sensor, before its noise.
    sensed_c: Floats
    #: What each unit draws now if it runs.
    electric_kw: Floats

    def advance(self, on: Bools, outdoor_c: float) -> None:
        """Pass one tick. The arrays above are replaced, never changed."""


def buildings(population: Population, start: Start) -> Buildings:
    if population.two_mass is None:
        return FirstOrder(population, start)
    if population.two_mass.gridlabd is None:
        return TwoMass(population, start)
    return Gridlabd(population, start, population.two_mass.gridlabd)


class FirstOrder:
    """The paper's: θ[t+1] = a θ[t] + (1 - a) (θa + m[t] r p), with p negative in cooling."""

    def __init__(self, population: Population, start: Start) -> None:
        self.temperature_c = self.sensed_c = start.temperature_c
        self.electric_kw = population.running_kw(start.outdoor_c)
        self._population = population
        self._keep = np.exp(-TICK_S / (population.r_c_per_kw * population.c_kwh_per_c * 3600))
        self._lift_c = population.r_c_per_kw * population.heat_kw(start.outdoor_c)

    def advance(self, on: Bools, outdoor_c: float) -> None:
        end_c = outdoor_c + self._lift_c * on
        self.temperature_c = self.sensed_c = end_c + (self.temperature_c - end_c) * self._keep
        self.electric_kw = self._population.running_kw(outdoor_c)


class TwoMass:
    def __init__(self, population: Population, start: Start) -> None:
        self._population, self._state = population, start.two_mass_state()
        self._show(start.outdoor_c)

    def advance(self, on: Bools, outdoor_c: float) -> None:
        population = self._population
        pass_tick(self._state, population.per_tick, population.heat_kw(outdoor_c), on, outdoor_c)
        self._show(outdoor_c)

    def _show(self, outdoor_c: float) -> None:
        self.temperature_c, self.sensed_c = self._state[AIR].copy(), self._state[SENSOR].copy()
        self.electric_kw = self._population.running_kw(outdoor_c)


class Gridlabd:
    def __init__(self, population: Population, start: Start, plans: Plans) -> None:
        self.temperature_c = self.sensed_c = start.temperature_c
        self.electric_kw = population.running_kw(start.outdoor_c)
        self._population, self._start, self._plans = population, start, plans

    def advance(self, on: Bools, outdoor_c: float) -> None:
        self._model.step(on, outdoor_c)
        self.temperature_c = self.sensed_c = self._model.air_c
        self.electric_kw = self._population.running_kw(outdoor_c)

    @cached_property
    def _model(self) -> GridlabdHouses:
        """Started at the first tick, since some callers only read the houses."""
        start, state = self._start, self._start.two_mass_state()
        heating = self._population.heating
        return GridlabdHouses(self._plans, state[AIR], state[MASS], start.outdoor_c, heating)
