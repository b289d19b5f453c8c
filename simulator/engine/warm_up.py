"""What the servers have learned before a run, from a spell of reports with no control.

That spell has the run's houses, links and outdoor temperature, and its own random events.
Water heaters take days to learn, so a `Case` brings their lessons with it.
"""

from dataclasses import dataclass, replace
from weakref import finalize

import numpy as np

from aggregator_server.tracking.histories import MoveCounter, internal_transitions
from aggregator_server.tracking.tracker import FleetFacts
from aggregator_server.tracking.transitions import Identified, Transitions
from feedersafe.arrays import Ints
from feedersafe.fleet.thermal import EVERY
from feedersafe.fleet.view import FleetView
from feedersafe.ticks import TICKS_PER_HOUR
from simulator.scenario import Houses as HouseSettings
from simulator.setup.case import Case
from simulator.setup.device_setup import DeviceSetup
from simulator.setup.party_inputs import fleet_facts, fleet_view, is_untold
from simulator.setup.population import Cycles
from simulator.setup.timeline import FIRST_TICK
from simulator.world.houses import Houses
from simulator.world.links import Links, ReportsInTransit
from simulator.world.thermostats import Thermostats


@dataclass(frozen=True)
class Lessons:
    #: As `ModelLearner.export` gives them. Empty where the models are known.
    models: dict[str, list[float]]
    #: How often a device went from the column's bin to the row's in one tick.
    moves: Ints
    max_delay_s: float
    mean_power_kw: float


#: An hour teaches enough to track. A baseline is still some 5 % low by then.
_HOURS, _HOURS_TO_FORECAST = 1, 3
#: A fleet is quiet while its baseline is under this share of the run's highest.
_QUIET_SHARE = 0.25

_lessons: dict[tuple[int, float, int, int], Lessons] = {}


def taught_facts(case: Case) -> FleetFacts:
    """`fleet_facts`, with what a deployment's servers measure in place of their defaults."""
    if not is_untold(case) or case.population.idle:
        return fleet_facts(case)
    lessons = _lessons_of(case)
    return replace(
        fleet_facts(case), max_delay_s=lessons.max_delay_s, mean_power_kw=lessons.mean_power_kw
    )


def taught_models(case: Case, devices: slice = EVERY) -> dict[str, list[float]]:
    models = dict(case.heaters.lessons) if case.heaters else {}
    if (is_untold(case) or case.heaters) and not case.population.idle:
        models |= _lessons_of(case).models
    return {name: models[name] for name in case.fleet.names[devices] if name in models}


def taught_view(case: Case, devices: slice = EVERY) -> FleetView:
    view = fleet_view(case, devices)
    if view.learner is not None:
        view.learner.restore(case.fleet.names[devices], taught_models(case, devices))
    return view


def taught_transitions(case: Case) -> Transitions | None:
    """The fleet's own A_s, unless it has no use for one, or is the reference fleet."""
    scenario, lockout_s = case.scenario, case.conditions.lockout_s
    is_reference = scenario.profile == "paper" and scenario.homes == HouseSettings()
    if scenario.tracker != "aggregate" or scenario.transitions or is_reference:
        return None
    matrix = internal_transitions(_lessons_of(case).moves, lockout_s)
    return Transitions(
        intervals=scenario.intervals,
        lockout_s=lockout_s,
        identified=(Identified.of(_teaching_c(case), matrix),),
    )


def _teaching_c(case: Case) -> float:
    """Idle units teach nothing, so a fleet that starts quiet has learned on the day before."""
    baseline_kw = case.timeline.baseline_kw
    quiet = baseline_kw[0] < _QUIET_SHARE * baseline_kw.max()
    return float(case.timeline.outdoor_c[baseline_kw.argmax() if quiet else 0])


def _lessons_of(case: Case) -> Lessons:
    """Worked out once for all the passes and trials that share a population."""
    outdoor_c = _teaching_c(case)
    hours = _HOURS_TO_FORECAST if case.scenario.self_planned or case.has_event else _HOURS
    intervals = case.scenario.intervals * (case.scenario.tracker == "aggregate")
    key = id(case.population), outdoor_c, intervals, hours
    if key not in _lessons:
        _lessons[key] = watch(case, outdoor_c, hours * TICKS_PER_HOUR, counting=intervals > 0)
        finalize(case.population, _lessons.pop, key)
    return _lessons[key]


def watch(case: Case, outdoor_c: float, ticks: int, *, counting: bool = True) -> Lessons:
    """Leave the case's houses to their thermostats, and listen as a server does.

    Unless `counting`, the lessons have no `moves`.
    """
    population, seed = case.population.as_reported(), case.scenario.seed + 1
    world, start = population.world, Cycles(population, outdoor_c, seed).start()
    houses = Houses(population, start, world, seed)
    setup = DeviceSetup.of(population, start, world, outdoor_c, seed)
    thermostats = Thermostats(replace(setup, slow=case.devices.slow), FIRST_TICK)
    reports = ReportsInTransit(replace(Links.of(case), seed=seed))
    view, counter = fleet_view(case, slice(len(population))), MoveCounter(case.scenario.intervals)
    for tick in range(FIRST_TICK, FIRST_TICK + ticks):
        thermostats.begin(tick, houses.read())
        heard = reports.pass_on(tick, thermostats.reports())
        if counting or tick == FIRST_TICK + ticks - 1:
            counter.count(fleet := view.update(tick, outdoor_c, heard))
        else:
            view.learn_from(tick, outdoor_c, heard)
        houses.advance(thermostats.act().on, outdoor_c)
    heard_kw = fleet.power_kw[fleet.power_kw > 0]
    return Lessons(
        models=view.learner.export(population.names) if view.learner else {},
        moves=counter.moves,
        max_delay_s=fleet.max_delay_s,
        mean_power_kw=float(np.mean(heard_kw if len(heard_kw) else population.electric_kw)),
    )
