"""A scenario made concrete: its files read, its houses drawn, its feeders at rest."""

from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any

import numpy as np

from aggregator_server.market.commitments import Schedule
from feedersafe.arrays import Bools, Floats, Ints, no_indices
from feedersafe.errors import InputError
from feedersafe.feeder import Feeder
from feedersafe.powerflow.fitting import sample_times
from feedersafe.scores import FIVE_MINUTE_TICKS
from feedersafe.settlement.prices import NO_ZONE, Prices, market_tick, read_prices
from feedersafe.signals import Signal
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR
from simulator.scenario import Scenario, World
from simulator.setup.device_setup import DeviceSetup
from simulator.setup.feeders import load_feeders, time_notes, with_feeders_limits
from simulator.setup.fleet import Fleet
from simulator.setup.homes.cars import Cars, SessionFile, load_car_sessions
from simulator.setup.homes.household_file import HouseholdLoads, for_run, load_households
from simulator.setup.homes_on_feeders import (
    Unenrolled,
    fit_homes,
    leave_out,
    misfit_notes,
    pick_enrolled,
)
from simulator.setup.loaded_feeder import LoadedFeeder, build_sites
from simulator.setup.population import Cycles, Population, Start, draw_population, with_listed_state
from simulator.setup.random_streams import Purpose, stream
from simulator.setup.timeline import (
    ANY_AFTERNOON,
    LEAD_IN_TICKS,
    OUTLOOK_HOURS,
    Timeline,
    clock_at_time_0,
    load_signal,
    outdoor_ahead_c,
    run_start,
    with_outdoor,
)
from simulator.setup.water_heaters import WaterHeaters, pick_tank_homes

#: The settings that `Case.but` can change, since neither houses nor feeders depend on them.
_CONTROL_SETTINGS = frozenset(
    {"tracker", "gains", "transitions", "intervals", "safety", "comm", "amplitude", "contract_ramp"}
    | {"sets"}
)
#: The standard deviation of a forecast for an hour ahead. For four hours it is twice this.
_FORECAST_ERROR_C = 0.5
_NO_CLOCK = (
    f"the run has no time of day, so the cars charge as at {ANY_AFTERNOON:%H:%M}; most charge in "
    "the evening, so give --start, such as 2025-07-21T18:00"
)
_NO_CLOCK_FOR_DRAWS = (
    f"the run has no time of day, so hot water is drawn as at {ANY_AFTERNOON:%H:%M}; for the "
    "morning's showers give --start, such as 2025-04-15T07:00"
)
NO_ALLOWANCE = (
    "no occupant lets the event widen a range, so little can be shed; set world.event_allowance_c"
)


