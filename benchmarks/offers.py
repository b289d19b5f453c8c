"""Whether the aggregator keeps its own offers, in profile `utility` with the online operator.

    python -m benchmarks.offers [--start T] [--hours N] [--every N] [--outdoor C ...] [--hindsight]

Each hour is on R1-12.47-1 with its own seed, which is its hour of the day. The defaults are the
test hours: develop on others. `--hindsight` also finds the largest fixed offer that earns the same
score, as `capacity` does but whatever it violates, so never less. That takes five more passes.
Exits with status 1 if a target is missed.
"""

import argparse
import sys
from datetime import datetime, timedelta

import numpy as np

import feedersafe
from benchmarks.live import DATA
from feedersafe.scores import pjm_scores
from simulator.engine.simulation import make_controllers, play
from simulator.setup.timeline import LEAD_IN_TICKS

LEAST_SCORE, LEAST_SHARE = 0.9, 0.2
_BISECTIONS = 5


def prepare(start: datetime, outdoor_c: float) -> feedersafe.Case:
    scenario = feedersafe.load_scenario(
        feeder=DATA / "feeders/gridlabd/R1-12.47-1.glm",
        signal=DATA / "signals/regd-2020-07.csv",
        start=start.isoformat(),
        seed=start.hour,
        profile="utility",
        amplitude="auto",
        world={"outdoor_c": outdoor_c},
    )
    return feedersafe.Case.prepare(scenario)


def hindsight_share(case: feedersafe.Case) -> float:
    """With the true baseline. It is the middle of the last gap, of 1/32 of the baseline."""
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):
        share = (low + high) / 2
        fixed = case.but(amplitude=share)
        target_kw, baseline_kw = fixed.timeline.target_kw, fixed.timeline.baseline_kw[0]
        power_kw = play(fixed, make_controllers(fixed)).series("power_kw")
        scores = pjm_scores(target_kw[LEAD_IN_TICKS:], power_kw, baseline_kw, share * baseline_kw)
        low, high = (share, high) if (scores.current or 0) >= LEAST_SCORE else (low, share)
    return (low + high) / 2


def measure(case: feedersafe.Case, hindsight: bool) -> tuple[float, ...]:
    run, true_kw = feedersafe.simulate(case), float(case.timeline.baseline_kw.mean())
    return (
        run.summary["scores"]["current"] or 0.0,
        run.assigned_kw / true_kw,
        100 * (run.summary["baseline_kw"] / true_kw - 1),
        *run.total_harm,
        hindsight_share(case) if hindsight else np.nan,
    )


def show(*cells: object) -> None:
    texts = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--start", type=datetime.fromisoformat, default="2020-07-16T10:00")
    parser.add_argument("--hours", type=int, default=10)
    parser.add_argument("--every", type=int, default=1, help="take one hour in so many")
    parser.add_argument("--outdoor", type=int, nargs="+", default=[27, 31, 35], metavar="C")
    parser.add_argument("--hindsight", action="store_true")
    options = parser.parse_args()
    starts = [options.start + timedelta(hours=h) for h in range(0, options.hours, options.every)]
    show(
        "°C",
        "hour",
        "score",
        "offer",
        "baseline's error, %",
        "harm",
        "with no control",
        "hindsight",
    )
    show(*["---"] * 8)
    met = True
    for outdoor_c in options.outdoor:
        rows = []
        for start in starts:
            rows.append(measure(prepare(start, outdoor_c), options.hindsight))
            show(outdoor_c, f"{start:%H:%M}", *rows[-1])
        show(outdoor_c, "mean", *np.mean(rows, axis=0))
        scores, shares = np.transpose(rows)[:2]
        met &= scores.min() >= LEAST_SCORE and shares.mean() >= LEAST_SHARE
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
