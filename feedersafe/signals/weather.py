"""Outdoor temperature from a user's file."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from feedersafe.arrays import Floats, Ints
from feedersafe.errors import InputError
from feedersafe.inputs.headings import CELSIUS, FAHRENHEIT, Unit, refuse_multiple, split_unit
from feedersafe.inputs.reporting import report_reading
from feedersafe.inputs.series.columns import Column
from feedersafe.inputs.series.layout import Layout, find_layout_among
from feedersafe.inputs.series.model import Series
from feedersafe.inputs.series.reader import describe_times, read_column
from feedersafe.inputs.series.selection import in_year, mixes_years, selected
from feedersafe.inputs.series.stamps import EPOCH, DateHint, DateOrder, IfAmbiguous
from feedersafe.inputs.series.window import cut_window
from feedersafe.inputs.sheets import open_sheets
from feedersafe.inputs.text import listed, quoted, read_bytes
from feedersafe.signals.weather_files import WeatherSheet, recognised, temperature_columns

MAX_GAP_S = 3 * 3600
PLAUSIBLE_C = (-60.0, 60.0)

_MISSING_MARKS = (-9999.9, -9999, -9900, -999.9, -999, -99.9, -99, 999, 999.9, 9999, 9999.9)
_MISSING_IN_CELSIUS = 99.9
_ANY_COMMON_YEAR = 2001


@dataclass(frozen=True)
class Weather:
    outdoor_c: Floats
    """One for each 2 s tick."""
    notes: tuple[str, ...] = ()
    start: datetime | None = None
    """With the offset of the file's clock, if the file has dates and names a zone."""


def read_weather(
    path: Path,
    *,
    start: datetime | None,
    ticks: int,
    column: str | None = None,
    date_order: DateOrder | None = None,
    every: int = 1,
) -> Weather:
    """The temperature from `start`, linear between the file's readings. See docs/input-files.md.

    Elapsed times count from the start of the run, whatever `start` is. For a long span,
    `every` gives only the first of so many ticks.
    """
    series, unit = _read_series(path, start, column, date_order)
    if series.timing == "elapsed":
        # These are the corners of a profile that someone drew, and may be far apart.
        window = cut_window(series, timedelta(0), ticks, np.inf, every)
    else:
        window = cut_window(series, start, ticks, MAX_GAP_S, every)
    _refuse_implausible(series, window.samples, unit)
    notes = [*series.notes, *(n for n in window.notes if "resampled" not in n)]
    if start is None and series.timing == "dated":
        notes.append("the run has no --start, so the weather begins with the file's first row")
    elif start and series.timing == "elapsed":
        notes.append("its times count from the start of the run; write hours of the day as 13:00")
    outdoor_c = _in_celsius(window.values, unit)
    return Weather(outdoor_c, tuple(f"{Path(path).name}: {note}" for note in notes), window.start)


@dataclass(frozen=True)
class HourlyWeather:
    starts: list[datetime] | None
    """On the file's own clock. None if it has no dates."""
    outdoor_c: Floats
    notes: tuple[str, ...] = ()


