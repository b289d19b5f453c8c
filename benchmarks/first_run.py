"""An hour of `simulate --profile utility` beside release b8f2de8: with empty caches, and warm.

    python -m benchmarks.first_run [--rounds 5] [simulate's options ...]

The release is taken from this repository's history. The targets are for the time that a user waits,
so run it on an idle machine with two cores. Processor time is shown too, for the main process and
for all processes. Exits with status 1 if a target is missed.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.watching import verdict

ROOT = Path(__file__).parents[1]
RELEASE = "b8f2de8"
FIRST_TARGET, WARM_TARGET = 0.6, 1.15
_COMMAND = """
import time
from feedersafe_cli.main import main
try:
    main()
finally:
    print(time.process_time(), flush=True)
"""


def children_s() -> float:
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def run_s(tree: Path, caches: Path, options: Sequence[str]) -> tuple[float, float, float]:
    """The time waited, and the processor time of the main process and of all."""
    caches.mkdir(exist_ok=True)
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    environment |= {
        "PYTHONPATH": str(tree),
        "NUMBA_CACHE_DIR": str(caches / "kernels"),
        "FEEDERSAFE_CACHE": str(caches / "arrays"),
    }
    command = [sys.executable, "-P", "-c", _COMMAND, "simulate", "--profile", "utility"]
    command += ["--out", str(caches / "run"), *options]
    began_s, used_s = time.perf_counter(), children_s()
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"simulate failed in {tree}:\n{done.stderr}")
    return time.perf_counter() - began_s, float(done.stdout.split()[-1]), children_s() - used_s


def judge(name: str, rounds: Sequence[Sequence[tuple[float, ...]]], target: float) -> bool:
    """Each round has the release's times, and then today's."""
    times_s = np.array(rounds)
    ratios = np.median(times_s[:, 1] / times_s[:, 0], axis=0)
    labels = "waited", "main process", "all processes"
    for label, then_s, now_s, ratio in zip(labels, *np.median(times_s, 0), ratios, strict=True):
        print(f"{name}, {label}: {then_s:.1f} s in the release, {now_s:.1f} s now ({ratio:.2f})")
    return verdict(
        f"{name} over the release's", f"{ratios[0]:.2f}", f"<= {target}", ratios[0] <= target
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=5, help="of the warm run")
    options, others = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as scratch:
        release = Path(scratch, "release")
        release.mkdir()
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=release, check=True)
        # As pip does when it installs.
        subprocess.run([sys.executable, "-m", "compileall", "-q", release], check=True)

        def both() -> list[tuple[float, float, float]]:
            trees = {"then": release, "now": ROOT}
            return [run_s(tree, Path(scratch, name), others) for name, tree in trees.items()]

        first_met = judge("first run", [both()], FIRST_TARGET)
        warm_met = judge("warm run", [both() for _ in range(options.rounds)], WARM_TARGET)
    return 0 if first_met and warm_met else 1


if __name__ == "__main__":
    sys.exit(main())
