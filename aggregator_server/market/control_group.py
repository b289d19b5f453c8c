"""The homes that are left out of a peak event at random, so that it can be measured against them.

A home's lot is a hash of the seed, the event's start and the home's name, from 0 to 1. It sits out
if its lot is under the group's share. So every event has a fresh group, a restarted server or a
standby draws the same one, and anyone who knows the seed can check that nobody chose it.
A water heater that is named for its home shares that home's lot, since they share a meter.
"""

from collections.abc import Sequence
from dataclasses import replace
from hashlib import blake2b

import numpy as np

from aggregator_server.market.terms import Terms
from feedersafe.arrays import Bools
from feedersafe.fleet.contract import TANK_SUFFIX
from feedersafe.fleet.state import FleetState
from feedersafe.ticks import TICKS_PER_HOUR

#: A device is told once a minute to sit out, and does so for this long after each message.
SIT_OUT_TICKS = TICKS_PER_HOUR // 6


def device_name(name: str) -> str:
    """A server's names are `feeder/device`."""
    return name.rpartition("/")[2]


def draw(names: Sequence[str], share: float, seed: int, start: int) -> Bools:
    """Which of these devices sit out the event that starts in tick `start`."""
    homes = (device_name(name).removesuffix(TANK_SUFFIX) for name in names)
    texts = (f"{seed} {start} {home}".encode() for home in homes)
    lots = [int.from_bytes(blake2b(text, digest_size=8).digest()) / 2**64 for text in texts]
    return np.array(lots, float) < share


class ControlGroup:
    """`names` are the devices', in the fleet's order. The list may grow."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        #: The first tick of the event that the group is for, or None between events.
        self.start: int | None = None
        self.drawn = np.zeros(0, bool)
        #: Drawn, and yet seen with a widened deadband. Firmware before version 4 cannot sit out.
        self.spoiled = np.zeros(0, bool)

    @property
    def members(self) -> Bools:
        """A spoiled home is no longer one, and takes part like any other."""
        return self.drawn & ~self.spoiled

    def follow(self, start: int | None, terms: Terms, tick: int, fleet: FleetState) -> None:
        """Keep the group in step with the event that is being prepared, held or recovered from."""
        share, seed = terms.control_group, terms.control_group_seed
        if not share or start != self.start:
            self.start = start if share else None
            self.drawn, self.spoiled = np.zeros((2, 0), bool)
        if self.start is None:
            return
        if newcomers := self.names[len(self.drawn) : len(fleet)]:
            self.drawn = np.append(self.drawn, draw(newcomers, share, seed, self.start))
            self.spoiled = np.append(self.spoiled, np.zeros(len(newcomers), bool))
        if tick >= self.start:
            self.spoiled |= self.drawn & fleet.widened

    def shown(self, fleet: FleetState) -> FleetState:
        """To the planner and the tracker a member has opted out, so that neither counts on it."""
        if self.start is None:
            return fleet
        return replace(fleet, opted_out=fleet.opted_out | self.members)
