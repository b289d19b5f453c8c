"""A deployment: the folder with a broker's settings, certificates, users and their credentials."""

import fcntl
import os
import secrets
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, Self

import tomli_w

from broker.access import Party, Role
from broker.accounts import Account, new_password, read_accounts, write_accounts
from broker.certificates import Certificates
from broker.engines import mosquitto
from broker.parties import (
    aggregator_role,
    check_feeder,
    check_home,
    check_name,
    feeder_parties,
    party_named,
    unknown,
)
from broker.settings import BrokerSettings, Engine, Node
from feedersafe.errors import InputError
from feedersafe.inputs.settings import load_settings
from feedersafe.inputs.text import quoted
from feedersafe.server.credentials import (
    SECOND_LOGIN,
    Credentials,
    read_credentials,
    write_credentials,
)
from feedersafe.system.files import write_atomic
from feedersafe.system.processes import free_port, scratch_folder

SETTINGS_FILE = "broker.toml"


class Home(NamedTuple):
    """The two credentials of one thermostat."""

    device: Credentials
    occupant: Credentials


class Deployment:
    """Open a folder that `create` made, or its settings file. Changes reach a running broker."""

    def __init__(self, path: Path) -> None:
        path = Path(path).absolute()
        file = path if path.is_file() or path.suffix == ".toml" else path / SETTINGS_FILE
        self.folder = file.parent
        self.accounts_file = self.folder / "accounts.json"
        if not self.accounts_file.parent.is_dir() or not _exists(self.accounts_file):
            raise InputError(f"{path}: is not a deployment; make one with `feedersafe broker init`")
        self.settings = load_settings(BrokerSettings, file)
        self.certificates = Certificates(self.folder / "tls")
        self.route_password_file = self.folder / "route-password"
        self.mosquitto_folder = self.folder / "mosquitto"
        self._urls = [address.url for address in self.settings.addresses]
        self._home_urls = [address.url for address in self.settings.home_addresses]
        self._ca_file = self.folder / "credentials" / "ca.pem" if self.settings.tls else None
        self._issued: dict[str, Credentials] = {}

    @classmethod
    def create(
        cls,
        folder: Path,
        settings: BrokerSettings,
        feeders: Iterable[str],
        *,
        tracker: str = "stack",
        simulator: bool = False,
    ) -> Self:
        """Make the folder, with a credential file for each server and each source of data."""
        parties = [Party("aggregator", aggregator_role(tracker))]
        parties += [Party("metering", Role.METERING), Party("grid", Role.GRID)]
        parties += [Party("simulator", Role.SIMULATOR)] if simulator else []
        parties += [party for name in dict.fromkeys(feeders) for party in feeder_parties(name)]
        _make_private_folder(folder)
        values = {
            "format_version": settings.FORMAT_VERSION,
            **settings.model_dump(exclude_none=True),
        }
        write_atomic(folder / SETTINGS_FILE, tomli_w.dumps(values))
        write_accounts(folder / "accounts.json", {})
        deployment = cls(folder)
        write_atomic(deployment.route_password_file, secrets.token_hex(18), private=True)
        deployment.certificates.make_authority()
        deployment.renew_certificate()
        deployment._publish_authorities()
        deployment.add_parties(parties)
        return deployment

    def parties(self) -> list[Party]:
        return [account.party for account in read_accounts(self.accounts_file).values()]

    def feeders(self) -> list[str]:
        return sorted({party.feeder for party in self.parties()} - {""})

    def party_named(self, user: str, tracker: str | None = None) -> Party:
        """A user that exists, or a party that could. `tracker` sets the aggregator's role."""
        return party_named(user, self.parties(), tracker, self.folder)

    def credentials(self, user: str) -> Credentials:
        """A user's credentials, if this object issued them or their file is in the folder."""
        return self._issued.get(user) or read_credentials(self.credentials_file(user))

    def accepts(self, logins: Iterable[Credentials]) -> list[bool]:
        """Whether the broker would admit each."""
        accounts = read_accounts(self.accounts_file)
        return [
            login.party in accounts
            and any(stored.accepts(login.password) for stored in accounts[login.party].passwords)
            for login in logins
        ]

    def credentials_file(self, user: str) -> Path:
        """Where a user's file belongs. Only `add_parties` and `save` write one."""
        return self.folder / "credentials" / f"{user}.toml"

    def save(self, credentials: Credentials) -> Path:
        path = self.credentials_file(credentials.party)
        write_credentials(path, credentials)
        return path

    def add_feeder(self, feeder: str) -> list[Credentials]:
        """Add a feeder's operator and utility."""
        return self.add_parties(feeder_parties(feeder))

    def add_dispatcher(self, feeder: str, person: str) -> Credentials:
        """Add a person who may suspend the aggregator on a feeder, and exclude its homes."""
        check_name("dispatcher", person)
        check_feeder(feeder, self.feeders())
        return self.add_parties([Party(f"dispatcher@{feeder}@{person}", Role.DISPATCHER, feeder)])[
            0
        ]

    def add_utility(self, feeder: str, system: str) -> Credentials:
        """Add a login for one more of the utility's systems that publish a feeder's readings.

        A broker keeps one connection for a login, so systems that share one evict each other.
        """
        check_name("system", system)
        check_feeder(feeder, self.feeders())
        return self.add_parties([Party(f"utility@{feeder}@{system}", Role.UTILITY, feeder)])[0]

    def add_intake(self, name: str) -> Credentials:
        """Add a process that reads reports for the aggregator."""
        check_name("intake", name)
        if self.party_named("aggregator").role is not Role.STACK_AGGREGATOR:
            raise InputError("this aggregator may not see single devices, so it takes no intake")
        return self.add_parties([Party(f"intake@{name}", Role.INTAKE)])[0]

    def add_parties(
        self, parties: Sequence[Party], *, replace: bool = False, overlap: bool = False
    ) -> list[Credentials]:
        """Add users, and write their credential files.

        With `replace` a user that exists gets a new password, and with `overlap` its old one
        goes on working until `retire`.
        """
        with self._editing() as accounts:
            issued = [self._issue(party, accounts, replace, overlap) for party in parties]
        for credentials in issued:
            self.save(credentials)
        return self._remember(issued)

    def add_devices(
        self, feeder: str, devices: Iterable[str], *, replace: bool = False
    ) -> list[Home]:
        """Add thermostats, all or none. Only hashes are stored, so keep what this returns.

        With `replace`, a device that exists gets new passwords and its old ones stop working.
        """
        return self.add_homes([(feeder, device) for device in devices], replace=replace)

    def add_homes(self, homes: Iterable[tuple[str, str]], *, replace: bool = False) -> list[Home]:
        """As `add_devices`, for pairs of a feeder and a device."""
        added: dict[str, Home] = {}
        with self._editing() as accounts:
            feeders = {party.feeder for party, _ in accounts.values()} - {""}
            for feeder, device in homes:
                check_home(feeder, device, feeders)
                if device in added:
                    raise InputError(f"the device {quoted(device)} is named twice")
                thermostat = Party(device, Role.DEVICE, feeder, device)
                occupant = Party(f"occupant@{device}", Role.OCCUPANT, feeder, device)
                added[device] = Home(
                    self._issue(thermostat, accounts, replace),
                    self._issue(occupant, accounts, replace),
                )
        issued = self._remember([credentials for home in added.values() for credentials in home])
        for credentials in issued if replace else ():
            self.credentials_file(credentials.user).unlink(missing_ok=True)  # It no longer works.
        return list(added.values())

    def set_passwords(self, passwords: Mapping[str, str]) -> None:
        """Give devices the passwords that their boards were sent, all or none."""
        with self._editing() as accounts:
            devices = {user for user, one in accounts.items() if one.party.role is Role.DEVICE}
            for user, password in passwords.items():
                if user not in devices:
                    raise InputError(f"{self.folder}: has no device {unknown(user, devices)}")
                stored, _ = new_password(password=password)
                accounts[user] = Account(accounts[user].party, (stored,))

    def revoke(self, users: Iterable[str]) -> list[str]:
        """Remove users, all or none. A device takes its occupant with it."""
        gone = []
        with self._editing() as accounts:
            for user in dict.fromkeys(users):
                if user not in accounts:
                    raise InputError(f"{self.folder}: has no user {unknown(user, accounts)}")
                gone += [name for name in (user, f"occupant@{user}") if name in accounts]
            for user in gone:
                accounts.pop(user, None)
        for user in gone:
            self._issued.pop(user, None)
            self.credentials_file(user).unlink(missing_ok=True)
        return list(dict.fromkeys(gone))

    def retire(self, users: Iterable[str]) -> None:
        """End the old password of users that have two, all or none."""
        with self._editing() as accounts:
            for user in dict.fromkeys(users):
                if user not in accounts:
                    raise InputError(f"{self.folder}: has no user {unknown(user, accounts)}")
                if len(accounts[user].passwords) == 1:
                    raise InputError(f"{quoted(user)} has one password, and so none to retire")
                accounts[user] = accounts[user]._replace(passwords=accounts[user].passwords[:1])

    def renew_certificate(self) -> None:
        with self._locked():
            self.certificates.issue_server(node.host for node in self.settings.nodes)

    def add_authority(self) -> None:
        """Make the next authority, for clients to trust beside the present one."""
        with self._locked():
            if not self.certificates.successor.ca_file.exists():
                self.certificates.successor.make_authority()
            self._publish_authorities()

    def switch_authority(self) -> None:
        """From now on the broker shows a certificate from the authority that was added."""
        with self._locked():
            if not self.certificates.successor.ca_file.exists():
                raise InputError(
                    f"{self.folder}: has no next authority; `feedersafe broker add-authority` "
                    "makes one, which every client must be given first"
                )
            self.certificates.switch_authority(node.host for node in self.settings.nodes)
            self._publish_authorities()

    def export_mosquitto(self, barred: Collection[str] = ()) -> Path:
        """Write Mosquitto's configuration. From then on its lists of users are kept up to date."""
        with self._locked():
            mosquitto.write_users(self.mosquitto_folder, read_accounts(self.accounts_file), barred)
        return mosquitto.write_configuration(
            self.mosquitto_folder, self.settings, self.certificates
        )

    def _publish_authorities(self) -> None:
        self.certificates.write_routes_file()
        # Beside the credential files, so that a party is handed two files from one folder.
        write_atomic(self.folder / "credentials" / "ca.pem", self.certificates.trusted())

    def _issue(
        self, party: Party, accounts: dict[str, Account], replace: bool, overlap: bool = False
    ) -> Credentials:
        if party.user in accounts and not replace:
            raise InputError(
                f"{self.folder}: already has {quoted(party.user)}; "
                "use --replace to give it a new password"
            )
        old = accounts[party.user].passwords if overlap and party.user in accounts else ()
        if len(old) > 1:
            raise InputError(f"{quoted(party.user)} has two passwords; retire the old one first")
        one_a_name = bool(old) and self.settings.engine == "mosquitto"
        if one_a_name and party.role is Role.DEVICE:
            raise InputError(
                "Mosquitto holds one password for a name, and a device has one name; "
                "leave out --overlap, or use the embedded broker"
            )
        stored, password = new_password(second=one_a_name and not old[0].second)
        accounts[party.user] = Account(party, (stored, *old))
        # Each user starts at a node of its own, which spreads a fleet over a cluster.
        urls = self._home_urls if party.role is Role.OCCUPANT else self._urls
        first = zlib.crc32(party.user.encode()) % len(urls)
        url, *others = urls[first:] + urls[:first]
        name = party.user + SECOND_LOGIN * stored.second
        return Credentials(url, name, password, self._ca_file, tuple(others))

    def _remember(self, issued: list[Credentials]) -> list[Credentials]:
        self._issued.update((credentials.party, credentials) for credentials in issued)
        return issued

    @contextmanager
    def _editing(self) -> Iterator[dict[str, Account]]:
        with self._locked():
            accounts = read_accounts(self.accounts_file)
            yield accounts
            # Mosquitto's files come first, since a change to ours is the cue to reload them.
            if self.mosquitto_folder.is_dir():
                mosquitto.write_users(self.mosquitto_folder, accounts)
            write_accounts(self.accounts_file, accounts)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        try:
            # What another user wrote, even root, would be closed to the running broker.
            if (owner := self.accounts_file.stat().st_uid) != os.geteuid():
                raise InputError(
                    f"{self.folder}: belongs to another user; run this with sudo -u '#{owner}'"
                )
            lock = (self.folder / ".lock").open("a")
        except OSError as error:
            raise InputError(f"{self.folder}: cannot be changed: {error.strerror}") from None
        with lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield


@contextmanager
def temporary_deployment(
    devices: Mapping[str, Iterable[str]],
    *,
    tracker: str = "stack",
    tls: bool = False,
    nodes: int = 1,
    engine: Engine = "nats",
) -> Iterator[Deployment]:
    """A throw-away deployment on free loopback ports. `devices` lists each feeder's devices."""
    places = [
        Node(host="127.0.0.1", port=free_port(), route_port=free_port(), home_port=free_port())
        for _ in range(nodes)
    ]
    settings = BrokerSettings(engine=engine, tls=tls, nodes=tuple(places))
    with scratch_folder() as folder:
        deployment = Deployment.create(folder, settings, devices, tracker=tracker, simulator=True)
        deployment.add_homes((feeder, name) for feeder, names in devices.items() for name in names)
        yield deployment


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError as error:
        raise InputError(f"{path.parent}: cannot be read: {error.strerror}") from None


def _make_private_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise InputError(f"{folder}: is not empty; name a new folder, so that no key is lost")
        folder.chmod(0o700)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made: {error.strerror}") from None
