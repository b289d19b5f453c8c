"""What differs between MicroPython and CPython: clocks, name look-up and streams."""

import asyncio
import errno
import gc
import os
import socket
import sys
import time

from device import const, wire

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

MICROPYTHON = sys.implementation.name == "micropython"

# A board's millisecond counter has 30 bits, and wraps after 12.4 days.
TICKS_MASK = 0x3FFFFFFF
_LOOKUP_POLL_S = 0.05
# Not every MicroPython port names these.
_IPPROTO_TCP = const(6)
_TCP_NODELAY = const(1)

# Only one interpreter's standard library can be type-checked at a time.
_time: "Any" = time
_asyncio: "Any" = asyncio
_gc: "Any" = gc


class Clock:
    """Real time. Tests and boards bring their own."""

    def ticks_ms(self) -> int:
        """A counter that never jumps, but wraps. Compare readings with `elapsed_ms`."""
        count: int = _time.ticks_ms() if MICROPYTHON else _time.monotonic_ns() // 1_000_000
        return count & TICKS_MASK

    def unix_ms(self) -> "int | None":
        """The time since 1970, or None while it is unknown."""
        return time.time_ns() // 1_000_000

    def elapsed_ms(self, since_ms: int) -> int:
        return (self.ticks_ms() - since_ms) & TICKS_MASK

    async def sleep_ms(self, duration_ms: int) -> None:
        await asyncio.sleep(duration_ms / 1000)


def random_below(limit: int = wire.CERTAIN) -> int:
    """From the hardware's generator, so that boards which boot together still differ."""
    return int.from_bytes(os.urandom(4), "big") % limit


def free_memory() -> str:
    """For the log of a failure. Wi-Fi and TLS take their buffers from outside Python's heap."""
    if not MICROPYTHON:
        return ""
    gc.collect()
    text = f"(free memory: {_gc.mem_free()} bytes of heap"
    try:
        esp32: Any = __import__("esp32")
    except ImportError:
        return text + ")"
    _, free, largest, _ = zip(*esp32.idf_heap_info(esp32.HEAP_DATA))
    return text + f"; {sum(free)} outside it, at most {max(largest)} in one block)"


class Resolver:
    """Looks names up in a thread, because `getaddrinfo` blocks for as long as DNS is silent."""

    def __init__(self, look_up: "Any" = socket.getaddrinfo) -> None:
        self.look_up = look_up
        self._busy = False

    async def address(self, host: str, port: int) -> "Any":
        if all(character in "0123456789." for character in host):
            return self._first(host, port)
        import _thread

        # A look-up that its caller gave up on still runs. Threads must not pile up behind it.
        while self._busy:
            await asyncio.sleep(_LOOKUP_POLL_S)
        answer: list[Any] = []
        self._busy = True
        try:
            _thread.start_new_thread(self._work, (host, port, answer))
        except BaseException:
            self._busy = False
            raise
        while not answer:
            await asyncio.sleep(_LOOKUP_POLL_S)
        if answer[0] is None:
            raise OSError("cannot look up " + host)
        return answer[0]

    def _first(self, host: str, port: int) -> "Any":
        return self.look_up(host, port, socket.AF_INET, socket.SOCK_STREAM)[0][-1]

    def _work(self, host: str, port: int, answer: "list[Any]") -> None:
        found = None
        try:
            found = self._first(host, port)
        except (OSError, IndexError):
            pass  # `address` raises in the caller's thread.
        finally:
            self._busy = False
            answer.append(found)


resolver = Resolver()


class Stream:
    """A connection on MicroPython. `device.cpython` has the other.

    MicroPython's `open_connection` blocks on DNS and leaks the socket when cancelled, and its
    `drain` loses whatever is written meanwhile.
    """

    _socket: "Any" = None
    _flusher: "Any" = None
    _queued = b""

    async def open(self, host: str, port: int, tls: "Any", fail: "Any") -> None:
        """`fail` takes the reason if sending in the background fails."""
        self.fail = fail
        address = await resolver.address(host, port)
        self.socket = socket.socket()
        self.socket.setblocking(False)
        self.socket.setsockopt(_IPPROTO_TCP, _TCP_NODELAY, 1)
        try:
            self.socket.connect(address)
        except OSError as error:
            if error.errno != errno.EINPROGRESS:
                raise
        if tls:
            self.socket = tls.wrap_socket(
                self.socket, server_hostname=host, do_handshake_on_connect=False
            )
        self.stream = _asyncio.StreamWriter(self.socket)
        self.read = self.stream.read

    def backlog(self) -> int:
        return len(self._queued) + len(self.stream.out_buf)

    def write(self, data: bytes) -> None:
        if self._flusher:
            self._queued += data
            return
        self.stream.write(data)
        if self.stream.out_buf:
            self._flusher = asyncio.create_task(self._flush())

    async def _flush(self) -> None:
        try:
            while self.stream.out_buf:
                await self.stream.drain()
                self.stream.out_buf, self._queued = self._queued, b""
        except Exception as error:
            self.fail(repr(error))
        self._flusher = None

    def close(self) -> None:
        if self._flusher:
            self._flusher.cancel()
        if self.socket:
            self.socket.close()
