"""A one-client MQTT broker and a time server on loopback, for CPython and MicroPython.

They share no code with the firmware, so that a mistake in one shows against the other.
"""

import asyncio
import os
import socket
import struct
import sys

HOST = "127.0.0.1"


def any_port():
    """MicroPython cannot ask which port it was given, so callers try until one is free."""
    return 10_000 + int.from_bytes(os.urandom(2), "big") % 20_000


def _field(body, at):
    end = at + 2 + struct.unpack_from(">H", body, at)[0]
    return body[at + 2 : end], end


class Broker:
    def __init__(self):
        self.refusal = 0
        #: Reads on, but answers nothing.
        self.silent = False
        self.on_publish = None
        self.logins = self.subscribes = self.pings = self.received_bytes = 0
        self.login = self.packet_id = self._writer = None
        self.filters = []
        #: The last payload on each topic, and the topics that were retained.
        self.last = {}
        self.retained = set()

    async def start(self, tls=None):
        while True:
            self.port = any_port()
            try:
                self.server = await asyncio.start_server(self._serve, HOST, self.port, ssl=tls)
                return self
            except OSError:
                pass

    def send(self, topic, payload, retain=False):
        body = struct.pack(">H", len(topic)) + topic.encode() + payload
        size = len(body)
        length = (size,) if size < 128 else (size & 0x7F | 0x80, size >> 7)
        self.write(bytes((0x30 | retain,) + length) + body)

    def write(self, data):
        if self._writer and not self.silent:
            try:
                self._writer.write(data)
            except OSError:
                self._writer = None

    def hang_up(self):
        self._task.cancel()

    async def _serve(self, reader, writer):
        self._writer, self._task = writer, asyncio.current_task()
        try:
            while True:
                first, digit = await reader.readexactly(2)
                size = digit & 0x7F
                if digit > 0x7F:
                    size |= (await reader.readexactly(1))[0] << 7
                self.received_bytes += size + 2 + (digit > 0x7F)
                self._handle(first, await reader.readexactly(size))
        except (OSError, EOFError, asyncio.CancelledError):
            pass
        if self._writer is writer:
            self._writer, self.filters = None, []
        writer.close()
        if sys.implementation.name == "micropython":
            await writer.wait_closed()

    def _handle(self, first, body):
        if first == 0x10:
            self._log_in(body)
        elif first == 0x82:
            self._subscribe(body)
        elif first == 0xC0:
            self.pings += 1
            self.write(b"\xd0\x00")
        else:
            topic, at = _field(body, 0)
            topic = topic.decode()
            self.last[topic] = body[at:]
            if first & 1:
                self.retained.add(topic)
            if self.on_publish:
                self.on_publish(topic, body[at:])

    def _log_in(self, body):
        fields, at = [], 10
        while at < len(body):
            field, at = _field(body, at)
            fields.append(field)
        self.login = (body[:7], body[7], struct.unpack_from(">H", body, 8)[0], fields)
        self.logins += 1
        self.write(bytes((0x20, 2, 0, self.refusal)))

    def _subscribe(self, body):
        self.packet_id = struct.unpack_from(">H", body)[0]
        self.subscribes += 1
        self.filters, at = [], 2
        while at < len(body):
            topic, at = _field(body, at)
            self.filters.append(topic.decode())
            at += 1
        codes = bytes(0x80 if topic == "denied" else 0 for topic in self.filters)
        self.write(bytes((0x90, 2 + len(codes))) + body[:2] + codes)


def time_answer(request, unix_ms, first=0x24, stratum=2):
    seconds = (unix_ms // 1000 + 2_208_988_800) % (1 << 32)
    stamp = struct.pack(">II", seconds, ((unix_ms % 1000 << 32) + 999) // 1000)
    return bytes((first, stratum)) + bytes(22) + request[40:48] + stamp + stamp


class TimeServer:
    def __init__(self):
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.setblocking(False)
        self._held = None
        while True:
            self.port = any_port()
            try:
                self.socket.bind(socket.getaddrinfo(HOST, self.port)[0][-1])
                return
            except OSError:
                pass

    def serve(self, unix_ms, round_trip_ms=0):
        """Answer a waiting request, or lose it if `unix_ms` is None."""
        try:
            request, sender = self.socket.recvfrom(48)
            if unix_ms is not None:
                answer = time_answer(request, unix_ms + round_trip_ms // 2)
                self._held = unix_ms + round_trip_ms, answer, sender
        except OSError:
            pass
        if self._held and unix_ms is not None and unix_ms >= self._held[0]:
            self.socket.sendto(*self._held[1:])
            self._held = None
