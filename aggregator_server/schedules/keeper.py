"""Keeping the schedule in force: taking new ones, refusing bad ones, saving it and sharing it."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

from pydantic import ValidationError

from aggregator_server.market.commitments import Schedule
from aggregator_server.schedules.book import Book, MarketPart
from aggregator_server.schedules.entries import iso
from aggregator_server.schedules.table import read_schedule
from aggregator_server.schedules.topic import decode_schedule
from feedersafe.errors import InputError
from feedersafe.server.state_folder import StateFolder
from feedersafe.system.files import file_stamp

FILE = "schedule.json"
# One that is dated far ahead would shut out all that are issued until then.
_MAX_LEAD_S = 60

#: A file; `topic`, to wait for one; `none`, for no market; None, for none until the topic has one.
Setting = Literal["topic", "none"] | Path | None
_Signature = tuple[int, ...] | None

log = logging.getLogger(__name__)


class ScheduleKeeper:
    def __init__(
        self,
        setting: Setting,
        tick_s: float,
        state: StateFolder | None,
        counters: Counter[str],
        warn: Callable[[str, str | None], None],
    ) -> None:
        self.book = self._saved = (state.read(FILE, Book) if state else None) or Book()
        #: The book in ticks. It is the same object until the book changes.
        self.schedule: Schedule = self.book.schedule(tick_s)
        self.tick_s, self._state, self._counters, self._warn = tick_s, state, counters, warn
        self._setting, self._read_as = setting, _signature(setting)
        self._leaders: MarketPart | None = None
        self._shared: dict[str, Any] | None = None
        self._heard: object = None
        self._saving, self._changed = asyncio.Lock(), asyncio.Event()
        self._warn_of_overlaps()
        try:
            self._use(setting, _read(setting))
        except InputError as error:
            if not (self.book.market and self.book.market.source == "file"):
                raise
            self._refuse(error)

    def put(self, book: Book) -> None:
        if book != self.book:
            self.book, self.schedule, self._shared = book, book.schedule(self.tick_s), None
            self._changed.set()
            self._warn_of_overlaps()
            awards, events = self.schedule.awards, self.schedule.events
            facts = {"awards": None if awards is None else len(awards), "events": len(events)}
            log.info("the schedule has changed", extra=facts)

    def take(self, topic: str, payload: bytes, retained: bool) -> None:
        """A message from the topic."""
        if not payload:  # It only clears what the broker has retained.
            return
        try:
            self._take(payload, retained)
        except InputError as error:
            self._refuse(InputError(f"{topic}: {error}"))

    async def reload(self, setting: Setting) -> None:
        """Put another setting in force, or raise `InputError` and change nothing."""
        signature = await asyncio.to_thread(_signature, setting)
        self._use(setting, await asyncio.to_thread(_read, setting))
        self._read_as = signature

    async def watch(self) -> None:
        """Read the file again once it has changed and then lain still for a tick."""
        before: _Signature = None
        while True:
            await asyncio.sleep(self.tick_s)
            if not isinstance(path := self._setting, Path):
                continue
            signature = await asyncio.to_thread(_signature, path)
            if signature == before != self._read_as:
                self._read_as = signature
                try:
                    market = await asyncio.to_thread(_read, path)
                except Exception as error:  # No file may stop a server that is running.
                    self._refuse(error)
                else:
                    if path == self._setting:
                        self._use(path, market)
            before = signature

    async def keep_saved(self) -> None:
        try:
            while True:
                await self._changed.wait()
                self._changed.clear()
                if not await asyncio.shield(self.save()):
                    self._changed.set()
                    await asyncio.sleep(self.tick_s)
        finally:
            await self.save()

    async def save(self) -> bool:
        """Whether the disk now has the book, or there is no state to hold it."""
        async with self._saving:
            if self._state and (book := self.book) is not self._saved:
                values = {"format_version": Book.VERSION, **book.model_dump(mode="json")}
                try:
                    await asyncio.to_thread(self._state.write, FILE, values)
                except InputError as error:
                    log.error("cannot save", extra={"cause": str(error)})
                    self._warn("schedule_saving", f"A restart would lose the schedule: {error}")
                    return False
                self._saved = book
                self._warn("schedule_saving", None)
        return True

    def share(self) -> dict[str, Any]:
        """The book, for the party's other processes."""
        if self._shared is None:
            self._shared = self.book.model_dump(mode="json")
        return self._shared

    def adopt(self, shared: object, from_leader: bool) -> None:
        """Take what is later in another process's book. Of files, the leader's counts."""
        if (shared, from_leader) == self._heard:
            return
        self._heard = shared, from_leader
        try:
            other, book = Book.model_validate(shared), self.book
        except ValidationError as error:
            log.warning("dropped a peer's schedule", extra={"cause": error.errors()[0]["msg"]})
            return
        if other.openadr.revision > book.openadr.revision:
            book = book.but(openadr=other.openadr)
        theirs = other.market
        if theirs and theirs.source == "topic" and self._takes_topic:
            if book.market is None or theirs.issued_s > book.market.issued_s:
                book = book.but(market=theirs)
        # Only as it changes, or a leader that is about to read a new file would undo it here.
        elif from_leader and theirs != self._leaders:
            self._leaders = theirs
            if theirs and theirs.source == "file" and isinstance(self._setting, Path):
                book = book.but(market=theirs)
        self.put(book)

    @property
    def _takes_topic(self) -> bool:
        return self._setting in (None, "topic")

    def _take(self, payload: bytes, retained: bool) -> None:
        if not self._takes_topic:
            if retained:
                return
            raise InputError(f"is not used, since the setting `schedule` is {self._setting}")
        issued_s, entries = decode_schedule(payload)
        if issued_s > time.time() + _MAX_LEAD_S:
            raise InputError(f"time: {iso(issued_s)} is yet to come; give the time of issue")
        if (old := self.book.market) and issued_s < old.issued_s:
            if retained:
                return
            raise InputError(
                f"time: it was issued at {iso(issued_s)}, before the one in force, "
                f"at {iso(old.issued_s)}"
            )
        self._accept(MarketPart(source="topic", issued_s=issued_s, entries=entries))

    def _use(self, setting: Setting, from_file: MarketPart | None) -> None:
        self._setting, market = setting, self.book.market
        if not (self._takes_topic and market and market.source == "topic" and market.issued_s):
            market = MarketPart(source="topic") if setting == "topic" else from_file
        self._accept(market)

    def _accept(self, market: MarketPart | None) -> None:
        self._counters["schedules"] += market != self.book.market
        self._warn("schedule", None)
        self.put(self.book.but(market=market))

    def _refuse(self, error: Exception) -> None:
        known = isinstance(error, InputError)
        log.error("schedule refused", extra={"cause": str(error)}, exc_info=not known)
        self._counters["schedules_refused"] += 1
        self._warn("schedule", f"The old schedule stays in force: {error}")

    def _warn_of_overlaps(self) -> None:
        starts = [iso(one.start_s) for one in self.book.events()[1] if one.end_s > time.time()]
        text = f"The event from {', '.join(starts[:5])} is left out: it overlaps one from the VTN."
        self._warn("schedule_overlap", text if starts else None)
        if starts:
            log.warning("an event is left out for one from the VTN", extra={"starts": starts})


def _read(setting: Setting) -> MarketPart | None:
    if not isinstance(setting, Path):
        return None
    entries, notes = read_schedule(setting)
    for note in notes:
        log.info("a note on the schedule", extra={"note": note})
    return MarketPart(source="file", entries=entries)


def _signature(setting: Setting) -> _Signature:
    return file_stamp(setting) if isinstance(setting, Path) else None
