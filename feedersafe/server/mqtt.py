"""A server's connection to the broker: it reconnects for ever, and queues nothing that goes stale.

Everything travels at QoS 0. A message is handed over as it is read, so a slow reader pushes back
on the broker. What is published in one turn of the event loop is sent or dropped as one batch.

`Connection` is what a server holds. Each login is a `Session`, in which the event loop drives a
paho-mqtt client. aiomqtt would do that for us, but sends ten times as slowly and queues what it
reads: see docs/performance.md.
"""

import asyncio
import itertools
import logging
import random
import socket
import ssl
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from typing import Any

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from feedersafe.server.credentials import Address, Credentials

KEEPALIVE_S = 10
_RETRY_S = (0.1, 2.0)
# A password that was issued a moment ago is refused until the broker has read its files again.
_REFUSAL_PATIENCE_S = 3.0
# A broker that is starting may never answer a login, and a busy one answers late.
_LOGIN_TIMEOUT_S = (2.0, 10.0)
#: Batches that may wait for a broker that has stopped reading. Later ones are dropped.
MAX_WAITING_BATCHES = 32
# So that a flood cannot keep a tick waiting.
_READS_PER_TURN = 100
_PING_CHECK_S = 1.0
_GOODBYE_S = 1.0
_UNKNOWN_LOGIN = ("Bad user name or password", "Not authorized")
_CLOSED = "the connection was closed"
_SILENT = "no answer from the broker"

#: Takes the topic, the payload, and whether the broker had retained it.
Receiver = Callable[[str, bytes, bool], object]

log = logging.getLogger(__name__)


class SessionError(Exception):
    """Why a session ended, or did not begin."""


class LoginError(SessionError):
    """The broker is up, and does not know this user and password."""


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


class Session:
    """`open`, then `keep`, and always `close`. `client` has its login set, and no connection."""

    def __init__(self, client: paho.Client, receive: Receiver) -> None:
        self._client, self._receive = client, receive
        self._loop = asyncio.get_running_loop()
        self._socket: socket.socket | None = None
        self._ended: asyncio.Future[str] = self._loop.create_future()
        self._answer: asyncio.Future[list[ReasonCode]] = self._loop.create_future()
        #: The last message of each batch that is not known to have left.
        self._waiting: deque[paho.MQTTMessageInfo] = deque()
        self._heard = 0

    async def open(self, address: Address, keepalive_s: int, timeout_s: float) -> None:
        """Connect and log in. The broker has `timeout_s` to answer."""
        client = self._client
        # The look-up and the handshakes block, and their thread cannot be cancelled.
        connecting = self._loop.run_in_executor(
            None, client.connect, address.host, address.port, keepalive_s
        )
        connecting.add_done_callback(self._attach)
        await self._first(connecting, None)
        if (code := (await self._first(self._answer, timeout_s))[0]).is_failure:
            kind = LoginError if code in _UNKNOWN_LOGIN else SessionError
            raise kind(f"the broker refused the login: {code}")

    async def subscribe(self, topics: Sequence[str], timeout_s: float) -> None:
        self._answer = self._loop.create_future()
        self._client.subscribe([(topic, 0) for topic in topics])
        for topic, code in zip(topics, await self._first(self._answer, timeout_s), strict=False):
            if code.is_failure:
                raise SessionError(f"the broker does not let this user read {topic}")

    async def keep(self) -> None:
        """Ping the broker until the connection ends, and then raise. If cancelled, log out."""
        try:
            while not self._ended.done():
                self._client.loop_misc()
                await asyncio.wait([self._ended], timeout=_PING_CHECK_S)
        except asyncio.CancelledError:
            # After the messages that wait, and so that the broker does not publish the will.
            self._client.disconnect()
            await asyncio.wait([self._ended], timeout=_GOODBYE_S)
            raise
        raise SessionError(self._ended.result())

    def send(self, batch: Sequence[tuple[str, bytes]]) -> bool:
        """Send all of these, or none if there is no connection or no room."""
        if self._ended.done():
            return False
        while self._waiting and self._waiting[0].is_published():
            self._waiting.popleft()
        if len(self._waiting) >= MAX_WAITING_BATCHES:
            return False
        for topic, payload in batch:
            last = self._client.publish(topic, payload)
        self._waiting.append(last)
        self._write()
        return True

    def close(self) -> None:
        self._end(_CLOSED)
        if self._socket:
            self._detach()

    async def _first(self, wanted: asyncio.Future[Any], timeout_s: float | None) -> Any:
        """Its result, unless the connection ends or the time runs out first."""
        either = [wanted, self._ended]
        await asyncio.wait(either, timeout=timeout_s, return_when=asyncio.FIRST_COMPLETED)
        if wanted.done() and not wanted.exception():
            return wanted.result()
        self._end(_SILENT)
        raise SessionError(self._ended.result())

    def _attach(self, connecting: asyncio.Future[Any]) -> None:
        client, opened = self._client, self._client.socket()
        if error := connecting.exception():
            self._end(str(error))
        if not isinstance(opened, socket.socket):
            return self._end(_CLOSED)
        if self._ended.done():
            return opened.close()
        self._socket = opened
        opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.on_connect = lambda _client, _data, _flags, code, _: self._answered([code])
        client.on_subscribe = lambda _client, _data, _id, codes, _: self._answered(codes)
        client.on_message = self._hear
        client.on_disconnect = self._lost
        client.on_socket_close = lambda *_: self._detach()
        client.on_socket_register_write = lambda *_: self._loop.add_writer(opened, self._write)
        client.on_socket_unregister_write = lambda *_: self._stop_writing()
        self._loop.add_reader(opened, self._read)
        self._loop.add_writer(opened, self._write)

    def _detach(self) -> None:
        assert self._socket is not None
        client = self._client
        client.on_socket_close = None
        client.on_socket_register_write = client.on_socket_unregister_write = None
        self._loop.remove_reader(self._socket)
        self._loop.remove_writer(self._socket)
        self._socket.close()
        self._socket = None

    def _read(self) -> None:
        """paho reads one packet a call. The loop is not told of those that TLS has decrypted."""
        stream, enough = self._socket, self._heard + _READS_PER_TURN
        with self._ending_on_fault():
            while not self._ended.done():
                before = self._heard
                self._client.loop_read()
                decrypted = isinstance(stream, ssl.SSLSocket) and stream.pending()
                if not decrypted and not before < self._heard < enough:
                    break

    def _write(self) -> None:
        with self._ending_on_fault():
            self._client.loop_write()
            if not self._client.want_write():
                self._stop_writing()

    def _stop_writing(self) -> None:
        if self._socket:
            self._loop.remove_writer(self._socket)

    @contextmanager
    def _ending_on_fault(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            # Even a fault in the receiver costs only the connection.
            self._end(repr(error))

    def _hear(self, _client: object, _data: object, message: paho.MQTTMessage) -> None:
        self._heard += 1
        self._receive(message.topic, bytes(message.payload), message.retain)

    def _answered(self, codes: list[ReasonCode]) -> None:
        if not self._answer.done():
            self._answer.set_result(codes)

    def _lost(self, _client: object, _data: object, _flags: object, code: Any, _: object) -> None:
        self._end(_SILENT if code == "Keep alive timeout" else _CLOSED)

    def _end(self, cause: str) -> None:
        if not self._ended.done():
            self._ended.set_result(cause)
