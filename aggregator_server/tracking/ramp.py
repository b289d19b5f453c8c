"""Keeping a broadcast within the contract's ramp, from the fleet's total alone."""

import math
from collections import deque

import numpy as np

from aggregator_server.tracking.tracker import FleetFacts
from feedersafe.arrays import Floats
from feedersafe.fleet.summary import Summary
from feedersafe.ticks import TICK_S

#: The room left for the Bernoulli trials, in standard deviations.
NOISE_ROOM = 2.5
#: Plain thermostats switch about this share of a fleet in one tick.
_THERMOSTATS = 0.002
#: A fleet is deaf if it made under `_IGNORED` of the recent requests, and those came to
#: `_CLEAR_REQUEST` times the thermostats' noise. Each tick keeps `_MEMORY` of what is recent.
_IGNORED, _CLEAR_REQUEST, _MEMORY = 0.15, 8, 0.8
#: A mode is rested while at least this share of it may be unlocked.
_RESTED = 0.7
#: How long the bin estimate is distrusted after it has led to a jump.
_WARY_TICKS = 150
#: How long a fleet that proved to be spent, and not deaf, is not suspected again.
_SPENT_TICKS = 450
#: With a smaller share of the fleet held, the gains that are tuned for it serve.
_FEW_HELD = 0.1


def largest_request_kw(facts: FleetFacts) -> float:
    """The r for which r + z √(p̄ r) is the ramp: trials that switch r kW vary by up to √(p̄ r)."""
    room = NOISE_ROOM * math.sqrt(facts.mean_power_kw) / 2
    return (math.sqrt(room**2 + facts.ramp_kw) - room) ** 2


class RampLimit:
    """What may be asked in one tick, by an upper bound on the power that is free to switch.

    Whatever the total rose by within the last lockout is on and locked, and whatever it fell by is
    off and locked.
    """

    def __init__(self, facts: FleetFacts) -> None:
        self.request_kw = largest_request_kw(facts)
        #: Thermostats alone seldom change the total by more in one tick.
        self.noise_kw = (3 * math.sqrt(_THERMOSTATS * facts.devices) + 1) * facts.mean_power_kw
        #: The last tick's change in the total, and whether it was more than was allowed to be.
        self.change_kw = 0.0
        self.jumped = False
        self.devices, self.device_kw = facts.devices, facts.mean_power_kw
        self._facts = facts
        self._locked_ticks = max(int((facts.lockout_s - 2 * facts.max_delay_s) / TICK_S) - 1, 0)
        self._changes_kw: deque[float] = deque()
        self._rises_kw = self._falls_kw = 0.0
        self._total_kw: float | None = None

    def observe(self, total_kw: float) -> None:
        """Call once in every tick."""
        self.change_kw = 0.0 if self._total_kw is None else total_kw - self._total_kw
        self._total_kw = total_kw
        self.jumped = abs(self.change_kw) > self._facts.ramp_kw + self.noise_kw
        # A jump may be meters coming into view, which locks nothing.
        self._changes_kw.append(0.0 if self.jumped else self.change_kw)
        self._count(self._changes_kw[-1], 1)
        if len(self._changes_kw) > self._locked_ticks:
            self._count(self._changes_kw.popleft(), -1)

    def largest_probability(self, on: bool) -> float:
        """The most that may be asked of every device at once."""
        return min(self.request_kw / self.free_kw(on), 1.0)

    def free_kw(self, on: bool) -> float:
        """The most that a broadcast could switch that way."""
        total_kw, device_kw = self._total_kw or 0.0, self._facts.mean_power_kw
        if on:
            return max(self._facts.devices * device_kw - total_kw - self._falls_kw, device_kw)
        return max(total_kw - self._rises_kw, device_kw)

    def is_rested(self, on: bool) -> bool:
        locked_kw = self._falls_kw if on else self._rises_kw
        return self.free_kw(on) >= _RESTED * (self.free_kw(on) + locked_kw)

    def _count(self, change_kw: float, times: int) -> None:
        if change_kw > 0:
            self._rises_kw += times * change_kw
        else:
            self._falls_kw -= times * change_kw


class Wariness:
    """Says when Strategy I's estimate cannot be trusted to keep a broadcast within the ramp.

    The Kalman filter explains a weak answer by empty bins, so the policy reaches ever deeper. If
    the devices were only deaf for a while, they would then switch all at once.
    """

    def __init__(self) -> None:
        self._wary_ticks = self._spent_ticks = 0
        self._deaf = False
        self._last_kw = self._bins_reached = 0.0
        self._asked_kw = self._moved_kw = 0.0

    def update(self, limit: RampLimit, *, informed: bool) -> bool:
        """Whether to be wary in this tick. An `informed` tracker is told when it is suspended."""
        answer_kw = limit.change_kw * math.copysign(1, self._last_kw)
        overshot = limit.jumped and answer_kw > 0 and self._bins_reached > 1
        self._wary_ticks = _WARY_TICKS if overshot else max(self._wary_ticks - 1, 0)
        self._asked_kw = _MEMORY * self._asked_kw + self._last_kw
        self._moved_kw = _MEMORY * self._moved_kw + limit.change_kw
        self._spent_ticks = max(self._spent_ticks - 1, 0)
        # A lease that comes back brings a full answer. A spent fleet has only a weak one.
        if self._deaf and limit.noise_kw < answer_kw < abs(self._last_kw) / 3:
            self._spent_ticks = _SPENT_TICKS
        if informed or self._spent_ticks or answer_kw > limit.noise_kw:
            self._deaf = False
        elif abs(self._asked_kw) > _CLEAR_REQUEST * limit.noise_kw:
            ignored = abs(self._moved_kw) < _IGNORED * abs(self._asked_kw)
            # A fleet that is spent does not answer either, but its devices are locked.
            self._deaf |= ignored and limit.is_rested(self._asked_kw > 0)
        return self._deaf or self._wary_ticks > 0

    def sent(self, probabilities: Floats, expected_kw: float) -> None:
        self._last_kw = expected_kw
        self._bins_reached = float(probabilities.sum())


def permitted_kw(summary: Summary | None, limit: RampLimit, on: bool) -> float | None:
    """What the operator says a broadcast can switch that way, if its holds take much away."""
    if summary is None or summary.room is None or summary.blocked < _FEW_HELD * limit.devices:
        return None
    return max(summary.room.up_kw if on else summary.room.down_kw, limit.device_kw)


def evenly(free_kw: float, change_kw: float, intervals: int) -> Floats:
    """One probability for all the bins of a mode, which is safe whatever they hold."""
    on = change_kw > 0
    probability = min(abs(change_kw) / free_kw, 1.0)
    return np.repeat([probability * on, probability * (not on)], intervals)
