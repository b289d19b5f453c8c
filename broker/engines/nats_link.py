"""As much of the NATS client protocol as it takes to answer and to make requests."""

import json
import select
import socket
import time
from collections.abc import Iterator
from typing import Any


class Link:
    def __init__(self, port: int, user: str, password: str, *subjects: str) -> None:
        self._socket = _connect(port)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with self._socket.makefile("rb", buffering=0) as greeting:
            self.server_id: str = json.loads(greeting.readline()[5:])["server_id"]
        self._inbox = f"_INBOX.{self.server_id}"
        self._unread = b""
        login = json.dumps({"user": user, "pass": password, "verbose": False})
        lines = [f"SUB {one} {n}" for n, one in enumerate((f"{self._inbox}.*", *subjects))]
        self._socket.sendall("\r\n".join([f"CONNECT {login}", *lines, ""]).encode())

    def close(self) -> None:
        self._socket.close()

    def publish(self, subject: str, payload: bytes, reply: str = "") -> None:
        head = f"PUB {subject} {reply} {len(payload)}\r\n"
        self._socket.sendall(head.encode() + payload + b"\r\n")

    def request(self, subject: str, values: dict[str, Any], purpose: str) -> None:
        """The answer's subject ends in `purpose`."""
        self.publish(subject, json.dumps(values).encode(), f"{self._inbox}.{purpose}")

    def receive(self, timeout_s: float) -> Iterator[tuple[str, str, bytes]]:
        """The subject, reply subject and payload of each message that comes within that time."""
        if not select.select([self._socket], [], [], timeout_s)[0]:
            return
        if not (block := self._socket.recv(1 << 16)):
            raise ConnectionResetError
        data, start = self._unread + block, 0
        while (end := data.find(b"\r\n", start)) >= 0:
            words = data[start:end].decode().split()
            if words[0] == "MSG":
                stop = end + 2 + int(words[-1])
                if len(data) < stop + 2:
                    break
                yield words[1], "".join(words[3:-1]), data[end + 2 : stop]
                end = stop
            elif words[0] == "PING":
                self._socket.sendall(b"PONG\r\n")
            start = end + 2
        self._unread = data[start:]


def _connect(port: int) -> socket.socket:
    """Wait for the server, which starts when we do. Our parent stops us if it never does."""
    while True:
        try:
            return socket.create_connection(("127.0.0.1", port))
        except ConnectionRefusedError:
            time.sleep(0.02)
