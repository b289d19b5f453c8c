"""A whole `simulate`: its hour against OpenDSS, a day's memory, and its growth with the fleet.

python -m benchmarks.simulation [--data FOLDER] [--only TEXT] [--rounds N]

`--only` picks among the feeders' names, `day` and `scaling`. Times are processor time. Exits with
status 1 if a target is missed.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.live import DATA
from benchmarks.power_flow import controlled_hour, generated_design, opendss_loop_s
from feedersafe.feeder import read_feeder
from feedersafe.feeder.builtin import model_text
from feedersafe.ticks import TICKS_PER_HOUR
from simulator.engine.simulation import simulate
from simulator.scenario import load_scenario

FEEDERS = {
    "R1-12.47-1": "gridlabd/R1-12.47-1.glm",
    "p7udt173": "opendss/smartds_p7udt173/Master.dss",
    "ckt5": "opendss/epri_ckt5/Master_ckt5.dss",
    "J1": "opendss/epri_j1/Master_withPV.dss",
    "8500-node": "opendss/ieee8500/Master.dss",
}
SCALING_TARGET = 12.0
MESSAGES_TARGET = 5.0
#: A day's peak memory, over that of two hours.
GROWTH_TARGET = 1.5
DAY = "2020-07-16"
#: OpenDSS's steps are alike, so this many stand for the hour.
_OPENDSS_TICKS = 300
# A child's peak memory starts at its parent's, so a small process stands between.
_LAUNCHER = """
import resource, subprocess, sys
done = subprocess.run(sys.argv[1:], stdout=subprocess.PIPE, text=True, check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(done.stdout.split()[-1], used.ru_utime + used.ru_stime, used.ru_maxrss)
"""
# With one core, the passes for comparison would run in the main process.
_COMMAND = """
import time
from unittest.mock import patch
from feedersafe_cli.main import main
try:
    with patch("feedersafe.system.workers.usable_cores", lambda: 2):
        main()
finally:
    print(time.process_time(), flush=True)
"""


class Cost(NamedTuple):
    #: The main process, and that with the passes on the second core.
    main_s: float
    all_s: float
    peak_mb: float
    outputs_mb: float


def run_once(options: Sequence[object]) -> Cost:
    # An installed package has its bytecode, so a checkout must be allowed to keep its own.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-c", _COMMAND, "simulate", "--out", out, *map(str, options)]
        launch = [sys.executable, "-c", _LAUNCHER, *command]
        done = subprocess.run(launch, capture_output=True, text=True, env=environment)
        written = sum(path.stat().st_size for path in Path(out).iterdir())
    if done.returncode:
        sys.exit(f"simulate {' '.join(map(str, options))} failed:\n{done.stderr}")
    main_s, all_s, peak_kb = map(float, done.stdout.split())
    return Cost(main_s, all_s, peak_kb / 1024, written / 2**20)


def warm_cost(*options: object, minutes: int = 60) -> Cost:
    """After a short run has filled the caches."""
    run_once([*options, "--minutes", 1])
    return run_once([*options, "--minutes", minutes])


def against_opendss(name: str, path: Path, signal: Path, rounds: int) -> None:
    feeder = read_feeder(path)
    loads = controlled_hour(feeder, _OPENDSS_TICKS)
    for profile in ("paper", "utility"):
        options = ["--feeder", path, "--signal", signal, "--start", f"{DAY}T13:00"]
        options += ["--profile", profile]
        run_once([*options, "--minutes", 1])
        start_s, rows = run_once([*options, "--minutes", 1]).main_s, []
        for _ in range(rounds):
            # OpenDSS runs on either side, since a shared machine's speed drifts.
            before_s, cost = opendss_loop_s(feeder, loads), run_once(options)
            rows.append((cost.main_s, cost.all_s, (before_s + opendss_loop_s(feeder, loads)) / 2))
        main_s, all_s, loop_s = np.array(rows).T
        loop_s *= TICKS_PER_HOUR / _OPENDSS_TICKS
        ratios = main_s / loop_s
        ratio = np.median(ratios)
        print(
            f"{name}, {profile}: OpenDSS {np.median(loop_s):.1f} s; simulate {ratio:.2f} times that"
            f" ({ratios.min():.2f} to {ratios.max():.2f}), or"
            f" {np.median(all_s / loop_s):.2f} with its second process;"
            f" a run of one minute {start_s / np.median(loop_s):.2f}",
            flush=True,
        )


def messages(path: Path, signal: Path) -> bool:
    run = simulate(load_scenario(feeder=path, signal=signal, start=f"{DAY}T13:00"))
    sent, received = (
        30 * run.recording.series(name).mean() / len(run.case.population)
        for name in ("reports", "messages_to_devices")
    )
    print(f"Messages per device per minute: {sent:.2f} sent, {received:.2f} received")
    return sent + received <= MESSAGES_TARGET


def whole_day(path: Path, signal: Path) -> bool:
    options = ["--feeder", path, "--signal", signal, "--start", f"{DAY}T00:00", "--fit-homes"]
    short, day = warm_cost(*options, minutes=120), run_once([*options, "--minutes", 1440])
    print(
        f"Two hours, then a day, of {path.parent.name}: {day.main_s / short.main_s:.1f} times the"
        f" time, {short.peak_mb:.0f} MB to {day.peak_mb:.0f} MB of memory, and"
        f" {short.outputs_mb:.0f} MB to {day.outputs_mb:.0f} MB of outputs"
    )
    return day.peak_mb <= GROWTH_TARGET * short.peak_mb


def scaling(label: str, small: list[object], large: list[object]) -> bool:
    (small_s, _, small_mb, _), (large_s, _, large_mb, _) = warm_cost(*small), warm_cost(*large)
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
    parser.add_argument("--only", default="")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    paths = {name: options.data / "feeders" / path for name, path in FEEDERS.items()}
    signal, r1 = options.data / "signals/regd-2020-07.csv", paths["R1-12.47-1"]
    for name, path in paths.items():
        if options.only in name:
            against_opendss(name, path, signal, options.rounds)
    met = []
    if options.only in "day":
        met.append(whole_day(paths["p7udt173"], signal))
    if options.only in "scaling":
        met.append(messages(r1, signal))
        met.append(scaling("on ten copies of R1", ["--feeder", r1], ["--feeder", r1] * 10))
        with tempfile.TemporaryDirectory() as folder:
            small, large = (["--feeder", generated(Path(folder), count)] for count in (20, 200))
            met.append(scaling("from 1,000 on one feeder", small, large))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
