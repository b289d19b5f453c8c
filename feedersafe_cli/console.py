"""What the commands show while they work, and when they are done."""

import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from feedersafe.system.progress import Progress
from feedersafe_cli.runs import describe_accounts

_DRAW_EVERY_S = 0.1
_LOG_EVERY_S = 15.0
_LISTED = 5


def tell(notes: Iterable[str]) -> None:
    for note in notes:
        print(f"note: {note}", file=sys.stderr)


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """A bar per task on a terminal. In a log, a line now and then."""
    if not sys.stderr.isatty():
        yield _log_lines()
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
    )
    tasks: dict[str, progress.TaskID] = {}
    # Drawn from the caller's own thread: a process with other threads cannot safely fork.
    bars = progress.Progress(
        *columns, console=Console(stderr=True), auto_refresh=False, redirect_stdout=False
    )
    due = 0.0

    def update(task: str, done: int, total: int) -> None:
        nonlocal due
        if task not in tasks:
            tasks[task] = bars.add_task(task)
        elif done < total and time.monotonic() < due:
            return
        due = time.monotonic() + _DRAW_EVERY_S
        bars.update(tasks[task], completed=done, total=total, refresh=True)

    with bars:
        yield update


def _log_lines() -> Progress:
    due = time.monotonic() + _LOG_EVERY_S

    def update(task: str, done: int, total: int) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _LOG_EVERY_S
            print(f"{task}: {100 * done // max(total, 1)} %", file=sys.stderr, flush=True)

    return update


def describe(summary: Mapping[str, Any]) -> str:
    """A run's summary in a few lines."""
    lines = [
        f"{summary['houses']:,} houses, baseline {summary['baseline_kw']:,.0f} kW, "
        + ("a peak event" if summary.get("event") else f"signal: {summary['signal']['label']}")
    ]
    if changes := sum(len(feeder["changes"]) for feeder in summary["feeders"]):
        lines.append(f"The paper's changes to the feeder: {changes} (--as-is makes none)")
    if summary["stopped"]:
        lines.append(f"Stopped after {summary['ticks']:,} ticks: {summary['stopped']}")
    if summary["rms_error_pct"] is not None:
        lines.append(
            f"RMS error {summary['rms_error_pct']:.2f} % of baseline; "
            f"{summary['restricted_pct']:.2f} % of device-time restricted, "
            f"{summary['overridden_pct']:.2f} % of commands overridden"
        )
    violations = summary["violations"]
    lines.append(f"Violations caused by control: {len(violations) or 'none'}")
    lines += [
        f"  {v['kind']} at {v['element']}: {v['worst']:.4f} at worst, for {v['seconds']:.0f} s"
        for v in violations[:_LISTED]
    ]
    if len(violations) > _LISTED:
        lines.append(f"  and {len(violations) - _LISTED} more")
    if before := summary["preexisting_violations"]:
        lines.append(f"Violations that stand with no control too: {len(before)}")
    lines += _harm(summary)
    lines += describe_accounts(summary)
    alarms = summary["alarms"]
    lines += [f"Alarm: {alarm['message']}" for alarm in alarms[:_LISTED]]
    if len(alarms) > _LISTED:
        lines.append(f"  and {len(alarms) - _LISTED} more alarms")
    return "\n".join(lines)


def _harm(summary: Mapping[str, Any]) -> list[str]:
    from simulator.report.words import HARM_UNIT, harm

    worsened = sorted(
        summary["worsened_violations"], key=lambda v: v["uncontrolled"] - v["controlled"]
    )
    lines = [f"Of those, made worse by control: {len(worsened) or 'none'}"]
    lines = lines if summary["preexisting_violations"] else []
    lines += [
        f"  {v['kind']} at {v['element']}: from {v['uncontrolled_seconds']:.0f} s to "
        f"{v['seconds']:.0f} s, harm from {harm(v['uncontrolled'])} to {harm(v['controlled'])}"
        for v in worsened[:_LISTED]
    ]
    if len(worsened) > _LISTED:
        lines.append(f"  and {len(worsened) - _LISTED} more")
    kinds = [
        f"  {kind}: {harm(both['controlled'])}, and {harm(both['uncontrolled'])} with no control"
        for kind, both in summary["harm"].items()
        if any(both.values())
    ]
    return [*lines, f"Harm, in {HARM_UNIT}:" + " none" * (not kinds), *kinds]
