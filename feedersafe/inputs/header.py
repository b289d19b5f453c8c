"""Finding a table's header, for every kind of file.

A kind of file declares its columns and their units as a `FileKind`. The header is the first row
that names the required columns. A time series may have headings of any name, or none, so its
header is found from its shape: it stands just above the first row that looks like the rest.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import islice, pairwise

from feedersafe.errors import InputError
from feedersafe.inputs.headings import (
    Unit,
    column_key,
    lone_unit,
    split_unit,
    units_stated,
    words_of,
)
from feedersafe.inputs.numerals import is_number
from feedersafe.inputs.series.columns import ERROR_VALUE, Kind, kind_of
from feedersafe.inputs.sheets import SEPARATORS, Sheet, TextSheet, is_comment, readings
from feedersafe.inputs.text import listed, quoted

MAX_COLUMNS = 20_000

_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 20_000
_FEWEST_SAMPLE_ROWS = 24
_UNIT_WORDS = {"unit", "units", "uom", "einheit", "eenheid", "unite", "unité", "unidad"}
_UNIT_FILLERS = {"of", "measure", "measurement"}

Rows = list[tuple[int, list[str]]]


@dataclass(frozen=True)
class FileKind:
    #: Each column that the kind knows, with the unit that its figures are converted to.
    columns: Mapping[str, Unit | None] = field(default_factory=dict)
    #: The known column that a heading gives, if any.
    meaning: Callable[[str], str | None] = lambda heading: None
    #: A header has one of each of these groups of columns. With none, it is found by its shape.
    required: Sequence[Sequence[str]] = ()


SERIES = FileKind()


@dataclass(frozen=True)
class Header:
    sheet: Sheet
    above: Rows
    #: None, one or two: a name may have a group above it or a unit below.
    rows: Rows
    #: The first rows of data.
    body: Rows
    #: Whether it has the columns that its kind requires. If not, it is the row that came nearest.
    complete: bool = True

    @property
    def line(self) -> int:
        return self.rows[-1][0] if self.rows else 0

    @property
    def place(self) -> str:
        return self.sheet.place(self.line or None)

    @cached_property
    def headings(self) -> list[str]:
        width = max((len(cells) for _, cells in self.rows), default=0)
        return [" ".join(self.headings_of(index)) for index in range(width)]

    def headings_of(self, index: int) -> tuple[str, ...]:
        return tuple(cells[index] for _, cells in self.rows if index < len(cells) and cells[index])

    def cells_of(self, index: int) -> list[str]:
        return [cells[index] if index < len(cells) else "" for _, cells in self.body]

    @cached_property
    def unit_columns(self) -> list[int]:
        """Those that give each row's unit. A column of flats' numbers is also called `unit`."""
        named = (n for n, heading in enumerate(self.headings) if _UNIT_WORDS & {*words_of(heading)})
        return [index for index in named if any(map(lone_unit, self.cells_of(index)))]

    def unit_column(self, index: int) -> int | None:
        """The one that bears this column's name, or else the next to its right, or the last."""
        general = []
        for other in self.unit_columns:
            name = {*words_of(self.headings[other])} - _UNIT_WORDS - _UNIT_FILLERS
            owners = [
                n
                for n, heading in enumerate(self.headings)
                if name and n != other and name <= {*words_of(heading)}
            ]
            if index in owners:
                return other
            general += [] if owners else [other]
        return next((other for other in general if other > index), max(general, default=None))

    def stated_unit(self, index: int, *quantities: str) -> Unit | None:
        """A column's unit by a column of units, or else by a line above the table.

        A line above counts only if its unit is of one of `quantities`, since it may mean another
        column.
        """
        if (column := self.unit_column(index)) is not None:
            return next(filter(None, map(lone_unit, self.cells_of(column))))
        units = [unit for unit in self._units_above if unit.quantity in quantities]
        if len(units) > 1:
            raise InputError(
                f"{self.place}: column {quoted(self.headings[index])} could be in "
                f"{units[0].symbol} or in {units[1].symbol}, by the lines above the table; "
                "put its unit in its heading"
            )
        return units[0] if units else None

    def refuse_two_units(self, own_units: Mapping[int, Unit | None]) -> None:
        """Of the columns that are read, by index. If all name their unit, none may be gainsaid."""
        if not all(own_units.values()):
            return
        for index, own in own_units.items():
            other = self.stated_unit(index)
            if own and other and other not in own_units.values() and other.rivals(own):
                raise InputError(
                    f"{self.place}: column {quoted(self.headings[index])} is in {own.symbol} by "
                    f"its heading, and in {other.symbol} by the column of units; correct one"
                )

    @cached_property
    def _units_above(self) -> list[Unit]:
        units = [unit for _, cells in self.above for unit in units_stated(cells)]
        for (_, names), (_, values) in pairwise(self.above):  # A row of names over their values.
            named = zip(map(column_key, names), map(lone_unit, values), strict=False)
            units += [unit for name, unit in named if unit and name in _UNIT_WORDS]
        return [*dict.fromkeys(units)]


