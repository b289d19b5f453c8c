"""Guarding a limit that a few devices dominate, such as one meter's voltage.

Any or all of them may be switched at once, so nothing is left to chance. A device is `pushing`
when its mode loads the constraint: on for a low voltage, and off for a high one.
"""

import math
from dataclasses import dataclass

import numpy as np

from feedersafe.arrays import Bools, FloatRows, Floats, Ints
from feedersafe.fleet.state import due_s
from feedersafe.native import kernel
from operator_server.online.moves import Moves, is_exposed, is_unconfirmed
from operator_server.online.sensitivities import Near


@dataclass(frozen=True)
class Groups:
    """The near devices of some constraints whose harm is in one direction, group after group."""

    to_on: bool
    constraints: Ints
    #: Where each group's entries start, and where the last ends.
    start: Ints
    device: Ints
    #: What the device adds while pushing.
    weight: Floats
    #: No schedule can keep a group below this for long, whatever the feeder needs.
    least: Floats
    #: The room that each keeps for an occupant's turn of the dial, which comes with no warning.
    reserve: Floats

    @classmethod
    def of(
        cls, near: Near, constraints: Ints, to_on: bool, duty: Floats, occupants: bool
    ) -> "Groups":
        sizes = near.start[constraints + 1] - near.start[constraints]
        start = np.concatenate([[0], sizes.cumsum()])
        entries = np.repeat(near.start[constraints] - start[:-1], sizes) + np.arange(start[-1])
        device, weight = near.device[entries], abs(near.effect[entries])
        largest = np.maximum.reduceat(weight, start[:-1])
        mean = np.add.reduceat(weight * (duty[device] if to_on else 1 - duty[device]), start[:-1])
        reserve = largest * (occupants and to_on)
        return cls(to_on, constraints, start, device, weight, mean + largest, reserve)


def guard_groups(
    moves: Moves, groups: Groups, points: Ints, left: Floats, capacity: Floats
) -> None:
    """Guard each group, and take what its devices' modes then push from `left`.

    The arrays have an entry per constraint. `left` is how much the group may push in the coming
    tick. `capacity` is how much it could at the worst that the rest of the feeder can bring, which
    is what a locked device has to fit.
    """
    bounds = np.empty((len(groups.constraints), 2))
    if not _settle_what_fits(moves, groups, left, capacity, bounds):
        return
    for group in (~np.isnan(bounds[:, 0])).nonzero()[0].tolist():
        constraint, entries = groups.constraints[group], slice(*groups.start[group : group + 2])
        devices, weight = groups.device[entries], groups.weight[entries]
        _Group(moves, groups.to_on, points[constraint], devices, weight).guard(*bounds[group])
        left[constraint] -= weight @ (moves.on[devices] == groups.to_on)


@kernel
def _settle_what_fits(
    moves: Moves, groups: Groups, left: Floats, capacity: Floats, bounds: FloatRows
) -> int:
    """Nearly every group fits as it is. Count the others, and give `_Group.guard`'s bounds."""
    timing, to_on, busy = moves.timing, groups.to_on, 0
    for g in range(len(groups.constraints)):
        c = groups.constraints[g]
        allowed = left[c] - min(max(left[c] - groups.least[g], 0.0), groups.reserve[g])
        limit = max(capacity[c], groups.least[g])
        present = now = ahead = bound = crowd = ready = 0.0
        for entry in range(groups.start[g], groups.start[g + 1]):
            d, weight = groups.device[entry], groups.weight[entry]
            time_s, in_mode = (
                due_s(moves.fleet, d, to_on, timing.sensor_error_c),
                moves.on[d] == to_on,
            )
            pushing, soon = in_mode or time_s <= timing.lead_s, time_s <= 2 * timing.lockout_s
            free = is_exposed(moves, to_on, d) or is_unconfirmed(moves, to_on, d)
            committed = time_s <= timing.lockout_s or (in_mode and not moves.switchable[d])
            present += weight * in_mode
            now += weight * (pushing or free)
            ahead += weight * (committed or free)
            bound += weight * committed
            crowd += weight * soon
            ready += soon and not pushing and _may_go_early(moves, d)
        if now > allowed or ahead > max(limit, bound) or (crowd > limit and ready > 0):
            bounds[g, 0], bounds[g, 1] = allowed, limit
            busy += 1
        else:
            bounds[g, 0] = math.nan
            left[c] -= present
    return busy


