"""Individual-model tracking with time-based priority stacks: the paper's Algorithm 2.

    ΔP_track = P* - (P_total + ΔP_internal) - ΔP_safety

The devices that their thermostats would switch soonest go first, as many as bring the sum of
their ratings nearest to |ΔP_track|. That takes none for less than half a rating, which covers the
paper's dead band of P_small, a quarter of the smallest.
"""

import math
from collections import deque

import numpy as np

from aggregator_server.tracking.tracker import Commands, FleetFacts, Observation
from device import wire
from feedersafe.arrays import Floats, Ints
from feedersafe.fleet import heap
from feedersafe.fleet.state import FleetState, due_s
from feedersafe.native import kernel
from feedersafe.ticks import TICK_S

# Surprises are averaged over about five ticks. Each is answered after about this many delays.
_SURPRISE_GAIN = 0.2
_SURPRISE_DELAYS = 3.0


class StackTracker:
    """Beyond the paper, it keeps to the contract's ramp, and aims ahead when commands are slow."""

    sees_devices = True

    def __init__(self, facts: FleetFacts | None = None) -> None:
        self._ramp_kw = facts.ramp_kw if facts else math.inf
        lead_ticks = _mean_lateness_ticks(facts.max_delay_s if facts else 0.0)
        self._lookahead = _Lookahead(lead_ticks)
        #: The operator's switches whose reports are still a round trip away.
        self._unreported_kw: deque[float] = deque(maxlen=round(2 * lead_ticks))

    def decide(self, observation: Observation) -> Commands:
        fleet = observation.fleet
        if fleet is None:
            raise ValueError("the stack tracker needs device reports")
        safety_kw = observation.summary.change_kw if observation.summary else 0.0
        total_kw = observation.total_kw + sum(self._unreported_kw)
        self._unreported_kw.append(safety_kw)
        settled_kw = total_kw + fleet.internal_change_kw
        step_kw = self._lookahead.aim_kw(observation, settled_kw) - total_kw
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


class _Lookahead:
    """Where to aim, so that the power is on target when this tick's commands land.

    A regulation signal keeps its slope, until it reaches an end of its range. And the switches that
    the tracker learns of late, made by thermostats or by commands that were lost, keep coming at
    their recent rate.
    """

    def __init__(self, lead_ticks: float) -> None:
        self._lead_ticks = lead_ticks
        self._before: tuple[int, float] | None = None
        self._surprise_kw = 0.0
        #: The total that the last tick's switches should have led to.
        self.expected_kw = 0.0

    def aim_kw(self, observation: Observation, settled_kw: float) -> float:
        before, self._before = self._before, (observation.tick, observation.target_kw)
        if before is None or before[0] != observation.tick - 1:
            self._surprise_kw = 0.0
            return observation.target_kw
        self._surprise_kw += _SURPRISE_GAIN * (settled_kw - self.expected_kw - self._surprise_kw)
        target_kw, (least_kw, most_kw) = observation.target_kw, observation.band_kw
        ahead_kw = target_kw + self._lead_ticks * (target_kw - before[1])
        ahead_kw = min(max(ahead_kw, min(least_kw, target_kw)), max(most_kw, target_kw))
        return ahead_kw - self._lead_ticks * _SURPRISE_DELAYS * self._surprise_kw


def _mean_lateness_ticks(max_delay_s: float) -> float:
    """For delays spread evenly up to `max_delay_s`. Looking much further ahead only adds noise."""
    delays_s = np.linspace(0, max_delay_s, 101) - (wire.ACT_AT_MS - wire.AGGREGATOR_AT_MS) / 1000
    return float(np.ceil(delays_s / TICK_S).clip(0, wire.MAX_AGE_TICKS).mean())
