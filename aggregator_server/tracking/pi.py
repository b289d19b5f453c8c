"""The paper's benchmark: a PI controller with anti-windup, which broadcasts one probability.

    v = K_P e + I,    u = sat(v),    I ← I + (h / T_I) (K_P e + u - v),    e = P* - P_total

This is back-calculation, with its time constant equal to T_I.
"""

import math

from aggregator_server.tracking.gains import GainTable, Lookup
from aggregator_server.tracking.ramp import RampLimit, permitted_kw
from aggregator_server.tracking.tracker import Commands, FleetFacts, Observation
from feedersafe.fleet.summary import Summary
from feedersafe.ticks import TICK_S


class PiTracker:
    sees_devices = False

    def __init__(self, facts: FleetFacts, gains: GainTable) -> None:
        self.integral = 0.0
        self._facts = facts
        self._gain = Lookup(gains, "pi_gain", facts.devices)
        self._integral_s = Lookup(gains, "pi_integral_s", facts.devices)
        # The gain that the loop bears falls as its delay grows, though less than in proportion:
        # swings lock devices, which lowers the fleet's own gain.
        slower = max((TICK_S + facts.max_delay_s) / (TICK_S + gains.max_delay_s), 1.0)
        self._per_kw = 1 / (math.sqrt(slower) * facts.devices * facts.mean_power_kw)
        self._limit = RampLimit(facts)
        self._next_tick: int | None = None

    def decide(self, observation: Observation) -> Commands:
        summary = observation.summary
        if observation.tick != self._next_tick:
            self.integral, self._limit = 0.0, RampLimit(self._facts)
        self._next_tick = observation.tick + 1
        self._limit.observe(observation.total_kw)
        error_kw = observation.target_kw - observation.total_kw
        if summary is not None:
            if summary.suspended:
                self.integral = 0.0
                return Commands()
            error_kw -= summary.change_kw
        if permitted_kw(summary, self._limit, error_kw > 0) is not None:
            # The probability is scaled to the operator's room below, so holds change no gain.
            summary = Summary()
        proportional = self._gain(summary) * self._per_kw * error_kw
        wanted = proportional + self.integral
        most = self._limit.largest_probability(on=wanted > 0)
        probability = min(max(wanted, -most), most)
        self.integral += TICK_S / self._integral_s(summary) * (proportional + probability - wanted)
        if room_kw := permitted_kw(observation.summary, self._limit, wanted > 0):
            probability *= self._limit.free_kw(wanted > 0) / room_kw
        return Commands(signed_probability=probability)