def find_header(sheets: Sequence[Sheet], kind: FileKind = SERIES) -> Header:
    """A series is looked for in the first sheet alone."""
    if not kind.required:
        return _by_shape(sheets[0])
    meaning = cache(kind.meaning)
    best, best_score = None, (-1, False)
    for sheet, top in _tops(sheets):
        for index, (_, cells) in enumerate(top):
            if _is_split_wrongly(sheet, cells):
                continue
            found = {meaning(cell) for cell in cells[:200] if not cell[:1].isdigit()} - {None}
            as_wide_as_next = all(len(below) <= len(cells) for _, below in top[index + 1 :][:1])
            has_all = all(found & {*group} for group in kind.required)
            if has_all and (as_wide_as_next or len(found) > 1):
                return _named(sheet, top, index, complete=True)
            score = (len(found), sum(map(bool, cells)) >= max(len(kind.required), 2))
            if score > best_score:
                best, best_score = (sheet, top, index), score
    if best is None:
        raise InputError(f"{sheets[0].place()}: is empty")
    return _named(*best, complete=False)


def without_header(sheet: Sheet, headings: list[str], width: int) -> Header:
    """For a list that may lack one. Titles are too narrow, and unknown headings hold no number."""
    top = _top_rows(sheet)
    has_numbers = any(is_number(cell) for _, cells in top for cell in cells)
    for index, (line, cells) in enumerate(top):
        if sum(map(bool, cells)) >= width and (any(map(is_number, cells)) or not has_numbers):
            return Header(sheet, top[:index], [(line - 1, headings)], top[index:])
    return Header(sheet, [], [(0, headings)], top)


def is_remark(cells: list[str]) -> bool:
    """A comment, but not a spreadsheet's error value such as #N/A."""
    return is_comment(cells) and not ERROR_VALUE.fullmatch(cells[0])


