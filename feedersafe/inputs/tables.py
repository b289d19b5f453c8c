"""Small tables with named columns, from CSV or a workbook: device lists, ratings, traces.

for row in read_table(path, ["device", "meter"], ["electric_kw"]):
    meter, electric_kw = row.text("meter"), row.optional_number("electric_kw", minimum=0)
    if meter not in meters:
        raise row.error("meter", f"{meter!r} is not on the feeder")
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from feedersafe.errors import InputError
from feedersafe.inputs.headings import Unit, column_key, split_unit
from feedersafe.inputs.known_columns import column_named, refuse_slip
from feedersafe.inputs.numerals import find_decimal_mark, is_number, parse_number
from feedersafe.inputs.sheets import Sheet, is_comment, open_sheets, readings
from feedersafe.inputs.text import MAX_BYTES, garbled, listed, nearest, quoted, read_bytes

_HEADER_WITHIN_ROWS = 50
_FLAGS = dict.fromkeys(("1", "1.0", "1,0", "true", "yes", "y", "on"), True) | dict.fromkeys(
    ("0", "0.0", "0,0", "false", "no", "n", "off"), False
)
_ESCAPED_FORMULA = re.compile(r"^'(?=[-+=@])")


@dataclass(frozen=True)
class Row:
    """One row. Its cells are asked for by the names given to `read_table`."""

    sheet: Sheet
    line: int
    cells: Mapping[str, str]
    decimal_mark: str | None
    units: Mapping[str, Unit]
    """Of the columns whose headings name another unit than their known names do."""

    @property
    def place(self) -> str:
        return self.sheet.place(self.line)

    def error(self, column: str, cause: str) -> InputError:
        return InputError(f"{self.place}: column {column}: {cause}")

    def get(self, column: str) -> str:
        """The cell's text, which is empty when the cell or its column is."""
        text = self.cells.get(column, "")
        if cause := garbled(text):
            raise self.error(column, cause)
        return text

    def text(self, column: str) -> str:
        if not (text := self.get(column)):
            raise self.error(column, "the cell is empty")
        return text

    def number(
        self, column: str, *, minimum: float = -math.inf, maximum: float = math.inf
    ) -> float:
        try:
            number = parse_number(self.get(column), self.decimal_mark)
        except ValueError as error:
            raise self.error(column, str(error)) from None
        if unit := self.units.get(column):
            number = (number - unit.zero) * unit.scale
        if number < minimum:
            raise self.error(column, f"{number:g} is below the least allowed, {minimum:g}")
        if number > maximum:
            raise self.error(column, f"{number:g} is above the most allowed, {maximum:g}")
        return number

    def optional_number(
        self, column: str, *, minimum: float = -math.inf, maximum: float = math.inf
    ) -> float | None:
        return self.number(column, minimum=minimum, maximum=maximum) if self.get(column) else None

    def integer(self, column: str, *, minimum: float = -math.inf, maximum: float = math.inf) -> int:
        number = self.number(column, minimum=minimum, maximum=maximum)
        if not number.is_integer():
            raise self.error(column, f"{number:g} is not a whole number")
        return int(number)

    def flag(self, column: str) -> bool:
        text = self.text(column)
        if text.casefold() not in _FLAGS:
            raise self.error(column, f"{quoted(text)} is neither yes (1, true) nor no (0, false)")
        return _FLAGS[text.casefold()]


@dataclass(frozen=True)
class Table:
    """At least one row. `columns` are the known names that the file has."""

    columns: tuple[str, ...]
    rows: tuple[Row, ...]
    notes: tuple[str, ...] = ()

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def numbers(self, column: str) -> list[float]:
        return [row.number(column) for row in self.rows]


def read_table(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    aliases: Mapping[str, str] | None = None,
    header_optional: bool = False,
    max_bytes: int = MAX_BYTES,
) -> Table:
    """Read the first sheet whose header has every `required` column.

    A heading matches whatever its case, spaces and punctuation, and `aliases` maps other headings
    to known names. With `header_optional`, a file with no header has its columns in the order
    of `required`, then `optional`. Another column is passed over with a note, unless it looks like
    a slip for a known one.
    """
    known = [*required, *optional]
    names = {column_key(heading): name for heading, name in (aliases or {}).items()}
    names |= {column_key(name): name for name in known}
    sheets = open_sheets(read_bytes(path, max_bytes=max_bytes), path)
    sheet, line, headings = _find_header(sheets, names, required)
    columns = [column_named(heading, names) for heading in headings]
    if header_optional and not set(required) <= set(columns) and len(set(columns) - {None}) < 2:
        return _read_rows(sheets[0], _headerless_start(sheets[0], len(required)), known, {})
    place, pairs = sheet.place(line), list(zip(headings, columns, strict=True))
    unknown = [heading.strip() for heading, name in pairs if not name and heading.strip()]
    _check_header(place, headings, columns, required, unknown)
    for heading in unknown:
        refuse_slip(place, heading, names, columns)
    converted = {name: split_unit(h)[1] for h, name in pairs if name and column_key(h) not in names}
    table = _read_rows(sheet, line, columns, {name: u for name, u in converted.items() if u})
    notes = (f"{place}: columns that are not used: {listed(unknown)}",) if unknown else ()
    return replace(table, notes=notes)


