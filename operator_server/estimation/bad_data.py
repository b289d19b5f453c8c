"""Bad data detection: a reading that the feeder cannot have given is named and set aside.

The tests are lenient, since a reading that is merely surprising may be the only sign of a real
overload. Such a reading is believed.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.feeder.notes import some
from feedersafe.fleet.state import FleetState
from feedersafe.ticks import TICKS_PER_HOUR
from operator_server.controller import Alarm
from operator_server.estimation.readings import Quantity, Reading

#: A power or a current is off scale if it is this many times its usual size from the estimate.
_MOST_SIZES = 8.0
#: So is a primary voltage that is this share from it.
_MOST_PRIMARY = 0.2
#: A reading is dead if it is under the first share of an estimate that is over the second of
#: its usual size.
_DEAD_SHARE, _LIVE_SHARE = 0.01, 0.1
#: A reading is frozen once it has come unchanged so many more times, over so many ticks, while the
#: devices' switches should have moved it by this share of its usual size.
_REPEATS, _FROZEN_TICKS = 4, 30
_MOVED: dict[Quantity, float] = {
    "voltage": 0.01,
    "primary": 0.01,
    "loading": 0.03,
    "kw": 0.03,
    "kvar": 0.03,
}
#: Whatever the devices do, a reading that has not changed for this long is not fresh.
STALE_TICKS = 150
#: Of this many readings of a kind in one message, the rest fall if most are bad.
_BATCH = 5
#: A name stays in its alarm until it reads well again, or for this long.
_NAMED_TICKS = TICKS_PER_HOUR


class Fault(Enum):
    """Each is worded to follow "the readings"."""

    DEAD = "are 0 or nearly so, as from a dead transducer"
    OFF_SCALE = "are far off scale, as from a wrong unit such as Wh for kWh"
    REVERSED = "have the wrong sign, as from a reversed current transformer"
    FROZEN = "are frozen, repeating one figure"
    UNSOLVABLE = "show more load than the feeder's model can carry"


class Expected(NamedTuple):
    """What a reading is held against, in its own unit."""

    estimate: float
    #: The estimate from the devices' reports and the usual loads alone. No reading has moved it.
    modelled: float
    #: Its usual size, above 0.
    size: float


@dataclass(slots=True)
class _Figure:
    """A sensor's latest figure, and what has happened since it first came."""

    value: float
    first_tick: int
    last_tick: int
    modelled: float
    repeats: int = 0
    should_have_moved: bool = False

    @property
    def stands(self) -> bool:
        return self.repeats >= _REPEATS and self.last_tick - self.first_tick >= _FROZEN_TICKS


