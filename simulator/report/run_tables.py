"""The tables of one run."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from feedersafe.powerflow.ageing import NORMAL_HOT_SPOT_C, NORMAL_LIFE_H, UNLIKELY_HOT_SPOT_C
from feedersafe.powerflow.limits import KINDS, Violation
from feedersafe.powerflow.voltage_ranges import RANGE_A_PU, RANGE_B_PU
from simulator.engine.harm import harm_by_kind
from simulator.engine.limit_results import (
    MATERIAL_PU,
    MATERIAL_SHARE,
    Effect,
    harm_by_equipment,
    voltage_results,
)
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
_TRANSFORMERS = 5
_ADDED: dict[Effect, tuple[str, str]] = {
    "caused": (
        "Violations caused by control",
        "These limits hold when the thermostats are left alone.",
    ),
    "worsened": (
        "Violations made worse",
        "These are broken with no control too, and control added over a tenth of harm.",
    ),
    "deepened": (
        "Violations with a worse peak",
        "These are broken with no control too. Control added little or no harm, but took the worst "
        f"value further by over {MATERIAL_PU} p.u. or {100 * MATERIAL_SHARE:g} % of the rating.",
    ),
}


def violation_tables(run: Run) -> list[Table]:
    """What control added, the harm, then the violations that were prevented or there before."""
    broken = {(v.feeder, v.point, v.kind) for v in run.violations}
    exposed = run.caused(run.unprotected) if run.unprotected else []
    tables = [
        *(_added(run, effect) for effect in _ADDED),
        _harm_by_equipment(run),
        _harm(run),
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


def _added(run: Run, effect: Effect) -> Table:
    results = [result for result in run.added if result.effect == effect]
    rows = [
        (
            one.element,
            words.KINDS[one.kind] if one.equipment == "meter" else one.equipment.capitalize(),
            f"{one.homes:,}",
            *(words.reading(one.kind, each.worst) for each in (one.controlled, one.uncontrolled)),
            *(words.duration(each.seconds) for each in (one.controlled, one.uncontrolled)),
            words.added_harm(one.added_harm),
        )
        for one in results[:MOST_ROWS]
    ]
    title, caption = _ADDED[effect]
    caption += " Primary equipment comes first." + _cut(len(results), MOST_ROWS, "limits.csv")
    headings: tuple[str, ...] = ("Element", "Limit", "Homes", "Worst", "With no control")
    headings += ("Broken for", "With no control", "Harm added")
    return Table(f"{title}: {len(results):,}", headings, rows, range(2, 8), caption)


def _harm_by_equipment(run: Run) -> Table:
    added = Counter(result.equipment for result in run.added)
    rows = [
        (
            f"{equipment.capitalize()}s",
            words.added_harm(harm.controlled - harm.uncontrolled),
            words.harm(harm.uncontrolled),
            f"{added[equipment]:,}",
        )
        for equipment, harm in harm_by_equipment(run.limits).items()
        if any(harm)
    ]
    headings = ("Equipment", "Harm added", "Harm with no control", "Limits broken or made worse")
    caption = f"In {words.HARM_UNIT}. Less harm to one element offsets more to another."
    return Table("Added by control, by equipment", headings, rows, range(1, 4), caption)


def _harm(run: Run) -> Table:
    columns = {one.label: harm_by_kind(one.recording.violations()) for one in passes(run).values()}
    figures = {words.KINDS[kind]: [by[kind] for by in columns.values()] for kind in KINDS}
    figures["Total"] = [sum(by.values()) for by in columns.values()]
    rows = [(name, *map(words.harm, row)) for name, row in figures.items()]
    caption = f"In {words.HARM_UNIT}, over every element, whoever broke its limit."
    shown = rows if any(figures["Total"]) else []
    return Table("Harm", ("Limit", *columns), shown, range(1, len(columns) + 1), caption)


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


def standards_tables(run: Run) -> list[Table]:
    """The service transformers by IEEE C57.91, and the meters by ANSI C84.1."""
    if not (run.recording.ticks and run.uncontrolled.ticks):
        return []
    return [table for table in (_voltage_ranges(run), _transformers(run)) if table.rows]


def _voltage_ranges(run: Run) -> Table:
    shown = passes(run).values()
    columns = [
        (
            f"{len(found.outside_range_a):,}",
            f"{found.lowest_mean_pu:.4f}",
            f"{found.highest_mean_pu:.4f}",
            f"{len(found.outside_range_b):,}",
            f"{found.lowest_pu:.4f}",
            f"{found.highest_pu:.4f}",
        )
        for found in (voltage_results(run.case, one.recording) for one in shown)
    ]
    measures = (
        *("Meters outside Range A", "Lowest 10-minute mean, p.u.", "Highest 10-minute mean, p.u."),
        *("Meters outside Range B", "Lowest in any tick, p.u.", "Highest in any tick, p.u."),
    )
    caption = (
        "Range A, {:g} to {:g} p.u., binds each meter's 10-minute mean. Range B, {:g} to {:g} "
        "p.u., binds every tick. voltages.csv has each meter."
    ).format(*RANGE_A_PU, *RANGE_B_PU)
    headings, rows = (
        ("Measure", *(one.label for one in shown)),
        zip(measures, *columns, strict=True),
    )
    return Table("Voltages by ANSI C84.1", headings, list(rows), range(1, len(headings)), caption)


def _transformers(run: Run) -> Table:
    """The hottest, and those that control aged most."""
    hottest = sorted(run.transformers, key=lambda one: -one.controlled.hot_spot_c)
    aged = set(sorted(hottest, key=lambda one: -one.added_ageing_h)[:_TRANSFORMERS])
    rows = [
        (
            one.element,
            f"{one.rating_kva:,g}",
            f"{one.homes:,}",
            f"{100 * one.controlled.peak_loading:.0f} %",
            *(f"{each.hot_spot_c:.1f} °C" for each in (one.controlled, one.uncontrolled)),
            *(f"{words.harm(each.ageing_h)} h" for each in (one.controlled, one.uncontrolled)),
        )
        for rank, one in enumerate(hottest)
        if rank < _TRANSFORMERS or one in aged
    ]
    headings: tuple[str, ...] = (
        "Transformer",
        "kVA",
        "Homes",
        "Peak load",
        "Hot spot",
        "With no control",
    )
    headings += ("Life used", "With no control")
    caption = (
        f"The hottest of {len(hottest):,}, and those that control aged most. Each is taken to be a "
        f"typical pole transformer, whose insulation lasts {NORMAL_LIFE_H:,.0f} h at a hot spot of "
        f"{NORMAL_HOT_SPOT_C:g} °C. transformers.csv has them all."
    )
    if hottest and hottest[0].uncontrolled.hot_spot_c > UNLIKELY_HOT_SPOT_C:
        caption += (
            f" With no control, a hot spot over {UNLIKELY_HOT_SPOT_C} °C suggests that the "
            "model has a wrong rating or load. Such transformers swamp the total of life used."
        )
    return Table("Service transformers by IEEE C57.91", headings, rows, range(1, 8), caption)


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
