"""Loads and generation that follow the date and the time of day.

A time is read as the feeder's own wall clock, whatever its zone.
"""

from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Protocol

import numpy as np

from feedersafe.arrays import Complexes
from feedersafe.ticks import TICK_S

DAY_S = 86_400
_LEAP_YEAR, _COMMON_YEAR = 2020, 2019


class Shape(Protocol):
    """A number for every time."""

    @property
    def refresh_s(self) -> float:
        """How long one of its values may stand."""

    def at(self, when: datetime) -> float: ...


@dataclass(frozen=True)
class Series:
    """Points joined by straight lines, over a period that repeats.

    As in OpenDSS, the first point is one step after midnight, and the last stands for the start
    too. A period over a day starts on 1 January, and matches any year by month and day.
    """

    values: "array[float]" = field(hash=False, repr=False)
    step_s: float
    #: Each point's time, if they are not `step_s` apart.
    times_s: "array[float] | None" = field(default=None, hash=False, repr=False)

    @property
    def period_s(self) -> float:
        return self.times_s[-1] if self.times_s else self.step_s * len(self.values)

    @property
    def refresh_s(self) -> float:
        return self.step_s / 60

    def at(self, when: datetime) -> float:
        seconds = 3600.0 * when.hour + 60 * when.minute + when.second
        if self.period_s > DAY_S:
            year = _LEAP_YEAR if round(self.period_s / DAY_S) == 366 else _COMMON_YEAR
            days = datetime(year, when.month, 1).timetuple().tm_yday + when.day - 2
            seconds += DAY_S * days
        seconds %= self.period_s
        if self.times_s:
            return float(np.interp(seconds, self.times_s, self.values))
        index, way = divmod(seconds / self.step_s, 1)
        after = int(index) % len(self.values)
        return self.values[after - 1] * (1 - way) + self.values[after] * way


@dataclass(frozen=True)
class Response:
    """A curve's value at another shape's, such as an inverter's output at an irradiance."""

    shape: Shape
    inputs: "array[float]" = field(hash=False, repr=False)
    outputs: "array[float]" = field(hash=False, repr=False)

    @property
    def refresh_s(self) -> float:
        return self.shape.refresh_s

    def at(self, when: datetime) -> float:
        return float(np.interp(self.shape.at(when), self.inputs, self.outputs))


#: kW + j kvar, times a shape's value, or constant with None.
Term = tuple[complex, Shape | None]


@dataclass(frozen=True)
class Profile:
    """Power drawn, in kW + j kvar."""

    #: With no time given, and at every time if there are no terms.
    kva: complex
    #: Their sum is the power at a time.
    terms: tuple[Term, ...] = ()

    @classmethod
    def total(cls, parts: Iterable["Profile"]) -> "Profile":
        parts = list(parts)
        kva = sum((part.kva for part in parts), 0j)
        if not any(part.terms for part in parts):
            return cls(kva)
        return cls(kva, tuple(term for p in parts for term in p.terms or [(p.kva, None)]))

    def scaled(self, real: float, reactive: float) -> "Profile":
        def scale(kva: complex) -> complex:
            return complex(real * kva.real, reactive * kva.imag)

        return Profile(scale(self.kva), tuple((scale(kva), shape) for kva, shape in self.terms))


class Timetable:
    """Many profiles, read together."""

    def __init__(self, profiles: Sequence[Profile]) -> None:
        self._untimed = np.array([each.kva for each in profiles], np.complex128)
        self._constant = np.where([bool(each.terms) for each in profiles], 0j, self._untimed)
        terms = [(row, *term) for row, each in enumerate(profiles) for term in each.terms]
        shapes = {id(shape): shape for _, _, shape in terms if shape}
        columns = {key: column for column, key in enumerate(shapes)}
        self._shapes = list(shapes.values())
        self._rows = np.array([row for row, _, _ in terms], np.int64)
        self._kva = np.array([kva for _, kva, _ in terms], np.complex128)
        self._columns = np.array([columns.get(id(shape), -1) for _, _, shape in terms], np.int64)
        finest_s = min((shape.refresh_s for shape in self._shapes), default=DAY_S)
        self._refresh = timedelta(seconds=TICK_S * max(1, round(finest_s / TICK_S)))
        self._latest: tuple[datetime | None, Complexes] = None, self._untimed

    def at(self, when: datetime | None) -> Complexes:
        """Each profile's power. It is the same array for as long as no shape is due a refresh."""
        if when is None or not len(self._rows):
            return self._untimed
        when = when.replace(tzinfo=None)
        when -= (when - datetime.min) % self._refresh
        if when != self._latest[0]:
            values = np.array([*(shape.at(when) for shape in self._shapes), 1.0])
            kva = self._constant.copy()
            np.add.at(kva, self._rows, self._kva * values[self._columns])
            self._latest = when, kva
        return self._latest[1]
