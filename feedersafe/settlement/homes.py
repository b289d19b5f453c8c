"""Each home's time in each half hour, and a sum shared out by it. See docs/market.md.

A UTC day is one SQLite file beside the ledger's CSV. A period's counts of ticks are one blob: a row
for each of `STATES` and a column for each home, as 16-bit numbers. All the low bytes come first
and then all the high ones, which zlib packs far better.
"""

import sqlite3
import zlib
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from feedersafe.arrays import IntRows, Ints
from feedersafe.errors import InputError
from feedersafe.settlement.ledger_format import day_files, file_name, time_of
from feedersafe.settlement.ledger_reading import ledger_folder
from feedersafe.system.files import write_csv
from feedersafe.ticks import TICKS_PER_HOUR

FORMAT_VERSION = 1
SUFFIX = ".homes.sqlite"
PERIOD_TICKS = TICKS_PER_HOUR // 2
STATES = ("enrolled", "available", "regulating", "event", "control_group", "overridden", "run")
#: The states whose time each rule pays for. A home does not choose to be in a control group.
RULES = {
    "service": ("regulating", "event", "control_group"),
    "regulation": ("regulating",),
    "events": ("event", "control_group"),
    "availability": ("available",),
}

_SCHEMA = f"""
BEGIN;
CREATE TABLE homes (number INTEGER PRIMARY KEY, name TEXT NOT NULL);
CREATE TABLE periods (id TEXT PRIMARY KEY, first_tick INTEGER, last_tick INTEGER, ticks BLOB);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


@dataclass(frozen=True)
class Period:
    """What one run of a server saw of a half hour."""

    #: Saving a period again, as it grows, replaces the one with the same id.
    id: str
    first_tick: int
    last_tick: int
    names: Sequence[str]
    #: A row for each of `STATES`, and a column for each of `names`.
    ticks: NDArray[np.uint16]


def save_period(folder: Path, period: Period) -> None:
    """In one transaction. Raises `sqlite3.Error`, or `InputError` for a newer format."""
    path = folder / file_name(period.first_tick, SUFFIX)
    with closing(sqlite3.connect(path)) as database:
        if not _version(database, path):
            database.executescript(_SCHEMA)
        with database:
            numbers = {name: number for number, name in enumerate(_names(database))}
            known = len(numbers)
            columns = [numbers.setdefault(name, len(numbers)) for name in period.names]
            new = [(number, name) for name, number in numbers.items() if number >= known]
            database.executemany("INSERT INTO homes VALUES (?, ?)", new)
            ticks = np.zeros((len(STATES), len(numbers)), np.uint16)
            ticks[:, columns] = period.ticks
            packed = zlib.compress(np.stack([ticks & 0xFF, ticks >> 8]).astype(np.uint8).tobytes())
            row = period.id, period.first_tick, period.last_tick, packed
            database.execute("INSERT OR REPLACE INTO periods VALUES (?, ?, ?, ?)", row)


@dataclass
class HomeTimes:
    """Each home's ticks in each of `STATES`, over a span."""

    names: list[str]
    ticks: IntRows
    notes: list[str] = field(default_factory=list)

    def paid_ticks(self, rule: str) -> Ints:
        rows = [STATES.index(state) for state in RULES[rule]]
        return np.asarray(self.ticks[rows].sum(axis=0))

    def shares_cents(self, cents: int, rule: str) -> list[int]:
        """In proportion to the paid time, rounded down. The largest remainders get the cents left.

        Of equal remainders the first name goes first, so the same record gives the same shares.
        """
        weights = self.paid_ticks(rule).tolist()
        if not (total := sum(weights)):
            raise InputError(
                f"no home has any time that the rule {rule!r} pays for, so nothing can be shared; "
                "choose another with --share-by, or other times with --from and --to"
            )
        parts = [divmod(cents * weight, total) for weight in weights]
        shares = [share for share, _ in parts]
        for home in sorted(range(len(parts)), key=lambda n: -parts[n][1])[: cents - sum(shares)]:
            shares[home] += 1
        return shares

    def write(self, path: Path, rule: str, cents: int | None) -> None:
        """A CSV with a row for each home. Without `cents` it has the hours alone."""
        header = ["home", *(f"{state}_h" for state in STATES)]
        columns = [self.names, *(self.ticks / TICKS_PER_HOUR).round(4).tolist()]
        if cents is not None:
            header += ["paid_h", "share_usd"]
            columns.append((self.paid_ticks(rule) / TICKS_PER_HOUR).round(4).tolist())
            columns.append([dollars(share) for share in self.shares_cents(cents, rule)])
        write_csv(path, header, zip(*columns, strict=True))


