"""PJM's regulation prices, as Data Miner gives them. See docs/market.md."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from feedersafe.arrays import Bools, FloatRows, Ints
from feedersafe.errors import InputError
from feedersafe.inputs.header import FileKind, Header, Rows, find_header
from feedersafe.inputs.headings import (
    USD_PER_MW,
    Unit,
    check_unit,
    column_key,
    lone_unit,
    split_unit,
)
from feedersafe.inputs.numerals import find_decimal_mark, is_missing, parse_number
from feedersafe.inputs.reporting import report_reading
from feedersafe.inputs.series.columns import Column, Kind, kind_of
from feedersafe.inputs.series.layout import Layout, columns_of, layout_of
from feedersafe.inputs.series.reader import describe_times
from feedersafe.inputs.series.split_times import TimeReader
from feedersafe.inputs.series.stamps import DateHint, DateOrder, IfAmbiguous, parse_stamp
from feedersafe.inputs.series.time_columns import names_an_end
from feedersafe.inputs.series.times import Times, reading_lengths_s
from feedersafe.inputs.series.zones import to_utc, zone_named
from feedersafe.inputs.sheets import is_comment, open_sheets
from feedersafe.inputs.text import listed, quoted, read_bytes
from feedersafe.settlement.ledger_format import time_of
from feedersafe.ticks import TICK_S

MAX_BYTES = 256_000_000
NO_ZONE = "the start names no time zone, so it is priced on PJM's clock, Eastern time"

_HEADINGS = {
    "capability": ("reg_ccp", "rmccp", "capability_clearing_price", "capability_price"),
    "performance": ("reg_pcp", "rmpcp", "performance_clearing_price", "performance_price"),
    "mileage": ("mileage_ratio",),
    "service": ("service",),
    "locale": ("locale", "area"),
}
_ROLES = {column_key(name): role for role, names in _HEADINGS.items() for name in names}
_FIGURES = ("capability", "performance", "mileage")
_MAX_FIGURE = 1e6
_PERIODS_S = (3600, 1800, 900, 300)

PRICES = FileKind(
    dict.fromkeys(_HEADINGS) | {"capability": USD_PER_MW, "performance": USD_PER_MW},
    lambda heading: _ROLES.get(split_unit(heading)[0]),
    required=[["capability"], ["performance"]],
)


@dataclass(frozen=True)
class Prices:
    """Rows in order of time. Each holds from its tick, counted from 1970, for its period."""

    path: Path
    ticks: Ints
    period_ticks: Ints
    #: A column each for the capability price, the performance price and the mileage ratio.
    figures: FloatRows
    #: The file's own headings for them. The last is empty if it has no mileage ratio.
    headings: tuple[str, ...]
    lines: Ints
    notes: tuple[str, ...] = ()

    @property
    def has_mileage(self) -> bool:
        return bool(self.headings[-1])

    def at(self, ticks: Ints, mileage_ratio: float | None = None) -> FloatRows:
        """The `figures` for these ticks, or an `InputError` for the first that has none.

        `mileage_ratio` takes the place of the file's. With neither, it is 1.
        """
        rows = np.searchsorted(self.ticks, ticks, "right") - 1
        uncovered = (rows < 0) | (ticks >= self.ticks[rows] + self.period_ticks[rows])
        for index in np.flatnonzero(uncovered)[:1]:
            raise InputError(self._gap(int(ticks[index]), int(rows[index])))
        figures = self.figures[rows]
        if mileage_ratio is not None or not self.has_mileage:
            figures[:, -1] = 1.0 if mileage_ratio is None else mileage_ratio
        for index, column in np.argwhere(np.isnan(figures))[:1]:
            raise InputError(
                f"{self.path}:{self.lines[rows[index]]}: column {quoted(self.headings[column])}: "
                f"the value for {time_of(int(ticks[index]))}, which is scored, is missing"
            )
        return figures

    def _gap(self, tick: int, row: int) -> str:
        wanted = f"no price for {time_of(tick)}, which is scored"
        if 0 <= row < len(self.ticks) - 1:
            return (
                f"{self.path}:{self.lines[row]}: {wanted}: after this row there is a gap until "
                f"{time_of(int(self.ticks[row + 1]))}; fill it in"
            )
        first, end = int(self.ticks[0]), int(self.ticks[-1] + self.period_ticks[-1])
        return f"{self.path}: {wanted}: the file covers {time_of(first)} to {time_of(end)}"


def market_tick(moment: datetime) -> int:
    """The tick since 1970. A time that names no zone is on PJM's clock, which is New York's."""
    zoned = moment if moment.tzinfo else moment.replace(tzinfo=ZoneInfo("America/New_York"))
    return math.floor((zoned - datetime(1970, 1, 1, tzinfo=UTC)).total_seconds() / TICK_S)


def read_prices(path: Path, date_order: DateOrder | None = None) -> Prices:
    """Read prices by the hour or by a part of it. Gaps matter only where `at` meets them."""
    header = find_header(open_sheets(read_bytes(path, max_bytes=MAX_BYTES), path), PRICES)
    columns = _known_columns(header)
    rows, notes = _regulation_rows(header, columns)
    layout = _time_layout(replace(header, body=rows[:200]), columns)
    times_s, times = _utc_s(layout, rows, date_order)
    # That PJM's dates have the month first is not worth a note.
    notes += tuple(note for note in times.notes if "month-first" not in note)
    order = np.argsort(times_s, kind="stable")
    times_s, lines = times_s[order], np.array([line for line, _ in rows])[order]
    figures = _figures(header, columns, rows)[order]
    repeats = np.flatnonzero(np.diff(times_s) == 0) + 1
    for row in repeats:
        if not np.array_equal(figures[row], figures[row - 1], equal_nan=True):
            raise InputError(
                f"{header.sheet.place(lines[row])}: {time_of(int(times_s[row] / TICK_S))} has "
                f"other prices in row {lines[row - 1]}; keep one"
            )
    times_s, lines, figures = (np.delete(each, repeats, 0) for each in (times_s, lines, figures))
    headings = tuple(header.headings[columns[r]] if r in columns else "" for r in _FIGURES)
    unit = _unit(header, columns["capability"])
    written = f"{listed(filter(None, headings))}, with prices in {unit.symbol}h"
    report_reading(path, [written, describe_times(layout, times.timing, times.offsets_s)])
    ticks, period_ticks = ((s / TICK_S).astype(np.int64) for s in (times_s, _periods_s(times_s)))
    return Prices(Path(path), ticks, period_ticks, figures, headings, lines, notes)


def _periods_s(times_s: Ints) -> Ints:
    """Data Miner's feed went from hourly to 5-minute rows in 2022, so one file may have both."""
    shortest_s = next(period_s for period_s in _PERIODS_S if not (times_s % period_s).any())
    lengths_s = reading_lengths_s(times_s.astype(float), 2, shortest_s).astype(np.int64)
    fits = np.isin(lengths_s, _PERIODS_S) & (times_s % lengths_s == 0)
    return np.where(fits, lengths_s, shortest_s)


