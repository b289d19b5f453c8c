"""Random numbers that depend on the seed and their purpose, never on the order of events."""

from enum import IntEnum

import numpy as np

from feedersafe.arrays import Floats, Ints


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
    BUILDINGS = 20
    POWER = 21
    APPLIANCES = 22
    HOUSEHOLDS = 23
    METERED = 24
    ENROLMENT = 40
    UNENROLLED = 41


def stream(seed: int, purpose: Purpose) -> np.random.Generator:
    return np.random.default_rng([seed, purpose])


def uniform(seed: int, purpose: Purpose, tick: int, devices: Ints) -> Floats:
    """A number in [0, 1) for each device, the same whichever other devices are asked for."""
    key = _mix(_mix(_mix(seed) + purpose) + tick)
    bits = devices.astype(np.uint64) * np.uint64(_GOLDEN) + np.uint64(key)
    for shift, factor in _ROUNDS:
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (bits >> np.uint64(11)) / 2.0**53


# SplitMix64's constants.
_GOLDEN = 0x9E3779B97F4A7C15
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
_MASK = 2**64 - 1


def _mix(value: int) -> int:
    value = (value + _GOLDEN) & _MASK
    for shift, factor in _ROUNDS:
        value = ((value ^ (value >> shift)) * factor) & _MASK
    return value ^ (value >> 31)
