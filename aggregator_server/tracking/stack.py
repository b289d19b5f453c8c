"""Individual-model tracking with time-based priority stacks: the paper's Algorithm 2.

    ΔP_track = P* - (P_total + ΔP_internal) - ΔP_safety

The devices that their thermostats would switch soonest go first, as many as bring the sum of
their ratings nearest to |ΔP_track|. That takes none for less than half a rating, which covers the
paper's dead band of P_small, a quarter of the smallest.

Compressors cycle more the further they are held from their mean power, and other loads do not wear.
So those others go first for a move that would take the compressors away from their mean, and last
for a move that brings them back.
"""

import math
from collections import deque

import numpy as np

from aggregator_server.tracking.lookahead import Lookahead, mean_lateness_ticks
from aggregator_server.tracking.tracker import Commands, FleetFacts, Observation
from feedersafe.arrays import Ints
from feedersafe.fleet.loads import NEVER_S, LoadTable, load_table

#: With no target, deferred loads come back while their kind draws under this share of its mean, and
#: at most the second share of that mean in one tick.
_RETURNING_SHARE, _RETURNING_STEP = 1.25, 0.01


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
        chosen = _pick(load_table(fleet), change_kw)
        commanded_kw = math.copysign(sum(fleet.power_kw[chosen].tolist()), change_kw)
        self._lookahead.expected_kw = settled_kw + commanded_kw
        return Commands(switch_on=chosen) if change_kw > 0 else Commands(switch_off=chosen)


def next_in_turn(table: LoadTable) -> Ints:
    """The deferred loads to start while there is no target, so that none is left waiting."""
    stack, mean_kw = _stack(table, True), float(table.mean_kw @ table.deferrable)
    stack = stack[table.deferrable[stack]]
    spare_kw = _RETURNING_SHARE * mean_kw - float(table.now_kw @ table.deferrable)
    power_kw = table.power_kw[stack]
    return stack[power_kw.cumsum() - power_kw < min(spare_kw, _RETURNING_STEP * mean_kw)]


def _pick(table: LoadTable, change_kw: float) -> Ints:
    stack = _stack(table, change_kw > 0)
    power_kw = table.power_kw[stack]
    return stack[power_kw.cumsum() - power_kw / 2 < abs(change_kw)]


def _stack(table: LoadTable, to_on: bool) -> Ints:
    stack = np.flatnonzero(table.switchable & table.permitted & (table.was_on != to_on))
    rank_s = table.due_s[int(to_on), stack]
    if not table.wears.all():
        excess_kw = float((table.now_kw - table.mean_kw) @ (table.wears & table.present))
        towards_mean = (excess_kw < 0) == to_on
        rank_s = rank_s + 2 * NEVER_S * (table.wears[stack] != towards_mean)
    return stack[rank_s.argsort(kind="stable")]
