"""A ledger, or a part of one, as a trace to score."""

import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import numpy as np

from feedersafe.errors import InputError
from feedersafe.settlement.entries import Delivery, Entry, delivery
from feedersafe.settlement.ledger_format import (
    FOLDER,
    HEADER,
    TICKS_PER_DAY,
    day_files,
    file_name,
    read_entries,
    time_of,
)
from feedersafe.ticks import TICK_S
from feedersafe.traces import Trace

MAX_DAYS = 100
# The ledger of a server that runs is no further behind the clock than this.
_BEHIND_TICKS = 5


def is_ledger(path: Path) -> bool:
    """Whether it is a day's file, a folder of them, or a state folder with one."""
    with suppress(OSError):
        if path.is_dir():
            has_days = day_files(path) or (path / FOLDER).is_dir()
            return bool(has_days) and not (path / "trace.csv").exists()
        if path.is_file():
            with path.open("rb") as file:
                return file.readline(1000).decode("utf-8-sig", "replace").strip() == HEADER
    return False


def read_ledger(
    path: Path, since: int | None = None, until: int | None = None, now: int | None = None
) -> Trace:
    """The ticks from `since` until just before `until`, with NaN in an outage.

    After the last entry its awards stand until they end, though not past `now`. One that is
    open-ended stands until `until`, if that is given. A single file ends with its day.
    """
    now = int(time.time() / TICK_S) - _BEHIND_TICKS if now is None else now
    parts: list[Delivery] = []
    faults: list[str] = []
    known: list[Entry] = []
    first = done = 0

    def deliver(entries: list[Entry], end: int) -> int:
        end = max(done, end if until is None else min(end, until))
        if end - first > MAX_DAYS * TICKS_PER_DAY:
            raise InputError(
                f"{path}: {time_of(first)} to {time_of(end)} is over {MAX_DAYS} days; "
                "choose a part with --from and --to"
            )
        parts.append(delivery(entries, done, end))
        return end

    for entries in _days(path, since, until, faults):
        if not known:
            first = done = entries[0].tick if since is None else max(since, entries[0].tick)
        entries = [*(old for old in known if old.tick < entries[0].tick), *entries]
        # The last tick waits for the next entry, whose power answers it.
        done = deliver(entries, entries[-1].tick)
        known = [*[e for e in entries[:-1] if e.target_kw is not None][-1:], entries[-1]]
    if not known:
        raise InputError(faults[0] if faults else f"{path}: has no entries{_between(since, until)}")
    last, notes = known[-1], []
    end = max((award.end for award in last.awards or ()), default=0) if until is None else until
    if path.is_file():
        end = min(end, (last.tick // TICKS_PER_DAY + 1) * TICKS_PER_DAY - 1)
    done = deliver(known, min(end, now))
    if done == first:
        raise InputError(
            f"{path}: has nothing to score{_between(since, until)}; the last entry that was read "
            f"is at {time_of(last.tick)}"
        )
    if last.awards is None and until is None and last.tick < now and path.is_dir():
        notes.append(
            f"the ledger ends at {time_of(last.tick)} with no end to its award; "
            "give --to to count the time since as an outage"
        )
    if faults:
        notes.append(f"damaged lines count as missing: {len(faults):,}. The first is {faults[0]}")
    target_kw, power_kw, baseline_kw, assigned_kw = np.hstack([part[1:] for part in parts])
    start = datetime.fromisoformat(time_of(first))
    return Trace(target_kw, power_kw, baseline_kw, assigned_kw, tuple(notes), start)


def _days(
    path: Path, since: int | None, until: int | None, faults: list[str]
) -> Iterator[list[Entry]]:
    """Each day's entries in order of tick, from the last day before `since` that has any."""

    def read(file: Path) -> list[Entry]:
        entries, found = read_entries(file)
        if len(found) > len(entries):
            raise InputError(found[0])
        faults.extend(found)
        # A tick that comes again, after the clock has jumped back, replaces the first.
        return [entry for _, entry in sorted({entry.tick: entry for entry in entries}.items())]

    files = [path]
    if path.is_dir():
        files = day_files(path / FOLDER) or day_files(path)
        files = [file for file in files if until is None or file.name <= file_name(until)]
        earlier = [file for file in files if since is not None and file.name < file_name(since)]
        files = files[len(earlier) :]
        if before := next(filter(None, map(read, reversed(earlier))), None):
            yield before
    yield from filter(None, map(read, files))


def _between(since: int | None, until: int | None) -> str:
    ends = (("from", since), ("to", until))
    return "".join(f" {word} {time_of(tick)}" for word, tick in ends if tick is not None)
