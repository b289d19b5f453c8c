"""Individual-model tracking with time-based priority stacks: the paper's Algorithm 2.

    ΔP_track = P* - (P_total + ΔP_internal) - ΔP_safety

The devices that their thermostats would switch soonest go first, as many as bring the sum of
their ratings nearest to |ΔP_track|. That takes none for less than half a rating, which covers the
paper's dead band of P_small, a quarter of the smallest.
"""

import math
from collections import deque

import numpy as np

from aggregator_server.tracking.lookahead import Lookahead, mean_lateness_ticks
from aggregator_server.tracking.tracker import Commands, FleetFacts, Observation
from device import wire
from feedersafe.arrays import Floats, Ints
from feedersafe.fleet import heap
from feedersafe.fleet.state import FleetState, due_s
from feedersafe.native import kernel


class StackTracker:
    """Beyond the paper, it keeps to the contract's ramp, and aims ahead when commands are slow."""

    sees_devices = True

    def __init__(self, facts: FleetFacts | None = None) -> None:
        self._ramp_kw = facts.ramp_kw if facts else math.inf
        self._max_delay_s = facts.max_delay_s if facts else 0.0
        self._lookahead = Lookahead()
        #: The operator's switches whose reports are still a round trip away.
        self._unreported_kw: deque[float] = deque()

    def decide(self, observation: Observation) -> Commands:
        fleet = observation.fleet
        if fleet is None:
            raise ValueError("the stack tracker needs device reports")
        lead_ticks = mean_lateness_ticks(max(self._max_delay_s, fleet.max_delay_s))
        while len(self._unreported_kw) > round(2 * lead_ticks):
            self._unreported_kw.popleft()
        safety_kw = observation.summary.change_kw if observation.summary else 0.0
        total_kw = observation.total_kw + sum(self._unreported_kw)
        self._unreported_kw.append(safety_kw)
        settled_kw = total_kw + fleet.internal_change_kw
        step_kw = self._lookahead.aim_kw(observation, settled_kw, lead_ticks) - total_kw
        settled_kw += safety_kw
        change_kw = total_kw + min(max(step_kw, -self._ramp_kw), self._ramp_kw) - settled_kw
        chosen = _pick(fleet, change_kw)
        commanded_kw = math.copysign(sum(fleet.power_kw[chosen].tolist()), change_kw)
        self._lookahead.expected_kw = settled_kw + commanded_kw
        return Commands(switch_on=chosen) if change_kw > 0 else Commands(switch_off=chosen)


def _pick(fleet: FleetState, change_kw: float) -> Ints:
    stack, time_s = np.empty(len(fleet.on), np.int64), np.empty(len(fleet.on))
    return stack[: _take_from_stack(fleet, change_kw, stack, time_s)].copy()


@kernel
def _take_from_stack(fleet: FleetState, change_kw: float, stack: Ints, time_s: Floats) -> int:
    """Put the chosen devices at the start of `stack`, and count them."""
    to_on, wanted_kw = change_kw > 0, abs(change_kw)
    able, against = (fleet.can_start, wire.NO_ON) if to_on else (fleet.can_stop, wire.NO_OFF)
    count = 0
    for d in range(len(stack)):
        stack[count] = d
        count += able[d] & fleet.leased[d] & (fleet.hold[d] & against == 0)
    # A heap keeps the soonest so far, the latest on top, and only enough of them to do the work.
    size, kept_kw = 0, 0.0
    for n in range(count):
        d = stack[n]
        time_s[d] = due_s(fleet, d, to_on, 0.0)
        if size and kept_kw >= wanted_kw and time_s[d] >= time_s[stack[0]]:
            continue
        heap.push(stack, time_s, size, d)
        size, kept_kw = size + 1, kept_kw + fleet.power_kw[d]
        while size > 1 and kept_kw - fleet.power_kw[stack[0]] >= wanted_kw:
            size, kept_kw = size - 1, kept_kw - fleet.power_kw[stack[0]]
            heap.pop(stack, time_s, size)
    heap.sort(stack, time_s, size)
    taken = 0
    while taken < size and wanted_kw > fleet.power_kw[stack[taken]] / 2:
        wanted_kw -= fleet.power_kw[stack[taken]]
        taken += 1
    return taken
