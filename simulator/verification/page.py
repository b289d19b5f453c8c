"""The report of `feedersafe verify`, and its verification.json."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from feedersafe.errors import InputError
from feedersafe.system.files import write_json
from feedersafe.verification.events import Measured
from feedersafe.verification.shed import HOUR_S, Shed
from simulator.report.charts import Axis, Chart, Mark, Series, chart
from simulator.report.page import Table, Tile, write_page
from simulator.verification.verify import Verification, VerifiedEvent

_METHODS = {
    "ten-in-ten": "The baseline is the homes' mean load on the last ten working days with no "
    "event. It is scaled to their load in the first three of the four hours before the event, by "
    "at most 20 %. The interval comes from the errors that this makes on the baseline days.",
    "control-group": "The baseline is the load of the homes that were left out of the event, "
    "scaled to the number that took part and shifted by the groups' difference before the event. "
    "The interval comes from the spread among the homes that were left out.",
}


class _Section(NamedTuple):
    title: str
    tiles: list[Tile]
    notes: tuple[str, ...]
    chart: Chart
    tables: list[Table]


def write_verification(result: Verification, folder: Path | str) -> None:
    """Write report.html and verification.json."""
    measured = [(event, event.measured) for event in result.events if event.measured]
    if (Path(folder) / "summary.json").exists():
        raise InputError(f"{folder}: holds a run, whose report would be lost; use another folder")
    write_json(Path(folder) / "verification.json", result.summary)
    write_page(
        "verification.html",
        Path(folder) / "report.html",
        title=result.meter_data.name,
        facts=[result.method, f"events measured: {len(measured)} of {len(result.events)}"],
        synthetic=False,
        stopped=None,
        overview=_overview(result) if len(result.events) > 1 else None,
        sections=[_section(*pair) for pair in measured],
        method=_METHODS[result.method],
        notes=[result.reading, *result.notes],
    )


def kw_text(kw: float, size_kw: float) -> str:
    """To a precision that suits the homes' whole load, `size_kw`."""
    digits = 0 if abs(size_kw) >= 300 else 1 if abs(size_kw) >= 10 else 2
    return f"{round(kw, digits) + 0.0:,.{digits}f}".replace("-", "−")


def shed_texts(found: Measured) -> tuple[str, str]:
    """The shed, and its interval."""
    shed, low, high = (kw_text(kw, _baseline_kw(found)) for kw in found.shed)
    return shed, f"{low} to {high}"


def _baseline_kw(found: Measured) -> float:
    return float(found.baseline_kw[found.during].mean())


def _overview(result: Verification) -> Table:
    rows = [
        (event.label, *(shed_texts(event.measured) if event.measured else ("not measured", "")))
        for event in result.events
    ]
    unmeasured = (event for event in result.events if event.not_measured)
    caption = " ".join(
        f"{event.label} is not measured: {event.not_measured}." for event in unmeasured
    )
    return Table("Events", ("event", "shed, kW", "90 % interval, kW"), rows, (1, 2), caption)


def _section(event: VerifiedEvent, found: Measured) -> _Section:
    title = f"{event.start:%A} {event.label}" + (f": {event.name}" if event.name else "")
    tables = [_hours(event, found)]
    if found.days:
        tables.append(_days(found))
    if found.meters_left_out:
        caption = "Their shed is not in the figures, and nothing is scaled up for them."
        title_of_meters = f"Meters left out: {len(found.meters_left_out):,}"
        tables.append(
            Table(title_of_meters, ("meter", "why"), [*found.meters_left_out.items()], (), caption)
        )
    return _Section(title, _tiles(event, found), found.notes, _chart(event, found), tables)


def _verdict(shed: Shed) -> tuple[str, str]:
    if shed.low_kw > 0:
        return "good", ""
    if shed.high_kw < 0:
        return "broken", " The load was above the baseline."
    return "near", " It holds 0, so no shed is proven."


