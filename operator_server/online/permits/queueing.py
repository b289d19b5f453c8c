"""Who is asked first: starts and stops in turn, each by how soon its thermostat would make it."""

import numpy as np

from feedersafe.arrays import Bools, Floats, Ints
from feedersafe.fleet.state import FleetState
from feedersafe.native import kernel
from feedersafe.ticks import TICK_S
from operator_server.controller import NO_POINT
from operator_server.online.outlook import Outlook
from operator_server.online.tuning import Tuning
from operator_server.online.turns import Turns

LONG_AGO = -(10**9)
# A device that could not obey yet ranks after all that could.
_UNABLE_S = 1e7
# Plain numbers sort three times as quickly as places in a list, so one holds a device's direction,
# then its rank in parts of a second, and then its index, which breaks ties.
_WAY_BIT, _PARTS, _INDEX_BITS = 62, 2**12, 26


class Queue:
    """`stock_kw` is as much as the aggregator can use at once, in either direction."""

    tick: int
    incumbency_s: float
    #: The tick in which each device last lost a permit that it could have used.
    withdrawn_tick: Ints
    #: The shared limit that last refused a device that could switch.
    short_of: int

    def __init__(self, devices: int, stock_kw: float, tuning: Tuning) -> None:
        self._stock_kw, self._cooldown_ticks = stock_kw, tuning.cooldown_s / TICK_S
        self.tick, self.incumbency_s = 0, tuning.incumbency_s
        self.withdrawn_tick = np.full(devices, LONG_AGO)
        #: When that was, and when it last left the aggregator short of stops, and of starts.
        self._short_tick, self.short_of = LONG_AGO, NO_POINT
        self._starved_tick = [LONG_AGO, LONG_AGO]

    def turns(
        self, fleet: FleetState, outlook: Outlook, had: Bools, reason: Ints
    ) -> tuple[Turns, Bools]:
        """Call once a tick, with those that `had` a permit. It also marks who has a turn."""
        self.tick += 1
        count, lately = len(had), self.tick - self._cooldown_ticks
        turns, asking = (
            Turns(np.empty(count, np.int64), np.empty(count), reason),
            np.empty_like(had),
        )
        keys, short = np.empty(count, np.int64), self._short_tick > lately
        keys = keys[: _rank(self, fleet, outlook, had, lately, short, turns, asking, keys)]
        keys.sort()
        # The side effects of one direction would take room that the other lacks.
        stops, starts = (tick > lately for tick in self._starved_tick)
        stops_kw, starts_kw = (
            2 * self._stock_kw if cut else np.inf for cut in (starts > stops, stops > starts)
        )
        count = _interleave(keys, stops_kw, starts_kw, self.short_of, turns, asking)
        return Turns(turns.order[:count], turns.change_kw, reason), asking

    def note_shortage(self, point: int, refused: Floats, usable_kw: Floats) -> None:
        """Per direction: how many were `refused` though they could switch, and what is usable."""
        self._short_tick, self.short_of = self.tick, point
        for way in range(2):
            if refused[way] and usable_kw[way] < self._stock_kw:
                self._starved_tick[way] = self.tick


@kernel
def _rank(
    queue: Queue,
    fleet: FleetState,
    outlook: Outlook,
    had: Bools,
    lately: float,
    short: bool,
    turns: Turns,
    asking: Bools,
    keys: Ints,
) -> int:
    for d in range(len(had)):
        turns.change_kw[d] = outlook.power_kw[d] * (1.0 - 2.0 * outlook.on[d])
    for d in range(len(had)):
        rested = had[d] | (queue.withdrawn_tick[d] <= lately)
        asking[d] = fleet.present[d] & (not outlook.alone[d]) & rested
    # While a limit is short, no room is spared for a device that could not use it.
    for d in range(len(had) if short else 0):
        turns.reason[d] = queue.short_of if asking[d] > outlook.able[d] else turns.reason[d]
        asking[d] &= outlook.able[d]
    for d in range(len(had)):
        due_s = outlook.due_s[0, d] if outlook.on[d] else outlook.due_s[1, d]
        rank_s = due_s + _UNABLE_S * (not outlook.able[d]) + queue.incumbency_s * (not had[d])
        keys[d] = (1 - outlook.on[d]) << _WAY_BIT | int(rank_s * _PARTS) << _INDEX_BITS | d
    count = 0
    for d in range(len(had)):
        keys[count] = keys[d]
        count += asking[d]
    return count


@kernel
def _interleave(
    keys: Ints, stops_kw: float, starts_kw: float, short_of: int, turns: Turns, asking: Bools
) -> int:
    """Each direction is cut off once it has that many kW. Returns the length of the order."""
    all_stops = 0
    for n in range(len(keys)):
        all_stops += keys[n] >> _WAY_BIT == 0
        keys[n] &= 2**_INDEX_BITS - 1
    stops = _cut(keys[:all_stops], stops_kw, short_of, turns, asking)
    starts = _cut(keys[all_stops:], starts_kw, short_of, turns, asking)
    pairs = min(stops, starts)
    for n in range(pairs):
        turns.order[2 * n], turns.order[2 * n + 1] = keys[all_stops + n], keys[n]
    for n in range(pairs, max(stops, starts)):
        turns.order[pairs + n] = keys[n if stops > starts else all_stops + n]
    return stops + starts


def _cut(devices: Ints, most_kw: float, short_of: int, turns: Turns, asking: Bools) -> int:
    kept = len(devices) if most_kw == np.inf else 0
    while kept < len(devices) and most_kw > 0:
        most_kw, kept = most_kw - abs(turns.change_kw[devices[kept]]), kept + 1
    for d in devices[kept:]:
        asking[d], turns.reason[d] = False, short_of
    return kept
