"""A_s for a fleet with no recorded histories: that of houses like the paper's."""

from functools import lru_cache

import numpy as np

from aggregator_server.tracking.histories import Histories, internal_transitions
from feedersafe.arrays import Floats
from feedersafe.fleet.power import HEATING_BELOW_C
from feedersafe.fleet.thermal import ThermalModels
from feedersafe.ticks import TICK_S

_HOUSES, _TICKS = 1000, 500
#: The reference fleet is recorded at outdoor temperatures this far apart, each when first needed.
_GRID_C = 2.0
#: In heating it is mirrored: from this mean setpoint to that, in houses that leak this much less.
_HEATED_C, _COOLED_C, _WINTER_LEAK = 20.0, 22.5, 0.6


def reference_transitions(outdoor_c: float, intervals: int, lockout_s: float) -> Floats:
    if outdoor_c < HEATING_BELOW_C:
        outdoor_c = _COOLED_C + _WINTER_LEAK * (_HEATED_C - outdoor_c)
    below, past = divmod(outdoor_c / _GRID_C, 1)
    matrix = _identified(below * _GRID_C, intervals, lockout_s)
    if not past:
        return matrix
    return (1 - past) * matrix + past * _identified((below + 1) * _GRID_C, intervals, lockout_s)


@lru_cache(maxsize=64)
def _identified(outdoor_c: float, intervals: int, lockout_s: float) -> Floats:
    matrix = internal_transitions(_histories(outdoor_c).count(intervals, lockout_s), lockout_s)
    matrix.flags.writeable = False
    return matrix


def _histories(outdoor_c: float) -> Histories:
    """Each house goes round its own cycle, which the thermal model gives in closed form."""
    lowest, highest = (1.5, 1.5, 10, 18, 0.25), (2.5, 2.5, 18, 27, 1)
    draws = np.random.default_rng(0).uniform(lowest, highest, (_HOUSES, 5))
    r_c_per_kw, c_kwh_per_c, thermal_kw, setpoint_c, half_band_c = draws.T
    models = ThermalModels(r_c_per_kw * c_kwh_per_c * 3600, r_c_per_kw * thermal_kw)
    low_c, high_c = setpoint_c - half_band_c, setpoint_c + half_band_c
    # A mode that never ends is taken to last for years, in which the house settles.
    on_s = np.minimum(models.cooling_time_s(high_c, low_c, outdoor_c), 1e8)
    off_s = np.minimum(models.warming_time_s(low_c, high_c, outdoor_c), 1e8)
    period_s = on_s + off_s
    phase_s = np.arange(_HOUSES) / _HOUSES * period_s + np.arange(_TICKS)[:, None] * TICK_S
    phase_s %= period_s
    on = phase_s < on_s
    since_s = np.where(on, phase_s, phase_s - on_s)
    temperature_c = models.advance(np.where(on, high_c, low_c), on, outdoor_c, since_s)
    return Histories((temperature_c - low_c) / (high_c - low_c), on, since_s)
