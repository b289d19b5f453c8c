"""`feedersafe feeder solve` and `feedersafe feeder check`."""

import os
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from feedersafe.errors import InputError

if TYPE_CHECKING:
    from feedersafe.feeder import Feeder
    from feedersafe.powerflow.survey import Reading, Survey

app = typer.Typer(name="feeder", help="Look at feeder models.", no_args_is_help=True)

_Model = Annotated[
    Path, typer.Argument(help="A GridLAB-D or OpenDSS file, `builtin` or `builtin-stressed`.")
]
_Engine = Annotated[Literal["opendss", "fast"], typer.Option(help="The power flow's engine.")]
_WORST_SHOWN = 5


@app.command()
def solve(
    model: _Model,
    out: Annotated[Path, typer.Option(help="The CSV to write.")],
    controls: Annotated[
        bool, typer.Option(help="With --no-controls, taps are 0 and capacitors are open.")
    ] = True,
    engine: _Engine = "opendss",
) -> None:
    """Write meter,voltage_pu at the file's own loads."""
    from feedersafe.feeder import read_feeder
    from feedersafe.feeder.ratings import missing_rating_notes
    from feedersafe.powerflow.survey import meter_voltages, reading_doubts
    from feedersafe.system.files import write_csv

    _refuse_overwriting(out, model)
    feeder = read_feeder(model)
    # Ratings have no bearing on voltages.
    notes = [note for note in feeder.notes if note not in missing_rating_notes(feeder)]
    if not feeder.meters:
        listed = "these are the voltages at its other loads" if feeder.load_points else "no loads"
        notes.append(f"{feeder.name} has no residential meters, and {listed}")
    for note in notes:
        print(f"note: {note}", file=sys.stderr)
    readings = meter_voltages(feeder, controls, engine)
    for note in reading_doubts(feeder, readings):
        print(f"note: {note}", file=sys.stderr)
    rows = ((each.element, round(each.value, 7)) for each in readings)
    write_csv(out, ["meter", "voltage_pu"], rows)


@app.command()
def check(
    model: _Model,
    ratings: Annotated[Path | None, typer.Option(help="A table of element,rating.")] = None,
    devices: Annotated[Path | None, typer.Option(help="A table of device,meter.")] = None,
    coords: Annotated[Path | None, typer.Option(help="A table of name,x,y.")] = None,
    place_homes: Annotated[
        bool, typer.Option("--place-homes", help="Split the spot loads into homes.")
    ] = False,
    out: Annotated[
        Path | None, typer.Option(help="Also write every violation to this CSV.")
    ] = None,
    engine: _Engine = "opendss",
) -> None:
    """Summarise a model, and the limits that it breaks at its own loads."""
    from feedersafe.feeder import no_homes_advice, read_feeder
    from feedersafe.powerflow.survey import survey
    from feedersafe.system.files import write_csv

    _refuse_overwriting(out, model, ratings, devices, coords)
    feeder = read_feeder(
        model, coords=coords, ratings=ratings, devices=devices, place_homes=place_homes
    )
    # The model and its notes come first: they may explain a power flow that fails.
    _show(_contents(feeder))
    _show(("note", note) for note in feeder.notes)
    if not feeder.houses:
        _show(iter([("note", no_homes_advice(feeder))]))
    found = survey(feeder, engine)
    _show(_findings(found))
    _show(("note", note) for note in found.notes)
    if out:
        rows = [(k, r.element, round(r.value, 6)) for k, rs in found.violations.items() for r in rs]
        write_csv(out, ["kind", "element", "value"], rows)


def _refuse_overwriting(out: Path | None, *inputs: Path | None) -> None:
    if out and any(path and os.path.realpath(path) == os.path.realpath(out) for path in inputs):
        raise InputError(f"{out}: is one of the inputs. Give --out another name")


def _contents(feeder: "Feeder") -> Iterator[tuple[str, str]]:
    from feedersafe.feeder.topology import Topology

    tree = Topology(feeder)
    kinds = Counter(branch.kind for branch in feeder.branches)
    homes_kw = sum(meter.planning_kva.real for meter in feeder.meters)
    others_kw = sum(point.planning_kva.real for point in feeder.load_points)
    length_km = sum(branch.length_m for branch in feeder.branches) / 1000
    placed = sum(bus in feeder.coordinates for bus in tree.buses)
    yield "feeder", feeder.name
    yield "houses", f"{feeder.houses:,} on {len(feeder.meters):,} meters"
    yield "load", f"{homes_kw:,.0f} kW at meters, {others_kw:,.0f} kW elsewhere"
    yield "buses", f"{len(tree.buses):,}, of which {placed:,} have coordinates"
    yield "branches", ", ".join(f"{count:,} {kind}" for kind, count in kinds.most_common())
    yield (
        "length",
        f"{length_km:.1f} km, reaching {max(tree.distance_m.values()) / 1000:.1f} km out",
    )
    yield (
        "controls",
        f"{len(feeder.regulators)} tap changers, {len(feeder.capacitors)} capacitor units",
    )


def _findings(found: "Survey") -> Iterator[tuple[str, str]]:
    def value(reading: "Reading") -> float:
        return reading.value

    if found.voltages:
        low, high = min(found.voltages, key=value), max(found.voltages, key=value)
        yield (
            "voltage",
            f"{low.value:.4f} p.u. at {low.element} to {high.value:.4f} at {high.element}",
        )
    for name, readings in (("lines", found.lines), ("transformers", found.transformers)):
        worst = max(readings, key=value, default=None)
        yield (
            name,
            f"up to {worst.value:.0%} of rating at {worst.element}" if worst else "none rated",
        )
    count = sum(map(len, found.violations.values()))
    yield "violations", f"{count or 'none'} at the file's own loads"
    for kind, readings in found.violations.items():
        worst_few = ", ".join(f"{r.element} {r.value:.3f}" for r in readings[:_WORST_SHOWN])
        yield "", f"{len(readings)} {kind}: {worst_few}{', ...' * (len(readings) > _WORST_SHOWN)}"


def _show(facts: Iterator[tuple[str, str]]) -> None:
    for name, fact in facts:
        line = "".join(c if c.isprintable() else "?" for c in f"{name:<14}{fact}")
        print(line.encode(sys.stdout.encoding, "replace").decode(sys.stdout.encoding), flush=True)
