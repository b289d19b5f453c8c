"""From this tick's rooms to every device's hold: which permits still stand, and which are new."""

from collections.abc import Sequence

import numpy as np

from device import wire
from feedersafe.arrays import Bools, FloatRows, Floats, Ints
from feedersafe.fleet.state import FleetState
from feedersafe.native import kernel
from feedersafe.ticks import TICK_S
from operator_server.controller import NO_POINT
from operator_server.online.groups import Groups
from operator_server.online.outlook import Outlook
from operator_server.online.permits.queueing import LONG_AGO, Queue
from operator_server.online.permits.rule import Permits
from operator_server.online.rooms import Shared
from operator_server.online.tuning import Tuning
from operator_server.online.turns import Turns

# The permits that stand are weighed against more urgent devices this often.
_REVIEW_TICKS = 15
_NOBODY = -1


class Holds:
    """A device is held against its next switch unless it has a permit."""

    queue: Queue
    hold: Ints
    reason: Ints
    #: The tick of the operator's last order to each device to switch.
    ordered_tick: Ints

    def __init__(self, devices: int, stock_kw: float, tuning: Tuning) -> None:
        self.queue = Queue(devices, stock_kw, tuning)
        self.hold = np.full(devices, wire.BLOCKED)
        self.reason = np.full(devices, NO_POINT)
        self.ordered_tick = np.full(devices, LONG_AGO)
        #: How far the permits that can be used now would move the total: down, and up.
        self.usable_kw = np.zeros(2)
        #: The most that devices may yet be free to add to each limit, whatever they were told.
        self.at_stake: Floats | None = None

    def settle(
        self,
        fleet: FleetState,
        outlook: Outlook,
        in_force: Ints | None,
        shared: tuple[Permits, Shared],
        local: Sequence[tuple[Groups, Floats]],
    ) -> None:
        """Each set of limits comes with its rooms. `in_force` is as in a `Situation`."""
        permits, rooms = shared
        had = np.empty(len(self.hold), bool)
        _find_free(self.hold, outlook, had)
        turns, asked = self.queue.turns(fleet, outlook, had, self.reason)
        for groups, room in local:
            groups.admit(turns, asked, room)

        # Permits stand while they fit. New ones leave some room, so that they do so for a while.
        kept, change_kw = asked.copy(), turns.change_kw
        taken = permits.exposure(change_kw, kept & had, rooms.full)
        if review := self.queue.tick % _REVIEW_TICKS == 0 or (taken > rooms.full).any():
            permits.admit(turns, kept, rooms.spare)
        permitted, new = kept & had, kept > had
        if in_force is not None:
            # A permit is passed on only once its withdrawal is confirmed.
            unheld, stakes = np.empty_like(had), permitted.copy()
            _find_free(in_force, outlook, unheld)
            _find_stakes(self, fleet, outlook, unheld, stakes)
            self.at_stake = permits.exposure(change_kw, unheld, rooms.full)
            taken = permits.exposure(change_kw, stakes, rooms.full)
            for groups, room in local:
                groups.admit(turns, new, room, stakes)
        elif review:
            taken = permits.exposure(change_kw, permitted, rooms.full)
        permits.admit(turns, new, rooms.spare - taken)
        permitted |= new

        # The room for a lockout has every helpful switch in it already, side effects and all.
        starts, stops = permitted > outlook.on, permitted & outlook.on
        permits.trim(turns, starts, rooms.lockout[1])
        permits.trim(turns, stops, rooms.lockout[0])

        sums = np.zeros((2, 2))
        refused = _conclude(self, fleet, outlook, turns, had, asked, starts | stops, sums)
        self.usable_kw = sums[0]
        if refused != _NOBODY:
            self.queue.note_shortage(int(self.reason[refused]), sums[1], self.usable_kw)


def _against(outlook: Outlook, d: int) -> int:
    return wire.NO_OFF if outlook.on[d] else wire.NO_ON


@kernel
def _find_free(hold: Ints, outlook: Outlook, free: Bools) -> None:
    for d in range(len(hold)):
        free[d] = hold[d] & _against(outlook, d) == 0


@kernel
def _find_stakes(
    holds: Holds, fleet: FleetState, outlook: Outlook, unheld: Bools, stakes: Bools
) -> None:
    """Leave in `unheld` those that could switch. Add them to `stakes`, with the orders in flight.

    An order of the operator's own that is still on its way has made no room yet.
    """
    timing, tick = outlook.timing, holds.queue.tick
    for d in range(len(unheld)):
        unlocked = (outlook.bound_s[d] <= timing.lead_s) | (not fleet.present[d])
        unheld[d] &= unlocked & (not fleet.opted_out[d])
    for d in range(len(unheld)):
        if outlook.on[d] != outlook.settled[d]:
            holds.ordered_tick[d] = tick
    for d in range(len(unheld)):
        stakes[d] |= unheld[d] | (holds.ordered_tick[d] >= tick - 2 * timing.delay_s / TICK_S)


@kernel
def _conclude(
    holds: Holds,
    fleet: FleetState,
    outlook: Outlook,
    turns: Turns,
    had: Bools,
    asked: Bools,
    permitted: Bools,
    sums: FloatRows,
) -> int:
    """Set the holds. `sums` takes the usable kW, and then the refusals, for stops and for starts.

    Returns the first device that could switch and was refused by a shared limit.
    """
    for d in range(len(had)):
        if had[d] & (not permitted[d]) & outlook.switchable[d]:
            holds.queue.withdrawn_tick[d] = holds.queue.tick
    for d in range(len(had)):
        against = _against(outlook, d) * (not permitted[d])
        holds.hold[d] = against if fleet.present[d] else wire.BLOCKED
    for d in range(len(had)):
        if outlook.reason[d] != NO_POINT:
            holds.reason[d] = outlook.reason[d]
    down_kw = up_kw = stops = starts = 0.0
    for d in range(len(had)):
        usable_kw = turns.change_kw[d] * (permitted[d] & outlook.switchable[d])
        down_kw, up_kw = down_kw - min(usable_kw, 0.0), up_kw + max(usable_kw, 0.0)
        refused = (asked[d] > permitted[d]) & outlook.switchable[d]
        stops, starts = stops + (refused & outlook.on[d]), starts + (refused > outlook.on[d])
    sums[0, 0], sums[0, 1], sums[1, 0], sums[1, 1] = down_kw, up_kw, stops, starts
    for n in range(len(turns.order) if stops + starts else 0):
        d = turns.order[n]
        if (asked[d] > permitted[d]) & outlook.switchable[d]:
            return d
    return _NOBODY
