"""A house as its thermostat sees it: the paper's model, with heat gains and two lags.

    dθ/dt = (θa + g - m r pθ - θ) / (r c)  -  Σ b dx/dt,    dx/dt = (m - x) / τ

The first term is the paper's. `r c` is the time constant, and `r pθ` how far below the outdoor
temperature the air conditioner would hold the house if it never stopped. g is how far sun and
occupants lift it. Each x is the mode m through a lag τ of `LAGS_S`. Together they stand for the air
that cools before the walls do, and for the coil and the sensor that answer late.

Heating is cooling with every temperature negated, θa too. That is a house's `sign`.
"""

import math
from dataclasses import dataclass, field, fields

import numpy as np

from feedersafe.arrays import Bools, FloatRows, Floats, Ints

Selection = Ints | Bools | slice
EVERY = slice(None)

LAGS_S = (120.0, 300.0)
#: A lagged house's path is followed through these times. By the last, its lags have settled.
_PATH_S = np.array([20.0, 45, 75, 110, 150, 200, 260, 330, 420, 530, 680, 880, 1150, 1500])
_SETTLED = 1 - np.exp(-_PATH_S[:, None] / LAGS_S)


def unset() -> Floats:
    """The default of an array with an entry per device, to be filled once their number is known."""
    return np.zeros(0)


@dataclass(frozen=True)
class ThermalModels:
    """Its methods give the slow part, which is all there is to a house with no lags."""

    time_constant_s: Floats
    cooling_c: Floats
    gain_c: Floats = field(default_factory=unset)
    #: 1 for a house that is cooled, and -1 for one that is heated.
    sign: Floats = field(default_factory=unset)
    #: b: a row per house and a column per lag.
    lag_c: FloatRows = field(default_factory=unset)

    def __post_init__(self) -> None:
        shape = np.shape(self.cooling_c)
        usual = ("gain_c", shape, 0.0), ("sign", shape, 1.0), ("lag_c", (*shape, len(LAGS_S)), 0.0)
        for name, size, value in usual:
            if not getattr(self, name).size:
                object.__setattr__(self, name, np.full(size, value))

    def __getitem__(self, houses: Selection) -> "ThermalModels":
        return ThermalModels(*(getattr(self, part.name)[houses] for part in fields(self)))

    def ambient_c(self, outdoor_c: float) -> Floats:
        """Where each house heads while off."""
        return self.sign * outdoor_c + self.gain_c

    def advance(
        self, temperature_c: Floats, on: Bools | bool, outdoor_c: float, seconds: float | Floats
    ) -> Floats:
        """The temperature after `seconds` in one mode."""
        end_c = self.ambient_c(outdoor_c) - self.cooling_c * on
        return end_c + (temperature_c - end_c) * np.exp(-seconds / self.time_constant_s)

    def warming_time_s(self, from_c: Floats, to_c: Floats, outdoor_c: float) -> Floats:
        """t = r c ln((θa - θ) / (θa - θ')) while off: 0 if there already, infinite if never."""
        end_c = self.ambient_c(outdoor_c)
        return self._time_s(end_c - from_c, end_c - to_c)

    def cooling_time_s(self, from_c: Floats, to_c: Floats, outdoor_c: float) -> Floats:
        """As `warming_time_s`, while on."""
        end_c = self.ambient_c(outdoor_c) - self.cooling_c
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


def travel_s(time_constant_s: float, gap_now_c: float, gap_then_c: float) -> float:
    """One house's `warming_time_s` or `cooling_time_s`, for kernels. Gaps are to where it heads."""
    if gap_now_c <= gap_then_c:
        return 0.0
    return time_constant_s * math.log(gap_now_c / gap_then_c) if gap_then_c > 0 else math.inf


def heading_c(models: ThermalModels, d: int, on: bool, outdoor_c: float) -> float:
    """For kernels: where one house's slow part heads in a mode."""
    return float(models.sign[d] * outdoor_c + models.gain_c[d] - models.cooling_c[d] * on)


def lagged_path(
    time_constant_s: float, gap_now_c: float, gap_then_c: float, quick_c: float, slow_c: float
) -> tuple[float, float]:
    """For a house that its lags have yet to carry `quick_c` and `slow_c` the way that it heads.

    Gives the time until it arrives or its lags have settled, and the gap from which `travel_s` then
    goes on. It has no branch and one division, so that many houses go through vector registers.
    """
    # How far short it is, as a fraction: before the first time at which it has arrived, and then.
    short, per, from_s = gap_now_c - gap_then_c, 1.0, 0.0
    left, left_per, to_s = short, per, from_s
    for n in range(len(_PATH_S)):
        if left > 0:
            short, per, from_s = left, left_per, to_s
            lagged_c = quick_c * _SETTLED[n, 0] + slow_c * _SETTLED[n, 1]
            left_per, to_s = time_constant_s + _PATH_S[n] / 2, _PATH_S[n]
            left = (gap_now_c - gap_then_c - lagged_c) * left_per - gap_now_c * to_s
    arrived = left <= 0
    share = (short * left_per if arrived else left) / (
        short * left_per - left * per + 1e-300 if arrived else left_per
    )
    if (quick_c == 0) & (slow_c == 0) | (gap_now_c <= gap_then_c):
        return 0.0, gap_now_c
    return (from_s + (to_s - from_s) * share, gap_then_c) if arrived else (to_s, gap_then_c + share)
