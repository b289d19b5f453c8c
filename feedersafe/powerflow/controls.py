"""When regulators step and capacitors switch. Pure logic, shared by both engines."""

from collections.abc import Sequence
from copy import copy
from math import inf
from typing import Self

import numpy as np

from feedersafe.arrays import Bools, Ints
from feedersafe.feeder.model import Capacitor, Regulator
from feedersafe.powerflow.measurement import Measurement

# A control whose step is wider than its band never rests. Settling stops it after this many turns.
_MAX_REVERSALS = 2
# Sums of tick lengths such as 0.1 s fall a hair short of the delay that they should reach.
_ROUNDING_S = 1e-9

#: The readings between which a control stays where it is, and its direction below them.
_Band = tuple[float, float, int]


class Controls:
    """The positions and timers of a feeder's regulators, then its capacitors.

    A control acts once its reading has stayed on one side of its band for `delay_s`. A regulator
    that is still outside then steps every `tap_delay_s`, at most once a tick. A reading that
    returns to the band, or crosses it, starts the wait again.
    """

    def __init__(self, regulators: Sequence[Regulator], capacitors: Sequence[Capacitor]) -> None:
        self._regulators = regulators
        self._capacitors = capacitors
        self._delays_s = [each.delay_s for each in regulators]
        self._delays_s += [each.delay_s for each in capacitors]
        self.set([each.tap for each in regulators], [each.closed for each in capacitors])

    def set(self, taps: Sequence[int] | Ints, closed: Sequence[bool] | Bools) -> None:
        """Put every control in a position, with its timer cleared."""
        if len(taps) != len(self._regulators) or len(closed) != len(self._capacitors):
            raise ValueError(
                f"expected {len(self._regulators)} taps and {len(self._capacitors)} switches, "
                f"got {len(taps)} and {len(closed)}"
            )
        for regulator, tap in zip(self._regulators, taps, strict=True):
            if not min(regulator.min_tap, 0) <= tap <= max(regulator.max_tap, 0):
                raise ValueError(f"{regulator.name} has no tap {tap}")
        self._place(np.array(taps, np.int64), np.array(closed, np.bool_))
        #: Per control that is outside its band: its direction, and the time left until it acts.
        self._waiting: dict[int, tuple[int, float]] = {}

    def follow(self, sensed: Measurement) -> None:
        """Stand as the controls did in a measurement. Timers run on if none has moved."""
        if (self.taps.tolist(), self.closed.tolist()) != (
            sensed.taps.tolist(),
            sensed.closed.tolist(),
        ):
            self.set(sensed.taps, sensed.closed)

    def copy(self) -> Self:
        twin = copy(self)
        twin._waiting = dict(self._waiting)
        return twin

    def advance(self, sensed: Measurement, dt_s: float) -> None:
        """Let `dt_s` pass at the readings of `sensed`."""
        waiting, due = {}, {}
        for index, direction in self.wishes(sensed).items():
            earlier, left_s = self._waiting.get(index, (0, 0.0))
            left_s = (left_s if earlier == direction else self._delays_s[index]) - dt_s
            if left_s > _ROUNDING_S:
                waiting[index] = (direction, left_s)
                continue
            due[index] = direction
            if index < len(self._regulators):
                waiting[index] = (direction, self._regulators[index].tap_delay_s)
        self._waiting = waiting
        if due:
            self._move(due)

    def settle_once(self, sensed: Measurement, history: dict[int, list[int]]) -> bool:
        """Move the quickest of the controls that want to, as time would. False once all rest.

        `history` starts empty, and records the directions that each control has taken in turn.
        """
        self._waiting = {}
        wishes = {
            index: direction
            for index, direction in self.wishes(sensed).items()
            if len(turns := history.get(index, [])) <= _MAX_REVERSALS or turns[-1] == direction
        }
        if not wishes:
            return False
        soonest_s = min(self._delays_s[index] for index in wishes)
        due = {i: direction for i, direction in wishes.items() if self._delays_s[i] == soonest_s}
        for index, direction in due.items():
            turns = history.setdefault(index, [])
            if not turns or turns[-1] != direction:
                turns.append(direction)
        self._move(due)
        return True

    def wishes(self, sensed: Measurement, more: Sequence[float] = ()) -> dict[int, int]:
        """Per control that is outside its band and can move: +1 to raise or close, else -1.

        `more` is added to each control's reading.
        """
        readings = sensed.regulator_v.tolist() + sensed.capacitor_reading.tolist()
        if more:
            readings = [reading + change for reading, change in zip(readings, more, strict=True)]
        return {
            index: when_low if readings[index] < low else -when_low
            for index, (low, high, when_low) in enumerate(self._bands)
            if not low <= readings[index] <= high
        }

    def _move(self, directions: dict[int, int]) -> None:
        taps, closed = self.taps.copy(), self.closed.copy()
        for index, direction in directions.items():
            if index < len(taps):
                taps[index] += direction
            else:
                closed[index - len(taps)] = direction > 0
        self._place(taps, closed)

    def _place(self, taps: Ints, closed: Bools) -> None:
        # Measurements share these arrays, and engines spot a move by their identity.
        taps.flags.writeable = closed.flags.writeable = False
        self.taps, self.closed = taps, closed
        self._bands = [
            *map(_regulator_band, self._regulators, taps.tolist()),
            *map(_capacitor_band, self._capacitors, closed.tolist()),
        ]


def _regulator_band(regulator: Regulator, tap: int) -> _Band:
    low = regulator.low_v if tap < regulator.max_tap else -inf
    return low, regulator.high_v if tap > regulator.min_tap else inf, 1


def _capacitor_band(capacitor: Capacitor, closed: bool) -> _Band:
    if capacitor.control == "fixed":
        return -inf, inf, 0
    if capacitor.control == "kvar":
        return (capacitor.low, inf, -1) if closed else (-inf, capacitor.high, -1)
    return (-inf, capacitor.high, 1) if closed else (capacitor.low, inf, 1)
