"""The online operator in the paper's world, against its targets and beside other operators.

python -m benchmarks.online [--start T] [--hours N] [--first-seed N] [--only TEXT ...]

Each hour has a seed of its own. The defaults are the test hours: develop on others. Rows are chosen
by a part of their name, such as `R2-12.47-2`, `envelopes` or `capacity`. Exits with status 1 if a
target is missed. `own_load` has the same operator on feeders as they are.
"""

import argparse
import sys
from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from statistics import mean

import numpy as np

import feedersafe
from benchmarks.envelopes import Envelopes
from benchmarks.live import DATA
from feedersafe.powerflow.limits import KINDS
from feedersafe.system.workers import local_processes
from simulator.engine.recorded_plant import run_uncontrolled
from simulator.engine.recording import Recording

R1 = "R1-12.47-1"
FEEDERS = (R1, "R1-12.47-2", "R2-12.47-2")
#: Each aggregator and operator. `attacks` is two attacks an hour, in turn.
PAIRS = ["stack online", "attacks online"]
ON_R1_ONLY = [
    *("aggregate online", "pi online", "stack none", "stack envelopes", "stack block"),
    *("stack mode-count", "attacks none", "attacks envelopes"),
]
MOST_RMS_PCT, MOST_MESSAGES = 0.15, 8.0

Figures = dict[str, float]


@dataclass(frozen=True)
class Job:
    data: Path
    feeder: str
    pairs: tuple[str, ...]
    start: datetime
    seed: int

    def case(self) -> feedersafe.Case:
        scenario = feedersafe.load_scenario(
            feeder=self.data / f"feeders/gridlabd/{self.feeder}.glm",
            signal=self.data / "signals/regd-2020-07.csv",
            start=self.start.isoformat(),
            seed=self.seed,
        )
        return feedersafe.Case.prepare(scenario)


def run_pair(
    case: feedersafe.Case, pair: str, uncontrolled: Recording, turn: int = 0
) -> feedersafe.Run:
    aggregator, operator = pair.split()
    tracker = None
    if aggregator == "attacks":
        pattern = feedersafe.ATTACKS[turn % len(feedersafe.ATTACKS)]
        tracker = feedersafe.adversary(feedersafe.Attack(pattern, KINDS[turn % len(KINDS)]), case)
    else:
        case = case.but(tracker=aggregator)
    controller = Envelopes if operator == "envelopes" else None
    case = case if controller else case.but(safety=operator)
    return feedersafe.simulate(
        case, tracker=tracker, controller=controller, uncontrolled=uncontrolled
    )


def run_hour(job: Job) -> list[tuple[str, Figures]]:
    case = job.case()
    uncontrolled, found = run_uncontrolled(case), []
    for pair in job.pairs:
        for turn in range(2 * job.seed, 2 * job.seed + 1 + pair.startswith("attacks")):
            run = run_pair(case, pair, uncontrolled, turn)
            messages = np.mean(run.recording.series("messages_to_devices"))
            figures = {
                "rms": run.summary["rms_error_pct"],
                "held": run.summary["restricted_pct"],
                "messages": 30 * messages / len(case.population),
                "caused": len(run.violations),
                "worsened": len(run.worsened_violations),
                "longest": max((violation.seconds for violation in run.violations), default=0),
                "harm": run.total_harm.controlled,
                "no control": run.total_harm.uncontrolled,
            }
            found.append((pair, figures))
    return found


def meets_targets(feeder: str, pair: str, runs: list[Figures]) -> bool:
    total = {name: sum(run[name] for run in runs) for name in runs[0]}
    met = [not total["caused"] + total["worsened"]]
    if pair == "stack online":
        met.append(total["messages"] / len(runs) <= MOST_MESSAGES)
        met.append(feeder != R1 or total["rms"] / len(runs) <= MOST_RMS_PCT)
    return all(met)


def show(feeder: str, pair: str, runs: list[Figures]) -> bool:
    judged = pair in PAIRS
    met = not judged or meets_targets(feeder, pair, runs)
    column = {name: [run[name] for run in runs] for name in runs[0]}
    cells = [
        *(feeder, *pair.split(), len(runs)),
        f"{mean(column['rms']):.3f} ({max(column['rms']):.2f})",
        *(f"{mean(column[name]):.1f}" for name in ("held", "messages")),
        *(
            f"{sum(column['caused']):.0f}",
            f"{sum(column['worsened']):.0f}",
            f"{max(column['longest']):.0f}",
        ),
        *(f"{mean(column[name]):.2f}" for name in ("harm", "no control")),
        ("yes" if met else "NO") if judged else "",
    ]
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    return met


def capacity(job: Job) -> str:
    """The last amplitude, in steps of 0.1, before one that breaks a limit or scores under 0.75."""
    case, most = job.case(), 0.0
    uncontrolled = run_uncontrolled(case)
    for tenths in range(1, 11):
        run = run_pair(case.but(amplitude=tenths / 10), job.pairs[0], uncontrolled)
        if run.violations or run.summary["scores"]["current"] < 0.75:
            break
        most = tenths / 10
    return f"{job.pairs[0]}: amplitude {most:g}, {most * run.summary['baseline_kw']:.0f} kW"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--start", type=datetime.fromisoformat, default="2020-07-16T10:00")
    parser.add_argument("--hours", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", default=[""])
    options = parser.parse_args()
    jobs = []
    for feeder in FEEDERS:
        pairs = PAIRS + ON_R1_ONLY * (feeder == R1)
        chosen = tuple(p for p in pairs if any(text in f"{feeder} {p}" for text in options.only))
        for hour in range(options.hours if chosen else 0):
            start, seed = options.start + timedelta(hours=hour), options.first_seed + hour
            jobs.append(Job(options.data, feeder, chosen, start, seed))
    headings = (
        *("feeder", "aggregator", "operator", "runs", "RMS, % (worst)", "held, %"),
        *(
            "messages a minute",
            "caused",
            "worsened",
            "longest, s",
            "harm",
            "with no control",
            "met",
        ),
    )
    print("| " + " | ".join(headings) + " |\n" + "|---" * len(headings) + "|")
    hours: defaultdict[str, list[list[tuple[str, Figures]]]] = defaultdict(list)
    met = []
    with local_processes() as workers:
        for index, found in workers(run_hour, jobs):
            job = jobs[index]
            (done := hours[job.feeder]).append(found)
            for pair in job.pairs if len(done) == options.hours else ():
                runs = [figures for hour in done for name, figures in hour if name == pair]
                met.append(show(job.feeder, pair, runs))
        if any(text in "capacity" for text in options.only):
            hour = Job(options.data, R1, (), options.start + timedelta(hours=3), 0)
            operators = ("none", "envelopes", "block", "mode-count", "online")
            for _, line in workers(
                capacity, [replace(hour, pairs=(f"stack {o}",)) for o in operators]
            ):
                print(f"Capacity on {R1} from {hour.start:%H:%M}, {line}", flush=True)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
