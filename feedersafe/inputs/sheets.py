"""Rows of text cells from delimited text or a workbook, before anything is known of their sense."""

import csv
import io
import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import BinaryIO, Protocol

from feedersafe.errors import InputError
from feedersafe.inputs.reporting import progress_bar
from feedersafe.inputs.text import decode, read_bytes

SEPARATORS = ("\t", ";", "|", ",", " ")
ONE_COLUMN = "\0"  # Decoded text never holds this.

_HINT = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')
_DECIMAL_COMMA = re.compile(r"[-+\u2212]?\d+(,\d+)?([eE][-+]?\d+)?")
_BLOCK = 1 << 17
_PART_BYTES = 1 << 22
_WHOLE_BYTES, _MAX_WHOLE_BYTES = 4 * _PART_BYTES, 256_000_000
_LINES_IN_A_CELL = 20


class Sheet(Protocol):
    @property
    def name(self) -> str:
        """The sheet's name in its workbook; empty for a text file."""

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row that holds anything, with its line number. Cells may have spaces around them."""

    def place(self, line: int | None = None) -> str:
        """The file and the line, to begin a message with."""


@dataclass(frozen=True)
class TextSheet:
    """Delimited text. Rows are split as they are asked for, so a long file costs little memory."""

    path: Path
    text: str
    separator: str
    name: str = ""
    first_line: int = 1

    def place(self, line: int | None = None) -> str:
        return f"{self.path}:{line}" if line else str(self.path)

    def parts(self) -> Iterator["TextSheet"]:
        """The sheet in pieces of whole lines."""
        line = self.first_line
        for piece in _pieces(self.text):
            yield replace(self, text=piece, first_line=line)
            line += piece.count("\n")

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        lines = _lines(self.text)
        if self.separator == " ":
            lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        has_quotes = '"' in self.text
        line = self.first_line
        try:
            for cells in reader:
                if has_quotes and cells and cells[-1].endswith("\n"):
                    self._refuse_open_quote(line, reader.line_num)
                if cells and (cells[0].strip() or "".join(cells).strip()):
                    yield line, cells
                line = reader.line_num + self.first_line
        except csv.Error:
            raise InputError(
                f"{self.place(line)}: a cell is too long; is a closing quote missing?"
            ) from None

    def _refuse_open_quote(self, first_line: int, last_line: int) -> None:
        # The csv module takes the rest of the file as one cell, and says nothing.
        if self.text.count('"') % 2 and last_line >= self.text.count("\n"):
            raise InputError(f"{self.place(first_line)}: a quote is opened and never closed")


def open_sheets(data: bytes, path: Path) -> list[Sheet]:
    """The visible sheets of a workbook, or the one sheet that a text file is."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        from feedersafe.inputs.workbooks import open_workbook

        return list(open_workbook(data, path))
    text = decode(data, path)
    if not text or text.isspace():
        raise InputError(f"{path}: is empty")
    if (hint := _HINT.match(text)) and hint[1] != '"':
        return [TextSheet(path, text[hint.end() - 1 :], hint[1])]
    return [TextSheet(path, text, _guess_separator(text))]


@contextmanager
def open_in_parts(
    path: Path, max_bytes: int
) -> Iterator[tuple[list[Sheet], Callable[[Sheet], Iterator[Sheet]]]]:
    """For a file that may not fit in memory: its first sheets, and a way to go on from one.

    A long file in UTF-8 or Windows-1252 comes a part at a time, with a progress bar.
    """
    size = path.stat().st_size if os.access(path, os.R_OK) else 0
    if size > max_bytes:
        raise InputError(f"{path}: is larger than the limit of {max_bytes / 1e9:g} GB")
    with ExitStack() as stack:
        file = stack.enter_context(path.open("rb")) if size > _WHOLE_BYTES else None
        head = _whole_lines(file) if file else b""
        if file is None or b"\0" in head or not head.endswith(b"\n"):
            yield (
                open_sheets(read_bytes(path, max_bytes=_MAX_WHOLE_BYTES), path),
                lambda sheet: iter([sheet]),
            )
            return
        progress = stack.enter_context(progress_bar())

        def parts(first: Sheet) -> Iterator[Sheet]:
            assert isinstance(first, TextSheet)
            part, line = first, first.first_line
            while True:
                yield part
                progress(f"reading {path.name}", file.tell(), size)
                line += part.text.count("\n")
                if not (data := _whole_lines(file)):
                    return
                part = replace(first, text=decode(data, path), first_line=line)

        yield open_sheets(head, path), parts


def _whole_lines(file: BinaryIO) -> bytes:
    data = file.read(_PART_BYTES) + file.readline(_PART_BYTES)
    for _ in range(_LINES_IN_A_CELL):
        if b'"' not in data or data.count(b'"') % 2 == 0:
            break
        data += file.readline(_PART_BYTES)
    return data


def readings(sheet: Sheet) -> list[Sheet]:
    """The sheet split in each possible way, the likeliest first, for a caller who can judge."""
    if not isinstance(sheet, TextSheet):
        return [sheet]
    order = sorted(SEPARATORS, key=lambda mark: (mark == " ", mark != sheet.separator))
    return [replace(sheet, separator=mark) for mark in order]


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(("#", "//"))


def _pieces(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        yield text[start:end].removesuffix("\n") + "\n"
        start = end


def _lines(text: str) -> Iterator[str]:
    return chain.from_iterable(map(io.StringIO, _pieces(text)))


def _guess_separator(text: str) -> str:
    filled = (line for line in _lines(text) if line.strip() and not is_comment([line]))
    sample = [_QUOTED.sub("q", line[:_BLOCK]).strip(" \n") for line in islice(filled, 200)]
    body = sample[len(sample) // 2 :]  # Below any title.
    # The comma comes late because it may be a decimal mark, and the space may be part of a date.
    for mark in SEPARATORS:
        if sum(mark in line for line in body) > len(body) / 2:
            if mark == "," and all(re.search(r"\d +-?\d+(,\d+)?$", line) for line in body):
                return " "
            return ONE_COLUMN if mark == "," and _is_one_column(sample) else mark
    return ONE_COLUMN


def _is_one_column(sample: list[str]) -> bool:
    """Whether lines such as `0,25` are decimals, and not a rising time and a whole value."""
    numeric = [bool(_DECIMAL_COMMA.fullmatch(line)) for line in sample]
    if sum(numeric) <= len(sample) / 2:
        return False
    wholes = [line.partition(",")[0] for line, ok in zip(sample, numeric, strict=True) if ok]
    if not all(whole.isdecimal() and len(whole) < 20 for whole in wholes):
        return True
    return any(int(later) <= int(earlier) for earlier, later in pairwise(wholes[:3]))