def _tiles(event: VerifiedEvent, found: Measured) -> list[Tile]:
    (shed, interval), (tone, verdict) = shed_texts(found), _verdict(found.shed)
    size_kw, shed_kw = _baseline_kw(found), found.shed.shed_kw
    asked = (
        f" The schedule asked for {kw_text(event.reduction_kw, size_kw)} kW."
        if event.reduction_kw
        else ""
    )
    share = (
        f"{100 * shed_kw / size_kw:.0f} % of the baseline".replace("-", "−") if size_kw > 0 else ""
    )
    if found.adjustment is None:
        basis = f"from a control group of {found.controls:,} homes"
    else:
        basis = f"the mean of {len(found.days)} days, times {found.adjustment:.2f}"
    left_out = (
        f"{len(found.meters_left_out):,} left out" if found.meters_left_out else "none left out"
    )
    return [
        Tile("Mean shed", f"{shed} kW", f"90 % interval: {interval} kW.{verdict}{asked}", tone),
        Tile("Energy shed", f"{kw_text(event.shed_kwh or 0, size_kw)} kWh", share),
        Tile(
            "For each home",
            f"{kw_text(shed_kw / found.homes, 1)} kW",
            f"{found.homes:,} homes measured, {left_out}",
        ),
        Tile("Baseline", f"{kw_text(size_kw, size_kw)} kW", basis),
    ]


def _chart(event: VerifiedEvent, found: Measured) -> Chart:
    """Steps, since each reading is a mean over its interval."""
    known = np.flatnonzero(np.isfinite(found.actual_kw))
    shown = slice(known[0], known[-1] + 1)
    edges_h = (found.starts_s[:, None] + (0, found.step_s)) / HOUR_S
    first_h, last_h = edges_h[known[0], 0], edges_h[known[-1], 1]
    every = int((last_h - first_h) // 7) + 1
    ticks = tuple(
        Mark(f"{hour % 24:02}:00", round(100 * (hour - first_h) / (last_h - first_h), 2))
        for hour in range(int(np.ceil(first_h)), int(last_h) + 1)
        if hour % every == 0
    )
    in_event = slice(found.during.start, found.during.stop)
    series = [
        Series(label, edges_h[part].ravel(), kw[part].repeat(2), tone, style)
        for label, kw, part, tone, style in (
            ("in the event", found.actual_kw, in_event, "good", "wide"),
            ("baseline", found.baseline_kw, shown, "near", ""),
            ("actual", found.actual_kw, shown, "blue", ""),
        )
    ]
    return chart(
        "baseline",
        "Baseline against actual load",
        series,
        x_label=f"time of day, {event.start.tzname()}",
        y_label="kW",
        from_zero=True,
        x=Axis(first_h, last_h, ticks),
    )


def _hours(event: VerifiedEvent, found: Measured) -> Table:
    rows, size_kw = [], _baseline_kw(found)
    for span, in_event, baseline_kw, actual_kw in found.hourly():
        start, end = map(event.moment, span)
        figures = (kw_text(kw, size_kw) for kw in (baseline_kw, actual_kw, baseline_kw - actual_kw))
        rows.append((f"{start:%H:%M}–{end:%H:%M}" + " event" * in_event, *figures))
    caption = (
        "Mean kW. A negative shed is load above the baseline, as in the snapback after an event."
    )
    return Table("Hour by hour", ("time", "baseline", "actual", "shed"), rows, (1, 2, 3), caption)


def _days(found: Measured) -> Table:
    days = dict.fromkeys(found.days, "used") | {
        day: f"left out: {why}" for day, why in found.days_left_out.items()
    }
    rows = [(f"{day:%a %Y-%m-%d}", days[day]) for day in sorted(days, reverse=True)]
    title = f"Baseline days: {len(found.days)} used, {len(found.days_left_out)} left out"
    return Table(title, ("day", "in the baseline"), rows)
