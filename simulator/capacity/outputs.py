"""The files of a capacity search."""

from dataclasses import fields
from pathlib import Path

from feedersafe.system.files import write_csv, write_json
from simulator.capacity.curve import Point
from simulator.capacity.page import write_capacity_report
from simulator.capacity.result import FORMAT_VERSION, Capacity

#: These follow the other columns, which programs may read by their places.
_LAST = ("worsened_violations", "harm", "uncontrolled_harm", "worsened_kind", "worsened_element")


def write_capacity(capacity: Capacity, folder: Path | str) -> None:
    """Write capacity.csv, report.html and, last, capacity.json."""
    folder, summary = Path(folder), capacity.summary
    columns = [field.name for field in fields(Point) if field.name not in _LAST]
    columns += ["passes", "format_version", *_LAST]
    points = (
        p | {"passes": int(p["passes"]), "format_version": FORMAT_VERSION}
        for p in summary["points"]
    )
    write_csv(folder / "capacity.csv", columns, ([p[name] for name in columns] for p in points))
    write_capacity_report(capacity, folder / "report.html")
    write_json(folder / "capacity.json", summary)