def top_rows(sheets: Sequence[Sheet]) -> Iterator[tuple[Sheet, list[tuple[int, list[str]]]]]:
    """Each way to read each sheet, with the rows among which its header may be."""
    any_read = False
    for sheet in (reading for each in sheets for reading in readings(each)):
        try:
            top = list(islice(sheet.rows(), _HEADER_WITHIN_ROWS))
        except InputError:
            if not any_read:
                raise
            continue  # Quotes that pair up under the right separator may not under this one.
        any_read |= bool(top)
        yield sheet, top


def _find_header(
    sheets: Sequence[Sheet], names: Mapping[str, str], required: Sequence[str]
) -> tuple[Sheet, int, list[str]]:
    """The first row with every required name, or else the row that comes nearest."""
    best, best_score = None, (-1, False)
    for sheet, top in top_rows(sheets):
        for index, (line, cells) in enumerate(top):
            found = {name for cell in cells[:200] if (name := column_named(cell, names))}
            as_wide_as_next = all(len(below) <= len(cells) for _, below in top[index + 1 :][:1])
            if found and found >= set(required) and (as_wide_as_next or len(found) > 1):
                return sheet, line, cells
            score = (len(found), sum(map(bool, cells)) >= max(len(required), 2))
            if score > best_score:
                best, best_score = (sheet, line, cells), score
    if best is None:
        raise InputError(f"{sheets[0].place()}: is empty")
    return best


def _check_header(
    place: str,
    headings: Sequence[str],
    columns: Sequence[str | None],
    required: Sequence[str],
    unknown: Sequence[str],
) -> None:
    for name in required:
        if name not in columns:
            slip = nearest(name, unknown)
            hint = f"is {quoted(slip)} meant to be it?" if slip else f"found {listed(headings)}"
            raise InputError(
                f"{place}: no column {name!r} (the header needs {', '.join(required)}); {hint}"
            )
    for name in filter(None, columns):
        if columns.count(name) > 1:
            raise InputError(f"{place}: two columns give {name!r}; keep one")


def _headerless_start(sheet: Sheet, width: int) -> int:
    """The line above the data: titles are too narrow, and unknown headings hold no number."""
    top = list(islice(sheet.rows(), _HEADER_WITHIN_ROWS))
    has_numbers = any(is_number(cell) for _, cells in top for cell in cells)
    for line, cells in top:
        if sum(map(bool, cells)) >= width and (any(map(is_number, cells)) or not has_numbers):
            return line - 1
    return 0


def _read_rows(
    sheet: Sheet, header_line: int, columns: Sequence[str | None], units: Mapping[str, Unit]
) -> Table:
    found: list[tuple[int, dict[str, str]]] = []
    header: list[str] = []
    for line, cells in sheet.rows():
        if line == header_line:
            header = cells
        # A first cell such as "#12" is a name when the row is complete.
        remark = is_comment(cells) and (cells[0][1:2] in " #/" or len(cells) != len(columns))
        is_rule = not found and not column_key("".join(cells))  # Dashes under the headings.
        if line <= header_line or remark or is_rule or cells == header:
            continue
        if "".join(cells[len(columns) :]).strip():
            raise InputError(
                f"{sheet.place(line)}: has {len(cells)} cells, but the table has {len(columns)} "
                "columns; put quotes around a cell that holds the separator"
            )
        named = {name: _clean(cell) for name, cell in zip(columns, cells, strict=False) if name}
        if not found and _is_row_of_units(cells):
            raise InputError(
                f"{sheet.place(line)}: is a row of units; put each in its heading, as 'power (W)'"
            )
        found.append((line, named))
    if not found:
        raise InputError(f"{sheet.place(header_line)}: has a header but no rows")
    mark = find_decimal_mark({cell for _, named in found[:2000] for cell in named.values()})
    rows = tuple(Row(sheet, line, named, mark, units) for line, named in found)
    return Table(tuple(name for name in columns if name), rows)


def _is_row_of_units(cells: list[str]) -> bool:
    """Lone letters count only after an empty first cell, since a device may be called A."""
    filled = [split_unit(cell) for cell in cells if column_key(cell)]
    units = [unit for name, unit in filled if unit and not name]
    is_plain = not column_key(cells[0]) or any(len(column_key(u.symbol)) > 1 for u in units)
    return len(units) == len(filled) and is_plain


def _clean(cell: str) -> str:
    """Trim a cell, and undo the apostrophe that keeps a spreadsheet from taking it as a formula."""
    return _ESCAPED_FORMULA.sub("", cell.replace("\u200b", "").strip())
