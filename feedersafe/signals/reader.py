"""Reading a regulation signal from PJM's downloads or a user's own file."""

import math
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from feedersafe.errors import InputError
from feedersafe.inputs.headings import Unit, column_key, power_unit, words_of
from feedersafe.inputs.reporting import report_reading
from feedersafe.inputs.series.columns import Column
from feedersafe.inputs.series.layout import Layout, find_layout, find_layout_among
from feedersafe.inputs.series.model import Series
from feedersafe.inputs.series.reader import describe_times, read_column, read_days
from feedersafe.inputs.series.stamps import DateHint, DateOrder, parse_stamp, parse_start
from feedersafe.inputs.series.window import Window, cut_window
from feedersafe.inputs.sheets import Sheet, open_sheets
from feedersafe.inputs.text import listed, quoted, read_bytes
from feedersafe.signals.matlab import is_matlab, read_matlab
from feedersafe.signals.model import Signal, ticks_in
from feedersafe.ticks import TICK_S

MAX_BYTES = 512_000_000
MAX_OVERSHOOT = 1.1

_USUAL_SHEETS = ("dynamic", "regd")
_USUAL_COLUMNS = ("regd", "signal", "regd signal", "regulation signal", "value")
_FREQUENCY_WORDS = {"frequency", "freq", "frequenz", "netzfrequenz", "frequentie", "fréquence"}
_SIGNAL_WORDS = {"signal", "regulation", "regd", "rega", "agc"}


def read_signal(
    path: Path | str,
    *,
    start: str | datetime | None = None,
    minutes: float | None = None,
    column: str | None = None,
    sheet: str | None = None,
    date_order: DateOrder | None = None,
    full_scale: float = 1.0,
    max_gap_s: float = 0.0,
) -> Signal:
    """The signal for `minutes` from `start`: by default, all of it. See docs/input-files.md.

    `start` may be a time of day alone. `column` also names a MATLAB variable. Values are divided
    by `full_scale`, and gaps of up to `max_gap_s` are bridged by a straight line.
    """
    path = Path(path)
    ticks = None if minutes is None else ticks_in(minutes)
    moment = _parse_start_or_clock(start) if isinstance(start, str) else start
    if not math.isfinite(full_scale) or abs(full_scale) < 1e-9:
        raise InputError(f"full scale should be a number other than 0, not {full_scale:g}")
    if not max_gap_s >= 0:
        raise InputError(f"the longest gap to bridge should be 0 s or more, not {max_gap_s:g}")
    hint = date_order or (moment if isinstance(moment, datetime) else None)
    data = read_bytes(path, max_bytes=MAX_BYTES)
    if is_matlab(data, path):
        series, notes = read_matlab(data, path, column), tuple[str, ...]()
        window = cut_window(series, moment, ticks, max_gap_s)
        facts, unit = [f"variable {quoted(series.name)}"], None
    else:
        layout, chosen, notes = _locate(open_sheets(data, path), path, column, sheet)
        del data
        series, window = _read_window(layout, chosen, hint, moment, ticks, max_gap_s)
        unit = _unit(layout, chosen)
        what = f"column {quoted(chosen.name)}" if chosen else "a column for each day"
        facts = [what, describe_times(layout, series.timing, series.offsets_s)]
    _refuse_frequency(series, window, unit, full_scale)
    if unit and unit.symbol == "%" and abs(full_scale) == 1:
        full_scale *= 100
    notes += series.notes + window.notes + _range_notes(series, window, full_scale)
    scale = f"{full_scale:g}{f' {unit.symbol}' if unit else ''} is full scale"
    report_reading(path, [*facts, scale])
    label = f"{path.name}, {series.name}" if column and series.name else path.name
    return Signal(np.clip(window.values / full_scale, -1, 1), label, window.start, False, notes)


def _parse_start_or_clock(text: str) -> datetime | timedelta:
    stamp = parse_stamp(text)
    if stamp and stamp.day is None and stamp.offset_s is None:
        return timedelta(seconds=stamp.clock_s or 0)
    return parse_start(text)


