"""A whole `simulate` hour: its time against OpenDSS, its growth with the fleet, and its messages.

python -m benchmarks.simulation [--data FOLDER]

Exits with status 1 if a target is missed.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.live import DATA
from benchmarks.power_flow import controlled_hour, generated_design, opendss_loop_s
from feedersafe.feeder.builtin import model_text
from simulator.engine.simulation import simulate
from simulator.scenario import load_scenario

SCALING_TARGET = 12.0
MESSAGES_TARGET = 5.0
START = "2020-07-16T13:00"
_REPEATS = 3
_ROUNDS = 9
# A child's peak memory starts at its parent's, so a small process stands between.
_LAUNCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def run_once(options: Sequence[object]) -> tuple[float, float]:
    """Wall seconds and peak MB of the command."""
    # An installed package has its bytecode, so a checkout must be allowed to keep its own.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "feedersafe_cli", "simulate", "--out", out]
        command += map(str, options)
        launch = [sys.executable, "-c", _LAUNCHER, *command]
        done = subprocess.run(launch, capture_output=True, text=True, env=environment)
    if done.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{done.stderr}")
    seconds, peak_kb = map(float, done.stdout.split())
    return seconds, peak_kb / 1024


def command_cost(*options: object) -> tuple[float, float]:
    """The best of a few runs, once the caches are warm."""
    run_once(options)
    return min(run_once(options) for _ in range(_REPEATS))


def against_opendss(feeder_path: Path, signal: Path) -> bool:
    run = simulate(load_scenario(feeder=feeder_path, signal=signal, start=START))
    feeder = run.case.sites[0].feeder
    loads = controlled_hour(feeder, 1800)
    wander = 1 + 0.01 * np.random.default_rng(0).standard_normal((len(loads), len(loads[0])))
    options = ("--feeder", feeder_path, "--signal", signal, "--start", START)
    run_once(options)
    # The three take turns, since a shared machine's speed drifts.
    rounds = [
        (run_once(options)[0], *(opendss_loop_s(feeder, list(x)) for x in (loads, loads * wander)))
        for _ in range(_ROUNDS)
    ]
    whole_s, few_s, all_s = np.array(rounds).T
    print(f"Medians of {_ROUNDS} rounds, with the ratio's range in brackets")
    print(f"simulate, start-up and report included: {np.median(whole_s):.2f} s")
    for label, loop_s in (("the loads that changed", few_s), ("every load", all_s)):
        ratios = whole_s / loop_s
        print(
            f"OpenDSS's steps alone, setting {label}: {np.median(loop_s):.2f} s, "
            f"ratio {np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
        )
    sent, received = (
        30 * run.recording.series(name).mean() / feeder.houses
        for name in ("reports", "messages_to_devices")
    )
    print(f"Messages per device per minute: {sent:.2f} sent, {received:.2f} received")
    return np.median(whole_s / few_s) <= 1 and sent + received <= MESSAGES_TARGET


def scaling(label: str, small: list[object], large: list[object]) -> bool:
    (small_s, small_mb), (large_s, large_mb) = command_cost(*small), command_cost(*large)
    ratios = large_s / small_s, large_mb / small_mb
    print(
        f"Tenfold houses, {label}: {small_s:.1f} s to {large_s:.1f} s ({ratios[0]:.1f} times), "
        f"{small_mb:.0f} MB to {large_mb:.0f} MB ({ratios[1]:.1f} times)"
    )
    return max(ratios) <= SCALING_TARGET


def generated(folder: Path, laterals: int) -> Path:
    path = folder / f"generated-{laterals}.glm"
    path.write_text(model_text(generated_design(laterals)))
    return path


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    data = parser.parse_args().data
    r1 = data / "feeders/gridlabd/R1-12.47-1.glm"
    met = [against_opendss(r1, data / "signals/regd-2020-07.csv")]
    met.append(scaling("on ten copies of R1", ["--feeder", r1], ["--feeder", r1] * 10))
    with tempfile.TemporaryDirectory() as folder:
        small, large = (["--feeder", generated(Path(folder), count)] for count in (20, 200))
        met.append(scaling("from 1,000 on one feeder", small, large))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