@dataclass(frozen=True)
class Case:
    scenario: Scenario
    signal: Signal
    timeline: Timeline
    population: Population
    start: Start
    sites: tuple[LoadedFeeder, ...]
    unenrolled: Unenrolled | None = None
    #: The feeders' own clock at the first step of the lead-in. None if they do not follow it.
    begins: datetime | None = None
    #: What the user should know about how the houses stand on the feeders.
    remarks: tuple[str, ...] = ()
    #: What the run is settled at, if the scenario names a price file.
    prices: Prices | None = None
    heaters: WaterHeaters | None = None
    #: For each of them, its home in `population`.
    heater_homes: Ints = field(default_factory=no_indices)
    #: In place of the scenario's event, for a run that both regulates and has events.
    schedule: Schedule | None = None

    def __repr__(self) -> str:
        feeders = ", ".join(site.feeder.name for site in self.sites)
        ticks = len(self.signal.values)
        return f"<Case of {feeders}: {len(self.population):,} homes, {ticks:,} ticks>"

    @classmethod
    def prepare(cls, scenario: Scenario, signal: Signal | None = None) -> "Case":
        """`signal` takes the place of the one that the scenario names."""
        signal, outdoor_c = with_outdoor(scenario, signal or load_signal(scenario))
        return cls.build(scenario, signal, outdoor_c, load_feeders(scenario))

    @classmethod
    def build(
        cls,
        scenario: Scenario,
        signal: Signal,
        outdoor_c: Floats,
        feeders: list[Feeder],
        loads: HouseholdLoads | None = None,
        sessions: SessionFile | None = None,
    ) -> "Case":
        """As `prepare`, from inputs that have been read. The last two are read if need be."""
        scenario, loads = with_feeders_limits(scenario, feeders), loads or load_households(scenario)
        if loads:
            loads = for_run(
                loads, scenario, run_start(scenario, signal), len(signal.values) * TICK_S
            )
        population = draw_population(
            feeders, scenario.homes, scenario.seed, scenario.conditions, loads
        )
        timed = scenario.load_shapes and any(feeder.follows_time for feeder in feeders)
        time_0 = run_start(scenario, signal) if timed else None
        times = sample_times(time_0, len(signal.values) * TICK_S)
        if scenario.fit_homes:
            feeders, population = fit_homes(feeders, population, scenario, outdoor_c, times)
        remarks = time_notes(feeders, time_0) if timed else []
        remarks += misfit_notes(feeders, population, outdoor_c, times, scenario.fit_homes)
        if scenario.event and not (scenario.conditions.event_allowance_c or population.idle):
            remarks.append(NO_ALLOWANCE)
        if scenario.cars:
            cars, notes = _draw_cars(scenario, signal, len(population), sessions)
            population, remarks = replace(population, cars=cars), remarks + notes
        enrolled, heaters = pick_enrolled(feeders, scenario), None
        owners = pick_tank_homes(feeders, enrolled, scenario)
        if owners.any():
            heaters, notes = _draw_heaters(scenario, signal, population, owners)
            remarks += notes
            if scenario.fit_homes:
                population = heaters.in_place_of_other_load(population)
        if population.idle:
            enrolled = owners
        ours = population if enrolled.all() else population.take(enrolled.nonzero()[0])
        timeline = _timeline(scenario, signal, outdoor_c, ours, heaters)
        if not timeline.baseline_kw.any() and scenario.conditions.outdoor_file is None:
            raise InputError(_nothing_runs(outdoor_c, population.heating))
        remarks += _idle_notes(timeline.baseline_kw[LEAD_IN_TICKS:], population.heating)
        start = with_listed_state(Cycles(population, outdoor_c[0], scenario.seed).start(), feeders)
        begins = time_0 and time_0 - timedelta(seconds=LEAD_IN_TICKS * TICK_S)
        sites, others = build_sites(feeders, population, scenario, outdoor_c, begins, heaters), None
        if ours is not population:
            sites, others = leave_out(enrolled, sites, population, start, scenario, outdoor_c)
            start = start.take(enrolled.nonzero()[0])
        rest = others, begins, tuple(remarks), _read_prices(scenario, signal)
        heater_homes = np.flatnonzero(owners[enrolled])
        before = np.cumsum([0, *(owners[enrolled] + (0 if ours.idle else 1))]).tolist()
        sites = tuple(
            replace(site, devices=slice(before[site.houses.start], before[site.houses.stop]))
            for site in sites
        )
        return cls(scenario, signal, timeline, ours, start, sites, *rest, heaters, heater_homes)

    def but(self, signal: Signal | None = None, **changes: Any) -> "Case":
        """The same houses and feeders under other control, or with another signal as long."""
        if others := changes.keys() - _CONTROL_SETTINGS:
            raise ValueError(f"{', '.join(sorted(others))} needs a new Case.prepare")
        signal = signal or self.signal
        if len(signal.values) != len(self.signal.values):
            raise ValueError("a signal of another length needs a new Case.prepare")
        scenario = self.scenario.but(**changes)
        outdoor_c = self.timeline.outdoor_c[-len(signal.values) :]
        timeline = _timeline(scenario, signal, outdoor_c, self.population, self.heaters)
        prices = self.prices if signal is self.signal else _read_prices(scenario, signal)
        return replace(self, scenario=scenario, signal=signal, timeline=timeline, prices=prices)

    def refuse_if_idle(self) -> None:
        """For work that has no meaning without an offer."""
        if not self.timeline.baseline_kw.any():
            raise InputError(
                "in this weather hardly any unit runs, so there is nothing to offer; give --start "
                "another time"
            )

    @property
    def has_event(self) -> bool:
        return bool(self.scenario.event or (self.schedule and self.schedule.events))

    @property
    def first_market_tick(self) -> int | None:
        """Time 0, counted from 1970, if the run has a date."""
        start = run_start(self.scenario, self.signal)
        return market_tick(start) if start else None

    def element(self, feeder: int, name: str) -> str:
        """An element's name, which in a run of several feeders starts with its feeder's."""
        return name if len(self.sites) == 1 else f"{self.sites[feeder].name}/{name}"

    def time_at(self, step: int) -> datetime | None:
        return self.begins and self.begins + timedelta(seconds=step * TICK_S)

    def outlook_c(self, step: int) -> tuple[float, ...]:
        """A weather service's forecast for each of the next hours. Only an event needs it."""
        if not self.has_event:
            return ()
        true_c, errors_c = self._weather_ahead
        steps = step + TICKS_PER_HOUR * np.arange(1, OUTLOOK_HOURS + 1)
        return tuple((true_c.take(steps, mode="clip") + errors_c).clip(-60, 65).round(1).tolist())

    @cached_property
    def _weather_ahead(self) -> tuple[Floats, Floats]:
        """The truth by step, and the forecast's errors by hour ahead, which take a random walk."""
        steps_c = stream(self.scenario.seed, Purpose.FORECAST).standard_normal(OUTLOOK_HOURS)
        true_c = self.timeline.outdoor_c
        if self.scenario.event:
            true_c = outdoor_ahead_c(self.scenario, self.signal, true_c)
        return true_c, _FORECAST_ERROR_C * steps_c.cumsum()

    @cached_property
    def conditions(self) -> World:
        return self.scenario.conditions

    def by_home(self, heaters_kw: Floats) -> Floats:
        """For each home of `population`, from a figure for each water heater."""
        home_kw = np.zeros(len(self.population))
        home_kw[self.heater_homes] = heaters_kw
        return home_kw

    @cached_property
    def fleet(self) -> Fleet:
        firsts = [site.houses.start for site in self.sites]
        return Fleet.of(self.population, firsts, self.heaters, self.heater_homes)

    @cached_property
    def devices(self) -> DeviceSetup:
        """The thermostats, by home."""
        outdoor_c, seed = self.timeline.outdoor_c[0], self.scenario.seed
        return DeviceSetup.of(self.population, self.start, self.conditions, outdoor_c, seed)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know about how the inputs were read."""
        feeders = (note for site in self.sites for note in site.notes)
        loads = homes.file.notes if (homes := self.population.households) else ()
        return tuple(dict.fromkeys([*self.signal.notes, *feeders, *self.remarks, *loads]))


def _draw_heaters(
    scenario: Scenario, signal: Signal, homes: Population, owners: Bools
) -> tuple[WaterHeaters, list[str]]:
    """The water heaters, and what the user should know of them."""
    time_0 = clock_at_time_0(scenario, signal)
    notes = [_NO_CLOCK_FOR_DRAWS] * (time_0 is None)
    if scenario.water_heaters > scenario.enrolled:
        notes.append(
            f"only enrolled homes are given a water heater, so {scenario.enrolled:.0%} of the "
            f"homes have one, not {scenario.water_heaters:.0%}"
        )
    ticks = len(signal.values)
    return WaterHeaters.of(scenario, homes, owners, time_0 or ANY_AFTERNOON, ticks), notes


def _draw_cars(
    scenario: Scenario, signal: Signal, houses: int, sessions: SessionFile | None
) -> tuple[Cars, list[str]]:
    """The cars, and what the user should know of them."""
    sessions = sessions or load_car_sessions(scenario)
    notes = list(sessions.notes if sessions else ())
    if (time_0 := clock_at_time_0(scenario, signal)) is None:
        time_0 = ANY_AFTERNOON
        notes.append(_NO_CLOCK)
    begins = time_0 - timedelta(seconds=LEAD_IN_TICKS * TICK_S)
    seconds = (LEAD_IN_TICKS + len(signal.values) + 1) * TICK_S
    return Cars.draw(houses, scenario.cars, scenario.seed, begins, seconds, sessions), notes


def _timeline(
    scenario: Scenario,
    signal: Signal,
    outdoor_c: Floats,
    population: Population,
    heaters: WaterHeaters | None,
) -> Timeline:
    tanks_kw = heaters.baseline_kw if heaters else 0.0
    return Timeline.of(signal.values, outdoor_c, population, scenario.contract_amplitude, tanks_kw)


def _read_prices(scenario: Scenario, signal: Signal) -> Prices | None:
    """The scenario's prices, or an `InputError` unless they cover the whole run."""
    if scenario.prices is None:
        return None
    prices, start = read_prices(scenario.prices, scenario.date_order), run_start(scenario, signal)
    first = market_tick(start) if start else int(prices.ticks[0])
    end = first + len(signal.values)
    prices.at(np.arange(first - first % FIVE_MINUTE_TICKS, end, FIVE_MINUTE_TICKS))
    return replace(prices, notes=(*prices.notes, NO_ZONE)) if start and not start.tzinfo else prices


def _idle_notes(baseline_kw: Floats, heating: bool) -> list[str]:
    idle_h = np.count_nonzero(baseline_kw == 0) / TICKS_PER_HOUR
    when = f"for {idle_h:.1f} h of the run" if baseline_kw.any() else "in this weather"
    unit = "heat pump" if heating else "air conditioner"
    note = f"{when} hardly any {unit} runs, so nothing is offered then, and nothing is scored"
    return [note] if idle_h else []


def _nothing_runs(outdoor_c: Floats, heating: bool) -> str:
    harshest_c = outdoor_c.min() if heating else outdoor_c.max()
    unit, outdoors, setpoint = (
        ("heat pump", "lower", "raise") if heating else ("air conditioner", "raise", "lower")
    )
    return (
        f"at {harshest_c:g} °C outdoors no {unit} runs, so there is nothing to control; {outdoors} "
        f"world.outdoor_c, flatten world.outdoor_ramp_c_per_hour, or {setpoint} houses.setpoint_c"
    )
