"""The VEN's side of OpenADR 2.0b: it registers, polls, answers events and sends reports.

`openleadr`'s own client is not used. It cannot put off an answer or give one a response code, it
misses an event that is cancelled by being left out, and it changes ids that look like numbers.
"""

import asyncio
import math
import random
import time
import uuid
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from xml.etree.ElementTree import Element

from aggregator_server.openadr import reports
from aggregator_server.openadr.events import (
    Code,
    find_all,
    name_of,
    read_event,
    seconds_at,
    text_at,
)
from aggregator_server.openadr.link import Decide
from aggregator_server.openadr.reports import Subscription, Values
from aggregator_server.openadr.settings import OpenAdrSettings
from aggregator_server.openadr.transport import Transport, VtnError

MAX_EVENTS = 1000
_MAX_SUBSCRIPTIONS = 100
#: The wait after a failure, at first and at most.
_RETRY_TICKS = (1, 30)
_SHORTEST_SAMPLE_TICKS = 5
_USUAL_POLL_S, _LONGEST_POLL_S = 10, 86_400
#: For a message that keeps failing while polls succeed.
_TRIES = 5


@dataclass
class _Message:
    """One about reports, which waits its turn and is sent again if it does not arrive."""

    kind: str
    values: Values
    tries: int


class Session:
    """A registration lasts until the VTN ends it, since a new one deletes its report requests.

    `say` is given `registered`; `failure`, which is None once it has passed; and `undelivered`.
    """

    def __init__(
        self, settings: OpenAdrSettings, tick_s: float, decide: Decide, say: Callable[..., None]
    ) -> None:
        self._settings, self._tick_s, self._decide, self._say = settings, tick_s, decide, say
        self._vtn = Transport(settings)
        self._shortest_sample_s = math.ceil(_SHORTEST_SAMPLE_TICKS * tick_s)
        self._ven_id, self._registration_id = settings.ven_id, ""
        self._is_registered = self._has_offered = False
        #: False while a list of events may have been missed, or an answer is owed.
        self._has_events = False
        self._poll_s, self._poll_at = float(_USUAL_POLL_S), 0.0
        self._subscriptions: dict[str, Subscription] = {}
        self._outbox = deque[_Message]()

    def sample(self, power_kw: float | None) -> None:
        """Call this in every tick."""
        for subscription in self._subscriptions.values():
            subscription.sample(time.time(), power_kw)

    async def keep(self) -> None:
        """Until cancelled."""
        wait_ticks = 0
        try:
            while True:
                try:
                    await self._turn()
                except Exception as error:  # Nothing that a VTN sends may end the link.
                    failure = error if isinstance(error, VtnError) else VtnError(repr(error))
                    self._say(failure=str(failure))
                    self._is_registered &= failure.code != Code.NOT_REGISTERED
                    self._has_events, self._poll_at = False, 0.0
                    wait_ticks = min(max(2 * wait_ticks, _RETRY_TICKS[0]), _RETRY_TICKS[1])
                    wait_s = wait_ticks * self._tick_s * random.uniform(0.5, 1)
                    await asyncio.sleep(max(wait_s, failure.retry_after_s))
                else:
                    if wait_ticks:
                        self._say(failure=None)
                    wait_ticks = 0
                    await asyncio.sleep(min(self._tick_s, 1))
        finally:
            await self._vtn.close()

    async def _turn(self) -> None:
        if not self._is_registered:
            await self._register()
        if time.monotonic() >= self._poll_at:
            self._poll_at = time.monotonic() + self._poll_s
            await self._poll()
            if not self._has_events:
                await self._request_events()
            if not self._has_offered:
                await self._offer_report()
        self._queue_reports()
        await self._empty_outbox()

    async def _send(self, service: str, kind: str, **values: Any) -> Element | None:
        values = {"ven_id": self._ven_id, "request_id": str(uuid.uuid4())} | values
        return await self._vtn.send(service, kind, **values)

    async def _register(self) -> None:
        """With the ids that the VTN knows us by, if any, so that it renews the registration."""
        if not self._registration_id:
            self._take_ids(await self._send("EiRegisterParty", "oadrQueryRegistration"))
        try:
            answer = await self._send(
                "EiRegisterParty",
                "oadrCreatePartyRegistration",
                registration_id=self._registration_id or None,
                ven_name=self._settings.ven_name,
                profile_name="2.0b",
                transport_name="simpleHttp",
                transport_address="",
                http_pull_model=True,
                report_only=False,
                xml_signature=self._vtn.signs,
            )
        except VtnError as error:
            if error.code:
                self._forget_registration()
            raise
        if answer is None or not text_at(answer, "registrationID"):
            self._forget_registration()
            raise VtnError("it refused the registration")
        self._take_ids(answer)
        asked_s = seconds_at(answer, "oadrRequestedOadrPollFreq/duration")
        self._poll_s = min(asked_s or _USUAL_POLL_S, _LONGEST_POLL_S)
        self._is_registered, self._has_offered, self._has_events = True, False, False
        self._poll_at = 0.0
        self._say(registered=True)

    def _take_ids(self, answer: Element | None) -> None:
        if answer is not None and (registration_id := text_at(answer, "registrationID")):
            if registration_id != self._registration_id:
                self._forget_registration()
            self._registration_id = registration_id
            self._ven_id = text_at(answer, "venID") or self._ven_id

    def _forget_registration(self) -> None:
        self._ven_id, self._registration_id, self._is_registered = self._settings.ven_id, "", False
        self._subscriptions.clear()
        self._outbox.clear()

    async def _poll(self) -> None:
        try:
            message = await self._send("OadrPoll", "oadrPoll")
        except VtnError as error:
            # The only id in a poll is ours.
            self._is_registered &= error.code != Code.INVALID_ID
            raise
        if message is None:
            return
        match name_of(message):
            case "oadrDistributeEvent":
                await self._answer_events(message)
            case "oadrCreateReport":
                self._subscribe(message, text_at(message, "requestID"))
            case "oadrCancelReport":
                self._unsubscribe(message)
            case "oadrRegisterReport":
                response = _response(text_at(message, "requestID"))
                self._queue("oadrRegisteredReport", response=response, report_requests=[])
            case "oadrRequestReregistration":
                with suppress(VtnError):
                    await self._send("EiRegisterParty", "oadrResponse", response=_response(None))
                raise VtnError("it asked for a new registration", Code.NOT_REGISTERED)
            case "oadrCancelPartyRegistration":
                await self._deregister(message)

    async def _deregister(self, message: Element) -> None:
        named = text_at(message, "registrationID")
        is_ours = named == self._registration_id
        response = _response(text_at(message, "requestID"), Code.OK if is_ours else Code.INVALID_ID)
        with suppress(VtnError):
            kind = "oadrCanceledPartyRegistration"
            await self._send("EiRegisterParty", kind, response=response, registration_id=named)
        if is_ours:
            self._forget_registration()
            raise VtnError("it cancelled the registration")

    async def _request_events(self) -> None:
        message = await self._send("EiEvent", "oadrRequestEvent")
        if message is None or name_of(message) not in ("oadrDistributeEvent", "oadrResponse"):
            raise VtnError("it did not answer a request for its events with a list")
        await self._answer_events(message)

    async def _answer_events(self, message: Element) -> None:
        events = find_all(message, "oadrEvent")
        if len(events) > MAX_EVENTS:
            raise VtnError(f"it lists over {MAX_EVENTS:,} events")
        requests = [read_event(event, self._settings, self._ven_id or "") for event in events]
        replies, request_id = await self._decide(requests), text_at(message, "requestID")
        self._has_events = all(reply and not reply.provisional for reply in replies)
        for request, reply in zip(requests, replies, strict=True):
            if reply is None or not request.wants_answer or request.status == "completed":
                continue
            answer = _response(request_id, reply.code, reply.text) | {
                "event_id": request.event_id,
                "modification_number": request.modification,
                "opt_type": "optIn" if reply.opts_in else "optOut",
            }
            try:
                values = {"response": _response(request_id), "event_responses": [answer]}
                await self._send("EiEvent", "oadrCreatedEvent", **values)
            except VtnError as error:
                if error.code == Code.NOT_REGISTERED:
                    raise
                # The answer is given again, to the list as it then is.
                self._has_events = False
                self._say(undelivered=str(error))

    async def _offer_report(self) -> None:
        offer = reports.offer(self._settings.resource_id, self._shortest_sample_s)
        answer = None
        try:
            answer = await self._send("EiReport", "oadrRegisterReport", reports=[offer])
        except VtnError as error:
            if error.code in (None, Code.NOT_REGISTERED):
                raise
            self._say(undelivered=str(error))
        self._has_offered = True
        if answer is not None and find_all(answer, "oadrReportRequest"):
            self._subscriptions.clear()
            self._subscribe(answer, text_at(answer, "eiResponse/requestID"))

    def _subscribe(self, message: Element, request_id: str) -> None:
        code = Code.OK
        for request in find_all(message, "oadrReportRequest"):
            if text_at(request, "reportSpecifier/reportSpecifierID") == "METADATA":
                own = self._settings.resource_id, self._shortest_sample_s
                offer = reports.offer(*own, text_at(request, "reportRequestID"))
                self._queue("oadrRegisterReport", reports=[offer])
                continue
            subscription = Subscription.read(request, self._shortest_sample_s, time.time())
            if isinstance(subscription, Code):
                code = subscription
            elif len(self._subscriptions) < _MAX_SUBSCRIPTIONS:
                self._subscriptions.setdefault(subscription.request_id, subscription)
        self._confirm("oadrCreatedReport", request_id, code)

    def _unsubscribe(self, message: Element) -> None:
        names = [(one.text or "").strip() for one in find_all(message, "reportRequestID")]
        code = Code.OK if all(name in self._subscriptions for name in names) else Code.INVALID_ID
        for subscription in filter(None, map(self._subscriptions.get, names)):
            subscription.has_ended = True
            if text_at(message, "reportToFollow") not in ("true", "1"):
                del self._subscriptions[subscription.request_id]
        self._confirm("oadrCanceledReport", text_at(message, "requestID"), code)

    def _confirm(self, kind: str, request_id: str, code: Code) -> None:
        pending = [{"report_request_id": name} for name in self._subscriptions]
        self._queue(kind, response=_response(request_id, code), pending_reports=pending)

    def _queue(self, kind: str, tries: int = _TRIES, **values: Any) -> None:
        self._outbox.append(_Message(kind, values, tries))

    def _queue_reports(self) -> None:
        for name, subscription in list(self._subscriptions.items()):
            if report := subscription.take_report():
                # Some servers fail on a report with no figure, and nothing is lost by that.
                tries = _TRIES if report["intervals"] else 1
                self._queue("oadrUpdateReport", tries, reports=[report])
            if subscription.has_ended:
                del self._subscriptions[name]

    async def _empty_outbox(self) -> None:
        while self._outbox:
            message = self._outbox.popleft()
            try:
                answer = await self._send("EiReport", message.kind, **message.values)
            except VtnError as error:
                message.tries -= 1
                if error.code in (None, Code.NOT_REGISTERED) and message.tries:
                    self._outbox.appendleft(message)
                    raise
                self._say(undelivered=str(error))
            else:
                for cancellation in () if answer is None else find_all(answer, "oadrCancelReport"):
                    self._unsubscribe(cancellation)


def _response(request_id: str | None, code: int = Code.OK, text: str = "") -> Values:
    text = text or Code(code).name
    return {"request_id": request_id, "response_code": int(code), "response_description": text}
