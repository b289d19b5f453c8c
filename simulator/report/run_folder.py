"""A run's folder: its tables, its report and its summary."""

from contextlib import suppress
from pathlib import Path

from feedersafe.system.files import write_atomic, write_json
from simulator.engine.outputs import HEATERS_FILE, RECORDED_FILE, VERIFY_FILES, run_tables
from simulator.engine.run import Run
from simulator.report.geojson import MAP_FILE, map_text
from simulator.report.run_page import write_report


def write_run(run: Run, folder: Path | str, *, parallel: bool = False) -> None:
    """Write every file. `parallel` is accepted, and changes nothing."""
    folder = Path(folder)
    # An earlier run's summary must not vouch for a mix of its files and these.
    if (folder / "summary.json").is_file():
        for name in ("summary.json", RECORDED_FILE, MAP_FILE, HEATERS_FILE, *VERIFY_FILES):
            with suppress(OSError):
                (folder / name).unlink()
    # The tables go first, so a report that fails does not cost the run its data.
    for name, text in run_tables(run).items():
        write_atomic(folder / name, text)
    if geojson := map_text(run):
        write_atomic(folder / MAP_FILE, geojson)
    write_report(run, folder / "report.html")
    write_json(folder / "summary.json", run.summary)
