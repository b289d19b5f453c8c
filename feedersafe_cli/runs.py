"""What the commands that make a run share: its speed, its folder, and how it ends."""

import math
import signal
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from feedersafe.errors import InputError, RunError

if TYPE_CHECKING:
    from simulator.engine.run import Run

_SPEEDS = (0.01, math.inf)


def parse_speed(text: str) -> float | None:
    """Times real time, or None for `max`."""
    if text.strip().lower() == "max":
        return None
    try:
        speed = float(text.strip().lower().removesuffix("x"))
    except ValueError:
        speed = math.nan
    if not _SPEEDS[0] <= speed < _SPEEDS[1]:
        raise InputError("--speed should be max, or a number of times real time from 0.01, like 10")
    return speed


def check_writable(folder: Path) -> None:
    """Find out now, and not after an hour's run."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"{folder}: cannot hold the results: {cause}; use another --out") from None


def say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def stop_on_sigterm() -> None:
    """Treat it as Ctrl-C, so that a job scheduler's time limit leaves the results so far."""

    def stop(number: int, frame: object) -> None:
        raise KeyboardInterrupt(number)

    signal.signal(signal.SIGTERM, stop)


def save(run: "Run", folder: Path) -> None:
    """Write the results whole, even if the user presses Ctrl-C again."""
    from simulator.report.run_folder import write_run

    before = {n: signal.signal(n, signal.SIG_IGN) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        write_run(run, folder)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def exit_if_stopped(run: "Run", folder: Path) -> None:
    from simulator.engine.run import INTERRUPTED

    if run.stopped is None:
        return
    message = f"{run.stopped}\nThe results so far are in {folder}"
    for number, cause in INTERRUPTED.items():
        if run.stopped == cause:
            say(f"feedersafe: {message}")
            raise typer.Exit(128 + number)
    raise RunError(message)
