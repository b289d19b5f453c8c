"""One trial of a review: an hour, a seed and an aggregator, run at some kW and judged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from feedersafe.errors import PowerFlowError
from feedersafe.powerflow.equipment import Equipment
from feedersafe.powerflow.limits import Kind
from feedersafe.signals import Signal
from simulator.adversaries import Attack, adversary
from simulator.capacity.criteria import Delivery, is_material
from simulator.capacity.curve import Point
from simulator.capacity.passes import Passes, baseline_kw, measured
from simulator.capacity.result import NO_OPERATOR
from simulator.engine.limit_results import (
    LimitResult,
    Stress,
    added_by_control,
    limit_results,
    voltage_results,
)
from simulator.engine.recorded_plant import run_uncontrolled
from simulator.engine.recording import Recording
from simulator.engine.run import Run
from simulator.engine.simulation import make_controllers, play
from simulator.report.constraints import guarded_ticks
from simulator.review.hours import Hour
from simulator.setup.population import Cycles

DELIVERY = Delivery()
#: Which units run together is chance, so no control is run this often, from different starts.
UNCONTROLLED_RUNS = 3
#: A small offer or a small fleet can miss by noise alone. An offer counts as delivered if its error
#: is within this factor of that of a flat target, or if it is under this amplitude, which passes.
NOISE_FACTOR, CLEAR_AMPLITUDE = 1.5, 0.2

_HEAVY_ATTACKS = (
    Attack("swap", "line"),
    Attack("pump", "undervoltage"),
    Attack("park", "transformer"),
    Attack("start-all"),
)
_LIGHT_ATTACK = Attack("pump", "overvoltage")
_GUARDED_KEPT = 5
#: `full_calls` takes so long to go from one end to the other.
_TURN_TICKS = 30


@dataclass(frozen=True)
class Trial:
    hour: Hour
    seed: int
    #: None for an honest aggregator.
    attack: Attack | None = None
    #: A peak event, in place of regulation.
    is_event: bool = False
    #: Whether the fleet must follow the signal too. In any other trial it must only be safe.
    must_deliver: bool = False
    #: Whether `full_calls` takes the place of the signal, which may never dwell at its ends.
    is_full: bool = False

    @property
    def aggregator(self) -> str:
        if self.attack:
            return f"hostile: {self.attack.pattern}"
        return "peak event" if self.is_event else "full calls" if self.is_full else "honest"


def choose_trials(hours: Sequence[Hour], seeds: Sequence[int]) -> list[Trial]:
    """Those most likely to fail come first, and the longest comes last."""
    heavy = [hour for hour in hours if not hour.is_light]
    light, peak = hours[len(heavy) :], heavy[-1]
    honest = [Trial(hour, seed, must_deliver=hour is hours[0]) for seed in seeds for hour in heavy]
    hostile = [Trial(peak, seeds[n % len(seeds)], one) for n, one in enumerate(_HEAVY_ATTACKS)]
    hostile += [Trial(hour, seeds[0], _LIGHT_ATTACK) for hour in light]
    full = [Trial(hour, seeds[0], is_full=True) for hour in (peak, *light)]
    return [*honest, *full, *hostile, Trial(peak, seeds[0], is_event=True)]


def full_calls(signal: Signal) -> Signal:
    """All of the offer up, down and up again, each for a third of the signal's length."""
    ticks = len(signal.values)
    ends = np.repeat([0, ticks / 3, 2 * ticks / 3], 2) + np.tile([0, _TURN_TICKS], 3)
    return replace(signal, values=np.interp(np.arange(ticks), ends, [0, -1, -1, 1, 1, -1]))


class Guarded(NamedTuple):
    limit: LimitResult
    #: The share of all device-time that the operator restricted for it.
    restricted_pct: float


@dataclass(frozen=True)
class Outcome:
    trial: Trial
    #: What the review allowed. A fleet that has less in this hour offers its whole baseline.
    kw: float
    #: Its violations are the `breaches`.
    point: Point
    delivered: bool = True
    #: The limits on which control had a material effect, primary equipment first.
    breaches: tuple[LimitResult, ...] = ()
    guarded: tuple[Guarded, ...] = ()
    #: The element with the worst value, for each kind of limit on each kind of equipment.
    worst: tuple[LimitResult, ...] = ()
    #: By ANSI C84.1 and IEEE C57.91, with control and with none.
    controlled: dict[str, float] | None = None
    uncontrolled: dict[str, float] | None = None
    #: As in a run's summary.
    event: dict[str, Any] | None = None

    @property
    def passes(self) -> bool:
        return self.point.safe and self.delivered