def dollars(cents: int) -> str:
    return f"{cents // 100}.{cents % 100:02d}"


def read_homes(ledger: Path, since: int | None = None, until: int | None = None) -> HomeTimes:
    """The periods that begin from `since` until just before `until`, with the homes by name."""
    first, end = since or 0, 2**62 if until is None else until
    numbers: dict[str, int] = {}
    total, cut = np.zeros((len(STATES), 0), np.int64), False
    files, notes = _files(ledger, since, until)
    for file in files:
        names, periods = _read_day(file)
        columns = np.array([numbers.setdefault(name, len(numbers)) for name in names], np.int64)
        day = np.zeros((len(STATES), len(names)), np.int64)
        for first_tick, last_tick, ticks in periods:
            cut |= first_tick < first <= last_tick or first_tick < end <= last_tick
            if first <= first_tick < end:
                day[:, : ticks.shape[1]] += ticks
        total = np.pad(total, ((0, 0), (0, len(numbers) - total.shape[1])))
        total[:, columns] += day
    enrolled = sorted(name for name, number in numbers.items() if total[:, number].any())
    if not enrolled:
        raise InputError(
            f"{ledger}: has no record of single homes for that time. Only an aggregator with the "
            "tracker `stack` hears them, and ledgers of format_version 1 did not record them"
        )
    if cut:
        notes.append("homes are recorded by the half hour: one counts whole if it begins in time")
    return HomeTimes(enrolled, total[:, [numbers[name] for name in enrolled]], notes)


def _files(ledger: Path, since: int | None, until: int | None) -> tuple[list[Path], list[str]]:
    """The homes' files for the span, and a note of any days that have ticks and no such file."""
    folder = ledger_folder(ledger)
    first = "" if since is None else time_of(since)[:10]
    last = "9" if until is None else time_of(until - 1)[:10]
    if ledger.is_file():
        first, last = max(first, ledger.name[:10]), min(last, ledger.name[:10])
    files, days = (
        {file.name[:10]: file for file in day_files(folder, end) if first <= file.name[:10] <= last}
        for end in (SUFFIX, ".csv")
    )
    missing = sorted(days.keys() - files.keys())
    note = f"days with no record of single homes count for no home: {len(missing)}, from "
    return list(files.values()), [note + missing[0]] if missing else []


def _read_day(path: Path) -> tuple[list[str], list[tuple[int, int, NDArray[np.uint16]]]]:
    """The homes' names, and each period's first tick, last tick and counts."""
    try:
        # Not read-only, since SQLite may have to undo what a kill cut short.
        with closing(sqlite3.connect(path)) as database:
            if not _version(database, path):
                return [], []
            # Homes are only ever added, so the names that are read later cover every period.
            rows = database.execute("SELECT first_tick, last_tick, ticks FROM periods").fetchall()
            names = _names(database)
        return names, [(first, last, _unpack(packed, len(names))) for first, last, packed in rows]
    except (sqlite3.Error, zlib.error, ValueError, TypeError) as error:
        raise InputError(
            f"{path}: cannot be read: {error}. Restore it, or move it away to leave that day out"
        ) from None


def _unpack(packed: bytes, most_homes: int) -> NDArray[np.uint16]:
    low, high = np.frombuffer(zlib.decompress(packed), np.uint8).reshape(2, len(STATES), -1)
    if low.shape[1] > most_homes:
        raise ValueError("it has counts for homes that it does not name")
    return np.asarray(high.astype(np.uint16) << 8 | low)


def _version(database: sqlite3.Connection, path: Path) -> int:
    version: int = database.execute("PRAGMA user_version").fetchone()[0]
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: format_version {version} is newer than this feedersafe reads "
            f"({FORMAT_VERSION}); upgrade feedersafe"
        )
    return version


def _names(database: sqlite3.Connection) -> list[str]:
    return [name for (name,) in database.execute("SELECT name FROM homes ORDER BY number")]
