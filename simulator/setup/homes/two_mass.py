"""A house as air and building mass, with a coil and a sensor that both lag.

    c_air  dθ/dt  = (θa - θ) / r + h (θm - θ) + g + q
    c_mass dθm/dt = h (θ - θm) + gm
    τ_coil dq/dt  = m p - q
    τ_sensor dθs/dt = θ - θs

p is the heat that the unit gives, negative in cooling, and the thermostat reads θs.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from feedersafe.arrays import Bools, FloatRows, Floats, Ints
from feedersafe.native import kernel
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR
from simulator.setup.homes.gridlabd import Plans
from simulator.setup.homes.per_house import PerHouse

#: The rows of a state.
AIR, MASS, COIL, SENSOR = range(4)
_LOSS, _TO_AIR, _TO_MASS, _AIR_PER_KW, _AIR_GAIN, _MASS_GAIN, _COIL_STEP, _SENSOR_STEP = range(8)
#: With the mass corrected after each, this many cycles repeat to within a tick or two.
_SETTLING_CYCLES = 4
#: The equations are linear, so this many ticks are one product, until a limit is near.
_LEAP_TICKS = 16
_LONGEST_TICKS = 24 * TICKS_PER_HOUR


@dataclass(frozen=True)
class TwoMass(PerHouse):
    """What these houses have besides the r, c (of the air) and thermal power of the paper's."""

    mass_kwh_per_c: Floats
    coupling_kw_per_c: Floats
    #: Heat from the sun, people and appliances: into the air, and into the mass.
    gains_kw: Floats
    mass_gains_kw: Floats
    coil_lag_s: Floats
    sensor_lag_s: Floats
    #: Only where GridLAB-D steps the houses, which these equations then stand in for before a run.
    gridlabd: Plans | None = None

    def scaled(self, factor: Floats) -> "TwoMass":
        sized = ("mass_kwh_per_c", "coupling_kw_per_c", "gains_kw", "mass_gains_kw")
        return replace(self, **{name: getattr(self, name) * factor for name in sized})

    def per_tick(self, r_c_per_kw: Floats, air_kwh_per_c: Floats) -> FloatRows:
        """The equations' coefficients over one tick, a row each."""
        air, mass = (1 / (TICKS_PER_HOUR * c) for c in (air_kwh_per_c, self.mass_kwh_per_c))
        with np.errstate(divide="ignore"):
            lags = [-np.expm1(-TICK_S / lag_s) for lag_s in (self.coil_lag_s, self.sensor_lag_s)]
        flows = [air / r_c_per_kw, air * self.coupling_kw_per_c, mass * self.coupling_kw_per_c]
        return np.array([*flows, air, air * self.gains_kw, mass * self.mass_gains_kw, *lags])


@dataclass(frozen=True)
class LimitCycles:
    """The cycle into which each house settles under a plain thermostat, in steady weather."""

    per_tick: FloatRows
    heat_kw: Floats
    #: The limits at which the thermostat starts and stops its unit.
    start_c: Floats
    stop_c: Floats
    outdoor_c: float
    min_on_ticks: int
    min_off_ticks: int

    @cached_property
    def _settled(self) -> tuple[FloatRows, FloatRows]:
        state, ticks = np.empty((4, len(self.heat_kw))), np.empty((2, len(self.heat_kw)))
        _settle(self, state, ticks)
        return state, ticks

    @property
    def seconds(self) -> tuple[Floats, Floats]:
        """On, and off. A house that stays in one mode has an infinite time in it."""
        on_ticks, off_ticks = self._settled[1]
        return on_ticks * TICK_S, off_ticks * TICK_S

    def state(self, since_start_s: Floats) -> FloatRows:
        """Each house, so long after its unit started."""
        state, ticks = self._settled[0].copy(), self._settled[1]
        _follow(self, state, ticks[0], (since_start_s / TICK_S).astype(np.int64))
        return state


_State = tuple[float, float, float, float]


def _tick(k: FloatRows, d: int, state: _State, heat_kw: float, outdoor_c: float) -> _State:
    air, mass, coil, sensor = state
    coil += k[_COIL_STEP, d] * (heat_kw - coil)
    rise = k[_LOSS, d] * (outdoor_c - air) + k[_TO_AIR, d] * (mass - air) + k[_AIR_GAIN, d]
    mass += k[_TO_MASS, d] * (air - mass) + k[_MASS_GAIN, d]
    air += rise + k[_AIR_PER_KW, d] * coil
    return air, mass, coil, sensor + k[_SENSOR_STEP, d] * (air - sensor)


def _get(states: FloatRows, d: int) -> _State:
    return states[AIR, d], states[MASS, d], states[COIL, d], states[SENSOR, d]


def _put(states: FloatRows, d: int, state: _State) -> None:
    states[AIR, d], states[MASS, d], states[COIL, d], states[SENSOR, d] = state


