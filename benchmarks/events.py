"""Peak events in profile `utility`, beside the usual way.

    python -m benchmarks.events [--first-seed N] [--seeds N] [--only TEXT ...]

Each run has half an hour before its event, and two hours after; the last two rows go on until the
homes have long been let go. Develop on other seeds than the default's.
Exits with status 1 if a one-hour event of `stack` misses a target.
"""

import argparse
import sys
from typing import Any

import numpy as np

import feedersafe
from benchmarks.live import DATA
from benchmarks.offers import show

LEAST_SHED_PCT, MOST_REBOUND_PCT = 30.0, 25.0
#: For a long run, through which the profile's weather would warm by 1 °C an hour.
_STEADY = {"world": {"outdoor_ramp_c_per_hour": 0}}
#: A feeder, and what differs from a one-hour event of `stack` in summer.
ROWS: dict[str, tuple[str, dict[str, Any]]] = {
    "R1-12.47-1": ("R1-12.47-1", {}),
    "R1-12.47-2": ("R1-12.47-2", {}),
    "R2-12.47-2": ("R2-12.47-2", {}),
    "heating": ("R1-12.47-2", {"houses": {"mode": "heat"}}),
    "aggregate": ("R1-12.47-2", {"tracker": "aggregate"}),
    "to its end": ("R1-12.47-2", {"minutes": 420} | _STEADY),
    "4 hours": ("R1-12.47-2", {"event": {"minutes": 240}, "minutes": 720} | _STEADY),
}
_FIGURES = "shed_pct", "rebound_pct", "harm"


def measure(row: str, seed: int) -> list[float]:
    feeder, changes = ROWS[row]
    settings = {"profile": "utility", "event": {"minutes": 60}, "seed": seed} | changes
    scenario = feedersafe.load_scenario(feeder=DATA / f"feeders/gridlabd/{feeder}.glm", **settings)
    event = feedersafe.simulate(scenario).summary["event"]
    usual = event["usual"] or dict.fromkeys(_FIGURES, np.nan)
    own = [event["controlled"][name] for name in _FIGURES]
    return [*own, event["uncontrolled"]["harm"], *(usual[name] for name in _FIGURES)]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=10)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=ROWS, default=ROWS)
    options = parser.parse_args()
    headings = "shed, %", "rebound, %", "harm"
    show("", "seed", *headings, "with no control", *(f"the usual way's {h}" for h in headings))
    show(*["---"] * 9)
    met = True
    for row in options.only:
        runs = []
        for seed in range(options.first_seed, options.first_seed + options.seeds):
            runs.append(measure(row, seed))
            show(row, seed, *runs[-1])
        show(row, "mean", *np.mean(runs, axis=0))
        shed, rebound, harm, free_harm = np.transpose(runs)[:4]
        if row not in ("aggregate", "4 hours"):
            met &= shed.min() >= LEAST_SHED_PCT and rebound.max() <= MOST_REBOUND_PCT
            met &= harm.sum() <= free_harm.sum()
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
