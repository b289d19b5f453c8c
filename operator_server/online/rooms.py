"""How much each voltage and line limit has left, once the operator has made what room it must."""

from collections import deque
from functools import lru_cache

import numpy as np

from feedersafe.arrays import FloatRows, Floats
from feedersafe.fleet.contract import Contract
from feedersafe.native import kernel
from feedersafe.powerflow.radial import sweep
from operator_server.online.constraints import Constraints
from operator_server.online.outlook import Outlook, is_committed, is_waiting, pushing
from operator_server.online.switching import make_room
from operator_server.online.tuning import Tuning

# A tap that is out of place for a minute does not make a limit hopeless.
_SURVEYS_KEPT = 20
# Limits that are short together share most of their devices, so mending a few mends all.
_MENDED_PER_TICK = 4
_DEAD_PU = 0.1


class Rooms:
    """A limit that a few neighbours dominate binds twice.

    The neighbours must leave room for the rest of the fleet to use its whole contract, and for what
    is unknown of their homes: a hold there costs one device, and spares hundreds. Then all devices
    together must keep to the limit itself.
    """

    def __init__(self, constraints: Constraints, contract: Contract, tuning: Tuning) -> None:
        self._of, self._contract, self._tuning = constraints, contract, tuning
        self._at_mean: deque[Floats] = deque(maxlen=_SURVEYS_KEPT)
        self._is_shared = np.ones(len(constraints.point))
        self._is_shared[constraints.local] = 0
        self._limit = constraints.limit - constraints.margin - constraints.reserve
        self._everyone = lru_cache(4 * _MENDED_PER_TICK)(constraints.everyone)
        #: The limits that the homes' mean load breaks, and those still broken in this tick.
        self.out_of_reach = self.broken = np.zeros(len(constraints.point), bool)

    def survey(self, outlook: Outlook, values: Floats) -> None:
        """Find each value at the homes' mean load, and how far distant homes answer for it."""
        of, tuning, power_kw = self._of, self._tuning, outlook.power_kw
        self._at_mean.append(values + of.effect(power_kw * (outlook.duty - outlook.settled)))
        self.at_mean = self._at_mean[-1]
        self.out_of_reach = np.min(self._at_mean, axis=0) > of.limit
        # A meter that is cut off from the source has no voltage to guard.
        self._dead = of.is_voltage & (abs(values) < _DEAD_PU)
        self.out_of_reach &= ~self._dead
        mean = of.distant(power_kw * outlook.duty)
        self._per_kw = mean[of.local] / max(float(power_kw @ outlook.duty), 1e-9)
        share = np.where(self.out_of_reach, tuning.tolerance, -tuning.depth)
        self._floor = np.where(self._dead, np.inf, self.at_mean + share * mean)

    def make(
        self, outlook: Outlook, values: Floats, error: Floats, steps: Floats | float
    ) -> tuple[Floats, Floats]:
        """Switch what must be. Returns the limits' rooms, and each group of neighbours' room.

        The first has a row for the next tick, and one for the next lockout. `values` are with the
        devices as they have settled, and `error` is how far they may be off.
        """
        of, local = self._of, self._of.local
        limit = self._limit - steps
        room = np.where(self._dead, np.inf, limit - error - values)[local]
        now, later = (room - self._per_kw * kw for kw in self._reach_kw(outlook))
        near_room, over_mean = make_room(outlook, of.neighbours, now, later, few=True)
        floor = self._floor.copy()
        floor[local] += over_mean
        self.limit = np.maximum(limit - error * self._is_shared, floor)
        settled_room = self.limit - values
        rooms = self._foresee(outlook, settled_room)
        tried: list[int] = []
        for _ in range(_MENDED_PER_TICK):
            shortage = np.minimum(rooms[0], rooms[2]) / of.margin
            shortage[tried] = 0
            worst = int(shortage.argmin())
            if shortage[worst] >= 0 or (of.is_voltage[worst] and self._is_squeezed(rooms[0])):
                break
            tried.append(worst)
            before = outlook.on.copy()
            own = settled_room[worst : worst + 1]
            make_room(outlook, self._everyone(worst), own, own, few=False)
            if (outlook.on != before).any():
                rooms = self._foresee(outlook, settled_room)
        self.broken = (self.limit - rooms[0] > of.limit) & ~self._dead
        return np.maximum(rooms[:2], 0), near_room

    def _reach_kw(self, outlook: Outlook) -> tuple[Floats, Floats]:
        """Per group: how far the contract lets the fleet move against it: at once, and in all."""
        contract, total_kw = self._contract, outlook.settled_kw.sum()
        down_kw, up_kw = (
            max(kw, 0) + contract.ramp_kw / 4
            for kw in (total_kw - contract.min_kw, contract.max_kw - total_kw)
        )
        far_kw = np.where(self._of.neighbours.to_on, up_kw, down_kw)
        return np.minimum(far_kw, contract.ramp_kw), far_kw

    def _foresee(self, outlook: Outlook, settled_room: Floats) -> Floats:
        """Each limit's room if these load it: those pushing, those committed, or those waiting."""
        rooms = np.empty((3, len(settled_room)))
        _foresee(self._of, outlook, settled_room, rooms)
        return rooms

    def _is_squeezed(self, room: Floats) -> bool:
        """With voltages short of room on both sides, a switch for one breaks another."""
        short = self._of.is_voltage & (room < 0)
        return bool((short & self._of.to_on).any() and (short & ~self._of.to_on).any())


@kernel
def _foresee(of: Constraints, outlook: Outlook, settled_room: Floats, rooms: FloatRows) -> None:
    values, change_kw = of.model.product.x, np.empty(len(outlook.on))
    for case in range(6):
        way, to_on = case // 2, case % 2 > 0
        for d in range(len(change_kw)):
            if way == 0:
                share = pushing(outlook, d, to_on)
            else:
                share = (
                    is_committed(outlook, d, to_on) if way == 1 else is_waiting(outlook, d, to_on)
                )
            on = share if to_on else 1 - share
            change_kw[d] = outlook.power_kw[d] * on - outlook.settled_kw[d]
        sweep(of.model.product, of.inlets, change_kw)
        for k in range(len(settled_room)):
            if of.to_on[k] == to_on:
                rooms[way, k] = settled_room[k] - of.sign[k] * values[of.point[k]]
