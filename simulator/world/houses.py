"""The houses themselves: their temperatures, sensors, occupants and other loads."""

import math
from functools import cached_property
from typing import Protocol

import numpy as np

from feedersafe.arrays import Bools, Floats, Ints
from feedersafe.fleet.contract import MAX_RATED_W
from feedersafe.native import kernel
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR
from simulator.scenario import SETPOINT_STEP_UC, World
from simulator.setup.device_setup import micro
from simulator.setup.homes.gridlabd import GridlabdHouses, Plans
from simulator.setup.homes.two_mass import AIR, MASS, SENSOR, pass_tick
from simulator.setup.homes.units import UNIT_V
from simulator.setup.population import Population, Start
from simulator.setup.random_streams import Purpose, stream
from simulator.world.thermostats import Readings

OPT_OUT_TICKS = TICKS_PER_HOUR // 2
#: An occupant who overrides an event stays out for as long as any event lasts.
OVERRIDE_TICKS = 4 * TICKS_PER_HOUR
#: How long a house's baseload remembers where it was.
WANDER_TIME_S = 600.0


class Houses:
    """Every random event here is the same whatever the control does, so runs can be compared.

    Even an override is: each occupant has a fixed patience, which a warm home uses up.
    """

    def __init__(self, population: Population, start: Start, world: World, seed: int) -> None:
        count = len(population)
        #: Each home's other load now.
        self.baseload_kw = population.baseload_kw
        self._world, self._time_s = world, 0.0
        self._on, self._metered = start.on, population.units.metered.nonzero()[0]
        self._nominal_v = np.full(count, UNIT_V)
        self._buildings = buildings(population, start)
        self._other_loads = population.other_loads(seed)
        self._low_uc, self._high_uc = micro(population.low_c), micro(population.high_c)
        self._shift_uc = np.zeros(count, np.int64)
        self._opted_out = np.zeros(count, bool)
        self._opt_out_ticks = np.zeros(count, np.int64)
        #: Whose occupant has overridden a peak event.
        self.overrode = np.zeros(count, bool)
        self._sign, self._tempers = population.sign, stream(seed, Purpose.OVERRIDES)
        self._patience = self._tempers.standard_exponential(count)
        self._sensors = stream(seed, Purpose.SENSORS)
        self._occupants = stream(seed, Purpose.OCCUPANTS)
        self._appliances = stream(seed, Purpose.BASELOAD)
        self._wander = self._appliances.standard_normal(count)
        self._vary_baseload()

    @property
    def temperature_c(self) -> Floats:
        """Of the air."""
        return self._buildings.temperature_c

    @property
    def electric_kw(self) -> Floats:
        """What each unit truly draws now, if it runs."""
        return self._buildings.electric_kw

    @property
    def own_range_uc(self) -> tuple[Ints, Ints]:
        """The low and high limits that each occupant has set, which no peak event has widened."""
        return self._low_uc, self._high_uc

    @property
    def opted_out_by_choice(self) -> Bools:
        """Out of all control for a while. Overriding an event for warmth leaves the tank in it."""
        return self._opted_out & ~self.overrode

    @property
    def warmth_c(self) -> Floats:
        """How far the air is from each occupant's own setpoint, on the side that saves power."""
        return self._sign * (self.temperature_c - (self._low_uc + self._high_uc) / 2e6)

    def read(self, volts: Floats | None = None) -> Readings:
        """`volts` is across each unit, for those that meter it."""
        world, sensed_c = self._world, self._buildings.sensed_c
        count = len(sensed_c)
        if world.sensor_noise_c:
            sensed_c = sensed_c + self._sensors.normal(0, world.sensor_noise_c, count)
        readings = Readings(np.empty(count, np.int64), self._low_uc, self._high_uc, self._opted_out)
        if len(self._metered):
            readings.power_w, readings.voltage_dv = np.zeros((2, count), np.int64)
        volts = self._nominal_v if volts is None else volts
        _measure(
            sensed_c,
            world.sensor_step_c,
            self._metered,
            self.electric_kw,
            self._on,
            volts,
            readings,
        )
        return readings

    def advance(self, on: Bools, outdoor_c: float) -> None:
        """Pass one tick."""
        self._buildings.advance(on, outdoor_c)
        self._on, self._time_s = on.copy(), self._time_s + TICK_S
        self._vary_baseload()
        self._change_setpoints()
        self._opt_out()

    def endure(self, in_event: Bools) -> None:
        """Pass a tick of a peak event in these homes. The warmer one is, the likelier it overrides.

        Patience is exponential, so the chance in an hour is `overrides_per_c_hour` for each °C.
        """
        if not (self._world.overrides_per_c_hour and np.count_nonzero(in_event)):
            return
        rate = self._world.overrides_per_c_hour / TICKS_PER_HOUR
        beyond_deadband_c = self.warmth_c - (self._high_uc - self._low_uc) / 2e6
        self._patience -= rate * beyond_deadband_c.clip(0) * in_event
        overriding = np.flatnonzero(self._patience < 0)
        self.overrode[overriding], self._opt_out_ticks[overriding] = True, OVERRIDE_TICKS
        self._patience[overriding] = self._tempers.standard_exponential(len(overriding))

    def _vary_baseload(self) -> None:
        """The standing load takes an Ornstein-Uhlenbeck walk in each house."""
        standing_kw = self._other_loads.standing_kw
        if spread := self._world.baseload_wander:
            keep = math.exp(-TICK_S / WANDER_TIME_S)
            kick = self._appliances.normal(0, math.sqrt(1 - keep**2), len(self._wander))
            self._wander = keep * self._wander + kick
            standing_kw = standing_kw * np.maximum(1 + spread * self._wander, 0.0)
        varying_kw = self._other_loads.varying_kw(self._time_s, TICK_S)
        self.baseload_kw = standing_kw if varying_kw is None else standing_kw + varying_kw

    def _change_setpoints(self) -> None:
        """An occupant turns the dial one step either way, and the next time turns it back."""
        for house in self._pick(self._world.setpoint_changes_per_hour):
            step = -self._shift_uc[house] or SETPOINT_STEP_UC * self._occupants.choice((-1, 1))
            self._low_uc, self._high_uc = self._low_uc.copy(), self._high_uc.copy()
            for values in (self._shift_uc, self._low_uc, self._high_uc):
                values[house] += step

    def _opt_out(self) -> None:
        if self._world.opt_outs_per_hour or self._world.overrides_per_c_hour:
            self._opt_out_ticks -= self._opted_out
            for house in self._pick(self._world.opt_outs_per_hour):
                self._opt_out_ticks[house] = max(self._opt_out_ticks[house], OPT_OUT_TICKS)
            self._opted_out = self._opt_out_ticks > 0

    def _pick(self, per_hour: float) -> list[int]:
        if not per_hour:
            return []
        count = len(self._shift_uc)
        events = self._occupants.poisson(per_hour * count / TICKS_PER_HOUR)
        return [int(self._occupants.integers(count)) for _ in range(events)]


@kernel
def _measure(
    sensed_c: Floats,
    step_c: float,
    metered: Ints,
    electric_kw: Floats,
    on: Bools,
    volts: Floats,
    readings: Readings,
) -> None:
    """Round to the steps of the sensors, and of the meters that some units have."""
    for d in range(len(sensed_c)):
        reading_c = np.rint(sensed_c[d] / step_c) * step_c if step_c else sensed_c[d]
        readings.temperature_uc[d] = np.rint(reading_c * 1e6)
    for d in metered:
        readings.power_w[d] = np.rint(min(1000 * electric_kw[d] * on[d], MAX_RATED_W))
        readings.voltage_dv[d] = np.rint(10 * volts[d])


class Buildings(Protocol):
    """How temperatures and units' power move from tick to tick, by `houses.model`."""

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
