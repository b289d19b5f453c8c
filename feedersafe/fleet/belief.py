"""Each house's model and temperature, as a server holds them between reports."""

import math
from dataclasses import fields

import numpy as np

from device import wire
from feedersafe.arrays import Bools, FloatRows, Floats
from feedersafe.fleet.reports import Reports
from feedersafe.fleet.thermal import LAGS_S, ThermalModels, heading_c
from feedersafe.native import kernel
from feedersafe.ticks import TICK_S

_TICK_SETTLES = tuple(1 - math.exp(-TICK_S / lag_s) for lag_s in LAGS_S)
#: Each miss has this weight in a known house's error. One under `_ROUNDING_C` is none.
_MISS_GAIN, _ROUNDING_C = 0.2, 1e-4


class Belief:
    """The arrays are those of `FleetState`, and change in place."""

    models: ThermalModels
    temperature_c: Floats
    lagged: FloatRows
    error_c: Floats
    #: The paper's a: the share of a temperature gap that outlasts a tick.
    keep: Floats

    def __init__(self, houses: int, models: ThermalModels | None = None) -> None:
        """With no `models`, each house is the paper's mean one until it reports."""
        if models is None:
            models = ThermalModels(np.full(houses, 14_400.0), np.full(houses, 28.0))
        self.models = models[np.arange(houses)]
        self.temperature_c, self.error_c = np.full(houses, 22.0), np.zeros(houses)
        self.lagged = np.zeros((houses, len(LAGS_S)))
        self.keep = np.exp(-TICK_S / self.models.time_constant_s)

    def grow(self, more: int) -> None:
        added = Belief(more)
        pairs = ([getattr(b.models, p.name) for b in (self, added)] for p in fields(ThermalModels))
        self.models = ThermalModels(*map(np.concatenate, pairs))
        for name in ("temperature_c", "error_c", "lagged", "keep"):
            setattr(self, name, np.concatenate([getattr(self, name), getattr(added, name)]))


def sign_of(flags: int) -> float:
    return -1.0 if flags & wire.HEATING else 1.0


def pass_tick(belief: Belief, d: int, on: bool, outdoor_c: float) -> None:
    """For kernels: one house, one tick on."""
    end_c = heading_c(belief.models, d, on, outdoor_c)
    now_c = end_c + (belief.temperature_c[d] - end_c) * belief.keep[d]
    for k in range(len(LAGS_S)):
        # With rows of a length that is known beforehand, the houses go through vector registers.
        at = len(LAGS_S) * d + k
        settles = (on - belief.lagged.flat[at]) * _TICK_SETTLES[k]
        belief.lagged.flat[at] += settles
        now_c -= belief.models.lag_c.flat[at] * settles
    belief.temperature_c[d] = now_c


@kernel
def pass_ticks(belief: Belief, on: Bools, outdoor_c: float, ticks: int) -> None:
    for _ in range(ticks):
        for d in range(len(on)):
            pass_tick(belief, d, on[d], outdoor_c)


@kernel
def take_readings(belief: Belief, reports: Reports, elapsed_s: Floats, tick: int) -> None:
    """Where the models are known, a reading is taken as it is, and its miss measures the sensor.

    `elapsed_s` is the time since each sender's last reading, or NaN if that is of no use.
    """
    for n in range(len(elapsed_s)):
        d, report = reports.devices[n], reports.records[n]
        sign = sign_of(report["flags"])
        reading_c = sign * report["temperature_uc"] / 1e6
        if report["tick"] == tick and report["since_s"] > elapsed_s[n]:
            variance, miss_c = belief.error_c[d] ** 2, reading_c - belief.temperature_c[d]
            error_c = math.sqrt(variance + _MISS_GAIN * (miss_c**2 - variance))
            belief.error_c[d] = error_c if error_c > _ROUNDING_C else 0.0
        belief.temperature_c[d], belief.models.sign[d] = reading_c, sign
