"""From this tick's rooms to every device's hold: who is asked first, and what still stands."""

from collections.abc import Sequence

import numpy as np

from device import wire
from feedersafe.arrays import Bools, Floats, Ints, no_indices
from feedersafe.fleet.state import FleetState
from feedersafe.ticks import TICK_S
from operator_server.controller import NO_POINT
from operator_server.online.groups import ADMITTED, Groups
from operator_server.online.outlook import Outlook
from operator_server.online.permits import Permits
from operator_server.online.tuning import Tuning

_LOCKED_RANK_S = 1e7
_LONG_AGO = -(10**9)
# The permits that stand are weighed against more urgent devices this often.
_REVIEW_TICKS = 15


class Holds:
    """A device is held against its next switch unless it has a permit, and so is a locked one."""

    def __init__(self, devices: int, tuning: Tuning) -> None:
        self._tuning = tuning
        self.hold = np.full(devices, wire.BLOCKED)
        self.reason = np.full(devices, NO_POINT)
        #: What each device's permit would do to the total, if it can be used now.
        self.usable_kw = np.zeros(devices)
        #: The most that devices may yet be free to add to each limit, whatever they were told.
        self.at_stake: Floats | float = 0.0
        self._withdrawn_tick = np.full(devices, _LONG_AGO)
        self._ordered_tick = np.full(devices, _LONG_AGO)
        self._tie_break = np.arange(devices) * 1e-7
        self._tick = 0

    def settle(
        self,
        fleet: FleetState,
        outlook: Outlook,
        in_force: Ints | None,
        shared: tuple[Permits, Floats],
        local: Sequence[tuple[Groups, Floats]],
    ) -> None:
        """Each set of limits comes with its rooms. `in_force` is as in a `Situation`."""
        self._tick += 1
        (permits, (room, lockout_room)), tuning = shared, self._tuning
        against = np.where(outlook.on, wire.NO_OFF, wire.NO_ON)
        change_kw = np.where(outlook.on, -outlook.power_kw, outlook.power_kw)
        ready, had = outlook.bound_s <= outlook.timing.lead_s, self.hold & against == 0
        resting = self._withdrawn_tick > self._tick - tuning.cooldown_s / TICK_S
        order = self._ranked(outlook, fleet.present & ~outlook.alone & (had | ~resting), had, ready)
        for groups, own_room in local:
            order = self._admitted(order, groups.admit(no_indices(), order, change_kw, own_room))

        # Permits stand while they fit. New ones leave some room, so that they do so for a while.
        full, spare = room + permits.reserve, tuning.fill * room + permits.reserve
        permitted = self._mask(order) & had
        taken = permits.exposure(change_kw * permitted)
        if self._tick % _REVIEW_TICKS == 0 or (taken > full).any():
            order = self._admitted(order, permits.admit(order, change_kw, spare))
            permitted = self._mask(order) & had
            taken = permits.exposure(change_kw * permitted)
        new = order[~had[order]]
        if in_force is not None:
            # A permit is passed on only once its withdrawal is confirmed. And an order of the
            # operator's own that is still on its way has made no room yet.
            self._ordered_tick[outlook.on != outlook.settled] = self._tick
            flying = self._ordered_tick >= self._tick - 2 * outlook.timing.delay_s / TICK_S
            free = permitted | ((in_force & against == 0) & (ready | ~fleet.present))
            self.at_stake = permits.exposure(change_kw * (free & ready))
            taken = permits.exposure(change_kw * (free | flying))
            for groups, own_room in local:
                stakes = np.flatnonzero((free | flying) & ~self._mask(new))
                new = self._admitted(new, groups.admit(stakes, new, change_kw, own_room))
        permitted[self._admitted(new, permits.admit(new, change_kw, spare - taken))] = True
        # The room for a lockout has every helpful switch in it already, side effects and all.
        for to_on in (True, False):
            own_kw = change_kw * (outlook.on != to_on)
            own_room = np.where(permits.to_on == to_on, lockout_room + permits.reserve, np.inf)
            if (own_room < full).any() and (permits.exposure(own_kw * permitted) > own_room).any():
                tried = order[(permitted & (own_kw != 0))[order]]
                permitted[tried] = False
                permitted[self._admitted(tried, permits.admit(tried, change_kw, own_room))] = True

        self._withdrawn_tick[had & ~permitted & ready] = self._tick
        self.hold = np.where(fleet.present, against * ~permitted, wire.BLOCKED)
        self.reason = np.where(outlook.reason != NO_POINT, outlook.reason, self.reason)
        self.usable_kw = change_kw * (permitted & outlook.switchable)

    def _admitted(self, order: Ints, verdict: Ints) -> Ints:
        refused = verdict != ADMITTED
        self.reason[order[refused]] = verdict[refused]
        return order[~refused]

    def _mask(self, devices: Ints) -> Bools:
        mask = np.zeros(len(self.hold), bool)
        mask[devices] = True
        return mask

    def _ranked(self, outlook: Outlook, eligible: Bools, had: Bools, ready: Bools) -> Ints:
        """Starts and stops in turn, each by how soon its thermostat would make it; locked last."""
        due_s = np.where(outlook.on, outlook.due_s[0], outlook.due_s[1])
        rank_s = np.where(ready, due_s, _LOCKED_RANK_S + outlook.bound_s) + self._tie_break
        devices = np.flatnonzero(eligible)
        devices = devices[(rank_s - self._tuning.incumbency_s * had)[devices].argsort()]
        on = outlook.on[devices]
        turn = np.where(on, 2 * on.cumsum(), 2 * (~on).cumsum() + 1)
        return devices[(turn + 4 * len(devices) * ~ready[devices]).argsort()]
