"""`feedersafe score`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from feedersafe.errors import InputError
from feedersafe_cli.console import tell
from feedersafe_cli.runs import cost_lines, settlement_lines
from feedersafe_cli.tables import aligned

if TYPE_CHECKING:
    from datetime import datetime

    from feedersafe.traces import Trace

app = typer.Typer()

_PATH = typer.Argument(
    metavar="TRACE",
    help="A run's trace.csv or folder, your own trace, or an aggregator's state folder or ledger.",
)
_FROM = typer.Option("--from", metavar="TIME", help="Score from then, as 2026-07-01T14:00-04:00.")
_TO = typer.Option("--to", metavar="TIME", help="Score until then.")
_START = typer.Option(metavar="TIME", help="When the trace begins, if it has no dates or no zone.")
_PRICES = typer.Option(metavar="FILE", help="PJM's regulation prices, for the revenue.")
_MILEAGE = typer.Option(help="By default the prices' own, or else 1.")


@app.command()
def score(
    path: Annotated[Path, _PATH],
    baseline_kw: Annotated[
        float | None, typer.Option(help="The power at a signal of 0. By default, from the trace.")
    ] = None,
    assigned_kw: Annotated[
        float | None, typer.Option(help="The regulation at a signal of 1. By default, the same.")
    ] = None,
    target_column: Annotated[str | None, typer.Option(help="If it is not target_kw.")] = None,
    power_column: Annotated[str | None, typer.Option(help="If it is not power_kw.")] = None,
    date_order: Annotated[
        Literal["month-first", "day-first"] | None, typer.Option(help="How to read 01/02/2020.")
    ] = None,
    since: Annotated[str | None, _FROM] = None,
    until: Annotated[str | None, _TO] = None,
    start: Annotated[str | None, _START] = None,
    prices: Annotated[Path | None, _PRICES] = None,
    mileage_ratio: Annotated[float | None, _MILEAGE] = None,
    intervals: Annotated[bool, typer.Option("--intervals", help="List each 5 minutes.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Give a trace or a ledger PJM's performance scores, and its revenue."""
    from dataclasses import replace

    from feedersafe.scores import pjm_scores
    from feedersafe.settlement.ledger_reading import is_ledger
    from feedersafe.settlement.prices import NO_ZONE, market_tick, read_prices
    from feedersafe.settlement.revenue import settle
    from feedersafe.traces import read_trace

    if mileage_ratio is not None and prices is None:
        raise InputError("--mileage-ratio weighs the performance price, so it needs --prices")
    span, cost = (_moment("--from", since), _moment("--to", until)), None
    if from_ledger := is_ledger(path):
        if any(
            o is not None for o in (baseline_kw, assigned_kw, target_column, power_column, start)
        ):
            raise InputError(
                f"{path}: a ledger has its own times, columns, baseline and assignment, so leave "
                "out the options that give them"
            )
        trace = _read_ledger(path, *span)
    else:
        path = path / "trace.csv" if path.is_dir() else path
        trace = read_trace(
            path,
            baseline_kw=baseline_kw,
            assigned_kw=assigned_kw,
            target_column=target_column,
            power_column=power_column,
            date_order=date_order,
        )
        run_start, cost = _from_summary(path)
        trace = replace(trace, start=_moment("--start", start) or trace.start or run_start)
        if any(span):
            trace, cost = _part(trace, path, *span), None
    tell(trace.notes)
    has_zone = trace.start is not None and trace.start.tzinfo is not None
    tell([NO_ZONE] if trace.start and not has_zone and prices else [])
    first_tick = market_tick(trace.start) if trace.start else None
    series = trace.target_kw, trace.power_kw, trace.baseline_kw, trace.assigned_kw
    settlement = settle(
        *series,
        first_tick=first_tick,
        prices=read_prices(prices, date_order) if prices else None,
        mileage_ratio=mileage_ratio,
    )
    tell(settlement.notes)
    figures = {
        "format_version": 1,
        **_figures(trace),
        **pjm_scores(*series, (first_tick or 0) if from_ledger else 0).as_dict(),
        "settlement": settlement.as_dict(),
        "cost": cost,
    }
    if as_json:
        print(json.dumps(figures, indent=2))
        return
    for name, text in _lines(figures).items():
        print(f"{name:<20}{text}")
    if intervals:
        print(f"\n{_interval_table(figures['settlement'])}")


def _moment(option: str, text: str | None) -> "datetime | None":
    from feedersafe.inputs.series.stamps import parse_start

    try:
        return None if text is None else parse_start(text)
    except InputError as error:
        raise InputError(option + str(error).removeprefix("start")) from None


def _read_ledger(path: Path, since: "datetime | None", until: "datetime | None") -> "Trace":
    from datetime import UTC

    from feedersafe.settlement.ledger_reading import read_ledger
    from feedersafe.settlement.prices import market_tick

    if any(moment and not moment.tzinfo for moment in (since, until)):
        tell(["a time with no zone is read on the ledger's clock, UTC"])
    first, end = (
        market_tick(at.replace(tzinfo=at.tzinfo or UTC)) if at else None for at in (since, until)
    )
    if first is not None and end is not None and first >= end:
        raise InputError("--from should be before --to")
    return read_ledger(path, first, end)


