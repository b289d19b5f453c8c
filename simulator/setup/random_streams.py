"""Random numbers that depend on the seed and their purpose, never on the order of events."""

from enum import IntEnum
from functools import lru_cache

import numpy as np

from feedersafe.arrays import Floats, Ints
from feedersafe.native import kernel


class Purpose(IntEnum):
    """The values are part of what a seed means: add to them, and never renumber."""

    POPULATION = 1
    PHASE = 2
    SENSORS = 3
    BASELOAD = 4
    OCCUPANTS = 5
    TRIAL = 6
    REPORT = 7
    LEASE = 8
    ORDER = 9
    COMMAND = 10
    MEASUREMENT = 11
    TELEMETRY = 12
    INTERVALS = 13
    WRONG_METERS = 14
    WRONG_PHASES = 15
    BUILDINGS = 20
    POWER = 21
    APPLIANCES = 22
    HOUSEHOLDS = 23
    METERED = 24
    TANKS = 30
    HOT_WATER = 31
    TANK_CONTROLS = 32
    TANK_TRIAL = 33
    ENROLMENT = 40
    UNENROLLED = 41
    OVERRIDES = 60
    SLOW = 61
    FORECAST = 62
    SEASON_DAYS = 90


def stream(seed: int, purpose: Purpose) -> np.random.Generator:
    return np.random.default_rng([seed, purpose])


def unenrolled_seed(seed: int) -> int:
    """Under the run's own seed, these homes' appliances would start with the enrolled homes'."""
    return int(stream(seed, Purpose.UNENROLLED).integers(2**62))


def uniform(seed: int, purpose: Purpose, tick: int, devices: Ints) -> Floats:
    """A number in [0, 1) for each device, the same whichever other devices are asked for."""
    draws = np.empty(len(devices))
    _fill_uniform(key_of(seed, purpose, tick), np.ascontiguousarray(devices, np.int64), draws)
    return draws


def key_of(seed: int, purpose: Purpose, tick: int) -> int:
    """What `draw` takes. Its 64 bits are given with a sign."""
    return (_mix(_mix(_mix(seed) + purpose) + tick) ^ 2**63) - 2**63


def draw(key: int, device: int) -> float:
    """For kernels: one device's `uniform`."""
    bits = np.uint64(device) * np.uint64(_GOLDEN) + np.uint64(key)
    bits = (bits ^ (bits >> np.uint64(_SHIFTS[0]))) * np.uint64(_FACTORS[0])
    bits = (bits ^ (bits >> np.uint64(_SHIFTS[1]))) * np.uint64(_FACTORS[1])
    return float(bits >> np.uint64(11)) / 2.0**53


@kernel
def _fill_uniform(key: int, devices: Ints, draws: Floats) -> None:
    for n in range(len(draws)):
        draws[n] = draw(key, devices[n])


# SplitMix64's constants.
_GOLDEN = 0x9E3779B97F4A7C15
_SHIFTS, _FACTORS = (30, 27), (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
_MASK = 2**64 - 1


@lru_cache(64)
def _mix(value: int) -> int:
    value = (value + _GOLDEN) & _MASK
    for shift, factor in zip(_SHIFTS, _FACTORS, strict=True):
        value = ((value ^ (value >> shift)) * factor) & _MASK
    return value ^ (value >> 31)
