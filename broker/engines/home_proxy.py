"""The embedded broker's port for occupants: a proxy in front of NATS.

A home's own Mosquitto bridges to it, or a client of MQTT 3.1.1 connects as it is. The proxy makes
up for what NATS lacks:

- NATS either refuses a wildcard or delivers every home's messages. The proxy turns a wildcard into
  the topics of the occupant's own home that it matches.
- The client id must be the user's name, so the proxy sets it.
- A bridge must be told which messages to retain, or a Home Assistant that restarts would find stale
  ones. A board retains all that its occupant may read, so the proxy marks each for a bridge.
- A client of MQTT 5 is refused with a reason that says what to do.

NATS still checks the password and every topic, so the proxy can give nobody a right.
"""

import asyncio
import logging
import ssl
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from paho.mqtt.client import topic_matches_sub

from broker.bridge import MQTT_5_ADVICE
from broker.engines.probe import any_certificate
from feedersafe.server.credentials import Address

_CONNECT, _SUBSCRIBE, _SUBACK, _UNSUBSCRIBE, _UNSUBACK = 0x10, 0x82, 0x90, 0xA2, 0xB0
_WRONG_VERSION, _NOT_AUTHORISED = b"\x20\2\0\1", b"\x20\2\0\5"
_MQTT_311, _MQTT_5 = b"\0\4MQTT\4", b"\0\4MQTT\5"
# Mosquitto's bridges set the top bit of the version, unless try_private is false.
_BRIDGE = b"\0\4MQTT\x84"
_CONNACK, _PUBLISH, _RETAIN = 0x20, 0x30, 0x01
# MQTT 5: no session and "unsupported protocol version"; and the property that holds a reason.
_UNSUPPORTED_VERSION, _REASON_STRING = b"\0\x84", b"\x1f"
_HAS_WILL, _HAS_USER, _FAILED = 0x04, 0x80, 0x80
_MAX_PACKET_BYTES = 65_536
_MAX_ANSWER_BYTES = 16_777_216
_LOGIN_S = 30
# What the proxy answers by itself never reaches the engine's rate limiter, so it is paced here.
_FILTER_S = 0.001

Writer = asyncio.StreamWriter

log = logging.getLogger(__name__)


class HomeProxy:
    """`readable` gives the topics that an occupant may read, and nothing for any other user."""

    def __init__(self, engine: Address, readable: Callable[[str], Sequence[str]]) -> None:
        self._engine, self._readable = engine, readable
        self._tls = any_certificate() if engine.tls else None

    async def open(self, host: str, port: int, tls: ssl.SSLContext | None) -> asyncio.Server:
        return await asyncio.start_server(self._serve, host, port, ssl=tls)

    async def _serve(self, reader: asyncio.StreamReader, client: Writer) -> None:
        try:
            with suppress(OSError, EOFError, ValueError, IndexError):
                async with asyncio.timeout(_LOGIN_S):
                    kind, body = await _read(reader, _MAX_PACKET_BYTES)
                if kind == _CONNECT and body.startswith(_MQTT_5):
                    return _refuse_mqtt_5(client)
                if kind != _CONNECT or not body.startswith((_MQTT_311, _BRIDGE)):
                    return client.write(_WRONG_VERSION)
                user, login = _named_as_user(body)
                if not (topics := self._readable(user)):
                    return client.write(_NOT_AUTHORISED)
                answers, engine = await asyncio.open_connection(*self._engine[:2], ssl=self._tls)
                engine.write(_packet(_CONNECT, login))
                await _Relay(topics, client, engine, body.startswith(_BRIDGE)).run(reader, answers)
        finally:
            client.close()


