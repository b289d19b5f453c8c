"""What each unit draws while it runs, from the few that measure it and from the weather.

    P = nameplate × ρ,    ρ(θa) = ρ(θa') exp(s (θa - θa'))

A unit with a meter has its own ρ, carried from the outdoor temperature θa' at which it last ran.
The others take the mean ρ of those. The slope s is fitted to how each metered unit's ρ has moved.
With no meter anywhere, ρ is 1 where units are rated, and s is what their data sheets give. Cooling
and heating are kept apart.
"""

import math

import numpy as np

from feedersafe.arrays import FloatRows, Floats, Ints

#: The outdoor temperatures at which nameplates are rated, in cooling and in heating.
RATED_C = (35.0, 8.3)
#: A party that hears no reports takes the fleet to be heating in weather colder than this.
HEATING_BELOW_C = 16.0
#: The usual s, and its weight in °C² of measured change.
_PRIOR_SLOPE, _PRIOR_WEIGHT = 0.02, 2.0
#: In the mean ρ, the nameplates weigh as much as this many metered units.
_PRIOR_UNITS = 0.2
#: A unit that draws less or more than this share of its nameplate is stalled, or its meter wrong.
_LEAST, _MOST = 0.3, 3.0
#: The weight of each new reading in a unit's ρ.
_READING_GAIN = 0.5


class PowerEstimator:
    #: The data sheets' s. At 0, nameplates are taken as they are.
    power_per_c: float
    rated_kw: Floats
    #: 0 for cooling and 1 for heating.
    mode: Ints
    #: A row per unit: its ρ, or 0 if it was never measured, and the θa' of that.
    measured: FloatRows
    #: A row per mode: the sums Σ Δθa Δln ρ and Σ Δθa², whose ratio is s.
    sums: FloatRows

    def __init__(self, devices: int, power_per_c: float = 0.0) -> None:
        self.power_per_c = power_per_c
        self.rated_kw, self.mode = np.zeros(devices), np.zeros(devices, np.int64)
        self.measured = np.zeros((devices, 2))
        self.sums = _PRIOR_WEIGHT * np.tile([_PRIOR_SLOPE, 1.0], (len(RATED_C), 1))

    def grow(self, more: int) -> None:
        added = PowerEstimator(more)
        for name in ("rated_kw", "mode", "measured"):
            setattr(self, name, np.concatenate([getattr(self, name), getattr(added, name)]))


def note_power(
    power: PowerEstimator, d: int, mode: int, rated_kw: float, drawn_kw: float, outdoor_c: float
) -> None:
    """For kernels: one unit's word. `drawn_kw` is 0 unless it runs and has a meter."""
    if mode != power.mode[d]:
        power.measured[d, 0] = 0.0
    power.rated_kw[d], power.mode[d], ratio = rated_kw, mode, drawn_kw / rated_kw
    if not _LEAST < ratio < _MOST:
        return
    if power.measured[d, 0]:
        warmer_c = outdoor_c - power.measured[d, 1]
        power.sums[mode, 0] += warmer_c * math.log(ratio / power.measured[d, 0])
        power.sums[mode, 1] += warmer_c**2
        ratio += (1 - _READING_GAIN) * (_own_ratio(power, d, outdoor_c) - ratio)
    power.measured[d, 0], power.measured[d, 1] = ratio, outdoor_c


def _own_ratio(power: PowerEstimator, d: int, outdoor_c: float) -> float:
    slope = power.sums[power.mode[d], 0] / power.sums[power.mode[d], 1]
    return float(power.measured[d, 0] * math.exp(slope * (outdoor_c - power.measured[d, 1])))


def estimate_power(power: PowerEstimator, outdoor_c: float, power_kw: Floats) -> None:
    """For kernels: fill in each unit's power while it runs."""
    ratios, counts = np.empty(2), np.full(2, _PRIOR_UNITS)
    for mode in range(2):
        ratios[mode] = _PRIOR_UNITS * math.exp(power.power_per_c * (outdoor_c - RATED_C[mode]))
    metered = 0
    for d in range(len(power_kw)):
        metered += int(power.measured.flat[2 * d] > 0)
    own = np.zeros(len(power_kw))
    for d in range(len(power_kw) if metered else 0):
        if power.measured[d, 0]:
            own[d] = _own_ratio(power, d, outdoor_c)
            ratios[power.mode[d]] += own[d]
            counts[power.mode[d]] += 1
    cooling, heating = ratios[0] / counts[0], ratios[1] / counts[1]
    for d in range(len(power_kw)):
        usual = heating if power.mode[d] else cooling
        power_kw[d] = power.rated_kw[d] * (own[d] if own[d] else usual)
