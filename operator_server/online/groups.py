"""Limits that a few devices load, such as one meter's voltage or a transformer's budget."""

from collections.abc import Sequence

import numpy as np

from feedersafe.arrays import Bools, Floats, Ints
from feedersafe.native import kernel

#: In place of the point that has no room for a device.
ADMITTED = -2


class Groups:
    """`rows` has each group's devices, and what a kW of each adds while in the harmful mode."""

    #: What each group guards, as a measured point, and the direction of switch that harms it.
    point: Ints
    to_on: Bools
    #: Where each group's entries start, and where the last ends.
    start: Ints
    device: Ints
    per_kw: Floats
    group: Ints
    #: The entries again, device after device, and where each device's start.
    by_device: Ints
    device_start: Ints

    def __init__(
        self, point: Ints, to_on: Bools, rows: Sequence[tuple[Ints, Floats]], devices: int
    ) -> None:
        self.point, self.to_on = point, to_on
        self.start = np.cumsum([0, *(len(members) for members, _ in rows)])
        self.device = np.concatenate([np.zeros(0, np.int64), *(members for members, _ in rows)])
        self.per_kw = np.concatenate([[], *(per_kw for _, per_kw in rows)])
        self.group = np.repeat(np.arange(len(point)), np.diff(self.start))
        self.by_device, self.device_start = sorted_by(self.device, devices)

    def total(self, device_kw: Floats) -> Floats:
        sums = np.bincount(self.group, self.per_kw * device_kw[self.device], len(self.point))
        return sums.astype(float, copy=False)

    def admit(self, taken: Ints, order: Ints, change_kw: Floats, room: Floats) -> Ints:
        """The rule of `Permits.admit`, for the room that the switches of `taken` leave."""
        verdict = np.empty(len(order), np.int64)
        _admit(self, taken, order, change_kw, np.maximum(room, 0), verdict)
        return verdict


def sorted_by(keys: Ints, count: int) -> tuple[Ints, Ints]:
    """The places of the keys from 0 up to `count` in turn, and where each key's start."""
    order = np.argsort(keys, kind="stable")
    return order, keys[order].searchsorted(np.arange(count + 1))


@kernel
def _admit(
    groups: Groups, taken: Ints, order: Ints, change_kw: Floats, room: Floats, verdict: Ints
) -> None:
    by_device, group, per_kw, to_on = groups.by_device, groups.group, groups.per_kw, groups.to_on
    for n in range(-len(taken), len(order)):
        d, refused = taken[-1 - n] if n < 0 else order[n], ADMITTED
        first, last, kw = groups.device_start[d], groups.device_start[d + 1], change_kw[d]
        for place in range(first, first if n < 0 else last):
            entry = by_device[place]
            if to_on[group[entry]] == (kw > 0) and per_kw[entry] * abs(kw) > room[group[entry]]:
                refused = groups.point[group[entry]]
        for place in range(first, last if refused == ADMITTED else first):
            entry = by_device[place]
            room[group[entry]] -= per_kw[entry] * abs(kw) * (to_on[group[entry]] == (kw > 0))
        if n >= 0:
            verdict[n] = refused
