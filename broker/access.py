"""Who may read and write which topics. Both brokers' rules are made from this one table."""

from enum import StrEnum
from typing import NamedTuple

from device.discovery import discoveries
from device.schema import OCCUPANT
from device.tank_discovery import discovery_topic
from feedersafe.server.topics import Topics


class Role(StrEnum):
    DEVICE = "device"
    OCCUPANT = "occupant"
    METERING = "metering"
    BROADCAST_AGGREGATOR = "broadcast-aggregator"
    STACK_AGGREGATOR = "stack-aggregator"
    OPERATOR = "operator"
    GRID = "grid"
    UTILITY = "utility"
    SIMULATOR = "simulator"
    WEATHER = "weather"
    DISPATCHER = "dispatcher"
    INTAKE = "intake"
    UPDATER = "updater"


#: The roles that may have standbys.
SERVERS = frozenset(
    {Role.METERING, Role.BROADCAST_AGGREGATOR, Role.STACK_AGGREGATOR, Role.OPERATOR, Role.INTAKE}
)


class Party(NamedTuple):
    """A user of the broker. Its name is also its MQTT client id."""

    user: str
    role: Role
    feeder: str = ""
    device: str = ""


class Rights(NamedTuple):
    """MQTT topic filters."""

    read: tuple[str, ...] = ()
    write: tuple[str, ...] = ()


def rights(party: Party, sole_feeder: bool = False) -> Rights:
    """`sole_feeder`: the deployment has one feeder, so its weather is everyone's."""
    topics = Topics()
    own = topics.device(party.feeder or "+", party.device or "+")
    home = (own.status, own.home_state, *discoveries(own), discovery_topic(party.device or "+"))
    updates = (own.update(), own.update_call())
    weather = (topics.weather, topics.feeder_weather(party.feeder or "+"))
    feeds = (topics.measurements(party.feeder or "+"), *weather)
    match party.role:
        case Role.DEVICE:
            return Rights(
                (
                    own.order,
                    own.lease,
                    own.command,
                    own.broadcast,
                    own.clock,
                    f"{own.home_set}/+",
                    *updates,
                ),
                (own.report, own.power, own.version(), *home),
            )
        case Role.OCCUPANT:
            # By name, since each further topic could hold one more retained message.
            keys = (*OCCUPANT, "target_c", "floor_c")
            return Rights(home, tuple(f"{own.home_set}/{key}" for key in keys))
        case Role.METERING:
            return _server(party, (own.power, own.status, *weather), (topics.total,))
        case Role.BROADCAST_AGGREGATOR | Role.STACK_AGGREGATOR:
            read = (topics.signal, topics.schedule, topics.total, *weather, topics.summary("+"))
            write = (own.broadcast, topics.offer)
            if party.role is Role.BROADCAST_AGGREGATOR:
                return _server(party, read, write)
            fleet = (own.report, own.status, topics.intake("+"))
            return _server(party, read + fleet, (*write, own.command))
        case Role.INTAKE:
            return _server(party, (own.report, own.status), (topics.intake(party.user),))
        case Role.OPERATOR:
            answers = topics.answer(party.feeder, "+")
            return _server(
                party,
                (*feeds, topics.dispatch(party.feeder, "+"), own.report, own.status),
                (own.lease, own.order, topics.summary(party.feeder), answers),
            )
        case Role.DISPATCHER:
            place = party.feeder, party.user
            return Rights((topics.answer(*place),), (topics.dispatch(*place),))
        case Role.WEATHER:
            return Rights(write=(topics.weather,))
        case Role.UPDATER:
            return Rights((own.version(),), updates)
        case Role.GRID:
            return Rights((topics.offer,), (topics.signal, topics.schedule))
        case Role.UTILITY:
            return Rights(write=tuple(t for t in feeds if sole_feeder or t != topics.weather))
        case Role.SIMULATOR:
            pacing = (own.clock, topics.step("+"), topics.done("+"))
            # Reports tell it the relay of a real board that stands in for one of its houses.
            return Rights((*pacing, own.report), (*pacing, topics.signal, *feeds))


def standby_rights(party: Party) -> Rights:
    """A server that does not lead hears all that the leader does, and only sends heartbeats."""
    return Rights(rights(party).read, (Topics().peers(party.user),))


def _server(party: Party, read: tuple[str, ...], write: tuple[str, ...]) -> Rights:
    """Add its heartbeats, and what lets a simulation set its pace."""
    topics = Topics()
    clock, peers = topics.device("+", "+").clock, topics.peers(party.user)
    return Rights(
        (*read, peers, clock, topics.step(party.user)), (*write, peers, topics.done(party.user))
    )
