"""The aggregator's durable record of what it was asked for and what it delivered."""

import logging
import os
import threading
import time
from collections import deque
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import BinaryIO, TypedDict

from aggregator_server.market.commitments import Schedule
from feedersafe.errors import InputError
from feedersafe.settlement.entries import Entry, Owed
from feedersafe.settlement.ledger_format import (
    FOLDER,
    HEADER,
    TICKS_PER_DAY,
    NewerLedgerError,
    day_files,
    encode,
    file_name,
    read_entries,
)
from feedersafe.ticks import TICKS_PER_HOUR

# What has been written survives a kill. Only a power cut needs it to have reached the disk.
_SYNC_S = 10.0
_CLOSE_S = 5.0
_RETRY_S = 1.0
_BEHIND_S = 30.0

log = logging.getLogger(__name__)


class Figures(TypedDict):
    """A tick, as `Ledger.record` takes it."""

    signal: float | None
    baseline_kw: float | None
    assigned_kw: float | None
    target_kw: float | None
    power_kw: float | None
    schedule: Schedule


class Ledger:
    """Appends each tick to `ledger/DAY.csv` in a state folder, from a thread of its own.

    A server records every tick, award or none, whether it leads or stands by.
    Only `recent` raises, and only it and `close` wait for the disk.
    """

    def __init__(self, state: Path) -> None:
        self.folder = state / FOLDER
        # While the disk is full, the newest day waits here.
        self._waiting: deque[Entry] = deque(maxlen=TICKS_PER_DAY)
        self._schedule: Schedule | None = None
        self._awards: tuple[Owed, ...] | None = None
        self._fault: str | None = None
        self._writing_since: float | None = None
        self._wake, self._closing = threading.Event(), threading.Event()
        self._writer = threading.Thread(target=self._keep, name="ledger", daemon=True)

    def record(
        self,
        tick: int,
        *,
        signal: float | None = None,
        baseline_kw: float | None = None,
        assigned_kw: float | None = None,
        target_kw: float | None = None,
        power_kw: float | None = None,
        schedule: Schedule | None = None,
    ) -> None:
        """Note one tick. None stands for what is not known.

        `assigned_kw` is 0 where there is nothing to score: with no award, or in a peak event.
        Under an award it is the award's, even while the signal is stale. `power_kw` is measured
        before this tick's commands. `schedule` is the one in force, the same object until it
        changes: its awards are what an outage is charged for. With None, or with `awards` None,
        the last `assigned_kw` is open-ended.
        """
        if schedule is not self._schedule:
            self._schedule, self._awards = schedule, owed(schedule)
        self._waiting.append(
            Entry(int(tick), signal, baseline_kw, assigned_kw, target_kw, power_kw, self._awards)
        )
        if self._writer.ident is None:
            self._writer.start()
        self._wake.set()

    def alarm(self) -> str | None:
        """What keeps the record from the disk, for as long as it does."""
        since = self._writing_since
        stuck = since is not None and time.monotonic() - since > _BEHIND_S
        cause = "the disk does not answer" if stuck else self._fault
        return cause and f"The ledger in {self.folder} cannot be written: {cause}."

    def recent(self) -> list[Entry]:
        """The last hour that was recorded, in order. A newer format raises `InputError`."""
        entries: list[Entry] = []
        with suppress(OSError):
            # By when they were written, since a wrong clock may have left a day yet to come.
            files = sorted(day_files(self.folder), key=lambda path: path.stat().st_mtime)
            for path in files[:-3:-1]:
                if len(entries) <= TICKS_PER_HOUR:
                    entries = _readable(path) + entries
        kept: list[Entry] = []
        for entry in reversed(entries):
            if len(kept) <= TICKS_PER_HOUR and (not kept or entry.tick < kept[-1].tick):
                kept.append(entry)
        return kept[::-1]

    def close(self) -> None:
        """Write what waits, unless the disk takes seconds over it."""
        self._closing.set()
        self._wake.set()
        if self._writer.ident is not None:
            self._writer.join(_CLOSE_S)

    def _keep(self) -> None:
        day = _DayFile(self.folder)
        batch: deque[Entry] = deque(maxlen=TICKS_PER_DAY)
        closing = False
        while not closing:
            self._wake.wait()
            self._wake.clear()
            closing = self._closing.is_set()
            while self._waiting:
                batch.append(self._waiting.popleft())
            self._writing_since = time.monotonic()
            try:
                while batch:
                    day.append(batch)
                day.sync(0.0 if closing else _SYNC_S)
                self._fault = None
            except OSError as error:
                if self._fault is None:
                    log.error("cannot write the ledger", extra={"cause": str(error)})
                self._fault = error.strerror or str(error)
                day.close()
                self._closing.wait(_RETRY_S)
            self._writing_since = None
        day.close()


def owed(schedule: Schedule | None) -> tuple[Owed, ...] | None:
    """A schedule's awards, less the time that its events take from them."""
    if schedule is None or schedule.awards is None:
        return None
    parts = []
    for award in schedule.awards:
        start = award.start
        for event in schedule.events:
            if event.start < award.end and event.end > start:
                parts.append(Owed(start, event.start, award.assigned_kw))
                start = event.end
        parts.append(Owed(start, award.end, award.assigned_kw))
    return tuple(part for part in parts if part.start < part.end and part.assigned_kw > 0)


class _DayFile:
    """The file that is being appended to. It holds whole lines only, once it has been opened."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file: BinaryIO | None = None
        self._last: Entry | None = None
        self._synced_at = time.monotonic()

    def append(self, batch: deque[Entry]) -> None:
        """Write the first entries of `batch` that share a day, and take them from it."""
        day = batch[0].tick // TICKS_PER_DAY
        path = self._folder / file_name(batch[0].tick)
        if self._file is None or not _is_at(self._file, path):
            self.sync(0.0)
            self.close()
            self._file = _open_mended(path)
        for entry in list(takewhile(lambda entry: entry.tick // TICKS_PER_DAY == day, batch)):
            last = self._last
            changed = last is None or entry.awards != last.awards or entry.tick <= last.tick
            _write(self._file, encode(entry, with_awards=changed).encode())
            self._last = batch.popleft()

    def sync(self, after_s: float) -> None:
        if self._file and time.monotonic() - self._synced_at >= after_s:
            os.fsync(self._file.fileno())
            self._synced_at = time.monotonic()

    def close(self) -> None:
        if self._file:
            with suppress(OSError):
                self._file.close()
        self._file = self._last = None


def _is_at(file: BinaryIO, path: Path) -> bool:
    """False too if someone has moved or removed it."""
    return path.exists() and os.path.samestat(os.fstat(file.fileno()), path.stat())


def _open_mended(path: Path) -> BinaryIO:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    header = f"{HEADER}\n".encode()
    content = path.read_bytes() if path.exists() else b""
    whole = content[: content.rfind(b"\n") + 1]
    if whole and not whole.startswith(header):
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        aside = path.rename(path.with_name(f"{path.name}.damaged-{stamp}"))
        log.error("a damaged ledger was set aside", extra={"file": str(aside)})
        whole = b""
    file = path.open("ab", buffering=0)
    try:
        file.truncate(len(whole))
        if not whole:
            _write(file, header)
    except OSError:
        file.close()
        raise
    return file


def _write(file: BinaryIO, data: bytes) -> None:
    while data:
        data = data[file.write(data) :]


def _readable(path: Path) -> list[Entry]:
    try:
        return read_entries(path)[0]
    except NewerLedgerError:
        raise
    except InputError as error:
        log.error("cannot read the ledger", extra={"cause": str(error)})
        return []
