"""A ledger on disk: a CSV for each UTC day, with a line for each tick. See docs/settlement.md."""

import math
from datetime import UTC, datetime, timedelta
from pathlib import Path

from feedersafe.errors import InputError
from feedersafe.inputs.text import quoted, read_bytes
from feedersafe.settlement.entries import Entry, Owed
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR

FORMAT_VERSION = 1
#: Within the aggregator's state folder.
FOLDER = "ledger"
HEADER = "time,signal,baseline_kw,assigned_kw,target_kw,power_kw,awards,format_version"
TICKS_PER_DAY = 24 * TICKS_PER_HOUR

_COLUMNS = HEADER.split(",")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_OPEN_ENDED, _NO_AWARDS = "open", "none"
_MAX_BYTES = 256_000_000
_MAX_KW = 1e12


class NewerLedgerError(InputError):
    """A later feedersafe wrote it."""


def time_of(tick: int) -> str:
    return (_EPOCH + timedelta(seconds=tick * TICK_S)).strftime("%Y-%m-%dT%H:%M:%SZ")


def file_name(tick: int) -> str:
    return f"{time_of(tick)[:10]}.csv"


def day_files(folder: Path) -> list[Path]:
    """In order of day."""
    return sorted(folder.glob("[0-9][0-9][0-9][0-9]-[0-9][0-9]-[0-9][0-9].csv"))


def encode(entry: Entry, with_awards: bool) -> str:
    """A line without the awards keeps those of the line before."""
    numbers = (
        "" if value is None or not math.isfinite(value) else str(round(float(value), digits))
        for value, digits in zip(entry[1:-1], (4, 3, 3, 3, 3), strict=True)
    )
    awards = _encode_awards(entry) if with_awards else ""
    return f"{time_of(entry.tick)},{','.join(numbers)},{awards},{FORMAT_VERSION}\n"


def read_entries(path: Path) -> tuple[list[Entry], list[str]]:
    """A day's entries as they were written, and what is wrong with each line that is left out."""
    *lines, last = read_bytes(path, max_bytes=_MAX_BYTES).decode("utf-8-sig", "replace").split("\n")
    # The version ends a line, so a last line without it is one that a kill has torn.
    if last.count(",") == len(_COLUMNS) - 1 and last[-1].isdigit():
        lines.append(last)
    entries: list[Entry] = []
    faults: list[str] = []
    awards = None
    for number, line in enumerate(map(str.strip, lines), 1):
        if not line or line == HEADER:
            continue
        cells = line.split(",")
        is_whole = len(cells) == lines[0].count(",") + 1 > 1
        if is_whole and cells[-1].isdecimal() and float(cells[-1]) > FORMAT_VERSION:
            raise NewerLedgerError(
                f"{path}:{number}: format_version {cells[-1][:9]} is newer than this feedersafe "
                f"reads ({FORMAT_VERSION}); upgrade feedersafe"
            )
        try:
            entries.append(_decode(cells, awards))
            awards = entries[-1].awards
        except ValueError as error:
            faults.append(f"{path}:{number}: {error}")
    if entries and lines[0].strip() != HEADER:
        raise InputError(f"{path}:1: a ledger's first line should be {HEADER}")
    return entries, faults


def _encode_awards(entry: Entry) -> str:
    if entry.awards is None:
        return _OPEN_ENDED
    ahead = (award for award in entry.awards if award.end > entry.tick)
    return " ".join(f"{time_of(a)}/{time_of(b)}/{kw:.3f}" for a, b, kw in ahead) or _NO_AWARDS


def _decode(cells: list[str], awards: tuple[Owed, ...] | None) -> Entry:
    if len(cells) != len(_COLUMNS):
        raise ValueError(f"should have {len(_COLUMNS)} cells between commas, not {len(cells)}")
    time, *numbers, schedule, version = cells
    if version != str(FORMAT_VERSION):
        raise ValueError(f"{quoted(version)} is not a format_version")
    if schedule == _OPEN_ENDED:
        awards = None
    elif schedule:
        awards = () if schedule == _NO_AWARDS else tuple(map(_decode_award, schedule.split()))
    signal, baseline_kw, assigned_kw, target_kw, power_kw = map(_number, numbers)
    return Entry(_tick(time), signal, baseline_kw, assigned_kw, target_kw, power_kw, awards)


def _decode_award(text: str) -> Owed:
    parts = text.split("/")
    if len(parts) != 3:
        raise ValueError(f"the award {quoted(text)} should be start/end/kW")
    return Owed(_tick(parts[0]), _tick(parts[1]), _number(parts[2]) or 0.0)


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