class _Relay:
    def __init__(
        self, topics: Sequence[str], client: Writer, engine: Writer, is_bridge: bool
    ) -> None:
        self._topics, self._client, self._engine = topics, client, engine
        self._is_bridge = is_bridge
        #: The filters that match any of the home's topics; and the answers that wait on the engine.
        self._filters: dict[bytes, set[str]] = {}
        self._granted: dict[bytes, bytes] = {}

    async def run(self, requests: asyncio.StreamReader, answers: asyncio.StreamReader) -> None:
        ways = [asyncio.create_task(self._inward(requests))]
        ways.append(asyncio.create_task(self._outward(answers)))
        try:
            await asyncio.wait(ways, return_when=asyncio.FIRST_COMPLETED)
        finally:
            self._engine.close()
            for way in ways:
                way.cancel()
            await asyncio.gather(*ways, return_exceptions=True)

    async def _inward(self, requests: asyncio.StreamReader) -> None:
        while True:
            kind, body = await _read(requests, _MAX_PACKET_BYTES)
            if kind in (_SUBSCRIBE, _UNSUBSCRIBE):
                filters = list(_filters(body, with_qos=kind == _SUBSCRIBE))
                await asyncio.sleep(_FILTER_S * len(filters))
                (self._subscribe if kind == _SUBSCRIBE else self._unsubscribe)(body[:2], filters)
                await self._client.drain()
            else:
                self._engine.write(_packet(kind, body))
            await self._engine.drain()

    async def _outward(self, answers: asyncio.StreamReader) -> None:
        while True:
            kind, body = await _read(answers, _MAX_ANSWER_BYTES)
            if kind == _SUBACK and (granted := self._granted.pop(body[:2], None)):
                body = body[:2] + (
                    bytes([_FAILED]) * len(granted) if _FAILED in body[2:] else granted
                )
            if self._is_bridge and kind & 0xF0 == _PUBLISH:
                kind |= _RETAIN
            self._client.write(_packet(kind, body))
            await self._client.drain()

    def _subscribe(self, number: bytes, filters: list[tuple[bytes, int]]) -> None:
        wanted: dict[str, int] = {}
        for one, qos in filters:
            if matched := {t for t in self._topics if topic_matches_sub(one.decode(), t)}:
                self._filters[one] = matched
                wanted |= dict.fromkeys(sorted(matched), qos)
        granted = bytes(qos for _, qos in filters)
        if not wanted:
            return self._client.write(_packet(_SUBACK, number + granted))
        self._granted[number] = granted
        topics = b"".join(_field(topic.encode()) + bytes([qos]) for topic, qos in wanted.items())
        self._engine.write(_packet(_SUBSCRIBE, number + topics))

    def _unsubscribe(self, number: bytes, filters: list[tuple[bytes, int]]) -> None:
        ended = set[str]().union(*(self._filters.pop(one, ()) for one, _ in filters))
        if not (ended := ended.difference(*self._filters.values())):
            return self._client.write(_packet(_UNSUBACK, number))
        topics = b"".join(_field(topic.encode()) for topic in sorted(ended))
        self._engine.write(_packet(_UNSUBSCRIBE, number + topics))


def _refuse_mqtt_5(client: Writer) -> None:
    facts = {"address": client.get_extra_info("peername")[0], "advice": MQTT_5_ADVICE}
    log.warning("refused a client of MQTT 5", extra=facts)
    reason = _REASON_STRING + _field(MQTT_5_ADVICE.encode())
    client.write(_packet(_CONNACK, _UNSUPPORTED_VERSION + _with_length(reason)))


def _named_as_user(login: bytes) -> tuple[str, bytes]:
    """The user of a CONNECT, and the packet's body in plain 3.1.1 with that as its client id."""
    flags, head = login[len(_MQTT_311)], len(_MQTT_311) + 3
    _, after_id = _next_field(login, head)
    place = after_id
    for _ in range(2 if flags & _HAS_WILL else 0):
        _, place = _next_field(login, place)
    user = _next_field(login, place)[0] if flags & _HAS_USER else b""
    return user.decode(), _MQTT_311 + login[len(_MQTT_311) : head] + _field(user) + login[after_id:]


def _filters(body: bytes, with_qos: bool) -> Iterator[tuple[bytes, int]]:
    place = 2
    while place < len(body):
        one, place = _next_field(body, place)
        yield one, body[place] if with_qos else 0
        place += with_qos


def _next_field(body: bytes, place: int) -> tuple[bytes, int]:
    end = place + 2 + int.from_bytes(body[place : place + 2])
    if end > len(body):
        raise ValueError("a field is cut short")
    return body[place + 2 : end], end


def _field(data: bytes) -> bytes:
    return len(data).to_bytes(2) + data


def _packet(kind: int, body: bytes) -> bytes:
    return bytes([kind]) + _with_length(body)


def _with_length(body: bytes) -> bytes:
    head, left = [], len(body)
    while left > 127:
        head.append(left & 127 | 128)
        left >>= 7
    return bytes([*head, left]) + body


async def _read(stream: asyncio.StreamReader, max_bytes: int) -> tuple[int, bytes]:
    (kind,), length = await stream.readexactly(1), 0
    for shift in (0, 7, 14, 21):
        (byte,) = await stream.readexactly(1)
        length |= (byte & 127) << shift
        if byte < 128:
            break
    if byte >= 128 or length > max_bytes:
        raise ValueError("the packet is too long")
    return kind, await stream.readexactly(length)
