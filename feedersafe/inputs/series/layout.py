"""Where a sheet's data begins, what its columns are called, and which of them tell the time."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from feedersafe.errors import InputError
from feedersafe.inputs.headings import column_key
from feedersafe.inputs.numerals import find_decimal_mark, is_number, parse_number
from feedersafe.inputs.series.columns import ERROR_VALUE, Column, Kind, kind_of
from feedersafe.inputs.series.stamps import Day, parse_stamp
from feedersafe.inputs.series.time_columns import repeats_time, time_columns
from feedersafe.inputs.series.zones import Zone, zone_named, zone_stated
from feedersafe.inputs.sheets import Sheet, TextSheet, is_comment
from feedersafe.inputs.text import listed, nearest, quoted

MAX_COLUMNS = 2000

_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 20_000

Rows = list[tuple[int, list[str]]]


@dataclass(frozen=True)
class Layout:
    sheet: Sheet
    header_line: int
    first_line: int
    width: int
    time: tuple[Column, ...]
    """The columns that, joined, give a row's time. There may be none."""
    values: tuple[Column, ...]
    days: dict[int, Day]
    """In PJM's layout, the date above each column."""
    decimal_mark: str | None
    notes: tuple[str, ...]
    zone: Zone | None = None
    """That of the times which name none themselves."""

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

    @property
    def place(self) -> str:
        return self.sheet.place(self.header_line or None)


def find_layout(sheet: Sheet) -> Layout:
    top = _top_rows(sheet)
    kinds_by_line = {line: [*map(kind_of, cells)] for line, cells in top if not is_remark(cells)}
    kinds = _usual_kinds(list(kinds_by_line.values()))
    first_line = next((n for n, row in kinds_by_line.items() if _is_data(row, kinds)), None)
    if first_line is None or Kind.NUMBER not in kinds:
        raise InputError(
            f"{sheet.place(top[-1][0] if top else None)}: no column of numbers was found"
            + (f"; this line reads {listed(top[-1][1], 4)}" if top else "")
        )
    body = [cells for line, cells in top if line >= first_line and line in kinds_by_line]
    header = _header_rows(sheet, [row for row in top if row[0] < first_line], kinds)
    kinds += [Kind.EMPTY] * (max((len(cells) for _, cells in header), default=0) - len(kinds))
    mark = find_decimal_mark({cell for cells in body for cell in cells})
    columns = [_column(index, kind, header, body, mark) for index, kind in enumerate(kinds)]
    header_line = header[-1][0] if header else 0
    time, notes = time_columns(columns, sheet.place(header_line or None))
    timing = {column.index for column in time}
    values = [column for column in columns if column.index not in timing and _holds_values(column)]
    values = [c for c in values if not repeats_time(c)] or values
    if not values:
        raise InputError(f"{sheet.place(first_line)}: has times but no column of values")
    layout = Layout(sheet, header_line, first_line, len(kinds), time, (*values,), {}, mark, notes)
    zones = [zone_named(" ".join(column.headings)) for column in time[::-1]]
    zones.append(zone_stated(cells for line, cells in top if line < first_line))
    return replace(layout, days=_day_headings(layout, header), zone=next(filter(None, zones), None))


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


def is_remark(cells: list[str]) -> bool:
    """A comment, but not a spreadsheet's error value such as #N/A."""
    return is_comment(cells) and not ERROR_VALUE.fullmatch(cells[0])


def _top_rows(sheet: Sheet) -> Rows:
    top: Rows = []
    size = data_rows = 0
    for line, cells in islice(sheet.rows(), 25 * _SAMPLE_ROWS):
        if len(cells) > MAX_COLUMNS:
            raise InputError(
                f"{sheet.place(line)}: has {len(cells)} columns, over the limit of {MAX_COLUMNS}; "
                "put one sample on each row"
            )
        top.append((line, [cell.strip() for cell in cells]))
        size += len(cells)
        data_rows += not is_remark(cells)
        if data_rows == _SAMPLE_ROWS or size > _SAMPLE_CELLS:
            break
    return top


