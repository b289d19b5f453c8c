"""A year's ledger for 10,000 homes: its size, and the time and memory that scoring it takes.

    python -m benchmarks.ledger [DAYS]

One day is written by the aggregator's own `Ledger`, and copied to every other day. It regulates
around the clock, but for an event of four hours. Its homes cycle at random, and about one in ten
is offline or opted out. Exits with status 1 if a year takes over 2 GB, or if scoring it takes over
twice the memory of scoring a tenth of it.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from aggregator_server.ledger import Ledger
from aggregator_server.market.commitments import Award, PeakEvent, Schedule
from feedersafe.settlement.homes import SUFFIX
from feedersafe.settlement.ledger_format import FOLDER, TICKS_PER_DAY, file_name, time_of
from feedersafe.signals import synthetic_signal
from feedersafe.ticks import TICKS_PER_HOUR

HOMES = 10_000
FIRST = 19_723 * TICKS_PER_DAY
MOST_GB = 2.0
#: The chance in a tick that a unit switches, that a home drops out, and that it comes back.
SWITCH, DROP, RETURN = 1 / 250, 1 / 8000, 1 / 900


def write_day(state: Path) -> None:
    random, ledger = np.random.default_rng(0), Ledger(state)
    names = [f"feeder{home % 5}/{random.bytes(8).hex()}" for home in range(HOMES)]
    event = PeakEvent(FIRST + 19 * TICKS_PER_HOUR, FIRST + 23 * TICKS_PER_HOUR, None, "peak")
    schedule = Schedule((Award(FIRST, FIRST + TICKS_PER_DAY - 1, 6000),), (event,))
    on, away, control = random.random((3, HOMES)) < [[0.4], [0.1], [0.1]]
    for n, signal in enumerate(synthetic_signal(24 * 60).values[:TICKS_PER_DAY].tolist()):
        shedding = event.start <= FIRST + n < event.end
        target_kw = 10_000 if shedding else 20_000 - 6000 * signal
        ledger.record(
            FIRST + n,
            signal=signal,
            baseline_kw=20_000 + n / 1000,
            assigned_kw=0 if shedding else 6000,
            target_kw=target_kw + n / 1000,
            power_kw=target_kw + 200 * random.normal(),
            schedule=schedule,
            phase="event" if shedding else "regulating",
        )
        lots = random.random(HOMES, np.float32)
        on, away = on ^ (lots < SWITCH), away ^ (lots > 1 - np.where(away, RETURN, DROP))
        here, called = ~away, np.full(HOMES, shedding)
        events = here & called & ~control, here & called & control, away & called
        states = np.array([here | away, here, here & ~called, *events, on & here])
        ledger.record_homes(FIRST + n, names, states)
    ledger.close()


def copy_day(folder: Path, days: int) -> None:
    text = (folder / file_name(FIRST)).read_text()
    for tick in range(FIRST + TICKS_PER_DAY, FIRST + days * TICKS_PER_DAY, TICKS_PER_DAY):
        (folder / file_name(tick)).write_text(text.replace(time_of(FIRST)[:10], time_of(tick)[:10]))
        shutil.copy(folder / file_name(FIRST, SUFFIX), folder / file_name(tick, SUFFIX))


def score(state: Path, *options: str) -> tuple[float, float]:
    """The command's processor seconds, and its most memory in MB."""
    command = [sys.executable, "-m", "feedersafe_cli", "score", str(state), *options]
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit("feedersafe score failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main() -> int:
    days = int(sys.argv[1]) if len(sys.argv) > 1 else 365
    with tempfile.TemporaryDirectory() as name:
        state = Path(name)
        write_day(state)
        copy_day(state / FOLDER, days)
        ticks_gb, homes_gb = (
            sum(file.stat().st_size for file in state.glob(f"{FOLDER}/*{end}")) / 1e9 * 365 / days
            for end in (".csv", SUFFIX)
        )
        print(f"a year: {ticks_gb:.2f} GB of ticks, {homes_gb:.2f} GB for {HOMES:,} homes")
        runs = {
            f"{days // 10} days": ("--to", time_of(FIRST + days // 10 * TICKS_PER_DAY)),
            f"{days} days": (),
            "with shares": ("--share", "100000", "--homes", str(state / "homes.csv")),
        }
        used = {label: score(state, *options) for label, options in runs.items()}
    for label, (seconds, megabytes) in used.items():
        print(f"{label:<14}{seconds:6.1f} s {megabytes:6.0f} MB")
    memory = [megabytes for _, megabytes in used.values()]
    return int(ticks_gb + homes_gb > MOST_GB or max(memory) > 2 * memory[0])


if __name__ == "__main__":
    sys.exit(main())
