"""A ledger on disk: a CSV for each UTC day, with a line for each tick. See docs/market.md."""

import math
from datetime import UTC, datetime, timedelta
from pathlib import Path
from urllib.parse import quote, unquote

import numpy as np

from feedersafe.errors import InputError
from feedersafe.inputs.text import quoted, read_bytes
from feedersafe.settlement.entries import Called, Duties, Entries, Entry, Owed
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR

FORMAT_VERSION = 2
#: Within the aggregator's state folder.
FOLDER = "ledger"
_SHARED = "time,signal,baseline_kw,assigned_kw,target_kw,power_kw,awards"
HEADER = f"{_SHARED},events,phase,format_version"
#: By format_version. Version 1 marked no events.
HEADERS = {1: f"{_SHARED},format_version", FORMAT_VERSION: HEADER}
TICKS_PER_DAY = 24 * TICKS_PER_HOUR

_COLUMNS = {str(version): header.count(",") + 1 for version, header in HEADERS.items()}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_OPEN_ENDED, _NONE = "open", "none"
_MAX_BYTES = 256_000_000
_MAX_KW = 1e12
#: A line as numpy reads it. Of the schedule's cells it keeps enough to tell whether they are empty.
_LINE = np.dtype(
    [
        ("time", "S19"),
        ("figures", float, 5),
        ("awards", "S4"),
        ("events", "S4"),
        ("phase", "S1"),
        ("version", "S2"),
    ]
)


class NewerLedgerError(InputError):
    """A later feedersafe wrote it."""


def time_of(tick: int) -> str:
    return (_EPOCH + timedelta(seconds=tick * TICK_S)).strftime("%Y-%m-%dT%H:%M:%SZ")


def file_name(tick: int, suffix: str = ".csv") -> str:
    return time_of(tick)[:10] + suffix


def day_files(folder: Path, suffix: str = ".csv") -> list[Path]:
    """In order of day."""
    return sorted(folder.glob(f"[0-9][0-9][0-9][0-9]-[0-9][0-9]-[0-9][0-9]{suffix}"))


def encode(entry: Entry, with_awards: bool) -> str:
    """A line without the awards and the events keeps those of the line before."""
    numbers = map(_encode_number, entry[1:6], (4, 3, 3, 3, 3))
    duties = _encode_duties(entry) if with_awards else ","
    return f"{time_of(entry.tick)},{','.join(numbers)},{duties},{entry.phase},{FORMAT_VERSION}\n"


def read_entries(path: Path) -> tuple[list[Entry], list[str]]:
    """A day's entries as they were written, and what is wrong with each line that is left out."""
    return _line_by_line(path, _text(path))


def read_day(path: Path) -> tuple[Entries, list[str]]:
    """The same as columns. A file with no fault is read several times as quickly."""
    text = _text(path)
    try:
        return _all_at_once(_upgraded(text)), []
    except ValueError:
        entries, faults = _line_by_line(path, text)
        return Entries.of(entries), faults


def _text(path: Path) -> str:
    return read_bytes(path, max_bytes=_MAX_BYTES).decode("utf-8-sig", "replace")


def _upgraded(text: str) -> str:
    """A day that was begun in version 1, in today's version."""
    header, _, lines = text.partition("\n")
    if header != HEADERS[1]:
        return text
    return f"{HEADER}\n" + lines.replace(",1\n", f",,,{FORMAT_VERSION}\n")


