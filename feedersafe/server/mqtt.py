"""A server's connection to the broker: it reconnects for ever, and queues nothing that goes stale.

Everything travels at QoS 0. A message is handed over as it is read, so a slow reader pushes back
on the broker, and what is published in one turn of the event loop leaves in one write.
"""

import asyncio
import itertools
import logging
import random
import socket
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

import aiomqtt
import paho.mqtt.client as paho

from device import packets
from feedersafe.server.credentials import Address, Credentials

KEEPALIVE_S = 10
#: Writes that may wait for a broker that has stopped reading. Later ones are dropped.
MAX_WAITING_WRITES = 32
_RETRY_S = (0.1, 2.0)
_GOODBYE_S = 1.0
# A broker that is starting may never answer a login, and a busy one answers late.
_LOGIN_TIMEOUT_S = (2.0, 10.0)

#: Takes the topic, the payload, and whether the broker had retained it.
Receiver = Callable[[str, bytes, bool], object]

log = logging.getLogger(__name__)
# Every fault is logged once, here. The libraries would add a line for each packet.
_library_log = logging.getLogger(f"{__name__}.library")
_library_log.disabled = True


class _Client(aiomqtt.Client):
    """All that this package needs from below aiomqtt's public interface."""

    receive: Receiver

    def _on_message(self, client: paho.Client, userdata: Any, message: paho.MQTTMessage) -> None:
        self.receive(message.topic, bytes(message.payload), message.retain)

    def write(self, data: bytes) -> bool:
        """Queue whole packets. `publish` costs a system call and a future for each message."""
        if len(self._client._out_packet) >= MAX_WAITING_WRITES or not self._client.is_connected():
            return False
        self._client._packet_queue(0, data, 0, 0)
        return True

    def abort(self) -> None:
        """aiomqtt leaves the socket open if a login is cancelled or is never answered."""
        self._client._sock_close()
        if self._disconnected.done() and not self._disconnected.cancelled():
            self._disconnected.exception()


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
        self._credentials = credentials
        self._tls = credentials.tls_context()
        self._subscriptions = list(subscriptions)
        self._receive = receive
        self._client_id = client_id or credentials.user
        self._will = will
        self._keepalive_s = keepalive_s
        self._client: _Client | None = None
        self._batch: list[bytes] = []

    def publish(self, topic: str, payload: bytes) -> None:
        """Send at the end of this turn of the event loop, or not at all."""
        if not self._batch:
            asyncio.get_running_loop().call_soon(self._flush)
        self._batch.append(packets.publish(topic, payload))

    @asynccontextmanager
    async def kept(self) -> AsyncIterator["Connection"]:
        task = asyncio.create_task(self._run())
        try:
            yield self
        finally:
            self._flush()
            # Python 3.11's `wait_for`, which aiomqtt uses, can swallow a cancellation.
            while not task.done():
                task.cancel()
                await asyncio.wait([task], timeout=2 * _GOODBYE_S)
            if not task.cancelled():
                task.result()

    def _flush(self) -> None:
        batch, self._batch = self._batch, []
        if batch and not (self._client and self._client.write(b"".join(batch))):
            self.unsent += len(batch)

    async def _run(self) -> None:
        wait_s, timeout_s = _RETRY_S[0], _LOGIN_TIMEOUT_S[0]
        for address in itertools.cycle(self._credentials.addresses):
            before, began = self.failure, asyncio.get_running_loop().time()
            try:
                await self._session(address, timeout_s)
            except aiomqtt.MqttError as error:
                self.failure = str(error)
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

    async def _session(self, address: Address, timeout_s: float) -> None:
        client = _Client(
            address.host,
            address.port,
            username=self._credentials.user,
            password=self._credentials.password or None,
            identifier=self._client_id,
            will=self._will and aiomqtt.Will(*self._will),
            clean_session=True,
            keepalive=self._keepalive_s,
            timeout=timeout_s,
            tls_context=self._tls,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_library_log,
        )
        client.receive = self._receive
        try:
            await client.__aenter__()
            await self._subscribe(client)
            self._client, self.failure = client, ""
            self.connections += 1
            self.ready.set()
            log.info("connected", extra={"url": address.url})
            self.on_connect()
            # No message is queued, so this ends only by raising, when the connection does.
            await anext(client.messages)
        except asyncio.CancelledError:
            if self._client:
                client.timeout = _GOODBYE_S
                with suppress(aiomqtt.MqttError):
                    await client.__aexit__(None, None, None)
            raise
        finally:
            self._client = None
            client.abort()

    async def _subscribe(self, client: _Client) -> None:
        if not self._subscriptions:
            return
        codes = await client.subscribe([(topic, 0) for topic in self._subscriptions])
        for topic, code in zip(self._subscriptions, codes, strict=False):
            if code == packets.SUBSCRIPTION_REFUSED:
                raise aiomqtt.MqttError(f"the broker does not let this user read {topic}")
