"""The devices of a run, as the servers number them. A home has one or two."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from feedersafe.arrays import Bools, Floats, Ints
from simulator.setup.population import Population
from simulator.setup.water_heaters import WaterHeaters

_T = TypeVar("_T", bound=np.generic)


@dataclass(frozen=True)
class Fleet:
    """Every device that the servers hear: each feeder's thermostats, and then its water heaters."""

    names: tuple[str, ...]
    #: Its home in the run's population, and its meter among its own feeder's.
    home: Ints
    meter: Ints
    is_heater: Bools
    rated_kw: Floats

    def __len__(self) -> int:
        return len(self.names)

    @classmethod
    def of(
        cls, homes: Population, firsts: Sequence[int], heaters: WaterHeaters | None, owners: Ints
    ) -> "Fleet":
        """`firsts` has each feeder's first home, and `owners` each water heater's."""
        thermostats = np.arange(0 if homes.idle else len(homes))
        home = np.concatenate([thermostats, owners])
        order = np.searchsorted(firsts, home, "right").argsort(kind="stable")
        names = homes.names[: len(thermostats)] + (heaters.names if heaters else ())
        rated_kw = np.append(homes.electric_kw[thermostats], heaters.rated_kw if heaters else [])
        return cls(
            tuple(names[device] for device in order.tolist()),
            home[order],
            homes.meter[home[order]],
            order >= len(thermostats),
            rated_kw[order],
        )

    def joined(self, of_homes: NDArray[_T], of_heaters: NDArray[_T]) -> NDArray[_T]:
        """A value for each device, from one for each home and one for each water heater."""
        values = of_homes[self.home]
        values[self.is_heater] = of_heaters
        return values

    def of_homes(self, flags: Bools) -> Bools:
        """For each home, its thermostat's flag. False where it has none."""
        if self.is_heater.all():
            return np.zeros(len(self), bool)
        return flags if len(self.thermostats) == len(self) else flags[self.thermostats]

    @cached_property
    def thermostats(self) -> Ints:
        return np.flatnonzero(~self.is_heater)

    @cached_property
    def heaters(self) -> Ints:
        return np.flatnonzero(self.is_heater)

    @property
    def first_of_home(self) -> Bools:
        first = np.zeros(len(self), bool)
        first[np.unique(self.home, return_index=True)[1]] = True
        return first
