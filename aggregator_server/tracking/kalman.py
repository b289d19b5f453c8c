"""Strategy I's time-varying Kalman filter.

    x[t+1] = A[t] x[t] + w,    y[t] = C x[t] + v,    y = (P_total / (p̄ N), 1)

The second output is the sum of the shares. It has no noise, which makes it an equality constraint.
"""

import numpy as np

from aggregator_server.tracking.bins import running, with_running_share
from feedersafe.arrays import Floats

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
