"""Recorded histories of thermostats, and A_s counted from them."""

from dataclasses import dataclass

import numpy as np

from aggregator_server.tracking.bins import bin_of
from feedersafe.arrays import Bools, Floats, Ints
from feedersafe.ticks import TICK_S

#: What the model's structure says of a bin weighs as much as this many recorded ticks in it.
_PRIOR_TICKS = 10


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


def count_moves(before: Ints, after: Ints, intervals: int) -> Ints:
    size = 4 * intervals
    return np.bincount((after * size + before).ravel(), minlength=size**2).reshape(size, size)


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
