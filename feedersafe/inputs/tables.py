"""Small tables with named columns, from CSV or a workbook: device lists, ratings, traces.

for row in read_table(path, ["device", "meter"], ["electric_kw"]):
    meter, electric_kw = row.text("meter"), row.optional_number("electric_kw", minimum=0)
    if meter not in meters:
        raise row.error("meter", f"{meter!r} is not on the feeder")
"""

import difflib
import gzip
import io
import math
import re
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import TypeVar

from feedersafe.errors import InputError
from feedersafe.inputs.header import FileKind, Header, find_header, without_header
from feedersafe.inputs.headings import Unit, check_unit, column_key, lone_unit, split_unit, words_of
from feedersafe.inputs.numerals import find_decimal_mark, parse_number
from feedersafe.inputs.reporting import report_reading
from feedersafe.inputs.sheets import Sheet, is_comment, open_sheets
from feedersafe.inputs.text import MAX_BYTES, garbled, listed, nearest, quoted, read_bytes

MAX_ROWS = 250_000

_Value = TypeVar("_Value")

# Beside a column that is there, only a near twin is a slip: `meter_type` is not.
_LIKE_ABSENT, _LIKE_PRESENT = 0.75, 0.9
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
    units: Mapping[str, tuple[Unit, Unit]]
    """For a column whose unit the file gives: that unit, and the one that it is converted to."""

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
        if column in self.units:
            written, wanted = self.units[column]
            number = number if written == wanted else written.to(wanted, number)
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
    """At least one row."""

    #: By known name, for the columns that the file has.
    headings: Mapping[str, str]
    rows: tuple[Row, ...]
    notes: tuple[str, ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.headings)

    def describe(self, column: str) -> str:
        """Its heading and its unit, for the line that says what was read."""
        units = {row.units[column][0].symbol: None for row in self.rows if column in row.units}
        return quoted(self.headings[column]) + (f" in {' and '.join(units)}" if units else "")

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
    max_rows: int = MAX_ROWS,
) -> Table:
    """Read the first sheet whose header has every `required` column.

    A heading matches whatever its case, spaces and punctuation, and `aliases` maps other headings
    to known names. A name's last word is its unit, as in `electric_kw`. With `header_optional`,
    a file with no header has its columns in the order of `required`, then `optional`.
    Another column is passed over with a note, unless it looks like a slip for a known one.
    """
    known = [*required, *optional]
    kind, names = _file_kind([[name] for name in required], optional, aliases or {})
    sheets = open_sheets(read_bytes(path, max_bytes=MAX_BYTES), path)
    header = find_header(sheets, kind)
    named = set(map(kind.meaning, header.headings)) - {None}
    if header_optional and not header.complete and len(named) < 2:
        header = without_header(sheets[0], known, len(required))
    too_long = f"has over {max_rows:,} rows, which is the limit for this kind of file"
    table = read_rows(header, kind, (max_rows, too_long), names)
    report_reading(path, [f"{len(table):,} rows", ", ".join(map(table.describe, table.columns))])
    return table


@dataclass(frozen=True)
class LongTable:
    """At least one row, kept by column."""

    #: By known name, for the columns that the file has.
    cells: Mapping[str, list[str]]
    lines: list[int]
    first: Row

    def row(self, index: int) -> Row:
        cells = {name: _clean(column[index]) for name, column in self.cells.items()}
        return replace(self.first, line=self.lines[index], cells=cells)

    def column(self, name: str, read: Callable[[Row], _Value]) -> list[_Value]:
        """Each distinct cell is read once, in the first row that has it."""
        cells = self.cells[name]
        firsts = dict(zip(reversed(cells), reversed(range(len(cells))), strict=True))
        values = {cells[index]: read(self.row(index)) for index in sorted(firsts.values())}
        return [values[cell] for cell in cells]


def read_long_table(
    path: Path,
    required: Sequence[Sequence[str]],
    optional: Sequence[str],
    aliases: Mapping[str, str],
) -> LongTable:
    """As `read_table`, for millions of rows. The file may be gzipped, and no unit is converted.

    The header needs one column of each `required` group.
    """
    kind, spellings = _file_kind(required, optional, aliases)
    header = find_header(open_sheets(_unzipped(read_bytes(path), path), path), kind)
    columns, width = _Columns(header, kind), len(header.headings)
    names = columns.of(header.body[0][1] if header.body else [])[0]
    _check_header(header, names, kind, spellings)
    kept: dict[int, list[str]] = {index: [] for index, name in enumerate(names) if name}
    lines = []
    for line, cells in _data_rows(header):
        if len(cells) != width:
            _refuse_overfull(header, line, cells)
            cells += [""] * width
        lines.append(line)
        for index, column in kept.items():
            column.append(cells[index])
    if not lines:
        raise InputError(f"{header.place}: has a header but no rows")
    mark = find_decimal_mark({cell for column in kept.values() for cell in column[:2000]})
    report_reading(path, [f"{len(lines):,} rows", listed(columns.headings.values())])
    by_name = {name: kept[index] for index, name in enumerate(names) if name}
    return LongTable(by_name, lines, Row(header.sheet, lines[0], {}, mark, {}))


