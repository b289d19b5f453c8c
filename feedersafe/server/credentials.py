"""What a party needs to reach the broker, and the private TOML file that holds it.

    format_version = 1
    url = "mqtts://broker.example.org:8883"
    fallback_urls = []          # a cluster's other nodes
    ca_file = "ca.pem"          # relative to this file; left out, the system's authorities
    user = "operator@north"     # also the MQTT client id
    password = "..."

A fleet's file has a `[passwords]` table, by device, in place of `user` and `password`.
"""

import os
import ssl
import stat
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

import tomli_w
from pydantic import Field, SecretStr, field_validator

from feedersafe.errors import InputError
from feedersafe.inputs.settings import Settings, load_settings
from feedersafe.system.files import write_atomic

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}
_URL_FORM = "should be like mqtts://HOST:8883, or mqtt://HOST:1883 without TLS"
_STANDBYS = 5
#: Mosquitto holds one password for a name, so a user's second password goes with this after it.
SECOND_LOGIN = "@@2"


def standby_names(user: str) -> list[str]:
    """The logins, with the same password, under which a server listens while it does not lead."""
    return [f"{user}@@standby{number}" for number in range(1, _STANDBYS + 1)]


class Address(NamedTuple):
    host: str
    port: int
    tls: bool

    @property
    def url(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


def parse_url(url: str) -> Address:
    """Split a broker's URL. Messages never repeat it, since it may hold a password."""
    try:
        parts = urlsplit(url.strip())
        port = parts.port
    except ValueError:
        raise InputError(f"the broker's URL {_URL_FORM}") from None
    if "@" in parts.netloc:
        raise InputError("the broker's URL may not hold a user or password; use a credential file")
    extras = parts.path.strip("/") or parts.query or parts.fragment
    if parts.scheme not in _DEFAULT_PORTS or not parts.hostname or port == 0 or extras:
        raise InputError(f"the broker's URL {_URL_FORM}")
    return Address(parts.hostname, port or _DEFAULT_PORTS[parts.scheme], parts.scheme == "mqtts")


@dataclass(frozen=True)
class Credentials:
    url: str
    user: str
    password: str = field(repr=False)
    ca_file: Path | None = None
    fallback_urls: tuple[str, ...] = ()

    @property
    def party(self) -> str:
        """The user's name in topics."""
        return self.user.removesuffix(SECOND_LOGIN)

    @property
    def addresses(self) -> list[Address]:
        """Every node of the broker, in the order to try them."""
        return [parse_url(url) for url in (self.url, *self.fallback_urls)]

    def tls_context(self) -> ssl.SSLContext | None:
        """A context that checks the authority and the host name. It is slow to make: share it."""
        if not parse_url(self.url).tls:
            return None
        try:
            return ssl.create_default_context(cafile=self.ca_file)
        except ssl.SSLError:
            raise InputError(f"{self.ca_file}: is not a certificate in PEM form") from None
        except OSError as error:
            raise InputError(f"{self.ca_file}: cannot be read: {error.strerror}") from None


class _BrokerFile(Settings):
    url: str
    fallback_urls: tuple[str, ...] = ()
    ca_file: Path | None = None

    @field_validator("url", "fallback_urls")
    @classmethod
    def _is_url(cls, value: str | tuple[str, ...]) -> str | tuple[str, ...]:
        try:
            for url in [value] if isinstance(value, str) else value:
                parse_url(url)
        except InputError as error:
            raise ValueError(str(error)) from None
        return value

    def of(self, user: str, password: SecretStr) -> Credentials:
        secret = password.get_secret_value()
        return Credentials(self.url, user, secret, self.ca_file, self.fallback_urls)


class _PartyFile(_BrokerFile):
    user: str = Field(min_length=1)
    password: SecretStr


class _FleetFile(_BrokerFile):
    passwords: dict[str, SecretStr]


def read_credentials(path: Path) -> Credentials:
    file = load_settings(_PartyFile, path)
    _check(file, Path(path))
    return file.of(file.user, file.password)


def read_fleet_credentials(path: Path) -> dict[str, Credentials]:
    """The credentials of many devices, by name."""
    file = load_settings(_FleetFile, path)
    _check(file, Path(path))
    return {user: file.of(user, password) for user, password in file.passwords.items()}


def write_credentials(path: Path, credentials: Credentials) -> None:
    _write(path, credentials, {"user": credentials.user, "password": credentials.password})


def write_fleet_credentials(path: Path, devices: Sequence[Credentials]) -> None:
    """Write one file for devices that use the same broker."""
    _write(path, devices[0], {"passwords": {one.user: one.password for one in devices}})


def _check(file: _BrokerFile, path: Path) -> None:
    mode = path.stat().st_mode
    # A group may share it: systemd and container runtimes hand secrets over that way.
    if stat.S_ISREG(mode) and mode & (stat.S_IROTH | stat.S_IWOTH):
        raise InputError(f"{path}: holds a password, yet is open to all users; run chmod 600 on it")
    if len({parse_url(url).tls for url in (file.url, *file.fallback_urls)}) > 1:
        raise InputError(f"{path}: url and fallback_urls should be all mqtts:// or all mqtt://")


def _write(path: Path, broker: Credentials, secrets: dict[str, object]) -> None:
    values: dict[str, object] = {"format_version": _BrokerFile.FORMAT_VERSION, "url": broker.url}
    if broker.fallback_urls:
        values["fallback_urls"] = broker.fallback_urls
    if broker.ca_file:
        values["ca_file"] = os.path.relpath(broker.ca_file.resolve(), path.parent.resolve())
    write_atomic(path, tomli_w.dumps(values | secrets), private=True)
