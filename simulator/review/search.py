"""Running a review: its hours and trials, both searches, and the search without some homes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from feedersafe.errors import InputError, PowerFlowError
from feedersafe.signals import Signal, synthetic_signal
from feedersafe.system.progress import Progress, silent
from feedersafe.system.workers import Workers, local_processes
from simulator.capacity.passes import baseline_kw
from simulator.capacity.result import NO_OPERATOR
from simulator.capacity.search import check_scorable
from simulator.engine.peak_event import USUAL_SETBACK_C
from simulator.engine.simulation import TrackerFactory
from simulator.review.hours import Hour, load_weather, shape_notes, worst_hours
from simulator.review.ladder import Ladder, sizes_up_to
from simulator.review.leaving_out import choose_left_out
from simulator.review.result import OPERATOR, Advice, Review
from simulator.review.trials import Job, Period, Trial, choose_trials, do
from simulator.scenario import Scenario, World
from simulator.setup.case import Case
from simulator.setup.feeders import as_planned, load_feeders, with_feeders_limits
from simulator.setup.homes.household_file import load_households
from simulator.setup.homes_on_feeders import design_c
from simulator.setup.timeline import ANY_AFTERNOON, load_signal, run_start
from simulator.setup.trials import trial_signals

SEEDS, MAX_SEEDS = 3, 20
#: The length of a trial, unless the scenario sets `minutes`. An event lasts twice as long, and so
#: does its recovery.
MINUTES = 30.0
_LONGEST_EVENT_MINUTES = 240
#: About so many passes find a size, besides those that then check it.
_SEARCH_PASSES = 6


def review(
    scenario: Scenario,
    kw: float,
    *,
    seeds: int = SEEDS,
    tracker: TrackerFactory | None = None,
    workers: int = 1,
    progress: Progress = silent,
) -> Review:
    """Whether the scenario's homes may offer `kw`, and if not, how much.

    `tracker` takes the place of the honest aggregator's. Several `workers` are processes, which
    need a calling script that has an `if __name__ == "__main__"` guard.
    """
    return Reviewer(scenario, kw, seeds, tracker).run(workers, progress)


class Reviewer:
    """Making one reads and checks every input, and finds the hours. `run` simulates them."""

    def __init__(
        self,
        scenario: Scenario,
        kw: float,
        seeds: int = SEEDS,
        tracker: TrackerFactory | None = None,
    ) -> None:
        _check(scenario, kw, seeds)
        scenario = as_planned(scenario)
        if not scenario.event and "minutes" not in scenario.model_fields_set:
            scenario = scenario.but(minutes=MINUTES)
        self._asked_kw, self._tracker = float(kw), tracker
        self._minutes = MINUTES if scenario.event else scenario.minutes
        self._seeds = range(scenario.seed, scenario.seed + seeds)
        self._signals = _signals(scenario.but(event=None, minutes=self._minutes), self._seeds)
        start = run_start(scenario, self._signals[0])
        year = (start or ANY_AFTERNOON).year
        weather = load_weather(scenario, year)
        # A planning model has the loads of the year's peak, so no hour may lie beyond it.
        way = min if scenario.homes.mode == "heat" else max
        if scenario.design_c is None:
            extreme_c = way(design_c(scenario), *weather.outdoor_c.round(1).tolist())
            scenario = scenario.but(design_c=extreme_c)
        self._feeders, self._loads = load_feeders(scenario), load_households(scenario)
        self.scenario = with_feeders_limits(scenario, self._feeders)
        self._periods: dict[tuple[Hour, int, bool, tuple[str, ...]], Period] = {}

        untimed = {"load_shapes": False, "household_clock": False, "cars": 0, "enrolled": 1}
        design = Trial(Hour("design load", None, design_c(scenario), 0, 0), scenario.seed)
        self._probe = self._built(design, self._new_period(design, **untimed))
        self.hours = worst_hours(self.scenario, self._probe, weather, year, kw)
        self.trials = choose_trials(self.hours, self._seeds)
        self.case = self._built(self.trials[0], self._period(self.trials[0]))
        self.case.refuse_if_idle()
        notes = [*weather.notes, *shape_notes(scenario, self._feeders[0], self.hours)]
        if tracker:
            notes.append("the honest aggregator is the caller's own, which no command repeats")
        self.notes = (*self.case.notes, *notes)

    def run(self, workers: int = 1, progress: Progress = silent) -> Review:
        """Each round follows from those before it, so the result does not depend on `workers`."""
        if workers < 1:
            raise InputError(f"the number of workers should be at least 1, not {workers}")
        sizes_kw = sizes_up_to(min(self._asked_kw, max(math.floor(baseline_kw(self.case)), 1)))
        # With no operator nothing holds a hostile aggregator to any size, so it sets none.
        guarded = Ladder(OPERATOR, sizes_kw, self.trials)
        honest = [trial for trial in self.trials if not trial.attack]
        free = Ladder(NO_OPERATOR, sizes_kw, sorted(honest, key=lambda trial: not trial.is_full))
        with local_processes(workers) as run:
            self._rounds(run, _comparison(guarded, free, self.trials), progress, "Reviewing", 2)
            result = Review(self.scenario, self.case, self._asked_kw, self.notes, guarded, free)
            return replace(result, advice=self._advice(result, run, progress))

    def _advice(self, result: Review, run: Workers, progress: Progress) -> Advice | None:
        """Leaving homes out helps only where a limit is breached. An operator holds them anyway."""
        for ladder in result.deciding, result.free:
            if ladder.stopper and ladder.stopper.breaches:
                break
        else:
            return None
        sizes_kw = ladder.sizes_kw
        chosen = choose_left_out(self._probe, ladder.failures, baseline_kw(self.case), sizes_kw[-1])
        if not chosen:
            return None
        left_out = (*self.scenario.left_out, *(one.meter for one in chosen))
        again = Ladder(ladder.safety, sizes_kw, ladder.trials)
        try:
            self._rounds(run, _descent([again]), progress, "Leaving homes out", 1, left_out)
        except InputError:
            return None  # With few homes enrolled, a seed may have no others.
        return Advice(ladder.safety, tuple(chosen), ladder.limit_kw, again.limit_kw)

    def _rounds(
        self,
        run: Workers,
        rounds: Iterator[list[tuple[Ladder, Trial, float]]],
        progress: Progress,
        task: str,
        searches: int,
        left_out: tuple[str, ...] | None = None,
    ) -> None:
        expected, counter, done = searches * (len(self.trials) + _SEARCH_PASSES), count(1), 0
        progress(task, 0, expected)
        for asked in rounds:
            jobs = [Job(self._period(t, left_out), t, one.safety, kw) for one, t, kw in asked]
            for n, outcome in run(do, jobs):
                asked[n][0].add(outcome)
                done = next(counter)
                progress(task, done, max(expected, done + _SEARCH_PASSES))
        progress(task, done, done)

    def _period(self, trial: Trial, left_out: tuple[str, ...] | None = None) -> Period:
        left_out = left_out or self.scenario.left_out
        if (key := (trial.hour, trial.seed, trial.is_event, left_out)) not in self._periods:
            self._periods[key] = self._new_period(trial, left_out=left_out)
        return self._periods[key]

    def _new_period(self, trial: Trial, **changes: Any) -> Period:
        """The trial's hour in steady weather, on the feeder's clock and not on the signal's."""
        given, hour = self.scenario, trial.hour
        world = given.world.model_dump(exclude_unset=True, exclude={"outdoor_file"})
        world |= {"outdoor_c": hour.outdoor_c, "outdoor_ramp_c_per_hour": 0.0}
        if trial.is_event and not given.conditions.event_allowance_c:
            world.setdefault("event_allowance_c", USUAL_SETBACK_C)
        scenario = given.model_copy(update={"world": World.model_validate(world)}).but(
            seed=trial.seed, start=None, prices=None, amplitude=0.0, **self._span(trial), **changes
        )
        signal = self._signals[self._seeds.index(trial.seed)]
        if trial.is_event:
            signal = synthetic_signal(scenario.minutes)
        signal = replace(signal, start=hour.start)
        outdoor_c = np.full(len(signal.values), hour.outdoor_c)
        return Period(
            scenario, signal, outdoor_c, self._feeders, "current", self._tracker, self._loads
        )

    def _span(self, trial: Trial) -> dict[str, Any]:
        if not trial.is_event:
            return {"event": None, "minutes": self._minutes}
        if self.scenario.event:
            return {}
        minutes = min(2 * self._minutes, _LONGEST_EVENT_MINUTES)
        event = {"start_min": minutes / 6, "minutes": minutes}
        return {"event": event, "minutes": minutes / 6 + 2 * minutes}

    def _built(self, trial: Trial, period: Period) -> Case:
        try:
            return period.case
        except PowerFlowError as error:
            raise PowerFlowError(
                f"at {trial.hour.name}, {trial.hour.outdoor_c:g} °C, with no control: {error}"
            ) from None