def _known_columns(header: Header) -> dict[str, int]:
    roles = [*map(PRICES.meaning, header.headings)]
    for (role,) in (group for group in PRICES.required if group[0] not in roles):
        raise InputError(
            f"{header.place}: has no {role} price, in a column called "
            f"{' or '.join(_HEADINGS[role][:3])}; found {listed(header.headings)}"
        )
    for role in (role for role in _FIGURES if roles.count(role) > 1):
        raise InputError(f"{header.place}: two columns give {role}; keep one")
    return {role: index for index, role in enumerate(roles) if role}


def _regulation_rows(header: Header, columns: dict[str, int]) -> tuple[Rows, tuple[str, ...]]:
    """A file of reserve results also has other services, and other parts of PJM."""
    service, locale = columns.get("service"), columns.get("locale")
    rows, services = [], set()
    for line, cells in _body(header):
        services.add(name := "reg" if service is None else cells[service])
        if name.casefold() in ("reg", "regulation"):
            rows.append((line, cells))
    if not rows:
        cause = f"no row whose service is REG, only {listed(sorted(services))}"
        raise InputError(f"{header.place}: has {cause if services else 'no rows of prices'}")
    if locale is None:
        return rows, ()
    whole = [row for row in rows if column_key(row[1][locale]) in ("pjmrto", "rto")] or rows
    note = f"{header.sheet.place()}: prices left out, as not PJM_RTO's: {len(rows) - len(whole):,}"
    return whole, (note,) * (len(whole) < len(rows))


def _body(header: Header) -> Iterator[tuple[int, list[str]]]:
    width = len(header.headings)
    for line, raw in header.sheet.rows():
        cells = [cell.strip() for cell in raw]
        if line <= header.line or is_comment(cells) or cells == header.rows[0][1]:
            continue
        if any(cells[width:]):
            raise InputError(
                f"{header.sheet.place(line)}: has {len(cells)} cells, but the table has {width} "
                "columns; put quotes around a cell that holds the separator"
            )
        # A remark under the table starts no cell with a digit.
        if any(cell[:1].isdigit() for cell in cells):
            yield line, cells + [""] * (width - len(cells))