def usual_kinds(rows: Sequence[list[Kind]]) -> list[Kind]:
    """Each column's commonest kind of cell, judged well below any title."""
    with_numbers = [row for row in rows if Kind.NUMBER in row] or rows
    body = with_numbers[len(with_numbers) // 3 :][::-1]
    width = Counter(map(len, body)).most_common(1)[0][0] if body else 0
    kinds = []
    for index in range(width):
        seen = Counter(row[index] for row in body if index < len(row) and row[index] != Kind.EMPTY)
        kinds.append(seen.most_common(1)[0][0] if seen else Kind.EMPTY)
    return kinds


def is_row_of_units(cells: list[str]) -> bool:
    """Lone letters count only after an empty first cell, since a device may be called A."""
    units = [lone_unit(cell) for cell in cells if column_key(cell)]
    is_plain = not column_key(cells[0]) or any(u and len(column_key(u.symbol)) > 1 for u in units)
    return bool(units) and all(units) and is_plain


def _tops(sheets: Sequence[Sheet]) -> Iterator[tuple[Sheet, Rows]]:
    """Each way to split each sheet, with the rows among which its header may be."""
    any_read = False
    for sheet in (reading for each in sheets for reading in readings(each)):
        try:
            top = _top_rows(sheet)
        except InputError:
            if not any_read:
                raise
            continue  # Quotes that pair up under the right separator may not under this one.
        any_read |= bool(top)
        yield sheet, top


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
        if data_rows == _SAMPLE_ROWS or (size > _SAMPLE_CELLS and data_rows >= _FEWEST_SAMPLE_ROWS):
            break
    return top


def _is_split_wrongly(sheet: Sheet, cells: list[str]) -> bool:
    """`Event Start,Event End` has a word `Start`, but spaces do not part its headings."""
    at_spaces = isinstance(sheet, TextSheet) and sheet.separator == " "
    return at_spaces and any(mark in cell for cell in cells for mark in SEPARATORS if mark != " ")


def _named(sheet: Sheet, top: Rows, index: int, *, complete: bool) -> Header:
    has_units = index + 1 < len(top) and is_row_of_units(top[index + 1][1])
    rows = top[index : index + 1]
    if has_units:
        (line, units), headings = top[index + 1], top[index][1]
        added = [
            _unit_added(sheet.place(line), *pair) for pair in zip(headings, units, strict=False)
        ]
        rows.append((line, added))
    return Header(sheet, top[:index], rows, top[index + len(rows) :], complete)


def _unit_added(place: str, heading: str, cell: str) -> str:
    """What a cell in a row of units adds to its heading."""
    own, unit = split_unit(heading)[1], lone_unit(cell)
    if own and unit and own.rivals(unit):
        raise InputError(
            f"{place}: column {quoted(heading)} is in {own.symbol} by its heading, and in "
            f"{unit.symbol} by this row of units; correct one"
        )
    return cell if unit and unit != own else ""


def _by_shape(sheet: Sheet) -> Header:
    top = _top_rows(sheet)
    kinds_by_line = {line: [*map(kind_of, cells)] for line, cells in top if not is_remark(cells)}
    kinds = usual_kinds(list(kinds_by_line.values()))
    first_line = _first_line_of_data(kinds_by_line, kinds)
    if first_line is None or Kind.NUMBER not in kinds:
        raise InputError(
            f"{sheet.place(top[-1][0] if top else None)}: no column of numbers was found"
            + (f"; this line reads {listed(top[-1][1], 4)}" if top else "")
        )
    rows = _heading_rows(sheet, [row for row in top if row[0] < first_line], kinds)
    above = [row for row in top if row[0] < (rows[0][0] if rows else first_line)]
    body = [row for row in top if row[0] >= first_line and row[0] in kinds_by_line]
    return Header(sheet, above, rows, body)


def _first_line_of_data(kinds_by_line: dict[int, list[Kind]], usual: list[Kind]) -> int | None:
    """A pair such as `Account,0001` may look like a short row of data, until headings follow it."""
    first, is_wide_table = None, len(usual) - usual.count(Kind.EMPTY) > 2
    for line, row in kinds_by_line.items():
        is_pair = is_wide_table and len(row) - row.count(Kind.EMPTY) <= 2
        if _is_data(row, usual):
            first = first or line
            if not is_pair:
                break
        elif not is_pair:
            first = None
    return first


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


def _heading_rows(sheet: Sheet, above: Rows, kinds: list[Kind]) -> Rows:
    """The one or two rows just above the data that have a heading over the numbers."""
    last = max(index for index, kind in enumerate(kinds) if kind == Kind.NUMBER)
    rows: Rows = []
    for line, cells in [row for row in above if column_key("".join(row[1]))][:-3:-1]:
        cells = [cells[0].lstrip("#/ "), *cells[1:]]
        if isinstance(sheet, TextSheet) and sheet.separator == " ":
            # Spaces also part a date from its time, and a comment mark from the first heading.
            cells = ([""] * len(kinds) + cells)[-len(kinds) :]
        if len(cells) <= last and sum(map(bool, cells)) > 1 and not rows:
            raise InputError(
                f"{sheet.place(line)}: has {len(cells)} headings, but the rows below have "
                f"{last + 1} cells; if the commas are decimal marks, save it with semicolons"
            )
        if rows and _states_a_fact(cells, rows[0][1]):
            break
        if any(cells[last:]) or (sum(map(bool, cells)) > 1 and not rows):
            if not rows and any(cell[:1].isdigit() and ":" in cell for cell in cells[:1]):
                raise InputError(f"{sheet.place(line)}: {quoted(cells[0])} is not a time")
            rows.insert(0, (line, cells))
    return rows


def _states_a_fact(cells: list[str], headings: list[str]) -> bool:
    """Whether the row above the headings is of another table, or a pair such as `Account,0001`."""
    if any(cells[len(headings) :]):
        return True
    is_pair = bool(cells[0]) and sum(map(bool, cells)) == 2
    names_time = bool(re.search("(?i)time|date|^t$", cells[0])) and "zone" not in cells[0].lower()
    return is_pair and bool(headings[0]) and not names_time and not is_row_of_units(headings)
