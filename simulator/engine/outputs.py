"""The tables of a run: enough for anyone to replay it and check it."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import timedelta
from itertools import compress, repeat
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from device import wire
from feedersafe.arrays import FloatRows
from feedersafe.system.files import csv_lines, csv_text, defused
from feedersafe.ticks import TICK_S
from simulator.engine.limit_results import Heat, Stress, heats, meter_names, stresses, voltages
from simulator.engine.recording import Recording
from simulator.engine.run import Run
from simulator.setup.case import Case
from simulator.setup.timeline import run_start
from simulator.setup.water_heaters import WaterHeaters

Columns = dict[str, ArrayLike]
_ROWS_AT_ONCE = 4096
#: What `feedersafe verify` reads. Only some runs have them.
VERIFY_FILES = METER_FILE, EVENTS_FILE, GROUP_FILE = "meters.csv", "events.csv", "control_group.csv"
#: Only a run with --record has it.
RECORDED_FILE = "recorded.csv"
HEATERS_FILE = "water_heaters.csv"


def run_tables(run: Run) -> dict[str, Iterable[str]]:
    """Each CSV file's name, and its text in pieces."""
    scenario = run.case.scenario
    tables: dict[str, Iterable[str]] = {
        "trace.csv": _by_columns(_trace(run)),
        "fleet.csv": _by_columns(_fleet(run)),
        "houses.csv": _by_columns(_houses(run)),
        "switches.csv": _switches(run),
        "restrictions.csv": [_restrictions(run)],
        "limits.csv": _by_columns(_limits(run)),
        "transformers.csv": _by_columns(_transformers(run)),
        "voltages.csv": _by_columns(_voltages(run)),
    }
    if scenario.recorded:
        values = {name: series.round(6) for name, series in run.recorded().items()}
        times: Columns = {"time_s": run.time_s.astype(int), "timestamp": _timestamps(run)}
        tables[RECORDED_FILE] = _by_columns(times | values)
    if run.case.heaters:
        tables[HEATERS_FILE] = _by_columns(_water_heaters(run.case, run.case.heaters))
    if scenario.event or scenario.meter_data:
        tables[METER_FILE] = _meter_readings(run)
    if event := scenario.event:
        start, end = (time.isoformat() for time in run.meter_data.times_of(event))
        tables[EVENTS_FILE] = [csv_text(("kind", "start", "end"), [("event", start, end)])]
        if event.control_group:
            left_out = compress(run.case.population.names, run.control_group)
            tables[GROUP_FILE] = [csv_text(("meter", "start"), ((n, start) for n in left_out))]
    return tables


def _meter_readings(run: Run) -> Iterator[str]:
    yield csv_lines([("meter", "start", "kwh")])
    starts = [start.isoformat() for start in run.meter_data.starts]
    for name, kwh in zip(run.case.population.names, run.meter_data.kwh, strict=True):
        yield csv_lines(zip(repeat(defused(name)), starts, kwh.tolist()))


def _by_columns(columns: Columns) -> Iterator[str]:
    """A few rows at a time, since a day's rows as Python's numbers take many times their text."""
    yield csv_lines([map(defused, columns)])
    arrays = [np.asarray(column) for column in columns.values()]
    for first in range(0, len(arrays[0]), _ROWS_AT_ONCE):
        yield csv_lines(
            zip(*(_cells(a[first : first + _ROWS_AT_ONCE]) for a in arrays), strict=True)
        )


def _cells(column: NDArray[Any]) -> Iterable[object]:
    return column.tolist() if column.dtype.kind in "iuf" else map(defused, column.tolist())


def _restrictions(run: Run) -> str:
    rows = (
        (*row, *((why.kind, *(round(figure, 5) for figure in why[1:])) if why else ("",) * 4))
        for row, why in zip(run.restrictions(), run.explanations(), strict=True)
    )
    return csv_text(("device", "constraint", "seconds", "kind", "value", "bound", "headroom"), rows)


def _trace(run: Run) -> Columns:
    series = run.recording.series
    return {
        "time_s": run.time_s.astype(int),
        "signal": run.signal.round(6),
        "target_kw": run.target_kw.round(4),
        "power_kw": run.power_kw.round(3),
        "restricted": series("restricted").astype(int),
        "min_voltage_pu": series("min_voltage_pu").round(6),
        "max_voltage_pu": series("max_voltage_pu").round(6),
        "max_line_loading": series("max_line_loading").round(6),
        "baseline_kw": run.baseline_kw,
        "outdoor_c": run.outdoor_c.round(4),
        "assigned_kw": run.assigned_series_kw.round(4),
        **({"water_heaters_kw": series("water_heaters_kw").round(3)} if run.case.heaters else {}),
        "timestamp": _timestamps(run),
        "feeder_kw": series("feeder_kw").round(3),
    }


