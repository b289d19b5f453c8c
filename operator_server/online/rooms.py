"""How much each voltage and line limit has left, once the operator has made what room it must."""

import math
from collections import deque
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from feedersafe.arrays import Bools, FloatRows, Floats, Indices
from feedersafe.fleet.contract import Contract
from feedersafe.native import kernel
from feedersafe.powerflow.radial.sweep import add_load, change_at, sweep
from operator_server.online.constraints import Constraints
from operator_server.online.outlook import Outlook, is_committed, is_waiting, pushing
from operator_server.online.switching import make_room
from operator_server.online.tuning import Tuning

# A tap that is out of place for a minute does not make a limit hopeless.
_SURVEYS_KEPT = 20
# Limits that are short together share most of their devices, so mending a few mends all.
_MENDED_PER_TICK = 4
_DEAD_PU = 0.1


@dataclass(frozen=True)
class Shared:
    """Each limit's room for permits, with its reserve. Infinite if no switches could fill it."""

    #: For the next tick, and the part of that which new permits may take.
    full: Floats
    spare: Floats
    #: For the next lockout: a row of those that stops harm, and a row of those that starts do.
    lockout: FloatRows

    @classmethod
    def unbounded(cls, limits: int) -> "Shared":
        rows = np.full((4, limits), np.inf)
        return cls(rows[0], rows[1], rows[2:])


class Rooms:
    """A limit that a few neighbours dominate binds twice.

    The neighbours must leave room for the rest of the fleet to use its whole contract, and for what
    is unknown of their homes: a hold there costs one device, and spares hundreds. Then all devices
    together must keep to the limit itself. `reach_per_kw` is that of `Permits`.
    """

    of: Constraints
    fill: float
    reach_per_kw: Floats
    #: The limits as they are held in this tick, and the room under them as the devices settled.
    limit: Floats
    settled_room: Floats
    #: How many margins each has to spare, if that is below 0, and whether it is still broken.
    shortage: Floats
    broken: Bools
    #: From the survey: the least that each limit is held to, and what a kW of the fleet adds to
    #: each that has neighbours, besides their own part.
    floor: Floats
    distant_per_kw: Floats
    #: A meter that is cut off from the source has no voltage to guard.
    dead: Bools

    def __init__(
        self, constraints: Constraints, reach_per_kw: Floats, contract: Contract, tuning: Tuning
    ) -> None:
        self.of, self.reach_per_kw, self.fill = constraints, reach_per_kw, tuning.fill
        self._contract, self._tuning = contract, tuning
        self._at_mean: deque[Floats] = deque(maxlen=_SURVEYS_KEPT)
        self._everyone = lru_cache(4 * _MENDED_PER_TICK)(constraints.everyone)
        self.limit, self.settled_room, self.shortage = np.zeros((3, len(reach_per_kw)))
        #: The limits that the homes' mean load breaks.
        self.out_of_reach, self.broken = np.zeros((2, len(reach_per_kw)), bool)

    def survey(self, outlook: Outlook, values: Floats) -> None:
        """Find each value at the homes' mean load, and how far distant homes answer for it."""
        of, tuning, power_kw = self.of, self._tuning, outlook.power_kw
        values = of.signed(values)
        self._at_mean.append(values + of.effect(power_kw * (outlook.duty - outlook.settled)))
        self.at_mean = self._at_mean[-1]
        self.dead = of.is_voltage & (abs(values) < _DEAD_PU)
        over = np.flatnonzero((self.at_mean > of.limit) & ~self.dead)
        self.out_of_reach[:] = False
        self.out_of_reach[over] = np.min([each[over] for each in self._at_mean], 0) > of.limit[over]
        mean = of.distant(power_kw * outlook.duty)
        self.distant_per_kw = mean[of.local] / max(float(power_kw @ outlook.duty), 1e-9)
        share = np.where(self.out_of_reach, tuning.tolerance, -tuning.depth)
        self.floor = np.where(self.dead, np.inf, self.at_mean + share * mean)

    def make(
        self, outlook: Outlook, values: Floats, error: Floats, steps: Floats
    ) -> tuple[Shared, Floats]:
        """Switch what must be. Returns the limits' rooms, and each group of neighbours' room.

        `values` are the points', with the devices as they have settled. Per limit, `error` is how
        far its value may be off, and `steps` is what regulators and capacitors may add.
        """
        of, contract, total_kw = self.of, self._contract, outlook.total_kw
        # How far the contract lets the fleet move, in all.
        down_kw = max(total_kw - contract.min_kw, 0) + contract.ramp_kw / 4
        up_kw = max(contract.max_kw - total_kw, 0) + contract.ramp_kw / 4
        near = np.empty((2, len(of.local)))
        _near_rooms(self, values, error, steps, contract.ramp_kw, down_kw, up_kw, near)
        near_room, over_mean = make_room(outlook, of.neighbours, near[0], near[1], few=True)
        _hold_to(self, values, error, over_mean)
        shared, tried = Shared.unbounded(len(error)), []
        squeezed = _foresee(self, outlook, shared)
        for _ in range(_MENDED_PER_TICK):
            worst = int(self.shortage.argmin())
            if self.shortage[worst] >= 0 or (squeezed and of.is_voltage[worst]):
                break
            tried.append(worst)
            before, own = outlook.on.copy(), self.settled_room[worst : worst + 1]
            make_room(outlook, self._everyone(worst), own, own, few=False)
            if (outlook.on != before).any():
                squeezed = _foresee(self, outlook, shared)
            self.shortage[tried] = 0
        return shared, near_room


