"""Limits that a few devices load, such as one meter's voltage or a transformer's budget."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from feedersafe.arrays import Bools, Floats, Indices, Ints
from feedersafe.native import kernel
from operator_server.online.turns import Turns, in_turn

_NOBODY = np.zeros(0, bool)


class Groups:
    """`rows` has each group's devices, and what a kW of each adds while in the harmful mode."""

    #: What each group guards, as a measured point, and the direction of switch that harms it.
    point: Ints
    to_on: Bools
    #: Where each group's entries start, and where the last ends.
    start: Indices
    device: Indices
    per_kw: Floats
    #: What each group gains when all its devices draw a kW more.
    whole_per_kw: Floats

    def __init__(
        self, point: Ints, to_on: Bools, rows: Sequence[tuple[Ints, Floats]], devices: int
    ) -> None:
        self.point, self.to_on, self._devices = point, to_on, devices
        sizes = [len(members) for members, _ in rows]
        self.start = np.cumsum([0, *sizes], dtype=np.uint32)
        self.device = np.concatenate([[], *(members for members, _ in rows)]).astype(np.uint32)
        self.per_kw = np.concatenate([[], *(per_kw for _, per_kw in rows)])
        self.group = np.repeat(np.arange(len(point), dtype=np.uint32), sizes)
        self.whole_per_kw = np.bincount(self.group, abs(self.per_kw), len(point)).astype(float)

    def total(self, device_kw: Floats) -> Floats:
        sums = np.bincount(self.group, self.per_kw * device_kw[self.device], len(self.point))
        return sums.astype(float, copy=False)

    def admit(self, turns: Turns, asking: Bools, room: Floats, taken: Bools = _NOBODY) -> None:
        """As `Permits.admit`, in the room left by those that are `taken` and not asking."""
        _admit(self, self._harms, turns, asking, taken, room)

    @cached_property
    def _harms(self) -> "_Harms":
        switches = 2 * self.device + self.to_on[self.group]
        entries = np.argsort(switches, kind="stable")
        start = switches[entries].searchsorted(np.arange(2 * self._devices + 1))
        return _Harms(start.astype(np.uint32), self.group[entries], self.per_kw[entries])


@dataclass(frozen=True)
class _Harms:
    """The entries by the switch that harms them: each device's stop, and then its start."""

    start: Indices
    group: Indices
    per_kw: Floats


@kernel
def _admit(
    groups: Groups, harms: _Harms, turns: Turns, asking: Bools, taken: Bools, given: Floats
) -> None:
    room, contested = np.empty(len(given)), np.zeros(len(asking), np.bool_)
    for g in range(len(room)):
        room[g] = max(given[g], 0.0)
        if room[g] == math.inf:
            continue
        way, asked = 1.0 if groups.to_on[g] else -1.0, 0.0
        for entry in range(groups.start[g], groups.start[g + 1]):
            d = groups.device[entry]
            harm = max(groups.per_kw[entry], 0.0) * max(way * turns.change_kw[d], 0.0)
            asked += harm * asking[d]
            room[g] -= harm * (len(taken) > 0 and taken[d] > asking[d])
        # Only the devices of a group that cannot take them all need be tried in turn.
        for entry in range(groups.start[g], groups.start[g + 1] if asked > room[g] else 0):
            d = groups.device[entry]
            contested[d] |= asking[d] & (way * turns.change_kw[d] > 0)
    for d in in_turn(turns, contested):
        switch, size = 2 * d + (turns.change_kw[d] > 0), abs(turns.change_kw[d])
        for entry in range(harms.start[switch], harms.start[switch + 1]):
            if harms.per_kw[entry] * size > room[harms.group[entry]]:
                asking[d], turns.reason[d] = False, groups.point[harms.group[entry]]
        for entry in range(harms.start[switch], harms.start[switch + 1] if asking[d] else 0):
            room[harms.group[entry]] -= harms.per_kw[entry] * size
