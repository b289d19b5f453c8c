"""What the online operator costs: a decision's time, and its growth with the feeder.

python -m benchmarks.operator_scale [--data FOLDER]

Times are the processor's, for a whole `Operator.tick`, the estimator included. Exits with status 1
if a target is missed.
"""

import argparse
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

import feedersafe
from benchmarks.live import DATA
from benchmarks.simulation import generated
from feedersafe.native import load_kernels
from operator_server.estimation.estimator import Estimator
from operator_server.online import OnlineController
from simulator.engine.simulation import make_loop
from simulator.setup.party_inputs import territory

MOST_DECISION_MS = 10.0
MOST_GROWTH = 12.0


def cost(feeder: Path, minutes: float, profile: str, **settings: object) -> tuple[float, ...]:
    """Devices; seconds to start; ms a tick, at the mean and the 99th percentile; and peak MB."""
    scenario = feedersafe.load_scenario(feeder=feeder, minutes=minutes, profile=profile, **settings)
    case = feedersafe.Case.prepare(scenario)
    known = territory(case, case.sites[0])
    tracemalloc.start()
    kept = OnlineController(known), Estimator(known)
    peak_mb = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    began = time.process_time()
    kept = OnlineController(known), Estimator(known)
    start_s = time.process_time() - began
    loop, ticks_ms = make_loop(case, [kept[0]]), []
    operator = loop.operators[0]
    decide = operator.tick

    def timed(*arguments: object, **named: object) -> object:
        began = time.process_time()
        orders = decide(*arguments, **named)
        ticks_ms.append(1000 * (time.process_time() - began))
        return orders

    operator.tick = timed
    for _ in range(len(case.timeline)):
        loop.step()
    return len(case.population), start_s, np.mean(ticks_ms), np.percentile(ticks_ms, 99), peak_mb


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    data, met = parser.parse_args().data, True
    load_kernels()
    line = (
        "{:,} devices: start {:.2f} s, a tick {:.1f} ms ({:.1f} at the 99th percentile), {:.0f} MB"
    )
    hour = {"signal": data / "signals/regd-2020-07.csv", "start": "2020-07-16T13:00"}
    for profile in ("paper", "utility"):
        found = cost(data / "feeders/gridlabd/R1-12.47-1.glm", 60, profile, **hour)
        print(f"R1-12.47-1, {profile}, " + line.format(*found), flush=True)
        met &= found[3] <= MOST_DECISION_MS
    with tempfile.TemporaryDirectory() as folder:
        small, large = (
            cost(generated(Path(folder), n), 10, "utility", as_is=True) for n in (45, 450)
        )
    print("\n".join("Generated, utility, " + line.format(*found) for found in (small, large)))
    growth = [large[n] / small[n] for n in (1, 2, 4)]
    print("Ten times the feeder: start {:.1f} times, a tick {:.1f}, memory {:.1f}".format(*growth))
    return 0 if met and max(growth) <= MOST_GROWTH else 1


if __name__ == "__main__":
    sys.exit(main())
