"""`feedersafe aggregator`, `feedersafe metering` and `feedersafe intake`."""

from pathlib import Path
from typing import Annotated

import typer

from feedersafe.server.launch import ignore_hangups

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