@kernel
def pass_tick(
    states: FloatRows, per_tick: FloatRows, heat_kw: Floats, on: Bools, outdoor_c: float
) -> None:
    for d in range(len(on)):
        _put(states, d, _tick(per_tick, d, _get(states, d), heat_kw[d] * on[d], outdoor_c))


def _at_rest(k: FloatRows, d: int, heat_kw: float, outdoor_c: float) -> _State:
    """Where a house ends if its unit never switches."""
    above_c = k[_MASS_GAIN, d] / k[_TO_MASS, d]
    rise = k[_AIR_GAIN, d] + k[_TO_AIR, d] * above_c + k[_AIR_PER_KW, d] * heat_kw
    air = outdoor_c + rise / k[_LOSS, d]
    return air, air + above_c, heat_kw, air


def _find_leap(k: FloatRows, d: int, leap: FloatRows) -> None:
    """A row for each number of a state: what is left after a leap of being 1 away from rest."""
    rest = _at_rest(k, d, 0.0, 0.0)
    for i in range(4):
        state = rest[0] + (i == 0), rest[1] + (i == 1), rest[2] + (i == 2), rest[3] + (i == 3)
        for _ in range(_LEAP_TICKS):
            state = _tick(k, d, state, 0.0, 0.0)
        for j in range(4):
            leap[i, j] = state[j] - rest[j]


def _leap(leap: FloatRows, rest: _State, state: _State) -> _State:
    air, mass, coil, sensor = rest
    for i in range(4):
        away = state[i] - rest[i]
        air, mass = air + away * leap[i, AIR], mass + away * leap[i, MASS]
        coil, sensor = coil + away * leap[i, COIL], sensor + away * leap[i, SENSOR]
    return air, mass, coil, sensor


def _run(
    cycles: LimitCycles, d: int, leap: FloatRows, state: _State, on: bool
) -> tuple[_State, int]:
    """Stay in one mode until the thermostat leaves it."""
    heat_kw, ticks = cycles.heat_kw[d] * on, 0
    limit_c = cycles.stop_c[d] if on else cycles.start_c[d]
    heading = cycles.heat_kw[d] if on else -cycles.heat_kw[d]
    least = max(cycles.min_on_ticks if on else cycles.min_off_ticks, 1)
    rest = _at_rest(cycles.per_tick, d, heat_kw, cycles.outdoor_c)
    while ticks < _LONGEST_TICKS:
        ahead = _leap(leap, rest, state)
        if (limit_c - ahead[SENSOR]) * heading <= 0:
            break
        state, ticks = ahead, ticks + _LEAP_TICKS
    while ticks < least or ((limit_c - state[SENSOR]) * heading > 0 and ticks < _LONGEST_TICKS):
        state = _tick(cycles.per_tick, d, state, heat_kw, cycles.outdoor_c)
        ticks += 1
    return state, ticks


@kernel
def _settle(cycles: LimitCycles, states: FloatRows, ticks: FloatRows) -> None:
    """Each house's state as its unit starts, and its ticks on and off."""
    k, leap = cycles.per_tick, np.empty((4, 4))
    for d in range(len(cycles.heat_kw)):
        heat_kw, start_c, stop_c = cycles.heat_kw[d], cycles.start_c[d], cycles.stop_c[d]
        idle = _at_rest(k, d, 0.0, cycles.outdoor_c)
        flat_out = _at_rest(k, d, heat_kw, cycles.outdoor_c)
        if (idle[AIR] - start_c) * heat_kw >= 0:
            state, ticks[0, d], ticks[1, d] = idle, 0.0, math.inf
        elif (stop_c - flat_out[AIR]) * heat_kw >= 0:
            state, ticks[0, d], ticks[1, d] = flat_out, math.inf, 0.0
        else:
            state = start_c, (start_c + stop_c) / 2 + idle[MASS] - idle[AIR], 0.0, start_c
            _find_leap(k, d, leap)
            for _ in range(_SETTLING_CYCLES):
                mass_c = state[MASS]
                state, ticks[0, d] = _run(cycles, d, leap, state, True)
                state, ticks[1, d] = _run(cycles, d, leap, state, False)
                # The mass's drift shrinks geometrically from cycle to cycle: jump to its end.
                to_come = 1 / math.expm1(k[_TO_MASS, d] * (ticks[0, d] + ticks[1, d]))
                air, mass, coil, sensor = state
                state = air, mass + (mass - mass_c) * to_come, coil, sensor
        _put(states, d, state)


@kernel
def _follow(cycles: LimitCycles, states: FloatRows, on_ticks: Floats, ticks: Ints) -> None:
    for d in range(len(ticks)):
        state = _get(states, d)
        for tick in range(ticks[d]):
            heat_kw = cycles.heat_kw[d] * (tick < on_ticks[d])
            state = _tick(cycles.per_tick, d, state, heat_kw, cycles.outdoor_c)
        _put(states, d, state)