def _all_at_once(text: str) -> Entries:
    """Raises `ValueError` unless every line is just as `encode` writes it."""
    # numpy reads no empty cell as a number, and no time with a zone.
    filled = text.replace(",,", ",nan,").replace(",,", ",nan,")
    header, *lines, torn = filled.split("\n")
    if header != HEADER or torn or not lines or not all(line[19:21] == "Z," for line in lines):
        raise ValueError
    table = np.loadtxt(lines, _LINE, delimiter=",", comments=None, ndmin=1)
    figures = np.ascontiguousarray(table["figures"])
    if (table["version"] != b"%d" % FORMAT_VERSION).any() or (np.abs(figures) >= _MAX_KW).any():
        raise ValueError
    changed = (table["awards"] != b"nan") | (table["events"] != b"nan")
    duties = [Duties()]
    for row in np.flatnonzero(changed).tolist():
        awards, events = ("" if cell == "nan" else cell for cell in lines[row].split(",")[6:8])
        duties.append(_decode_duties(awards, events, duties[-1]))
    seconds = table["time"].astype("datetime64[s]").astype(np.int64)
    return Entries(seconds // int(TICK_S), figures, np.cumsum(changed), duties)


def _line_by_line(path: Path, text: str) -> tuple[list[Entry], list[str]]:
    *lines, last = text.split("\n")
    columns = lines[0].count(",") + 1 if lines else 0
    # The version ends a line, so a last line without it is one that a kill has torn.
    if last.count(",") + 1 == _COLUMNS.get(last.rpartition(",")[2]):
        lines.append(last)
    entries: list[Entry] = []
    faults: list[str] = []
    duties = Duties()
    for number, line in enumerate(map(str.strip, lines), 1):
        if not line or line in HEADERS.values():
            continue
        cells = line.split(",")
        is_whole = len(cells) >= columns > 1
        if is_whole and cells[-1].isdecimal() and float(cells[-1]) > FORMAT_VERSION:
            raise NewerLedgerError(
                f"{path}:{number}: format_version {cells[-1][:9]} is newer than this feedersafe "
                f"reads ({FORMAT_VERSION}); upgrade feedersafe"
            )
        try:
            entries.append(_decode(cells, duties))
            duties = entries[-1].duties
        except ValueError as error:
            faults.append(f"{path}:{number}: {error}")
    if entries and lines[0].strip() not in HEADERS.values():
        raise InputError(f"{path}:1: a ledger's first line should be {HEADER}")
    return entries, faults


def _encode_number(value: float | None, digits: int) -> str:
    return "" if value is None or not math.isfinite(value) else str(round(float(value), digits))


def _encode_duties(entry: Entry) -> str:
    def cell(items: tuple[Owed, ...] | tuple[Called, ...]) -> str:
        ahead = (item for item in items if item.end > entry.tick)
        return " ".join(map(_encode_item, ahead)) or _NONE

    return f"{_OPEN_ENDED if entry.awards is None else cell(entry.awards)},{cell(entry.events)}"


def _encode_item(item: Owed | Called) -> str:
    span = f"{time_of(item.start)}/{time_of(item.end)}"
    if isinstance(item, Owed):
        return f"{span}/{item.assigned_kw:.3f}"
    name = quote(item.name, safe="", errors="backslashreplace")
    return f"{span}/{_encode_number(item.reduction_kw, 3)}/{name}"


def _decode(cells: list[str], before: Duties) -> Entry:
    if cells[-1] not in _COLUMNS and len(cells) in _COLUMNS.values():
        raise ValueError(f"{quoted(cells[-1])} is not a format_version")
    if len(cells) != (columns := _COLUMNS.get(cells[-1], max(_COLUMNS.values()))):
        raise ValueError(f"should have {columns} cells between commas, not {len(cells)}")
    events, phase = cells[7:-1] or ("", "")
    signal, baseline_kw, assigned_kw, target_kw, power_kw = map(_number, cells[1:6])
    figures = signal, baseline_kw, assigned_kw, target_kw, power_kw
    return Entry(_tick(cells[0]), *figures, *_decode_duties(cells[6], events, before), phase)


def _decode_duties(awards: str, events: str, before: Duties) -> Duties:
    def items(cell: str) -> list[str]:
        return [] if cell == _NONE else cell.split()

    if awards:
        owed = None if awards == _OPEN_ENDED else tuple(map(_decode_award, items(awards)))
        before = before._replace(awards=owed)
    return before._replace(events=tuple(map(_decode_event, items(events)))) if events else before


def _decode_award(text: str) -> Owed:
    parts = text.split("/")
    if len(parts) != 3:
        raise ValueError(f"the award {quoted(text)} should be start/end/kW")
    return Owed(_tick(parts[0]), _tick(parts[1]), _number(parts[2]) or 0.0)


def _decode_event(text: str) -> Called:
    parts = text.split("/")
    if len(parts) != 4:
        raise ValueError(f"the event {quoted(text)} should be start/end/kW/name")
    return Called(_tick(parts[0]), _tick(parts[1]), _number(parts[2]), unquote(parts[3]))


def _tick(text: str) -> int:
    try:
        return int((datetime.fromisoformat(text) - _EPOCH).total_seconds() // TICK_S)
    except (ValueError, TypeError):
        raise ValueError(f"{quoted(text)} is not a time such as 2026-07-01T18:00:00Z") from None


def _number(text: str) -> float | None:
    if not text:
        return None
    try:
        if abs(value := float(text)) < _MAX_KW:
            return value
    except ValueError:
        pass
    raise ValueError(f"{quoted(text)} is not a number")
