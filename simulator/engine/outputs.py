"""The tables of a run: enough for anyone to replay it and check it."""

import numpy as np

from device import wire
from feedersafe.system.files import csv_text
from feedersafe.ticks import TICK_S
from simulator.engine.run import Run


def run_tables(run: Run) -> dict[str, str]:
    """Each CSV file's name and text."""
    return {
        "trace.csv": _by_columns(_trace(run)),
        "fleet.csv": _by_columns(_fleet(run)),
        "houses.csv": _by_columns(_houses(run)),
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
        "assigned_kw": run.assigned_series_kw.round(4).tolist(),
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


def _houses(run: Run) -> dict[str, list[object]]:
    """What no list of devices holds, and no server is told."""
    population = run.case.population
    units, blank = population.units, [""] * len(population)
    parts = "mass_kwh_per_c coupling_kw_per_c gains_kw mass_gains_kw coil_lag_s sensor_lag_s"
    return {
        "device": list(population.names),
        "rated_kw": population.running_kw(units.rated_c).round(6).tolist(),
        "metered": units.metered.astype(int).tolist(),
        **{
            name: getattr(population.two_mass, name).round(6).tolist()
            if population.two_mass
            else blank
            for name in parts.split()
        },
    }


def _switches(run: Run) -> dict[str, list[object]]:
    tick, house, on, cause = run.recording.switches
    return {
        "time_s": (tick * int(TICK_S)).tolist(),
        "device": np.array(run.case.population.names, object)[house].tolist(),
        "on": on.tolist(),
        "cause": [wire.CAUSES[code] for code in cause.tolist()],
    }
