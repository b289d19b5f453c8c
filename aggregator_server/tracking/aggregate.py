"""Strategy I's tracker: a time-varying Kalman filter on the bin model, and a one-step policy.

    filter:  x[t+1] = A[t] x[t] + w,    y[t] = C x[t] + v,    y = (P_total / (p̄ N), 1)
    policy:  Σ u[n] x_pred[n] = K (P* - C¹ A_s x̂) / (p̄ N)

The filter's second output is the sum of the shares. It has no noise, which makes it an equality
constraint. The policy's sum runs over the unlocked off bins to raise the power, and with a minus
sign over the unlocked on bins to lower it. Bins are emptied in turn, starting with the one that
the thermostats are about to switch.
"""

import math
import operator
from collections import deque
from collections.abc import Callable

import numpy as np

from aggregator_server.tracking import bins
from aggregator_server.tracking.bins import running, with_running_share
from aggregator_server.tracking.gains import GainTable, Lookup
from aggregator_server.tracking.lookahead import mean_lateness_ticks, target_ahead_kw
from aggregator_server.tracking.ramp import RampLimit, Wariness, evenly, permitted_kw
from aggregator_server.tracking.tracker import Commands, FleetFacts, Observation
from feedersafe.arrays import Floats
from feedersafe.fleet.summary import Summary
from feedersafe.ticks import TICK_S

#: A_s is looked up again when the outdoor temperature has moved by this much.
_OUTDOOR_STEP_C = 0.1
#: After a longer gap the estimate is worth no more than a fresh one.
_LONGEST_GAP_TICKS = 300
#: The paper's Q = diag(I, 10² I): the variance in each unlocked bin, and in each locked one.
UNLOCKED_VARIANCE, LOCKED_VARIANCE = 1.0, 100.0
#: The paper's R = 10⁹ kW², over the square of its fleet's p̄ N, so that it suits any fleet.
MEASUREMENT_VARIANCE = 1e9 / (2265 * 5.6) ** 2


class BinFilter:
    """Estimates the share of the fleet in each bin, from the share that is running."""

    def __init__(self, estimate: Floats) -> None:
        intervals = len(estimate) // 4
        self.estimate = estimate
        self._process = np.diag(np.repeat([UNLOCKED_VARIANCE, LOCKED_VARIANCE], 2 * intervals))
        self.covariance = self._process.copy()
        self._running = running(intervals)
        self._everyone = np.ones(len(estimate))

    def predict(self, transitions: Floats) -> None:
        self.estimate = transitions @ self.estimate
        self.covariance = transitions @ self.covariance @ transitions.T + self._process

    def correct(self, running_share: float) -> None:
        # R is diagonal, so the two outputs can be taken one after the other, with no inverse.
        self._observe(self._running, running_share, MEASUREMENT_VARIANCE)
        self._observe(self._everyone, 1.0, 0.0)
        if self.estimate.min() < 0:
            self.estimate = with_running_share(self.estimate, float(self._running @ self.estimate))

    def _observe(self, output: Floats, measured: float, variance: float) -> None:
        spread = self.covariance @ output
        gain = spread / (output @ spread + variance)
        self.estimate = self.estimate + gain * (measured - output @ self.estimate)
        self.covariance = self.covariance - gain[:, None] * spread


def switching_probabilities(predicted: Floats, share: float) -> Floats:
    """u, which switches `share` of the fleet on, or off if negative, or else all that it can."""
    intervals = len(predicted) // 4
    probabilities = np.zeros(2 * intervals)
    first = 0 if share > 0 else intervals
    wanted = abs(share)
    for index in reversed(range(first, first + intervals)):
        if wanted <= 0:
            break
        held = max(float(predicted[index]), 0.0)
        probabilities[index] = 1.0 if held <= wanted else wanted / held
        wanted -= held
    return probabilities


