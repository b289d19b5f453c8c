"""The files of a capacity search."""

from dataclasses import fields
from pathlib import Path

from feedersafe.system.files import write_csv, write_json
from simulator.capacity.curve import Point
from simulator.capacity.page import write_capacity_report
from simulator.capacity.result import FORMAT_VERSION, Capacity


def write_capacity(capacity: Capacity, folder: Path | str) -> None:
    """Write capacity.csv, report.html and, last, capacity.json."""
    folder, summary = Path(folder), capacity.summary
    columns = [field.name for field in fields(Point)]
    rows = (
        [*(point[name] for name in columns), int(point["passes"]), FORMAT_VERSION]
        for point in summary["points"]
    )
    write_csv(folder / "capacity.csv", [*columns, "passes", "format_version"], rows)
    write_capacity_report(capacity, folder / "report.html")
    write_json(folder / "capacity.json", summary)
