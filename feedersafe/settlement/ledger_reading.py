"""A ledger, or a part of one, a day at a time, so that any length fits in memory."""

import time
from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, datetime
from itertools import islice
from pathlib import Path

import numpy as np

from feedersafe.errors import InputError
from feedersafe.inputs.text import listed
from feedersafe.settlement.entries import Called, Delivery, Entries, delivery
from feedersafe.settlement.ledger_format import (
    FOLDER,
    HEADERS,
    TICKS_PER_DAY,
    day_files,
    file_name,
    read_day,
    time_of,
)
from feedersafe.system.progress import Progress, silent
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR
from feedersafe.traces import Trace

#: A longer record is a wrong clock's work, and would be one long outage.
MAX_YEARS = 10
# The ledger of a server that runs is no further behind the clock than this, nor ahead of it.
_BEHIND_TICKS, _AHEAD_TICKS = 5, TICKS_PER_HOUR // 60

#: A day's ticks, and each event with the ticks from and until which it was in force that day.
Day = tuple[Delivery, list[tuple[Called, int, int]]]


def is_ledger(path: Path) -> bool:
    """Whether it is a day's file, a folder of them, or a state folder with one."""
    with suppress(OSError):
        if path.is_dir():
            has_days = day_files(path) or (path / FOLDER).is_dir()
            return bool(has_days) and not (path / "trace.csv").exists()
        if path.is_file():
            with path.open("rb") as file:
                header = file.readline(1000).decode("utf-8-sig", "replace")
            return header.strip() in HEADERS.values()
    return False


def ledger_folder(path: Path) -> Path:
    """Where the days are, for anything that `is_ledger`."""
    if path.is_file():
        return path.parent
    return path / FOLDER if day_files(path / FOLDER) else path


