"""`feedersafe aggregator`, `metering`, `intake` and `schedule`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from feedersafe.server.launch import ignore_hangups
from feedersafe_cli.console import tell
from feedersafe_cli.tables import aligned

app = typer.Typer()

_SETTINGS = typer.Argument(help="A TOML file.")


@app.command()
def aggregator(
    settings: Annotated[Path, _SETTINGS],
    state: Annotated[Path | None, typer.Option(help="The folder for what it learns.")] = None,
) -> None:
    """Run the aggregator alone, on the wall clock, until SIGTERM."""
    ignore_hangups()
    from aggregator_server.service import serve_aggregator

    serve_aggregator(settings, state=state)


@app.command()
def metering(settings: Annotated[Path, _SETTINGS]) -> None:
    """Run the metering service that the trackers pi and aggregate need, until SIGTERM."""
    ignore_hangups()
    from aggregator_server.metering_service import serve_metering

    serve_metering(settings)


@app.command()
def intake(settings: Annotated[Path, _SETTINGS]) -> None:
    """Read some feeders' reports for a large aggregator, until SIGTERM."""
    ignore_hangups()
    from aggregator_server.intake_service import serve_intake

    serve_intake(settings)


@app.command()
def schedule(file: Annotated[Path, typer.Argument(help="A CSV file or a workbook.")]) -> None:
    """Check a schedule of awards and peak events, and show it as the aggregator reads it."""
    from aggregator_server.schedules.entries import iso
    from aggregator_server.schedules.table import read_schedule

    entries, notes = read_schedule(file)
    over = bool(entries) and max(entry.end_s for entry in entries) < time.time()
    tell([*notes, "all of it is in the past"] if over else notes)
    rows = [
        (
            entry.kind,
            iso(entry.start_s),
            iso(entry.end_s),
            entry.name if entry.name.isprintable() else repr(entry.name),
            *("-" if kw is None else f"{kw:,.1f}" for kw in (entry.power_kw, entry.baseline_kw)),
        )
        for entry in entries
    ]
    print(aligned(("kind", "start", "end", "name", "kW", "baseline kW"), rows, text_columns=4))
    awards = [entry for entry in entries if entry.kind == "award"]
    mw_h = sum((one.power_kw or 0) * (one.end_s - one.start_s) for one in awards) / 3.6e6
    print(f"\nawards: {len(awards)}, for {mw_h:,.3f} MW·h; events: {len(entries) - len(awards)}")
