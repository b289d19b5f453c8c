"""The files of a run: enough for anyone to replay it and check it."""

from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path

import numpy as np

from device import wire
from feedersafe.aside import aside
from feedersafe.files import csv_text, write_atomic, write_json
from feedersafe.thermal import TICK_S
from simulator.run import Run


def write_run(run: Run, folder: Path | str, *, parallel: bool = False) -> None:
    """Write every file. The summary goes last, so it never describes files that are not there.

    `parallel` lets a second core lay out the tables while this one draws the report.
    """
    folder, work = Path(folder), partial(_tables, run)
    with suppress(OSError):
        # An earlier run's summary must not vouch for a mix of its files and these.
        (folder / "summary.json").unlink()
    with aside(work) if parallel else nullcontext(work) as tables:
        try:
            from simulator.report import write_report

            write_report(run, folder / "report.html")
        finally:
            # A report that fails must not cost the run its data.
            for name, text in tables().items():
                write_atomic(folder / name, text)
    write_json(folder / "summary.json", run.summary)


def _tables(run: Run) -> dict[str, str]:
    return {
        "trace.csv": _by_columns(_trace(run)),
        "fleet.csv": _by_columns(_fleet(run)),
        "switches.csv": _by_columns(_switches(run)),
        "restrictions.csv": csv_text(("device", "constraint", "seconds"), run.restrictions()),
    }


def _by_columns(columns: dict[str, list[object]]) -> str:
    return csv_text(list(columns), zip(*columns.values(), strict=True))


def _trace(run: Run) -> dict[str, list[object]]:
    series = run.recording.series
    return {
        "time_s": run.time_s.astype(int).tolist(),
        "signal": run.signal.round(6).tolist(),
        "target_kw": run.target_kw.round(4).tolist(),
        "power_kw": run.power_kw.round(3).tolist(),
        "restricted": series("restricted").astype(int).tolist(),
        "min_voltage_pu": series("min_voltage_pu").round(6).tolist(),
        "max_voltage_pu": series("max_voltage_pu").round(6).tolist(),
        "max_line_loading": series("max_line_loading").round(6).tolist(),
        "baseline_kw": run.baseline_kw.tolist(),
        "outdoor_c": run.outdoor_c.round(4).tolist(),
    }


def _fleet(run: Run) -> dict[str, list[object]]:
    population, sites = run.case.population, run.case.sites
    places = [(site, meter) for site in sites for meter in population.meter[site.houses].tolist()]
    numbers = "r_c_per_kw c_kwh_per_c thermal_kw electric_kw low_c high_c baseload_kw"
    return {
        "device": list(population.names),
        "meter": [site.feeder.meters[meter].name for site, meter in places],
        **{name: getattr(population, name).tolist() for name in numbers.split()},
        "initial_c": run.recording.initial_c.round(9).tolist(),
        "initial_on": run.recording.initial_on.astype(int).tolist(),
        "feeder": [site.name for site, _ in places],
    }


def _switches(run: Run) -> dict[str, list[object]]:
    tick, house, on, cause = run.recording.switches
    return {
        "time_s": (tick * int(TICK_S)).tolist(),
        "device": np.array(run.case.population.names, object)[house].tolist(),
        "on": on.tolist(),
        "cause": [wire.CAUSES[code] for code in cause.tolist()],
    }
