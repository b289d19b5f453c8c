"""Learning each house's thermal model from its reports.

A Kalman filter per house, over x = (θ, α, β), with α = 1 / (r c) and β = pθ / c per hour:

    θ' = θ + α (θa - θ) Δt - β Δt_on

Reports are minutes apart and time constants are hours long, so one Euler step is enough.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from feedersafe.arrays import Floats, Ints
from feedersafe.fleet.thermal import ThermalModels

# The prior is a typical house: r = 2 °C/kW, c = 2 kWh/°C, coefficient of performance 2.5.
PRIOR_LOSS_PER_H = 0.25
PRIOR_COOLING_C_PER_KWH = 1.25
_PRIOR_SPREAD = 0.3
_SENSOR_VARIANCE = 0.03**2
# Per hour: doors and sunshine move θ, and the house itself changes over days.
_DRIFT_VARIANCE = np.diag([0.03**2, 0.003**2, 0.05**2])
# A reading this many standard deviations off restarts θ and teaches the model nothing.
_SURPRISE = 6.0
_LOWEST = np.array([0.02, 0.3])
_HIGHEST = np.array([3.0, 80.0])


class ModelLearner:
    def __init__(self, houses: int) -> None:
        self._x = np.zeros((houses, 3))
        self._covariance = np.zeros((houses, 3, 3))

    def grow(self, more: int) -> None:
        self._x = np.concatenate([self._x, np.zeros((more, 3))])
        self._covariance = np.concatenate([self._covariance, np.zeros((more, 3, 3))])

    def models(self, houses: Ints) -> ThermalModels:
        loss, cooling = self._x[houses, 1], self._x[houses, 2]
        return ThermalModels(3600 / loss, cooling / loss)

    def update(
        self,
        houses: Ints,
        reading_c: Floats,
        power_kw: Floats,
        outdoor_c: float,
        elapsed_s: Floats,
        running_s: Floats,
    ) -> Floats:
        """Take a reading from each house, and return its filtered temperature.

        `running_s` is the part of `elapsed_s` for which it ran, or NaN if that is unknown.
        """
        x, covariance = self._x[houses], self._covariance[houses]
        new = x[:, 1] == 0
        if new.any():
            x[new, 1], x[new, 2] = PRIOR_LOSS_PER_H, PRIOR_COOLING_C_PER_KWH * power_kw[new]
            covariance[new] = np.eye(3) * (_PRIOR_SPREAD * x[new, None, :]) ** 2
        unknown = new | np.isnan(running_s)
        hours = np.where(unknown, 0.0, elapsed_s) / 3600
        step = np.tile(np.eye(3), (len(houses), 1, 1))
        step[:, 0, 1] = (outdoor_c - x[:, 0]) * hours
        step[:, 0, 2] = np.where(unknown, 0.0, -running_s) / 3600
        x[:, 0] = (step[:, 0] * x).sum(axis=1)
        covariance = step @ covariance @ step.transpose(0, 2, 1)
        covariance += _DRIFT_VARIANCE * hours[:, None, None]

        error = reading_c - x[:, 0]
        variance = covariance[:, 0, 0] + _SENSOR_VARIANCE
        restart = unknown | (error**2 > _SURPRISE**2 * variance)
        gain = np.where(restart[:, None], 0.0, covariance[:, :, 0] / variance[:, None])
        x += gain * error[:, None]
        covariance -= gain[:, :, None] * covariance[:, None, 0, :]
        x[restart, 0] = reading_c[restart]
        covariance[restart, 0, :] = covariance[restart, :, 0] = 0.0
        covariance[restart, 0, 0] = _SENSOR_VARIANCE
        x[:, 1:] = np.clip(x[:, 1:], _LOWEST, _HIGHEST)
        self._x[houses], self._covariance[houses] = x, covariance
        return x[:, 0]

    def export(self, names: Sequence[str]) -> dict[str, list[float]]:
        """What has been learned, by name: α, β, var α, cov(α, β), var β."""
        spread = self._covariance[:, (1, 1, 2), (1, 2, 2)]
        rows = np.hstack([self._x[:, 1:], spread]).tolist()
        return {name: row for name, row in zip(names, rows, strict=True) if row[0]}

    def restore(self, names: Sequence[str], saved: Mapping[str, Sequence[float]]) -> None:
        """Take back what `export` gave, for those of `names` that it holds."""
        for house, name in enumerate(names):
            if name in saved:
                loss, cooling, loss_variance, shared, cooling_variance = saved[name]
                self._x[house, 1:] = np.clip([loss, cooling], _LOWEST, _HIGHEST)
                self._covariance[house, 1:, 1:] = [
                    [loss_variance, shared],
                    [shared, cooling_variance],
                ]
