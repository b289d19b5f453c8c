"""The online operator on every public feeder that has homes, each at its own load.

python -m benchmarks.own_load [--start T] [--hours N] [--every N] [--only TEXT ...] [--workers N]

The profile is `utility`, and each hour's seed is its hour of the day. The defaults are the test
hours: develop on others. Every hour is run with the aggregator's own offers, with the same offers
and no operator, under one attack, and with wrong records. Rows are chosen by a part of their name,
such as `ckt5`, `30 %` or `GridLAB-D`. Exits with status 1 if a target is missed.
"""

import argparse
import sys
import tempfile
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import feedersafe
from aggregator_server.market.commitments import PERIOD_TICKS, Award, Schedule
from benchmarks.estimation import FEEDERS, WRONG_RECORDS
from benchmarks.live import DATA
from benchmarks.tracking import with_twins
from feedersafe.powerflow.limits import KINDS
from feedersafe.system.workers import local_processes
from operator_server.controller import NoSafety
from simulator.engine.simulation import make_loop
from simulator.setup.timeline import FIRST_TICK, LEAD_IN_TICKS

LIGHT_CKT5, GRIDLABD = "ckt5 at 65 %", "R1-12.47-1, GridLAB-D's houses"
MOST_SCORE_LOST, MOST_STARTS, LEAST_TRUE_ALARMS, LEAST_GRIDLABD_SCORE = 0.03, 1.15, 0.8, 0.9
MOST_HARM, MOST_HARM_WHEN_WRONGED = 1.05, 1.2
LEAST_OFFER = defaultdict(lambda: 0.08, dict.fromkeys(("R1-12.47-1", "J1", LIGHT_CKT5), 0.2))
#: An alarm is true if its element came within this much of its limit: in p.u., or of its rating.
VOLTAGE_TOLERANCE, RATING_TOLERANCE = 0.003, 0.03
COLUMNS = (
    "| feeder | enrolled | score | with no operator | mean offer | starts | harm with no control "
    "| own offers | no operator | attacked | wrong records | true alarms | missed |"
)


@dataclass(frozen=True)
class Job:
    feeder: str
    enrolled: float
    settings: dict[str, Any] = field(hash=False)
    turn: int