def read_hourly(path: Path, year: int, date_order: DateOrder | None = None) -> HourlyWeather:
    """The mean of each hour that has a reading. A typical year is taken as `year`."""
    series, unit = _read_series(path, None, None, date_order, year)
    used = np.flatnonzero(~np.isnan(series.values))
    if not used.size:
        raise InputError(f"{series.source.place(0)}: the column has no values")
    for sample in np.flatnonzero(np.isinf(series.values))[:1]:
        raise InputError(f"{series.source.place(sample)}: {series.source.why_unreadable(sample)}")
    _refuse_implausible(series, used, unit)
    wall_s = series.times_s + (0 if series.offsets_s is None else series.offsets_s)
    hours, of_sample = np.unique(wall_s[used] // 3600, return_inverse=True)
    means = np.bincount(of_sample, series.values[used]) / np.bincount(of_sample)
    starts = [EPOCH + timedelta(hours=hour) for hour in hours.tolist()]
    notes = tuple(f"{Path(path).name}: {note}" for note in series.notes)
    return HourlyWeather(
        starts if series.timing == "dated" else None, _in_celsius(means, unit), notes
    )


def _read_series(
    path: Path,
    start: datetime | None,
    column: str | None,
    date_order: DateOrder | None,
    year: int = _ANY_COMMON_YEAR,
) -> tuple[Series, Unit | None]:
    layout = find_layout_among([*map(recognised, open_sheets(read_bytes(path), path))], path)
    sheet = layout.sheet
    assert isinstance(sheet, WeatherSheet)
    if not layout.time:
        raise InputError(
            f"{layout.place}: has no column of times; add one called time, or time_s for seconds"
        )
    chosen = layout.named(column) if column else _temperature_column(layout)
    unit = _unit(layout, chosen) or sheet.unit
    hint: DateHint = IfAmbiguous(date_order) if date_order else start
    hint = IfAmbiguous("month-first") if sheet.typical else hint
    layout = replace(layout, zone=layout.zone or sheet.zone)
    series = read_column(layout, chosen, hint)
    series = _without_marks(series, unit)
    if sheet.has_station:
        series = _first_reports(series)
    if series.timing == "dated" and (sheet.typical or series.lacks_year or mixes_years(series)):
        series = in_year(series, start.year if start else year, whole=bool(start))
        series = replace(series, notes=(*series.notes, "matched by month and day, in any year"))
    written = (
        f"column {quoted(chosen.name)} in {unit.symbol if unit else '°C, as it names no unit'}"
    )
    report_reading(path, [written, describe_times(layout, series.timing, series.offsets_s)])
    return replace(series, notes=(*sheet.notes, *series.notes)), unit


def _temperature_column(layout: Layout) -> Column:
    names = tuple(column.name for column in layout.values)
    found = [layout.values[n] for n in temperature_columns(names)]
    # One reading may be there in two units, as tmpf and tmpc.
    units = dict(map(split_unit, (column.name for column in found)))
    if len(found) == 1 or (len(units) == 1 and all(units.values())):
        return found[0]
    if len(names) == 1:
        return layout.values[0]
    among = listed([column.name for column in found] or names)
    raise InputError(f"{layout.place}: which of {among} is the temperature? Call it outdoor_c")


def _unit(layout: Layout, column: Column) -> Unit | None:
    refuse_multiple(layout.place, column.name)
    own = split_unit(column.name, ignoring=("current",))[1]
    layout.header.refuse_two_units({column.index: own})
    unit = own or layout.header.stated_unit(column.index, "temperature")
    if unit and unit.quantity != "temperature":
        raise InputError(
            f"{layout.place}: column {quoted(column.name)} is in {unit.symbol} ({unit.quantity}), "
            "and no other looks like a temperature"
        )
    return unit


def _without_marks(series: Series, unit: Unit | None) -> Series:
    marks = [*_MISSING_MARKS, *([_MISSING_IN_CELSIUS] if unit != FAHRENHEIT else [])]
    return replace(series, values=np.where(np.isin(series.values, marks), np.nan, series.values))


def _first_reports(series: Series) -> Series:
    """A station may make two kinds of report in one minute, which round differently."""
    filled = np.flatnonzero(~np.isnan(series.values))
    is_repeat = np.diff(series.times_s[filled], prepend=np.nan) == 0
    return selected(series, filled[~is_repeat]) if filled.size else series


def _refuse_implausible(series: Series, used: Ints, unit: Unit | None) -> None:
    read_c = _in_celsius(series.values, unit)
    wrong = np.isfinite(read_c) & ((read_c < PLAUSIBLE_C[0]) | (read_c > PLAUSIBLE_C[1]))
    suspects = used[wrong[used]]
    # A cool morning in °F passes for °C, but the rest of its file does not.
    if unit is None and not suspects.size and wrong.sum() > max(1, 0.05 * len(wrong)):
        suspects = np.flatnonzero(wrong)
    for sample in suspects[:1]:
        value = series.values[sample]
        fix = "correct it, or leave the cell empty"
        if unit is None and 60 < value < 140:
            fix = "if it is in Fahrenheit, call the column temperature_f"
        elif unit is None and 210 < value < 335:
            fix = "if it is in kelvin, call the column temperature_k"
        raise InputError(
            f"{series.source.place(sample)}: {value:g} {(unit or CELSIUS).symbol} is not a "
            f"plausible outdoor temperature; {fix}"
        )


def _in_celsius(values: Floats, unit: Unit | None) -> Floats:
    return unit.to(CELSIUS, values) if unit else values
