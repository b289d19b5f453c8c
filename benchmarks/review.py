"""The time that a review of EPRI's ckt5 takes on two cores.

    python -m benchmarks.review [--data FOLDER] [--profile NAME] [--kw N] [--out FOLDER]

It runs the whole command, start-up and report included, with a year of Denver's weather. CPU time
is that of every process together. Exits with status 1 if the review takes over ten minutes, so run
it on an idle machine.
"""

import argparse
import json
import tempfile
from pathlib import Path

from benchmarks.live import DATA
from benchmarks.study import WORKERS, time_command

MAX_S = 600.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--profile", default="paper")
    parser.add_argument("--kw", type=float, default=1500)
    parser.add_argument("--out", type=Path, help="keep the review's files here")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        out = arguments.out or Path(scratch)
        options = {
            "feeder": arguments.data / "feeders/opendss/epri_ckt5/Master_ckt5.dss",
            "weather": arguments.data / "weather/denver_tmy3.epw",
            "signal": arguments.data / "signals/regd-2020-07.csv",
            "start": "2020-07-16T13:00",
            "profile": arguments.profile,
            "kw": arguments.kw,
            "workers": WORKERS,
            "out": out,
        }
        in_time = time_command("review", options, MAX_S)
        passes = len(json.loads((out / "review.json").read_text("utf-8"))["trials"])
    print(f"passes, besides those with no control and without some homes: {passes}")
    raise SystemExit(not in_time)


if __name__ == "__main__":
    main()
