"""Safety sets by the distance rule of the paper's Appendix A, with no forecast and no pruning.

Each pass lengthens the set of every constraint that it broke, in `DistanceOrder`.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from feedersafe.arrays import Floats, Ints
from feedersafe.feeder.topology import Topology
from feedersafe.powerflow.measurement import Points
from operator_server.offline.hindsight import Constraint, Foresight, Pass
from operator_server.offline.safety_plan import Group
from operator_server.offline.safety_search import SafetySearch

#: The paper does not say how many devices one step adds. One at a time would take hundreds of
#: passes for a trunk line, so a set grows by this factor, and by one device at least.
GROWTH = 1.5
#: Finding a bound takes time in proportion to the square of a group's size, so a longer set is
#: cut into groups of this many, each with its own bound.
MAX_GROUP = 32


class DistanceOrder:
    """The order in which devices join a constraint's set. Ratings and resistances play no part."""

    def __init__(self, topology: Topology, points: Points, device_meters: Ints) -> None:
        self._topology = topology
        self._points = points
        self._device_meters = device_meters
        meters = topology.feeder.meters
        self._distance_m = np.array([topology.distance_m[meter.bus] for meter in meters])

    def __call__(self, point: int) -> list[int]:
        """Every device: those downstream of the point, then those on the way to the substation.

        Among devices that join that way at one bus, the farthest goes first. Other phases go last.
        """
        topology, number = self._topology, self._points.branch[point]
        if number < 0:
            bus, phases = topology.feeder.meters[point].bus, topology.meter_phases[point]
        else:
            branch = topology.feeder.branches[number]
            bus, phases = branch.to_bus, self._points.phases[point] or branch.phases
        way = [bus]
        while way[-1] in topology.parent:
            way.append(topology.parent[way[-1]])
        joins = np.empty(len(self._distance_m), int)
        for steps in reversed(range(len(way))):
            joins[topology.meters_below_bus(way[steps])] = steps
        other_phase = np.array([set(phases).isdisjoint(own) for own in topology.meter_phases])
        keys = (-self._distance_m, joins, other_phase)
        return np.lexsort([key[self._device_meters] for key in keys]).tolist()


class DistanceSearch(SafetySearch):
    MAX_GROWING_PASSES = 60

    def __init__(self, foresight: Foresight, unprotected: Pass, order: DistanceOrder) -> None:
        super().__init__(foresight, unprotected)
        self._order = order
        self._sets: dict[Constraint, list[int]] = {}

    def grown(self) -> tuple[Group, ...]:
        holders = self._holder_sizes()
        for constraint in self.broken(self._passes[-1]):
            order = self._order(constraint.point)
            sizes = np.arange(1, len(order) + 1)
            # Other sets may hold its next devices already, and it must gain at least one.
            gains = np.maximum.accumulate(holders[order]) > sizes
            if not gains.any():
                return self.everything()
            least = min(math.floor(GROWTH * len(self._sets.get(constraint, ()))), len(order))
            self._sets[constraint] = order[
                : sizes[gains & (sizes >= least)].min(initial=len(order))
            ]
        groups: list[Group] = []
        taken: set[int] = set()
        # A device is in one group only: that of the smallest set, which has the least choice.
        for constraint, devices in sorted(self._sets.items(), key=lambda item: len(item[1])):
            groups += self._groups(constraint, devices, taken)
            taken.update(devices)
        return tuple(groups)

    def pruned(self, clean: Pass) -> tuple[Group, ...]:
        return clean.groups

    def _holder_sizes(self) -> Floats:
        """For each device, the size of set below which one gains by taking it. Infinite if free.

        A blocked device is the same in any set. A large group's bound does little for one meter.
        """
        sizes = np.full(len(self._foresight.power_kw), np.inf)
        for devices in sorted(self._sets.values(), key=len, reverse=True):
            sizes[devices] = 0 if self._foresight.model is None else len(devices)
        return sizes

    def _groups(
        self, constraint: Constraint, devices: Sequence[int], taken: set[int]
    ) -> list[Group]:
        """Under mode-count control each has its tightest bound, if it can keep one."""
        whole = Group((), constraint.point, constraint.side)
        # Cut before the taken are left out, so that most groups need no new bound.
        parts = ({*devices[n : n + MAX_GROUP]} - taken for n in range(0, len(devices), MAX_GROUP))
        groups = (replace(whole, devices=tuple(sorted(part))) for part in parts if part)
        return [self._foresight.bounded(group) or group for group in groups]
