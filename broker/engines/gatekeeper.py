"""The process that the NATS server asks about every new connection (its "auth callout").

NATS's own list of users cannot tie a client id to a user, so any device could evict any other.
The gatekeeper can, since it is asked before a session is taken over. It also follows the file of
accounts and the server's counters, and has the server drop a user that was revoked or sends too
much. The occupants' proxy runs in this process; no other message passes through it.
"""

import asyncio
import hmac
import itertools
import json
import logging
import secrets
import ssl
import sys
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from broker.access import Rights, Role
from broker.accounts import POLL_S, Login, has_sole_feeder, read_accounts
from broker.engines.home_proxy import HomeProxy
from broker.engines.nats_link import Link
from broker.engines.rate_limiter import Allowances, RateLimiter
from broker.engines.tokens import Signer, read_details
from feedersafe.errors import InputError
from feedersafe.inputs.text import quoted
from feedersafe.server.credentials import Address
from feedersafe.server.logs import configure_logs
from feedersafe.system.files import file_stamp, write_atomic, write_json

USER = "gatekeeper"
ACCOUNT = "FLEET"
REQUESTS = "$SYS.REQ.USER.AUTH"
_GOODBYES = f"$SYS.ACCOUNT.{ACCOUNT}.DISCONNECT"
_MAX_EARLY = 10_000
# Whoever floods is among the last few to have been active, or has sent the most.
_CENSUS = [{"sort": order, "limit": 32} for order in ("last", "bytes_from", "last", "msgs_from")]
_CENSUS_S = 0.25
# A census costs the server time for each connection, so with many it is taken less often.
_CENSUS_S_EACH = 5e-5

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
    allowances: tuple[int, int]
    #: Where it lists the users who are barred.
    barred_file: str
    settings_file: str
    #: The engine's MQTT host and port, and the proxy's if there is one.
    engine: tuple[str, int]
    proxy: tuple[str, int] | None
    #: With TLS: the certificate, its key, and the authorities that a cluster's nodes trust.
    tls_files: tuple[str, ...]


class _Tally(NamedTuple):
    """What a connection had sent when it was last counted."""

    login: Login
    at: float
    packets: int = 0
    payload_bytes: int = 0


