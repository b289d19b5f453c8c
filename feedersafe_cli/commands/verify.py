"""`feedersafe verify`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from feedersafe_cli.console import tell
from feedersafe_cli.runs import check_writable
from feedersafe_cli.tables import aligned

if TYPE_CHECKING:
    from simulator.verification.verify import Verification

app = typer.Typer()


def _file(text: str) -> object:
    return typer.Option(metavar="FILE", help=text)


def _reading(metavar: str, text: str) -> object:
    return typer.Option(
        metavar=metavar, help=text, rich_help_panel="Where the meter data leaves it open"
    )


_METHOD = typer.Option(
    help="Against the last ten working days, or against homes that were left out."
)
_OUT = typer.Option(metavar="DIR", help="Write report.html and verification.json there.")


@app.command()
def verify(
    meter_data: Annotated[Path, _file("The utility's interval readings of the enrolled homes.")],
    schedule: Annotated[Path, _file("The events, as in the aggregator's schedule.")],
    method: Annotated[Literal["ten-in-ten", "control-group"], _METHOD],
    control_group: Annotated[
        Path | None, _file("The homes that were left out, in a column `meter`.")
    ] = None,
    holidays: Annotated[
        Path | None, _file("Days off, in a column `date`. By default NERC's six.")
    ] = None,
    column: Annotated[str | None, _reading("NAME", "The column of loads.")] = None,
    unit: Annotated[str | None, _reading("kWh|kW|Wh|W", "Their unit.")] = None,
    time_zone: Annotated[
        str | None, _reading("ZONE", "The homes' zone, as America/Denver.")
    ] = None,
    date_order: Annotated[
        Literal["month-first", "day-first"] | None,
        _reading("month-first|day-first", "How to read 01/02/2020."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    out: Annotated[Path | None, _OUT] = None,
) -> None:
    """Measure what demand response events shed, from the utility's meter data."""
    from simulator.verification import page
    from simulator.verification import verify as verifying

    if out:
        check_writable(out)
    result = verifying.verify(
        meter_data,
        schedule,
        method,
        control_group=control_group,
        holidays=holidays,
        column=column,
        unit=unit,
        time_zone=time_zone,
        date_order=date_order,
    )
    tell(result.notes)
    for event in result.events:
        notes = event.measured.notes if event.measured else [f"not measured: {event.not_measured}"]
        tell(f"{event.label}: {note}" for note in notes)
    if out:
        page.write_verification(result, out)
    if as_json:
        print(json.dumps(result.summary, indent=2))
    else:
        print(_table(result) + (f"\nReport: {out / 'report.html'}" if out else ""))


def _table(result: "Verification") -> str:
    from simulator.verification.page import shed_texts

    rows = []
    for event in result.events:
        cells = ["not measured", "", "", ""]
        if found := event.measured:
            cells = [*shed_texts(found), f"{found.homes:,}", f"{len(found.meters_left_out):,}"]
        rows.append([event.label, *(cell.replace("−", "-") for cell in cells)])
    return aligned(("event", "shed, kW", "90 % interval, kW", "homes", "left out"), rows)