def _file_kind(
    required: Sequence[Sequence[str]], optional: Sequence[str], aliases: Mapping[str, str]
) -> tuple[FileKind, dict[str, str]]:
    """With the known name for the key of each heading."""
    known = [*chain.from_iterable(required), *optional]
    names = {column_key(heading): name for heading, name in aliases.items()}
    names |= {column_key(name): name for name in known}
    units = {name: None if "per" in words_of(name) else split_unit(name)[1] for name in known}
    return FileKind(units, partial(_column_named, names=names), required), names


def _unzipped(data: bytes, path: Path) -> bytes:
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: is a damaged gzip archive: {error}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: unpacks to more than the limit of {MAX_BYTES / 1e6:g} MB")
    return data


def _refuse_overfull(header: Header, line: int, cells: list[str]) -> None:
    if "".join(cells[(width := len(header.headings)) :]).strip():
        raise InputError(
            f"{header.sheet.place(line)}: has {len(cells)} cells, but the table has {width} "
            "columns; put quotes around a cell that holds the separator"
        )


def read_rows(
    header: Header, kind: FileKind, limit: tuple[int, str], spellings: Mapping[str, str]
) -> Table:
    """The rows under a header, or the `limit`'s message if there are more than its number.

    `spellings` maps the key of each heading that an unknown one may be a slip for to its column.
    """
    for line, _ in islice(_data_rows(header), limit[0], limit[0] + 1):
        raise InputError(f"{header.sheet.place(line)}: {limit[1]}")
    columns = _Columns(header, kind)
    names = columns.of(header.body[0][1] if header.body else [])[0]
    notes = _check_header(header, names, kind, spellings)
    found = []
    for line, cells in _data_rows(header):
        _refuse_overfull(header, line, cells)
        names, units = columns.of(cells, line)
        named = {name: _clean(cell) for name, cell in zip(names, cells, strict=False) if name}
        found.append((line, named, units))
    if not found:
        raise InputError(f"{header.place}: has a header but no rows")
    mark = find_decimal_mark({cell for _, named, _ in found[:2000] for cell in named.values()})
    rows = tuple(Row(header.sheet, line, named, mark, units) for line, named, units in found)
    return Table(columns.headings, rows, notes)


_Meanings = tuple[list[str | None], dict[str, tuple[Unit, Unit]]]


class _Columns:
    """Each column's known name and unit. A column of units can change both from row to row."""

    def __init__(self, header: Header, kind: FileKind) -> None:
        self._header, self._kind = header, kind
        self._by_units: dict[tuple[str, ...], _Meanings] = {}
        self.headings: dict[str, str] = {}

    def of(self, cells: list[str], line: int | None = None) -> _Meanings:
        key = tuple("".join(cells[n : n + 1]).strip() for n in self._header.unit_columns)
        if key not in self._by_units:
            texts = dict(zip(self._header.unit_columns, key, strict=True))
            self._by_units[key] = self._meanings(texts, self._header.sheet.place(line))
        return self._by_units[key]

    def _meanings(self, unit_texts: Mapping[int, str], place: str) -> _Meanings:
        header, kind = self._header, self._kind
        names, units, own_units = [], {}, {}
        for index, heading in enumerate(header.headings):
            name, own = kind.meaning(heading), split_unit(heading)[1]
            unit = own
            if own is None and index not in unit_texts:
                name, unit = self._with_stated_unit(index, unit_texts, place) or (name, None)
            names.append(name)
            if name:
                self.headings.setdefault(name, heading)
            if name and unit and (wanted := kind.columns.get(name)):
                check_unit(header.place, heading, unit, wanted)
                units[name], own_units[index] = (unit, wanted), own
        header.refuse_two_units(own_units)
        return names, units

    def _with_stated_unit(
        self, index: int, unit_texts: Mapping[int, str], place: str
    ) -> tuple[str, Unit] | None:
        """What a heading means if its unit stands in a column of units or above the table."""
        header, heading = self._header, self._header.headings[index]
        column = header.unit_column(index)
        for wanted in dict.fromkeys(filter(None, self._kind.columns.values())):
            name = self._kind.meaning(f"{heading} ({wanted.symbol})")
            if not heading or not name or self._kind.columns.get(name) != wanted:
                continue
            text = "" if column is None else unit_texts[column]
            unit = (
                lone_unit(text)
                if column is not None
                else header.stated_unit(index, wanted.quantity)
            )
            if text and unit is None:
                raise InputError(f"{place}: the unit {quoted(text)} is not known")
            if unit and (unit.quantity == wanted.quantity or unit.rivals(wanted)):
                return name, unit
        return None


