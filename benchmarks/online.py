"""The online operator over many hours, seeds, trackers and feeders.

python -m benchmarks.online [--start T] [--hours N] [--seeds 0 1 2] [--only TEXT]

The defaults are the test hours. Develop on others. Exits with status 1 if a target is missed.
"""

import argparse
import sys
from collections import Counter
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from statistics import mean
from typing import Any

from benchmarks.live import DATA
from feedersafe.signals import read_signal
from feedersafe.system.workers import local_processes
from simulator.engine.recorded_plant import run_uncontrolled
from simulator.engine.simulation import simulate
from simulator.scenario import load_scenario
from simulator.setup.case import Case

R1 = "R1-12.47-1"
FEEDERS = (R1, "R1-12.47-2", "R2-12.47-2", "builtin-stressed")
ROWS = [(f, "paper", tracker) for f in FEEDERS for tracker in ("stack", "aggregate", "pi")]
ROWS.insert(3, (R1, "field", "stack"))
#: The most that the mean of each figure may be. Any other row must have no violation.
TARGETS = {
    (R1, "paper", "stack"): {"rms_error_pct": 0.1, "overridden_pct": 1, "restricted_pct": 3},
    (R1, "paper", "aggregate"): {"rms_error_pct": 0.7},
    (R1, "field", "stack"): {"rms_error_pct": 1, "violation_ticks_pct": 0.1},
}
FIELD_EXCESS = {"undervoltage": 0.005, "overvoltage": 0.005, "line": 0.02, "transformer": 0.02}
LIMITS = {"undervoltage": 0.95, "overvoltage": 1.05, "line": 1.0, "transformer": 1.0}
FIGURES = ("rms_error_pct", "restricted_pct", "overridden_pct", "violation_ticks_pct")

Row = tuple[str, str, str]
Summary = dict[str, Any]


@dataclass(frozen=True)
class Job:
    data: Path
    row: Row
    seed: int
    starts: tuple[datetime, ...]


def run_hours(job: Job) -> list[Summary]:
    feeder, profile, tracker = job.row
    path = job.data / "signals/regd-2020-07.csv"
    signals = [read_signal(path, start=start, minutes=60) for start in job.starts]
    scenario = load_scenario(
        feeder=feeder if "builtin" in feeder else job.data / f"feeders/gridlabd/{feeder}.glm",
        profile=profile,
        tracker=tracker,
        seed=job.seed,
    )
    case = Case.prepare(scenario, signals[0])
    uncontrolled = run_uncontrolled(case)
    # One tracker is enough to show that the hours put the feeder at risk.
    compare = tracker == "stack" and profile == "paper"
    return [
        simulate(case.but(signal), uncontrolled=uncontrolled, compare=compare).summary
        | {"trial": f"seed {job.seed}, {signal.start}"}
        for signal in signals
    ]


def show(row: Row, runs: list[Summary]) -> bool:
    means = {name: mean(run[name] for run in runs) for name in FIGURES}
    violations = [(run["trial"], v) for run in runs for v in run["violations"]]
    allowed = FIELD_EXCESS if row[1] == "field" else dict.fromkeys(LIMITS, 0.0)
    met = all(abs(v["worst"] - LIMITS[v["kind"]]) <= allowed[v["kind"]] for _, v in violations)
    met &= all(means[name] <= most for name, most in TARGETS.get(row, {}).items())
    unprotected = Counter(v["kind"] for run in runs for v in run["violations_without_safety"] or ())
    cells = [
        *row,
        len(runs),
        *(f"{means[name]:.3f} ({max(run[name] for run in runs):.3f})" for name in FIGURES),
        len(violations),
        ", ".join(f"{count} {kind}" for kind, count in unprotected.most_common()),
        "yes" if met else "NO",
    ]
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    for trial, v in violations[:10]:
        print(f"  {trial}: {v['kind']} {v['element']} {v['worst']:.4f} for {v['seconds']:.0f} s")
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--start", type=datetime.fromisoformat, default="2020-07-16T10:00")
    parser.add_argument("--hours", type=int, default=10)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--only", default="", help="only the rows whose name holds this")
    options = parser.parse_args()
    starts = tuple(options.start + timedelta(hours=hour) for hour in range(options.hours))
    rows = [row for row in ROWS if options.only in " ".join(row)]
    jobs = [Job(options.data, row, seed, starts) for row in rows for seed in options.seeds]
    print("Means, with the worst run in brackets.\n")
    headings = (
        "feeder",
        "profile",
        "tracker",
        "runs",
        *FIGURES,
        "violations",
        "no operator",
        "met",
    )
    print("| " + " | ".join(headings) + " |\n" + "|---" * len(headings) + "|")
    runs: dict[Row, list[Summary]] = {row: [] for row in rows}
    met = []
    with local_processes() as workers:
        for index, summaries in workers(run_hours, jobs):
            row = jobs[index].row
            runs[row] += summaries
            if len(runs[row]) == len(starts) * len(options.seeds):
                met.append(show(row, runs[row]))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
