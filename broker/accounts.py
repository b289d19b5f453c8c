"""The list of users, with a salted hash of each password.

Passwords are 144 random bits, so no search can find one and a slow hash would add nothing. The
hash is spelt as Mosquitto spells it, so one list serves both brokers.
"""

import hashlib
import hmac
import json
import secrets
from base64 import b64decode, b64encode
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from broker.access import Party, Role
from device.topics import is_name
from feedersafe.errors import InputError
from feedersafe.inputs.text import quoted, read_text
from feedersafe.system.files import write_atomic

FORMAT_VERSION = 1
_MAX_BYTES = 1_000_000_000


class Account(NamedTuple):
    party: Party
    password_hash: str

    def accepts(self, password: str) -> bool:
        salt = b64decode(self.password_hash.split("$")[3])
        return hmac.compare_digest(_hash(password, salt), self.password_hash)


def new_account(party: Party) -> tuple[Account, str]:
    """An account and its password."""
    password = secrets.token_hex(18)
    return Account(party, _hash(password, secrets.token_bytes(12))), password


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
    rows = {user: [*party[1:], hashed] for user, (party, hashed) in accounts.items()}
    text = json.dumps({"format_version": FORMAT_VERSION, "accounts": rows})
    write_atomic(path, text.replace("], ", "],\n") + "\n", private=True)


def _account(user: str, role: str, feeder: str, device: str, hashed: str) -> Account:
    party = Party(user, Role(role), feeder, device)
    # An empty name would stand for every feeder or every device in the rules.
    home = party.role in (Role.DEVICE, Role.OCCUPANT)
    local = home or party.role in (Role.OPERATOR, Role.UTILITY)
    named = (is_name(feeder) if local else not feeder) and (is_name(device) if home else not device)
    if not named or len(b64decode(hashed.split("$")[3])) != 12 or not hashed.isascii():
        raise ValueError(f"the entry of {quoted(user)}")
    return Account(party, hashed)


def _hash(password: str, salt: bytes) -> str:
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(errors="replace"), salt, 1)
    return f"$7$1${b64encode(salt).decode()}${b64encode(digest).decode()}"
