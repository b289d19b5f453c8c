"""Recorded histories of thermostats, and A_s counted from them."""

from dataclasses import dataclass

import numpy as np

from aggregator_server.tracking.bins import bin_of, running
from feedersafe.arrays import Bools, Floats, IntRows, Ints
from feedersafe.fleet.state import FleetState
from feedersafe.native import kernel
from feedersafe.ticks import TICK_S

#: What the model's structure says of a bin weighs as much as this many recorded ticks in it.
_PRIOR_TICKS = 10
_ABSENT = -1
#: A history gives one A_s for each band of outdoor temperature this wide.
BAND_C = 2.0


@dataclass(frozen=True)
class Histories:
    """Thermostats under no outside control: a row per tick, after its switches; a column each."""

    #: 0 at the lower limit and 1 at the upper limit.
    position: Floats
    on: Bools
    #: The time since the relay last moved.
    since_s: Floats

    def count(self, intervals: int, lockout_s: float) -> Ints:
        """How often a device went from the column's bin to the row's in one tick."""
        bins = bin_of(self.position, self.on, self.since_s < lockout_s, intervals)
        return count_moves(bins[:-1], bins[1:], intervals)


class MoveCounter:
    """Counts moves between bins in a server's picture of its fleet, tick after tick.

    A device counts as locked whenever it would refuse a switch: while it rests, near a limit that
    its compressor is guarded from, or opted out. So an unlocked bin holds only devices that obey.
    """

    def __init__(self, intervals: int) -> None:
        self.moves = np.zeros((4 * intervals, 4 * intervals), np.int64)
        self._bins = np.zeros(0, np.int64)

    def count(self, fleet: FleetState, follows: bool = True) -> None:
        """`follows` says that the last call was for the tick before."""
        if not follows or len(self._bins) != len(fleet):
            self._bins = np.full(len(fleet), _ABSENT)
        _count(fleet, self._bins, self.moves)


@kernel
def _count(fleet: FleetState, bins: Ints, moves: IntRows) -> None:
    intervals = len(moves) // 4
    for d in range(len(bins)):
        position = (fleet.temperature_c[d] - fleet.low_c[d]) / (fleet.high_c[d] - fleet.low_c[d])
        interval = int(min(max(position * intervals, 0.0), intervals - 1))
        # One that is past its limit obeys nobody, but only its thermostat's next tick remains.
        free = fleet.can_start[d] | fleet.can_stop[d] | fleet.starting[d] | fleet.stopping[d]
        now = 2 * intervals - 1 - interval if fleet.on[d] else interval
        if not free:
            now += 2 * intervals
        if fleet.present[d] and bins[d] != _ABSENT:
            moves[now, bins[d]] += 1
        bins[d] = now if fleet.present[d] else _ABSENT


def count_moves(before: Ints, after: Ints, intervals: int) -> Ints:
    size = 4 * intervals
    return np.bincount((after * size + before).ravel(), minlength=size**2).reshape(size, size)


def switches_each_way(counts: Ints) -> int:
    on = running(len(counts) // 4) > 0
    return int(min(counts[on][:, ~on].sum(), counts[~on][:, on].sum()))


def internal_transitions(counts: Ints, lockout_s: float) -> Floats:
    """A_s. Every column sums to one, whether or not its bin was ever visited."""
    weights = counts + _PRIOR_TICKS * _structure(counts, lockout_s)
    return np.asarray(weights / weights.sum(axis=0))


def _structure(counts: Ints, lockout_s: float) -> Floats:
    """A_s for bins that plain thermostats seldom or never visit, as half of the locked ones.

    A lock does not change how a house warms or cools, so a bin moves as it and its twin do
    together. A lock ends at the rate that gives it its length, and a switch starts a new one.
    """
    half = len(counts) // 2
    moves = counts.reshape(2, half, 2, half).sum(axis=(0, 2)).astype(np.float64)
    moves += np.diag(moves.sum(axis=0) == 0)
    moves /= moves.sum(axis=0)
    on = np.arange(half) >= half // 2
    switches = moves * (on[:, None] != on)
    drifts = moves - switches
    unlocks = TICK_S / max(lockout_s, TICK_S)
    if lockout_s == 0:
        drifts, switches = moves, np.zeros_like(moves)
    return np.block([[drifts, unlocks * drifts], [switches, switches + (1 - unlocks) * drifts]])
