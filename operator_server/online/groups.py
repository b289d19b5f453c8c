"""Limits that a few devices load, such as one meter's voltage or a transformer's budget."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from feedersafe.arrays import Bools, FloatRows, Floats, Indices, Ints
from feedersafe.native import kernel

#: In place of the point that has no room for a device.
ADMITTED = -2


class Groups:
    """`rows` has each group's devices, and what a kW of each adds while in the harmful mode."""

    #: What each group guards, as a measured point, and the direction of switch that harms it.
    point: Ints
    to_on: Bools
    #: Where each group's entries start, and where the last ends.
    start: Indices
    device: Indices
    per_kw: Floats

    def __init__(
        self, point: Ints, to_on: Bools, rows: Sequence[tuple[Ints, Floats]], devices: int
    ) -> None:
        self.point, self.to_on, self._devices = point, to_on, devices
        sizes = [len(members) for members, _ in rows]
        self.start = np.cumsum([0, *sizes], dtype=np.uint32)
        self.device = np.concatenate([[], *(members for members, _ in rows)]).astype(np.uint32)
        self.per_kw = np.concatenate([[], *(per_kw for _, per_kw in rows)])
        self.group = np.repeat(np.arange(len(point), dtype=np.uint32), sizes)

    def total(self, device_kw: Floats) -> Floats:
        sums = np.bincount(self.group, self.per_kw * device_kw[self.device], len(self.point))
        return sums.astype(float, copy=False)

    def admit(self, taken: Ints, order: Ints, change_kw: Floats, room: Floats) -> Ints:
        """The rule of `Permits.admit`, for the room that the switches of `taken` leave."""
        verdict = np.empty(len(order), np.int64)
        _admit(self, self._harms, taken, order, change_kw, np.maximum(room, 0), verdict)
        return verdict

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
    groups: Groups,
    harms: _Harms,
    taken: Ints,
    order: Ints,
    change_kw: Floats,
    room: Floats,
    verdict: Ints,
) -> None:
    asked_kw = np.zeros((2, len(change_kw)))
    for devices in (taken, order):
        for d in devices:
            asked_kw[int(change_kw[d] > 0), d] += abs(change_kw[d])
    contested = _find_contested(groups, asked_kw, room)
    start, group, per_kw = harms.start, harms.group, harms.per_kw
    verdict.fill(ADMITTED)
    for n in range(-len(taken), len(order)):
        d, refused = taken[-1 - n] if n < 0 else order[n], ADMITTED
        switch, size = 2 * d + (change_kw[d] > 0), abs(change_kw[d])
        if not contested[switch]:
            continue
        if n >= 0:
            for entry in range(start[switch], start[switch + 1]):
                if per_kw[entry] * size > room[group[entry]]:
                    refused = verdict[n] = groups.point[group[entry]]
        if refused == ADMITTED:
            for entry in range(start[switch], start[switch + 1]):
                room[group[entry]] -= per_kw[entry] * size


def _find_contested(groups: Groups, asked_kw: FloatRows, room: Floats) -> Bools:
    """The switches, as in `_Harms`, that harm a group with no room for all that is asked of it."""
    contested = np.zeros(asked_kw.size, np.bool_)
    for g in range(len(room)):
        if room[g] == math.inf:
            continue
        way, total = int(groups.to_on[g]), 0.0
        for entry in range(groups.start[g], groups.start[g + 1]):
            total += max(groups.per_kw[entry], 0.0) * asked_kw[way, groups.device[entry]]
        if total > room[g]:
            for entry in range(groups.start[g], groups.start[g + 1]):
                contested[2 * groups.device[entry] + way] = True
    return contested