def _read_window(
    layout: Layout,
    column: Column | None,
    hint: DateHint,
    start: datetime | timedelta | None,
    ticks: int | None,
    max_gap_s: float,
) -> tuple[Series, Window]:
    if column is not None and column.index not in layout.days:
        series = read_column(layout, column, hint)
        return series, cut_window(series, start, ticks, max_gap_s)
    if isinstance(start, datetime) and ticks is not None:
        # Only the days nearby are parsed. A message needs them all, to say what the file covers.
        series = read_days(layout, hint, column, around=(start, ticks * TICK_S))
        with suppress(InputError):
            return series, cut_window(series, start, ticks, max_gap_s)
    series = read_days(layout, hint, column)
    return series, cut_window(series, start, ticks, max_gap_s)


def _locate(
    sheets: list[Sheet], path: Path, column: str | None, sheet: str | None
) -> tuple[Layout, Column | None, tuple[str, ...]]:
    """The signal's sheet and column, with notes on the choice. PJM's layout needs no column."""
    if sheet is None and column and column_key(column) in (column_key(s.name) for s in sheets):
        with_column = _choose_sheet(sheets, column, path)
        sheet, column = column, column if with_column.find(column) else None
    layout = _choose_sheet(sheets, sheet, path)
    notes: tuple[str, ...] = ()
    if len(sheets) > 1 and sheet is None:
        notes += (f"read sheet {quoted(layout.sheet.name)}",)
    if column is not None:
        chosen = layout.named(column)
    elif layout.days:
        chosen = None
    else:
        chosen = _usual_column(layout)
    return layout, chosen, notes


def _choose_sheet(sheets: list[Sheet], name: str | None, path: Path) -> Layout:
    by_key = {column_key(sheet.name): sheet for sheet in sheets}
    if name is not None and column_key(name) not in by_key:
        has = f"it has {listed(s.name for s in sheets)}" if sheets[0].name else "it is a text file"
        raise InputError(f"{path}: has no sheet called {quoted(name)}; {has}")
    for key in _USUAL_SHEETS if name is None else (column_key(name),):
        if key in by_key:
            return find_layout(by_key[key])
    return find_layout_among(sheets, path, "name one with --sheet")


def _usual_column(layout: Layout) -> Column:
    if len(layout.values) == 1:
        return layout.values[0]
    if column := layout.find(*_USUAL_COLUMNS):
        return column
    names = listed(column.name for column in layout.values)
    raise InputError(f"{layout.place}: columns {names} all hold numbers; name one with --column")


def _unit(layout: Layout, column: Column | None) -> Unit | None:
    own = power_unit(column.name) if column else None
    index = (column or layout.values[0]).index
    return own or layout.header.stated_unit(index, "power", "share", "frequency")


def _refuse_frequency(series: Series, window: Window, unit: Unit | None, full_scale: float) -> None:
    """A deviation may stand for a signal, but only with a full scale that turns its sign."""
    words = {*words_of(series.name)}
    is_named = bool(words & _FREQUENCY_WORDS) and not words & _SIGNAL_WORDS
    is_absolute = any(np.all(np.abs(window.values / hz - 1) < 0.02) for hz in (50, 60))
    if is_named or (unit and unit.quantity == "frequency"):
        if full_scale < 0 and not is_absolute:
            return
    elif unit or not is_absolute or words & _SIGNAL_WORDS or not np.ptp(window.values):
        return
    raise InputError(
        f"{series.source.place(int(window.samples[0]))}: is the grid's frequency, and not a "
        "regulation signal. To follow a frequency, give its deviation from 50 or 60 Hz with a "
        "negative --full-scale, such as -0.2 for Hz: a high frequency asks for less generation"
    )


def _range_notes(series: Series, window: Window, full_scale: float) -> tuple[str, ...]:
    sizes = np.abs(series.values[window.samples])
    limit = abs(full_scale)
    for sample in window.samples[sizes > MAX_OVERSHOOT * limit][:1]:
        raise InputError(
            f"{series.source.place(sample)}: {series.values[sample]:g} is well outside the "
            f"signal's range of -{limit:g} to {limit:g}; if the signal is in MW or percent "
            f"(it reaches {sizes.max():g}), divide it, or give its limit with --full-scale"
        )
    clipped = np.count_nonzero(sizes > limit * (1 + 1e-6))
    return (f"values a little outside ±{limit:g} are clipped: {clipped}",) if clipped else ()
