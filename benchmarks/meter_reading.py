"""Reading a year of 15-minute meter data in the long layout: time against size, and memory.

python -m benchmarks.meter_reading                 # 2,000 meters: 70 million rows, 2.6 GB on disk
python -m benchmarks.meter_reading --meters 100
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from feedersafe.inputs.reporting import listening
from feedersafe_cli.console import progress_bars, tell
from simulator.setup.homes.household_file import read_household_loads

INTERVALS = 365 * 96
MOST_GB = 2.0
#: The time for each row may grow by this much from the small file to the large one.
MOST_GROWTH = 1.5


def write(path: Path, meters: int) -> float:
    """Local times with no zone, through both clock changes. Returns the kWh written."""
    first, zone = datetime(2025, 1, 1, 5, tzinfo=UTC), ZoneInfo("America/New_York")
    moments = (first + timedelta(minutes=15 * n) for n in range(INTERVALS))
    times = [f"{moment.astimezone(zone):%Y-%m-%d %H:%M}," for moment in moments]
    readings, rng, total_wh = [f"{wh / 1000}\n" for wh in range(2000)], np.random.default_rng(0), 0
    with path.open("w") as file:
        file.write("meter,start,kWh\n")
        for meter in range(meters):
            used_wh, name = rng.integers(2000, size=INTERVALS), f"M{meter:09},"
            rows = map(str.__add__, times, map(readings.__getitem__, used_wh.tolist()))
            file.write(name + name.join(rows))
            total_wh += int(used_wh.sum())
    return total_wh / 1000


def measure(path: Path) -> None:
    """As a run does it, up to each home's mean. In a process of its own, for its peak memory."""
    began = time.process_time()
    with listening(tell, progress_bars):
        loads = read_household_loads(path)
    kwh = float(loads.mean_kw.sum() * loads.length_s / 3600)
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(json.dumps({"cpu_s": time.process_time() - began, "gb": peak_gb, "kwh": kwh}))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--meters", type=int, default=2000)
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        measure(options.measure)
        return 0
    per_row_us, is_right = [], True
    for meters in (max(options.meters // 10, 1), options.meters):
        with tempfile.TemporaryDirectory() as folder:
            path, rows = Path(folder) / "meters.csv", meters * INTERVALS
            kwh = write(path, meters)
            command = [sys.executable, "-m", "benchmarks.meter_reading", "--measure", str(path)]
            found = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        per_row_us.append(1e6 * found["cpu_s"] / rows)
        is_right &= abs(found["kwh"] / kwh - 1) < 1e-9
        print(
            f"{meters:,} meters, {rows:,} rows: {found['cpu_s']:.1f} s of processor time, "
            f"{per_row_us[-1]:.2f} µs a row, {found['gb']:.2f} GB at most"
        )
    growth = per_row_us[1] / per_row_us[0]
    print(f"time for each row, large over small: {growth:.2f}; energy as written: {is_right}")
    return int(growth > MOST_GROWTH or found["gb"] > MOST_GB or not is_right)


if __name__ == "__main__":
    sys.exit(main())
