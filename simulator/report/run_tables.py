"""The tables of one run."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from feedersafe.powerflow.limits import KINDS, Violation
from simulator.engine.harm import harm_by_kind
from simulator.engine.recording import Recording
from simulator.engine.run import Run
from simulator.report import words
from simulator.report.constraints import Constraint
from simulator.report.page import Table
from simulator.report.passes import WITH_OPERATOR, passes

#: These keep a page to a few MB. summary.json and restrictions.csv are never cut short.
MOST_HOMES = 20_000
MOST_ROWS = 1_000
_CAUSES_PER_HOME = 3


def violation_tables(run: Run) -> list[Table]:
    """The harm, then the violations that were caused, worsened, prevented, or there before."""
    broken = {(v.feeder, v.point, v.kind) for v in run.violations}
    exposed = run.caused(run.unprotected) if run.unprotected else []
    tables = [
        _harm(run),
        _violations(
            run,
            "Violations caused by control",
            "These limits hold when the thermostats are left alone.",
            run.violations,
            ("With no control", run.uncontrolled),
        ),
        _worsened(run),
        _violations(
            run,
            "Violations without the operator only",
            "The same period and tracker with no operator breaks these limits.",
            [v for v in exposed if (v.feeder, v.point, v.kind) not in broken],
            (WITH_OPERATOR, run.recording),
        ),
        _violations(
            run,
            "Pre-existing violations",
            "These limits are broken with no control at all, so control did not cause them.",
            run.preexisting_violations,
            ("With no control", run.uncontrolled),
        ),
    ]
    return [table for table in tables if table.rows]


def _harm(run: Run) -> Table:
    columns = {one.label: harm_by_kind(one.recording.violations()) for one in passes(run).values()}
    figures = {words.KINDS[kind]: [by[kind] for by in columns.values()] for kind in KINDS}
    figures["Total"] = [sum(by.values()) for by in columns.values()]
    rows = [(name, *map(words.harm, row)) for name, row in figures.items()]
    caption = f"In {words.HARM_UNIT}, over every element, whoever broke its limit."
    shown = rows if any(figures["Total"]) else []
    return Table("Harm", ("Limit", *columns), shown, range(1, len(columns) + 1), caption)


def _worsened(run: Run) -> Table:
    worsened = sorted(
        run.worsened_violations, key=lambda w: w.uncontrolled.harm - w.controlled.harm
    )
    rows = [
        (
            run.element(here.feeder, here.element),
            words.KINDS[here.kind],
            *(words.harm(v.harm) for v in (here, before)),
            *(words.duration(v.seconds) for v in (here, before)),
        )
        for here, before in worsened[:MOST_ROWS]
    ]
    headings = ("Element", "Limit", "Harm", "With no control", "Broken for", "With no control")
    caption = "These are broken with no control too, and control added over a tenth of harm."
    caption += _cut(len(worsened), MOST_ROWS, "summary.json")
    return Table(f"Violations made worse: {len(worsened):,}", headings, rows, range(2, 6), caption)


def _violations(
    run: Run, title: str, caption: str, violations: list[Violation], beside: tuple[str, Recording]
) -> Table:
    heading, other = beside
    rows = [
        (
            run.element(v.feeder, v.element),
            words.KINDS[v.kind],
            words.reading(v.kind, v.worst),
            words.duration(v.seconds),
            words.reading(v.kind, Constraint(v.feeder, v.point, v.kind).worst_in(other))
            if other.ticks
            else words.ABSENT,
        )
        for v in sorted(violations, key=lambda v: -v.seconds)[:MOST_ROWS]
    ]
    caption += _cut(len(violations), MOST_ROWS, "summary.json")
    headings = ("Element", "Limit", "Worst", "Broken for", heading)
    return Table(f"{title}: {len(violations):,}", headings, rows, (2, 3, 4), caption)


def alarm_table(run: Run) -> Table:
    alarms = sorted(run.summary["alarms"], key=lambda alarm: alarm["first_s"])
    rows = [
        (a["message"], a["kind"], words.duration(a["first_s"]), words.duration(a["seconds"]))
        for a in alarms[:MOST_ROWS]
    ]
    headings = ("Message", "Kind", "First at", "Stood for")
    caption = _cut(len(alarms), MOST_ROWS, "summary.json")
    return Table(f"Alarms: {len(alarms):,}", headings, rows, (2, 3), caption)


def restriction_tables(run: Run) -> list[Table]:
    """Restricted time by constraint, then by home. Neither if nobody was restricted."""
    by_home: defaultdict[str, Counter[str]] = defaultdict(Counter)
    by_cause: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for home, cause, seconds in run.restrictions():
        by_home[home][cause] += round(seconds)
        by_cause[cause][home] += round(seconds)
    if not by_home:
        return []
    causes = [
        (cause, f"{len(homes):,}", *map(words.duration, (homes.total(), max(homes.values()))))
        for cause, homes in _longest(by_cause, MOST_ROWS)
    ]
    homes = [
        (home, words.duration(causes.total()), _causes(causes))
        for home, causes in _longest(by_home, MOST_HOMES)
    ]
    return [
        Table(
            f"Constraints that homes were restricted for: {len(by_cause):,}",
            ("Constraint", "Homes", "In all", "Longest for one home"),
            causes,
            (1, 2, 3),
            _cut(len(by_cause), MOST_ROWS, "restrictions.csv"),
        ),
        Table(
            f"Restricted homes: {len(by_home):,}",
            ("Home", "Restricted for", "Because of"),
            homes,
            caption=_cut(len(by_home), MOST_HOMES, "restrictions.csv"),
        ),
    ]


def _longest(seconds: Mapping[str, Counter[str]], most: int) -> list[tuple[str, Counter[str]]]:
    return sorted(seconds.items(), key=lambda item: -item[1].total())[:most]


def _causes(seconds: Counter[str]) -> str:
    if len(seconds) == 1:
        return next(iter(seconds))
    chief = seconds.most_common(_CAUSES_PER_HOME)
    text = ", ".join(f"{cause} ({words.duration(time_s)})" for cause, time_s in chief)
    return text + (f" and {len(seconds) - len(chief)} more" if len(seconds) > len(chief) else "")


def _cut(rows: int, most: int, file: str) -> str:
    return f" The first {most:,} of {rows:,} are here, and all are in {file}." * (rows > most)


def settings_table(settings: Mapping[str, Any]) -> Table:
    return Table("Settings", ("Setting", "Value"), list(_flattened(settings)))


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        elif value is not None:
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            yield prefix + name, text
