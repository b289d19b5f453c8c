"""PJM's regulation prices, as Data Miner gives them. See docs/settlement.md."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from feedersafe.arrays import Bools, FloatRows, Ints
from feedersafe.errors import InputError
from feedersafe.inputs.headings import column_key, words_of
from feedersafe.inputs.numerals import (
    find_decimal_mark,
    is_missing,
    is_number,
    parse_number,
    parse_numbers,
)
from feedersafe.inputs.series.model import DAY_S
from feedersafe.inputs.series.stamps import DateOrder, parse_stamp
from feedersafe.inputs.series.times import StampColumn, Times, numeric_times
from feedersafe.inputs.series.zones import utc_offsets_s, zone_named
from feedersafe.inputs.sheets import Sheet, is_comment, open_sheets
from feedersafe.inputs.tables import top_rows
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
_UNIT = re.compile(r"(?i)[ _]*[(\[]?(\$|usd)( ?(/|per) ?Δ?MW[- ]?h?)?[)\]]?\s*$")
_TIME_WORDS = {"datetime", "time", "timestamp", "date", "start", "beginning", "hour", "utc", "ept"}
_OTHER_TIMES = {"ending", "end", "modified"}
_MAX_FIGURE = 1e6
# A spreadsheet counts days, and a larger number is a Unix time.
_LAST_SERIAL_DAY = 80_000
_PERIODS_S = (3600, 1800, 300)

_Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Prices:
    """Rows in order of time. Each holds from its tick, counted from 1970, for `period_ticks`."""

    path: Path
    ticks: Ints
    period_ticks: int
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
        uncovered = (rows < 0) | (ticks >= self.ticks[rows] + self.period_ticks)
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
        first, end = int(self.ticks[0]), int(self.ticks[-1]) + self.period_ticks
        return f"{self.path}: {wanted}: the file covers {time_of(first)} to {time_of(end)}"


class _Header(NamedTuple):
    sheet: Sheet
    line: int
    cells: list[str]
    #: The index of each known column, by its role.
    columns: dict[str, int]

    def error(self, line: int, column: int, cause: str) -> InputError:
        return InputError(f"{self.sheet.place(line)}: column {quoted(self.cells[column])}: {cause}")


def market_tick(moment: datetime) -> int:
    """The tick since 1970. A time that names no zone is on PJM's clock, which is New York's."""
    zoned = moment if moment.tzinfo else moment.replace(tzinfo=ZoneInfo("America/New_York"))
    return math.floor((zoned - datetime(1970, 1, 1, tzinfo=UTC)).total_seconds() / TICK_S)


def read_prices(path: Path, date_order: DateOrder | None = None) -> Prices:
    """Read hourly, half-hourly or 5-minute prices. Gaps matter only where `at` meets them."""
    header = _find_header(open_sheets(read_bytes(path, max_bytes=MAX_BYTES), path))
    rows, notes = _regulation_rows(header)
    times_s, time_notes = _utc_s(header, rows, date_order)
    notes += time_notes
    order = np.argsort(times_s, kind="stable")
    times_s, lines = times_s[order], np.array([line for line, _ in rows])[order]
    figures = _figures(header, rows)[order]
    repeats = np.flatnonzero(np.diff(times_s) == 0) + 1
    for row in repeats:
        if not np.array_equal(figures[row], figures[row - 1], equal_nan=True):
            raise InputError(
                f"{header.sheet.place(lines[row])}: {time_of(int(times_s[row] / TICK_S))} has "
                f"other prices in row {lines[row - 1]}; keep one"
            )
    times_s, lines, figures = (np.delete(each, repeats, 0) for each in (times_s, lines, figures))
    period_s = next(period_s for period_s in _PERIODS_S if not (times_s % period_s).any())
    headings = (header.cells[header.columns[r]] if r in header.columns else "" for r in _FIGURES)
    ticks = (times_s / TICK_S).astype(np.int64)
    return Prices(Path(path), ticks, round(period_s / TICK_S), figures, (*headings,), lines, notes)


def _find_header(sheets: list[Sheet]) -> _Header:
    best: _Header | None = None
    for sheet, top in top_rows(sheets):
        for line, cells in top:
            roles = [_ROLES.get(column_key(_UNIT.sub("", cell[:80]))) for cell in cells[:200]]
            columns = {role: index for index, role in enumerate(roles) if role}
            header = _Header(sheet, line, [cell.strip() for cell in cells], columns)
            if {"capability", "performance"} <= columns.keys():
                for role in (role for role in _FIGURES if roles.count(role) > 1):
                    raise InputError(f"{sheet.place(line)}: two columns give {role}; keep one")
                return header
            if best is None or len(columns) > len(best.columns):
                best = header
    if best is None:
        raise InputError(f"{sheets[0].place()}: is empty")
    role = "performance" if "capability" in best.columns else "capability"
    raise InputError(
        f"{best.sheet.place(best.line)}: has no {role} price, in a column called "
        f"{' or '.join(_HEADINGS[role][:3])}; found {listed(best.cells)}"
    )


def _regulation_rows(header: _Header) -> tuple[list[_Row], tuple[str, ...]]:
    """A file of reserve results also has other services, and other parts of PJM."""
    service, locale = header.columns.get("service"), header.columns.get("locale")
    rows, services = [], set()
    for line, cells in _body(header):
        services.add(name := "reg" if service is None else cells[service])
        if name.casefold() in ("reg", "regulation"):
            rows.append((line, cells))
    if not rows:
        cause = f"no row whose service is REG, only {listed(sorted(services))}"
        raise InputError(
            f"{header.sheet.place(header.line)}: has {cause if services else 'no rows of prices'}"
        )
    if locale is None:
        return rows, ()
    whole = [row for row in rows if column_key(row[1][locale]) in ("pjmrto", "rto")] or rows
    note = f"{header.sheet.place()}: prices left out, as not PJM_RTO's: {len(rows) - len(whole):,}"
    return whole, (note,) * (len(whole) < len(rows))


def _body(header: _Header) -> Iterator[_Row]:
    width = len(header.cells)
    for line, raw in header.sheet.rows():
        cells = [cell.strip() for cell in raw]
        if line <= header.line or is_comment(cells) or cells == header.cells:
            continue
        if any(cells[width:]):
            raise InputError(
                f"{header.sheet.place(line)}: has {len(cells)} cells, but the table has {width} "
                "columns; put quotes around a cell that holds the separator"
            )
        # A remark under the table, or a row of units above it, starts no cell with a digit.
        if any(cell[:1].isdigit() for cell in cells):
            yield line, cells + [""] * (width - len(cells))


def _time_column(header: _Header, first: list[str]) -> int:
    """UTC is best, since it has no repeated hour."""

    def rank(index: int) -> tuple[bool, ...]:
        words, stamp = words_of(header.cells[index]), parse_stamp(first[index])
        has_offset = bool(stamp and stamp.offset_s is not None)
        return "utc" in words or has_offset, bool(zone_named(header.cells[index]))

    words = [set(words_of(heading)) for heading in header.cells]
    found = [n for n, own in enumerate(words) if own & _TIME_WORDS and not own & _OTHER_TIMES]
    if not found:
        raise InputError(
            f"{header.sheet.place(header.line)}: has no column for when each price begins, such as "
            f"datetime_beginning_utc; found {listed(header.cells)}"
        )
    return max(found, key=rank)


def _utc_s(
    header: _Header, rows: list[_Row], date_order: DateOrder | None
) -> tuple[Ints, tuple[str, ...]]:
    column = _time_column(header, rows[0][1])
    heading, cells = header.cells[column], [cells[column] for _, cells in rows]
    times = _times(cells, heading, date_order, header.sheet.place(rows[0][0]))
    seconds = times.seconds if times.timing == "dated" else np.full(len(cells), np.nan)

    def refuse(faulty: Bools, cause: str) -> None:
        for row in np.flatnonzero(faulty)[:1]:
            raise header.error(rows[row][0], column, f"{quoted(cells[row])} {cause}")

    refuse(~np.isfinite(seconds), "is not a date and time, such as 7/1/2026 2:05:00 PM")
    stamps = [parse_stamp(cell) for cell in cells] if times.offsets_s is not None else []
    if stamps and all(stamps):
        bare = np.array([stamp is not None and stamp.offset_s is None for stamp in stamps])
        refuse(bare, "names no time zone, though other rows do")
    if times.offsets_s is None:
        zone = zone_named(heading)
        if zone is None or zone.rules is None:
            cause = "names no time zone; head it datetime_beginning_utc or datetime_beginning_ept"
            raise header.error(header.line, column, cause)
        step = -1 if seconds[0] > seconds[-1] else 1
        seconds = seconds - utc_offsets_s(seconds[::step], zone.rules)[::step]
    refuse(seconds % _PERIODS_S[-1] != 0, "is not the start of a 5-minute interval")
    return seconds.astype(np.int64), times.notes


def _times(cells: list[str], heading: str, date_order: DateOrder | None, place: str) -> Times:
    if is_number(cells[0]):
        numbers = parse_numbers(cells, None)
        return numeric_times(numbers, DAY_S if numbers[0] < _LAST_SERIAL_DAY else None)
    stamps = StampColumn()
    stamps.extend(cells)
    try:
        times = stamps.times(date_order, place)
    except InputError:
        if date_order or not column_key(heading).startswith("datetimebeginning"):
            raise
        times = stamps.times("month-first", place)
    # That PJM's dates have the month first is not worth a note.
    return times._replace(notes=tuple(note for note in times.notes if "month-first" not in note))


def _figures(header: _Header, rows: list[_Row]) -> FloatRows:
    columns = [header.columns.get(role) for role in _FIGURES]
    mark = find_decimal_mark({cells[n] for _, cells in rows for n in columns if n is not None})

    def figure(line: int, cells: list[str], column: int | None) -> float:
        if column is None or is_missing(cells[column]):
            return math.nan
        try:
            value = parse_number(cells[column].strip("$ "), mark)
        except ValueError as error:
            raise header.error(line, column, str(error)) from None
        if not 0 <= value <= _MAX_FIGURE:
            raise header.error(line, column, f"{value:g} should be from 0 to {_MAX_FIGURE:,.0f}")
        return value

    return np.array([[figure(line, cells, column) for column in columns] for line, cells in rows])