def _may_go_early(moves: Moves, d: int) -> bool:
    """Even under a transformer with nothing to spend: its plan has that start in it already."""
    return moves.responsive[d] and (moves.fleet.can_start[d] or moves.fleet.can_stop[d])


@kernel
def _classify(moves: Moves, to_on: bool, devices: Ints, exposed: Bools, in_flight: Bools) -> None:
    for n in range(len(devices)):
        exposed[n] = is_exposed(moves, to_on, devices[n])
        in_flight[n] = is_unconfirmed(moves, to_on, devices[n])


class _Group:
    def __init__(
        self, moves: Moves, to_on: bool, point: int, devices: Ints, weight: Floats
    ) -> None:
        self._moves, self._point, self._devices = moves, point, devices
        self._to_on, self._weight = to_on, weight
        self._due_s = moves.due_s(to_on, devices)
        # A thermostat that is about to switch is as good as switched.
        self._pushing = (moves.on[devices] == to_on) | (self._due_s <= moves.timing.lead_s)
        self._idle = ~self._pushing
        self._room = self._capacity = 0.0

    def guard(self, allowed: float, capacity: float) -> None:
        self._room, self._capacity = allowed - float(self._weight @ self._pushing), capacity
        if self._room < 0:
            self._relieve(self._relievable(self._moves.timing.lead_s), 0.0)
        self._stagger()
        self._permit()

    def _relievable(self, for_s: float) -> Bools:
        moves = self._moves
        in_mode = moves.on[self._devices] == self._to_on
        return in_mode & moves.switchable[self._devices] & (self._due_s > for_s)

    def _relieve(self, candidates: Bools, wanted: float) -> None:
        positions = {int(self._devices[i]): i for i in candidates.nonzero()[0].tolist()}
        for device in self._moves.relief_order(self._to_on, self._devices[candidates]).tolist():
            if self._room >= wanted or self._moves.pace_kw <= 0:
                return
            self._switch(positions[device])

    def _switch(self, position: int) -> None:
        self._moves.switch(self._devices[position : position + 1], self._point)
        self._pushing[position] ^= True
        self._idle[position] = not self._pushing[position]
        self._room += self._weight[position] * (-1 if self._pushing[position] else 1)

    def _stagger(self) -> None:
        """When too many thermostats fall due together, send the first early, as in Algorithm 1."""
        moves, weight = self._moves, self._weight
        soon = self._due_s <= 2 * moves.timing.lockout_s
        if weight[soon].sum() <= self._capacity:
            return
        ready = [
            n for n in (soon & self._idle).nonzero()[0] if _may_go_early(moves, self._devices[n])
        ]
        for position in sorted(ready, key=self._due_s.__getitem__):
            lasting = self._relievable(moves.timing.lockout_s)
            committed = weight[self._pushing & ~lasting].sum()
            # On slow links the relief might come after the switch that it makes room for.
            relief = 0.0 if moves.timing.late_ticks else weight[lasting].sum()
            if committed + weight[position] > self._capacity:
                return
            if weight[position] > self._room + relief:
                self._relieve(lasting & (moves.timing.late_ticks > 0), weight[position])
                return
            self._relieve(lasting, weight[position])
            if weight[position] > self._room or moves.pace_kw <= 0:
                return
            self._switch(position)

    def _permit(self) -> None:
        """Leave the aggregator the devices that fit, now and through their lockouts."""
        moves, weight, to_on = self._moves, self._weight, self._to_on
        due = self._idle & (self._due_s <= moves.timing.lockout_s)
        committed = (self._pushing & ~self._relievable(moves.timing.lockout_s)) | due
        free, in_flight = np.empty((2, len(weight)), bool)
        _classify(moves, to_on, self._devices, free, in_flight)
        in_flight &= self._idle
        room = self._room - weight[in_flight].sum()
        spare = self._capacity - weight[committed | in_flight].sum()
        exposed = (self._idle & free).nonzero()[0]
        held = []
        for position in exposed[moves.permit_order(to_on, self._devices[exposed])].tolist():
            later = 0.0 if due[position] else weight[position]
            fits = weight[position] <= room and later <= max(spare, 0)
            if not fits:
                held.append(position)
            if fits or moves.timing.late_ticks:
                room, spare = room - weight[position], spare - later
        if held:
            moves.hold(to_on, self._devices[held], self._point)
