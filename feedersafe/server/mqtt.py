"""A server's connection to the broker: it reconnects for ever, and queues nothing that goes stale.

Everything travels at QoS 0. A message is handed over as it is read, so a slow reader pushes back
on the broker. What is published in one turn of the event loop is sent or dropped as one batch.
"""

import asyncio
import itertools
import logging
import random
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion

from feedersafe.server.credentials import Address, Credentials
from feedersafe.server.mqtt_session import LoginError, Receiver, Session, SessionError

KEEPALIVE_S = 10
_RETRY_S = (0.1, 2.0)
# A password that was issued a moment ago is refused until the broker has read its files again.
_REFUSAL_PATIENCE_S = 3.0
# A broker that is starting may never answer a login, and a busy one answers late.
_LOGIN_TIMEOUT_S = (2.0, 10.0)

log = logging.getLogger(__name__)


class Connection:
    """`async with connection.kept():` keeps it up. `will` is a topic and a payload."""

    def __init__(
        self,
        credentials: Credentials,
        subscriptions: Sequence[str] = (),
        receive: Receiver = lambda *_: None,
        *,
        client_id: str | None = None,
        will: tuple[str, bytes] | None = None,
        keepalive_s: int = KEEPALIVE_S,
    ) -> None:
        #: Set while connected and subscribed.
        self.ready = asyncio.Event()
        self.on_connect: Callable[[], object] = lambda: None
        self.on_loss: Callable[[], object] = lambda: None
        self.connections = 0
        #: Messages that were dropped for want of a connection, or of room.
        self.unsent = 0
        #: Why the last connection, or attempt at one, ended.
        self.failure = ""
        #: Whether the broker refuses the login, and has done so for a few seconds.
        self.refused = False
        self._credentials = credentials
        self._tls = credentials.tls_context()
        self._subscriptions = list(subscriptions)
        self._receive = receive
        self._client_id = client_id or credentials.user
        self._will = will
        self._keepalive_s = keepalive_s
        self._refused_since: float | None = None
        self._session: Session | None = None
        self._batch: list[tuple[str, bytes]] = []

    def publish(self, topic: str, payload: bytes) -> None:
        """Send at the end of this turn of the event loop, or not at all."""
        if not self._batch:
            asyncio.get_running_loop().call_soon(self._flush)
        self._batch.append((topic, payload))

    @asynccontextmanager
    async def kept(self) -> AsyncIterator["Connection"]:
        task = asyncio.create_task(self._run())
        try:
            yield self
        finally:
            self._flush()
            task.cancel()
            await asyncio.wait([task])
            if not task.cancelled():
                task.result()

    def _flush(self) -> None:
        batch, self._batch = self._batch, []
        if batch and not (self._session and self._session.send(batch)):
            self.unsent += len(batch)

    async def _run(self) -> None:
        wait_s, timeout_s = _RETRY_S[0], _LOGIN_TIMEOUT_S[0]
        for address in itertools.cycle(self._credentials.addresses):
            before, began = self.failure, asyncio.get_running_loop().time()
            try:
                await self._stay_connected(address, timeout_s)
            except SessionError as error:
                self._note_failure(error)
            took_s = asyncio.get_running_loop().time() - began
            if self.ready.is_set():
                timeout_s = _LOGIN_TIMEOUT_S[0]
                self.ready.clear()
                log.warning("lost the broker", extra={"url": address.url, "cause": self.failure})
                self.on_loss()
            else:
                if took_s >= timeout_s:
                    timeout_s = min(1.5 * timeout_s, _LOGIN_TIMEOUT_S[1])
                if self.failure != before:
                    log.warning("cannot connect", extra={"url": address.url, "cause": self.failure})
            # Two servers with one name evict each other, and must not do so at full speed.
            wait_s = _RETRY_S[0] if took_s > _RETRY_S[1] else min(2 * wait_s, _RETRY_S[1])
            await asyncio.sleep(wait_s * random.uniform(0.5, 1))

    def _note_failure(self, error: SessionError) -> None:
        now = asyncio.get_running_loop().time()
        since = (self._refused_since or now) if isinstance(error, LoginError) else None
        self.failure, self._refused_since = str(error), since
        self.refused = since is not None and now - since >= _REFUSAL_PATIENCE_S

    async def _stay_connected(self, address: Address, timeout_s: float) -> None:
        session = Session(self._new_client(), self._receive)
        try:
            await session.open(address, self._keepalive_s, timeout_s)
            if self._subscriptions:
                await session.subscribe(self._subscriptions, timeout_s)
            self._session, self.failure, self.refused = session, "", False
            self._refused_since = None
            self.connections += 1
            self.ready.set()
            log.info("connected", extra={"url": address.url})
            self.on_connect()
            await session.keep()
        finally:
            self._session = None
            session.close()

    def _new_client(self) -> paho.Client:
        client = paho.Client(
            CallbackAPIVersion.VERSION2, self._client_id, reconnect_on_failure=False
        )
        client.username_pw_set(self._credentials.user, self._credentials.password or None)
        if self._tls:
            client.tls_set_context(self._tls)
        if self._will:
            client.will_set(*self._will)
        return client
