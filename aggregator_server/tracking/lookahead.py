"""Aiming ahead, where commands are slow."""

from functools import lru_cache

import numpy as np

from aggregator_server.tracking.tracker import Observation
from device import wire
from feedersafe.ticks import TICK_S

# Surprises are averaged over about five ticks. Each is answered after about this many delays.
_SURPRISE_GAIN = 0.2
_SURPRISE_DELAYS = 3.0


class Lookahead:
    """Where to aim, so that the power is on target when this tick's commands land.

    A regulation signal keeps its slope, until it reaches an end of its range. And the switches that
    the tracker learns of late, made by thermostats or by commands that were lost, keep coming at
    their recent rate.
    """

    def __init__(self) -> None:
        self._before: tuple[int, float] | None = None
        self._surprise_kw = 0.0
        #: The total that the last tick's switches should have led to.
        self.expected_kw = 0.0

    def aim_kw(self, observation: Observation, settled_kw: float, lead_ticks: float) -> float:
        before, self._before = self._before, (observation.tick, observation.target_kw)
        if before is None or before[0] != observation.tick - 1:
            self._surprise_kw = 0.0
            return observation.target_kw
        self._surprise_kw += _SURPRISE_GAIN * (settled_kw - self.expected_kw - self._surprise_kw)
        target_kw, (least_kw, most_kw) = observation.target_kw, observation.band_kw
        ahead_kw = target_kw + lead_ticks * (target_kw - before[1])
        ahead_kw = min(max(ahead_kw, min(least_kw, target_kw)), max(most_kw, target_kw))
        return ahead_kw - lead_ticks * _SURPRISE_DELAYS * self._surprise_kw


@lru_cache
def mean_lateness_ticks(max_delay_s: float) -> float:
    """For delays spread evenly up to `max_delay_s`. Looking much further ahead only adds noise."""
    delays_s = np.linspace(0, max_delay_s, 101) - (wire.ACT_AT_MS - wire.AGGREGATOR_AT_MS) / 1000
    return float(np.ceil(delays_s / TICK_S).clip(0, wire.MAX_AGE_TICKS).mean())
