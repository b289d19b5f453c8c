"""The houses on a feeder, and where in their cycles they start."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from device.protection import MAX_SINCE_MS
from feedersafe.arrays import Bools, Floats, Ints
from feedersafe.errors import InputError
from feedersafe.feeder.model import Feeder
from feedersafe.fleet.contract import MAX_RATED_W
from feedersafe.fleet.thermal import ThermalModels
from feedersafe.ticks import TICK_S
from simulator.scenario import Houses
from simulator.setup.random_streams import Purpose, stream


@dataclass(frozen=True)
class Population:
    """One entry per house, feeder after feeder."""

    names: tuple[str, ...]
    #: The house's meter, as an index into its own feeder's meters.
    meter: Ints
    r_c_per_kw: Floats
    c_kwh_per_c: Floats
    thermal_kw: Floats
    electric_kw: Floats
    low_c: Floats
    high_c: Floats
    baseload_kw: Floats

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def models(self) -> ThermalModels:
        time_constant_s = self.r_c_per_kw * self.c_kwh_per_c * 3600
        return ThermalModels(time_constant_s, self.r_c_per_kw * self.thermal_kw)

    def mean_kw(self, outdoor_c: float) -> Floats:
        """Each air conditioner's mean power under its own thermostat."""
        return self.electric_kw * self.models.duty(self.low_c, self.high_c, outdoor_c)


@dataclass(frozen=True)
class Start:
    temperature_c: Floats
    on: Bools
    #: Ticks since the relay last moved.
    since_ticks: Ints


def draw_population(feeders: Sequence[Feeder], houses: Houses, seed: int) -> Population:
    """Draw every house. What a feeder's list of real devices gives takes the place of the draw."""
    meter = np.concatenate([_meters_of_houses(feeder) for feeder in feeders])
    names = tuple(device.name for feeder in feeders for device in feeder.devices)
    count = len(meter)
    rng = stream(seed, Purpose.POPULATION)

    def given(name: str, otherwise: Floats) -> Floats:
        # Rounded to what the wire and fleet.csv carry, so that both hold the numbers simulated.
        return np.round(_listed(feeders, name, otherwise), 6)

    r, c, thermal, setpoint, half_band = (
        rng.uniform(lowest, highest, count)
        for lowest, highest in (
            houses.r_c_per_kw,
            houses.c_kwh_per_c,
            houses.thermal_kw,
            houses.setpoint_c,
            houses.half_band_c,
        )
    )
    electric = np.round(given("electric_kw", given("thermal_kw", thermal) / houses.cop), 3)
    if electric.min() <= 0 or electric.max() > MAX_RATED_W / 1000:
        raise InputError(
            f"the air conditioners draw {electric.min():g} to {electric.max():g} kW (thermal_kw "
            f"over cop); each must draw more than 0 and at most {MAX_RATED_W / 1000:g} kW"
        )
    low = given("low_c", given("high_c", setpoint + half_band) - 2 * half_band)
    numbered = (f"d{house:0{len(str(count))}}" for house in range(1, count + 1))
    return Population(
        names=names or tuple(numbered),
        meter=meter,
        r_c_per_kw=given("r_c_per_kw", r),
        c_kwh_per_c=given("c_kwh_per_c", c),
        thermal_kw=given("thermal_kw", electric * houses.cop),
        electric_kw=electric,
        low_c=low,
        high_c=given("high_c", low + 2 * half_band),
        baseload_kw=given("baseload_kw", np.full(count, houses.baseload_kw)),
    )


def with_listed_state(start: Start, feeders: Sequence[Feeder]) -> Start:
    """`start`, but for the temperatures and modes that a list of real devices gives."""
    on = _listed(feeders, "initial_on", start.on.astype(float)) > 0
    # Nothing says when such a device last switched, so it is taken to be unlocked.
    since_ticks = np.where(on == start.on, start.since_ticks, int(MAX_SINCE_MS / 1000 / TICK_S))
    return Start(_listed(feeders, "initial_c", start.temperature_c), on, since_ticks)


def _listed(feeders: Sequence[Feeder], name: str, otherwise: Floats) -> Floats:
    values = [device.parameters.get(name, np.nan) for f in feeders for device in f.devices]
    return np.where(np.isnan(values), otherwise, values) if values else otherwise


def _meters_of_houses(feeder: Feeder) -> Ints:
    return np.repeat(np.arange(len(feeder.meters)), [meter.houses for meter in feeder.meters])


class Cycles:
    """The fleet's steady state: each house at a random moment of its thermostat's own cycle."""

    def __init__(self, population: Population, outdoor_c: float, seed: int) -> None:
        self._population, self._outdoor_c = population, outdoor_c
        models, low, high = population.models, population.low_c, population.high_c
        on_s = models.cooling_time_s(high, low, outdoor_c)
        off_s = models.warming_time_s(low, high, outdoor_c)
        self._cycling = np.isfinite(on_s + off_s)
        # A house that never reaches a limit is on for all of its period, or for none.
        self._period_s = np.where(self._cycling, on_s + off_s, 1.0)
        self._on_s = np.where(self._cycling, on_s, np.isfinite(off_s))
        self._phase_s = stream(seed, Purpose.PHASE).random(len(low)) * self._period_s

    def on(self, time_s: float) -> Bools:
        return (self._phase_s + time_s) % self._period_s < self._on_s

    def mean_kw(self, from_s: float, seconds: float) -> Floats:
        """Each air conditioner's mean power over a span of time, past or to come."""
        ends_s = np.array([[from_s], [from_s + seconds]])
        cycles, rest_s = np.divmod(self._phase_s + ends_s, self._period_s)
        before_s, after_s = cycles * self._on_s + np.minimum(rest_s, self._on_s)
        mean_kw: Floats = (after_s - before_s) / seconds * self._population.electric_kw
        return mean_kw

    def start(self) -> Start:
        population, on = self._population, self.on(0)
        in_mode_s = np.where(self._cycling, self._phase_s - self._on_s * ~on, np.inf)
        switched_at_c = np.where(on, population.high_c, population.low_c)
        return Start(
            temperature_c=population.models.advance(switched_at_c, on, self._outdoor_c, in_mode_s),
            on=on,
            since_ticks=(np.minimum(in_mode_s, MAX_SINCE_MS / 1000) / TICK_S).astype(np.int64),
        )
