"""The aggregator as a VEN: linked to the VTN while it leads, with its answers in the schedule."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

from aggregator_server.market.commitments import PeakEvent
from aggregator_server.openadr.answers import Answer, answer_all
from aggregator_server.openadr.events import Request
from aggregator_server.openadr.link import Link
from aggregator_server.openadr.settings import OpenAdrSettings
from aggregator_server.schedules.entries import Entry, events_of, iso
from aggregator_server.schedules.keeper import ScheduleKeeper

# Before starting again a link that has ended by itself.
_REST_TICKS = 5

log = logging.getLogger(__name__)


class Ven:
    """`can_keep` is the forecast, which gives None until it has heard enough of the fleet."""

    def __init__(
        self,
        keeper: ScheduleKeeper,
        can_keep: Callable[[PeakEvent], bool | None],
        leading: Callable[[], bool],
        counters: Counter[str],
        warn: Callable[[str, str | None], None],
    ) -> None:
        #: What it reports; None while that is not known.
        self.power_kw: float | None = None
        self._keeper, self._can_keep, self._leading = keeper, can_keep, leading
        self._counters, self._warn = counters, warn
        self._settings: OpenAdrSettings | None = None
        self._renew = False
        self._failure: str | None = None

    def configure(self, settings: OpenAdrSettings | None) -> None:
        """It registers afresh even if they are the same, since a certificate may be new."""
        self._settings, self._renew = settings, True
        if settings is None:
            self._record({})

    async def keep(self) -> None:
        """Until cancelled."""
        tick_s = self._keeper.tick_s
        link = Link(self.decide, lambda: self.power_kw, self._report, tick_s)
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

    async def decide(self, requests: Sequence[Request]) -> dict[str, bool]:
        """Whether to opt in, by event id. What it promises is saved before the VTN is told."""
        if not (self._settings and self._leading()):
            return {}
        book = self._keeper.book
        listed = book.market.entries if book.market else ()
        scheduled = [entry for entry in listed if entry.kind == "event"]
        answers, waiting = answer_all(
            requests, book.openadr.answers, scheduled, self._forecast, time.time()
        )
        self._record(answers)
        await self._keeper.save()
        refused = {name for name, answer in answers.items() if answer.refusal}
        return {
            r.event_id: r.event_id not in refused for r in requests if r.event_id not in waiting
        }

    def _report(self, failure: str | None) -> None:
        facts = {"url": self._settings and self._settings.vtn_url}
        if failure is None:
            self._counters["openadr_registrations"] += 1
            log.info("registered with the VTN", extra=facts)
        elif failure != self._failure:
            log.warning("not registered with the VTN", extra=facts | {"cause": failure})
        self._failure = failure
        self._warn("openadr", failure and f"Not registered with the VTN: {failure}")

    def _forecast(self, shed: Entry) -> bool | None:
        events = events_of([shed], self._keeper.tick_s)
        return self._can_keep(events[0]) if events else False

    def _record(self, answers: Mapping[str, Answer]) -> None:
        book = self._keeper.book
        before = book.openadr.answers
        for name, answer in answers.items():
            if answer != before.get(name):
                self._tell(name, answer)
        for name, answer in before.items():
            if name not in answers and answer.shed and answer.shed.end_s > time.time():
                self._counters["openadr_cancelled"] += 1
                log.info("an event is cancelled", extra={"event_id": name})
        if answers != before:
            self._keeper.put(book.but(openadr=book.openadr.revised(answers)))

    def _tell(self, name: str, answer: Answer) -> None:
        facts: dict[str, object] = {"event_id": name, "modification": answer.modification}
        if answer.refusal:
            self._counters["openadr_opted_out"] += 1
            log.warning("opted out of an event", extra=facts | {"cause": answer.refusal})
            return
        if shed := answer.shed:
            facts |= {"start": iso(shed.start_s), "end": iso(shed.end_s), "kw": shed.power_kw}
        self._counters["openadr_opted_in"] += 1
        log.info("opted in to an event", extra=facts | {"sheds": shed is not None})