class BadData:
    def __init__(self) -> None:
        #: By name, quantity, and whether it is a smart meter's interval.
        self._figures: dict[tuple[str, Quantity, bool], _Figure] = {}
        #: The fault and its tick, by name and quantity.
        self._named: dict[tuple[str, Quantity], tuple[Fault, int]] = {}
        self._alarms: tuple[Alarm, ...] | None = ()

    def screen(
        self, tick: int, readings: Sequence[Reading], expected: Sequence[Expected], *, means: bool
    ) -> list[bool]:
        """Whether each of these readings of one time is sound. `means` is for smart meters'."""
        pairs = list(zip(readings, expected, strict=True))
        figures = [self._follow(tick, reading, held, means) for reading, held in pairs]
        faults = [
            _fault(*pair) or (Fault.FROZEN if figure.stands and figure.should_have_moved else None)
            for pair, figure in zip(pairs, figures, strict=True)
        ]
        if means:
            faults = _by_majority(readings, faults)
        elif Fault.FROZEN in faults:
            # Figures that stand still beside a frozen one come from the same stalled source.
            faults = [
                fault or (Fault.FROZEN if figure.stands else None)
                for fault, figure in zip(faults, figures, strict=True)
            ]
        for reading, fault in zip(readings, faults, strict=True):
            if fault:
                self.name(tick, fault, reading.name, reading.quantity)
            elif self._named:
                self._clear((reading.name, reading.quantity))
        return [fault is None for fault in faults]

    def is_fresh(self, reading: Reading) -> bool:
        """Whether a sound reading of an instant shows that its source is alive."""
        figure = self._figures[reading.name, reading.quantity, False]
        return figure.last_tick - figure.first_tick < STALE_TICKS

    def name(self, tick: int, fault: Fault, name: str, quantity: Quantity) -> None:
        if self._named.get((name, quantity), (None,))[0] is not fault:
            self._alarms = None
        self._named[name, quantity] = fault, tick

    def forget_before(self, now: int) -> None:
        for key in [key for key, (_, tick) in self._named.items() if now - tick > _NAMED_TICKS]:
            self._clear(key)

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        """One for each kind of fault, with the names that have it."""
        if self._alarms is None:
            self._alarms = tuple(
                Alarm("measurements", names[0], f"Set aside: {_phrase(fault, names)}.", names)
                for fault, names in self._faults_since(-math.inf).items()
            )
        return self._alarms

    def causes_since(self, first_tick: int) -> list[str]:
        return [_phrase(*each) for each in self._faults_since(first_tick).items()]

    def _faults_since(self, first_tick: float) -> dict[Fault, tuple[str, ...]]:
        names: dict[Fault, set[str]] = {}
        for (name, _), (fault, tick) in self._named.items():
            if tick >= first_tick:
                names.setdefault(fault, set()).add(name)
        return {fault: tuple(sorted(names[fault])) for fault in Fault if fault in names}

    def _clear(self, key: tuple[str, Quantity]) -> None:
        if self._named.pop(key, None):
            self._alarms = None

    def _follow(self, tick: int, reading: Reading, expected: Expected, means: bool) -> _Figure:
        key = reading.name, reading.quantity, means
        figure = self._figures.get(key)
        if figure is None or figure.value != reading.value:
            figure = self._figures[key] = _Figure(reading.value, tick, tick, expected.modelled)
        elif tick > figure.last_tick:
            figure.last_tick, figure.repeats = tick, figure.repeats + 1
            moved = abs(expected.modelled - figure.modelled) / expected.size
            figure.should_have_moved |= moved > _MOVED[reading.quantity]
        return figure


class WholeCheck:
    """For measurements that give every point at once, and that no estimate stands beside."""

    def __init__(self) -> None:
        self._values, self._first_tick, self._frozen = np.zeros(0), 0, False

    def fault(self, tick: int, values: Floats, fleet: FleetState | None) -> str:
        """Why it is set aside, or empty. Any device's switch must move some point."""
        if not np.array_equal(values, self._values):
            self._values, self._first_tick, self._frozen = values, tick, False
        elif fleet:
            switched = fleet.switched_tick[fleet.present]
            missed = (self._first_tick < switched) & (switched < tick - _FROZEN_TICKS)
            self._frozen |= bool(missed.any())
        if not values.any():
            return f"all the readings {Fault.DEAD.value}"
        return f"all the readings {Fault.FROZEN.value}" if self._frozen else ""


def _fault(reading: Reading, expected: Expected) -> Fault | None:
    value, (estimate, _, size) = reading.value, expected
    most = _MOST_PRIMARY if reading.quantity == "primary" else _MOST_SIZES
    if abs(value - estimate) > most * size:
        return Fault.OFF_SCALE
    if reading.quantity not in ("kw", "loading") or estimate < _LIVE_SHARE * size:
        return None
    if abs(value) < _DEAD_SHARE * estimate:
        return Fault.OFF_SCALE if value else Fault.DEAD
    # A home may begin to export at any time, but a whole phase does not turn round at once.
    at_head = reading.place.point is None
    return Fault.REVERSED if at_head and value < -size / 2 < size / 2 < estimate else None


def _by_majority(readings: Sequence[Reading], faults: list[Fault | None]) -> list[Fault | None]:
    """One home may use nothing, or so little that its Wh pass for kWh. Most homes do not."""
    energies = [n for n, reading in enumerate(readings) if reading.quantity == "kw"]
    suspect = Counter(faults[n] or (None if readings[n].value else Fault.DEAD) for n in energies)
    if len(energies) < _BATCH or 2 * suspect.pop(None, 0) >= len(energies):
        return faults
    common = suspect.most_common(1)[0][0]
    return [
        common if reading.quantity == "kw" else fault
        for reading, fault in zip(readings, faults, strict=True)
    ]


def _phrase(fault: Fault, names: tuple[str, ...]) -> str:
    return f"the readings of {some(names)} {fault.value}"
