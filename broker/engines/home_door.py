"""The embedded broker's port for occupants, where Home Assistant can connect as it is.

Home Assistant subscribes with wildcards, and NATS either refuses those or delivers every home's
messages. The door relays each connection to NATS, and on the way turns a wildcard into the topics
of the occupant's own home that it matches. It also sets the client id to the user's name. NATS
still checks the password and every topic, so the door can give nobody a right.
"""

import asyncio
import ssl
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from paho.mqtt.client import topic_matches_sub

from broker.engines.probe import any_certificate
from feedersafe.server.credentials import Address

_CONNECT, _SUBSCRIBE, _SUBACK, _UNSUBSCRIBE, _UNSUBACK = 0x10, 0x82, 0x90, 0xA2, 0xB0
_WRONG_VERSION, _NOT_AUTHORISED = b"\x20\2\0\1", b"\x20\2\0\5"
_MQTT_311 = b"\0\4MQTT\4"
_HAS_WILL, _HAS_USER, _FAILED = 0x04, 0x80, 0x80
_MAX_PACKET_BYTES = 65_536
_MAX_ANSWER_BYTES = 16_777_216
_LOGIN_S = 30
# What the door answers by itself never reaches the engine's warden, so it is paced here.
_FILTER_S = 0.001

Writer = asyncio.StreamWriter


class HomeDoor:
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
                if kind != _CONNECT or not body.startswith(_MQTT_311):
                    return client.write(_WRONG_VERSION)
                user, login = _named_as_user(body)
                if not (topics := self._readable(user)):
                    return client.write(_NOT_AUTHORISED)
                answers, engine = await asyncio.open_connection(*self._engine[:2], ssl=self._tls)
                engine.write(_packet(_CONNECT, login))
                await _Relay(topics, client, engine).run(reader, answers)
        finally:
            client.close()


class _Relay:
    def __init__(self, topics: Sequence[str], client: Writer, engine: Writer) -> None:
        self._topics, self._client, self._engine = topics, client, engine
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


def _named_as_user(login: bytes) -> tuple[str, bytes]:
    """The user of a CONNECT, and the packet's body with that as its client id."""
    flags, head = login[len(_MQTT_311)], len(_MQTT_311) + 3
    _, after_id = _next_field(login, head)
    place = after_id
    for _ in range(2 if flags & _HAS_WILL else 0):
        _, place = _next_field(login, place)
    user = _next_field(login, place)[0] if flags & _HAS_USER else b""
    return user.decode(), login[:head] + _field(user) + login[after_id:]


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
    head, left = [kind], len(body)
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
