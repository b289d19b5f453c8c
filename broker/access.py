"""Who may read and write which topics. Both brokers' rules are made from this one table."""

from enum import StrEnum
from typing import NamedTuple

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


def rights(party: Party) -> Rights:
    topics = Topics()
    own = topics.device(party.feeder or "+", party.device or "+")
    home = (own.status, own.home_state, own.discovery, own.opt_out_discovery, own.range_discovery)
    match party.role:
        case Role.DEVICE:
            return Rights(
                (own.order, own.lease, own.command, own.broadcast, own.clock, f"{own.home_set}/+"),
                (own.report, own.power, *home),
            )
        case Role.OCCUPANT:
            return Rights(home, (f"{own.home_set}/+",))
        case Role.METERING:
            return _server(party, (own.power, own.status), (topics.total,))
        case Role.BROADCAST_AGGREGATOR | Role.STACK_AGGREGATOR:
            read = (topics.signal, topics.total, topics.weather, topics.summary("+"))
            if party.role is Role.BROADCAST_AGGREGATOR:
                return _server(party, read, (own.broadcast,))
            return _server(party, (*read, own.report, own.status), (own.broadcast, own.command))
        case Role.OPERATOR:
            return _server(
                party,
                (topics.measurements(party.feeder), topics.weather, own.report, own.status),
                (own.lease, own.order, topics.summary(party.feeder)),
            )
        case Role.GRID:
            return Rights(write=(topics.signal,))
        case Role.UTILITY:
            return Rights(write=(topics.measurements(party.feeder), topics.weather))
        case Role.SIMULATOR:
            pacing = (own.clock, topics.step("+"), topics.done("+"))
            feeds = (topics.signal, topics.weather, topics.measurements("+"))
            # Reports tell it the relay of a real board that stands in for one of its houses.
            return Rights((*pacing, own.report), pacing + feeds)


def _server(party: Party, read: tuple[str, ...], write: tuple[str, ...]) -> Rights:
    """Add what lets a simulation set a server's pace."""
    topics = Topics()
    clock = topics.device("+", "+").clock
    return Rights((*read, clock, topics.step(party.user)), (*write, topics.done(party.user)))