@dataclass
class LedgerReader:
    """The ticks from `since` until just before `until`, with NaN in an outage.

    After the last entry its awards stand until they end, though not past `now`. One that is
    open-ended stands until `until`, if that is given. A single file ends with its day.
    """

    path: Path
    since: int | None = None
    until: int | None = None
    now: int = field(default_factory=lambda: int(time.time() / TICK_S) - _BEHIND_TICKS)
    progress: Progress = silent
    #: What the user should know, once `days` has ended.
    notes: list[str] = field(default_factory=list)

    def days(self) -> Iterator[Day]:
        """In order. Each but the first begins at a midnight."""
        known, first, done = Entries.of([]), 0, 0
        for entries in self._entries():
            if not len(known):
                first = done = max(int(entries.ticks[0]), self.since or 0)
            known = known[known.ticks < entries.ticks[0]] + entries
            # A day's last tick waits for the next entry, whose power answers it.
            midnight = int(entries.ticks[-1]) // TICKS_PER_DAY * TICKS_PER_DAY
            done = yield from self._deliver(known, first, done, midnight)
            known = known.bearing_on(done)
        if not len(known):
            raise InputError(f"{self.path}: has no entries{self._between()}")
        last = int(known.ticks[-1])
        if (yield from self._deliver(known, first, done, self._end(known))) == first:
            raise InputError(
                f"{self.path}: has nothing to score{self._between()}; the last entry that was "
                f"read is at {time_of(last)}"
            )

    def _deliver(
        self, known: Entries, first: int, done: int, end: int
    ) -> Generator[Day, None, int]:
        end = end if self.until is None else min(end, self.until)
        if end - first > MAX_YEARS * 366 * TICKS_PER_DAY:
            raise InputError(
                f"{self.path}: {time_of(first)} to {time_of(end)} is over {MAX_YEARS} years; "
                "choose a part with --from and --to"
            )
        while done < end:
            midnight = min((done // TICKS_PER_DAY + 1) * TICKS_PER_DAY, end)
            yield delivery(known, done, midnight), list(known.events(done, midnight))
            done = midnight
        return done

    def _end(self, known: Entries) -> int:
        last, (awards, events) = int(known.ticks[-1]), known.duties[known.which[-1]]
        end = self.until
        if end is None:
            end = last if awards is None else max([last, *(d.end for d in (*awards, *events))])
            if awards is None and last < self.now and self.path.is_dir():
                self.notes.append(
                    f"the ledger ends at {time_of(last)} with no end to its award; "
                    "give --to to count the time since as an outage"
                )
        if self.path.is_file():
            end = min(end, (last // TICKS_PER_DAY + 1) * TICKS_PER_DAY - 1)
        return max(last, min(end, self.now))

    def _entries(self) -> Iterator[Entries]:
        """Each day's entries in order of tick, from the last day before `since` that has any."""
        damaged, first_fault, future = 0, "", 0
        # Where even the first entry is yet to come, it is the present clock that is in doubt.
        latest: float | None = None
        for entries, faults in self._files_read():
            damaged, first_fault = damaged + len(faults), first_fault or "".join(faults[:1])
            if not len(entries):
                continue
            if latest is None:
                latest = self.now + _AHEAD_TICKS
                if entries.ticks.min() > latest:
                    latest = np.inf
                    self.notes.append("the whole ledger is dated in the future; check the clocks")
            rows = entries.standing()
            past = rows[entries.ticks[rows] <= latest]
            future += len(rows) - len(past)
            if len(past):
                yield entries[past]
        if future:
            self.notes.append(f"entries dated in the future are left out: {future:,}")
        if damaged:
            self.notes.append(
                f"damaged lines count as missing: {damaged:,}. The first is {first_fault}"
            )

    def _files_read(self) -> Iterator[tuple[Entries, list[str]]]:
        earlier, files = self._files()
        yield from islice((day for day in map(_read, reversed(earlier)) if len(day[0])), 1)
        for number, file in enumerate(files):
            self.progress("reading the ledger", number, len(files))
            yield _read(file)
        self.progress("reading the ledger", len(files), len(files))

    def _files(self) -> tuple[list[Path], list[Path]]:
        """Those before the day of `since`, and those from then to the day of `until`."""
        if not self.path.is_dir():
            return [], [self.path]
        files = day_files(ledger_folder(self.path))
        if damaged := day_files(ledger_folder(self.path), ".*.damaged-*"):
            names = listed(file.name for file in damaged)
            self.notes.append(f"set aside as damaged, and so not counted: {names}")
        files = [file for file in files if self.until is None or file.name <= file_name(self.until)]
        if self.since is not None:
            earlier = [file for file in files if file.name < file_name(self.since)]
            return earlier, files[len(earlier) :]
        # A machine that has lost the date starts from 1970, or from the day its system was built.
        today = file_name(self.now)
        past = [file for file in files if file.name <= today]
        gaps = [n for n in range(1, len(past)) if _days_between(past[n - 1], past[n]) > 366]
        if gaps:
            self.notes.append(
                f"{past[gaps[-1] - 1].name} and what came before it are over a year older than "
                "the rest, and are left out; give --from and --to to score them"
            )
        return [], files[gaps[-1] if gaps else 0 :]

    def _between(self) -> str:
        ends = (("from", self.since), ("to", self.until))
        return "".join(f" {word} {time_of(tick)}" for word, tick in ends if tick is not None)


def read_ledger(
    path: Path, since: int | None = None, until: int | None = None, now: int | None = None
) -> Trace:
    """All that a `LedgerReader` gives, as one trace. That takes 1.4 MB of memory for each day."""
    reader = LedgerReader(path, since, until)
    reader.now = reader.now if now is None else now
    parts = [part for part, _ in reader.days()]
    target_kw, power_kw, baseline_kw, assigned_kw = np.hstack([part[1:] for part in parts])
    start = datetime.fromisoformat(time_of(parts[0].first_tick))
    return Trace(target_kw, power_kw, baseline_kw, assigned_kw, tuple(reader.notes), start)


def _read(file: Path) -> tuple[Entries, list[str]]:
    entries, faults = read_day(file)
    if len(faults) > len(entries):
        raise InputError(faults[0])
    return entries, faults


def _days_between(one: Path, other: Path) -> int:
    try:
        return (date.fromisoformat(other.stem) - date.fromisoformat(one.stem)).days
    except ValueError:
        return 0
