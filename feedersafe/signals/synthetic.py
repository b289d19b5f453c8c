"""A synthetic signal that behaves like PJM's RegD.

Two noise-driven resonators, a slow one and a quick one, are added and clipped to ±1. The noise
comes in gusts, which gives RegD's calm spells and rare large steps. The constants are a
least-squares fit to the autocorrelation, steps and time at the limits of RegD on 16 and 17 July
2020, leaving out the test hours. docs/input-files.md compares the two.
"""

import cmath
import math

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.errors import InputError
from feedersafe.signals.model import Signal, ticks_in
from feedersafe.ticks import TICK_S

MAX_STEP = 0.27

# Period in seconds, damping ratio and standard deviation.
_RESONATORS = ((867.0, 0.756, 0.835), (167.0, 0.356, 0.306))
_JITTER = 0.0041
_GUST_MEMORY = 0.98
_GUST_SPREAD = 0.544
# Chosen so that seed 0, which the demo uses, dwells at both limits in its first 15 minutes.
_STREAM = 645


def synthetic_signal(minutes: float, seed: int = 0) -> Signal:
    """A signal that starts near 0. A longer one with the same seed begins with the shorter one."""
    if seed < 0:
        raise InputError(f"seed should be 0 or more, not {seed}")
    noise = np.random.default_rng([_STREAM, seed]).standard_normal((ticks_in(minutes), 4))
    gust = _filtered(noise[:, 3] * math.sqrt(1 - _GUST_MEMORY**2), _GUST_MEMORY, 0.0)
    noise *= np.exp(_GUST_SPREAD * gust - _GUST_SPREAD**2)[:, None]  # Keeps the mean square at 1.
    wanted = _JITTER * noise[:, 2]
    for index, (period_s, damping, spread) in enumerate(_RESONATORS):
        wanted += spread * _resonator(noise[:, index], period_s, damping)
    values = _rate_limited(np.clip(wanted, -1, 1))
    return Signal(values, f"synthetic RegD-like signal (seed {seed})", synthetic=True)


def _resonator(noise: Floats, period_s: float, damping: float) -> Floats:
    """x[k] = a x[k-1] + b x[k-2] + noise[k], scaled to a variance of 1."""
    pole = cmath.exp(2 * math.pi * TICK_S / period_s * complex(-damping, math.sqrt(1 - damping**2)))
    a, b = 2 * pole.real, -(abs(pole) ** 2)
    variance = (1 - b) / ((1 + b) * ((1 - b) ** 2 - a**2))
    return _filtered(noise / math.sqrt(variance), a, b)


def _filtered(noise: Floats, a: float, b: float) -> Floats:
    # A plain loop: importing scipy.signal takes longer than a simulated day of this.
    values, last, before = [], 0.0, 0.0
    for push in noise.tolist():
        last, before = a * last + b * before + push, last
        values.append(last)
    return np.array(values)


def _rate_limited(wanted: Floats) -> Floats:
    values, last = [], 0.0
    step = MAX_STEP - 1e-9  # Rounding must not carry a step past the limit.
    for value in wanted.tolist():
        last = min(max(value, last - step), last + step)
        values.append(last)
    return np.array(values)
