"""Service voltages by ANSI C84.1: Range A for sustained voltage, and Range B for excursions."""

from collections import deque

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR

RANGE_A_PU, RANGE_B_PU = (0.95, 1.05), (0.917, 1.058)
#: Range A binds the mean over this long, which is taken afresh at the end of each minute.
SUSTAINED_MINUTES = 10
_MINUTE_TICKS = TICKS_PER_HOUR // 60


class VoltageRanges:
    """For each meter: its worst 10-minute means, and its time outside each range.

    A record of under 10 minutes is judged by its whole mean.
    """

    def __init__(self, meters: int) -> None:
        #: The seconds outside Range B, tick by tick.
        self.outside_b_s = np.zeros(meters)
        self._ticks, self._sum = 0, np.zeros(meters)
        #: `_sum` as it stood at the ends of the latest minutes.
        self._sums = deque([self._sum.copy()], maxlen=SUSTAINED_MINUTES + 1)
        self._lowest, self._highest = np.full(meters, np.inf), np.full(meters, -np.inf)
        self._outside_a_s, self._judged_ticks = np.zeros(meters), 0

    def add(self, voltage_pu: Floats, lowest_pu: float, highest_pu: float) -> None:
        """One tick. Its extremes spare most ticks a look at every meter."""
        self._sum += voltage_pu
        self._ticks += 1
        if lowest_pu < RANGE_B_PU[0] or highest_pu > RANGE_B_PU[1]:
            self.outside_b_s += TICK_S * _outside(voltage_pu, RANGE_B_PU)
        if self._ticks % _MINUTE_TICKS == 0:
            self._sums.append(self._sum.copy())
            if len(self._sums) > SUSTAINED_MINUTES:
                self._lowest, self._highest, self._outside_a_s = self.sustained()
                self._judged_ticks = self._ticks

    def sustained(self) -> tuple[Floats, Floats, Floats]:
        """The lowest and the highest mean so far, and the seconds with the mean outside Range A."""
        if not (new_ticks := self._ticks - self._judged_ticks):
            return self._lowest, self._highest, self._outside_a_s
        ticks = (len(self._sums) - 1) * _MINUTE_TICKS + self._ticks % _MINUTE_TICKS
        mean_pu = (self._sum - self._sums[0]) / ticks
        return (
            np.minimum(self._lowest, mean_pu),
            np.maximum(self._highest, mean_pu),
            self._outside_a_s + new_ticks * TICK_S * _outside(mean_pu, RANGE_A_PU),
        )


def _outside(voltage_pu: Floats, range_pu: tuple[float, float]) -> Floats:
    return ((voltage_pu < range_pu[0]) | (voltage_pu > range_pu[1])).astype(np.float64)
