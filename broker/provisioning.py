"""Adds devices to a deployment, and writes what each board and each occupant is given."""

import secrets
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from broker.access import Role
from broker.bridge import BRIDGE_FILE, OCCUPANT_FILE, write_bridge
from broker.deployment import Deployment, Home
from broker.device_requests import SSID, WIFI_PASSWORD, Request
from broker.parties import check_name
from broker.settings import is_loopback
from device.settings import FORMAT_VERSION, SettingsError
from device.tank_settings import KIND as WATER_HEATER
from device.topics import is_name
from feedersafe.errors import InputError
from feedersafe.firmware.home_assistant import ENROLMENT_FILE, encode_enrolment
from feedersafe.firmware.settings_file import (
    FILE_NAME,
    check_settings,
    encode_settings,
    fallbacks,
    read_settings,
)
from feedersafe.inputs.text import listed, quoted
from feedersafe.server.credentials import Address, read_credentials, write_credentials
from feedersafe.system.files import write_atomic

LABEL_FILE = "wifi-setup.txt"

# The broker's quick hash is sound only for long random passwords.
_MIN_PASSWORD = 32
_LABEL = """To give this {what} a new Wi-Fi password:
1. Hold its opt-out button for 5 seconds.
2. On a phone, join the network {network} with the password {key}
3. Open http://192.168.4.1/ within 10 minutes.
"""


@dataclass(frozen=True)
class Provisioned:
    #: One for each device, with its `settings.json` and its occupant's credentials.
    folders: tuple[Path, ...]
    notes: tuple[str, ...]


def provision(
    deployment: Deployment,
    requests: Sequence[Request],
    out: Path,
    *,
    renew: bool = False,
    update_key: str | None = None,
    home_assistant: bool = False,
) -> Provisioned:
    """Add every device, or none. With `renew`, one that exists gets new passwords and files.

    With `home_assistant`, each folder also gets the text that enrols the home's own thermostat.
    """
    site = _Site(deployment, update_key, home_assistant)
    names: set[str] = set()
    homes = {} if renew else _added_homes(deployment, site, requests)
    for request in requests:
        try:
            _check_name(request.name, names)
            check_settings(site.settings(request, deployment.settings.addresses, "to come"))
            if not renew:
                _check_is_new(request.name, site, out, request.name in homes)
        except (InputError, SettingsError) as error:
            raise InputError(f"{request.place}{error}") from None
    folders = tuple(out / request.name for request in requests)
    new_folders = [folder for folder in folders if not folder.exists()]
    added: list[str] = []
    try:
        # Before any password changes, since only its hash is kept.
        for folder in folders:
            _make_private_folder(folder)
        wanted = [(site.feeder(r), r.name) for r in requests if r.name not in homes]
        homes |= {home.device.user: home for home in deployment.add_homes(wanted, replace=renew)}
        added = [request.name for request in requests if request.name not in site.users]
        for request, folder in zip(requests, folders, strict=True):
            _write(site, request, homes[request.name], folder)
    except BaseException:
        for folder in new_folders:
            shutil.rmtree(folder, ignore_errors=True)
        if added:
            deployment.revoke(added)
        raise
    notes = (
        _enrolment_notes(deployment, requests) if home_assistant else _notes(deployment, requests)
    )
    return Provisioned(folders, notes)


def admit(deployment: Deployment, passwords: Mapping[str, str], out: Path) -> None:
    """Switch to the passwords that boards hold in waiting, here and in their folders in `out`."""
    for name, password in passwords.items():
        if len(password) < _MIN_PASSWORD:
            raise InputError(f"the password of {quoted(name)} is not one from `device relogin`")
    files = [out / name / FILE_NAME for name in passwords if is_name(name)]
    kept = {file: read_settings(file) for file in files if file.exists()}
    deployment.set_passwords(passwords)
    for file, settings in kept.items():
        if settings.get("broker"):
            settings["broker"]["password"] = passwords[file.parent.name]
            write_atomic(file, encode_settings(settings), private=True)


class _Site:
    """What the deployment settles for all of its devices."""

    def __init__(
        self, deployment: Deployment, update_key: str | None, home_assistant: bool
    ) -> None:
        self.deployment = deployment
        self.update_key = update_key
        self.home_assistant = home_assistant
        parties = deployment.parties()
        #: Each user's feeder.
        self.users = {party.user: party.feeder for party in parties}
        self.feeders = deployment.feeders()
        # An aggregator that hears no device needs the metering service's total.
        self.send_power = any(party.role is Role.BROADCAST_AGGREGATOR for party in parties)
        self.ca = deployment.certificates.trusted().decode() if deployment.settings.tls else None

    def feeder(self, request: Request) -> str:
        if request.feeder is None and len(self.feeders) == 1:
            return self.feeders[0]
        if request.feeder is None:
            raise InputError(f"say which feeder with --feeder: {listed(self.feeders)}")
        if request.feeder not in self.feeders:
            raise InputError(
                f"{quoted(request.feeder)} is not one of the feeders, {listed(self.feeders)} "
                "(`feedersafe broker add-feeder` adds one)"
            )
        return request.feeder

    def settings(self, request: Request, nodes: Sequence[Address], password: str) -> dict[str, Any]:
        settings: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "name": request.name,
            "feeder": self.feeder(request),
            "send_power": self.send_power,
            "broker": {**nodes[0]._asdict(), "password": password, "ca": self.ca},
        }
        if len(nodes) > 1:
            settings["broker"]["fallbacks"] = fallbacks(nodes[1:])
        if self.update_key:
            settings["update_key"] = self.update_key
        for name, value in request.choices.items():
            table, _, key = name.rpartition(".")
            is_open_network = name == WIFI_PASSWORD and not value
            if not is_open_network:
                (settings.setdefault(table, {}) if table else settings)[key] = value
        settings.pop("kind", None)
        if request.is_water_heater and self.home_assistant:
            raise InputError(
                f"{quoted(request.name)} is a water heater, which needs a board; provision it "
                "without --home-assistant"
            )
        return settings | {"kind": WATER_HEATER} if request.is_water_heater else settings