def _usual_kinds(rows: Sequence[list[Kind]]) -> list[Kind]:
    """Each column's commonest kind, judged well below any title."""
    with_numbers = [row for row in rows if Kind.NUMBER in row]
    body = with_numbers[len(with_numbers) // 3 :][::-1]
    width = Counter(map(len, body)).most_common(1)[0][0] if body else 0
    kinds = []
    for index in range(width):
        seen = Counter(kind for row in body for kind in row[index:][:1] if kind != Kind.EMPTY)
        kinds.append(seen.most_common(1)[0][0] if seen else Kind.EMPTY)
    return kinds


def _is_data(row: list[Kind], usual: list[Kind]) -> bool:
    pairs = list(zip(row, usual, strict=False))
    if any(kind == wanted in (Kind.CLOCK, Kind.DATE_AND_CLOCK) for kind, wanted in pairs):
        return len(row) > 1
    # Midnight is often written as its date alone.
    dated = (Kind.DATE, Kind.DATE_AND_CLOCK)
    pairs = [
        (kind, wanted) for kind, wanted in pairs if wanted not in (Kind.TEXT, Kind.ZONE, Kind.EMPTY)
    ]
    if not pairs:
        return False
    kind, wanted = pairs[0]
    if wanted in dated:
        return kind in dated and Kind.NUMBER in row
    return kind == wanted or row == [Kind.EMPTY]


def _header_rows(sheet: Sheet, above: Rows, kinds: list[Kind]) -> Rows:
    """The one or two rows just above the data that have a heading over the numbers."""
    last = max(index for index, kind in enumerate(kinds) if kind == Kind.NUMBER)
    header: Rows = []
    for line, cells in [row for row in above if column_key("".join(row[1]))][:-3:-1]:
        cells = [cells[0].lstrip("#/ "), *cells[1:]]
        if isinstance(sheet, TextSheet) and sheet.separator == " ":
            # Spaces also part a date from its time, and a comment mark from the first heading.
            cells = ([""] * len(kinds) + cells)[-len(kinds) :]
        if len(cells) <= last and sum(map(bool, cells)) > 1 and not header:
            raise InputError(
                f"{sheet.place(line)}: has {len(cells)} headings, but the rows below have "
                f"{last + 1} cells; if the commas are decimal marks, save it with semicolons"
            )
        if any(cells[last:]) or (sum(map(bool, cells)) > 1 and not header):
            if not header and any(cell[:1].isdigit() and ":" in cell for cell in cells[:1]):
                raise InputError(f"{sheet.place(line)}: {quoted(cells[0])} is not a time")
            header.insert(0, (line, cells))
    return header


def _column(
    index: int, kind: Kind, header: Rows, body: list[list[str]], mark: str | None
) -> Column:
    headings = tuple(cell for _, cells in header for cell in cells[index:][:1] if cell)
    cells = tuple("".join(row[index:][:1]) for row in body[:20])
    sample = tuple(parse_number(cell, mark or ".") for cell in cells if is_number(cell))
    return Column(index, kind, headings, cells, sample)


def _holds_values(column: Column) -> bool:
    return column.kind == Kind.NUMBER or (column.kind == Kind.EMPTY and bool(column.headings))


def _day_headings(layout: Layout, header: Rows) -> dict[int, Day]:
    for line, cells in header[::-1]:
        headings = {c.index: cells[c.index] for c in layout.values if c.index < len(cells)}
        stamps = {index: parse_stamp(heading) for index, heading in headings.items()}
        days = {index: stamp.day for index, stamp in stamps.items() if stamp and stamp.day}
        # A row such as "Exported,2024-01-05" above the real header dates nothing.
        if not days or (len(days) == 1 and line != layout.header_line and cells[0]):
            continue
        for index, heading in headings.items():
            if index not in days and heading[:1].isdigit():
                raise InputError(
                    f"{layout.sheet.place(line)}: column {index + 1}: "
                    f"{quoted(heading)} is not a date"
                )
        return days
    return {}
