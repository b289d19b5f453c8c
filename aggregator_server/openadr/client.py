"""One registration with a VTN, through `openleadr`.

Its client registers, polls and reports. Its handlers for events are not used: they cannot put off
an answer, and they miss an event that is cancelled by being left out. So the two public methods
that fetch events are overridden, and hand over the VTN's whole list.
"""

import asyncio
import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

from openleadr import OpenADRClient, objects

from aggregator_server.openadr.events import read_event
from aggregator_server.openadr.link import Decide
from aggregator_server.openadr.settings import OpenAdrSettings

MAX_EVENTS = 1000
_OK = 200
_MAX_CAUSE = 300
_NOTHING: tuple[None, dict[str, Any]] = None, {}
_LONGEST_SAMPLE = timedelta(hours=1)


class _Complaints(logging.Handler):
    """`openleadr` tells why a request failed only in its log, with the whole message in it."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.count, self.last = 0, ""

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage().partition(" with data <")[0]
        if "No RegistrationID" not in text:
            self.count, self.last = self.count + 1, text[:_MAX_CAUSE]


class Session(OpenADRClient):  # type: ignore[misc]
    def __init__(
        self,
        settings: OpenAdrSettings,
        decide: Decide,
        power_kw: Callable[[], float | None],
        shortest_sample_s: int,
    ) -> None:
        super().__init__(
            ven_name=settings.ven_name,
            vtn_url=settings.vtn_url,
            ven_id=settings.ven_id,
            cert=settings.cert,
            key=settings.key,
            ca_file=settings.ca_file,
            vtn_fingerprint=settings.vtn_fingerprint,
            disable_signature=not settings.sign_messages,
            show_fingerprint=False,
        )
        #: Called with the cause when the VTN does not take an answer, which is then sent again.
        self.on_unanswered: Callable[[str], object] = lambda _: None
        self._settings, self._decide, self._power_kw = settings, decide, power_kw
        self._complaints = _Complaints()
        self._ended: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self._owes_answers = False
        self._offer_report(timedelta(seconds=shortest_sample_s))

    async def keep(self, on_registered: Callable[[], object]) -> str:
        """Run until the VTN is lost, and say why."""
        library = logging.getLogger("openleadr")
        library.addHandler(self._complaints)
        try:
            await self.run()
            if not self.registration_id:
                self._end(self._complaints.last or "the VTN refused the registration")
            if not self._ended.done():
                on_registered()
            return await self._ended
        finally:
            self._end("stopped")
            with suppress(
                AttributeError
            ):  # It has no connection to close before its first request.
                await self.stop()
            library.removeHandler(self._complaints)

    async def poll(self) -> tuple[str | None, dict[str, Any]]:
        """A poll that fails may have held an event, so any failure ends the session."""
        if self._ended.done():
            return _NOTHING
        try:
            kind, message = await super().poll()
            if kind == "oadrRequestReregistration":
                await self.send_response("EiRegisterParty")
                self._end("the VTN asked for a new registration")
            elif kind == "oadrCancelPartyRegistration":
                await self.on_cancel_party_registration(message)
                if not self.registration_id:
                    self._end("the VTN cancelled the registration")
            elif self._is_good(kind, message):
                if kind == "oadrDistributeEvent":
                    await self._answer(message)
                elif kind != "oadrResponse":
                    return kind, message
                elif self._owes_answers:
                    await self.sync_events()
        except Exception as error:  # The library's scheduler would only log it.
            self._end(repr(error))
        return _NOTHING

    async def sync_events(self) -> None:
        kind, message = await self.request_event()
        if not self._is_good(kind, message):
            return
        if kind in ("oadrDistributeEvent", "oadrResponse"):
            await self._answer(message)
        else:
            self._end(f"the VTN sent {kind} in place of its events")

    async def _answer(self, message: Mapping[str, Any]) -> None:
        events = message.get("events") or ()
        if len(events) > MAX_EVENTS:
            return self._end(f"the VTN lists over {MAX_EVENTS:,} events")
        requests = [read_event(event, self._settings, str(self.ven_id)) for event in events]
        opts, complaints = await self._decide(requests), self._complaints.count
        for request in requests:
            if request.event_id in opts and request.wants_answer and request.status != "completed":
                opt = "optIn" if opts[request.event_id] else "optOut"
                await self.created_event(
                    message["request_id"], request.event_id, opt, request.modification
                )
        if failed := self._complaints.count > complaints:
            self.on_unanswered(self._complaints.last)
        self._owes_answers = failed or any(one.event_id not in opts for one in requests)

    def _is_good(self, kind: str | None, message: Mapping[str, Any]) -> bool:
        if kind is None or message.get("response", {}).get("response_code", _OK) != _OK:
            self._end(self._complaints.last or "the VTN does not answer")
        return not self._ended.done()

    def _end(self, cause: str) -> None:
        if not self._ended.done():
            self._ended.set_result(cause)

    def _offer_report(self, shortest: timedelta) -> None:
        supply = objects.PowerAttributes(hertz=60, voltage=240, ac=True)
        self.add_report(
            self._sample,
            resource_id=self._settings.resource_id,
            report_specifier_id="fleet-power",
            r_id="power",
            measurement=objects.Measurement(
                name="powerReal",
                description="RealPower",
                unit="W",
                scale="k",
                power_attributes=supply,
            ),
            scale="k",
            reading_type="Summed",
            report_duration=_LONGEST_SAMPLE,
            sampling_rate=objects.SamplingRate(shortest, _LONGEST_SAMPLE, on_change=False),
        )

    def _sample(self) -> list[tuple[datetime, float]]:
        power_kw = self._power_kw()
        return [] if power_kw is None else [(datetime.now(UTC), round(power_kw, 3))]
