"""The broker of a live run, and everyone's login there: our own, a deployment's, or any other."""

import os
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from broker.access import Party, Role
from broker.deployment import Deployment, temporary_deployment
from broker.parties import aggregator_role
from broker.running import Broker, start_broker
from feedersafe.errors import InputError
from feedersafe.inputs.text import quoted
from feedersafe.server.credentials import (
    Credentials,
    parse_url,
    read_credentials,
    read_fleet_credentials,
    write_fleet_credentials,
)
from operator_server.service import party
from simulator.live.fleet import feeder_names
from simulator.setup.case import Case

USER_VARIABLE = "FEEDERSAFE_BROKER_USER"
PASSWORD_VARIABLE = "FEEDERSAFE_BROKER_PASSWORD"
#: In a deployment's `credentials`: the emulated thermostats' passwords, kept for the next run.
FLEET_FILE = "live-fleet.toml"
SIMULATOR = "simulator"


@dataclass(frozen=True)
class BrokerLogins:
    #: By party or device. A board's is missing where its owner has it.
    logins: dict[str, Credentials]
    #: None for a broker that someone else runs.
    broker: Broker | None = None


@asynccontextmanager
async def open_broker(
    case: Case, broker: str | None, boards: Collection[str]
) -> AsyncIterator[BrokerLogins]:
    """`broker` is a URL, a credential file, a deployment's folder, or None to start one."""
    homes = list(zip(feeder_names(case), case.fleet.names, strict=True))
    servers = ["aggregator", "metering", SIMULATOR, *(party(site.name) for site in case.sites)]
    users = [*servers, *case.fleet.names]
    if broker is None:
        devices = {site.name: case.fleet.names[site.devices] for site in case.sites}
        with temporary_deployment(devices, tracker=case.scenario.tracker) as deployment:
            async with start_broker(deployment) as running:
                yield BrokerLogins({user: deployment.credentials(user) for user in users}, running)
    elif "://" in broker:
        url = parse_url(broker).url
        shared, password = os.environ.get(USER_VARIABLE), os.environ.get(PASSWORD_VARIABLE, "")
        yield BrokerLogins({user: Credentials(url, shared or user, password) for user in users})
    elif Path(broker).is_dir():
        deployment = Deployment(Path(broker))
        _add_servers(deployment, case)
        logins = _add_homes(deployment, [home for home in homes if home[1] not in boards])
        yield BrokerLogins(logins | {user: deployment.credentials(user) for user in servers})
    elif Path(broker).is_file():
        yield BrokerLogins(dict.fromkeys(users, read_credentials(Path(broker))))
    else:
        raise InputError(
            "--broker should be a URL like mqtt://HOST:1883, a credential file, "
            "or the folder of a deployment"
        )


def _add_servers(deployment: Deployment, case: Case) -> None:
    roles = {known.user: known.role for known in deployment.parties()}
    if roles.get("aggregator") not in (aggregator_role(case.scenario.tracker), None):
        raise InputError(
            f"{deployment.folder}: its aggregator's rights do not fit the tracker "
            f"{case.scenario.tracker}; make a deployment with `feedersafe broker init --tracker`"
        )
    for site in case.sites:
        if party(site.name) not in roles:
            deployment.add_feeder(site.name)
    if SIMULATOR not in roles:
        deployment.add_parties([Party(SIMULATOR, Role.SIMULATOR)])


def _add_homes(deployment: Deployment, homes: list[tuple[str, str]]) -> dict[str, Credentials]:
    """Never give a new password to a device that an earlier run did not add: it may be real."""
    path = deployment.folder / "credentials" / FLEET_FILE
    ours = read_fleet_credentials(path) if path.exists() else {}
    places = {known.user: known.feeder for known in deployment.parties()}
    if taken := [name for _, name in homes if name in places and name not in ours]:
        raise InputError(
            f"{deployment.folder}: already has a device {quoted(taken[0])}, which is also a house "
            f"of this run; let it join with --board {taken[0]}, or use another deployment"
        )
    new = [(feeder, name) for feeder, name in homes if places.get(name) != feeder]
    for home in deployment.add_homes(new, replace=True) if new else ():
        ours[home.device.user] = home.device
    if new:
        write_fleet_credentials(path, list(ours.values()))
    return {name: ours[name] for _, name in homes}
