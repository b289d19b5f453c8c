"""The report of one run."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from feedersafe.scores import QUALIFYING_SCORE
from feedersafe.ticks import TICK_S
from simulator.engine.limit_results import added_by_control, limit_results
from simulator.engine.recording import Recording
from simulator.engine.run import Run
from simulator.report import run_tables, words
from simulator.report.accounts import Accounts
from simulator.report.charts import Chart
from simulator.report.constraints import standings
from simulator.report.feeder_map import FeederMap, feeder_map
from simulator.report.page import Table, Tile, write_page
from simulator.report.passes import passes
from simulator.report.peak_event import EventPart
from simulator.report.run_charts import RunCharts, featured
from simulator.scenario import Scenario
from simulator.setup.case import Case
from simulator.setup.homes.layered_tanks import TAP_C


@dataclass(frozen=True)
class Figures:
    """All that is drawn of a run."""

    tracking: Chart
    constraints: list[Chart]
    details: list[Chart]
    maps: list[FeederMap]

    @classmethod
    def of(cls, run: Run) -> "Figures | None":
        """None if the run stopped before its first scored tick."""
        if not run.recording.ticks:
            return None
        standing, charts = standings(run), RunCharts(run)
        worst = featured(run, standing)
        return cls(
            charts.tracking(),
            [charts.constraint(constraint, standing) for constraint in worst],
            charts.details(),
            [feeder_map(run, number, standing, worst) for number in range(len(run.case.sites))],
        )


def write_report(run: Run, path: Path | str) -> None:
    """Write the run's report as one self-contained page."""
    case, summary, event = run.case, run.summary, EventPart.of(run)
    write_page(
        "run.html",
        path,
        title=feeder_names(case),
        facts=[
            *case_facts(case),
            control(case.scenario, run.plug_ins),
            *["over MQTT"] * (run.mode == "live"),
        ],
        synthetic=case.signal.synthetic and not case.scenario.event,
        stopped=_stopped(run),
        verdicts=verdicts(run),
        first_added=_first_added(run),
        tiles=_tiles(run, event) if run.recording.ticks else [],
        event=event,
        figures=Figures.of(run),
        accounts=Accounts.of(run),
        alarms=run_tables.alarm_table(run),
        violations=run_tables.violation_tables(run),
        ageing=_ageing_tiles(run),
        standards=run_tables.standards_tables(run),
        restrictions=run_tables.restriction_tables(run),
        inputs=input_tables(case, run.notes),
        versions=summary["versions"],
    )


def feeder_names(case: Case) -> str:
    return ", ".join(site.feeder.name for site in case.sites)


def case_facts(case: Case) -> list[str]:
    homes = case.scenario.homes
    return [
        words.count(len(case.population), "home"),
        *([words.count(len(case.heaters), "water heater")] if case.heaters else []),
        "a peak event" if case.scenario.event else f"signal: {case.signal.label}",
        words.duration(len(case.signal.values) * TICK_S),
        f"profile {case.scenario.profile}",
        *([f"{words.MODELS[homes.model]} houses"] if homes.model in words.MODELS else []),
        *["heating"] * (homes.mode == "heat"),
        *["no heating or cooling"] * (homes.mode == "off"),
    ]


def control(scenario: Scenario, plug_ins: Mapping[str, str] | None = None) -> str:
    names = {"tracker": words.TRACKERS[scenario.tracker], "safety": words.SAFETY[scenario.safety]}
    if scenario.sets == "distance" and scenario.safety in ("block", "mode-count"):
        names["safety"] += " by distance"
    names |= {role: f"own {role}: {name}" for role, name in (plug_ins or {}).items()}
    text = ", ".join(names.values())
    return text + ", no communication" * (scenario.safety != "none" and not scenario.comm)


def input_tables(case: Case | None, notes: tuple[str, ...]) -> list[Table]:
    """The notes, then the case's changes from Appendix C and its settings."""
    tables = [Table("Notes", (), [(note,) for note in notes])] if notes else []
    if case is None:
        return tables
    several = len(case.sites) > 1
    changes = [
        (f"{site.name}: {change}" if several else change,)
        for site in case.sites
        for change in site.changes
    ]
    caption = (
        "None: the feeder is run as it is (--as-is)."
        if case.scenario.as_is
        else "What the rules of the paper's Appendix C called for. --as-is makes none."
    )
    return [
        *tables,
        Table(f"Changes to the feeder: {len(changes):,}", (), changes, caption=caption),
        run_tables.settings_table(case.scenario.record()),
    ]


def verdicts(run: Run) -> list[Tile]:
    """What control did to the feeder: without the operator, where that was run, then as run."""
    if not run.recording.ticks:
        return []
    shown = passes(run)
    label = shown["controlled"].label + ", until it stopped" * bool(run.stopped)
    own = _verdict(label, run, run.recording)
    if exposed := shown.get("unprotected"):
        return [_verdict(exposed.label, run, exposed.recording), own]
    return [own]


