"""What each unit draws while it runs, from the few that measure it and from the weather.

    P = nameplate × ρ,    ρ(θa) = ρ(θa') exp(s (θa - θa'))

A unit with a meter has its own ρ, carried from the outdoor temperature θa' at which it last ran.
The others take the mean ρ of those, without the highest and the lowest, so that no single meter
can move the fleet. The slope s is fitted to how each metered unit's ρ has moved. With under three
meters, ρ is 1 where units are rated, and s is what their data sheets give. Cooling, heating and
water heaters are kept apart, and the weather does nothing to a water heater's element.

A meter or a nameplate that is far from the fleet's median is doubted, and replaced by the usual.
"""

import math

import numpy as np

from feedersafe.arrays import Bools, FloatRows, Floats, Ints
from feedersafe.fleet.contract import USUAL_SPEC, DeviceSpec

#: The outdoor temperatures at which nameplates are rated, in cooling and in heating.
RATED_C = (35.0, 8.3)
#: A unit's mode.
COOLING, HEATING, ELEMENT = range(3)
#: A party that hears no reports takes the fleet to be heating in weather colder than this.
HEATING_BELOW_C = 16.0
#: A compressor's power has settled this long after its start.
SETTLED_S = 10
#: The usual s, its weight in °C² of measured change, and its bound.
_PRIOR_SLOPE, _PRIOR_WEIGHT, _STEEPEST = 0.02, 2.0, 0.06
#: A change of ln ρ that the weather misses by more than this says nothing of s.
_JUMP = 0.25
#: The data sheets weigh as much as this many meters: in the mean ρ, and in the median.
_PRIOR_UNITS, _PRIOR_VOTES = 0.2, 2
#: A ρ this many times over or under the median is doubted.
_METER_FACTOR = 2.0
#: A nameplate is doubted if it is small or large, and this many times from the median.
_NAMEPLATE_FACTOR = 3.0
#: The weight of each new reading in a unit's ρ.
_READING_GAIN = 0.5


class PowerEstimator:
    #: These three are the `DeviceSpec`'s.
    power_per_c: float
    small_unit_kw: float
    large_unit_kw: float
    rated_kw: Floats
    #: `COOLING`, `HEATING` or `ELEMENT`.
    mode: Ints
    #: A row per unit: its ρ, or 0 if it was never measured, and the θa' of that.
    measured: FloatRows
    #: A row per mode: the sums Σ Δθa Δln ρ and Σ Δθa², whose ratio is s.
    sums: FloatRows
    #: What `estimate_power` last doubted.
    odd_meter: Bools
    odd_nameplate: Bools

    def __init__(self, devices: int, spec: DeviceSpec = USUAL_SPEC) -> None:
        self.power_per_c = spec.power_per_c
        self.small_unit_kw, self.large_unit_kw = spec.small_unit_kw, spec.large_unit_kw
        self.rated_kw, self.mode = np.zeros(devices), np.zeros(devices, np.int64)
        self.measured = np.zeros((devices, 2))
        self.sums = _PRIOR_WEIGHT * np.tile([_PRIOR_SLOPE, 1.0], (ELEMENT + 1, 1))
        self.odd_meter, self.odd_nameplate = np.zeros((2, devices), bool)

    def grow(self, more: int) -> None:
        added = PowerEstimator(more)
        for name in ("rated_kw", "mode", "measured", "odd_meter", "odd_nameplate"):
            setattr(self, name, np.concatenate([getattr(self, name), getattr(added, name)]))


def note_nameplate(power: PowerEstimator, d: int, mode: int, rated_kw: float) -> None:
    """For kernels. What was measured in another mode, or against another nameplate, is void."""
    if mode != power.mode[d] or 0 < power.rated_kw[d] != rated_kw:
        power.measured[d, 0] = 0.0
    power.rated_kw[d], power.mode[d] = rated_kw, mode


def note_reading(power: PowerEstimator, d: int, drawn_kw: float, outdoor_c: float) -> None:
    """For kernels: what a unit draws once it has settled, which is 0 if it has no meter."""
    ratio = drawn_kw / power.rated_kw[d]
    if power.odd_meter[d]:
        # So a meter that has been mended, or taken out, is forgiven at once.
        power.measured[d, 0] = 0.0
    if not ratio:
        return
    if power.measured[d, 0]:
        expected, mode = _own_ratio(power, d, outdoor_c), power.mode[d]
        if abs(math.log(ratio / expected)) < _JUMP:
            warmer_c = outdoor_c - power.measured[d, 1]
            power.sums[mode, 0] += warmer_c * math.log(ratio / power.measured[d, 0])
            power.sums[mode, 1] += warmer_c**2
        ratio += (1 - _READING_GAIN) * (expected - ratio)
    power.measured[d, 0], power.measured[d, 1] = ratio, outdoor_c


