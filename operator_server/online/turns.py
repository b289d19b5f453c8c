"""The order in which devices are asked whether their next switch can have a permit."""

from dataclasses import dataclass

import numpy as np

from feedersafe.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Turns:
    order: Ints
    #: Per device: what its switch would do, and the point that last had no room for it.
    change_kw: Floats
    reason: Ints


def in_turn(turns: Turns, asking: Bools) -> Ints:
    """For kernels: the devices that are `asking`, in their order."""
    devices, count = np.empty(len(turns.order), np.int64), 0
    for d in turns.order:
        devices[count] = d
        count += asking[d]
    return devices[:count]
