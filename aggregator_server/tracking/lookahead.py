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

    The switches that the tracker learns of late, made by thermostats or by commands that were lost,
    keep coming at their recent rate.
    """

    def __init__(self) -> None:
        self._before: Observation | None = None
        self._surprise_kw = 0.0
        #: The total that the last tick's switches should have led to.
        self.expected_kw = 0.0

    def aim_kw(self, observation: Observation, settled_kw: float, lead_ticks: float) -> float:
        before, self._before = self._before, observation
        if before is None or before.tick != observation.tick - 1:
            self._surprise_kw = 0.0
        else:
            surprise_kw = settled_kw - self.expected_kw
            self._surprise_kw += _SURPRISE_GAIN * (surprise_kw - self._surprise_kw)
        ahead_kw = target_ahead_kw(before, observation, lead_ticks)
        return ahead_kw - lead_ticks * _SURPRISE_DELAYS * self._surprise_kw


def target_ahead_kw(before: Observation | None, now: Observation, lead_ticks: float) -> float:
    """A regulation signal keeps its slope, until it reaches an end of its range."""
    if before is None or before.tick != now.tick - 1:
        return now.target_kw
    target_kw, (least_kw, most_kw) = now.target_kw, now.band_kw
    ahead_kw = target_kw + lead_ticks * (target_kw - before.target_kw)
    return min(max(ahead_kw, min(least_kw, target_kw)), max(most_kw, target_kw))


@lru_cache
def mean_lateness_ticks(max_delay_s: float) -> float:
    """For delays spread evenly up to `max_delay_s`. Looking much further ahead only adds noise."""
    delays_s = np.linspace(0, max_delay_s, 101) - (wire.ACT_AT_MS - wire.AGGREGATOR_AT_MS) / 1000
    return float(np.ceil(delays_s / TICK_S).clip(0, wire.MAX_AGE_TICKS).mean())
