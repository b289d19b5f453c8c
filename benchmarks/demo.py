"""The time of `feedersafe demo`, first with an empty cache as after installing, and then again.

python -m benchmarks.demo
"""

import os
import sys
import tempfile
from pathlib import Path

from benchmarks.watching import FEEDERSAFE, verdict, watch

MAX_SECONDS = 90.0


def main() -> int:
    met = []
    with tempfile.TemporaryDirectory() as folder:
        os.environ["FEEDERSAFE_CACHE"] = str(Path(folder, "cache"))
        os.environ["NUMBA_CACHE_DIR"] = str(Path(folder, "kernels"))
        for name in ("first run", "second run"):
            cost = watch([*FEEDERSAFE, "demo", "--out", Path(folder, "out")])
            figure = f"{cost.wall_s:.0f} s, {cost.peak_mb:.0f} MB"
            met.append(verdict(name, figure, f"<= {MAX_SECONDS:g} s", cost.wall_s <= MAX_SECONDS))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
