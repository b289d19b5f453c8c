"""The feeder at any time that is on record, with the loads that are now believed of that time."""

from typing import NamedTuple

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.powerflow import Measurement
from feedersafe.powerflow.meter_loads import kva_per_kw
from operator_server.estimation.history import History, Positions
from operator_server.estimation.model import Model, Solution
from operator_server.estimation.other_loads import OtherLoads

# Over so few ticks, what is learned of the loads is small enough for the tree's sensitivities.
_KEPT_TICKS = 10


class _Kept(NamedTuple):
    positions: Positions
    measurement: Measurement
    #: Each meter's load on top of the model's own figure.
    beyond_kw: Floats


class Solutions:
    def __init__(self, model: Model, history: History, other: OtherLoads) -> None:
        self._model, self._history, self._other = model, history, other
        self._kva_per_kw = kva_per_kw(model.territory.baseload_power_factor)
        self._kept: dict[int, _Kept] = {}

    def forget_before(self, now: int) -> None:
        self._kept = {t: kept for t, kept in self._kept.items() if 0 < now - t < _KEPT_TICKS}

    def solve(self, from_tick: int, tick: int) -> Solution | None:
        """The mean over the ticks after one up to the other. None if those are not on record."""
        devices_kw, other = self._history.devices_kw(from_tick, tick), self._other
        if devices_kw is None:
            return None
        more_kw, shares = other.learned_kw + other.excess_kw, self._history.shares(from_tick, tick)
        more_kva = np.multiply(more_kw, self._kva_per_kw, dtype=np.complex128)
        more_kva.imag += other.excess_kvar
        solution = self._model.solve(tick, devices_kw, more_kva, shares)
        if from_tick + 1 == tick:
            self._kept[tick] = _Kept(next(iter(shares)), solution.measurement, devices_kw + more_kw)
        return solution

    def near(self, tick: int) -> tuple[Measurement, Floats] | None:
        """A solution of one tick, and how much more each meter is now believed to have drawn.

        It is solved again only if a regulator or a capacitor proves to have stood otherwise.
        """
        kept = self._kept.get(tick)
        if kept is None or kept.positions != self._history.positions_at(tick):
            if self.solve(tick - 1, tick) is None:
                return None
            kept = self._kept[tick]
        if (more_kw := self._history.devices_kw(tick - 1, tick)) is None:
            return None
        more_kw += self._other.learned_kw
        more_kw += self._other.excess_kw
        more_kw -= kept.beyond_kw
        return kept.measurement, more_kw
