"""Which of a run's constraints a report is about."""

from bisect import bisect_right
from collections import Counter
from dataclasses import dataclass
from typing import Literal

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.powerflow.limits import Kind
from operator_server.controller import NO_POINT
from simulator.engine.recording import Recording
from simulator.engine.run import Run

#: `guarded`: the operator restricted homes for it. `at-risk`: broken only with no safety control.
#: `preexisting`: broken with no control at all, and `worsened` if control added to its harm.
#: `broken`: by control, in this run.
Standing = Literal["guarded", "at-risk", "preexisting", "worsened", "broken"]


@dataclass(frozen=True)
class Constraint:
    feeder: int
    point: int
    kind: Kind

    def name(self, run: Run) -> str:
        return run.element(self.feeder, run.case.sites[self.feeder].limits.points.names[self.point])

    def limit(self, run: Run) -> float:
        limits = run.case.sites[self.feeder].limits
        return float((limits.low if self.kind == "undervoltage" else limits.high)[self.point])

    def worst_in(self, recording: Recording) -> float:
        log = recording.feeders[self.feeder].log
        return float((log.lowest if self.kind == "undervoltage" else log.highest)[self.point])


def guarded_ticks(run: Run) -> Counter[Constraint]:
    """The device-ticks of restriction that each constraint caused."""
    firsts = [site.devices.start for site in run.case.sites]
    ticks: Counter[tuple[int, int]] = Counter()
    for (house, point), held in run.recording.restrictions.items():
        if point != NO_POINT:
            ticks[bisect_right(firsts, house) - 1, point] += held
    return Counter({_nearer(run, *at): held for at, held in sorted(ticks.items())})


def standings(run: Run) -> dict[Constraint, Standing]:
    """Every constraint that mattered in the run."""
    found: dict[Constraint, Standing] = dict.fromkeys(guarded_ticks(run), "guarded")
    exposed = run.caused(run.unprotected) if run.unprotected else []
    found |= {Constraint(v.feeder, v.point, v.kind): "at-risk" for v in exposed}
    for v in run.preexisting_violations:
        found[Constraint(v.feeder, v.point, v.kind)] = "preexisting"
    for v, _ in run.worsened_violations:
        found[Constraint(v.feeder, v.point, v.kind)] = "worsened"
    return found | {Constraint(v.feeder, v.point, v.kind): "broken" for v in run.violations}


def worst(run: Run, kind: Kind, standing: dict[Constraint, Standing]) -> Constraint | None:
    """The constraint of this kind that control pushed furthest, with safety control or without.

    First come those that control broke or made worse, then those broken with no safety control.
    Among them primary equipment comes first, or a service that is always overloaded would hide it.
    """
    ranked = []
    for feeder, site in enumerate(run.case.sites):
        points = site.limits.points
        span = {"line": points.lines, "transformer": points.transformers}.get(kind, points.meters)
        excess = _excess(run, feeder, above=kind != "undervoltage")
        at_risk, added, caused = np.zeros((3, len(excess)))
        for constraint, state in standing.items():
            if (constraint.feeder, constraint.kind) == (feeder, kind):
                at_risk[constraint.point] = state == "at-risk"
        for result in run.added:
            if (result.feeder, result.kind) == (feeder, kind):
                added[result.point], caused[result.point] = 1, result.effect == "caused"
        primary = [equipment.startswith("primary") for equipment in site.inventory.equipment]
        if span.stop > span.start:
            keys = np.array([added, at_risk, primary, caused, excess])
            point = span.start + int(np.lexsort(keys[::-1, span])[-1])
            ranked.append((keys[:, point].tolist(), feeder, point))
    return Constraint(*max(ranked)[1:], kind) if ranked else None


def _excess(run: Run, feeder: int, above: bool) -> Floats:
    """How far each point went past its limit. Negative where it stayed within."""
    limits = run.case.sites[feeder].limits
    logs = [one.feeders[feeder].log for one in (run.recording, run.unprotected) if one]
    excess: Floats = np.max(
        [log.highest - limits.high if above else limits.low - log.lowest for log in logs], axis=0
    )
    return excess


def _nearer(run: Run, feeder: int, point: int) -> Constraint:
    """A meter has two limits: the operator guarded the one that it came nearer to."""
    limits, log = run.case.sites[feeder].limits, run.recording.feeders[feeder].log
    above = limits.high[point] - log.highest[point] < log.lowest[point] - limits.low[point]
    return Constraint(feeder, point, limits.kind(point, bool(above)))
