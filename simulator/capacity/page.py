"""The report of a capacity search."""

from pathlib import Path

import numpy as np

from simulator.capacity.curve import Curve, Point
from simulator.capacity.result import NO_OPERATOR, Capacity, Offer
from simulator.report import words
from simulator.report.charts import Axis, Chart, Series, chart
from simulator.report.page import Table, Tile, write_page
from simulator.report.run_page import case_facts, control, feeder_names, input_tables

_SCORES = {"current": "PJM score, current", "composite": "PJM score, old"}


def write_capacity_report(capacity: Capacity, path: Path | str) -> None:
    case, stopped = capacity.case, capacity.stopped
    write_page(
        "capacity.html",
        path,
        title=feeder_names(case),
        facts=[*case_facts(case), control(case.scenario)],
        synthetic=case.signal.synthetic,
        stopped=stopped and f"Stopped early: {stopped}. These figures are provisional.",
        verdicts=[_verdict(capacity.without_operator), _verdict(capacity.with_operator)],
        tiles=_tiles(capacity),
        notes=capacity.notes,
        charts=_charts(capacity) if capacity.points else [],
        points=_point_table(capacity),
        inputs=input_tables(case, case.notes),
    )


def _arm(safety: str) -> str:
    return "Without the operator" if safety == NO_OPERATOR else "With the operator"


def _verdict(offer: Offer) -> Tile:
    detail = f"Limited by {offer.binding.message}." if offer.binding else "so far"
    if offer.score is not None:
        figures = f"score {offer.score:.3f}, RMS error {words.percent(offer.rms_error_pct)}"
        detail += f" At this offer: {'; '.join(filter(None, (figures, offer.harm_done)))}."
    tone = "near" if offer.worsened_violations else "" if offer.safety == NO_OPERATOR else "good"
    if not offer.capacity_kw:
        return Tile(_arm(offer.safety), "No offer passes", detail, "broken")
    return Tile(_arm(offer.safety), f"±{offer.capacity_kw:,.0f} kW", detail, tone)


def _tiles(capacity: Capacity) -> list[Tile]:
    guarded, free = capacity.with_operator, capacity.without_operator
    gain = f"{guarded.capacity_kw - free.capacity_kw:+,.0f} kW".replace("-", "−")
    shares = f"amplitude {guarded.amplitude:g} with the operator, {free.amplitude:g} without"
    error = f"RMS error at most {capacity.max_error_pct:g} %"
    return [
        Tile("The operator adds", gain, "over simply offering less"),
        Tile("Baseline", f"{capacity.baseline_kw:,.0f} kW", shares),
        Tile(
            "Score asked", f"{capacity.least_score:g}", f"{_SCORES[capacity.score_kind]}; {error}"
        ),
        Tile("Holds for", "This period", "and this seed: try others before you commit"),
    ]


def _charts(capacity: Capacity) -> list[Chart]:
    x = Axis.over(0, 1.02 * capacity.baseline_kw)
    idle = [point.uncontrolled_harm for point in capacity.points if point.uncontrolled_harm]
    limits = {
        "score": [("Score asked", capacity.least_score)],
        "harm": [("No control", harm) for harm in idle[:1]],
    }

    def plot(figure: str, title: str, unit: str) -> Chart:
        series = [
            _series(_arm(safety), curve.points, figure, "near" if safety == NO_OPERATOR else "blue")
            for safety, curve in reversed(capacity.curves.items())
        ]
        scored = figure == "score"
        return chart(
            figure,
            title,
            series + _verdict_marks(capacity) * scored,
            x=x,
            x_label="Regulation offered, ± kW",
            y_label=unit,
            limits=limits.get(figure, []),
            from_zero=not scored,
            whole=figure == "violations",
        )

    return [
        plot("score", "Score against the size of the offer", _SCORES[capacity.score_kind]),
        plot("violations", "Violations caused by control", "Constraints broken"),
        plot("harm", "Harm", words.HARM_UNIT),
        plot("restricted_pct", "Restrictions", "% of device-time"),
    ]


def _verdict_marks(capacity: Capacity) -> list[Series]:
    unsafe = [point for point in capacity.points if point.score is not None and not point.safe]
    best = [point for curve in capacity.curves.values() if (point := curve.best)]
    marks = (("Breaks or worsens a limit", unsafe, "bad"), ("Capacity", best, "good"))
    return [
        _series(label, points, "score", tone, "marks") for label, points, tone in marks if points
    ]


def _series(label: str, points: list[Point], figure: str, tone: str, style: str = "dots") -> Series:
    values = np.array([getattr(point, figure) for point in points], float)
    return Series(label, [point.offered_kw for point in points], values, tone, style)


def _point_table(capacity: Capacity) -> Table:
    rows = [
        (
            _arm(safety),
            f"±{point.offered_kw:,.0f} kW",
            f"{point.amplitude:g}",
            words.score(point.score),
            words.percent(point.rms_error_pct),
            words.ABSENT if point.violations is None else f"{point.violations:,}",
            words.ABSENT if point.worsened_violations is None else f"{point.worsened_violations:,}",
            words.harm(point.harm),
            _outcome(curve, point),
        )
        for safety, curve in capacity.curves.items()
        for point in curve.points
    ]
    headings = (
        "Control",
        "Offer",
        "Amplitude",
        "Score",
        "RMS error",
        "Violations",
        "Worsened",
        "Harm",
        "Result",
    )
    return Table(f"Offers tried: {len(rows)}", headings, rows, range(1, 8))


def _outcome(curve: Curve, point: Point) -> str:
    if point.violations is None:
        return "no power-flow solution"
    if point.violations:
        return f"breaks {point.violation_element}"
    if point.worsened_element:
        return f"worsens {point.worsened_element}"
    if not curve.scores(point):
        scored = (point.score or 0) >= curve.delivery.least_score
        return "too much RMS error" if scored else "misses the score"
    return "passes: the capacity" if point == curve.best else "passes"
