"""The houses themselves: their temperatures, sensors, occupants and other loads."""

import numpy as np

from feedersafe.arrays import Bools, Floats
from feedersafe.fleet.thermal import pass_ticks
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR
from simulator.scenario import SETPOINT_STEP_UC, World
from simulator.setup.device_setup import micro
from simulator.setup.population import Population, Start
from simulator.setup.random_streams import Purpose, stream
from simulator.world.thermostats import Readings

OPT_OUT_TICKS = TICKS_PER_HOUR // 2
#: How long a house's baseload remembers where it was.
WANDER_TIME_S = 600.0


class Houses:
    """Every random event here is the same whatever the control does, so runs can be compared."""

    def __init__(self, population: Population, start: Start, world: World, seed: int) -> None:
        count = len(population)
        self.temperature_c = start.temperature_c
        self.baseload_kw = population.baseload_kw
        self._population, self._world = population, world
        self._keep = np.exp(-TICK_S / population.models.time_constant_s)
        self._low_uc, self._high_uc = micro(population.low_c), micro(population.high_c)
        self._shift_uc = np.zeros(count, np.int64)
        self._opted_out = np.zeros(count, bool)
        self._opt_out_ticks = np.zeros(count, np.int64)
        self._sensors = stream(seed, Purpose.SENSORS)
        self._occupants = stream(seed, Purpose.OCCUPANTS)
        self._appliances = stream(seed, Purpose.BASELOAD)
        self._wander = self._appliances.standard_normal(count)
        self._vary_baseload()

    def read(self) -> Readings:
        world, sensed_c = self._world, self.temperature_c
        if world.sensor_noise_c:
            sensed_c = sensed_c + self._sensors.normal(0, world.sensor_noise_c, len(sensed_c))
        if world.sensor_step_c:
            sensed_c = np.rint(sensed_c / world.sensor_step_c) * world.sensor_step_c
        return Readings(micro(sensed_c), self._low_uc, self._high_uc, self._opted_out)

    def advance(self, on: Bools, outdoor_c: float) -> None:
        """Pass one tick."""
        self.temperature_c = self.temperature_c.copy()
        cooling_c = self._population.models.cooling_c
        pass_ticks(self.temperature_c, on, outdoor_c, cooling_c, self._keep, 1)
        self._vary_baseload()
        self._change_setpoints()
        self._opt_out()

    def _vary_baseload(self) -> None:
        """An Ornstein-Uhlenbeck walk for each house."""
        if spread := self._world.baseload_wander:
            keep = np.exp(-TICK_S / WANDER_TIME_S)
            kick: Floats = self._appliances.standard_normal(len(self._wander))
            self._wander = keep * self._wander + np.sqrt(1 - keep**2) * kick
            factor = np.maximum(1 + spread * self._wander, 0)
            self.baseload_kw = self._population.baseload_kw * factor

    def _change_setpoints(self) -> None:
        """An occupant turns the dial one step either way, and the next time turns it back."""
        for house in self._pick(self._world.setpoint_changes_per_hour):
            step = -self._shift_uc[house] or SETPOINT_STEP_UC * self._occupants.choice((-1, 1))
            self._low_uc, self._high_uc = self._low_uc.copy(), self._high_uc.copy()
            for values in (self._shift_uc, self._low_uc, self._high_uc):
                values[house] += step

    def _opt_out(self) -> None:
        if self._world.opt_outs_per_hour:
            self._opt_out_ticks -= self._opted_out
            self._opt_out_ticks[self._pick(self._world.opt_outs_per_hour)] = OPT_OUT_TICKS
            self._opted_out = self._opt_out_ticks > 0

    def _pick(self, per_hour: float) -> list[int]:
        if not per_hour:
            return []
        count = len(self._shift_uc)
        events = self._occupants.poisson(per_hour * count / TICKS_PER_HOUR)
        return [int(self._occupants.integers(count)) for _ in range(events)]
