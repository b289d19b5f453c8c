"""Outdoor temperature from a user's file."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.errors import InputError
from feedersafe.inputs.series.layout import Column, Layout, find_layout_among
from feedersafe.inputs.series.model import Series
from feedersafe.inputs.series.reader import read_column
from feedersafe.inputs.series.stamps import DateOrder
from feedersafe.inputs.series.window import cut_window
from feedersafe.inputs.sheets import open_sheets
from feedersafe.inputs.tables import column_key
from feedersafe.inputs.text import listed, read_bytes

MAX_GAP_S = 3 * 3600
PLAUSIBLE_C = (-60.0, 60.0)

_FAHRENHEIT = {"f", "degf", "fahrenheit", "tempf", "tmpf", "temperaturef"}
_KELVIN = {"k", "kelvin"}


def read_outdoor(
    path: Path,
    *,
    start: datetime | None,
    ticks: int,
    column: str | None = None,
    date_order: DateOrder | None = None,
) -> Floats:
    """°C at each 2 s tick from `start`, linear between the file's readings.

    Elapsed times count from the start of the run, whatever `start` is.
    """
    layout = find_layout_among(open_sheets(read_bytes(path), path), path)
    if not layout.time:
        raise InputError(
            f"{layout.place}: has no column of times; add one called time, or time_s for seconds"
        )
    chosen = layout.named(column) if column else _temperature_column(layout)
    series = read_column(layout, chosen, date_order or start)
    window = cut_window(
        series, timedelta(0) if series.timing == "elapsed" else start, ticks, _max_gap_s(series)
    )
    read_c = _in_celsius(series.values[window.samples], chosen)
    for sample in window.samples[(read_c < PLAUSIBLE_C[0]) | (read_c > PLAUSIBLE_C[1])][:1]:
        raise InputError(
            f"{series.source.place(sample)}: {series.values[sample]:g} is not a plausible outdoor "
            "temperature; if it is in Fahrenheit, call the column temperature_f"
        )
    return _in_celsius(window.values, chosen)


def _max_gap_s(series: Series) -> float:
    """Elapsed times are the corners of a profile that someone drew, and may be far apart."""
    return np.inf if series.timing == "elapsed" else MAX_GAP_S


def _temperature_column(layout: Layout) -> Column:
    for word in ("", "outdoor", "drybulb", "airtemp", "temp", "tmpc", "tmpf"):
        found = [column for column in layout.values if word in column_key(column.name)]
        if word:
            others = {"dew", "dewpoint", "wet", "indoor", "humidity", "apparent"}
            found = [column for column in found if not others & {*column.words}]
        if len(found) == 1:
            return found[0]
    names = listed(column.name for column in layout.values)
    raise InputError(f"{layout.place}: which of {names} is the temperature? Call it outdoor_c")


def _in_celsius(values: Floats, column: Column) -> Floats:
    if _FAHRENHEIT & {*column.words}:
        return (values - 32) / 1.8
    return values - 273.15 if _KELVIN & {*column.words} else values
