"""Choosing the safety sets offline, by replaying the coming period (the paper's Appendix A)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from feedersafe.arrays import Bools, Floats
from feedersafe.feeder.topology import Topology
from feedersafe.fleet.state import FleetState
from feedersafe.fleet.view import FleetView
from feedersafe.system.progress import Progress, silent
from operator_server.offline.distance_sets import DistanceOrder, DistanceSearch
from operator_server.offline.hindsight import Foresight, Pass
from operator_server.offline.mode_count_bound import GroupModel, part
from operator_server.offline.safety_plan import Group, SafetyPlan
from operator_server.offline.safety_search import SafetySearch, as_plan
from simulator.engine.recording import Recording
from simulator.setup.case import Case
from simulator.setup.loaded_feeder import LoadedFeeder
from simulator.setup.timeline import FIRST_TICK, LEAD_IN_TICKS
from simulator.world.houses import Houses
from simulator.world.thermostats import Thermostats

#: Runs the period with a plan per site. The text names the pass to the user.
Replay = Callable[[Sequence[SafetyPlan], str], Recording]

#: Pruning gets what growing has left of this many passes. Where growing needs them all, passes
#: differ so much that a leaner plan would seldom be clean.
PRUNING_UNTIL_PASS = 6
_TASK = "Choosing safety sets"


@dataclass(frozen=True)
class _Trial:
    recording: Recording
    #: The recording as each site's search sees it.
    passes: tuple[Pass, ...]
    broken: int

    @property
    def held(self) -> int:
        return sum(len(group.devices) for run in self.passes for group in run.groups)

    def has(self, groups: Sequence[Sequence[Group]]) -> bool:
        return all(
            set(own) == set(run.groups) for own, run in zip(groups, self.passes, strict=True)
        )


def plan_safety(
    case: Case,
    replay: Replay,
    uncontrolled: Recording,
    unprotected: Recording,
    progress: Progress = silent,
) -> tuple[tuple[SafetyPlan, ...], Recording]:
    """A plan per site, and the recording of the period with those plans.

    Sets grow until a pass breaks nothing that holds with no control, and are then pruned while
    passes stay so. If none is clean, the plans are those that broke least, with notes.
    """
    first = tuple(_pass(case, n, unprotected, ()) for n in range(len(case.sites)))
    searches = [_search(case, n, uncontrolled, run) for n, run in enumerate(first)]
    most, done = searches[0].MAX_GROWING_PASSES, 0

    def judged(recording: Recording, passes: tuple[Pass, ...]) -> _Trial:
        broken = (search.broken(run) for search, run in zip(searches, passes, strict=True))
        return _Trial(recording, passes, sum(map(len, broken)))

    def attempt(groups: Sequence[tuple[Group, ...]]) -> _Trial:
        nonlocal done
        done += 1
        recording = replay([as_plan(own) for own in groups], f"Trying safety sets, pass {done}")
        passes = tuple(_pass(case, n, recording, own) for n, own in enumerate(groups))
        for search, run in zip(searches, passes, strict=True):
            search.add(run)
        progress(_TASK, done, most)
        return judged(recording, passes)

    # With nothing held, either controller repeats the pass with no operator.
    best = last = judged(unprotected, first)
    while last.broken and done < most:
        final = done == most - 1
        groups = [search.everything() if final else search.grown() for search in searches]
        if last.has(groups):
            break
        last = attempt(groups)
        best = min(best, last, key=lambda trial: (trial.broken, trial.held))
    while not best.broken and done < PRUNING_UNTIL_PASS:
        groups = [search.pruned(run) for search, run in zip(searches, best.passes, strict=True)]
        if best.has(groups) or last.has(groups):
            break
        last = attempt(groups)
        best = best if last.broken else last
    progress(_TASK, most, most)
    plans = tuple(search.plan(run) for search, run in zip(searches, best.passes, strict=True))
    return plans, best.recording


def _search(case: Case, number: int, uncontrolled: Recording, unprotected: Pass) -> SafetySearch:
    site, known = case.sites[number], foresight(case, number, uncontrolled)
    if case.scenario.sets == "effect":
        return SafetySearch(known, unprotected)
    order = DistanceOrder(Topology(site.feeder), site.limits.points, site.loads.device_meters)
    return DistanceSearch(known, unprotected, order)


def foresight(case: Case, number: int, uncontrolled: Recording) -> Foresight:
    site, model = case.sites[number], None
    if case.scenario.safety == "mode-count":
        model = group_model(case, site)
    return Foresight(
        limits=site.limits,
        power_kw=case.population.electric_kw[site.houses],
        sensitivities=_sensitivities(case, site),
        uncontrolled=_pass(case, number, uncontrolled, ()),
        model=model,
        stride=uncontrolled.feeders[number].stride,
        lead_in=LEAD_IN_TICKS,
    )


def group_model(case: Case, site: LoadedFeeder) -> GroupModel:
    """The site's houses as they are in the first step, known exactly."""
    world = case.conditions
    unmodelled = (
        not world.perfect_links,
        world.models == "learned",
        world.sensor_step_c,
        world.sensor_noise_c,
        world.setpoint_changes_per_hour,
        world.opt_outs_per_hour,
        world.max_starts_per_hour,
        max(world.min_off_s, world.min_on_s) > world.lockout_s,
    )
    start, outdoor_c = _start(case, site), case.timeline.outdoor_c
    return GroupModel(start, outdoor_c, LEAD_IN_TICKS, world.lockout_s, not any(unmodelled))


def _start(case: Case, site: LoadedFeeder) -> FleetState:
    population = case.population
    thermostats = Thermostats(case.devices, FIRST_TICK)
    houses = Houses(population, case.start, case.conditions, case.scenario.seed)
    thermostats.begin(FIRST_TICK, houses.read())
    view = FleetView(len(population), population.models)
    fleet = view.update(FIRST_TICK, case.timeline.outdoor_c[0], thermostats.reports())
    return part(
        replace(fleet, temperature_c=population.sign * case.start.temperature_c), site.houses
    )


def _sensitivities(case: Case, site: LoadedFeeder) -> Callable[[Sequence[int]], Floats]:
    """About the feeder's mean load, with its controls where they start."""
    population, loads = case.population, site.loads
    mean_kw = population.mean_kw(float(case.timeline.outdoor_c.mean()))[site.houses]
    kva = loads.kva(mean_kw, population.baseload_kw[site.houses])
    linear = cache(lambda: site.network.linearise(kva, loads.power_factor))
    return lambda points: linear().rows(points)[:, loads.device_meters]


def _pass(case: Case, number: int, recording: Recording, groups: tuple[Group, ...]) -> Pass:
    feeder = recording.feeders[number]
    return Pass(
        groups=groups,
        on=_on_states(recording, case.sites[number].houses, feeder.stride),
        lowest=feeder.log.lowest,
        highest=feeder.log.highest,
        history=lambda point: feeder.history(point)[1],
    )


def _on_states(recording: Recording, houses: slice, stride: int) -> Bools:
    """Which of these houses is on, as [samples, houses]."""
    tick, house, _, _ = recording.switches
    samples = -(-recording.ticks // stride)
    sample = -(-tick // stride)
    own = (house >= houses.start) & (house < houses.stop) & (sample < samples)
    flips = np.zeros((samples, houses.stop - houses.start), bool)
    flips[0] = recording.initial_on[houses]
    np.logical_xor.at(flips, (sample[own], house[own] - houses.start), True)
    return np.logical_xor.accumulate(flips, axis=0)
