"""The leases, orders and commands that a fleet has heard: `device.inbox` as arrays."""

import numpy as np

from device import wire
from device.inbox import MAX_LEASE_TICKS
from feedersafe.arrays import Ints
from simulator.world.widenings import takers

# Beside `wire.STAY`, `ON` and `OFF`, a request is a trial that was won, or a broadcast's number.
WON, _FIRST_BROADCAST = 3, 4


class Inboxes:
    """A kind of device adds its rules to this, and keeps `now`. The arrays change in place."""

    def __init__(self, count: int, now: int) -> None:
        self.now = now
        self.lease_ends = np.zeros(count, np.int64)
        self.hold = np.full(count, wire.FREE)
        #: The operator's switch and the aggregator's, until the device next acts.
        self.ordered, self.requested = np.full((2, count), wire.STAY)
        self.report_wanted = np.ones(count, bool)
        self._broadcasts: list[tuple[int, tuple[int, ...]]] = []
        #: For each kind of message, the tick of the newest that each device has taken.
        self._newest_lease, self._newest_order, self._newest_request = np.full((3, count), -1)

    def lease(self, devices: Ints, tick: int, ticks: int) -> None:
        newest = self._newest_lease
        if ticks:
            ends = min(tick, self.now) + min(ticks, MAX_LEASE_TICKS)
            self.lease_ends[takers(devices, self.now, tick, newest)] = ends
        else:
            # A withdrawal counts however old it is.
            self.lease_ends[devices], sent, seen = 0, tick or self.now, newest[devices]
            newest[devices[(sent > seen) | (seen > self.now + 1)]] = sent

    def order(self, devices: Ints, tick: int, hold: Ints, switch: Ints, lease_ticks: int) -> None:
        taking = takers(devices, self.now, tick, self._newest_order)
        if len(taking) < len(devices):
            taken = np.isin(devices, taking)
            hold, switch = hold[taken], switch[taken]
        self.hold[taking], self.ordered[taking], self.report_wanted[taking] = hold, switch, True
        if lease_ticks:
            self.lease(taking, tick, lease_ticks)

    def request(self, devices: Ints, tick: int, kind: int, fields: tuple[int, ...]) -> None:
        """A command or a broadcast from the aggregator."""
        request = fields[0]
        if kind != wire.COMMAND:
            request = _FIRST_BROADCAST + len(self._broadcasts)
            self._broadcasts.append((kind, fields))
        self.requested[takers(devices, self.now, tick, self._newest_request)] = request

    def take_broadcasts(self) -> list[tuple[Ints, int, tuple[int, ...]]]:
        """For each broadcast since the last call: the devices that heed it, its kind and fields."""
        broadcasts, self._broadcasts = self._broadcasts, []
        return [
            ((self.requested == number).nonzero()[0], kind, fields)
            for number, (kind, fields) in enumerate(broadcasts, _FIRST_BROADCAST)
        ]