def _timestamps(run: Run) -> list[str]:
    """Empty in a run that has no date."""
    if (start := run_start(run.case.scenario, run.case.signal)) is None:
        return [""] * run.recording.ticks
    return [(start + timedelta(seconds=time_s)).isoformat() for time_s in run.time_s.tolist()]


def _limits(run: Run) -> Columns:
    columns = _attributes(run.limits, "element kind equipment homes limit effect")
    columns["added_harm"] = np.round([result.added_harm for result in run.limits], 6)
    for name, one in _scored_passes(run).items():
        columns |= _of_pass(name, Stress._fields, stresses(one), 6)
    return columns


def _transformers(run: Run) -> Columns:
    columns = _attributes(run.transformers, "element homes rating_kva")
    columns["added_ageing_h"] = np.round([one.added_ageing_h for one in run.transformers], 9)
    for name, one in _scored_passes(run).items():
        columns |= _of_pass(name, Heat._fields, heats(run.case, one), 9)
    return columns


def _voltages(run: Run) -> Columns:
    passes = _scored_passes(run)
    columns: Columns = {"meter": meter_names(run.case) if passes else []}
    fields = "lowest_mean_pu", "highest_mean_pu", "outside_range_a_s", "outside_range_b_s"
    for name, one in passes.items():
        columns |= _of_pass(name, fields, voltages(one), 6)
    return columns


def _attributes(results: Sequence[object], names: str) -> Columns:
    return {name: [getattr(result, name) for result in results] for name in names.split()}


def _scored_passes(run: Run) -> dict[str, Recording]:
    """None in a run that stopped before its first scored tick."""
    return run.passes if all(one.ticks for one in run.passes.values()) else {}


def _of_pass(name: str, fields: Sequence[str], rows: FloatRows, digits: int) -> Columns:
    return {f"{name}_{field}": row for field, row in zip(fields, rows.round(digits), strict=True)}


def _fleet(run: Run) -> Columns:
    population, sites = run.case.population, run.case.sites
    places = [(site, meter) for site in sites for meter in population.meter[site.houses].tolist()]
    numbers = "r_c_per_kw c_kwh_per_c thermal_kw electric_kw low_c high_c baseload_kw"
    return {
        "device": list(population.names),
        "meter": [site.feeder.meters[meter].name for site, meter in places],
        **{name: getattr(population, name) for name in numbers.split()},
        "initial_c": run.recording.initial_c.round(9),
        "initial_on": run.case.fleet.of_homes(run.recording.initial_on).astype(int),
        "feeder": [site.name for site, _ in places],
    }


def _houses(run: Run) -> Columns:
    """What no list of devices holds, and no server is told."""
    population = run.case.population
    units, blank = population.units, [""] * len(population)
    parts = "mass_kwh_per_c coupling_kw_per_c gains_kw mass_gains_kw coil_lag_s sensor_lag_s"
    return {
        "device": list(population.names),
        "rated_kw": population.running_kw(units.rated_c).round(6),
        "metered": units.metered.astype(int),
        **{
            name: getattr(population.two_mass, name).round(6) if population.two_mass else blank
            for name in parts.split()
        },
    }


def _water_heaters(case: Case, heaters: WaterHeaters) -> Columns:
    numbers = "occupants litres element_kw setting_c differential_c loss_w_per_k"
    return {
        "device": list(heaters.names),
        "home": [case.population.names[home] for home in case.heater_homes.tolist()],
        **{name: getattr(heaters.start.plans, name).round(3) for name in numbers.split()},
        "metered": heaters.start.plans.metered.astype(int),
    }


def _switches(run: Run) -> Iterator[str]:
    yield csv_lines([("time_s", "device", "on", "cause")])
    names = np.array([defused(name) for name in run.case.fleet.names], object)
    causes = np.array(wire.CAUSES, object)
    for first in range(0, run.recording.switch_count, _ROWS_AT_ONCE):
        tick, house, on, cause = run.recording.some_switches(first, first + _ROWS_AT_ONCE)
        columns = tick * int(TICK_S), names[house], on, causes[cause]
        yield csv_lines(zip(*(column.tolist() for column in columns), strict=True))
