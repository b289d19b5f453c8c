"""The learner on a real thermostat's log, against "no change".

    python -m benchmarks.learning

The log is an ecobee's: a row every 5 minutes, with the seconds for which the compressor then ran.
Each row goes to the learner as a report, starting from its prior. Each reading is predicted from
earlier rows and from when the compressor ran. Exits with status 1 if "no change" does better.
"""

import csv
import math
import sys
from copy import deepcopy
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.live import DATA
from device import wire
from feedersafe.arrays import Bools, Floats
from feedersafe.fleet.belief import Belief, pass_ticks
from feedersafe.fleet.learning import ModelLearner, learn
from feedersafe.fleet.reports import RECORD, Reports
from feedersafe.ticks import TICK_S

LOG = DATA / "households" / "ecobee_2016-07.csv"
ROW_TICKS = 150


class Misses(NamedTuple):
    learned_c: Floats
    no_change_c: Floats
    #: The `error_c` that went with each prediction.
    error_c: Floats
    #: Whether the compressor ran in between.
    ran: Bools


def read_log(path: Path) -> tuple[Floats, Floats, Bools]:
    """Each row's indoor and outdoor temperature, or NaN; and each tick's mode."""
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    indoor_f, outdoor_f, run_s = (
        np.array([float(row[name] or "nan") for row in rows])
        for name in ("Current Temp (F)", "Outdoor Temp (F)", "Cool Stage 1 (sec)")
    )
    on = np.zeros((len(rows), ROW_TICKS), bool)
    for n, ticks in enumerate(np.rint(np.nan_to_num(run_s) / TICK_S).astype(int)):
        # A part of a row ends the run that was under way, or else begins one.
        on[n, slice(ticks) if n and on[n - 1, -1] else slice(ROW_TICKS - ticks, None)] = True
    return (indoor_f - 32) / 1.8, (outdoor_f - 32) / 1.8, on.ravel()


def misses(path: Path, rows_ahead: int) -> Misses:
    indoor_c, outdoor_c, on = read_log(path)
    switches = np.flatnonzero(np.diff(on, prepend=True))
    learner, belief, sound = ModelLearner(1), Belief(1), np.isfinite(indoor_c + outdoor_c)
    found = []
    for n in np.flatnonzero(sound[:-rows_ahead])[1:]:
        tick, record = n * ROW_TICKS, np.zeros(1, RECORD)
        since_s = TICK_S * (tick - switches[switches < tick].max(initial=0))
        record["temperature_uc"], record["since_s"] = round(indoor_c[n] * 1e6), min(since_s, 65535)
        record["flags"] = wire.RUNNING * on[tick - 1]
        elapsed_s = np.array([ROW_TICKS * TICK_S if sound[n - 1] else math.nan])
        learn(learner, belief, Reports(np.array([0]), record), elapsed_s, outdoor_c[n])
        if sound[n : n + rows_ahead + 1].all():
            ahead, modes = deepcopy(belief), on[tick : tick + rows_ahead * ROW_TICKS]
            for spell in np.split(modes, np.flatnonzero(np.diff(modes)) + 1):
                pass_ticks(ahead, spell[:1], outdoor_c[n], len(spell))
            missed_c = indoor_c[n + rows_ahead] - [ahead.temperature_c[0], indoor_c[n]]
            found.append((*missed_c, belief.error_c[0], modes.any()))
    learned_c, no_change_c, error_c, ran = np.array(found).T
    return Misses(learned_c, no_change_c, error_c, ran > 0)


def rms(values: Floats) -> float:
    return math.sqrt(np.mean(values**2))


def main() -> None:
    print("minutes ahead  rows                  count  learned °C  no change °C  within 2 error_c")
    worse = False
    for rows_ahead in (1, 3):
        found = misses(LOG, rows_ahead)
        for name, rows in ("all", np.ones_like(found.ran)), ("the compressor ran", found.ran):
            learned_c, no_change_c = rms(found.learned_c[rows]), rms(found.no_change_c[rows])
            within = np.mean(abs(found.learned_c[rows]) < 2 * found.error_c[rows])
            figures = f"{rows.sum():7}{learned_c:12.3f}{no_change_c:14.3f}"
            covered = f"{within:18.0%}" if rows_ahead == 1 else ""
            print(f"{5 * rows_ahead:13}  {name:20}{figures}{covered}")
            worse |= learned_c >= no_change_c
    sys.exit(worse)


if __name__ == "__main__":
    main()
