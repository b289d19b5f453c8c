"""Measured loads of homes, from a user's file: a time column, then a column of kW per home."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from feedersafe.arrays import FloatRows, Floats, Ints
from feedersafe.errors import InputError
from feedersafe.inputs.headings import kw_per_unit, power_unit
from feedersafe.inputs.numerals import is_number
from feedersafe.inputs.series.columns import Column, Kind
from feedersafe.inputs.series.layout import Layout, find_layout_among
from feedersafe.inputs.series.model import Series
from feedersafe.inputs.series.reader import read_columns
from feedersafe.inputs.sheets import open_sheets
from feedersafe.inputs.text import read_bytes
from simulator.scenario import Scenario

#: Twice what a 200 A service carries.
MAX_KW = 100.0
#: A reading may stand for this many of the file's usual steps before that is refused as a gap.
_LONGEST_STEPS = 10


@dataclass(frozen=True)
class HouseholdLoads:
    """Each reading holds until the next, and after the last the record starts again."""

    #: From 0: when each reading starts, and then when the last one ends.
    edges_s: Floats
    #: A row per home.
    kw: FloatRows
    notes: tuple[str, ...] = ()

    @property
    def length_s(self) -> float:
        return float(self.edges_s[-1])

    @property
    def mean_kw(self) -> Floats:
        return self._used_kws[:, -1] / self.length_s

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.edges_s.tobytes() + self.kw.tobytes()).hexdigest()

    def used_kws(self, homes: Ints, until_s: Floats) -> Floats:
        """The energy that each of `homes` has used by a time of its own."""
        rounds, within_s = np.divmod(until_s, self.length_s)
        reading = np.searchsorted(self.edges_s[:-1], within_s, "right") - 1
        since_kws = self.kw[homes, reading] * (within_s - self.edges_s[reading])
        used: Floats = rounds * self._used_kws[homes, -1] + self._used_kws[homes, reading]
        return used + since_kws

    @cached_property
    def _used_kws(self) -> FloatRows:
        return np.pad(np.cumsum(self.kw * np.diff(self.edges_s), axis=1), ((0, 0), (1, 0)))


def load_households(scenario: Scenario) -> HouseholdLoads | None:
    return read_household_loads(scenario.household_loads) if scenario.household_loads else None


def read_household_loads(path: Path) -> HouseholdLoads:
    layout = find_layout_among(open_sheets(read_bytes(path), path), path)
    if not layout.time:
        raise InputError(
            f"{layout.place}: has no column of times; add one called time, or time_s for seconds"
        )
    _check_nothing_was_passed_over(layout)
    clock, *homes = read_columns(layout, [layout.time[0], *layout.values])
    steps_s, notes = _steps_s(clock)
    kw = [_kw(home, column, steps_s) for home, column in zip(homes, layout.values, strict=True)]
    if len(kw) + len(layout.time) < layout.width:
        notes += (f"only {len(kw)} of the {layout.width - len(layout.time)} columns hold loads",)
    notes = tuple(f"{path.name}: {note}" for note in clock.notes + notes)
    return HouseholdLoads(np.pad(np.cumsum(steps_s), (1, 0)), np.array(kw), notes)


def _check_nothing_was_passed_over(layout: Layout) -> None:
    """A spoilt first row looks like a heading, and a much spoilt column like one of remarks."""
    if all(len(c.headings) > 1 and is_number(c.headings[-1]) for c in layout.values):
        raise InputError(f"{layout.place}: has loads, but its time cannot be read")
    known = {column.index for column in (*layout.time, *layout.values)}
    others = [
        Column(n, Kind.NUMBER, (str(n + 1),), (), ()) for n in range(layout.width) if n not in known
    ]
    for other in read_columns(layout, others) if others else ():
        if np.isfinite(other.values).any() and np.isinf(other.values).any():
            row = int(np.isinf(other.values).argmax())
            raise InputError(f"{other.source.place(row)}: {other.source.why_unreadable(row)}")


def _steps_s(clock: Series) -> tuple[Floats, tuple[str, ...]]:
    """How long each reading holds."""
    source, steps_s = clock.source, np.diff(clock.times_s)
    if not len(steps_s):
        raise InputError(f"{source.place()}: has one row of loads, so its period is unknown")
    for row in np.flatnonzero(steps_s <= 0)[:1].tolist():
        cause = "repeats that of" if steps_s[row] == 0 else "is earlier than that of"
        raise InputError(f"{source.place(row + 1)}: the time {cause} the row before")
    usual_s = float(np.median(steps_s))
    late = np.flatnonzero(steps_s > 1.5 * usual_s).tolist()
    for row in late:
        if unreadable := source.dropped_after(row):
            raise InputError(unreadable)
        if steps_s[row] > _LONGEST_STEPS * usual_s:
            raise InputError(
                f"{source.place(row + 1)}: comes {steps_s[row]:g} s after the row before, and most "
                f"rows are {usual_s:g} s apart; fill the gap, or keep one side of it"
            )
    notes = (f"rows are missing in {len(late)} places, where the last reading holds",)
    return np.append(steps_s, usual_s), notes if late else ()


def _kw(home: Series, column: Column, steps_s: Floats) -> Floats:
    unit = power_unit(column.name)
    try:
        if unit and unit.quantity == "energy":
            scale = unit.scale * 3600 / float(np.median(steps_s))
        else:
            scale = kw_per_unit(column.name)
    except ValueError as error:
        raise InputError(f"{home.source.place()}: {error}") from None
    kw: Floats = home.values * scale
    for row in np.flatnonzero(~((kw >= 0) & (kw <= MAX_KW)))[:1].tolist():
        if np.isnan(kw[row]):
            cause = "the load is missing"
        elif np.isinf(kw[row]):
            cause = home.source.why_unreadable(row)
        elif kw[row] < 0:
            cause = f"{kw[row]:g} kW is negative; give what the home uses, without its generation"
        else:
            cause = (
                f"{kw[row]:g} kW is too much for a home; if it is in watts, end the heading in W"
            )
        raise InputError(f"{home.source.place(row)}: {cause}")
    return kw
