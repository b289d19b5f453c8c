"""Running the period at one amplitude after another, here or in a worker process."""

import secrets
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Literal

from feedersafe.arrays import Floats
from feedersafe.errors import PowerFlowError
from feedersafe.feeder import Feeder
from feedersafe.signals import Signal
from simulator.capacity.criteria import is_material
from simulator.capacity.curve import Point
from simulator.engine.recorded_plant import run_uncontrolled
from simulator.engine.recording import Recording
from simulator.engine.run import Run
from simulator.engine.simulation import TrackerFactory, simulate
from simulator.report.constraints import guarded_ticks
from simulator.scenario import Scenario
from simulator.setup.case import Case
from simulator.setup.homes.household_file import HouseholdLoads

ScoreKind = Literal["current", "composite"]
#: A safety controller's name, and an amplitude.
Request = tuple[str, float]


@dataclass
class Passes:
    """The inputs of a search. A worker gets them as data, so no file is read twice."""

    scenario: Scenario
    signal: Signal
    outdoor_c: Floats
    feeders: list[Feeder]
    score_kind: ScoreKind
    tracker: TrackerFactory | None = None
    loads: HouseholdLoads | None = None
    token: str = field(default_factory=secrets.token_hex)

    def __reduce__(self) -> tuple[Any, ...]:
        # What has been built holds compiled code and cannot travel, so each worker builds its own.
        return _received, (type(self), {one.name: getattr(self, one.name) for one in fields(self)})

    @cached_property
    def case(self) -> Case:
        return Case.build(self.scenario, self.signal, self.outdoor_c, self.feeders, self.loads)

    @cached_property
    def uncontrolled(self) -> Recording:
        return run_uncontrolled(self.case)

    def run(self, request: Request) -> Point:
        safety, amplitude = request
        case, uncontrolled = self.case.but(safety=safety, amplitude=amplitude), self.uncontrolled
        point = Point(safety, amplitude, round(amplitude * baseline_kw(case), 1))
        try:
            run = simulate(case, tracker=self.tracker, uncontrolled=uncontrolled)
        except PowerFlowError:
            # The feeder was solved with no control, so it is the offer that made it collapse.
            return point
        return measured(point, run, self.score_kind)


def measured(point: Point, run: Run, score_kind: ScoreKind) -> Point:
    """The point with its run's figures."""
    return replace(
        point,
        score=run.summary["scores"][score_kind],
        rms_error_pct=run.summary["rms_error_pct"],
        restricted_pct=run.summary["restricted_pct"],
        violations=len(run.violations),
        worsened_violations=len(run.worsened_violations),
        harm=run.total_harm.controlled,
        uncontrolled_harm=run.total_harm.uncontrolled,
        **_constraints(run),
    )


#: A review has a case for each of its hours and seeds.
_MOST_KEPT = 12
_latest: dict[str, Passes] = {}


def _received(kind: type[Passes], inputs: dict[str, Any]) -> Passes:
    """The same object for each job of one search, so that a worker builds the case once."""
    passes = _latest.pop(inputs["token"], None) or kind(**inputs)
    _latest[passes.token] = passes
    if len(_latest) > _MOST_KEPT:
        del _latest[next(iter(_latest))]
    return passes


def baseline_kw(case: Case) -> float:
    return float(case.timeline.baseline_kw[-len(case.signal.values) :].mean())


def _constraints(run: Run) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if longest := max(run.violations, key=lambda violation: violation.seconds, default=None):
        found["violation_kind"] = longest.kind
        found["violation_element"] = run.element(longest.feeder, longest.element)
    if worse := next((r for r in run.added if r.effect != "caused" and is_material(r)), None):
        found["worsened_kind"], found["worsened_element"] = worse.kind, worse.element
    for constraint, _ in guarded_ticks(run).most_common(1):
        found["guarded_kind"], found["guarded_element"] = constraint.kind, constraint.name(run)
    return found
