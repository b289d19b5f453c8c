"""A deployment's rules as Mosquitto 2 reads them, kept up to date while it runs."""

import asyncio
import logging
import os
import pwd
import re
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from broker.access import Party
from broker.accounts import POLL_S, Account, has_sole_feeder
from broker.certificates import Certificates
from broker.engines.rate_limiter import Allowances, RateLimiter
from broker.settings import BrokerSettings
from feedersafe.errors import InputError
from feedersafe.system.files import file_stamp, write_atomic

if TYPE_CHECKING:
    from broker.deployment import Deployment

_MAX_QUEUED_BYTES = 16_777_216
# With -v it logs each packet, and each filter of a subscription.
_PACKET = re.compile(r"\d+: (?:Received|Denied) [A-Z]+ from (\S+)(?:.*\((\d+) bytes\)\)$)?")
_FILTER = re.compile(r"\d+: (\S+) [012] (.*)")
_CHATTER = re.compile(r"\d+: (Sending |\t|Will message|No will message|\S+ \S+$)")

log = logging.getLogger(__name__)


def traffic(line: str) -> tuple[str, int] | None:
    """The sender and the size of what a line of the log tells of. Chatter has no sender."""
    if found := _PACKET.match(line):
        return found[1], int(found[2] or 0)
    if found := _FILTER.match(line):
        return found[1], len(found[2])
    return ("", 0) if _CHATTER.match(line) else None


def write_users(
    folder: Path, accounts: Mapping[str, Account], barred: Collection[str] = ()
) -> None:
    """Write the passwords and the access list. Mosquitto reads them again on SIGHUP."""
    rules, sole_feeder = [], has_sole_feeder(accounts)
    # Mosquitto holds one password for a name, and that is to be the newest.
    found = [login for account in accounts.values() for login in account.logins(sole_feeder)]
    logins = {login.name: login for login in reversed(found) if login.party.user not in barred}
    for name, login in reversed(logins.items()):
        allowed = login.rights
        rules.append(f"user {name}\n")
        # Mosquitto accepts a repeated topic, and grants what either line does.
        rules += [f"topic read {topic}\n" for topic in allowed.read]
        rules += [f"topic write {topic}\n" for topic in allowed.write]
    write_atomic(folder / "acl", "".join(rules), private=True)
    hashes = "".join(f"{name}:{login.password.hashed}\n" for name, login in logins.items())
    write_atomic(folder / "passwords", hashes, private=True)


def write_configuration(folder: Path, settings: BrokerSettings, tls: Certificates) -> Path:
    lines = [
        "# Made from broker.toml by feedersafe, which overwrites it.",
        "allow_anonymous false",
        f"password_file {folder / 'passwords'}",
        f"acl_file {folder / 'acl'}",
        f"max_packet_size {settings.max_message_bytes}",
        "# A whole fleet's reports can wait for one server at once.",
        f"max_queued_messages {4 * settings.max_connections}",
        f"max_queued_bytes {_MAX_QUEUED_BYTES}",
        "persistence false",
        "persistent_client_expiration 1d",
        "set_tcp_nodelay true",
        "connection_messages false",
    ]
    for port in filter(None, (settings.nodes[0].port, settings.nodes[0].home_port)):
        lines += [
            f"listener {port} {settings.listen}",
            f"max_connections {settings.max_connections}",
            "# Otherwise any user could evict another by using its client id.",
            "use_username_as_clientid true",
        ]
        if settings.tls:
            lines += [f"certfile {tls.server_file}", f"keyfile {tls.server_key}"]
    with suppress(KeyError):  # In a container, a user may have no name.
        lines += [
            "# Started as root, Mosquitto becomes this user, who owns these private files.",
            f"user {pwd.getpwuid(os.geteuid()).pw_name}",
        ]
    path = folder / "mosquitto.conf"
    write_atomic(path, "\n".join(lines) + "\n", private=True)
    return path


class MosquittoKeeper:
    """For Mosquitto, what the gatekeeper does for NATS: follow the files, and bar who floods."""

    def __init__(self, deployment: "Deployment") -> None:
        settings = deployment.settings
        self.limiter = RateLimiter(
            Allowances(settings.home_bytes_per_s, settings.party_bytes_per_s)
        )
        self._deployment = deployment
        self._stamp = self._now()
        self._parties: dict[str, Party] = {}
        self._urgent = asyncio.Event()
        self.settings_file = self._export()

    def count(self, line: str) -> bool:
        """Whether this line of the log is only of traffic."""
        if (sent := traffic(line)) is None:
            return False
        party = self._parties.get(sent[0].partition("@@")[0])
        if party and self.limiter.charge(party, 1, sent[1]):
            self._urgent.set()
        return True

    async def keep(self, reload: Callable[[], object]) -> None:
        """Until cancelled. On a reload Mosquitto drops whoever is no longer in its files."""
        while True:
            self._urgent.clear()
            if (stamp := self._now()) != self._stamp:
                self._stamp = stamp
                try:
                    self._export()
                except InputError as error:
                    log.error("the last good files stay in force", extra={"cause": str(error)})
                else:
                    reload()
            with suppress(TimeoutError):
                async with asyncio.timeout(POLL_S):
                    await self._urgent.wait()

    def _export(self) -> Path:
        self._parties = {party.user: party for party in self._deployment.parties()}
        return self._deployment.export_mosquitto(self.limiter.barred())

    def _now(self) -> object:
        files = self._deployment.accounts_file, self._deployment.certificates.server_file
        return [*map(file_stamp, files), self.limiter.barred()]
