"""Takes new firmware, or a new login, to some of a fleet, and says how each board fared."""

import asyncio
import hashlib
import math
import os
import secrets
import ssl
import time
import zlib
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from device.settings import PEM_BEGIN
from feedersafe.errors import InputError, RunError
from feedersafe.firmware.settings_file import fallbacks
from feedersafe.firmware.signing import Key, sign_login
from feedersafe.firmware.updater import Status, Updater
from feedersafe.inputs.text import read_text
from feedersafe.server.credentials import (
    Address,
    Credentials,
    parse_url,
    read_credentials,
    read_fleet_credentials,
    write_fleet_credentials,
)

POLL_S = 5.0

# Transfers at one time. The broker holds at most a window for each.
_AT_ONCE = 20
_MAX_CA_BYTES = 4096
# Long enough for a board to have tried every mix of an old and a new login at a few nodes.
_RELOGIN_S = 180.0


class Outcome(NamedTuple):
    words: str
    failed: bool = False


_LOST = Outcome("stopped answering", failed=True)
_OFFLINE = Outcome("did not answer: offline, or provisioned with no key", failed=True)


def choose(online: Sequence[str], named: Sequence[str], share: float) -> list[str]:
    """The order depends on names alone, so a larger share includes a smaller one."""
    if not (named or online):
        raise RunError(
            "no board answered; a board does so only if it is online, and was provisioned with "
            "--update-key"
        )
    names = sorted(set(named or online), key=lambda name: hashlib.sha256(name.encode()).digest())
    return sorted(names[: math.ceil(round(share * len(names), 6))])


async def update_firmware(
    updater: Updater, names: Sequence[str], update: bytes, version: int, wait_s: float
) -> dict[str, Outcome]:
    """Each board gets `wait_s` to restart and to pass its trial."""
    turn = asyncio.Semaphore(_AT_ONCE)

    def has_settled(status: Status) -> bool:
        return status.state not in ("installed", "trial")

    async def one(name: str) -> Outcome:
        status: Status | None = updater.statuses[name]
        if status and has_settled(status):
            if status.version >= version:
                return Outcome(f"already had version {status.version}")
            async with turn:
                status = await updater.send(name, update)
        if status is None:
            return _LOST
        status = await _watch(updater, name, has_settled, wait_s)
        if not has_settled(status):
            return Outcome("not yet through the trial; `feedersafe device list` will show it")
        if status.version >= version:
            return Outcome(f"updated to version {status.version}")
        refused = status.state.startswith("refused")
        return Outcome(status.state if refused else f"fell back to version {status.version}", True)

    return await _for_each(updater, names, one)


@dataclass
class LoginChange:
    ca: str | None = None
    addresses: Sequence[Address] = ()
    #: New passwords that boards have taken, by device, if passwords are to change.
    passwords: dict[str, str] | None = field(default=None, repr=False)
    #: Whether to replace a password that a board already holds in waiting.
    replace: bool = False

    def for_board(self, name: str) -> dict[str, object]:
        change: dict[str, object] = {"ca": self.ca} if self.ca else {}
        if self.addresses:
            # Each board starts at a node of its own, which spreads a fleet over a cluster.
            at = zlib.crc32(name.encode()) % len(self.addresses)
            first, *others = [*self.addresses[at:], *self.addresses[:at]]
            change |= {"host": first.host, "port": first.port, "fallbacks": fallbacks(others)}
        if self.passwords is not None:
            change["password"] = self.passwords.get(name) or secrets.token_hex(18)
        return change


@contextmanager
def login_change(
    credentials: Path, ca: Path | None, urls: Sequence[str], passwords: Path | None, replace: bool
) -> Iterator[LoginChange]:
    """However the work ends, the passwords that boards took are then added to `passwords`."""
    own = read_credentials(credentials)
    authorities = read_authorities(ca) if ca else None
    change = LoginChange(authorities, list(map(parse_url, urls)), None, replace)
    if any(address.tls != own.addresses[0].tls for address in change.addresses):
        raise InputError("--url cannot turn TLS on or off; that takes `feedersafe device flash`")
    if passwords:
        earlier = read_fleet_credentials(passwords) if passwords.exists() else {}
        change.passwords = {name: login.password for name, login in earlier.items()}
        if not os.access(passwords.parent, os.W_OK):
            raise InputError(f"{passwords}: its folder is missing, or cannot be written")
    try:
        yield change
    finally:
        if passwords and change.passwords:
            logins = [Credentials(own.url, *pair) for pair in sorted(change.passwords.items())]
            write_fleet_credentials(passwords, logins)


def read_authorities(path: Path) -> str:
    """The certificates in a PEM file, and nothing else that it may hold, such as a key."""
    end = PEM_BEGIN.replace("BEGIN", "END")
    blocks = read_text(path, max_bytes=1_000_000).split(PEM_BEGIN)[1:]
    bodies = ["\n".join(block.partition("-----")[0].split()) for block in blocks]
    pem = "".join(f"{PEM_BEGIN}\n{body}\n{end}\n" for body in bodies)
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=pem)
    except (ssl.SSLError, ValueError, TypeError):
        raise InputError(f"{path}: is not a certificate in PEM form") from None
    if len(pem) > _MAX_CA_BYTES:
        raise InputError(f"{path}: a board holds at most {_MAX_CA_BYTES} bytes of certificates")
    return pem


async def change_logins(
    updater: Updater, names: Sequence[str], key: Key, wanted: LoginChange
) -> dict[str, Outcome]:
    """A password enters `wanted.passwords` only when its board has said that it is stored."""
    turn = asyncio.Semaphore(_AT_ONCE)

    async def one(name: str) -> Outcome:
        before, passwords = updater.statuses[name], wanted.passwords
        is_new = passwords is not None and name not in passwords
        if is_new and "password" in before.waiting and not wanted.replace:
            return Outcome("holds an earlier new password; admit that, or use --replace", True)
        change, serial = wanted.for_board(name), before.serial + 1
        async with turn:
            status = await updater.send(name, sign_login(key, name, serial, change))
        if status is None:
            return _LOST
        if status.serial != serial:
            refused = status.state.startswith("refused")
            return Outcome(status.state if refused else "busy with a firmware update", True)
        if passwords is not None:
            passwords[name] = str(change["password"])
        status = await _watch(updater, name, lambda now: now.state != "stored", _RELOGIN_S)
        if status.state == "stored":
            return Outcome("stored the change, and has not come back yet", failed=True)
        waiting = ", ".join(status.waiting)
        return Outcome(f"waiting until these work: {waiting}" if waiting else "using the new login")

    return await _for_each(updater, names, one)


async def _for_each(
    updater: Updater, names: Sequence[str], work: Callable[[str], Awaitable[Outcome]]
) -> dict[str, Outcome]:
    online = [name for name in names if name in updater.statuses]
    outcomes = dict(zip(online, await asyncio.gather(*map(work, online)), strict=True))
    return {name: outcomes.get(name, _OFFLINE) for name in names}


async def _watch(
    updater: Updater, name: str, is_done: Callable[[Status], bool], wait_s: float
) -> Status:
    """The board's last word, when it is done or the time is up."""
    end_s = time.monotonic() + wait_s
    while not is_done(updater.statuses[name]) and time.monotonic() < end_s:
        await asyncio.sleep(POLL_S)
        await updater.ask(name)
    return updater.statuses[name]
