"""The search for a fleet's capacity."""

from feedersafe.errors import InputError
from feedersafe.scores import QUALIFYING_SCORE, pjm_scores
from feedersafe.signals import Signal
from feedersafe.system.progress import Progress, silent
from feedersafe.system.workers import local_processes
from simulator.capacity.criteria import MAX_ERROR_PCT
from simulator.capacity.curve import BISECTIONS, GRID, Point
from simulator.capacity.passes import Passes, Request, ScoreKind
from simulator.capacity.result import NO_OPERATOR, Capacity
from simulator.engine.simulation import TrackerFactory
from simulator.scenario import Scenario
from simulator.setup.feeders import load_feeders
from simulator.setup.homes.household_file import load_households
from simulator.setup.timeline import load_signal, with_outdoor

_LEAST_MINUTES = {"current": 5, "composite": 10}
_TASK = "Trying offers"


def find_capacity(
    scenario: Scenario,
    *,
    score: float = QUALIFYING_SCORE,
    score_kind: ScoreKind = "current",
    tracker: TrackerFactory | None = None,
    workers: int = 1,
    progress: Progress = silent,
    max_error_pct: float = MAX_ERROR_PCT,
) -> Capacity:
    """The most regulation that is delivered safely, with the operator and without.

    An offer is delivered if it reaches `score`, with an RMS error of at most `max_error_pct`.
    Several `workers` are processes, which need a `tracker` that can be pickled, and a calling
    script that has an `if __name__ == "__main__"` guard.
    """
    return Search(scenario, score, score_kind, tracker, max_error_pct).run(workers, progress)


class Search:
    """As `find_capacity`, for a caller that wants the result so far after an interruption."""

    def __init__(
        self,
        scenario: Scenario,
        score: float = QUALIFYING_SCORE,
        score_kind: ScoreKind = "current",
        tracker: TrackerFactory | None = None,
        max_error_pct: float = MAX_ERROR_PCT,
    ) -> None:
        if not 0 < max_error_pct <= 100:
            raise InputError(
                f"the RMS error should be above 0 and at most 100 %, not {max_error_pct:g}"
            )
        if not 0 < score <= 1:
            raise InputError(f"the score should be above 0 and at most 1, not {score:g}")
        if score_kind not in _LEAST_MINUTES:
            raise InputError(f"the kind of score should be current or composite, not {score_kind}")
        if scenario.event:
            raise InputError("event: capacity is of regulation; run a peak event with simulate")
        if scenario.safety == NO_OPERATOR:
            # No operator is the other half of every comparison.
            scenario = scenario.but(safety="online")
        signal = load_signal(scenario)
        check_scorable(signal, score_kind)
        (signal, outdoor_c), feeders = with_outdoor(scenario, signal), load_feeders(scenario)
        loads = load_households(scenario)
        self._passes = Passes(scenario, signal, outdoor_c, feeders, score_kind, tracker, loads)
        self.case = self._passes.case
        self.case.refuse_if_idle()
        self._score, self._max_error_pct = score, max_error_pct
        self._points: list[Point] = []

    def run(self, workers: int = 1, progress: Progress = silent) -> Capacity:
        """Each round follows from those before it, so the result does not depend on `workers`."""
        if workers < 1:
            raise InputError(f"the number of workers should be at least 1, not {workers}")
        requests = self._next_round()
        expected = len(requests) + 2 * BISECTIONS
        progress(_TASK, 0, expected)
        with local_processes(workers) as run:
            while requests:
                for _, point in run(self._passes.run, requests):
                    self._points.append(point)
                    progress(_TASK, len(self._points), max(expected, len(self._points) + 1))
                requests = self._next_round()
        progress(_TASK, len(self._points), len(self._points))
        return self.result()

    def result(self, stopped: str | None = None) -> Capacity:
        points = sorted(self._points, key=lambda point: (point.safety, point.amplitude))
        asked = self._score, self._passes.score_kind
        return Capacity(self.case, *asked, tuple(points), stopped, self._max_error_pct)

    def _next_round(self) -> list[Request]:
        scenario, curves = self.case.scenario, self.result().curves
        tried = {(point.safety, point.amplitude) for point in self._points}
        own = (
            {scenario.contract_amplitude} - {0}
            if "amplitude" in scenario.model_fields_set and not scenario.self_planned
            else set()
        )
        grid = [(safety, amplitude) for amplitude in sorted({*GRID, *own}) for safety in curves]
        if untried := [request for request in grid if request not in tried]:
            return untried
        if halves := [(safety, a) for safety, c in curves.items() if (a := c.next_amplitude())]:
            return halves
        # Whether the operator or the fleet cost the score shows in the same offer with no operator.
        stopper = curves[scenario.safety].stopper
        if stopper and stopper.safe and (NO_OPERATOR, stopper.amplitude) not in tried:
            return [(NO_OPERATOR, stopper.amplitude)]
        return []


def check_scorable(signal: Signal, score_kind: ScoreKind) -> None:
    if pjm_scores(signal.values, signal.values, 0, 1).as_dict()[score_kind] is None:
        raise InputError(
            f"{signal.label}: PJM's {score_kind} score needs {_LEAST_MINUTES[score_kind]} "
            "minutes or more of a signal that moves; raise --minutes, or give another --start"
        )