def _data_rows(header: Header) -> Iterator[tuple[int, list[str]]]:
    repeats, width = [cells for _, cells in header.rows], len(header.headings)
    is_first = True
    for line, cells in header.sheet.rows():
        if line <= header.line or (
            repeats and cells[0].strip() == repeats[0][0] and [*map(str.strip, cells)] in repeats
        ):
            continue
        # A first cell such as "#12" is a name when the row is complete.
        remark = is_comment(cells) and (cells[0][1:2] in " #/" or len(cells) != width)
        is_rule = is_first and not column_key("".join(cells))  # Dashes under the headings.
        if not remark and not is_rule:
            is_first = False
            yield line, cells


def _check_header(
    header: Header, names: Sequence[str | None], kind: FileKind, spellings: Mapping[str, str]
) -> tuple[str, ...]:
    """Refuse a column that is missing, doubled or misspelt, and note those that are not used."""
    unknown = [
        heading
        for index, (heading, name) in enumerate(zip(header.headings, names, strict=True))
        if heading and not name and index not in header.unit_columns
    ]
    for name, *_ in (group for group in kind.required if not {*group} & {*names}):
        slip = nearest(name, unknown)
        hint = f"is {quoted(slip)} meant to be it?" if slip else f"found {listed(header.headings)}"
        needed = ", ".join(group[0] for group in kind.required)
        raise InputError(f"{header.place}: no column {name!r} (the header needs {needed}); {hint}")
    for name in filter(None, names):
        if names.count(name) > 1:
            both = listed(
                h for h, other in zip(header.headings, names, strict=True) if other == name
            )
            raise InputError(f"{header.place}: two columns give {name!r}, {both}; keep one")
    for heading in unknown:
        _refuse_slip(header.place, heading, spellings, names)
    return (f"{header.place}: columns that are not used: {listed(unknown)}",) if unknown else ()


def _column_named(heading: str, names: Mapping[str, str]) -> str | None:
    """The known column that a heading gives, in its own unit or in another of the same quantity."""
    if name := names.get(column_key(heading)):
        return name
    stem, unit = split_unit(heading)
    if unit is None or "per" in words_of(heading):
        return None
    for name in dict.fromkeys(names.values()):
        own_stem, own_unit = split_unit(name)
        if own_unit and (stem, unit.quantity) == (own_stem, own_unit.quantity):
            return name
    return None


def _refuse_slip(
    place: str, heading: str, names: Mapping[str, str], columns: Sequence[str | None]
) -> None:
    """Refuse an unknown heading that may be meant as a known one, whose figures would be lost."""
    key, (stem, unit) = column_key(heading), split_unit(heading)
    absent = [name for name in dict.fromkeys(names.values()) if name not in columns]
    for name in absent:
        own_stem, own_unit = split_unit(name)
        if unit and own_unit and stem == own_stem and unit != own_unit and unit.quantity != "price":
            raise InputError(
                f"{place}: column {quoted(heading)} is in {unit.symbol} ({unit.quantity}); "
                f"give {name!r} in {own_unit.symbol}"
            )
    # Half of a name may be meant as it. A third is chance, as `address` in `pins.i2c_address`.
    meant = [n for n in absent if len(key) > 2 and key in words_of(n) and len(words_of(n)) < 3]
    for other, name in names.items():
        likeness = difflib.SequenceMatcher(None, key[:100], other).ratio()
        is_part = key in other and len(other) - len(key) > 2
        if likeness >= (_LIKE_ABSENT if name in absent else _LIKE_PRESENT) and not is_part:
            meant.append(name)
    if meant:
        raise InputError(
            f"{place}: unknown column {quoted(heading)}; did you mean {meant[0]!r}? "
            "If not, rename it or delete it"
        )


def _clean(cell: str) -> str:
    """Trim a cell, and undo the apostrophe that keeps a spreadsheet from taking it as a formula."""
    return _ESCAPED_FORMULA.sub("", cell.replace("\u200b", "").strip())
