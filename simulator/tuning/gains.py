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

from aggregator_server.tracking.gains import Gains, GainTable, Level
from aggregator_server.tracking.tracker import FleetFacts, Tracker
from aggregator_server.tracking.trackers import make_tracker, read_transitions
from aggregator_server.tracking.transitions import Transitions
from feedersafe.choices import TrackerName
from feedersafe.errors import InputError
from feedersafe.scores import rms_error_pct
from feedersafe.signals import Signal
from feedersafe.system.progress import Progress, silent
from feedersafe.system.workers import Workers, in_this_process
from simulator.scenario import Scenario
from simulator.setup.case import Case
from simulator.setup.timeline import LEAD_IN_TICKS, Timeline, load_outdoor
from simulator.setup.trials import describe_trials, trial_signals
from simulator.tuning.copper_plate import CopperPlate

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
    case = Case.prepare(scenario, signals[0])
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
