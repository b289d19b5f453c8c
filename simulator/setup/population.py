"""The houses on a feeder, and where in their cycles they start."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from device.protection import MAX_SINCE_MS
from feedersafe.arrays import Bools, FloatRows, Floats, Ints
from feedersafe.errors import InputError
from feedersafe.feeder.model import Feeder
from feedersafe.fleet.contract import MAX_RATED_W
from feedersafe.fleet.thermal import ThermalModels
from feedersafe.ticks import TICK_S
from simulator.scenario import Houses, World
from simulator.setup.homes import gridlabd
from simulator.setup.homes.cars import Cars, WithCars
from simulator.setup.homes.household_file import HouseholdLoads
from simulator.setup.homes.other_loads import (
    HOME_SHARE,
    Appliances,
    Households,
    Measured,
    OtherLoads,
    Steady,
)
from simulator.setup.homes.per_house import PerHouse
from simulator.setup.homes.two_mass import AIR, SENSOR, LimitCycles, TwoMass
from simulator.setup.homes.units import CURVE_C, Curves, Units, along, draw_units
from simulator.setup.random_streams import Purpose, stream

#: Noise takes a reading over a limit when the sensor is about this many deviations short of it.
_NOISE_TRIPS = 1.1
#: `houses.gains_share` is of the cooling load at this outdoor temperature.
_GAINS_AT_C = 32.0


@dataclass(frozen=True)
class Population(PerHouse):
    """One entry per house, feeder after feeder."""

    names: tuple[str, ...]
    #: The house's meter, as an index into its own feeder's meters.
    meter: Ints
    r_c_per_kw: Floats
    #: In a house of two masses, the air's.
    c_kwh_per_c: Floats
    thermal_kw: Floats
    #: The nameplate. `running_kw` is the truth.
    electric_kw: Floats
    low_c: Floats
    high_c: Floats
    #: The long-run mean of the home's other load.
    baseload_kw: Floats
    units: Units
    #: The world that they were drawn for.
    world: World
    #: None for the paper's houses.
    two_mass: TwoMass | None = None
    #: None unless the other load comes from a file.
    households: Households | None = None
    #: None if no home has one. `baseload_kw` leaves them out.
    cars: Cars | None = None
    #: No home is heated or cooled, and no thermostat is in the fleet.
    idle: bool = False
    _cycles: dict[float, LimitCycles] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.names)

    def take(self, houses: Ints) -> "Population":
        names = tuple(self.names[house] for house in houses.tolist())
        return replace(super().take(houses), names=names)

    def scaled(self, factor: Floats) -> "Population":
        """Each house and its unit so many times the size. Its temperatures move as they did."""
        return replace(
            self,
            r_c_per_kw=self.r_c_per_kw / factor,
            c_kwh_per_c=self.c_kwh_per_c * factor,
            thermal_kw=self.thermal_kw * factor,
            electric_kw=np.round(self.electric_kw * factor, 3),
            two_mass=self.two_mass and self.two_mass.scaled(factor),
        )

    def as_reported(self) -> "Population":
        """No report shows a home's other load. GridLAB-D's houses give way to quicker twins."""
        world = self.world.model_copy(update={"appliances": False, "baseload_wander": 0.0})
        two_mass = self.two_mass and replace(self.two_mass, gridlabd=None)
        plain = replace(self, world=world, two_mass=two_mass, households=None, cars=None)
        plain._cycles.update(self._cycles)
        return plain

    @property
    def heating(self) -> bool:
        return self.units.heating

    @property
    def sign(self) -> float:
        """Temperatures times this are those of a house that is being cooled."""
        return -1.0 if self.heating else 1.0

    @property
    def limits_c(self) -> tuple[Floats, Floats]:
        """Where each thermostat starts its unit, and where it stops it."""
        return (self.low_c, self.high_c) if self.heating else (self.high_c, self.low_c)

    @cached_property
    def models(self) -> ThermalModels:
        """The paper's model of each house. For two masses, one that cycles much as they do."""
        time_constant_s = self.r_c_per_kw * self.c_kwh_per_c * 3600
        cooling_c = self.r_c_per_kw * self.thermal_kw
        if self.two_mass is None:
            return ThermalModels(time_constant_s, cooling_c)
        on_s, off_s = self.cycle_s(self.world.outdoor_c)
        gap_c = np.maximum(self.sign * (self.world.outdoor_c - (self.low_c + self.high_c) / 2), 1)
        cycling = np.isfinite(on_s + off_s)
        on_s, off_s = np.where(cycling, on_s, 1), np.where(cycling, off_s, 1)
        return ThermalModels(
            np.where(cycling, off_s * gap_c / (self.high_c - self.low_c), time_constant_s),
            np.where(cycling, gap_c * (on_s + off_s) / on_s, cooling_c),
        )

    @cached_property
    def per_tick(self) -> FloatRows:
        assert self.two_mass is not None
        return self.two_mass.per_tick(self.r_c_per_kw, self.c_kwh_per_c)

    def running_kw(self, outdoor_c: float) -> Floats:
        """What each unit truly draws while it runs."""
        return self.units.running_kw(self.electric_kw, outdoor_c)

    def heat_kw(self, outdoor_c: float) -> Floats:
        """The heat that each unit gives its house while it runs: negative in cooling."""
        return self.units.heat_kw(self.thermal_kw, outdoor_c)

    def cycle_s(self, outdoor_c: float) -> tuple[Floats, Floats]:
        """How long each plain thermostat stays on, and off: for ever, if it reaches no limit."""
        if self.idle:
            return np.ones(len(self)), np.full(len(self), np.inf)
        if self.two_mass is not None:
            return self.limit_cycles(outdoor_c).seconds
        start_c, stop_c = (self.sign * limit_c for limit_c in self.limits_c)
        return (
            self.models.cooling_time_s(start_c, stop_c, self.sign * outdoor_c),
            self.models.warming_time_s(stop_c, start_c, self.sign * outdoor_c),
        )

    def limit_cycles(self, outdoor_c: float) -> LimitCycles:
        outdoor_c = round(float(outdoor_c), 6)
        if outdoor_c not in self._cycles:
            least_s = self.world.min_on_s, self.world.min_off_s
            self._cycles[outdoor_c] = LimitCycles(
                self.per_tick,
                self.heat_kw(outdoor_c),
                *self._tripping_c(),
                outdoor_c,
                *(round(seconds / TICK_S) for seconds in least_s),
            )
        return self._cycles[outdoor_c]

    def _tripping_c(self) -> tuple[Floats, Floats]:
        """`limits_c`, as temperatures of the sensor at which a coarse, noisy reading meets them."""
        step_c, early_c = self.world.sensor_step_c, _NOISE_TRIPS * self.world.sensor_noise_c
        low_c, high_c = self.low_c, self.high_c
        if step_c:
            low_c = (np.floor(low_c / step_c) + 0.5) * step_c
            high_c = (np.ceil(high_c / step_c) - 0.5) * step_c
        low_c, high_c = low_c + early_c, high_c - early_c
        return (low_c, high_c) if self.heating else (high_c, low_c)

    def duty(self, outdoor_c: float) -> Floats:
        """The share of its cycle for which each plain thermostat runs."""
        on_s, off_s = self.cycle_s(outdoor_c)
        with np.errstate(invalid="ignore"):
            share = on_s / (on_s + off_s)
        return np.where(np.isinf(off_s), 0.0, np.where(np.isinf(on_s), 1.0, share))

    def mean_kw(self, outdoor_c: float) -> Floats:
        """Each unit's true mean power under its own thermostat."""
        return self.running_kw(outdoor_c) * self.duty(outdoor_c)

    def other_loads(self, seed: int) -> OtherLoads:
        loads = self.loads_but_cars(seed)
        return WithCars(loads, self.cars) if self.cars else loads

    def loads_but_cars(self, seed: int) -> OtherLoads:
        if self.households is not None:
            return Measured(self.households, self.baseload_kw)
        if self.world.appliances:
            return Appliances(self.baseload_kw, seed)
        return Steady(self.baseload_kw)


