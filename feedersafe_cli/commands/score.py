"""`feedersafe score`."""

import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from feedersafe.errors import InputError
from feedersafe_cli.console import progress_bars, tell
from feedersafe_cli.runs import cost_lines, settlement_lines
from feedersafe_cli.tables import aligned

if TYPE_CHECKING:
    from datetime import datetime

    from feedersafe.settlement.statement import Statement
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
_HOMES = typer.Option(metavar="FILE", help="Write a CSV of each home's hours, from a ledger.")
_SHARE = typer.Option(metavar="DOLLARS", help="Share this sum among the homes, in that CSV.")
_SHARE_BY = typer.Option(help="The hours that earn a share. Service is regulation and events.")
_DOLLARS = re.compile(r"\$?(\d{1,12}|\d{1,3}(?:,\d{3}){1,3})(?:\.(\d{1,2}))?", re.ASCII)

Rule = Literal["service", "regulation", "events", "availability"]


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
    homes: Annotated[Path | None, _HOMES] = None,
    share: Annotated[str | None, _SHARE] = None,
    share_by: Annotated[Rule, _SHARE_BY] = "service",
) -> None:
    """Give a trace or a ledger PJM's scores, its revenue, and each home's share."""
    from dataclasses import replace

    from feedersafe.settlement.ledger_reading import is_ledger
    from feedersafe.settlement.prices import NO_ZONE, market_tick, read_prices
    from feedersafe.settlement.statement import Statement
    from feedersafe.traces import read_trace

    if mileage_ratio is not None and prices is None:
        raise InputError("--mileage-ratio weighs the performance price, so it needs --prices")
    if share is not None and homes is None:
        raise InputError("--share writes a row for each home, so it needs --homes FILE")
    cents = None if share is None else _cents(share)
    span, cost, shared = (_moment("--from", since), _moment("--to", until)), None, None
    statement = Statement(read_prices(prices, date_order) if prices else None, mileage_ratio)
    if is_ledger(path):
        if any(
            o is not None for o in (baseline_kw, assigned_kw, target_column, power_column, start)
        ):
            raise InputError(
                f"{path}: a ledger has its own times, columns, baseline and assignment, so leave "
                "out the options that give them"
            )
        ticks = _ledger_ticks(*span)
        _add_ledger(statement, path, *ticks)
        shared = _write_homes(homes, path, *ticks, share_by, cents) if homes else None
    elif homes:
        raise InputError(f"{path}: is no ledger, and only a ledger records single homes")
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
        tell([NO_ZONE] if trace.start and not trace.start.tzinfo and prices else [])
        series = trace.target_kw, trace.power_kw, trace.baseline_kw, trace.assigned_kw
        first_tick = market_tick(trace.start) if trace.start else None
        statement.add(*series, first_tick, by_the_clock=False)
    figures = {"format_version": 1, **statement.as_dict(), "cost": cost, "homes": shared}
    tell(figures["settlement"]["notes"])
    if as_json:
        print(json.dumps(figures, indent=2))
        return
    for name, text in _lines(figures).items():
        print(f"{name:<20}{text}")
    if figures["events"]:
        print(f"\n{_event_table(figures['events'])}")
    if intervals:
        print(f"\n{_interval_table(figures['settlement'])}")


def _cents(text: str) -> int:
    if not (found := _DOLLARS.fullmatch(text.strip())):
        raise InputError(f"--share {text[:40]!r} should be dollars and cents, such as 1250.50")
    return int(found[1].replace(",", "") + (found[2] or "").ljust(2, "0"))


def _moment(option: str, text: str | None) -> "datetime | None":
    from feedersafe.inputs.series.stamps import parse_start

    try:
        return None if text is None else parse_start(text)
    except InputError as error:
        raise InputError(option + str(error).removeprefix("start")) from None


def _ledger_ticks(
    since: "datetime | None", until: "datetime | None"
) -> tuple[int | None, int | None]:
    from datetime import UTC

    from feedersafe.settlement.prices import market_tick

    if any(moment and not moment.tzinfo for moment in (since, until)):
        tell(["a time with no zone is read on the ledger's clock, UTC"])
    first, end = (
        market_tick(at.replace(tzinfo=at.tzinfo or UTC)) if at else None for at in (since, until)
    )
    if first is not None and end is not None and first >= end:
        raise InputError("--from should be before --to")
    return first, end


def _add_ledger(statement: "Statement", path: Path, since: int | None, until: int | None) -> None:
    from feedersafe.settlement.ledger_reading import LedgerReader

    with progress_bars() as progress:
        reader = LedgerReader(path, since, until, progress=progress)
        for part, events in reader.days():
            statement.add_day(part, events)
    tell(reader.notes)


def _write_homes(
    out: Path, ledger: Path, since: int | None, until: int | None, rule: str, cents: int | None
) -> dict[str, Any]:
    from feedersafe.settlement.homes import read_homes

    times = read_homes(ledger, since, until)
    tell(times.notes)
    times.write(out, rule, cents)
    return {
        "file": str(out),
        "homes": len(times.names),
        "rule": rule,
        "paid_homes": int((times.paid_ticks(rule) > 0).sum()),
        "shared_usd": None if cents is None else cents / 100,
    }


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
        "length": _length(figures["minutes"]),
        **settlement_lines(figures["settlement"]),
        **cost_lines(figures["cost"]),
        **_home_lines(figures["homes"]),
    }


def _length(minutes: float) -> str:
    days = minutes / (24 * 60)
    return f"{days:.1f} days" if days > 2 else f"{minutes:g} minutes"


def _home_lines(homes: dict[str, Any] | None) -> dict[str, str]:
    if homes is None:
        return {}
    lines = {"homes": "{homes:,}, in {file}".format_map(homes)}
    if homes["shared_usd"] is not None:
        text = "${shared_usd:,.2f} among {paid_homes:,}, in proportion to their hours of {rule}"
        lines["shared"] = text.format_map(homes)
    return lines


def _event_table(events: list[dict[str, Any]]) -> str:
    figures = "asked_kw", "baseline_kw", "shed_kw"
    rows = [
        (
            one["name"] if one["name"].isprintable() else repr(one["name"]),
            one["start"],
            one["end"],
            *(_shown(one[name], "", ",.1f") for name in figures),
            f"{one['outage_s']:g}",
        )
        for one in events
    ]
    headings = "peak event", "from", "to", "asked, kW", "baseline, kW", "shed, kW", "outage, s"
    caveat = "The shed is against the aggregator's own baseline; `feedersafe verify` uses meters."
    return f"{aligned(headings, rows, text_columns=3)}\n{caveat}"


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
