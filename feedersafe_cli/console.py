"""What the commands show while they work, and when they are done."""

import sys
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import groupby
from operator import itemgetter
from typing import Any

from feedersafe.system.progress import Progress
from feedersafe_cli.runs import describe_accounts

_DRAW_EVERY_S = 0.1
_LOG_EVERY_S = 15.0
_LISTED = 5
#: Of one kind of equipment, so that many services do not crowd out the rest.
_LISTED_ALIKE = 3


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
    if heaters := summary.get("water_heaters"):
        cold = summary["hot_water"]["cold_share"]
        lines.append(
            f"{heaters['count']:,} water heaters: {100 * cold['controlled']:.2f} % of the taps' "
            f"litres came too cold, and {100 * cold['uncontrolled']:.2f} % with no control"
        )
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
    lines += describe_added(summary["added_violations"])
    if before := summary["preexisting_violations"]:
        lines.append(f"Violations that stand with no control too: {len(before)}")
        lines.append(
            f"Of those, made worse by control: {len(summary['worsened_violations']) or 'none'}"
        )
    lines += _harm(summary) + _as_utilities_judge(summary)
    lines += describe_accounts(summary)
    alarms = summary["alarms"]
    lines += [f"Alarm: {alarm['message']}" for alarm in alarms[:_LISTED]]
    if len(alarms) > _LISTED:
        lines.append(f"  and {len(alarms) - _LISTED} more alarms")
    return "\n".join(lines)


def describe_added(added: Sequence[Mapping[str, Any]]) -> list[str]:
    """A summary's `added_violations`: their count, and the first few of each kind of equipment."""
    from simulator.report import words

    effects = Counter(v["effect"] for v in added)
    counts = ", ".join(f"{effects[e]:,} {text}" for e, text in words.EFFECTS.items() if effects[e])
    lines = [f"Violations caused by control: {counts or 'none'}"]
    for equipment, group in groupby(added, itemgetter("equipment")):
        own = list(group)
        for v in own[:_LISTED_ALIKE]:
            place = (
                equipment
                if equipment == "meter"
                else f"{equipment} to {words.count(v['homes'], 'home')}"
            )
            here, before = (
                "{worst:.4f} at worst, for {seconds:.0f} s".format_map(v[name])
                for name in ("controlled", "uncontrolled")
            )
            lines.append(f"  {v['kind']} at {v['element']} ({place}): {here}")
            if v["effect"] != "caused":
                harm = words.added_harm(v["added_harm"]), words.harm(v["uncontrolled"]["harm"])
                lines.append("    with no control {}; harm {}, on {}".format(before, *harm))
        if len(own) > _LISTED_ALIKE:
            lines.append(
                f"  and {words.count(len(own) - _LISTED_ALIKE, f'more {equipment} limit')}"
            )
    return lines


def _harm(summary: Mapping[str, Any]) -> list[str]:
    from simulator.report import words

    rows = [
        f"  {equipment + 's':<22}{words.added_harm(both['controlled'] - both['uncontrolled'])}, "
        f"on {words.harm(both['uncontrolled'])} with no control"
        for equipment, both in summary["harm_by_equipment"].items()
        if any(both.values())
    ]
    return [f"Harm added, in {words.HARM_UNIT}:" + " none" * (not rows), *rows]


def _as_utilities_judge(summary: Mapping[str, Any]) -> list[str]:
    from feedersafe.powerflow.ageing import UNLIKELY_HOT_SPOT_C
    from simulator.report import words

    lines = []
    for hottest in summary["hottest_transformers"][:1]:
        used_h = summary["ageing_h"]
        lines.append(
            f"Transformer life used (IEEE C57.91): {words.harm(used_h['controlled'])} h, and "
            f"{words.harm(used_h['uncontrolled'])} h with no control; hottest spot "
            f"{hottest['controlled']['hot_spot_c']:.0f} °C, in {hottest['element']}"
        )
        if hottest["uncontrolled"]["hot_spot_c"] > UNLIKELY_HOT_SPOT_C:
            lines.append(
                f"  It is over {UNLIKELY_HOT_SPOT_C} °C with no control too, and swamps the total: "
                "check its rating and its load"
            )
    if ranges := summary["voltage_ranges"]:
        here, before = (
            "{meters_outside_range_a:,} and {meters_outside_range_b:,}".format_map(ranges[name])
            for name in ("controlled", "uncontrolled")
        )
        lines.append(
            f"Meters outside Range A and Range B (ANSI C84.1): {here}; {before} with no control"
        )
    return lines