@dataclass(frozen=True)
class Start(PerHouse):
    temperature_c: Floats
    on: Bools
    #: Ticks since the relay last moved.
    since_ticks: Ints
    outdoor_c: float
    #: Of two-mass houses, as their cycles have it.
    settled: FloatRows | None = None

    def two_mass_state(self) -> FloatRows:
        """`settled`, with the air and the sensor moved to any temperature that was listed."""
        assert self.settled is not None
        state = self.settled.copy()
        state[[AIR, SENSOR]] += self.temperature_c - state[AIR]
        return state


def draw_population(
    feeders: Sequence[Feeder],
    houses: Houses,
    seed: int,
    world: World | None = None,
    loads: HouseholdLoads | None = None,
) -> Population:
    """Draw every house. What a feeder's list of real devices gives takes the place of the draw."""
    meter = np.concatenate([_meters_of_houses(feeder) for feeder in feeders])
    names = tuple(device.name for feeder in feeders for device in feeder.devices)
    count, world = len(meter), world or World()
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
    baseload = np.full(count, houses.baseload_kw)
    households = Households.draw(loads, count, seed) if loads else None
    if households:
        baseload = households.mean_kw
    elif world.appliances:
        baseload *= stream(seed, Purpose.HOUSEHOLDS).uniform(*HOME_SHARE, count)
    population = Population(
        names=names or tuple(numbered),
        meter=meter,
        r_c_per_kw=given("r_c_per_kw", r),
        c_kwh_per_c=given("c_kwh_per_c", c),
        thermal_kw=given("thermal_kw", electric * houses.cop),
        electric_kw=electric,
        low_c=low,
        high_c=given("high_c", low + 2 * half_band),
        baseload_kw=given("baseload_kw", baseload),
        units=draw_units(count, houses.mode == "heat", world, seed),
        world=world,
        households=households,
        idle=houses.mode == "off",
    )
    if houses.model == "two-mass":
        setpoint_c = (population.low_c + population.high_c) / 2
        parts = two_mass_parts(houses, seed, r, population.thermal_kw, setpoint_c, given)
        return replace(population, **parts)
    if houses.model == "gridlabd":
        parts = gridlabd_parts(population.thermal_kw, population.units, houses.indoor_gains)
        return replace(population, **parts)
    return population


