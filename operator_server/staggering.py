"""The end of a peak event for slow thermostats, one step at a time, as the feeder can carry it.

Nobody can switch a slow device. But while it is held against a start, it puts off each step of its
setpoint back towards the occupant's own, and reports that it waits. Such a step may start its unit.
So a safety controller is shown a waiting device as one that the aggregator could start, and the
controller's permit for that start is what lets the device take its step.
"""

from dataclasses import replace

import numpy as np

from device import wire
from feedersafe.fleet.state import FleetState
from feedersafe.ticks import TICKS_PER_HOUR
from operator_server.controller import Decision

#: A step takes minutes to reach a thermostat, so its permit takes up headroom for this long.
_RESERVED_TICKS = TICKS_PER_HOUR // 12


class Staggering:
    """Each tick: give the controller what `shown` returns, and pass its decision to `applied`."""

    def __init__(self, devices: int) -> None:
        self._released_tick = np.full(devices, -_RESERVED_TICKS)
        self._waiting = np.zeros(devices, bool)

    def shown(self, tick: int, fleet: FleetState) -> FleetState:
        """A unit that is running waits for its rest, so that no step makes one long run."""
        self._waiting = fleet.slow & fleet.widened & (fleet.wait_s <= 0) & ~fleet.on
        reserved = abs(tick - self._released_tick) < _RESERVED_TICKS
        starting = self._waiting | (fleet.slow & reserved & ~fleet.on)
        if not starting.any():
            return fleet
        return replace(
            fleet,
            slow=fleet.slow & ~starting,
            wait_s=np.where(starting, 0.0, fleet.wait_s),
            start_above_c=np.where(starting, fleet.low_c, fleet.start_above_c),
            temperature_c=np.where(starting, (fleet.low_c + fleet.high_c) / 2, fleet.temperature_c),
        )

    def applied(self, tick: int, fleet: FleetState, decision: Decision) -> Decision:
        if not fleet.slow.any():
            return decision
        released = self._waiting & (decision.hold & wire.NO_ON == 0)
        self._released_tick[released] = tick
        slow_hold = np.where(fleet.widened & ~released, wire.NO_ON, wire.FREE)
        return replace(
            decision,
            hold=np.where(fleet.slow, slow_hold, decision.hold),
            switch_on=decision.switch_on[~fleet.slow[decision.switch_on]],
            switch_off=decision.switch_off[~fleet.slow[decision.switch_off]],
        )
