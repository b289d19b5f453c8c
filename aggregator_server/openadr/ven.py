"""The aggregator as a VEN: linked to the VTN while it leads, with its answers in the schedule."""

import asyncio
import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from aggregator_server.market.commitments import PeakEvent
from aggregator_server.openadr.answers import Answer, Outlook, Reply, answer_all, reply_to
from aggregator_server.openadr.events import Request
from aggregator_server.openadr.link import Link
from aggregator_server.openadr.settings import OpenAdrSettings
from aggregator_server.schedules.entries import Entry, events_of, iso
from aggregator_server.schedules.keeper import ScheduleKeeper
from feedersafe.inputs.text import quoted
from feedersafe.system.files import file_stamp

# Before starting again a link that has ended by itself.
_REST_TICKS = 5

log = logging.getLogger(__name__)


class Ven:
    """`can_keep` and `most_kw` are the forecast. The first gives None until it knows the fleet."""

    def __init__(
        self,
        keeper: ScheduleKeeper,
        can_keep: Callable[[PeakEvent], bool | None],
        most_kw: Callable[[PeakEvent], float],
        leading: Callable[[], bool],
        counters: Counter[str],
        warn: Callable[[str, str | None], None],
    ) -> None:
        #: What it reports; None while that is not known.
        self.power_kw: float | None = None
        self._keeper, self._can_keep, self._leading = keeper, can_keep, leading
        self._most_for_event, self._counters, self._warn = most_kw, counters, warn
        self._settings: OpenAdrSettings | None = None
        self._stamps: list[object] = []
        self._renew = False
        self._failure: str | None = None

    def configure(self, settings: OpenAdrSettings | None) -> None:
        """It registers again only if these settings, or the files that they name, have changed."""
        files = (settings.cert, settings.key, settings.ca_file) if settings else ()
        stamps: list[object] = [file_stamp(path) for path in files if path]
        self._renew |= (settings, stamps) != (self._settings, self._stamps)
        self._settings, self._stamps = settings, stamps
        if settings is None:
            self._tell_changes(self._keeper.book.openadr.answers, {})
            self._put({})

    def observe(self, power_kw: float | None) -> None:
        """Call this in every tick."""
        self.power_kw = power_kw
        self._warn_of_parts()

    async def keep(self) -> None:
        """Until cancelled."""
        tick_s = self._keeper.tick_s
        link = Link(self.decide, lambda: self.power_kw, self._report, self._registered, tick_s)
        while True:
            if self._settings and self._leading():
                self._renew = False
                try:
                    await link.keep(self._settings, lambda: self._leading() and not self._renew)
                except Exception as error:  # The fleet is served whatever becomes of the link.
                    log.exception("the link to the VTN has failed")
                    self._report(repr(error))
                if self._leading() and not self._renew:
                    await asyncio.sleep(_REST_TICKS * tick_s)
            else:
                self._warn("openadr", None)
            await asyncio.sleep(tick_s)

    async def decide(self, requests: Sequence[Request]) -> list[Reply | None]:
        """What it promises is saved before the VTN is told, and what it cannot save it refuses."""
        if not (self._settings and self._leading()):
            return [None] * len(requests)
        takes_parts, is_saved = self._settings.take_parts, await self._keeper.save()
        book = self._keeper.book
        before = book.openadr.answers
        listed = book.market.entries if book.market else ()
        scheduled = [entry for entry in listed if entry.kind == "event"]
        outlook = Outlook(time.time(), self._forecast, self._most_kw, scheduled, takes_parts)
        if is_saved:
            answers, waiting = answer_all(requests, before, outlook)
            self._put(answers)
            is_saved = await self._keeper.save()
        if not is_saved:
            answers, waiting = answer_all(requests, before, replace(outlook, can_save=False))
            self._put(answers)
        self._tell_changes(before, answers)
        return [
            None
            if request.event_id in waiting
            else reply_to(request, answers.get(request.event_id), outlook.now_s)
            for request in requests
        ]

    def _report(self, failure: str | None) -> None:
        facts = {"url": self._settings and self._settings.vtn_url}
        if failure is None:
            log.info("the VTN answers again", extra=facts)
        elif failure != self._failure:
            log.warning("the link to the VTN is down", extra=facts | {"cause": failure})
        self._failure = failure
        self._warn("openadr", failure and f"The link to the VTN is down: {failure}")

    def _registered(self) -> None:
        self._counters["openadr_registrations"] += 1
        self._warn("openadr", None)
        facts = {"url": self._settings and self._settings.vtn_url}
        log.info("registered with the VTN", extra=facts)

    def _forecast(self, shed: Entry) -> bool | None:
        events = events_of([shed], self._keeper.tick_s)
        return self._can_keep(events[0]) if events else False

    def _most_kw(self, shed: Entry) -> float:
        events = events_of([shed], self._keeper.tick_s)
        return self._most_for_event(events[0]) if events else math.inf

    def _put(self, answers: Mapping[str, Answer]) -> None:
        book = self._keeper.book
        if answers != book.openadr.answers:
            self._keeper.put(book.but(openadr=book.openadr.revised(answers)))

    def _tell_changes(self, before: Mapping[str, Answer], answers: Mapping[str, Answer]) -> None:
        for name, answer in answers.items():
            if not answer.cancelled and answer != before.get(name):
                self._tell(name, answer)
        for name, old in before.items():
            was_due = old.shed and old.shed.end_s > time.time() and not old.cancelled
            if was_due and (name not in answers or answers[name].cancelled):
                self._counters["openadr_cancelled"] += 1
                log.info("an event is cancelled", extra={"event_id": name})

    def _tell(self, name: str, answer: Answer) -> None:
        facts: dict[str, object] = {"event_id": name, "modification": answer.modification}
        if answer.refusal:
            self._counters["openadr_opted_out"] += 1
            log.warning("opted out of an event", extra=facts | {"cause": answer.refusal})
            return
        if shed := answer.shed:
            facts |= {"start": iso(shed.start_s), "end": iso(shed.end_s), "kw": shed.power_kw}
        self._counters["openadr_opted_in"] += 1
        facts |= {"sheds": shed is not None, "takes": answer.shortfall() or "all"}
        log.info("opted in to an event", extra=facts)

    def _warn_of_parts(self) -> None:
        """For as long as the VTN wants an event of which the fleet takes only a part."""
        parts = [
            f"Of the event {quoted(name)}, the fleet takes {shortfall}."
            for name, answer in self._keeper.book.openadr.answers.items()
            if answer.asked and answer.asked.end_s > time.time()
            if (shortfall := answer.shortfall())
        ]
        self._warn("openadr_part", " ".join(parts[:3]) or None)
