"""For how long each home was restricted, and for which point."""

from collections import Counter

import numpy as np

from feedersafe.arrays import Ints
from operator_server.controller import NO_POINT

# A house and a point are kept as one number.
_POINTS = 2**32
_SPELLS_PER_HOUSE = 16


class RestrictionLog:
    #: Per house: the point behind its last order, its ticks under a hold since that point
    #: changed, and its ticks with no lease.
    reason: Ints
    held_ticks: Ints
    unleased_ticks: Ints

    def __init__(self, houses: int) -> None:
        self.reason = np.full(houses, NO_POINT)
        self.held_ticks, self.unleased_ticks = np.zeros((2, houses), np.int64)
        #: Spells that have ended and are not yet added up: a row of keys, and a row of ticks.
        self._spells, self._waiting = np.empty((2, _SPELLS_PER_HOUSE * houses), np.int64), 0
        self._sums = np.zeros((2, 0), np.int64)

    def note(self, houses: Ints, reasons: Ints) -> None:
        """These houses were given orders, for these points."""
        if self._waiting + len(houses) > self._spells.shape[1]:
            self._sums, self._waiting = self._added_up(), 0
        changed = houses[self.reason[houses] != reasons]
        if len(changed):
            ended = slice(self._waiting, self._waiting + len(changed))
            self._spells[0, ended] = _key(changed, self.reason[changed])
            self._spells[1, ended] = self.held_ticks[changed]
            self._waiting, self.held_ticks[changed], self.reason[houses] = ended.stop, 0, reasons

    def ticks(self) -> Counter[tuple[int, int]]:
        """By house and point, in order. `NO_POINT` is time with no lease."""
        houses = np.arange(len(self.reason))
        keys, ticks = self._added_up(
            np.array([_key(houses, self.reason), self.held_ticks]),
            np.array([_key(houses, NO_POINT), self.unleased_ticks]),
        )
        pairs = zip((keys // _POINTS).tolist(), (keys % _POINTS + NO_POINT).tolist(), strict=True)
        return Counter(dict(zip(pairs, ticks.tolist(), strict=True)))

    def _added_up(self, *more: Ints) -> Ints:
        spells = np.hstack([self._sums, self._spells[:, : self._waiting], *more])
        keys, ticks = spells[:, spells[1] > 0]
        distinct, which = np.unique(keys, return_inverse=True)
        return np.array([distinct, np.bincount(which, ticks).astype(np.int64)])


def _key(house: Ints, point: Ints | int) -> Ints:
    return house * _POINTS + (point - NO_POINT)
