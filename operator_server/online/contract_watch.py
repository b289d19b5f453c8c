"""Suspending an aggregator that breaks its contract. The feeder's safety does not rest on this."""

import math
from dataclasses import replace

from feedersafe.fleet.contract import Contract
from feedersafe.fleet.state import FleetState
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR
from operator_server.controller import Alarm, Suspension
from operator_server.online.tuning import Tuning

RAMP = Alarm(
    "ramp", "", "The aggregator moved the fleet faster than its contract, and is suspended."
)
BAND = Alarm("band", "", "The aggregator drove the fleet outside its contract, and is suspended.")


class ContractWatch:
    def __init__(self, contract: Contract, tuning: Tuning) -> None:
        self.suspension = Suspension()
        self._contract, self._power_error = contract, tuning.fleet_power_error
        self._first_ticks = round(tuning.suspension_s / TICK_S)
        self._total_kw: float | None = None
        self._beyond_kw = 0.0

    def observe(self, tick: int, fleet: FleetState) -> Alarm | None:
        """Call in every tick. An alarm stands for as long as the aggregator is suspended."""
        last, before_kw, self._total_kw = self.suspension, self._total_kw, fleet.total_kw
        if last.until_tick > tick + last.ticks:
            # The clock has jumped back.
            self.suspension = replace(last, until_tick=tick + int(last.ticks))
        elif tick >= last.until_tick:
            too_fast = before_kw is not None and self._breaks_ramp(fleet, before_kw)
            if too_fast or self._breaks_band(fleet):
                repeated = last.ticks and tick < last.until_tick + TICKS_PER_HOUR
                ticks = min(2 * int(last.ticks), TICKS_PER_HOUR) if repeated else self._first_ticks
                self.suspension, self._beyond_kw = Suspension(tick + ticks, ticks, not too_fast), 0
        if tick >= self.suspension.until_tick:
            return None
        return BAND if self.suspension.for_band else RAMP

    def _breaks_ramp(self, fleet: FleetState, before_kw: float) -> bool:
        # Switches that only offset the thermostats' own are no ramp, nor are the thermostats'.
        moved_kw = min(abs(fleet.total_kw - before_kw), abs(fleet.commanded_change_kw))
        return moved_kw > self._contract.ramp_kw and moved_kw > self._step_kw(fleet)

    def _breaks_band(self, fleet: FleetState) -> bool:
        """Outside the band, it has pushed the fleet further out by more than one step."""
        contract, total_kw = self._contract, fleet.total_kw
        above = total_kw > (1 + self._power_error) * contract.max_kw
        below = total_kw < (1 - self._power_error) * contract.min_kw
        outwards_kw = (above - below) * fleet.commanded_change_kw
        self._beyond_kw = max(self._beyond_kw + outwards_kw, 0.0) if above or below else 0.0
        return self._beyond_kw > contract.ramp_kw and self._beyond_kw > self._step_kw(fleet)

    def _step_kw(self, fleet: FleetState) -> float:
        """Devices come whole, and a broadcast's answer is a matter of chance."""
        device_kw, ramp_kw = float(fleet.power_kw.max()), self._contract.ramp_kw
        return ramp_kw + device_kw + 3 * math.sqrt(ramp_kw * device_kw)