def _part(
    trace: "Trace", path: Path, since: "datetime | None", until: "datetime | None"
) -> "Trace":
    """A time with no zone is on the trace's own clock."""
    from datetime import UTC, datetime

    import numpy as np

    from feedersafe.settlement.prices import market_tick
    from feedersafe.ticks import TICK_S
    from feedersafe.traces import Trace

    if (start := trace.start) is None:
        raise InputError(f"{path}: has no dates for --from and --to; say when it begins: --start")
    origin, ticks = market_tick(start), len(trace.power_kw)
    first, end = (
        max(market_tick(at.replace(tzinfo=at.tzinfo or start.tzinfo)) - origin, 0) if at else None
        for at in (since, until)
    )
    if not range(ticks)[first:end]:
        raise InputError(
            f"{path}: has nothing between --from and --to: it covers {ticks / 30:g} minutes from "
            f"{start.isoformat()}"
        )
    series = trace.target_kw, trace.power_kw, trace.baseline_kw, trace.assigned_kw
    target, power, baseline, assigned = (np.broadcast_to(kw, ticks)[first:end] for kw in series)
    begins = datetime.fromtimestamp((origin + (first or 0)) * TICK_S, UTC)
    return Trace(target, power, baseline, assigned, trace.notes, begins)


def _from_summary(trace: Path) -> "tuple[datetime | None, dict[str, Any] | None]":
    """A run's start and cost. An older run has neither, and its trace is scored all the same."""
    from datetime import datetime

    from feedersafe.traces import run_summary

    try:
        summary = run_summary(trace) or {}
        start, cost = summary["settlement"]["start"], summary["cost"]
        json.dumps([cost, cost_lines(cost)], allow_nan=False)
        return start and datetime.fromisoformat(start), cost
    except (InputError, KeyError, TypeError, ValueError):
        return None, None


def _figures(trace: "Trace") -> dict[str, Any]:
    """Over the ticks that were awarded and answered, or over all if none was awarded."""
    import numpy as np

    from feedersafe.scores import rms_error_pct

    ticks = len(trace.power_kw)
    baseline_kw, assigned_kw = (
        np.broadcast_to(kw, ticks) for kw in (trace.baseline_kw, trace.assigned_kw)
    )
    awarded = assigned_kw > 0 if assigned_kw.any() else np.ones(ticks, bool)
    known = awarded & np.isfinite(trace.target_kw + trace.power_kw + baseline_kw)

    def mean(kw: Any, where: Any) -> float | None:
        if np.ndim(kw) == 0:
            return float(kw)
        return float(kw[where].mean()) if where.any() else None

    mean_kw, error_pct = mean(trace.baseline_kw, known), None
    if mean_kw is not None and abs(mean_kw) > 1e-6:
        error_pct = rms_error_pct(trace.target_kw[known], trace.power_kw[known], mean_kw)
    return {
        "minutes": ticks / 30,
        "baseline_kw": mean_kw,
        "assigned_kw": mean(trace.assigned_kw, awarded),
        "rms_error_pct": error_pct,
    }


def _lines(figures: dict[str, Any]) -> dict[str, str]:
    from feedersafe.scores import QUALIFYING_SCORE

    def verdict(value: float | None, minutes: int) -> str:
        if value is None and not figures["assigned_kw"]:
            return "none: no regulation was assigned"
        if value is None:
            return f"none: it needs {minutes} minutes of a moving signal"
        return f"{value:.3f}  {'qualifies' if value >= QUALIFYING_SCORE else 'does not qualify'}"

    return {
        "PJM score, current": verdict(figures["current"], 5),
        "PJM score, old": verdict(figures["composite"], 10),
        "  correlation": _shown(figures["correlation"]),
        "  delay": _shown(figures["delay"]),
        "  precision": _shown(figures["precision"]),
        "RMS error": _shown(figures["rms_error_pct"], " % of baseline"),
        "baseline": _shown(figures["baseline_kw"], " kW", ".6g"),
        "assigned": _shown(figures["assigned_kw"], " kW", ".6g"),
        "length": f"{figures['minutes']:g} minutes",
        **settlement_lines(figures["settlement"]),
        **cost_lines(figures["cost"]),
    }


def _interval_table(settlement: dict[str, Any]) -> str:
    rows = [
        (
            one["time"] or f"minute {one['time_s'] / 60:g}",
            f"{one['assigned_kw']:,.1f}",
            f"{one['outage_s']:g}",
            f"{one['score']:.3f}",
            _shown(one["revenue_usd"], "", ",.2f"),
        )
        for one in settlement["intervals"]
    ]
    width = 4 if settlement["revenue_usd"] is None else 5
    headings = "from", "assigned, kW", "outage, s", "score", "revenue, $"
    return aligned(headings[:width], [row[:width] for row in rows])


def _shown(value: float | None, unit: str = "", form: str = ".3f") -> str:
    return "none" if value is None else f"{value:{form}}{unit}"