class Gatekeeper:
    def __init__(self, brief: Brief) -> None:
        self._brief = brief
        self._signer = Signer(bytes.fromhex(brief.seed_hex))
        self._file = Path(brief.accounts_file)
        self._stamp = file_stamp(self._file)
        self._accounts = read_accounts(self._file)
        self._sole_feeder = has_sole_feeder(self._accounts)
        self._limiter = RateLimiter(Allowances(*brief.allowances))
        self._barred: list[str] = []
        #: By the server's number for each connection.
        self._connections: dict[int, _Tally] = {}
        self._tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER) if brief.tls_files else None
        self._loaded_stamp = self._tls_stamp()
        if self._tls:
            self._tls.load_cert_chain(*brief.tls_files[:2])
        self._link = Link(brief.port, USER, brief.password, REQUESTS, _GOODBYES)
        if brief.proxy:
            loop = asyncio.new_event_loop()
            proxy = HomeProxy(Address(*brief.engine, self._tls is not None), self._occupants_topics)
            self._proxy = loop.run_until_complete(proxy.open(*brief.proxy, self._tls))
            threading.Thread(target=loop.run_forever, daemon=True).start()

    def serve(self) -> None:
        # The server listens before we do, and a login that came meanwhile would wait in vain until
        # it timed out. Dropped, its client tries again at once.
        self._request("CONNZ", {"limit": _MAX_EARLY}, "early")
        census, counted_at = itertools.cycle(_CENSUS), time.monotonic()
        while True:
            messages = list(self._link.receive(POLL_S / 2))
            self._follow_accounts()
            for subject, reply, payload in messages:
                if subject == REQUESTS:
                    self._answer(read_details(payload), reply)
                else:
                    self._hear(subject.rpartition(".")[2], json.loads(payload))
            if time.monotonic() - counted_at > _CENSUS_S + _CENSUS_S_EACH * len(self._connections):
                counted_at = time.monotonic()
                self._request("CONNZ", next(census), "census")
                self._follow_certificate()
                self._list_barred()

    def _hear(self, purpose: str, news: dict[str, Any]) -> None:
        connections = (news.get("data") or {}).get("connections") or ()
        if purpose == "early":
            self._drop(one["cid"] for one in connections if one.get("type") == "mqtt")
        elif purpose == "census":
            for one in connections:
                self._count(one["cid"], one["in_msgs"], one["in_bytes"])
        elif purpose == "reload" and "error" in news:
            log.error("the engine did not reload", extra={"cause": str(news["error"])})
        elif purpose == "DISCONNECT" and news["server"]["id"] == self._link.server_id:
            # Or a client could flood in bursts, each too short for a census to meet it.
            self._count(news["client"]["id"], news["sent"]["msgs"], news["sent"]["bytes"])
            self._connections.pop(news["client"]["id"], None)

    def _count(self, number: int, packets: int, payload_bytes: int) -> None:
        if (last := self._connections.get(number)) is None:
            return
        party, now = last.login.party, time.monotonic()
        self._connections[number] = _Tally(last.login, now, packets, payload_bytes)
        sent = max(packets - last.packets, 0), max(payload_bytes - last.payload_bytes, 0)
        if self._limiter.charge(party, *sent, over_s=now - last.at):
            self._drop(n for n, one in self._connections.items() if one.login.party == party)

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
        if not (logins := self._logins(user)):
            given = f"{user} {password}".encode(errors="replace")
            probe = f"{self._brief.probe_user} {self._brief.probe_password}".encode()
            return Rights() if hmac.compare_digest(given, probe) else "unknown user"
        login = next((login for login in logins if login.password.accepts(password)), None)
        if login is None:
            return f"wrong password for {quoted(user, 80)}"
        client_id = client.get("mqtt_id")
        if client_id != user and (login.standby or client_id != login.party.user):
            return f"the client id should be the user's name, {quoted(user, 80)}"
        if self._limiter.is_barred(login.party.user):
            return f"{quoted(user, 80)} is barred for sending too much"
        self._connections.setdefault(client["id"], _Tally(login, time.monotonic()))
        return login.rights

    def _logins(self, name: str) -> list[Login]:
        account = self._accounts.get(name.partition("@@")[0])
        found = account.logins(self._sole_feeder) if account else ()
        return [login for login in found if login.name == name]

    def _occupants_topics(self, name: str) -> tuple[str, ...]:
        logins = self._logins(name)
        return logins[0].rights.read if logins and logins[0].party.role is Role.OCCUPANT else ()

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
        logins = ((number, one.login) for number, one in self._connections.items())
        revoked = [number for number, login in logins if login not in self._logins(login.name)]
        log.info("users changed", extra={"users": len(accounts), "dropped": len(revoked)})
        self._drop(revoked)

    def _follow_certificate(self) -> None:
        if self._tls is None or (stamp := self._tls_stamp()) == self._loaded_stamp:
            return
        self._loaded_stamp, files = stamp, self._brief.tls_files[:2]
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(*files)
            self._tls.load_cert_chain(*files)
            # At a reload the server drops each user whom its settings do not name. Those that
            # are named it asks us about again, so their passwords here are of no use to anyone.
            path = Path(self._brief.settings_file)
            settings, unusable = json.loads(path.read_text()), secrets.token_hex(18)
            names = sorted({one.login.name for one in self._connections.values()})
            users = settings["accounts"][ACCOUNT]["users"]
            users[1:] = [{"user": name, "password": unusable} for name in names]
            write_atomic(path, json.dumps(settings, indent=1, ensure_ascii=False), private=True)
        except (OSError, InputError) as error:
            log.error("the old certificate stays in force", extra={"cause": str(error)})
        else:
            log.info("certificates changed")
            self._request("RELOAD", {}, "reload")

    def _tls_stamp(self) -> object:
        # Not the key, which is written first and would not fit the certificate yet.
        return [file_stamp(Path(name)) for name in self._brief.tls_files[::2]]

    def _list_barred(self) -> None:
        if (barred := self._limiter.barred()) != self._barred:
            with suppress(InputError):
                write_json(Path(self._brief.barred_file), barred)
                self._barred = barred

    def _drop(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            self._request("KICK", {"cid": number}, "kick")

    def _request(self, verb: str, options: dict[str, Any], purpose: str) -> None:
        self._link.request(f"$SYS.REQ.SERVER.{self._link.server_id}.{verb}", options, purpose)


def _permission(filters: tuple[str, ...]) -> dict[str, list[str]]:
    """MQTT filters as NATS subjects."""
    if not filters:
        return {"deny": [">"]}  # To NATS, an empty list allows everything.
    return {"allow": [one.replace("/", ".").replace("+", "*") for one in filters]}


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
