"""What a capacity search found, and what holds each offer back."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

from feedersafe import __version__
from simulator.capacity.criteria import MAX_ERROR_PCT, Delivery
from simulator.capacity.curve import Curve, Point
from simulator.capacity.passes import ScoreKind, baseline_kw
from simulator.report import words
from simulator.setup.case import Case

FORMAT_VERSION = 1
NO_OPERATOR = "none"

LIMITS = {
    "undervoltage": "the lower voltage limit at",
    "overvoltage": "the upper voltage limit at",
    "line": "the current rating of",
    "transformer": "the hourly rating of",
}


@dataclass(frozen=True)
class Binding:
    """Why no more can be offered."""

    #: `violation`: control breaks or worsens a constraint. `restriction`: guarding one spoils
    #: the tracking. `fleet`: the feeder is not the limit. `collapse`: the power flow fails.
    cause: Literal["violation", "restriction", "fleet", "collapse"]
    message: str
    kind: str | None = None
    element: str | None = None


@dataclass(frozen=True)
class Offer:
    """The most that can be offered under one safety controller. 0 if nothing passes."""

    safety: str
    capacity_kw: float
    amplitude: float
    score: float | None
    #: None if the search was stopped.
    binding: Binding | None
    #: As in the offer's `Point`.
    worsened_violations: int | None = None
    harm: float | None = None
    uncontrolled_harm: float | None = None
    rms_error_pct: float | None = None

    @property
    def harm_done(self) -> str:
        """In words. Empty where no limit is broken, with control or without."""
        if not (self.harm or self.uncontrolled_harm):
            return ""
        return (
            f"harm {words.harm(self.harm)}, against {words.harm(self.uncontrolled_harm)} with no "
            f"control; {words.count(self.worsened_violations or 0, 'violation')} made worse"
        )


@dataclass(frozen=True)
class Capacity:
    case: Case
    least_score: float
    score_kind: ScoreKind
    points: tuple[Point, ...]
    #: Why the search ended early, if it did.
    stopped: str | None = None
    max_error_pct: float = MAX_ERROR_PCT

    @property
    def with_operator(self) -> Offer:
        return self._offer(self.case.scenario.safety)

    @property
    def without_operator(self) -> Offer:
        return self._offer(NO_OPERATOR)

    @property
    def baseline_kw(self) -> float:
        return baseline_kw(self.case)

    @property
    def curves(self) -> dict[str, Curve]:
        """By the safety controller's name, the operator's first."""
        asked = self.least_score, self.max_error_pct
        return {
            safety: Curve((p for p in self.points if p.safety == safety), *asked)
            for safety in (self.case.scenario.safety, NO_OPERATOR)
        }

    @property
    def notes(self) -> tuple[str, ...]:
        """Where the results do not fall steadily with the size of the offer."""
        notes = []
        for safety, curve in self.curves.items():
            arm = "without the operator" if safety == NO_OPERATOR else "with the operator"
            if curve.beyond:
                notes.append(
                    f"{arm}, {_offers(curve.beyond)} also passed, but a smaller offer was unsafe, "
                    "so that is put down to chance and not counted"
                )
            if curve.short:
                notes.append(
                    f"{arm}, the smaller {_offers(curve.short)} missed the score or the error"
                )
        return tuple(notes)

    @property
    def summary(self) -> dict[str, Any]:
        """The content of capacity.json."""
        case, curves = self.case, self.curves.values()
        return {
            "format_version": FORMAT_VERSION,
            "complete": self.stopped is None,
            "stopped": self.stopped,
            "houses": len(case.population),
            "baseline_kw": round(self.baseline_kw, 3),
            "least_score": self.least_score,
            "max_error_pct": self.max_error_pct,
            "score_kind": self.score_kind,
            "with_operator": asdict(self.with_operator),
            "without_operator": asdict(self.without_operator),
            "points": [asdict(p) | {"passes": c.passes(p)} for c in curves for p in c.points],
            "feeders": [{"name": s.feeder.name, "changes": list(s.changes)} for s in case.sites],
            "signal": {"label": case.signal.label, "synthetic": case.signal.synthetic},
            "notes": [*case.notes, *self.notes],
            "settings": case.scenario.record(),
            "versions": {"feedersafe": __version__},
        }

    def _offer(self, safety: str) -> Offer:
        curve = self.curves[safety]
        binding = None if self.stopped else self._binding(curve.stopper)
        if (best := curve.best) is None:
            return Offer(safety, 0.0, 0.0, None, binding)
        rest = best.worsened_violations, best.harm, best.uncontrolled_harm, best.rms_error_pct
        return Offer(safety, best.offered_kw, best.amplitude, best.score, binding, *rest)

    def _binding(self, stopper: Point | None) -> Binding:
        if stopper is None:
            return Binding("fleet", "the fleet itself: it offers its whole baseline")
        free = self.curves[NO_OPERATOR]
        unguarded = next((p for p in free.points if p.amplitude == stopper.amplitude), None)
        return binding_at(stopper, unguarded, free.delivery)


def binding_at(point: Point, unguarded: Point | None, delivery: Delivery) -> Binding:
    """Why an offer fails. `unguarded` is the same offer with no operator."""
    at = f"at {_offers([point])}"
    if point.violations is None:
        return Binding("collapse", f"the feeder: {at} its power flow has no solution")
    for kind, element, harm in (
        (point.violation_kind, point.violation_element, "breaks it"),
        (point.worsened_kind, point.worsened_element, "worsens its existing violation"),
    ):
        if kind:
            message = f"{LIMITS[kind]} {element}: control {harm} {at}"
            return Binding("violation", message, kind, element)
    falls = f"{at} {delivery.describe(point.score, point.rms_error_pct)}"
    if point.safety == NO_OPERATOR:
        return Binding("fleet", f"the fleet itself: {falls}")
    if unguarded and unguarded.score is not None:
        alone = unguarded.score, unguarded.rms_error_pct
        falls += f"; with no operator the score is {alone[0]:.4f}"
        falls += f" and the RMS error {alone[1] or 0:.1f} %"
        # The fleet is the cause only if most of the miss is there with no operator too.
        if 2 * delivery.shortfall(*alone) > delivery.shortfall(point.score, point.rms_error_pct):
            return Binding("fleet", f"the fleet itself: {falls}")
    if kind := point.guarded_kind:
        message = f"{LIMITS[kind]} {point.guarded_element}: guarding it, {falls}"
        return Binding("restriction", message, kind, point.guarded_element)
    return Binding("restriction", f"the operator's suspensions of the aggregator: {falls}")


def _offers(points: list[Point]) -> str:
    return " and ".join(f"±{point.offered_kw:,.0f} kW" for point in points)