def _check_name(name: str, earlier: set[str]) -> None:
    check_name("device", name)
    # Names that differ only in case would share a folder on some computers.
    if name.lower() in earlier:
        raise InputError(f"the device {quoted(name)} is named twice")
    earlier.add(name.lower())


def _added_homes(
    deployment: Deployment, site: _Site, requests: Sequence[Request]
) -> dict[str, Home]:
    """Homes from `broker add` or `broker init`, whose files still hold passwords that work."""
    homes = []
    for request in requests:
        name = request.name
        if name in site.users and request.feeder in (None, site.users[name]):
            files = [deployment.credentials_file(user) for user in (name, f"occupant@{name}")]
            if all(file.exists() for file in files):
                homes.append(Home(*map(read_credentials, files)))
    works = deployment.accepts(login for home in homes for login in home)
    return {home.device.user: home for n, home in enumerate(homes) if all(works[2 * n : 2 * n + 2])}


def _check_is_new(name: str, site: _Site, out: Path, has_passwords: bool) -> None:
    if name in site.users and not has_passwords:
        raise InputError(
            f"the deployment already has {quoted(name)}; --replace gives it new passwords and "
            "settings, which shuts out any board or emulated home that has the old ones"
        )
    for path in (out / name / FILE_NAME, out / name / OCCUPANT_FILE):
        if path.exists():
            raise InputError(f"{path}: exists; use --replace, or another --out")


def _make_private_folder(folder: Path) -> None:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.chmod(0o700)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made: {error.strerror}") from None


def _write(site: _Site, request: Request, home: Home, folder: Path) -> None:
    settings = site.settings(request, home.device.addresses, home.device.password)
    (folder / LABEL_FILE).unlink(missing_ok=True)
    if "wifi" in settings and request.choices.get("pins.button") is not None:
        key = settings["wifi"]["setup_password"] = secrets.token_hex(6)
        what = "water heater" if request.is_water_heater else "thermostat"
        label = _LABEL.format(what=what, network=f"thermostat-{request.name}"[:32], key=key)
        write_atomic(folder / LABEL_FILE, label, private=True)
    write_atomic(folder / FILE_NAME, encode_settings(settings), private=True)
    if site.home_assistant:
        write_atomic(folder / ENROLMENT_FILE, encode_enrolment(settings), private=True)
    else:
        (folder / ENROLMENT_FILE).unlink(missing_ok=True)
    occupant = home.occupant
    if site.ca:
        # A copy, so that the occupant is handed two files from one folder.
        write_atomic(folder / "ca.pem", site.ca)
        occupant = replace(occupant, ca_file=folder / "ca.pem")
    write_credentials(folder / OCCUPANT_FILE, occupant)
    if site.home_assistant:
        (folder / BRIDGE_FILE).unlink(missing_ok=True)
    else:
        write_bridge(site.deployment, settings["feeder"], request.name, occupant, folder)


def _notes(deployment: Deployment, requests: Sequence[Request]) -> tuple[str, ...]:
    online = [request for request in requests if SSID in request.choices]
    host = deployment.settings.addresses[0].host
    concerned: Mapping[str, list[str]] = {
        "no Wi-Fi network is set (--wifi-ssid), so a board would stay offline": [
            request.name for request in requests if SSID not in request.choices
        ],
        "the Wi-Fi network is taken to be open, with no password": [
            request.name for request in online if not request.choices.get(WIFI_PASSWORD)
        ],
        "the Wi-Fi's name or password holds an invisible character, such as a no-break space": [
            request.name
            for request in online
            if not f"{request.choices[SSID]}{request.choices.get(WIFI_PASSWORD)}".isprintable()
        ],
        f"a board cannot reach a broker at {host} (see `feedersafe broker init --host`)": [
            request.name
            for request in online
            if is_loopback(str(request.choices.get("broker.host", host)))
        ],
    }
    return tuple(f"{note}: {listed(names, 5)}" for note, names in concerned.items() if names)


def _enrolment_notes(deployment: Deployment, requests: Sequence[Request]) -> tuple[str, ...]:
    host = deployment.settings.addresses[0].host
    local = [r.name for r in requests if is_loopback(str(r.choices.get("broker.host", host)))]
    note = (
        f"only a Home Assistant on this computer can reach a broker at {host} "
        f"(see `feedersafe broker init --host`): {listed(local, 5)}"
    )
    return (note,) if local else ()
