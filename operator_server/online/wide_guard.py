"""Guarding a limit that many devices share, such as a trunk line's current.

The aggregator cannot see the feeder, so its picks fall on any one part of it only by chance, or
because homes there are the most urgent. The guard leaves room for the first and holds against the
second. Holding every spare device, which needs no such assumption, is its last resort.
"""

import math

import numpy as np

from feedersafe.arrays import Bools, Floats, Ints
from feedersafe.fleet import heap
from feedersafe.fleet.state import due_s
from feedersafe.native import kernel
from operator_server.online.exposure import Reach, by_chance
from operator_server.online.moves import Moves

#: Devices that do less than this share of what the strongest does are left alone.
LEVER_SHARE = 0.15
#: A switch takes a device for a whole lockout, so it is chosen only to spare this many holds.
HOLDS_PER_SWITCH = 3
#: A distant device does little for one home's voltage. For that, the operator moves their load no
#: more than this share past its mean: any further, and the rebound would do more harm.
VOLTAGE_DEPTH = 0.33
#: Past this share of all that the aggregator could switch, chance is no protection.
CORNERED_SHARE = 0.6
# How far past the aggregator's reach to look down each order of urgency.
_DEPTH = 1.25


class WideGuard:
    """`effect` is what each device's running adds to the value, and `room` the slack."""

    def __init__(
        self, moves: Moves, point: int, is_voltage: bool, effect: Floats, room: float, reach: Reach
    ) -> None:
        self._moves, self._point, self._is_voltage = moves, point, is_voltage
        self._to_on = bool(effect.max() >= -effect.min())
        self._harm = effect if self._to_on else -effect
        self._largest = float(self._harm.max())
        self._lever = self._harm > LEVER_SHARE * self._largest
        self.room = room
        self._exposed = moves.exposed(self._to_on)
        reach_kw = reach.up_kw if self._to_on else reach.down_kw
        power_kw = moves.fleet.power_kw[self._exposed]
        #: The most devices that the aggregator can switch.
        self._picks = reach_kw * len(power_kw) / max(power_kw.sum(), 1e-9)

    def guard(self, duty: Floats) -> None:
        """`duty` is each device's share of time on."""
        excess = _over_mean(self._harm, self._lever, self._moves.on, duty)
        excess = excess if self._to_on else -excess
        if self.room < 0:
            mean = float((self._harm * self._lever) @ duty)
            most = excess + VOLTAGE_DEPTH * mean if self._is_voltage else np.inf
            excess -= self._relieve(min(-self.room, most), self._moves.timing.lead_s)
        if not len(self._exposed) or self._picks * self._largest <= self.room:
            return
        idle = self._moves.idle(self._to_on)
        if np.count_nonzero(idle & self._lever) > CORNERED_SHARE * np.count_nonzero(idle):
            self._permit_what_fits()
            return
        levers = self._exposed[self._lever[self._exposed]]
        exposure = self._at_random(levers)[-1]
        if exposure > self.room:
            self._make_room(levers, exposure - self.room, excess)
        self._hold_urgent()

    def _permit_what_fits(self) -> None:
        """With few others to pick, the aggregator will fill any room made. Leave it no more."""
        levers = self._exposed[self._lever[self._exposed]]
        levers = self._in_permit_order(levers)
        self._hold(levers[self._harm[levers].cumsum() > self.room - self._at_random(levers[:0])[0]])

    def _make_room(self, levers: Ints, wanted: float, excess: float) -> None:
        """By switches or by holds, whichever takes less."""
        levers = self._in_permit_order(levers)
        exposure = np.maximum.accumulate(self._at_random(levers))
        spared = np.count_nonzero(exposure > self.room)
        switches = wanted / self._harm[self._lever].mean()
        # Room made by switching lasts only while the homes stay above their mean load.
        worthwhile = wanted <= excess and switches * HOLDS_PER_SWITCH <= spared
        # It also goes unused. Slow links need so much that the other homes would run out of range.
        if worthwhile and not self._moves.timing.late_ticks:
            self._relieve(wanted, 2 * self._moves.timing.lockout_s)
        permitted = max(int(np.count_nonzero(exposure <= self.room)) - 1, 0)
        self._hold(levers[permitted:])

    def _relieve(self, wanted: float, for_s: float) -> float:
        """Switch devices until `wanted` is gained, and return the gain."""
        if wanted <= 0:
            return 0.0
        moves, to_on = self._moves, self._to_on
        able = (self._lever & (moves.on == to_on) & moves.switchable).nonzero()[0]
        order = moves.relief_order(to_on, able[moves.due_s(to_on, able) > for_s])
        # Those that help about equally keep their order; a much stronger one goes before them.
        order = order[
            np.argsort(np.floor(np.log2(self._largest / self._harm[order])), kind="stable")
        ]
        gained = np.cumsum(self._harm[order])
        chosen = order[: np.searchsorted(gained, wanted) + 1]
        if self._is_voltage or not to_on:
            chosen = chosen[moves.fleet.power_kw[chosen].cumsum() <= moves.pace_kw]
        moves.switch(chosen, self._point)
        gain = float(self._harm[chosen].sum())
        self.room += gain
        return gain

    def _at_random(self, levers: Ints) -> Floats:
        """The harm of picks made at random, if the first 0, 1, 2... of `levers` stay free."""
        exposure = np.empty(len(levers) + 1)
        _expose(self._harm, self._lever, self._exposed, levers, self._picks, exposure)
        return exposure

    def _hold_urgent(self) -> None:
        """Trackers go by time to the limit, or by place in the range. Look down both orders."""
        depth, count = math.ceil(_DEPTH * self._picks), len(self._harm)
        if depth * self._largest <= self.room:
            return
        for by_time in (True, False):
            moves, order, rank = self._moves, np.empty(count, np.int64), np.empty(count)
            ahead = _rank_urgent(
                moves, self._to_on, by_time, self._exposed, self._lever, depth, order, rank
            )
            order = order[:ahead]
            order = order[rank[order].argsort()]
            self._hold(order[: _list_over(order, self._harm, self._lever, self.room, depth)])

    def _in_permit_order(self, levers: Ints) -> Ints:
        """A permit is wasted on a device that is exposed only in case it can switch."""
        levers = levers[self._moves.permit_order(self._to_on, levers)]
        able = self._moves.switchable[levers]
        return np.concatenate([levers[able], levers[~able]])

    def _hold(self, devices: Ints) -> None:
        if len(devices):
            self._moves.hold(self._to_on, devices, self._point)
            self._exposed = self._moves.exposed(self._to_on)


