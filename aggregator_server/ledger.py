"""The aggregator's durable record of what it was asked for and what it delivered."""

import logging
import os
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import BinaryIO, TypedDict

from aggregator_server.home_record import HomeCounter
from aggregator_server.market.commitments import Schedule
from feedersafe.arrays import BoolRows
from feedersafe.errors import InputError
from feedersafe.settlement import homes
from feedersafe.settlement.entries import Entries, Entry
from feedersafe.settlement.homes import Period
from feedersafe.settlement.ledger_format import (
    FOLDER,
    HEADER,
    HEADERS,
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
_WAITING_PERIODS = TICKS_PER_DAY // homes.PERIOD_TICKS + 1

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

    A server records every tick while it trusts its clock, award or none, whether it leads or
    stands by. Each home's time goes to a file beside the day's. Only `recent` raises, and only it
    and `close` wait for the disk.
    """

    def __init__(self, state: Path) -> None:
        self.folder = state / FOLDER
        # While the disk is full, the newest day waits here.
        self._waiting: deque[Entry] = deque(maxlen=TICKS_PER_DAY)
        self._periods: dict[str, Period] = {}
        self._homes, self._periods_lock = HomeCounter(), threading.Lock()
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
        phase: str = "",
    ) -> None:
        """Note one tick. None stands for what is not known.

        `assigned_kw` is 0 where there is nothing to score: with no award, or in a peak event.
        Under an award it is the award's, even while the signal is stale. `power_kw` is measured
        before this tick's commands. `schedule` is the one in force: its awards are what an outage
        is charged for. With None, or with `awards` None, the last `assigned_kw` is open-ended.
        """
        figures = signal, baseline_kw, assigned_kw, target_kw, power_kw
        self._waiting.append(Entry(int(tick), *figures, *(schedule or Schedule()).duties, phase))
        self._write_soon()

    def record_homes(self, tick: int, names: Sequence[str], states: BoolRows) -> None:
        """Note one tick of `home_states`."""
        self._keep_periods(self._homes.count(tick, names, states))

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
        rows = Entries.of(entries).standing().tolist()
        past = [entries[row] for row in rows if entries[row].tick <= entries[-1].tick]
        return past[-TICKS_PER_HOUR - 1 :]

    def close(self) -> None:
        """Write what waits, unless the disk takes seconds over it."""
        self._keep_periods(self._homes.unsaved())
        self._closing.set()
        self._wake.set()
        if self._writer.ident is not None:
            self._writer.join(_CLOSE_S)

    def _keep_periods(self, periods: list[Period]) -> None:
        for period in periods:
            with self._periods_lock:
                self._periods[period.id] = period
                if len(self._periods) > _WAITING_PERIODS:
                    del self._periods[next(iter(self._periods))]
            self._write_soon()

    def _write_soon(self) -> None:
        if self._writer.ident is None:
            self._writer.start()
        self._wake.set()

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
                self._save_periods()
                self._fault = None
            except (OSError, sqlite3.Error, InputError) as error:
                if self._fault is None:
                    log.error("cannot write the ledger", extra={"cause": str(error)})
                self._fault = getattr(error, "strerror", None) or str(error)
                day.close()
                self._closing.wait(_RETRY_S)
            self._writing_since = None
        day.close()

    def _save_periods(self) -> None:
        with self._periods_lock:
            periods = list(self._periods.values())
        for period in periods:
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            try:
                homes.save_period(self.folder, period)
            except sqlite3.DatabaseError as error:
                # A full disk or a lock is a subclass. Damage is the class itself.
                if type(error) is not sqlite3.DatabaseError:
                    raise
                _set_aside(self.folder / file_name(period.first_tick, homes.SUFFIX))
                homes.save_period(self.folder, period)
            with self._periods_lock:
                if self._periods.get(period.id) is period:
                    del self._periods[period.id]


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
            changed = last is None or entry.duties != last.duties or entry.tick <= last.tick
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
    content = path.read_bytes() if path.exists() else b""
    whole = content[: content.rfind(b"\n") + 1]
    # After an upgrade, the day goes on under the older header: each line has its own version.
    if whole and not whole.startswith(tuple(f"{one}\n".encode() for one in HEADERS.values())):
        _set_aside(path)
        whole = b""
    file = path.open("ab", buffering=0)
    try:
        file.truncate(len(whole))
        if not whole:
            _write(file, f"{HEADER}\n".encode())
    except OSError:
        file.close()
        raise
    return file


def _set_aside(path: Path) -> None:
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    aside = path.rename(path.with_name(f"{path.name}.damaged-{stamp}"))
    log.error("a damaged ledger was set aside", extra={"file": str(aside)})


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
