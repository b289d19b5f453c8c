"""What a study finds: a result per trial and row, and their means."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict

from feedersafe.choices import SafetyName, SetsName, TrackerName
from feedersafe.system.files import write_csv
from operator_server.offline.safety_plan import SafetyPlan
from simulator.engine.run import Run
from simulator.report import words
from simulator.study.strategies import Paper, Variant


class Result(BaseModel):
    """One trial of one row. The fields before `plans` are the columns of study.csv."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    trial: int
    start: str
    tracker: TrackerName
    safety: SafetyName
    comm: bool
    houses: int
    baseline_kw: float
    rms_error_pct: float
    violations: int
    voltage_violations: int
    violation_seconds: float
    violation_ticks_pct: float
    preexisting_violations: int
    violations_without_safety: int
    restricted_pct: float
    safety_devices_pct: float
    overridden_pct: float
    switches_per_device_hour: float
    alarms: int
    score: float | None
    composite_score: float | None
    step_us: float
    operator_step_us: float
    sets: SetsName = "effect"
    #: None in a result that was stored before these were measured.
    worsened_violations: int | None = None
    harm: float | None = None
    uncontrolled_harm: float | None = None
    #: The safety sets, with which the trial can be played again with no search.
    plans: tuple[SafetyPlan, ...] = ()
    #: How the feeder and the signal were read, which is the same in every result.
    input_notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, trial: int, run: Run) -> Self:
        summary, scenario, start = run.summary, run.case.scenario, run.case.signal.start
        counted = ("violations", "preexisting_violations", "violations_without_safety", "alarms")
        figures = summary | {name: len(summary[name]) for name in counted}
        return cls.model_validate(
            figures
            | {name: getattr(scenario, name) for name in Variant._fields}
            | {
                "trial": trial,
                "start": start.isoformat() if start else "",
                "voltage_violations": sum("voltage" in v.kind for v in run.violations),
                "violation_seconds": sum(v.seconds for v in run.violations),
                "score": summary["scores"]["current"],
                "composite_score": summary["scores"]["composite"],
                "step_us": _median_us(run, "aggregator_s"),
                "operator_step_us": _median_us(run, "operator_s"),
                "worsened_violations": len(run.worsened_violations),
                "harm": run.total_harm.controlled,
                "uncontrolled_harm": run.total_harm.uncontrolled,
                "plans": run.plans,
                "input_notes": run.case.notes,
            }
        )

    @property
    def variant(self) -> Variant:
        return Variant(self.tracker, self.safety, self.comm, self.sets)


COLUMNS = tuple(name for name in Result.model_fields if name not in ("plans", "input_notes"))


def _median_us(run: Run, series: str) -> float:
    """These are wall times, so a mean would count every pause that a busy machine made."""
    return round(1e6 * float(np.median(run.recording.series(series))), 1)


@dataclass(frozen=True)
class Row:
    """One line of the table: the means over its trials."""

    strategy: str
    tracker: TrackerName
    safety: SafetyName
    comm: bool
    trials: int
    paper: Paper
    rms_error_pct: float
    safety_devices_pct: float
    restricted_pct: float
    overridden_pct: float
    violations: float
    switches_per_device_hour: float
    step_us: float
    sets: SetsName = "effect"
    #: None if any of its results lacks them.
    worsened_violations: float | None = None
    harm: float | None = None
    uncontrolled_harm: float | None = None

    @property
    def variant(self) -> Variant:
        return Variant(self.tracker, self.safety, self.comm, self.sets)

    @classmethod
    def of(cls, variant: Variant, results: Sequence[Result]) -> Self:
        means = {
            name: fmean(values)
            for name, kind in cls.__annotations__.items()
            if kind in (float, float | None)
            and None not in (values := [getattr(result, name) for result in results])
        }
        named: dict[str, Any] = variant._asdict() | means
        return cls(variant.strategy, trials=len(results), paper=variant.paper, **named)


_FIGURES = (
    ("RMS error %", "rms_error_pct", ".2f"),
    ("Devices %", "safety_devices_pct", ".1f"),
    ("Restricted %", "restricted_pct", ".2f"),
    ("Violations", "violations", ".1f"),
    ("Worsened", "worsened_violations", ".1f"),
    ("Harm", "harm", ""),
    ("Switches/h", "switches_per_device_hour", ".2f"),
    ("Step µs", "step_us", ".0f"),
)


@dataclass(frozen=True)
class Study:
    title: str
    variants: tuple[Variant, ...]
    #: In the order of the trials, and within each in the order of `variants`.
    results: tuple[Result, ...]
    notes: tuple[str, ...] = ()
    #: The trial, counted from 1, whose plots the report shows.
    shown_trial: int | None = None

    @cached_property
    def rows(self) -> list[Row]:
        groups = {v: [one for one in self.results if one.variant == v] for v in self.variants}
        return [Row.of(variant, results) for variant, results in groups.items() if results]

    @property
    def trials(self) -> list[dict[str, Any]]:
        """The rows of study.csv."""
        return [{name: getattr(result, name) for name in COLUMNS} for result in self.results]

    def table(self) -> tuple[list[str], list[list[str]]]:
        """Headings and cells: four of text, then the figures, with the paper's in brackets."""
        headings = ["Strategy", "Tracker", "Safety", "Comm.", *(name for name, _, _ in _FIGURES)]
        return headings, [
            [row.strategy, row.tracker, row.variant.controller, "yes" if row.comm else "no"]
            + [_beside_paper(row, name, style) for _, name, style in _FIGURES]
            for row in self.rows
        ]

    @property
    def harm_note(self) -> str:
        """What the table's harm is to be compared with."""
        by_trial = {one.trial: one.uncontrolled_harm for one in self.results}
        known = [harm for harm in by_trial.values() if harm is not None]
        idle = f" With no control it is {words.harm(fmean(known))}." if known else ""
        return f"Harm is in {words.HARM_UNIT}.{idle}"

    def write_csv(self, path: Path) -> None:
        write_csv(path, COLUMNS, (map(_cell, trial.values()) for trial in self.trials))


def _beside_paper(row: Row, name: str, style: str) -> str:
    if name == "harm" or getattr(row, name) is None:
        return words.harm(getattr(row, name))
    ours, theirs = format(getattr(row, name), style), getattr(row.paper, name, None)
    if theirs is None:
        return ours
    return f"{ours} ({theirs:{'g' if name == 'step_us' else style}})"


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    return round(value, 6) if isinstance(value, float) else value
