"""Finding the broadcast trackers' gains, as the paper does: by least mean RMS error over trials.

With communication each blocking level has gains of its own. Without, one set serves, tuned on 0 %
and 20 % blocked together. Each search is a compass search on a fixed lattice, so the searches
share their trials, and each starts where the last level's ended.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from statistics import fmean

import numpy as np

from aggregator_server.metering import FleetMeter
from aggregator_server.tracking.gains import Gains, GainTable, Level
from aggregator_server.tracking.tracker import FleetFacts, Observation, Tracker
from aggregator_server.tracking.trackers import make_tracker, read_transitions
from aggregator_server.tracking.transitions import Transitions
from device.inbox import MAX_LEASE_TICKS
from feedersafe.arrays import Floats, Ints
from feedersafe.choices import TrackerName
from feedersafe.errors import InputError
from feedersafe.fleet.contract import DeviceSpec
from feedersafe.fleet.summary import Summary
from feedersafe.scores import rms_error_pct
from feedersafe.signals import Signal
from feedersafe.system.progress import Progress, silent
from feedersafe.system.workers import Workers, in_this_process
from simulator.engine.tick import one_tick
from simulator.engine.warm_up import taught_facts
from simulator.scenario import Scenario, World
from simulator.setup.case import Case
from simulator.setup.device_setup import DeviceSetup
from simulator.setup.party_inputs import device_spec
from simulator.setup.population import Cycles, Population
from simulator.setup.random_streams import Purpose
from simulator.setup.timeline import FIRST_TICK, LEAD_IN_TICKS, Timeline, load_outdoor
from simulator.setup.trials import describe_trials, trial_signals
from simulator.world.houses import Houses
from simulator.world.links import InTransit, Links, ReportsInTransit
from simulator.world.thermostats import Outcome, Readings, Thermostats

LEVELS_PCT = (0, 10, 20, 30, 40)
NO_COMM_LEVELS_PCT = (0, 20)

#: For each tracker, the values that each of its gains may take. A search starts in the middle.
LATTICES: dict[TrackerName, dict[str, tuple[float, ...]]] = {
    "pi": {
        "pi_gain": tuple(round(3 * 1.25**step, 2) for step in range(-9, 10)),
        "pi_integral_s": tuple(100 * 2.0**step for step in range(-5, 6)),
    },
    "aggregate": {"aggregate_gain": tuple(round(1 + step / 20, 2) for step in range(-12, 13))},
}
#: A step must lower the error by this share. Smaller differences are the luck of the trials.
_LEAST_IMPROVEMENT = 0.005
#: An error above this says that the fleet cannot follow, whatever the gains.
_POOR_PCT = 5.0

Point = tuple[int, ...]


@dataclass(frozen=True)
class CopperPlate:
    """A fleet with no feeder and no operator: all that tuning needs, and quick."""

    population: Population
    world: World
    seed: int
    facts: FleetFacts
    spec: DeviceSpec

    @classmethod
    def of(cls, case: Case) -> "CopperPlate":
        told = taught_facts(case), device_spec(case)
        return cls(case.population, case.conditions, case.scenario.seed, *told)

    def track(self, tracker: Tracker, timeline: Timeline, blocked: Ints) -> Floats:
        """The power in each step under a broadcast tracker, which the `blocked` devices ignore."""
        homes, thermostats = self._fleet(timeline.outdoor_c[0])
        links = Links(self.seed, self.world.loss, self.world.max_delay_s)
        free = np.setdiff1d(np.arange(len(self.population)), blocked)
        summary = Summary(blocked=len(blocked))
        metering = _Metering(self, links)
        broadcasts = InTransit[tuple[Ints, int, int, tuple[int, ...]]]()
        power_kw = np.empty(len(timeline))
        steps = zip(timeline.target_kw.tolist(), timeline.outdoor_c.tolist(), strict=True)
        for step, (target_kw, outdoor_c) in enumerate(steps):
            tick, homes.outdoor_c = FIRST_TICK + step, outdoor_c
            with one_tick(tick, homes, thermostats):
                total_kw = metering.total_kw(tick, outdoor_c, thermostats)
                if step % (MAX_LEASE_TICKS - 1) == 0:
                    thermostats.lease(free, tick, MAX_LEASE_TICKS)
                seen = Observation(tick, target_kw, total_kw, outdoor_c, summary)
                if broadcast := tracker.decide(seen).broadcast():
                    for arrival, which in links.split(Purpose.COMMAND, tick, free):
                        broadcasts.put(arrival, (free[which], tick, *broadcast))
                for message in broadcasts.take(tick):
                    thermostats.request(*message)
            power_kw[step] = homes.houses.electric_kw @ thermostats.on
        return power_kw

    def _fleet(self, outdoor_c: float) -> tuple["_Homes", Thermostats]:
        start = Cycles(self.population, outdoor_c, self.seed).start()
        setup = DeviceSetup.of(self.population, start, self.world, outdoor_c, self.seed)
        houses = Houses(self.population, start, self.world, self.seed)
        return _Homes(houses, outdoor_c), Thermostats(setup, FIRST_TICK)


@dataclass
class _Homes:
    houses: Houses
    outdoor_c: float

    def read(self) -> Readings:
        return self.houses.read()

    def respond(self, outcome: Outcome) -> None:
        self.houses.advance(outcome.on, self.outdoor_c)


class _Metering:
    """The total as the metering service has it."""

    def __init__(self, plate: CopperPlate, links: Links) -> None:
        self._rated_w = np.rint(plate.population.electric_kw * 1000)
        self._plain = links.perfect and not (plate.spec.power_per_c or plate.world.metered_share)
        self._meter = FleetMeter(len(plate.population), plate.spec)
        self._reports = ReportsInTransit(links)

    def total_kw(self, tick: int, outdoor_c: float, thermostats: Thermostats) -> float:
        if self._plain:
            return float(self._rated_w @ thermostats.on) / 1000
        self._meter.take_weather(outdoor_c)
        return self._meter.total_of_kw(tick, self._reports.pass_on(tick, thermostats.reports()))


@dataclass(frozen=True)
class Tuning:
    gains: GainTable
    #: The mean RMS error on the tuning trials, by tracker and level. None is no communication.
    errors_pct: dict[tuple[TrackerName, int | None], float]
    notes: tuple[str, ...]


@dataclass(frozen=True)
class _Trial:
    plate: CopperPlate
    timeline: Timeline
    tracker: Callable[[FleetFacts], Tracker]
    blocked_pct: int


def tune(
    scenario: Scenario,
    trials: int = 8,
    *,
    held_out: tuple[datetime, datetime] | None = None,
    workers: Workers = in_this_process,
    progress: Progress = silent,
) -> Tuning:
    """Tune on consecutive trials from the scenario's start, none of which may be `held_out`."""
    signals = trial_signals(scenario, trials)
    if held_out is not None:
        _check_apart(signals, *held_out)
    if scenario.water_heaters:
        raise InputError("water_heaters: gains are fitted to houses alone; leave them out")
    case = Case.prepare(scenario, signals[0])
    case.refuse_if_idle()
    errors = _Errors(case, signals, workers)
    found: dict[int | None, dict[str, float]] = {level: {} for level in (*LEVELS_PCT, None)}
    errors_pct: dict[tuple[TrackerName, int | None], float] = {}
    notes = list(case.notes)
    for name, lattice in LATTICES.items():
        sizes = [len(values) for values in lattice.values()]
        best: dict[int | None, Point] = {}
        point = tuple(size // 2 for size in sizes)
        for level in found:
            progress("Tuning", len(errors_pct), len(LATTICES) * len(found))
            levels = NO_COMM_LEVELS_PCT if level is None else (level,)
            start = best[10] if level is None else point
            point, error = compass_search(partial(errors.mean, name, levels), start, sizes)
            best[level], errors_pct[name, level] = point, error
            found[level] |= _values(name, point)
            notes += _doubts(name, level, point, error)
    progress("Tuning", len(errors_pct), len(errors_pct))
    gains = GainTable(
        source=describe_trials(scenario, signals),
        max_delay_s=case.conditions.max_delay_s,
        no_comm=Gains(**found[None]),
        comm=tuple(Level(blocked_pct=level, **found[level]) for level in LEVELS_PCT),
    )
    return Tuning(gains, errors_pct, tuple(notes))


def compass_search(
    error: Callable[[Point], float], start: Point, sizes: Sequence[int]
) -> tuple[Point, float]:
    """Walk along each axis while the error falls, until no step helps. `error` should cache."""
    best, least = start, error(start)
    settled = None
    while best != settled:
        settled = best
        for axis, size in enumerate(sizes):
            for step in (1, -1):
                while 0 <= best[axis] + step < size:
                    point = (*best[:axis], best[axis] + step, *best[axis + 1 :])
                    if not (value := error(point)) < least * (1 - _LEAST_IMPROVEMENT):
                        break
                    best, least = point, value
    return best, least


class _Errors:
    """Each tracker's mean error at a blocking level and a point of its lattice, found once."""

    def __init__(self, case: Case, signals: list[Signal], workers: Workers) -> None:
        scenario = self._scenario = case.scenario
        self._plate, self._workers = CopperPlate.of(case), workers
        self._timelines = [
            Timeline.of(
                s.values, load_outdoor(scenario, s), case.population, scenario.contract_amplitude
            )
            for s in signals
        ]
        self._timelines = [each for each in self._timelines if each.baseline_kw.any()]
        self._transitions: Transitions | None = None
        if (path := scenario.transitions) is not None:
            self._transitions = read_transitions(
                path, scenario.intervals, case.conditions.lockout_s
            )
        self._known: dict[tuple[TrackerName, int, Point], float] = {}

    def mean(self, name: TrackerName, levels_pct: Sequence[int], point: Point) -> float:
        for level in levels_pct:
            if (name, level, point) not in self._known:
                self._known[name, level, point] = self._measure(name, level, point)
        return fmean(self._known[name, level, point] for level in levels_pct)

    def _measure(self, name: TrackerName, level_pct: int, point: Point) -> float:
        unused = {"pi_gain": 1.0, "pi_integral_s": 100.0, "aggregate_gain": 1.0}
        gains = Gains(**unused | _values(name, point))
        tracker = partial(
            make_tracker,
            name,
            gains=GainTable.constant(gains, self._plate.world.max_delay_s),
            transitions=self._transitions,
            intervals=self._scenario.intervals,
        )
        jobs = [_Trial(self._plate, timeline, tracker, level_pct) for timeline in self._timelines]
        return fmean(error for _, error in self._workers(_error_pct, jobs))


def _error_pct(trial: _Trial) -> float:
    plate, timeline = trial.plate, trial.timeline
    houses = np.random.default_rng(plate.seed).permutation(len(plate.population))
    blocked = houses[: len(houses) * trial.blocked_pct // 100]
    power_kw = plate.track(trial.tracker(plate.facts), timeline, blocked)
    scored = slice(LEAD_IN_TICKS, None)
    baseline_kw = float(timeline.baseline_kw[scored].mean())
    return rms_error_pct(timeline.target_kw[scored], power_kw[scored], baseline_kw)


def _values(name: TrackerName, point: Point) -> dict[str, float]:
    return {gain: axis[n] for (gain, axis), n in zip(LATTICES[name].items(), point, strict=True)}


def _doubts(name: TrackerName, level_pct: int | None, point: Point, error_pct: float) -> list[str]:
    where = "with no communication" if level_pct is None else f"with {level_pct} % blocked"
    doubts = [
        f"{where}, {gain} = {axis[n]:g} is at the end of the range searched"
        for (gain, axis), n in zip(LATTICES[name].items(), point, strict=True)
        if n in (0, len(axis) - 1)
    ]
    if error_pct > _POOR_PCT:
        doubts.append(
            f"{where}, {name}'s least error is {error_pct:.1f} %: the fleet is too small or the "
            "amplitude too large for it"
        )
    return doubts


def _check_apart(signals: list[Signal], begins: datetime, ends: datetime) -> None:
    for number, signal in enumerate(signals, 1):
        start = signal.start and signal.start.replace(tzinfo=None)
        if start and start < ends and begins < start + timedelta(minutes=signal.minutes):
            raise InputError(
                f"trial {number}, from {start:%Y-%m-%d %H:%M}, lies in the test hours "
                f"({begins:%Y-%m-%d %H:%M} to {ends:%Y-%m-%d %H:%M}), and gains tuned there would "
                "flatter a study of them; choose another --start, fewer --trials, or another "
                "--hold-out"
            )
