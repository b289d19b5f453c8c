"""The time that the full study takes: ten one-hour trials, with sets by effect, on two cores.

    python -m benchmarks.study [--data FOLDER] [--trials N]

It runs the whole command, start-up and report included. With fewer trials the limit shrinks in
proportion. CPU time is that of every process together, and so does not depend on other load.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path

from benchmarks.live import DATA

WORKERS = 2
MAX_S_PER_TRIAL = 60.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--trials", type=int, default=10)
    arguments = parser.parse_args()
    options = {
        "feeder": arguments.data / "feeders/gridlabd/R1-12.47-1.glm",
        "signal": arguments.data / "signals/regd-2020-07.csv",
        "start": "2020-07-16T10:00",
        "trials": arguments.trials,
        "sets": "effect",
        "workers": WORKERS,
    }
    with tempfile.TemporaryDirectory() as out:
        in_time = time_command("study", options | {"out": out}, MAX_S_PER_TRIAL * arguments.trials)
    sys.exit(not in_time)


def time_command(name: str, options: Mapping[str, object], most_s: float) -> bool:
    """Run a command of feedersafe's, print its times, and say whether it was quick enough."""
    command = [sys.executable, "-m", "feedersafe_cli", name]
    command += [f"--{option}={value}" for option, value in options.items()]
    began = time.monotonic()
    if status := subprocess.run(command, check=False).returncode:
        sys.exit(status)
    wall_s = time.monotonic() - began
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(f"\nwall time with {WORKERS} workers: {wall_s:.0f} s (at most {most_s:.0f})")
    print(f"CPU time: {usage.ru_utime + usage.ru_stime:.0f} s")
    return wall_s <= most_s


if __name__ == "__main__":
    main()