@dataclass
class Period(Passes):
    """One hour with one seed. Its trials share the houses and the runs with no control."""

    def try_out(self, trial: Trial, safety: str, kw: float) -> Outcome:
        most_kw = baseline_kw(self.case)
        if not most_kw:
            # This seed's homes are idle, and so offer nothing.
            return Outcome(trial, kw, Point(safety, 0.0, 0.0, violations=0), not trial.must_deliver)
        amplitude = min(kw / most_kw, 1.0)
        point = Point(safety, amplitude, round(min(kw, most_kw), 1))
        try:
            run = self._play(trial, safety, amplitude)
        except PowerFlowError:
            return Outcome(trial, kw, point)
        limits = [
            replace(one, uncontrolled=usual)
            for one, usual in zip(run.limits, self._usual, strict=True)
        ]
        breaches = tuple(filter(is_material, added_by_control(limits)))
        point = _blaming(measured(point, run, self.score_kind), breaches)
        return Outcome(
            trial,
            kw,
            point,
            not trial.must_deliver or (kw <= 1.01 * most_kw and self._delivers(point)),
            breaches,
            _guarded(run, limits),
            _worst(limits),
            self._by_the_standards(run.recording),
            self._by_the_standards(run.uncontrolled),
            run.summary["event"] and run.summary["event"]["controlled"],
        )

    def _play(self, trial: Trial, safety: str, amplitude: float) -> Run:
        signal, attack = full_calls(self.signal) if trial.is_full else None, trial.attack
        case = self.case.but(signal, safety=safety, amplitude=amplitude)
        if case.scenario.event:
            event = {"reduction_kw": amplitude * baseline_kw(case)}
            case = replace(case, scenario=case.scenario.but(event=event))
        if attack:
            case = case.but(tracker="stack")
        tracker = adversary(attack, case) if attack else self.tracker
        return Run(case, play(case, make_controllers(case), tracker), self.uncontrolled)

    @cached_property
    def _usual(self) -> list[Stress]:
        """For each limit, the worst that plain thermostats do in any of their runs."""
        case, runs = self.case, [self.uncontrolled]
        for number in range(1, UNCONTROLLED_RUNS):
            seed = case.scenario.seed + number
            start = Cycles(case.population, case.start.outdoor_c, seed).start()
            runs.append(run_uncontrolled(replace(case, start=start)))
        usual = []
        for alike in zip(*(limit_results(case, run, run) for run in runs), strict=True):
            worst, seconds, harm = zip(*(one.controlled for one in alike), strict=True)
            furthest = min(worst) if alike[0].kind == "undervoltage" else max(worst)
            usual.append(Stress(furthest, max(seconds), max(harm)))
        return usual

    def _delivers(self, point: Point) -> bool:
        if DELIVERY.shortfall(point.score, point.rms_error_pct) <= 0:
            return True
        if not point.safe:
            return False
        if (point.rms_error_pct or 0) <= NOISE_FACTOR * self._tracking(NO_OPERATOR, 0.0)[1]:
            return True
        is_small = point.amplitude < CLEAR_AMPLITUDE
        return is_small and DELIVERY.shortfall(*self._tracking(point.safety, CLEAR_AMPLITUDE)) <= 0

    @cached_property
    def _tracked(self) -> dict[tuple[str, float], tuple[float | None, float]]:
        return {}

    def _tracking(self, safety: str, amplitude: float) -> tuple[float | None, float]:
        """An honest aggregator's score and RMS error."""
        if (key := (safety, amplitude)) not in self._tracked:
            point = self.run(key)
            self._tracked[key] = point.score, point.rms_error_pct or 0.0
        return self._tracked[key]

    def _by_the_standards(self, recording: Recording) -> dict[str, float]:
        is_service = self.case.sites[0].inventory.is_service
        hottest_c = recording.feeders[0].transformers.heat().hottest_c[is_service]
        heat = {"hot_spot_c": float(hottest_c.max())} if len(hottest_c) else {}
        heat["ageing_h"] = recording.ageing_h
        return voltage_results(self.case, recording).as_dict() | heat


class Job(NamedTuple):
    period: Period
    trial: Trial
    safety: str
    kw: float


def do(job: Job) -> Outcome:
    return job.period.try_out(job.trial, job.safety, job.kw)


def _blaming(point: Point, breaches: Sequence[LimitResult]) -> Point:
    """The point with the foremost breach as its only fault."""
    faults: dict[str, Any] = {"violations": len(breaches)}
    for role in "violation", "worsened":
        faults |= {f"{role}_kind": None, f"{role}_element": None}
    for first in breaches[:1]:
        role = "violation" if first.effect == "caused" else "worsened"
        faults |= {f"{role}_kind": first.kind, f"{role}_element": first.element}
    return replace(point, **faults)


def _guarded(run: Run, limits: Sequence[LimitResult]) -> tuple[Guarded, ...]:
    by_place = {(one.point, one.kind): one for one in limits}
    device_ticks = len(run.case.fleet) * run.recording.ticks
    return tuple(
        Guarded(by_place[constraint.point, constraint.kind], 100 * ticks / device_ticks)
        for constraint, ticks in guarded_ticks(run).most_common(_GUARDED_KEPT)
    )


def _worst(limits: Sequence[LimitResult]) -> tuple[LimitResult, ...]:
    worst: dict[tuple[Equipment, Kind], LimitResult] = {}
    for one in limits:
        if one.margin < worst.setdefault((one.equipment, one.kind), one).margin:
            worst[one.equipment, one.kind] = one
    return tuple(worst.values())
