"""Excel workbooks (.xlsx and .xls) as sheets of text cells. Formulas give their saved values."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from pathlib import Path

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from feedersafe.errors import InputError
from feedersafe.inputs.text import quoted

MAX_UNPACKED_BYTES = 400_000_000
MAX_CELLS = 20_000_000

_CELL_COLUMN = re.compile(rb' r=["\']([A-Za-z]+)')
_ROW_NUMBER = re.compile(rb'row r=["\'](\d{1,12})')


@dataclass(frozen=True)
class WorkbookSheet:
    path: Path
    name: str
    book: CalamineWorkbook

    def place(self, line: int | None = None) -> str:
        return f"{self.path}, sheet {quoted(self.name)}" + (f", row {line}" if line else "")

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        with _damage_reported(self.path):
            sheet = self.book.get_sheet_by_name(self.name)
            rows = sheet.iter_rows() if sheet.height else iter(())
        line = 0
        while True:
            with _damage_reported(self.path):
                row = next(rows, None)
            if row is None:
                return
            line += 1
            cells = [_as_text(value) for value in row]
            if any(map(str.strip, cells)):
                yield line, cells


def open_workbook(data: bytes, path: Path) -> list[WorkbookSheet]:
    with _damage_reported(path):
        if data.startswith(b"PK"):
            _check_size(zipfile.ZipFile(io.BytesIO(data)), path)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheets = [
        WorkbookSheet(path, sheet.name, book)
        for sheet in book.sheets_metadata
        if sheet.visible == SheetVisibleEnum.Visible and sheet.typ == SheetTypeEnum.WorkSheet
    ]
    if not sheets:
        raise InputError(f"{path}: has no visible sheet")
    return sheets


def _check_size(archive: zipfile.ZipFile, path: Path) -> None:
    """The library holds a sheet as a full rectangle, so one far cell could exhaust memory."""
    if "xl/workbook.xml" not in archive.namelist():
        raise InputError(f"{path}: is not an .xlsx workbook; unpack it, or save it as .xlsx or CSV")
    if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
        raise InputError(f"{path}: unpacks to over {MAX_UNPACKED_BYTES / 1e6:g} MB; use CSV")
    for member in archive.namelist():
        if not member.startswith("xl/worksheets/"):
            continue
        width = height = 0
        with archive.open(member) as file:
            tail = b""
            while block := file.read(1 << 20):
                width = max([width, *map(_column_number, set(_CELL_COLUMN.findall(tail + block)))])
                height = max([height, *map(int, _ROW_NUMBER.findall(tail + block))])
                tail = block[-32:]
        if width * height > MAX_CELLS:
            raise InputError(
                f"{path}: a sheet spans {height} rows and {width} columns, over the limit of "
                f"{MAX_CELLS:,} cells; delete the stray cells or use CSV"
            )


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(letters[:8].upper()[::-1]))


@contextmanager
def _damage_reported(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in the Rust library is not an Exception.
        raise InputError(
            f"{path}: is damaged, locked by a password or not a workbook ({str(error)[:80]}); "
            "save it again as .xlsx or CSV"
        ) from None


def _as_text(value: object) -> str:
    if isinstance(value, float):
        if value.is_integer() and abs(value) < 1e15:
            return str(int(value))  # Meter 12 is not meter 12.0.
        text = repr(value)
        # A fourth decimal shows that the point of 1.234 does not mark thousands.
        return text + "0" if text[-4:-3] == "." else text
    if isinstance(value, date) and value < type(value)(1900, 1, 3):
        # 24:00:00 in a cell formatted as a time comes back as the first day of the calendar.
        return str(value.time() if isinstance(value, datetime) else time())
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(value)