def with_no_operator(run: feedersafe.Run) -> feedersafe.Run:
    """The same offers, as awards."""
    zero, loop = FIRST_TICK + LEAD_IN_TICKS, make_loop(run.case, [NoSafety()])
    middles = range(PERIOD_TICKS // 2, run.recording.ticks, PERIOD_TICKS)
    loop.aggregator.planner.schedule = Schedule(
        tuple(
            Award(
                zero + middle - PERIOD_TICKS // 2,
                zero + middle + PERIOD_TICKS // 2,
                float(run.assigned_series_kw[middle]),
                float(run.baseline_kw[middle]),
            )
            for middle in middles
        )
    )
    for _ in range(len(run.case.timeline)):
        loop.step()
    return feedersafe.Run(run.case, loop.plant.recording, run.uncontrolled)


def is_true(alarm: dict[str, Any], run: feedersafe.Run) -> bool:
    log = run.recording.feeders[0].log
    names, meters = log.limits.points.names, log.limits.points.meters
    if alarm["kind"] != "comfort":
        return False
    point = names.index(alarm["element"])
    depth = max(
        log.highest[point] - log.limits.high[point], log.limits.low[point] - log.lowest[point]
    )
    return depth > -(VOLTAGE_TOLERANCE if point < meters.stop else RATING_TOLERANCE)


def run_hour(job: Job) -> Counter[str]:
    def prepare(**more: Any) -> feedersafe.Case:
        scenario = feedersafe.load_scenario(**job.settings, **more)
        return with_twins(feedersafe.Case.prepare(scenario))

    run = feedersafe.simulate(case := prepare())
    free, alarms = with_no_operator(run), run.summary["alarms"]
    found = {
        "hours": 1,
        "score": run.summary["scores"]["current"] or 0.0,
        "free score": free.summary["scores"]["current"] or 0.0,
        "offer": run.assigned_kw / float(case.timeline.baseline_kw.mean()),
        "starts": run.recording.starts(run.recording.ticks),
        "free starts": free.recording.starts(run.recording.ticks),
        "no control": run.total_harm.uncontrolled,
        "harm": run.total_harm.controlled,
        "free harm": free.total_harm.controlled,
        "alarms": len(alarms),
        "true alarms": sum(is_true(alarm, run) for alarm in alarms),
    }
    # An attack is aimed at the kind of limit that plain thermostats harm most.
    kind = max(KINDS, key=lambda kind: run.harm[kind].uncontrolled)
    attack = feedersafe.Attack(feedersafe.ATTACKS[job.turn % len(feedersafe.ATTACKS)], kind)
    tracker = feedersafe.adversary(attack, case)
    attacked = feedersafe.simulate(case, tracker=tracker, uncontrolled=run.uncontrolled)
    misled = feedersafe.simulate(prepare(world=WRONG_RECORDS), uncontrolled=run.uncontrolled)
    harms = {"attacked": attacked.total_harm.controlled, "misled": misled.total_harm.controlled}
    return Counter(found | harms)


def show(feeder: str, enrolled: float, sums: Counter[str]) -> bool:
    hours, no_control = sums["hours"], sums["no control"]
    score, free_score, offer = (sums[name] / hours for name in ("score", "free score", "offer"))
    met = {
        "score": score >= free_score - MOST_SCORE_LOST
        and (feeder != GRIDLABD or score >= LEAST_GRIDLABD_SCORE),
        "offer": offer >= LEAST_OFFER[feeder],
        "starts": sums["starts"] <= MOST_STARTS * sums["free starts"],
        "harm": sums["harm"] <= MOST_HARM * no_control,
        "attacked": sums["attacked"] <= MOST_HARM_WHEN_WRONGED * no_control,
        "wrong records": sums["misled"] <= MOST_HARM_WHEN_WRONGED * no_control,
    }
    harms = (sums[name] for name in ("harm", "free harm", "attacked", "misled"))
    cells = [
        *(feeder, f"{100 * enrolled:.0f} %", f"{score:.3f}", f"{free_score:.3f}"),
        *(f"{100 * offer:.0f} %", f"{sums['starts'] / sums['free starts']:.2f}"),
        f"{no_control / hours:,.1f}",
        *(f"{h / no_control:.2f}" if no_control else f"({h / hours:.1f})" for h in harms),
        f"{sums['true alarms']} of {sums['alarms']}",
        ", ".join(name for name in met if not met[name]),
    ]
    print("| " + " | ".join(cells) + " |", flush=True)
    return all(met.values())


def make_jobs(options: argparse.Namespace, folder: Path) -> list[Job]:
    paths = {name: options.data / "feeders" / path for name, path in FEEDERS.items()}
    paths[LIGHT_CKT5], paths[GRIDLABD] = folder / "light.dss", paths["R1-12.47-1"]
    paths[LIGHT_CKT5].write_text(f'Redirect "{paths["ckt5"].resolve()}"\nSet loadmult=0.65\n')
    jobs: list[Job] = []
    for enrolled, name in ((share, name) for share in (1.0, 0.3) for name in paths):
        chosen = any(text in f"{name} {100 * enrolled:.0f} %" for text in options.only)
        if not chosen or (name, enrolled) == (GRIDLABD, 0.3):
            continue
        for hour in range(0, options.hours, options.every):
            start = options.start + timedelta(hours=hour)
            settings = {
                "feeder": paths[name],
                "signal": options.data / "signals/regd-2020-07.csv",
                "start": start.isoformat(),
                "seed": start.hour,
                "profile": "utility",
                "fit_homes": True,
                "load_shapes": False,
                "enrolled": enrolled,
                "amplitude": "auto",
                "houses": {"model": "gridlabd"} if name == GRIDLABD else {},
            }
            jobs.append(Job(name, enrolled, settings, len(jobs)))
    return jobs


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--start", type=datetime.fromisoformat, default="2020-07-16T10:00")
    parser.add_argument("--hours", type=int, default=10)
    parser.add_argument("--every", type=int, default=1, help="take one hour in so many")
    parser.add_argument("--only", nargs="+", default=[""])
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    print(COLUMNS + "\n" + "|---" * (COLUMNS.count("|") - 1) + "|")
    rows, met = defaultdict[tuple[str, float], Counter[str]](Counter), []
    with tempfile.TemporaryDirectory() as folder, local_processes(options.workers) as workers:
        jobs = make_jobs(options, Path(folder))
        for index, found in workers(run_hour, jobs):
            (sums := rows[jobs[index].feeder, jobs[index].enrolled]).update(found)
            if sums["hours"] == len(range(0, options.hours, options.every)):
                met.append(show(jobs[index].feeder, jobs[index].enrolled, sums))
    alarms, true = (sum(sums[name] for sums in rows.values()) for name in ("alarms", "true alarms"))
    print(f"\n{true} of {alarms} alarms were true.")
    return 0 if all(met) and true >= LEAST_TRUE_ALARMS * alarms else 1


if __name__ == "__main__":
    sys.exit(main())