@kernel
def _near_rooms(
    rooms: Rooms,
    values: Floats,
    error: Floats,
    steps: Floats,
    ramp_kw: float,
    down_kw: float,
    up_kw: float,
    near: FloatRows,
) -> None:
    """What is left for each group of neighbours, if the fleet moves at once, and in all."""
    of = rooms.of
    for k in range(len(steps)):
        rooms.limit[k] = of.limit[k] - of.margin[k] - of.reserve[k] - steps[k] - error[k]
    for g, k in enumerate(of.local):
        room = math.inf if rooms.dead[k] else rooms.limit[k] - of.sign[k] * values[of.point[k]]
        far_kw = up_kw if of.to_on[k] else down_kw
        near[0, g] = room - rooms.distant_per_kw[g] * min(far_kw, ramp_kw)
        near[1, g] = room - rooms.distant_per_kw[g] * far_kw


@kernel
def _hold_to(rooms: Rooms, values: Floats, error: Floats, over_mean: Floats) -> None:
    """Where neighbours answer for the error, and for their own load, the fleet need not."""
    of, floor = rooms.of, rooms.floor.copy()
    for g, k in enumerate(of.local):
        rooms.limit[k] += error[k]
        floor[k] += 0.0 if rooms.dead[k] else over_mean[g]
    for k in range(len(floor)):
        rooms.limit[k] = max(rooms.limit[k], floor[k])
        rooms.settled_room[k] = rooms.limit[k] - of.sign[k] * values[of.point[k]]


@kernel
def _foresee(rooms: Rooms, outlook: Outlook, shared: Shared) -> bool:
    """Find each room if these load it: those pushing, those committed, or those waiting.

    True if voltages are short of room on both sides, so that a switch for one breaks another.
    """
    of, live = rooms.of, _within_reach(rooms, outlook.most_kw)
    left, sides = np.empty((3, len(live))), 0
    for way in range(3):
        _sweep_case(of, outlook, way)
        for n, k in enumerate(live):
            stops, starts = change_at(of.model.product, of.point[k], False)
            left[way, n] = rooms.settled_room[k] - of.sign[k] * (starts if of.to_on[k] else stops)
    rooms.broken.fill(False)
    rooms.shortage.fill(0.0)
    for n, k in enumerate(live):
        now, way = left[0, n], int(of.to_on[k])
        rooms.broken[k] = rooms.limit[k] - now > of.limit[k]
        shared.full[k] = max(now, 0.0) + of.reserve[k]
        shared.spare[k] = rooms.fill * max(now, 0.0) + of.reserve[k]
        shared.lockout[way, k] = max(left[1, n], 0.0) + of.reserve[k]
        if min(now, left[2, n]) < 0:
            rooms.shortage[k] = min(now, left[2, n]) / of.margin[k]
            sides |= (of.is_voltage[k] and now < 0) << way
    return sides == 3


def _within_reach(rooms: Rooms, most_kw: float) -> Indices:
    """The limits that would break if every device made the worst switch for them."""
    of, live, count = rooms.of, np.empty(len(rooms.limit), np.uint32), 0
    for k in range(len(live)):
        room = rooms.settled_room[k] - max(rooms.limit[k] - of.limit[k], 0.0)
        live[count] = k
        count += (room < rooms.reach_per_kw[k] * most_kw + of.reserve[k]) > rooms.dead[k]
    return live[:count]


def _sweep_case(of: Constraints, outlook: Outlook, way: int) -> None:
    """The first lane is for the limits that stops harm, and the second for those that starts do."""
    tree, change_kw = of.model.product, np.empty((2, len(outlook.on)))
    for lane in range(2):
        to_on = lane > 0
        for d in range(len(outlook.on)):
            if way == 0:
                share = pushing(outlook, d, to_on)
            elif way == 1:
                share = is_committed(outlook, d, to_on)
            else:
                share = is_waiting(outlook, d, to_on)
            on = share if to_on else 1 - share
            change_kw[lane, d] = outlook.power_kw[d] * on - outlook.settled_kw[d]
    tree.through.fill(0.0)
    for d in range(len(outlook.on)):
        add_load(tree, of.inlets[d], change_kw[0, d], change_kw[1, d])
    sweep(tree, False)
