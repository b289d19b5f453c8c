"""The list of users, with a salted hash of each password.

Passwords are 144 random bits, so no search can find one and a slow hash would add nothing. The
hash is spelt as Mosquitto spells it, so one list serves both brokers.
"""

import hashlib
import hmac
import json
import secrets
from base64 import b64decode, b64encode
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from broker.access import SERVERS, Party, Rights, Role, rights, standby_rights
from device.topics import is_name
from feedersafe.errors import InputError
from feedersafe.inputs.text import quoted, read_text
from feedersafe.server.credentials import SECOND_LOGIN, standby_names
from feedersafe.system.files import write_atomic

#: Version 1 has one hash for each user, and fewer roles.
FORMAT_VERSION = 2
#: How often a running broker looks for a change.
POLL_S = 0.2
_MAX_BYTES = 1_000_000_000


class Password(NamedTuple):
    hashed: str
    #: Whether it goes with the user's second name.
    second: bool = False

    def accepts(self, password: str) -> bool:
        salt = b64decode(self.hashed.split("$")[3])
        return hmac.compare_digest(_hash(password, salt), self.hashed)


class Login(NamedTuple):
    """One name and password that the broker admits."""

    name: str
    password: Password
    party: Party
    standby: bool = False
    sole_feeder: bool = False

    @property
    def rights(self) -> Rights:
        return standby_rights(self.party) if self.standby else rights(self.party, self.sole_feeder)


class Account(NamedTuple):
    party: Party
    #: The newest first. There are two while one is being replaced.
    passwords: tuple[Password, ...]

    def logins(self, sole_feeder: bool) -> Iterator[Login]:
        party = self.party
        for password in self.passwords:
            name = party.user + SECOND_LOGIN * password.second
            yield Login(name, password, party, False, sole_feeder and party.role is Role.UTILITY)
            if party.role in SERVERS:
                yield from (Login(other, password, party, True) for other in standby_names(name))


def new_password(second: bool = False, password: str = "") -> tuple[Password, str]:
    """What to store, and what to hand over."""
    password = password or secrets.token_hex(18)
    return Password(_hash(password, secrets.token_bytes(12)), second), password


def has_sole_feeder(accounts: Mapping[str, Account]) -> bool:
    return len({account.party.feeder for account in accounts.values()} - {""}) == 1


def read_accounts(path: Path) -> dict[str, Account]:
    text = read_text(path, max_bytes=_MAX_BYTES)
    try:
        stored = json.loads(text)
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path}: was written by a newer feedersafe; upgrade feedersafe")
        return {user: _account(user, *row) for user, row in stored["accounts"].items()}
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: is damaged ({error}); restore it from a backup") from None


def write_accounts(path: Path, accounts: Mapping[str, Account]) -> None:
    rows = {
        user: [*party[1:], *(SECOND_LOGIN * second + hashed for hashed, second in passwords)]
        for user, (party, passwords) in accounts.items()
    }
    text = json.dumps({"format_version": FORMAT_VERSION, "accounts": rows})
    write_atomic(path, text.replace("], ", "],\n") + "\n", private=True)


def _account(user: str, role: str, feeder: str, device: str, *hashes: str) -> Account:
    party = Party(user, Role(role), feeder, device)
    # An empty name would stand for every feeder or every device in the rules.
    home = party.role in (Role.DEVICE, Role.OCCUPANT)
    local = home or party.role in (Role.OPERATOR, Role.UTILITY, Role.DISPATCHER)
    named = (is_name(feeder) if local else not feeder) and (is_name(device) if home else not device)
    sound = [len(b64decode(hashed.split("$")[3])) == 12 and hashed.isascii() for hashed in hashes]
    if not named or sound not in ([True], [True, True]):
        raise ValueError(f"the entry of {quoted(user)}")
    passwords = (Password(h.removeprefix(SECOND_LOGIN), h.startswith(SECOND_LOGIN)) for h in hashes)
    return Account(party, tuple(passwords))


def _hash(password: str, salt: bytes) -> str:
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(errors="replace"), salt, 1)
    return f"$7$1${b64encode(salt).decode()}${b64encode(digest).decode()}"
