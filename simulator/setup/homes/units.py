"""What air conditioners and heat pumps truly draw and give, against their nameplates."""

from dataclasses import dataclass

import numpy as np

from feedersafe.arrays import Bools, Floats
from simulator.scenario import World
from simulator.setup.random_streams import Purpose, stream

#: The outdoor temperatures at which units are rated: 95 °F for cooling, and 47 °F for heating.
RATED_COOLING_C, RATED_HEATING_C = 35.0, 8.3
#: However cold it gets, a unit that runs draws this share of its rating.
_LEAST_SHARE = 0.25


@dataclass(frozen=True)
class Units:
    heating: bool
    #: Each unit's power where it is rated, over its nameplate. None if all nameplates are right.
    power_ratio: Floats | None
    power_per_c: float
    #: Which of them measure their own power and voltage.
    metered: Bools

    def running_kw(self, nameplate_kw: Floats, outdoor_c: float) -> Floats:
        if self.power_ratio is None:
            return nameplate_kw
        above_c = outdoor_c - (RATED_HEATING_C if self.heating else RATED_COOLING_C)
        return nameplate_kw * self.power_ratio * max(1 + self.power_per_c * above_c, _LEAST_SHARE)

    def heat_kw(self, thermal_kw: Floats, outdoor_c: float) -> Floats:
        return thermal_kw if self.heating else -thermal_kw


def draw_units(count: int, heating: bool, world: World, seed: int) -> Units:
    rng = stream(seed, Purpose.POWER)
    fleet = 1 + world.fleet_power_error * rng.uniform(-1, 1)
    ratio = np.round(fleet * (1 + world.unit_power_error * rng.uniform(-1, 1, count)), 6)
    exact = not (world.power_per_c or world.unit_power_error or world.fleet_power_error)
    metered = stream(seed, Purpose.METERED).permutation(count) < world.metered_share * count
    return Units(heating, None if exact else ratio, world.power_per_c, metered)
