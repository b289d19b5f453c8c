"""From this tick's rooms to every device's hold: who is asked first, and what still stands."""

from collections.abc import Sequence

import numpy as np

from device import wire
from feedersafe.arrays import Bools, FloatRows, Floats, IntRows, Ints, no_indices
from feedersafe.fleet.state import FleetState
from feedersafe.native import kernel
from feedersafe.ticks import TICK_S
from operator_server.controller import NO_POINT
from operator_server.online.groups import ADMITTED, Groups
from operator_server.online.outlook import Outlook
from operator_server.online.permits import Permits
from operator_server.online.tuning import Tuning

_LONG_AGO = -(10**9)
# The permits that stand are weighed against more urgent devices this often.
_REVIEW_TICKS = 15
# A device that could not obey yet ranks after all that could. Ties go by the devices' order.
_UNABLE_S, _TIE_S = 1e7, 1e-7


class Holds:
    """A device is held against its next switch unless it has a permit.

    `stock_kw` is as much as the aggregator can use at once, in either direction.
    """

    def __init__(self, devices: int, stock_kw: float, tuning: Tuning) -> None:
        self._stock_kw, self._tuning = stock_kw, tuning
        self.hold = np.full(devices, wire.BLOCKED)
        self.reason = np.full(devices, NO_POINT)
        #: What each device's permit would do to the total, if it can be used now.
        self.usable_kw = np.zeros(devices)
        #: The most that devices may yet be free to add to each limit, whatever they were told.
        self.at_stake: Floats | float = 0.0
        self._withdrawn_tick, self._ordered_tick = np.full((2, devices), _LONG_AGO)
        self._tick = 0
        #: When a shared limit last refused a device that could switch, and which; and when it last
        #: left the aggregator short of stops, and of starts.
        self._short_tick, self._short_of = _LONG_AGO, NO_POINT
        self._starved_tick = [_LONG_AGO, _LONG_AGO]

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
        permits, (room, lockout_room) = shared
        against = np.where(outlook.on, wire.NO_OFF, wire.NO_ON)
        change_kw = outlook.power_kw * (1.0 - 2.0 * outlook.on)
        had = self.hold & against == 0
        order = self._queue(fleet, outlook, had)
        for groups, own_room in local:
            order = self._admitted(order, groups.admit(no_indices(), order, change_kw, own_room))
        asked = order

        # Permits stand while they fit. New ones leave some room, so that they do so for a while.
        full, spare = room + permits.reserve, self._tuning.fill * room + permits.reserve
        permitted = self._mask(order) & had
        taken = permits.exposure(change_kw * permitted)
        if review := self._tick % _REVIEW_TICKS == 0 or (taken > full).any():
            order = self._admitted(order, permits.admit(order, change_kw, spare))
            permitted = self._mask(order) & had
        new = order[~had[order]]
        if in_force is not None:
            # A permit is passed on only once its withdrawal is confirmed. And an order of the
            # operator's own that is still on its way has made no room yet.
            self._ordered_tick[outlook.on != outlook.settled] = self._tick
            flying = self._ordered_tick >= self._tick - 2 * outlook.timing.delay_s / TICK_S
            unlocked = (outlook.bound_s <= outlook.timing.lead_s) | ~fleet.present
            unheld = (in_force & against == 0) & unlocked & ~fleet.opted_out
            self.at_stake = permits.exposure(change_kw * unheld)
            stakes = permitted | unheld | flying
            taken = permits.exposure(change_kw * stakes)
            for groups, own_room in local:
                others = np.flatnonzero(stakes & ~self._mask(new))
                new = self._admitted(new, groups.admit(others, new, change_kw, own_room))
        elif review:
            taken = permits.exposure(change_kw * permitted)
        permitted[self._admitted(new, permits.admit(new, change_kw, spare - taken))] = True

        # The room for a lockout has every helpful switch in it already, side effects and all.
        lockout_full = lockout_room + permits.reserve
        for to_on in (True, False):
            own_kw, harmed = change_kw * (outlook.on != to_on), permits.to_on == to_on
            if ((lockout_full < full) & harmed).any() and (
                (permits.exposure(own_kw * permitted) > lockout_full) & harmed
            ).any():
                own_room = np.where(harmed, lockout_full, np.inf)
                tried = order[(permitted & (own_kw != 0))[order]]
                permitted[tried] = False
                permitted[self._admitted(tried, permits.admit(tried, change_kw, own_room))] = True

        self._withdrawn_tick[had & ~permitted & outlook.switchable] = self._tick
        self.hold = np.where(fleet.present, against * ~permitted, wire.BLOCKED)
        self.reason = np.where(outlook.reason != NO_POINT, outlook.reason, self.reason)
        self.usable_kw = change_kw * (permitted & outlook.switchable)
        self._note_shortage(asked[(outlook.switchable & ~permitted)[asked]], outlook.on)

    def _queue(self, fleet: FleetState, outlook: Outlook, had: Bools) -> Ints:
        """Starts and stops in turn, each by how soon its thermostat would make it."""
        tuning, lately = self._tuning, self._tick - self._tuning.cooldown_s / TICK_S
        eligible = fleet.present & ~outlook.alone & (had | (self._withdrawn_tick <= lately))
        if self._short_tick > lately:
            # No room is spared for a device that could not use it.
            self.reason[eligible & ~outlook.able] = self._short_of
            eligible &= outlook.able
        devices, ranks_s = np.empty((2, len(had)), np.int64), np.empty((2, len(had)))
        counts, queues = _rank(outlook, eligible, had, tuning.incumbency_s, devices, ranks_s), []
        for to_on in (True, False):
            way = int(to_on)
            queue = devices[way, ranks_s[way, : counts[way]].argsort()]
            if self._starved_tick[not to_on] > lately >= self._starved_tick[to_on]:
                # Its side effects would take room that the other direction lacks.
                enough = outlook.power_kw[queue].cumsum().searchsorted(2 * self._stock_kw) + 1
                self.reason[queue[enough:]], queue = self._short_of, queue[:enough]
            queues.append(queue)
        pairs = min(map(len, queues))
        # What is left of the longer queue stays at the end.
        order = np.concatenate(sorted(queues, key=len))
        order[: 2 * pairs : 2], order[1 : 2 * pairs : 2] = (queue[:pairs] for queue in queues)
        return order

    def _note_shortage(self, refused: Ints, on: Bools) -> None:
        if len(refused):
            self._short_tick, self._short_of = self._tick, self.reason[refused[0]]
        for to_on, way in (False, -1), (True, 1):
            if (on[refused] != to_on).any() and np.maximum(
                way * self.usable_kw, 0
            ).sum() < self._stock_kw:
                self._starved_tick[to_on] = self._tick

    def _admitted(self, order: Ints, verdict: Ints) -> Ints:
        return verdict[: _sift(order, verdict, self.reason)]

    def _mask(self, devices: Ints) -> Bools:
        mask = np.zeros(len(self.hold), bool)
        mask[devices] = True
        return mask


@kernel
def _rank(
    outlook: Outlook,
    eligible: Bools,
    had: Bools,
    incumbency_s: float,
    devices: IntRows,
    ranks_s: FloatRows,
) -> tuple[int, int]:
    """List the stops and the starts, each with its rank. Returns how many there are of each."""
    counts = np.zeros(2, np.int64)
    for d in range(len(had)):
        way = 1 - outlook.on[d]
        later_s = _UNABLE_S * (1 - outlook.able[d]) - incumbency_s * had[d] + _TIE_S * d
        devices[way, counts[way]], ranks_s[way, counts[way]] = d, outlook.due_s[way, d] + later_s
        counts[way] += eligible[d]
    return counts[0], counts[1]


@kernel
def _sift(order: Ints, verdict: Ints, reason: Ints) -> int:
    """Note each refusal's reason. The admitted devices take the first places of `verdict`."""
    count = 0
    for n in range(len(order)):
        d, point = order[n], verdict[n]
        reason[d], verdict[count] = reason[d] if point == ADMITTED else point, d
        count += point == ADMITTED
    return count
