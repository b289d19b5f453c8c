"""Suspending an aggregator that breaks its contracted ramp, and undoing what it did."""

import math

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.fleet.contract import Contract
from feedersafe.fleet.state import FleetState
from feedersafe.ticks import TICK_S
from operator_server.controller import NO_POINT, Alarm
from operator_server.online.moves import Moves

#: The first suspension lasts this long. Each within an hour of the last doubles it, up to an hour.
SUSPENSION_S = 300.0
_HOUR_S = 3600.0
#: While it lasts, the fleet is kept this near its mean with no control.
SETTLED_SHARE = 0.03

ALARM = Alarm(
    "ramp", "", "The aggregator moved the fleet faster than its contract, and is suspended."
)


class RampGuard:
    def __init__(self, contract: Contract) -> None:
        self._ramp_kw = contract.ramp_kw
        self._total_kw: float | None = None
        self._left_s = 0.0
        self._last_s = 0.0
        self._clean_s = math.inf

    @property
    def suspended(self) -> bool:
        return self._left_s > 0

    def observe(self, fleet: FleetState) -> None:
        before_kw, self._total_kw = self._total_kw, fleet.total_kw
        if self.suspended:
            self._left_s -= TICK_S
            return
        self._clean_s += TICK_S
        if before_kw is None:
            return
        # Switches that only offset the thermostats' own are no ramp, nor are the thermostats'.
        moved_kw = min(abs(self._total_kw - before_kw), abs(fleet.commanded_change_kw))
        if moved_kw > self._ramp_kw and moved_kw > self._ramp_kw + self._allowance_kw(fleet):
            repeated = self._clean_s < _HOUR_S
            self._last_s = min(2 * self._last_s, _HOUR_S) if repeated else SUSPENSION_S
            self._left_s, self._clean_s = self._last_s, 0.0

    def recover(self, moves: Moves, duty: Floats) -> None:
        """Bring the fleet to its mean at the contract's pace, and keep it there.

        Left alone, devices that started together would stop together and then start together.
        Switching those nearest their limits first spreads them over their cycles again.
        """
        power_kw = moves.fleet.power_kw
        mean_kw = float((power_kw * duty).sum())
        excess_kw = float(power_kw[moves.on].sum()) - mean_kw
        beyond_kw = abs(excess_kw) - max(SETTLED_SHARE * mean_kw, power_kw.max())
        if beyond_kw <= 0:
            return
        to_on = excess_kw < 0
        order = moves.exposed(to_on)
        order = order[moves.switchable[order]]
        order = order[np.argsort(moves.due_s(to_on, order), kind="stable")]
        wanted_kw = min(beyond_kw, self._ramp_kw)
        moves.switch(order[: np.searchsorted(np.cumsum(power_kw[order]), wanted_kw) + 1], NO_POINT)

    def _allowance_kw(self, fleet: FleetState) -> float:
        """Devices come whole, and a broadcast's answer is a matter of chance."""
        device_kw = float(fleet.power_kw.max())
        return device_kw + 3 * math.sqrt(self._ramp_kw * device_kw)
