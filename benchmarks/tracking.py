"""How well `stack` and `aggregate` follow RegD in each world, with no operator.

    python -m benchmarks.tracking [--start T] [--hours N] [--only TEXT] [--twin]

Each hour is on R1-12.47-1 with its own seed, which is its hour of the day. The defaults are the
test hours: develop on others. GridLAB-D takes minutes for each hour, and `--twin` steps the quick
twins of its houses in their place. Exits with status 1 if a target is missed.
"""

import argparse
import sys
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from benchmarks.live import DATA
from feedersafe.scores import pjm_scores, rms_error_pct
from operator_server.controller import NoSafety
from simulator.engine.simulation import play
from simulator.scenario import load_scenario
from simulator.setup.case import Case
from simulator.setup.timeline import LEAD_IN_TICKS

WORLDS: dict[str, dict[str, Any]] = {
    "utility": {"profile": "utility"},
    "gridlabd": {"profile": "field", "houses": {"model": "gridlabd"}},
    "gridlabd-no-gains": {"profile": "field", "houses": {"model": "gridlabd", "indoor_gains": 0}},
    "heating": {"profile": "utility", "houses": {"mode": "heat"}},
    "paper": {"profile": "paper"},
}


class Row(NamedTuple):
    world: str
    amplitude: float
    tracker: str
    most_rms_pct: float = np.inf
    least_score: float = 0.0


ROWS = (
    Row("utility", 0.2, "stack", most_rms_pct=1.5),
    Row("utility", 0.2, "aggregate", most_rms_pct=3),
    Row("utility", 0.33, "stack", least_score=0.92),
    Row("utility", 0.33, "aggregate", least_score=0.88),
    Row("gridlabd", 0.33, "stack"),
    Row("gridlabd", 0.33, "aggregate", most_rms_pct=3),
    Row("gridlabd", 0.2, "stack"),
    Row("gridlabd-no-gains", 0.33, "stack"),
    Row("gridlabd-no-gains", 0.33, "aggregate"),
    Row("heating", 0.2, "stack"),
    Row("heating", 0.2, "aggregate"),
    Row("paper", 0.33, "stack", most_rms_pct=0.045),
    Row("paper", 0.33, "aggregate", most_rms_pct=0.35),
)


def prepare(world: str, start: datetime, twin: bool) -> Case:
    scenario = load_scenario(
        feeder=DATA / "feeders/gridlabd/R1-12.47-1.glm",
        signal=DATA / "signals/regd-2020-07.csv",
        start=start.isoformat(),
        seed=start.hour,
        safety="none",
        **WORLDS[world],
    )
    case = Case.prepare(scenario)
    return with_twins(case) if twin else case


def with_twins(case: Case) -> Case:
    if not (two_mass := case.population.two_mass):
        return case
    twins = replace(case.population, two_mass=replace(two_mass, gridlabd=None))
    return replace(case, population=twins)


def measure(case: Case, row: Row) -> tuple[float, float]:
    """The RMS error, and PJM's current score."""
    case = case.but(tracker=row.tracker, amplitude=row.amplitude)
    target_kw, baseline_kw = case.timeline.target_kw[LEAD_IN_TICKS:], case.timeline.baseline_kw[0]
    trace = target_kw, play(case, [NoSafety()]).series("power_kw"), baseline_kw
    return rms_error_pct(*trace), pjm_scores(*trace, row.amplitude * baseline_kw).current or 0.0


def show(row: Row, hours: list[tuple[float, float]]) -> bool:
    rms_pct, score = np.mean(hours, axis=0)
    met = bool(rms_pct <= row.most_rms_pct and score >= row.least_score)
    verdict = "" if row == Row(*row[:3]) else "yes" if met else "NO"
    each = " ".join(f"{hour[0]:.2f}" for hour in hours)
    cells = [*row[:3], f"{rms_pct:.3f}", f"{score:.3f}", verdict, each]
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--start", type=datetime.fromisoformat, default="2020-07-16T10:00")
    parser.add_argument("--hours", type=int, default=10)
    parser.add_argument("--only", default="", help="only rows that hold this, as 'utility 0.2'")
    parser.add_argument("--twin", action="store_true")
    options = parser.parse_args()
    chosen = [row for row in ROWS if options.only in " ".join(map(str, row[:3]))]
    print("| world | amplitude | tracker | RMS error, % | score | met | each hour's RMS error |")
    print("|---" * 7 + "|")
    met = []
    for world in dict.fromkeys(row.world for row in chosen):
        results: dict[Row, list[tuple[float, float]]] = {r: [] for r in chosen if r.world == world}
        for hour in range(options.hours):
            case = prepare(world, options.start + timedelta(hours=hour), options.twin)
            for row, hours in results.items():
                hours.append(measure(case, row))
        met += [show(row, hours) for row, hours in results.items()]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
