"""A time series' columns: what they are called, and which of them tell the time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from feedersafe.errors import InputError
from feedersafe.inputs.header import Header, find_header, usual_kinds
from feedersafe.inputs.headings import column_key
from feedersafe.inputs.numerals import find_decimal_mark, is_number, parse_number
from feedersafe.inputs.series.columns import Column, Kind, kind_of
from feedersafe.inputs.series.stamps import Day, parse_stamp
from feedersafe.inputs.series.time_columns import repeats_time, time_columns
from feedersafe.inputs.series.zones import Zone, zone_named, zone_stated
from feedersafe.inputs.sheets import Sheet
from feedersafe.inputs.text import listed, nearest, quoted


@dataclass(frozen=True)
class Layout:
    header: Header
    width: int
    time: tuple[Column, ...]
    """The columns that, joined, give a row's time. There may be none."""
    values: tuple[Column, ...]
    decimal_mark: str | None
    notes: tuple[str, ...]
    zone: Zone | None = None
    """That of the times which name none themselves."""

    @property
    def sheet(self) -> Sheet:
        return self.header.sheet

    @property
    def first_line(self) -> int:
        return self.header.body[0][0]

    @property
    def place(self) -> str:
        return self.header.place

    @cached_property
    def days(self) -> dict[int, Day]:
        """In PJM's layout, the date above each column."""
        return _day_headings(self)

    def find(self, *names: str) -> Column | None:
        """The column of values with the first of these names that the sheet has."""
        for name in names:
            found = [column for column in self.values if column.is_called(name)]
            if len(found) > 1:
                raise InputError(f"{self.place}: two columns are called {quoted(name)}; keep one")
            if found:
                return found[0]
        return None

    def named(self, name: str) -> Column:
        """The column that the user asked for, by its heading or its number from 1."""
        numbered = [column for column in self.values if str(column.index + 1) == name]
        if column := self.find(name) or next(iter(numbered), None):
            return column
        names = [column.name for column in self.values]
        meant = nearest(name, names)
        hint = f"did you mean {quoted(meant)}?" if meant else f"it has {listed(names)}"
        raise InputError(f"{self.place}: has no column of numbers called {quoted(name)}; {hint}")


def find_layout(sheet: Sheet) -> Layout:
    header = find_header([sheet])
    layout = layout_of(header, columns_of(header))
    if not layout.values:
        raise InputError(f"{sheet.place(layout.first_line)}: has times but no column of values")
    return layout


def columns_of(header: Header) -> list[Column]:
    kinds = usual_kinds([[*map(kind_of, cells)] for _, cells in header.body])
    kinds += [Kind.EMPTY] * (len(header.headings) - len(kinds))
    mark, columns = _decimal_mark(header) or ".", []
    for index, kind in enumerate(kinds):
        cells = tuple(header.cells_of(index)[:20])
        sample = tuple(parse_number(cell, mark) for cell in cells if is_number(cell))
        columns.append(Column(index, kind, header.headings_of(index), cells, sample))
    return columns


def layout_of(
    header: Header, columns: list[Column], time: tuple[Column, ...] | None = None
) -> Layout:
    """With the columns that tell the time found among `columns`, unless they are given."""
    notes: tuple[str, ...] = ()
    if time is None:
        time, notes = time_columns(columns, header.place)
    timing = {column.index for column in time}
    values = [column for column in columns if column.index not in timing and _holds_values(column)]
    values = [c for c in values if not repeats_time(c)] or values
    zones = [zone_named(" ".join(column.headings)) for column in time[::-1]]
    zones += [_zone_in_cells(column) for column in columns if column.kind == Kind.TEXT]
    zones.append(zone_stated(cells for _, cells in header.above + header.rows))
    width = max([len(header.headings), *(column.index + 1 for column in columns)])
    zone = next(filter(None, zones), None)
    return Layout(header, width, time, (*values,), _decimal_mark(header), notes, zone)


def find_layout_among(sheets: Sequence[Sheet], path: Path, fix: str = "keep one") -> Layout:
    """The layout of the one sheet that holds a series, passing over covers and notes."""
    layouts, faults = [], []
    for sheet in sheets:
        try:
            layouts.append(find_layout(sheet))
        except InputError as fault:
            faults.append(fault)
    layouts = [layout for layout in layouts if layout.time] or layouts
    if len(layouts) > 1:
        names = listed(layout.sheet.name for layout in layouts)
        raise InputError(f"{path}: sheets {names} all hold numbers; {fix}")
    if not layouts:
        raise faults[0]
    return layouts[0]


def _decimal_mark(header: Header) -> str | None:
    return find_decimal_mark({cell for _, cells in header.body for cell in cells})


def _zone_in_cells(column: Column) -> Zone | None:
    """A column `time zone` that names one place in every row."""
    is_zone = column_key(column.name) in ("timezone", "tz") and len({*column.cells}) == 1
    return zone_named(column.cells[0]) if is_zone else None


def _holds_values(column: Column) -> bool:
    return column.kind == Kind.NUMBER or (column.kind == Kind.EMPTY and bool(column.headings))


def _day_headings(layout: Layout) -> dict[int, Day]:
    for line, cells in layout.header.rows[::-1]:
        headings = {c.index: cells[c.index] for c in layout.values if c.index < len(cells)}
        stamps = {index: parse_stamp(heading) for index, heading in headings.items()}
        days = {index: stamp.day for index, stamp in stamps.items() if stamp and stamp.day}
        # A row such as "Exported,2024-01-05" above the real header dates nothing.
        if not days or (len(days) == 1 and line != layout.header.line and cells[0]):
            continue
        for index, heading in headings.items():
            if index not in days and heading[:1].isdigit():
                raise InputError(
                    f"{layout.sheet.place(line)}: column {index + 1}: "
                    f"{quoted(heading)} is not a date"
                )
        return days
    return {}
