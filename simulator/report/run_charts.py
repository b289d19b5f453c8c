"""The charts of one run."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.powerflow.limits import Kind
from feedersafe.ticks import TICK_S
from operator_server.offline.safety_plan import Group
from simulator.engine.run import Run
from simulator.report import words
from simulator.report.charts import Axis, Chart, Series, chart
from simulator.report.constraints import Constraint, Standing, worst
from simulator.report.passes import Pass, passes

_GROUPS_SHOWN = 2
_WORST: dict[Kind, tuple[str, str]] = {
    "line": ("Worst line", "Current, % of rating"),
    "undervoltage": ("Worst meter", "Voltage, p.u."),
    "overvoltage": ("Highest meter", "Voltage, p.u."),
    "transformer": ("Worst transformer", "Hourly average, % of rating"),
}


def featured(run: Run, standing: dict[Constraint, Standing]) -> list[Constraint]:
    """The worst line and meter, and the worst of each other kind that control put at risk."""
    at_risk = {one.kind for one, state in standing.items() if state != "preexisting"}
    kinds = [kind for kind in _WORST if kind in at_risk | {"line", "undervoltage"}]
    return [found for kind in kinds if (found := worst(run, kind, standing))]


class RunCharts:
    """Charts on one time axis. The run has at least one tick."""

    def __init__(self, run: Run) -> None:
        self._run, self._passes = run, passes(run)
        self._tone = self._passes["controlled"].tone
        self._length_s = run.recording.ticks * TICK_S
        self._unit_s, self._unit = _time_unit(self._length_s)
        self._time = run.time_s / self._unit_s

    def tracking(self) -> Chart:
        run = self._run
        label = self._passes["controlled"].label if run.case.scenario.event else "Fleet power"
        series = [
            Series("Target", self._time, run.target_kw, "wire", "wide"),
            Series(label, self._time, run.power_kw, self._tone),
        ]
        if run.case.scenario.event:
            others = [
                Series(label, *self._within(recording.series("power_kw")), tone, "thin")
                for label, recording, tone in self._drawn("uncontrolled", "usual")
            ]
            title = "Power through the peak event"
            return self._chart("tracking", title, others + series, y_label="kW", from_zero=True)
        title = "Target and power" + (", on a synthetic signal" * run.case.signal.synthetic)
        return self._chart("tracking", title, series, y_label="kW")

    def constraint(self, constraint: Constraint, standing: dict[Constraint, Standing]) -> Chart:
        run, kind = self._run, constraint.kind
        title, unit = _WORST[kind]
        if kind in ("line", "transformer"):
            title = (
                f"Worst {run.case.sites[constraint.feeder].inventory.equipment[constraint.point]}"
            )
        scale = 1 if kind.endswith("voltage") else 100
        series, worsts = [], []
        for label, recording, tone in reversed(self._passes.values()):
            time_s, values = recording.feeders[constraint.feeder].history(constraint.point)
            shown = time_s < self._length_s
            series.append(Series(label, time_s[shown] / self._unit_s, scale * values[shown], tone))
            worsts.append(
                f"{words.reading(kind, constraint.worst_in(recording))} ({label.lower()})"
            )
        caption = f"At worst {', '.join(reversed(worsts))}."
        if standing.get(constraint) == "preexisting":
            caption += " This violation is pre-existing."
        if standing.get(constraint) == "worsened":
            caption += " This violation is pre-existing, and control made it worse."
        others = (one for one, state in standing.items() if state in ("preexisting", "worsened"))
        if aside := sum(one.kind == kind and one != constraint for one in others):
            caption += f" Leaves aside {words.count(aside, 'pre-existing violation')}."
        if (stride := run.recording.feeders[constraint.feeder].stride) > 1:
            caption += f" Drawn from a sample every {words.duration(stride * TICK_S)}."
        return self._chart(
            f"worst-{kind}",
            f"{title}: {constraint.name(run)}",
            series,
            y_label=unit,
            limits=[("Limit", scale * constraint.limit(run))],
            caption=caption,
        )

    def details(self) -> list[Chart]:
        """The error, then whichever of the others this tracker and operator have."""
        run, recording = self._run, self._run.recording
        error_kw = run.power_kw - run.target_kw
        error = Series("Power − target", self._time, error_kw, self._tone, "thin")
        charts = [self._chart("error", "Tracking error", [error], y_label="kW", from_zero=True)]
        if run.case.heaters:
            charts.append(self._water_heaters())
        if run.case.scenario.safety != "none" or recording.restrictions:
            held = [Series("Restricted", self._time, recording.series("restricted"), self._tone)]
            unit = f"Devices, of {len(run.case.fleet):,}"
            charts.append(self._counts("restricted", "Devices restricted", held, y_label=unit))
        if recording.has("bin_true") and recording.has("bin_estimated"):
            charts.append(self._bin())
        return charts + self._groups()

    def _water_heaters(self) -> Chart:
        series = [
            Series(label, *self._within(recording.series("water_heaters_kw")), tone, "thin")
            for label, recording, tone in self._drawn("uncontrolled", "controlled")
        ]
        caption = "Heating that is put off shows as less power, and is made up later."
        title = "The water heaters' power"
        return self._chart("tanks", title, series, y_label="kW", from_zero=True, caption=caption)

    def _bin(self) -> Chart:
        series = [
            Series("True", self._time, self._run.recording.series("bin_true"), "wire", "wide"),
            Series(
                "Estimated", self._time, self._run.recording.series("bin_estimated"), self._tone
            ),
        ]
        caption = "The bin of the warmest devices that are off and unlocked: the first to go on."
        title = "Estimated and true count in a bin"
        return self._counts("bin", title, series, y_label="Devices", caption=caption)

    def _groups(self) -> list[Chart]:
        bounded = [
            (feeder, group)
            for feeder, plan in enumerate(self._run.plans)
            for group in plan.groups
            if group.bound is not None
        ]
        bounded.sort(key=lambda one: -len(one[1].devices))
        return [self._group(*one, len(bounded)) for one in bounded[:_GROUPS_SHOWN]]

    def _group(self, feeder: int, group: Group, groups: int) -> Chart:
        site = self._run.case.sites[feeder]
        houses = np.array(group.devices, np.int64) + site.houses.start
        series = [
            Series(label, *self._within(recording.on_count(houses).astype(float)), tone)
            for label, recording, tone in self._drawn("unprotected", "controlled")
        ]
        element = self._run.element(feeder, site.limits.points.names[group.point])
        return self._counts(
            "group",
            f"On-count of the group for {element}",
            series,
            y_label=f"Devices on, of {len(houses):,}",
            limits=[(f"{group.side.capitalize()} bound", group.bound)],
            caption=f"The run has {words.count(groups, 'group')} with a bound.",
        )

    def _drawn(self, *names: str) -> list[Pass]:
        return [self._passes[name] for name in names if name in self._passes]

    def _within(self, values: Floats) -> tuple[Floats, Floats]:
        ticks = min(len(values), len(self._time))
        return self._time[:ticks], values[:ticks]

    def _counts(self, key: str, title: str, series: Sequence[Series], **options: Any) -> Chart:
        return self._chart(key, title, series, from_zero=True, whole=True, **options)

    def _chart(self, key: str, title: str, series: Sequence[Series], **options: Any) -> Chart:
        time = Axis.over(0, self._length_s / self._unit_s, clock=True)
        return chart(key, title, series, x=time, x_label=self._unit, **options)


def _time_unit(length_s: float) -> tuple[int, str]:
    if length_s < 180:
        return 1, "Seconds"
    return (60, "Minutes") if length_s <= 3 * 3600 else (3600, "Hours")
