"""From houses' power to the load at each meter."""

import math
from copy import copy
from datetime import datetime
from typing import Self

import numpy as np

from feedersafe.arrays import Bits, Bools, Complexes, Floats, Ints
from feedersafe.feeder.model import Feeder
from feedersafe.feeder.profiles import Profile, Timetable
from feedersafe.native import kernel


class MeterLoads:
    """A meter draws its houses' power and its `rest`. One with no house keeps the model's load."""

    def __init__(
        self,
        feeder: Feeder,
        device_meters: Ints,
        power_factor: float,
        baseload_power_factor: float,
    ) -> None:
        self.device_meters = device_meters
        self.power_factor = power_factor
        self._count = len(feeder.meters)
        empty = np.bincount(device_meters, minlength=self._count) == 0
        self._rest = Timetable(
            [
                meter.rest or (meter.model_load if is_empty else Profile(0j))
                for meter, is_empty in zip(feeder.meters, empty.tolist(), strict=True)
            ]
        )
        #: What each meter draws besides its houses.
        self.rest_kva = self._rest.at(None)
        self._latest: Self | None = None
        self._kva_per_kw = kva_per_kw(power_factor)
        self._baseload_kva_per_kw = kva_per_kw(baseload_power_factor)

    def at(self, when: datetime | None) -> Self:
        """With the model's shapes at this time. It is the same object if nothing has changed."""
        kva = self._rest.at(when)
        if kva is self.rest_kva:
            return self
        if self._latest is None or self._latest.rest_kva is not kva:
            twin = copy(self)
            twin.rest_kva, twin._latest = kva, None
            self._latest = twin
        return self._latest

    def by_meter(self, per_house: Floats) -> Floats:
        sums = np.bincount(self.device_meters, per_house, self._count)
        return sums.astype(np.float64, copy=False)

    def other_kva(self, baseload_kw: Floats) -> Complexes:
        """All but the air conditioners."""
        kva: Complexes = self.rest_kva + self.by_meter(baseload_kw) * self._baseload_kva_per_kw
        return kva

    def cooling_kva(self, cooling_kw: Floats) -> Complexes:
        return np.multiply(self.by_meter(cooling_kw), self._kva_per_kw, dtype=np.complex128)

    def houses_kva(self, cooling_kw: Floats, baseload_kw: Floats) -> Complexes:
        """The houses alone, without what else their meters draw."""
        return self.cooling_kva(cooling_kw) + self.by_meter(baseload_kw) * self._baseload_kva_per_kw

    def with_running(self, other_kva: Complexes, electric_kw: Floats, on: Bools) -> Complexes:
        """`other_kva` plus the air conditioners that are on, in one pass."""
        kva, factor = other_kva.copy(), self._kva_per_kw.imag
        _add_running(kva, self.device_meters, electric_kw, on.view(np.uint8), factor)
        return kva

    def kva(self, cooling_kw: Floats, baseload_kw: Floats) -> Complexes:
        return self.other_kva(baseload_kw) + self.cooling_kva(cooling_kw)


def kva_per_kw(power_factor: float) -> complex:
    return complex(1, math.tan(math.acos(power_factor)))


@kernel
def _add_running(
    kva: Complexes, meters: Ints, electric_kw: Floats, on: Bits, kvar_per_kw: float
) -> None:
    for d in range(len(on)):
        power_kw = electric_kw[d] * on[d]
        kva[meters[d]] += complex(power_kw, power_kw * kvar_per_kw)
