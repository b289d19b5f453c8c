"""The paper's house model.

    θ[t+1] = a θ[t] + (1 - a) (θa - m[t] r pθ),    a = exp(-h / (r c))

A house is two numbers here: its time constant `r c`, and `r pθ`, how far below the outdoor
temperature the air conditioner would hold it if it never stopped.
"""

import math
from dataclasses import dataclass

import numpy as np

from feedersafe.arrays import Bools, Floats, Ints
from feedersafe.native import kernel

Selection = Ints | Bools | slice
EVERY = slice(None)


@dataclass(frozen=True)
class ThermalModels:
    time_constant_s: Floats
    cooling_c: Floats

    def __getitem__(self, houses: Selection) -> "ThermalModels":
        return ThermalModels(self.time_constant_s[houses], self.cooling_c[houses])

    def advance(
        self, temperature_c: Floats, on: Bools | bool, outdoor_c: float, seconds: float | Floats
    ) -> Floats:
        """The temperature after `seconds` in one mode."""
        end_c = outdoor_c - self.cooling_c * on
        return end_c + (temperature_c - end_c) * np.exp(-seconds / self.time_constant_s)

    def warming_time_s(self, from_c: Floats, to_c: Floats, outdoor_c: float) -> Floats:
        """t = r c ln((θa - θ) / (θa - θ')) while off: 0 if there already, infinite if never."""
        return self._time_s(outdoor_c - from_c, outdoor_c - to_c)

    def cooling_time_s(self, from_c: Floats, to_c: Floats, outdoor_c: float) -> Floats:
        """As `warming_time_s`, while on."""
        end_c = outdoor_c - self.cooling_c
        return self._time_s(from_c - end_c, to_c - end_c)

    def duty(self, low_c: Floats, high_c: Floats, outdoor_c: float) -> Floats:
        """The share of its cycle for which a plain thermostat runs."""
        on_s = self.cooling_time_s(high_c, low_c, outdoor_c)
        off_s = self.warming_time_s(low_c, high_c, outdoor_c)
        with np.errstate(invalid="ignore"):
            share = on_s / (on_s + off_s)
        return np.where(np.isinf(off_s), 0.0, np.where(np.isinf(on_s), 1.0, share))

    def _time_s(self, gap_now_c: Floats, gap_then_c: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = gap_now_c / np.maximum(gap_then_c, 0.0)
            return np.where(gap_now_c <= gap_then_c, 0.0, self.time_constant_s * np.log(abs(ratio)))


@kernel
def pass_ticks(
    temperature_c: Floats, on: Bools, outdoor_c: float, cooling_c: Floats, keep: Floats, ticks: int
) -> None:
    """`ThermalModels.advance` in place, where `keep` is each house's a."""
    for _ in range(ticks):
        for d in range(len(keep)):
            end_c = outdoor_c - cooling_c[d] * on[d]
            temperature_c[d] = end_c + (temperature_c[d] - end_c) * keep[d]


def travel_s(time_constant_s: float, gap_now_c: float, gap_then_c: float) -> float:
    """One house's `warming_time_s` or `cooling_time_s`, for kernels. Gaps are to where it heads."""
    if gap_now_c <= gap_then_c:
        return 0.0
    return time_constant_s * math.log(gap_now_c / gap_then_c) if gap_then_c > 0 else math.inf