def with_listed_state(start: Start, feeders: Sequence[Feeder]) -> Start:
    """`start`, but for the temperatures and modes that a list of real devices gives."""
    on = _listed(feeders, "initial_on", start.on.astype(float)) > 0
    # Nothing says when such a device last switched, so it is taken to be unlocked.
    since_ticks = np.where(on == start.on, start.since_ticks, int(MAX_SINCE_MS / 1000 / TICK_S))
    temperature_c = _listed(feeders, "initial_c", start.temperature_c)
    return replace(start, temperature_c=temperature_c, on=on, since_ticks=since_ticks)


def _listed(feeders: Sequence[Feeder], name: str, otherwise: Floats) -> Floats:
    values = [device.parameters.get(name, np.nan) for f in feeders for device in f.devices]
    return np.where(np.isnan(values), otherwise, values) if values else otherwise


def _meters_of_houses(feeder: Feeder) -> Ints:
    return np.repeat(np.arange(len(feeder.meters)), [meter.houses for meter in feeder.meters])


class Cycles:
    """The fleet's steady state: each house at a random moment of its thermostat's own cycle."""

    def __init__(self, population: Population, outdoor_c: float, seed: int) -> None:
        self._population, self._outdoor_c = population, outdoor_c
        self.running_kw = population.running_kw(outdoor_c)
        on_s, off_s = population.cycle_s(outdoor_c)
        self._cycling = np.isfinite(on_s + off_s)
        # A house that never reaches a limit is on for all of its period, or for none.
        self._period_s = np.where(self._cycling, on_s + off_s, 1.0)
        self._on_s = np.where(self._cycling, on_s, np.isfinite(off_s))
        self._phase_s = stream(seed, Purpose.PHASE).random(len(on_s)) * self._period_s

    def on(self, time_s: float) -> Bools:
        return (self._phase_s + time_s) % self._period_s < self._on_s

    def mean_kw(self, from_s: float, seconds: float) -> Floats:
        """Each air conditioner's mean power over a span of time, past or to come."""
        ends_s = np.array([[from_s], [from_s + seconds]])
        cycles = np.floor((self._phase_s + ends_s) / self._period_s)
        rest_s = self._phase_s + ends_s - cycles * self._period_s
        before_s, after_s = cycles * self._on_s + np.minimum(rest_s, self._on_s)
        mean_kw: Floats = (after_s - before_s) / seconds * self.running_kw
        return mean_kw

    def start(self) -> Start:
        population, outdoor_c, on = self._population, float(self._outdoor_c), self.on(0)
        in_mode_s = np.where(self._cycling, self._phase_s - self._on_s * ~on, np.inf)
        since_ticks = (np.minimum(in_mode_s, MAX_SINCE_MS / 1000) / TICK_S).astype(np.int64)
        if population.two_mass is not None:
            state = population.limit_cycles(outdoor_c).state(self._phase_s)
            return Start(state[AIR], on, since_ticks, outdoor_c, state)
        sign = population.sign
        switched_at_c = sign * np.where(on, *population.limits_c)
        mirrored_c = population.models.advance(switched_at_c, on, sign * outdoor_c, in_mode_s)
        return Start(sign * mirrored_c, on, since_ticks, outdoor_c)