class AggregateTracker:
    """`internal` gives A_s at an outdoor temperature."""

    sees_devices = False

    def __init__(
        self, facts: FleetFacts, gains: GainTable, internal: Callable[[float], Floats]
    ) -> None:
        #: The estimate for the warmest off and unlocked bin, before this tick's switches.
        self.warmest_bin_count = 0.0
        self._facts = facts
        self._full_kw = facts.devices * facts.mean_power_kw
        self._gain = Lookup(gains, "aggregate_gain", facts.devices)
        self._internal_at = internal
        self._outdoor_c = math.inf
        self._before: Observation | None = None
        # Its answer is less sure than a single command's, and aiming all the way ahead overshoots.
        self._lead_ticks = mean_lateness_ticks(facts.max_delay_s) / 2
        self._limit, self._wariness = RampLimit(facts), Wariness()
        # How much of each recent tick's switching the total has yet to show. A command must go
        # out and a reading come back, which takes up to twice the longest delay.
        span = 2 * facts.max_delay_s / TICK_S
        self._unseen = [1 - age / span for age in range(math.ceil(span))]
        self._switched: deque[float] = deque(maxlen=len(self._unseen))

    def decide(self, observation: Observation) -> Commands:
        summary = observation.summary
        self._catch_up(observation)
        self._limit.observe(observation.total_kw)
        wary = self._wariness.update(self._limit, informed=summary is not None)
        measured = observation.total_kw / self._full_kw
        if wary or self._limit.jumped:
            self._restart(measured)
        self.filter.correct(measured + sum(map(operator.mul, self._unseen, self._switched)))
        predicted = self._internal @ self.filter.estimate
        intervals = len(predicted) // 4
        self.warmest_bin_count = float(predicted[intervals - 1]) * self._facts.devices

        running = bins.running(intervals)
        suspended = summary is not None and summary.suspended
        change_kw = 0.0 if suspended else self._change_kw(observation, float(running @ predicted))
        if wary:
            probabilities = evenly(self._limit.free_kw(change_kw > 0), change_kw, intervals)
        else:
            probabilities = switching_probabilities(predicted, change_kw / self._full_kw)
        self.filter.predict(bins.external_transitions(probabilities) @ self._internal)
        switched = float(running @ (self.filter.estimate - predicted))
        self._switched.appendleft(switched)
        self._wariness.sent(probabilities, switched * self._full_kw)
        self._before = observation
        if (room_kw := permitted_kw(summary, self._limit, change_kw > 0)) is not None:
            # Permits go to the most urgent devices, so an even draw among them does much the same.
            probabilities = evenly(room_kw, change_kw, intervals)
        return Commands() if suspended else Commands(bin_probabilities=probabilities)

    def _change_kw(self, observation: Observation, predicted_share: float) -> float:
        """K (P* - C¹ A_s x̂ - ΔP_safety), within the contract."""
        summary, most_kw = observation.summary, self._limit.request_kw
        target_kw = target_ahead_kw(self._before, observation, self._lead_ticks)
        error_kw = target_kw - predicted_share * self._full_kw
        if summary is not None:
            error_kw -= summary.change_kw
        if (room_kw := permitted_kw(summary, self._limit, error_kw > 0)) is not None:
            summary, most_kw = Summary(), min(most_kw, room_kw)
        return min(max(self._gain(summary) * error_kw, -most_kw), most_kw)

    def _catch_up(self, observation: Observation) -> None:
        """Follow the weather, and run the model through any ticks that the tracker missed."""
        if abs(observation.outdoor_c - self._outdoor_c) > _OUTDOOR_STEP_C:
            self._outdoor_c = observation.outdoor_c
            self._internal = self._internal_at(observation.outdoor_c)
            self._settled = bins.steady_state(self._internal)
        missed = -1 if self._before is None else observation.tick - self._before.tick - 1
        if missed == 0:
            return
        self._limit, self._wariness = RampLimit(self._facts), Wariness()
        if 0 < missed <= _LONGEST_GAP_TICKS:
            self.filter.predict(np.linalg.matrix_power(self._internal, missed))
            self._switched.clear()
        else:
            self._restart(observation.total_kw / self._full_kw)

    def _restart(self, measured: float) -> None:
        self.filter: BinFilter = BinFilter(bins.with_running_share(self._settled, measured))
        self._switched.clear()
