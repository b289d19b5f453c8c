"""A bare MQTT client that sends exactly what a test says, and shares no code with the product."""

import asyncio
import functools
from contextlib import suppress

from feedersafe.server.credentials import parse_url

DEADLINE_S = 60


class RefusedError(Exception):
    pass


def in_event_loop(test):
    @functools.wraps(test)
    def run(*arguments, **fixtures):
        asyncio.run(test(*arguments, **fixtures))

    return run


def _field(text):
    data = text.encode()
    return len(data).to_bytes(2) + data


class Client:
    """`messages` holds (topic, text) for everything delivered so far."""

    def __init__(self, reader, writer):
        self.messages = []
        self._reader, self._writer = reader, writer
        self._answers = asyncio.Queue()
        self._reading = asyncio.create_task(self._read())

    @classmethod
    async def connect(cls, credentials, *, client_id=None, will=None, clean=True, url=None):
        """`will` is (topic, text). A user of None logs in as nobody."""
        host, port, _ = parse_url(url or credentials.url)
        client = cls(*await asyncio.open_connection(host, port, ssl=credentials.tls_context()))
        login = () if credentials.user is None else (credentials.user, credentials.password)
        flags = 0xC0 * bool(login) | 0x04 * bool(will) | 0x02 * clean
        texts = (credentials.user if client_id is None else client_id, *(will or ()), *login)
        body = _field("MQTT") + bytes([4, flags, 0, 0]) + b"".join(map(_field, texts))
        with suppress(ConnectionError):
            if (await client._ask(0x10, body))[1] == 0:
                return client
        await client.vanish()
        raise RefusedError(credentials.user)

    @property
    def connected(self):
        return not self._reading.done()

    async def subscribe(self, topic, qos=0):
        """Returns whether it was granted."""
        return (await self._ask(0x82, b"\0\1" + _field(topic) + bytes([qos])))[2] < 0x80

    async def unsubscribe(self, topic):
        await self._ask(0xA2, b"\0\1" + _field(topic))

    async def publish(self, topic, text, *, qos=0, retain=False):
        kind = 0x30 | qos << 1 | retain
        if not qos:
            self._send(kind, _field(topic) + text.encode())
            return
        await self._ask(kind, _field(topic) + b"\0\1" + text.encode())
        if qos == 2:
            await self._ask(0x62, b"\0\1")

    async def sync(self):
        """Return once the broker has handled all we sent, and we have read all it had for us."""
        await self._ask(0xC0, b"")

    async def leave(self):
        self._send(0xE0, b"")
        await self.closed()

    async def vanish(self):
        """Go without a word, so that the will is sent."""
        self._writer.close()
        await self.closed()

    async def closed(self):
        await asyncio.wait_for(asyncio.shield(self._reading), DEADLINE_S)

    def _send(self, kind, body):
        head, left = [kind], len(body)
        while left > 127:
            head.append(left & 127 | 128)
            left >>= 7
        self._writer.write(bytes([*head, left]) + body)

    async def _ask(self, kind, body):
        self._send(kind, body)
        answer = await asyncio.wait_for(self._answers.get(), DEADLINE_S)
        if answer is None:
            self._answers.put_nowait(None)
            raise ConnectionResetError
        return answer

    async def _read(self):
        try:
            with suppress(OSError, asyncio.IncompleteReadError):
                while True:
                    self._take(*await self._packet())
        finally:
            self._answers.put_nowait(None)
            self._writer.close()

    async def _packet(self):
        (kind,), length, shift, byte = await self._reader.readexactly(1), 0, 0, 128
        while byte & 128:
            (byte,) = await self._reader.readexactly(1)
            length, shift = length | (byte & 127) << shift, shift + 7
        return kind, await self._reader.readexactly(length)

    def _take(self, kind, body):
        if kind >> 4 != 3:
            self._answers.put_nowait(body)
            return
        end = start = 2 + int.from_bytes(body[:2])
        if kind & 6:
            start += 2
            self._send(0x40, body[end:start])
        self.messages.append((body[2:end].decode(), body[start:].decode(errors="replace")))


async def until(condition):
    async with asyncio.timeout(DEADLINE_S):
        while not condition():
            await asyncio.sleep(0.01)


async def connect_when_admitted(credentials, **options):
    async with asyncio.timeout(DEADLINE_S):
        while True:
            with suppress(RefusedError, OSError):
                return await Client.connect(credentials, **options)
            await asyncio.sleep(0.05)


async def is_refused(credentials, **options):
    try:
        await (await Client.connect(credentials, **options)).leave()
    except RefusedError:
        return True
    return False


async def carries(writer, reader, topic):
    """Whether a message gets through one node."""
    text = f"message {len(reader.messages)}"
    await writer.publish(topic, text)
    await writer.sync()
    await reader.sync()
    return (topic, text) in reader.messages
