"""The process that the NATS server asks about every new connection (its "auth callout").

NATS's own list of users cannot tie a client id to a user, so any device could evict any other.
The gatekeeper can, since it is asked before a session is taken over. It also follows the file of
accounts, and has the server drop a user that was revoked. No message passes through it.
"""

import hmac
import json
import logging
import select
import socket
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from broker.access import Rights
from broker.accounts import Login, has_sole_feeder, read_accounts
from broker.engines.tokens import Signer, read_details
from feedersafe.errors import InputError
from feedersafe.inputs.text import quoted
from feedersafe.server.logs import configure_logs

USER = "gatekeeper"
ACCOUNT = "FLEET"
REQUESTS = "$SYS.REQ.USER.AUTH"
POLL_S = 0.2
_MAX_EARLY = 10_000

log = logging.getLogger("broker.engines.gatekeeper")


class Brief(NamedTuple):
    """What a gatekeeper is told, through a private file."""

    port: int
    password: str
    seed_hex: str
    accounts_file: str
    # A user with no rights, whose connection shows that the node is ready.
    probe_user: str
    probe_password: str


class _Link:
    """As much of the NATS client protocol as it takes to answer and to make requests."""

    def __init__(self, port: int, password: str) -> None:
        self._socket = _connect(port)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with self._socket.makefile("rb", buffering=0) as greeting:
            self.server_id: str = json.loads(greeting.readline()[5:])["server_id"]
        self.inbox = f"_INBOX.{self.server_id}"
        self._unread = b""
        login = json.dumps({"user": USER, "pass": password, "verbose": False})
        self._socket.sendall(
            f"CONNECT {login}\r\nSUB {REQUESTS} 1\r\nSUB {self.inbox} 2\r\n".encode()
        )

    def publish(self, subject: str, payload: bytes, reply: str = "") -> None:
        head = f"PUB {subject} {reply} {len(payload)}\r\n"
        self._socket.sendall(head.encode() + payload + b"\r\n")

    def receive(self) -> Iterator[tuple[str, str, bytes]]:
        """The subject, reply subject and payload of each message that comes within `POLL_S`."""
        if not select.select([self._socket], [], [], POLL_S)[0]:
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


class Gatekeeper:
    def __init__(self, brief: Brief) -> None:
        self._brief = brief
        self._signer = Signer(bytes.fromhex(brief.seed_hex))
        self._file = Path(brief.accounts_file)
        self._stamp = file_stamp(self._file)
        self._accounts = read_accounts(self._file)
        self._sole_feeder = has_sole_feeder(self._accounts)
        #: By client id, the login that it last came in with.
        self._admitted: dict[str, Login] = {}
        self._link = _Link(brief.port, brief.password)

    def serve(self) -> None:
        # The server listens before we do, and a login that came meanwhile would wait in vain until
        # it timed out. Dropped, its client tries again at once.
        self._request("CONNZ", {"limit": _MAX_EARLY}, reply=self._link.inbox)
        while True:
            messages = list(self._link.receive())
            self._follow_accounts()
            for subject, reply, payload in messages:
                if subject == REQUESTS:
                    self._answer(read_details(payload), reply)
                else:
                    self._drop(json.loads(payload).get("data", {}).get("connections") or ())

    def _answer(self, request: dict[str, Any], reply: str) -> None:
        client, login = request["client_info"], request["connect_opts"]
        user = login.get("user", "")
        verdict = self._judge(user, login.get("pass", ""), client)
        subject = {"sub": request["user_nkey"]}
        if isinstance(verdict, str):
            answer = {"error": verdict}
        else:
            allowed = {"pub": _permission(verdict.write), "sub": _permission(verdict.read)}
            grant = self._signer.token("user", {**subject, "aud": ACCOUNT, "name": user}, allowed)
            answer = {"jwt": grant.decode()}
        claims = {**subject, "aud": request["server_id"]["id"]}
        self._link.publish(reply, self._signer.token("authorization_response", claims, answer))

    def _judge(self, user: str, password: str, client: dict[str, Any]) -> Rights | str:
        """The user's rights, or the reason to refuse, which the server logs."""
        if client.get("type") != "mqtt":
            return "only MQTT clients are admitted"
        logins = [login for login in self._logins(user) if login.name == user]
        if not logins:
            given = f"{user} {password}".encode(errors="replace")
            probe = f"{self._brief.probe_user} {self._brief.probe_password}".encode()
            return Rights() if hmac.compare_digest(given, probe) else "unknown user"
        login = next((login for login in logins if login.password.accepts(password)), None)
        if login is None:
            return f"wrong password for {quoted(user, 80)}"
        client_id = client.get("mqtt_id", "")
        if client_id != user and (login.standby or client_id != login.party.user):
            return f"the client id should be the user's name, {quoted(user, 80)}"
        self._admitted[client_id] = login
        return login.rights

    def _logins(self, name: str) -> list[Login]:
        account = self._accounts.get(name.partition("@@")[0])
        return list(account.logins(self._sole_feeder)) if account else []

    def _follow_accounts(self) -> None:
        stamp = file_stamp(self._file)
        if stamp == self._stamp:
            return
        self._stamp = stamp
        try:
            accounts = read_accounts(self._file)
        except InputError as error:
            log.error("the last good list of users stays in force", extra={"cause": str(error)})
            return
        self._accounts, self._sole_feeder = accounts, has_sole_feeder(accounts)
        revoked = [
            name for name, login in self._admitted.items() if login not in self._logins(name)
        ]
        log.info("users changed", extra={"users": len(accounts), "revoked": len(revoked)})
        for user in revoked:
            del self._admitted[user]
            self._request("CONNZ", {"mqtt_client": user}, reply=self._link.inbox)

    def _drop(self, connections: Iterable[dict[str, Any]]) -> None:
        for connection in connections:
            if connection.get("type") == "mqtt":
                self._request("KICK", {"cid": connection["cid"]}, reply=self._link.inbox)

    def _request(self, verb: str, options: dict[str, Any], reply: str) -> None:
        subject = f"$SYS.REQ.SERVER.{self._link.server_id}.{verb}"
        self._link.publish(subject, json.dumps(options).encode(), reply)


def file_stamp(path: Path) -> tuple[int, int, int] | None:
    """A value that changes whenever the file is replaced or edited."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns, status.st_size


def _permission(filters: tuple[str, ...]) -> dict[str, list[str]]:
    """MQTT filters as NATS subjects."""
    if not filters:
        return {"deny": [">"]}  # To NATS, an empty list allows everything.
    return {"allow": [one.replace("/", ".").replace("+", "*") for one in filters]}


def _connect(port: int) -> socket.socket:
    """Wait for the server, which starts when we do. Our parent stops us if it never does."""
    while True:
        try:
            return socket.create_connection(("127.0.0.1", port))
        except ConnectionRefusedError:
            time.sleep(0.02)


def main(brief_file: str) -> None:
    configure_logs("broker")
    try:
        keeper = Gatekeeper(Brief(**json.loads(Path(brief_file).read_text())))
        Path(brief_file).unlink()  # Which tells our parent that logins will be answered.
        keeper.serve()
    except ConnectionError:
        sys.exit(1)  # The server has gone, and our parent reports why.
    except InputError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main(sys.argv[1])