def _descent(ladders: Sequence[Ladder]) -> Iterator[list[tuple[Ladder, Trial, float]]]:
    while asked := [(ladder, *run) for ladder in ladders for run in ladder.next_runs()]:
        yield asked


def _comparison(
    guarded: Ladder, free: Ladder, trials: Sequence[Trial]
) -> Iterator[list[tuple[Ladder, Trial, float]]]:
    yield from _descent([guarded, free])
    # Whether the operator or the fleet spoiled a delivery shows in that trial with no operator.
    stopper = guarded.stopper
    if stopper and stopper.point.safe and (stopper.trial, stopper.kw) not in free.outcomes:
        yield [(free, stopper.trial, stopper.kw)]
        yield from _descent([free])
    yield [(free, trial, free.limit_kw or free.sizes_kw[0]) for trial in trials if trial.attack]


def _check(scenario: Scenario, kw: float, seeds: int) -> None:
    if not 0 < kw < math.inf:
        raise InputError(f"--kw should be the kW that is asked for, above 0, not {kw:g}")
    if not 1 <= seeds <= MAX_SEEDS:
        raise InputError(f"--seeds should be from 1 to {MAX_SEEDS}, not {seeds}")
    if len(scenario.feeder) > 1:
        raise InputError("a review is of one feeder; review each with its share of the kW")
    if scenario.tracker == "none":
        raise InputError("tracker: a review needs an aggregator; leave out --tracker none")
    if scenario.safety not in (OPERATOR, NO_OPERATOR):
        raise InputError(
            f"safety: {scenario.safety} must know the signal in advance, so no utility could rely "
            "on it; a review takes online or none"
        )


def _signals(scenario: Scenario, seeds: range) -> list[Signal]:
    """One for each seed: a file's periods in turn, or its first for all if it is too short."""
    if scenario.signal is None:
        signals = [replace(load_signal(scenario.but(seed=seed)), notes=()) for seed in seeds]
    else:
        try:
            signals = trial_signals(scenario, len(seeds))
        except InputError:
            first = load_signal(scenario)
            note = f"{first.label}: it has too few periods, so every seed follows the first"
            signals = [replace(first, notes=(*first.notes, note))] * len(seeds)
    for signal in signals:
        check_scorable(signal, "current")
    return signals
