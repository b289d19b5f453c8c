"""The users that a deployment may have, and the rules for their names."""

from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from broker.access import Party, Role
from device.topics import MAX_NAME, is_name
from feedersafe.choices import sees_devices
from feedersafe.errors import InputError
from feedersafe.inputs.text import nearest, quoted

#: It may write the weather that all feeders share. A device may be named `weather`.
WEATHER_USER = "weather@all"
_RESERVED = {"aggregator", "metering", "grid", "simulator", "updater"}
_SINGLE_ROLES = (Role.METERING, Role.GRID, Role.SIMULATOR, Role.UPDATER)


def party_named(user: str, parties: Sequence[Party], tracker: str | None, folder: Path) -> Party:
    """A user that exists, or a party that could. `folder` is for messages."""
    known = {party.user: party for party in parties}
    if tracker and user != "aggregator":
        raise InputError("--tracker is for the aggregator only")
    if user == "aggregator" and (tracker or user not in known):
        return Party(user, aggregator_role(tracker or "stack"))
    could = [Party(role.value, role) for role in _SINGLE_ROLES]
    could += [
        party
        for feeder in {party.feeder for party in parties} - {""}
        for party in feeder_parties(feeder)
    ]
    could += [Party(WEATHER_USER, Role.WEATHER)]
    known = {party.user: party for party in could} | known
    if user not in known:
        raise InputError(f"{folder}: has no user {unknown(user, known)}")
    return known[user]


def aggregator_role(tracker: str) -> Role:
    return Role.STACK_AGGREGATOR if sees_devices(tracker) else Role.BROADCAST_AGGREGATOR


def check_name(kind: str, name: str) -> None:
    if not is_name(name):
        raise InputError(
            f"the {kind} name {quoted(name)} should be 1 to {MAX_NAME} letters, digits, - or _"
        )
    if kind == "device" and name.lower() in _RESERVED:
        raise InputError(f"{quoted(name)} is the name of a server; give the device another")


def feeder_parties(feeder: str) -> list[Party]:
    check_name("feeder", feeder)
    return [Party(f"{role}@{feeder}", role, feeder) for role in (Role.OPERATOR, Role.UTILITY)]


def check_home(feeder: str, device: str, feeders: set[str]) -> None:
    check_name("device", device)
    check_feeder(feeder, feeders)


def check_feeder(feeder: str, feeders: Collection[str]) -> None:
    if feeder not in feeders:
        raise InputError(
            f"the deployment has no feeder {unknown(feeder, feeders)} "
            "(`feedersafe broker add-feeder` adds one)"
        )


def unknown(name: str, known: Iterable[str]) -> str:
    meant = nearest(name, known)
    return quoted(name) + (f"; did you mean {quoted(meant)}?" if meant else "")