def two_mass_parts(
    houses: Houses,
    seed: int,
    r_c_per_kw: Floats,
    thermal_kw: Floats,
    setpoint_c: Floats,
    given: Callable[[str, Floats], Floats],
) -> dict[str, Any]:
    """`given` lays a list of real devices over what is drawn."""
    rng, count = stream(seed, Purpose.BUILDINGS), len(thermal_kw)
    air, mass, coupling, share, coil_lag, sensor_lag = (
        rng.uniform(lowest, highest, count)
        for lowest, highest in (
            houses.air_kwh_per_c,
            houses.mass_kwh_per_c,
            houses.coupling_kw_per_c,
            houses.gains_share,
            houses.coil_lag_s,
            houses.sensor_lag_s,
        )
    )
    # The walls let in as much less as the gains add, so the load is that of the paper's house.
    walls = given("r_c_per_kw", r_c_per_kw / (1 - share))
    gains = np.maximum(_GAINS_AT_C - setpoint_c, 0) / walls * share / (1 - share)
    masses = mass * thermal_kw, coupling * thermal_kw, gains, np.zeros(count)
    return {
        "r_c_per_kw": walls,
        "c_kwh_per_c": given("c_kwh_per_c", air * thermal_kw),
        "two_mass": TwoMass(*masses, coil_lag, sensor_lag),
    }


def gridlabd_parts(thermal_kw: Floats, units: Units, indoor_gains: float) -> dict[str, Any]:
    """`thermal_kw` sets a house's floor area, and GridLAB-D all the rest."""
    floor_ft2 = np.round(thermal_kw * gridlabd.FT2_PER_KW)
    found = gridlabd.survey(floor_ft2, units.heating, CURVE_C)
    nameplate_kw = np.round(along(found.electric_kw, units.rated_c), 3)
    curves = Curves(found.electric_kw / nameplate_kw, found.heat_kw / thermal_kw)
    no_lag = np.zeros(len(floor_ft2))
    gains_kw = indoor_gains * found.gains_kw, indoor_gains * found.mass_gains_kw
    plans = gridlabd.Plans(floor_ft2, np.add(*gains_kw))
    masses = found.mass_kwh_per_c, found.coupling_kw_per_c, *gains_kw
    return {
        "r_c_per_kw": np.round(found.r_c_per_kw, 6),
        "c_kwh_per_c": np.round(found.air_kwh_per_c, 6),
        "electric_kw": nameplate_kw,
        "units": replace(units, curves=curves),
        "two_mass": TwoMass(*masses, no_lag, no_lag, plans),
    }