def _own_ratio(power: PowerEstimator, d: int, outdoor_c: float) -> float:
    slope = power.sums[power.mode[d], 0] / power.sums[power.mode[d], 1]
    slope = min(max(slope, -_STEEPEST), _STEEPEST) * (power.mode[d] != ELEMENT)
    return float(power.measured[d, 0] * math.exp(slope * (outdoor_c - power.measured[d, 1])))


def estimate_power(power: PowerEstimator, outdoor_c: float, power_kw: Floats) -> None:
    """For kernels: fill in each unit's power while it runs."""
    own, meters = np.zeros(len(power_kw)), np.empty(len(power_kw), np.int64)
    count = 0
    for d in range(len(power_kw)):
        power.odd_meter[d] = False
        if power.measured[d, 0] > 0:
            own[d], meters[count], count = _own_ratio(power, d, outdoor_c), d, count + 1
    by_mode = np.empty(ELEMENT + 1)
    for mode in range(len(by_mode)):
        by_mode[mode] = _usual_ratio(power, mode, outdoor_c, meters[:count], own)
    usual_kw = _doubt_nameplates(power)
    for d in range(len(power_kw)):
        usual = by_mode[power.mode[d]]
        ratio = own[d] if own[d] and not (power.odd_meter[d] | power.odd_nameplate[d]) else usual
        power_kw[d] = (usual_kw if power.odd_nameplate[d] else power.rated_kw[d]) * ratio


def _usual_ratio(
    power: PowerEstimator, mode: int, outdoor_c: float, meters: Ints, own: Floats
) -> float:
    """The ρ of a unit with no meter. It also marks the meters that it doubts."""
    sheet = 1.0 if mode == ELEMENT else math.exp(power.power_per_c * (outdoor_c - RATED_C[mode]))
    votes, count = np.full(len(meters) + _PRIOR_VOTES, sheet), _PRIOR_VOTES
    for d in meters:
        if power.mode[d] == mode:
            votes[count], count = own[d], count + 1
    median = _median(votes[:count])
    total, lowest, highest, count = 0.0, math.inf, 0.0, 0
    for d in meters:
        if power.mode[d] != mode:
            continue
        if median / _METER_FACTOR <= own[d] <= median * _METER_FACTOR:
            total, count = total + own[d], count + 1
            lowest, highest = min(lowest, own[d]), max(highest, own[d])
        else:
            power.odd_meter[d] = True
    total, count = (total - lowest - highest, count - 2) if count > 2 else (0.0, 0)
    return (_PRIOR_UNITS * sheet + total) / (_PRIOR_UNITS + count)


def _doubt_nameplates(power: PowerEstimator) -> float:
    """Mark those that are doubted. If there are any, returns the nameplate to use instead."""
    rated_kw, unusual = power.rated_kw, 0
    for d in range(len(rated_kw)):
        small = (rated_kw[d] > 0) & (rated_kw[d] < power.small_unit_kw)
        power.odd_nameplate[d] = small | (rated_kw[d] > power.large_unit_kw)
        unusual += power.odd_nameplate[d]
    if not unusual:
        return 0.0
    heard_kw, count = np.empty(len(rated_kw)), 0
    for kw in rated_kw:
        if kw > 0:
            heard_kw[count], count = kw, count + 1
    median_kw = _median(heard_kw[:count])
    for d in range(len(rated_kw)):
        alike = median_kw / _NAMEPLATE_FACTOR <= rated_kw[d] <= median_kw * _NAMEPLATE_FACTOR
        power.odd_nameplate[d] &= not alike
    return median_kw


def _median(values: Floats) -> float:
    """The lower one, by Hoare's selection, which compiles far sooner than numpy's. It reorders."""
    middle, low, high = (len(values) - 1) // 2, 0, len(values) - 1
    while low < high:
        pivot, left, right = values[middle], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        low, high = (left if right < middle else low), (right if middle < left else high)
    return float(values[middle])