def _verdict(label: str, run: Run, recording: Recording) -> Tile:
    added = run.added
    if recording is not run.recording:
        added = added_by_control(limit_results(run.case, recording, run.uncontrolled))
    effects = Counter(result.effect for result in added)
    kinds = Counter(words.KINDS[one.kind].lower() for one in added if one.effect == "caused")
    detail = "none new" if added else "caused by control"
    if kinds:
        counts = (f"{number:,} {kind}" for kind, number in kinds.most_common())
        detail = f"caused by control: {', '.join(counts)}"
    if preexisting := len(run.preexisting_violations):
        worsened = effects["worsened"] or "none"
        detail += f"; {preexisting:,} pre-existing, of which control made {worsened} worse"
    if effects["deepened"]:
        detail += f" and gave {effects['deepened']:,} a worse peak"
    if kinds:
        return Tile(label, words.count(kinds.total(), "violation"), detail, "broken")
    for effect in ("worsened", "deepened"):
        if effects[effect]:
            headline = f"{words.count(effects[effect], 'violation')} {words.EFFECTS[effect]}"
            return Tile(label, headline, detail, "near")
    return Tile(label, "No violations added" if preexisting else "No violations", detail, "good")


def _first_added(run: Run) -> str:
    """The element that a planner should look at first."""
    if not run.added:
        return ""
    one = run.added[0]
    here, before = (
        words.reading(one.kind, each.worst) for each in (one.controlled, one.uncontrolled)
    )
    return (
        f"{one.equipment} {one.element}, which supplies {words.count(one.homes, 'home')}. "
        f"It reached {here} and was past its limit for {words.duration(one.controlled.seconds)}, "
        f"with a harm of {words.harm(one.controlled.harm)}. With no control: {before}, "
        f"{words.duration(one.uncontrolled.seconds)} and {words.harm(one.uncontrolled.harm)}."
    )


def _stopped(run: Run) -> str:
    if run.stopped is None:
        return ""
    ticks, planned = run.recording.ticks, len(run.case.signal.values)
    scope = "The figures cover only that part." if ticks else "There is nothing to plot."
    return f"Stopped after {ticks:,} of {planned:,} ticks: {run.stopped.rstrip('.')}. {scope}"


def _tiles(run: Run, event: EventPart | None) -> list[Tile]:
    summary = run.summary
    scores, baseline_kw = summary["scores"], summary["baseline_kw"]
    offered_kw, cycles, harm = summary["assigned_kw"], summary["cycles_per_hour"], run.total_harm
    parts = ", ".join(
        f"{name} {words.score(scores[name])}" for name in ("correlation", "delay", "precision")
    )
    current = _score("PJM score, current", scores["current"], f"{QUALIFYING_SCORE} qualifies", 5)
    old = _score("PJM score, old", scores["composite"], parts, 10)
    if not offered_kw:
        current, old = (replace(t, detail="no regulation was assigned") for t in (current, old))
    size = Tile(
        "Regulation, kW", f"±{offered_kw:,.0f}", f"around a baseline of {baseline_kw:,.0f} kW"
    )
    error = Tile("RMS error", words.percent(summary["rms_error_pct"]), "of the baseline")
    stopped = Tile("Commands stopped", words.percent(summary["overridden_pct"]), "by the operator")
    whose = "devices" if run.case.heaters else "homes"
    return [
        *([*event.tiles, error] if event else [size, error, current, old]),
        Tile(
            "Restricted",
            words.percent(summary["restricted_pct"]),
            f"of device-time, in {words.percent(summary['safety_devices_pct'])} of {whose}",
        ),
        *([] if event else [stopped]),
        Tile(
            "Cycles per hour",
            f"{cycles['controlled']:.1f}",
            f"per unit; {cycles['uncontrolled']:.1f} with no control",
        ),
        *_hot_water_tiles(summary["hot_water"]),
        Tile(
            "Harm added",
            words.added_harm(harm.controlled - harm.uncontrolled),
            f"p.u. × s, on {words.harm(harm.uncontrolled)} with no control",
        ),
    ]


def _hot_water_tiles(hot_water: Mapping[str, Mapping[str, float]] | None) -> list[Tile]:
    if not hot_water:
        return []
    here, before = (100 * hot_water["cold_share"][name] for name in ("controlled", "uncontrolled"))
    detail = f"of the taps' litres, under {TAP_C:g} °C; {before:.2f} % with no control"
    return [Tile("Water too cold", f"{here:.2f} %", detail)]


def _ageing_tiles(run: Run) -> list[Tile]:
    if not run.transformers:
        return []
    used_h = run.ageing_h
    hottest = max(run.transformers, key=lambda one: one.controlled.hot_spot_c)
    return [
        Tile(
            "Transformer life used",
            f"{words.harm(used_h.controlled)} h",
            f"by {words.count(len(run.transformers), 'service transformer')}; "
            f"{words.harm(used_h.uncontrolled)} h with no control",
        ),
        Tile(
            "Hottest spot",
            f"{hottest.controlled.hot_spot_c:.0f} °C",
            f"in {hottest.element}; {hottest.uncontrolled.hot_spot_c:.0f} °C with no control",
        ),
    ]


def _score(label: str, value: float | None, detail: str, least_minutes: int) -> Tile:
    if value is None:
        return Tile(label, words.ABSENT, f"needs {least_minutes} minutes of a moving signal")
    return Tile(label, words.score(value), detail, "" if value >= QUALIFYING_SCORE else "broken")
