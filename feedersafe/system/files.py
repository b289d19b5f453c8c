"""Writing files so that a reader never meets half of one."""

import csv
import io
import json
import os
import secrets
from collections.abc import Iterable, Sequence
from pathlib import Path

from feedersafe.errors import InputError

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_atomic(
    path: Path, content: str | bytes | Iterable[str], *, private: bool = False
) -> None:
    """Replace `path` whole or not at all. A private file is readable by its owner alone.

    Text may come in pieces, so that a long file is never all in memory.
    """
    pieces = [content] if isinstance(content, str | bytes) else content
    data = (piece.encode() if isinstance(piece, str) else piece for piece in pieces)
    mode = 0o600 if private else 0o666
    try:
        if path.exists() and not path.is_file():
            # A pipe or a device, such as /dev/stdout, must be written to, never replaced.
            with path.open("wb") as file:
                file.writelines(data)
            return
        # A link stays, and what it points to is replaced.
        target = path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
        try:
            with open(scratch, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                file.writelines(data)
                file.flush()
                os.fsync(file.fileno())
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from error


def file_stamp(path: Path) -> tuple[int, ...]:
    """A value that changes whenever the file is replaced or edited. Empty if it is absent."""
    try:
        found = path.stat()
    except OSError:
        return ()
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


def write_json(path: Path, value: object, *, private: bool = False) -> None:
    write_atomic(path, json.dumps(value, indent=2, allow_nan=False) + "\n", private=private)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a table. Pass numbers as numbers: text that looks like a formula gets an apostrophe."""
    write_atomic(path, csv_text(header, rows))


def csv_text(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    return csv_lines([header]) + csv_lines(map(defused, row) for row in rows)


def csv_lines(rows: Iterable[Iterable[object]]) -> str:
    """Any text of a user's in these rows must have been `defused`."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def defused(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
