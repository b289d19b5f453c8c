"""What the commands that make a run share: its speed, its folder, its accounts, and its end."""

import math
import signal
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from feedersafe.errors import InputError, RunError

if TYPE_CHECKING:
    from feedersafe.system.workers import Workers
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


def hired_workers(count: int | None, scheduler: str | None) -> "AbstractContextManager[Workers]":
    """By the options --workers and --scheduler."""
    from feedersafe.system.workers import dask_cluster, local_processes

    if scheduler is not None and count is not None:
        raise InputError("--workers counts local processes; leave it out with --scheduler")
    return local_processes(count) if scheduler is None else dask_cluster(scheduler, say)


@contextmanager
def resumable(out: Path, restart: bool) -> Iterator[None]:
    """On Ctrl-C, say how to go on with work that keeps a journal in `out`."""
    try:
        yield
    except KeyboardInterrupt:
        again = "Run it again without --restart" if restart else "Run the same command"
        say(f"Interrupted. What is finished is in {out}. {again} to go on.")
        raise typer.Exit(130) from None


def save(run: "Run", folder: Path) -> None:
    """Write the results whole, even if the user presses Ctrl-C again."""
    from simulator.report.run_folder import write_run

    before = {n: signal.signal(n, signal.SIG_IGN) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        write_run(run, folder)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def settlement_lines(settlement: Mapping[str, Any] | None) -> dict[str, str]:
    """A summary's `settlement` in words, by label."""
    from feedersafe.settlement import revenue

    if not settlement or not settlement["intervals"]:
        return {}
    awarded = f"of {_minutes(settlement['awarded_s'])} awarded"
    lines = {
        "5-minute scores": f"lowest {settlement['lowest_score']:.3f} of "
        f"{len(settlement['intervals']):,}; {settlement['unpaid_intervals'] or 'none'} under "
        f"{revenue.LEAST_PAID_SCORE}, which earns nothing",
        "rolling score": f"{settlement['rolling_score']:.3f}",
    }
    if settlement["disqualified"]:
        lines["rolling score"] += (
            f"  disqualified: {settlement['lowest_rolling_score']:.3f} at its lowest, "
            f"under {revenue.LEAST_ROLLING_SCORE:.2f}"
        )
    if settlement["outage_s"]:
        lines["outage"] = f"{_minutes(settlement['outage_s'])} {awarded}, scored as 0"
    if small_s := settlement["under_least_offer_s"]:
        least_mw = revenue.LEAST_OFFER_KW / 1000
        lines["too small to offer"] = f"under {least_mw:g} MW for {_minutes(small_s)} {awarded}"
    if settlement["revenue_usd"] is not None:
        lines["revenue"] = (
            "${revenue_usd:,.2f}: capability ${capability_usd:,.2f}, performance "
            "${performance_usd:,.2f}; ${revenue_at_full_score_usd:,.2f} at a score of 1"
        ).format_map(settlement)
    return lines


def cost_lines(cost: Mapping[str, Any] | None) -> dict[str, str]:
    """A summary's `cost` in words, by label."""
    if not cost:
        return {}

    def added(name: str, digits: int, unit: str = "") -> str:
        more, before = cost[name]["added"], cost[name]["uncontrolled"]
        return f"{more:+z,.{digits}f}{unit}, on {before:,.{digits}f} with no control"

    return {
        "compressor starts": added("compressor_starts", 0),
        "energy": added("energy_kwh", 1, " kWh"),
        "away from setpoint": added("away_min_per_home", 1, " minutes a home"),
        "beyond own range": added("beyond_range_min_per_home", 1, " minutes a home"),
    }


def event_lines(event: Mapping[str, Any] | None) -> dict[str, str]:
    """A summary's `event` in words, by label."""
    if not event or not event["controlled"]:
        return {}
    ours, ways = event["controlled"], {"controlled": "", "usual": " the usual way"}
    forms = {
        "shed": ("shed_kw", "{shed_kw:z,.0f} kW, {shed_pct:z.1f} %"),
        "shed per home": ("shed_kw_per_home", "{shed_kw_per_home:z.2f} kW"),
        "snapback": ("snapback_kw", "{snapback_kw:z,.0f} kW"),
        "new peak": ("new_peak_pct", "{new_peak_pct:+z.1f} %"),
        "overrides": ("overrides_pct", "{overrides_pct:.1f} % of homes"),
        "most off setpoint": (
            "worst_warmth_c",
            "median {median_warmth_c:.1f} °C, worst {worst_warmth_c:.1f}",
        ),
        "harm": ("harm", "{harm:,.2f}"),
    }
    lines = {
        label: "; ".join(form.format_map(event[way]) + ways[way] for way in ways if event[way])
        for label, (key, form) in forms.items()
        if ours.get(key) is not None
    }
    if verified := event.get("verified"):
        lines["verified by meters"] = (
            "{shed_kw:z,.0f} kW, with a 90 % interval from {low_kw:z,.0f} to {high_kw:z,.0f}"
        ).format_map(verified)
    return lines


def describe_accounts(summary: Mapping[str, Any]) -> list[str]:
    """What a run earned and what it cost, as lines to print."""
    parts = {
        "Peak event:": event_lines(summary.get("event")),
        "Settlement:": settlement_lines(summary.get("settlement")),
        "Added by control:": cost_lines(summary.get("cost")),
    }
    return [
        line
        for heading, lines in parts.items()
        if lines
        for line in (heading, *(f"  {label:<20}{text}" for label, text in lines.items()))
    ]


def _minutes(seconds: float) -> str:
    return f"{seconds:g} s" if seconds < 60 else f"{round(seconds / 60, 1):,g} minutes"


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