@kernel
def _over_mean(harm: Floats, lever: Bools, on: Bools, duty: Floats) -> float:
    total = 0.0
    for d in range(len(harm)):
        total += harm[d] * lever[d] * (on[d] - duty[d])
    return total


@kernel
def _expose(
    harm: Floats, lever: Bools, exposed: Ints, levers: Ints, picks: float, exposure: Floats
) -> None:
    weak, weak_total, weak_squares, weak_largest = 0, 0.0, 0.0, 0.0
    for d in exposed:
        if not lever[d]:
            weak, weak_total = weak + 1, weak_total + harm[d]
            weak_squares, weak_largest = weak_squares + harm[d] ** 2, max(weak_largest, harm[d])
    total = squares = largest = 0.0
    for n in range(len(exposure)):
        if n:
            one = harm[levers[n - 1]]
            total, squares, largest = total + one, squares + one**2, max(largest, one)
        share = min(picks / max(weak + n, 1), 1.0)
        variance = share * (1 - share)
        strong = share * total + by_chance(variance * squares, largest)
        rest = share * weak_total + by_chance(variance * weak_squares, weak_largest)
        exposure[n] = min(strong, total, picks * largest) + max(rest, 0.0)


@kernel
def _rank_urgent(
    moves: Moves,
    to_on: bool,
    by_time: bool,
    exposed: Ints,
    lever: Bools,
    depth: int,
    ahead: Ints,
    rank: Floats,
) -> int:
    """List and rank the devices that the aggregator's picks could reach.

    The picks end, at the latest, once they have passed `depth` devices that are never held.
    """
    fleet, others = moves.fleet, 0
    for d in exposed:
        if by_time:
            rank[d] = due_s(fleet, d, to_on, moves.timing.sensor_error_c)
        else:
            place = (fleet.temperature_c[d] - fleet.low_c[d]) / (fleet.high_c[d] - fleet.low_c[d])
            rank[d] = -place if to_on else place
    last = math.inf
    for d in exposed:
        if (rank[d] <= last) & (not lever[d]):
            heap.push(ahead, rank, others, d)
            others += 1
            if others > depth:
                others -= 1
                last = rank[ahead[0]]
                heap.pop(ahead, rank, others)
    count = 0
    for d in exposed:
        ahead[count] = d
        count += rank[d] <= last
    return count


@kernel
def _list_over(order: Ints, harm: Floats, lever: Bools, room: float, depth: int) -> int:
    """Move to the front the levers that do not fit, until `depth` picks have been made."""
    count, total = 0, 0.0
    for n in range(len(order)):
        d = order[n]
        total += harm[d] * lever[d]
        if lever[d] and total > room:
            order[count] = d
            count += 1
        elif n - count == depth:
            break
    return count