def _time_layout(header: Header, known: dict[str, int]) -> Layout:
    """Of two columns of times, UTC is best, since it has no repeated hour."""

    def is_utc(column: Column) -> bool:
        return bool((zone := zone_named(column.name)) and zone.name == "UTC")

    others = [column for column in columns_of(header) if column.index not in known.values()]
    starts = [c for c in others if not names_an_end(c) or c.kind != Kind.DATE_AND_CLOCK]
    in_utc = [
        replace(c, kind=Kind.DATE_AND_CLOCK)
        for c in starts
        if is_utc(c) and Kind.DATE_AND_CLOCK in map(kind_of, c.cells)
    ]
    layout = layout_of(header, in_utc or starts) if starts else None
    if layout is None or not layout.time:
        raise InputError(
            f"{header.place}: has no column for when each price begins, such as "
            f"datetime_beginning_utc; found {listed(header.headings)}"
        )
    return layout


def _utc_s(layout: Layout, rows: Rows, date_order: DateOrder | None) -> tuple[Ints, Times]:
    cells = {column.index: [row[column.index] for _, row in rows] for column in layout.time}
    first = layout.time[0]
    is_pjms = column_key(first.name).startswith("datetimebeginning")
    hint: DateHint = date_order or (IfAmbiguous("month-first") if is_pjms else None)
    reader = TimeReader(layout.time, layout.decimal_mark, hint, hour_starts=True)
    reader.extend(cells)
    times = reader.times(layout.sheet.place(rows[0][0]))
    seconds = times.seconds if times.timing == "dated" else np.full(len(rows), np.nan)

    def refuse(faulty: Bools, cause: str) -> None:
        for row in np.flatnonzero(faulty)[:1]:
            text = " ".join(column[row] for column in cells.values())
            raise _error(layout.header, rows[row][0], first.index, f"{quoted(text)} {cause}")

    refuse(~np.isfinite(seconds), "is not a date and time, such as 7/1/2026 2:05:00 PM")
    if times.offsets_s is None:
        if layout.zone is None or layout.zone.rules is None:
            cause = "names no time zone; head it datetime_beginning_utc or datetime_beginning_ept"
            raise _error(layout.header, layout.header.line, first.index, cause)
        seconds = to_utc(seconds, layout.zone.rules, newest_first=seconds[0] > seconds[-1])
    elif len(cells) == 1 and first.kind == Kind.DATE_AND_CLOCK:
        stamps = map(parse_stamp, cells[first.index])
        bare = np.array([stamp is not None and stamp.offset_s is None for stamp in stamps])
        refuse(bare, "names no time zone, though other rows do")
    refuse(seconds % _PERIODS_S[-1] != 0, "is not the start of a 5-minute interval")
    return seconds.astype(np.int64), times


def _unit(header: Header, index: int, cells: list[str] | None = None) -> Unit:
    """A price's unit in a row, which is PJM's own unless the file names another."""
    own, column = split_unit(header.headings[index])[1], header.unit_column(index)
    in_row = lone_unit(cells[column]) if cells and column is not None else None
    unit = own or in_row or header.stated_unit(index, "price", "other currency") or USD_PER_MW
    check_unit(header.place, header.headings[index], unit, USD_PER_MW)
    return unit


def _figures(header: Header, known: dict[str, int], rows: Rows) -> FloatRows:
    columns = [known.get(role) for role in _FIGURES]
    mark = find_decimal_mark({cells[n] for _, cells in rows for n in columns if n is not None})

    def figure(line: int, cells: list[str], column: int | None) -> float:
        if column is None or is_missing(cells[column]):
            return math.nan
        try:
            value = parse_number(cells[column].strip("$ "), mark)
        except ValueError as error:
            raise _error(header, line, column, str(error)) from None
        if not 0 <= value <= _MAX_FIGURE:
            raise _error(header, line, column, f"{value:g} should be from 0 to {_MAX_FIGURE:,.0f}")
        return value

    figures = np.array([[figure(line, cells, n) for n in columns] for line, cells in rows])
    for at, index in enumerate(known[role] for role in _FIGURES[:2]):
        each = [cells for _, cells in rows] if header.unit_columns else [None]
        figures[:, at] *= [_unit(header, index, cells).scale for cells in each]
    return figures


def _error(header: Header, line: int, column: int, cause: str) -> InputError:
    return InputError(
        f"{header.sheet.place(line)}: column {quoted(header.headings[column])}: {cause}"
    )
