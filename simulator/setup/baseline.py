"""The baseline: the mean power that the homes truly draw under plain thermostats.

In steady weather it is the sum of each unit's mean power over its cycle. Over a day it is not: a
house that has cooled overnight draws nothing until it has warmed to its setpoint again. With its
unit off, a house's mean temperature θ follows

    r c dθ/dt = θa + r g − θ

where c is its whole heat capacity and g its heat gains. Its thermostat keeps θ from passing the
setpoint, and only a house that is held there draws power.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from device.protection import MAX_SINCE_MS
from feedersafe.arrays import Bools, Floats
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR
from simulator.setup.homes.two_mass import AIR, MASS, SENSOR
from simulator.setup.population import Population, Start

#: Houses warm slowly, so changing weather is followed in steps of this many ticks.
STEP_TICKS = TICKS_PER_HOUR // 12
#: A fleet that draws less than this share of its nameplates is idle, and offers no regulation.
IDLE_SHARE = 0.02
#: Weather that moves less than this is steady. Over so much, a unit's power is nearly straight.
_STEADY_C = 4.0
_GRID_C = 2.0


def baseline_kw(population: Population, outdoor_c: Floats) -> Floats:
    """For each tick, the mean over the hour of the run that is nearest to it.

    A run of an hour or less has one baseline, as a market would fix it.
    """
    ticks, mildest_c = len(outdoor_c), outdoor_c[np.argmin(population.sign * outdoor_c)]
    changing = ticks > TICKS_PER_HOUR and np.ptp(outdoor_c) >= _STEADY_C
    if changing and not population.duty(mildest_c).all():
        return by_tick(stepped_baseline_kw(population, outdoor_c[::STEP_TICKS]), ticks)
    # Two masses' cycles take time to find, so they are found at few temperatures.
    points = 9 if population.two_mass is None else min(3 + 2 * int(np.ptp(outdoor_c) / 4), 9)
    grid_c = np.linspace(outdoor_c.min(), outdoor_c.max(), points if np.ptp(outdoor_c) else 1)
    steady_kw = np.interp(outdoor_c, grid_c, [population.mean_kw(c).sum() for c in grid_c])
    return _moving_mean(steady_kw, TICKS_PER_HOUR).round(3)


def stepped_baseline_kw(population: Population, outdoor_c: Floats) -> Floats:
    """In changing weather, with a value for each step. It is 0 while the fleet is idle."""
    places = outdoor_c / _GRID_C
    grid = range(int(np.floor(places.min())), int(np.floor(places.max())) + 2)
    steady_kw = np.array([population.mean_kw(place * _GRID_C) for place in grid])
    drawn_kw = np.empty(len(outdoor_c))
    for step, (_, held) in enumerate(_mean_temperatures(population, outdoor_c)):
        row, share = divmod(places[step] - grid.start, 1)
        drawn_kw[step] = [1 - share, share] @ steady_kw[int(row) : int(row) + 2] @ held
    mean_kw = _moving_mean(drawn_kw, TICKS_PER_HOUR // STEP_TICKS + 1)
    return np.where(mean_kw < IDLE_SHARE * population.electric_kw.sum(), 0.0, mean_kw)


def by_tick(stepped_kw: Floats, ticks: int) -> Floats:
    """Straight between the steps, and 0 from any step that is 0 until the next."""
    steps = np.arange(ticks) / STEP_TICKS
    busy = np.flatnonzero(stepped_kw)
    between_kw = np.interp(steps, busy, stepped_kw[busy]) if len(busy) else 0.0
    return np.where(stepped_kw[steps.astype(int)] > 0, between_kw, 0.0).round(3)


def after_weather(population: Population, start: Start, earlier_c: Floats) -> Start:
    """`start`, with idle houses as warm as earlier weather, a value a step, has left them."""
    [(mean_c, _)] = deque(_mean_temperatures(population, earlier_c), maxlen=1)
    sign = population.sign
    outside = sign * mean_c < sign * population.limits_c[1]
    drifting = outside | (population.duty(start.outdoor_c) == 0)
    settled = start.settled
    if settled is not None:
        settled = settled * ~drifting
        settled[[AIR, MASS, SENSOR]] += mean_c * drifting
    return replace(
        start,
        temperature_c=np.where(drifting, mean_c, start.temperature_c),
        on=start.on & ~drifting,
        since_ticks=np.where(drifting, int(MAX_SINCE_MS / 1000 / TICK_S), start.since_ticks),
        settled=settled,
    )


def _mean_temperatures(population: Population, outdoor_c: Floats) -> Iterator[tuple[Floats, Bools]]:
    """In each step: each house's θ, and whether its thermostat holds it. They start settled."""
    r, sign, kwh_per_c = population.r_c_per_kw, population.sign, population.c_kwh_per_c
    gains_c = np.zeros(len(population))
    if (parts := population.two_mass) is not None:
        kwh_per_c = kwh_per_c + parts.mass_kwh_per_c
        gains_c = r * (parts.gains_kw + parts.mass_gains_kw)
    kept = np.exp(-STEP_TICKS / TICKS_PER_HOUR / (r * kwh_per_c))
    # Times the sign, a house that is heated moves as one that is cooled.
    setpoint_c = sign * (population.low_c + population.high_c) / 2
    mean_c = sign * (outdoor_c[0] + gains_c)
    for now_c in outdoor_c:
        mean_c = np.minimum(mean_c, setpoint_c)
        yield sign * mean_c, mean_c == setpoint_c
        end_c = sign * (now_c + gains_c)
        mean_c = end_c + (mean_c - end_c) * kept


def _moving_mean(values: Floats, window: int) -> Floats:
    window = min(window, len(values))
    sums = np.concatenate([[0.0], np.cumsum(values)])
    first = np.clip(np.arange(len(values)) - window // 2, 0, len(values) - window)
    means: Floats = (sums[first + window] - sums[first]) / window
    return means
