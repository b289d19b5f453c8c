"""An MQTT 3.1.1 client that never blocks and never gives up. Everything travels at QoS 0."""

import asyncio
import gc

from device import const, packets, port
from device.backoff import Backoff

if port.MICROPYTHON:
    from device.port import Stream
else:
    from device.cpython import Stream  # type: ignore[assignment]

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

_MAX_PACKET_BYTES = const(512)
_MAX_BACKLOG_BYTES = const(4096)
_MAX_PACKET_ID = const(0xFFFF)


class Client:
    """Set `subscriptions`, `will` and the callbacks, then keep `run` going as a task.

    `name` is both the client id and the user name. `tls` is an `ssl.SSLContext`. Connecting
    may take half the keepalive.
    """

    def __init__(
        self,
        host: str,
        port: int,
        name: str,
        password: "str | None" = None,
        tls: "Any" = None,
        keepalive_s: int = 60,
    ) -> None:
        self.host = host
        self.port = port
        self.name = name
        #: Set this only for a broker on which many devices share one account.
        self.user: str | None = None
        self.password = password
        self.tls = tls
        #: What is new in the login that is in use, as its route names it.
        self.novelties: tuple[str, ...] = ()
        self._routes: list[Any] = []
        self.keepalive_s = keepalive_s
        self.backoff = Backoff()
        self.subscriptions: list[str] = []
        #: A topic, a payload, and whether the broker retains it.
        self.will: tuple[str, bytes, bool] | None = None
        #: Takes the topic, the payload, and whether it is a retained message.
        self.on_message: Callable[[str, bytes, bool], object] = lambda *_: None
        self.on_connect: Callable[[], object] = lambda: None
        #: Takes the reason why a connection, or an attempt at one, ended.
        self.on_failure: Callable[[str], object] = lambda _: None
        #: No attempt is made while this returns False.
        self.may_connect: Callable[[], bool] = lambda: True
        #: Set while the client is connected and subscribed.
        self.ready = asyncio.Event()
        self.failure = ""
        self.connections = 0
        self.oversized = 0
        self.unsent = 0
        self.refused_subscriptions = 0
        self.sent_bytes = 0
        self.stream: Any = None
        self._ended = asyncio.Event()
        self._packet_id = 0
        self._heard = False
        self._spoke = False

    def take_routes(self, routes: "list[Any]") -> None:
        """Each attempt uses the next of these: a host, a port, a password, TLS, and novelties."""
        self._routes = routes
        self.host, self.port, self.password, self.tls, _ = routes[0]

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> bool:
        """Send now or not at all: a message that waited for a connection would be stale."""
        if self.ready.is_set() and self._send(packets.publish(topic, payload, retain)):
            return True
        self.unsent += 1
        return False

    def drop(self, reason: str) -> None:
        """End this connection as a fault would. The broker publishes the will; `run` reconnects."""
        if not self._ended.is_set():
            self.failure = reason
            self.ready.clear()
            self._ended.set()

    async def run(self) -> None:
        """Stay connected until cancelled."""
        while True:
            while not self.may_connect():
                await self.sleep_ms(self.backoff.first_ms)
            await self._connection()
            self.on_failure(self.failure)
            if port.MICROPYTHON:
                # TLS buffers are freed by finalisers, and the next handshake needs the room.
                gc.collect()
            await self.sleep_ms(self.backoff.wait_ms())

    async def sleep_ms(self, duration_ms: int) -> None:
        await asyncio.sleep(duration_ms / 1000)

    async def _connection(self) -> None:
        if self._routes:
            route = self._routes.pop(0)
            self._routes.append(route)
            self.host, self.port, self.password, self.tls, self.novelties = route
        self._ended.clear()
        self.stream = Stream()
        tasks = (asyncio.create_task(self._listen()), asyncio.create_task(self._keep_alive()))
        try:
            await self._ended.wait()
        finally:
            self.drop("stopped")
            for task in tasks:
                task.cancel()
            self.stream.close()
            self.stream = None

    async def _listen(self) -> None:
        try:
            await self.stream.open(self.host, self.port, self.tls, self.drop)
            user = self.user or self.name
            self._send(packets.connect(self.name, user, self.password, self.keepalive_s, self.will))
            parser = packets.Parser(_MAX_PACKET_BYTES)
            while not self._ended.is_set():
                data = await self.stream.read(_MAX_PACKET_BYTES)
                if not data:
                    raise OSError("closed by the broker")
                self._heard = True
                for first, body in parser.feed(data):
                    self._handle(first, body)
        except Exception as error:
            # Even a fault in a callback costs only the connection, and is reported as its reason.
            self.drop(repr(error))

    async def _keep_alive(self) -> None:
        """Wakes twice per keepalive, so a dead link is noticed within one and a half."""
        silent = False
        while True:
            self._heard = self._spoke = False
            await self.sleep_ms(self.keepalive_s * 500)
            if not self.ready.is_set() or (silent and not self._heard):
                self.drop("no answer from the broker")
                return
            # Not at once: a broker that accepts and then drops clients must not be hammered.
            self.backoff.reset()
            silent = not self._heard
            if silent or not self._spoke:
                self._send(packets.PING)

    def _handle(self, first: int, body: "bytes | None") -> None:
        if body is None:
            self.oversized += 1
        elif first & 0xF0 == packets.PUBLISH:
            topic, payload = packets.split_publish(first, body)
            self.on_message(topic, payload, bool(first & packets.RETAIN))
        elif first == packets.CONNACK and len(body) == 2:
            self._accepted(body[1])
        elif first == packets.SUBACK:
            self.refused_subscriptions += sum(c == packets.SUBSCRIPTION_REFUSED for c in body[2:])
            self._established()
        elif first != packets.PINGRESP:
            raise packets.ProtocolError("unexpected packet")

    def _accepted(self, code: int) -> None:
        if code:
            cause = "name or password" if code in (4, 5) else "connection, code " + str(code)
            raise packets.ProtocolError("the broker refused the " + cause)
        if self.subscriptions:
            self._packet_id = self._packet_id % _MAX_PACKET_ID + 1
            self._send(packets.subscribe(self._packet_id, self.subscriptions))
        else:
            self._established()

    def _established(self) -> None:
        if not self._ended.is_set():
            self.connections += 1
            self.ready.set()
            self.on_connect()

    def _send(self, packet: bytes) -> bool:
        if self.stream.backlog() + len(packet) > _MAX_BACKLOG_BYTES:
            return False
        try:
            self.stream.write(packet)
        # MicroPython raises ValueError for a certificate that it does not trust.
        except (OSError, ValueError, MemoryError) as error:
            self.drop(repr(error))
            return False
        self._spoke = True
        self.sent_bytes += len(packet)
        return True
