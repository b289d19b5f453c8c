"""What air conditioners and heat pumps truly draw and give, against their nameplates."""

from dataclasses import dataclass

import numpy as np

from feedersafe.arrays import Bools, FloatRows, Floats
from simulator.scenario import World
from simulator.setup.homes.per_house import PerHouse
from simulator.setup.random_streams import Purpose, stream

#: The outdoor temperatures at which units are rated: 95 °F for cooling, and 47 °F for heating.
RATED_COOLING_C, RATED_HEATING_C = 35.0, 8.3
#: What a unit's own meter reads where there is no feeder.
UNIT_V = 240.0
#: The outdoor temperatures of `Curves`.
CURVE_C = np.arange(-20.0, 61.0, 4.0)
#: However cold it gets, a unit that runs draws this share of its rating.
_LEAST_SHARE = 0.25


@dataclass(frozen=True)
class Curves(PerHouse):
    """A row for each of `CURVE_C`: power over the nameplate, and heat over `thermal_kw`."""

    power: FloatRows
    heat: FloatRows


@dataclass(frozen=True)
class Units(PerHouse):
    heating: bool
    #: Each unit's power where it is rated, over its nameplate. None if all nameplates are right.
    power_ratio: Floats | None
    power_per_c: float
    #: Which of them measure their own power and voltage.
    metered: Bools
    #: GridLAB-D's, which take the place of `power_per_c` and of a constant heat.
    curves: Curves | None = None

    @property
    def rated_c(self) -> float:
        return RATED_HEATING_C if self.heating else RATED_COOLING_C

    def running_kw(self, nameplate_kw: Floats, outdoor_c: float) -> Floats:
        rated_kw = nameplate_kw if self.power_ratio is None else nameplate_kw * self.power_ratio
        if self.curves is not None:
            return rated_kw * along(self.curves.power, outdoor_c)
        if not self.power_per_c:
            return rated_kw
        return rated_kw * max(1 + self.power_per_c * (outdoor_c - self.rated_c), _LEAST_SHARE)

    def heat_kw(self, thermal_kw: Floats, outdoor_c: float) -> Floats:
        if self.curves is not None:
            return thermal_kw * along(self.curves.heat, outdoor_c)
        return thermal_kw if self.heating else -thermal_kw


def along(curve: FloatRows, outdoor_c: float) -> Floats:
    """Straight between a curve's rows, and level beyond its ends."""
    place = float(np.interp(outdoor_c, CURVE_C, np.arange(len(CURVE_C))))
    row = min(int(place), len(CURVE_C) - 2)
    between: Floats = curve[row] + (place - row) * (curve[row + 1] - curve[row])
    return between


def draw_units(count: int, heating: bool, world: World, seed: int) -> Units:
    rng = stream(seed, Purpose.POWER)
    fleet = 1 + world.fleet_power_error * rng.uniform(-1, 1)
    ratio = np.round(fleet * (1 + world.unit_power_error * rng.uniform(-1, 1, count)), 6)
    exact = not (world.unit_power_error or world.fleet_power_error)
    metered = stream(seed, Purpose.METERED).permutation(count) < world.metered_share * count
    return Units(heating, None if exact else ratio, world.power_per_c, metered)
