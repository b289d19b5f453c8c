"""Measured loads of homes, from a user's meter data, with no reading missing."""

import hashlib
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import cached_property
from pathlib import Path

import numpy as np

from feedersafe.arrays import Bools, FloatRows, Floats, Ints
from feedersafe.errors import InputError
from feedersafe.inputs.meters.reader import MeterData, SettingNames, read_meter_data
from feedersafe.inputs.series.model import DAY_S
from feedersafe.inputs.series.stamps import EPOCH, DateOrder, IfAmbiguous, parse_stamp
from feedersafe.inputs.text import quoted
from simulator.scenario import Scenario

#: Twice what a 200 A service carries.
MAX_KW = 100.0
#: A reading may stand for this many steps. A longer gap is filled from other days.
_LONGEST_STEPS = 10
#: A run that follows the clock draws from the days within so many of its own date.
_SEASON_DAYS = 14
_YEAR_DAYS = 365.25
_OFF_THE_CLOCK = (
    "each house begins at a random time in the household loads, which hides their daily peak; "
    "--set household_clock=true keeps the file's time of day"
)
_NAMES = SettingNames(*(f"--set household_{name}" for name in ("column", "unit", "zone")))


@dataclass(frozen=True)
class HouseholdLoads:
    """Each reading holds until the next, and after the last the record starts again."""

    #: From 0: when each reading starts, and then when the last one ends.
    edges_s: Floats
    #: A row per home.
    kw: FloatRows
    #: When each reading starts on the wall's clock. Only dated ones count from 1970.
    wall_s: Floats
    is_dated: bool
    is_in_utc: bool
    notes: tuple[str, ...] = ()
    #: Where in the record a house may begin the run. None is anywhere.
    begins_s: Floats | None = None

    @property
    def length_s(self) -> float:
        return float(self.edges_s[-1])

    @property
    def mean_kw(self) -> Floats:
        return self._used_kws[:, -1] / self.length_s

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256(self.edges_s.tobytes())
        for home_kw in self.kw:
            digest.update(home_kw.tobytes())
        return digest.hexdigest()

    @cached_property
    def exports(self) -> Bools:
        return self.kw.min(axis=1) < 0

    def offsets_at_s(self, start: datetime, has_date: bool, run_s: float) -> Floats:
        """Where in the record a run may begin: at its own time of day, in its own season."""
        if self.is_in_utc and start.tzinfo:
            start = start.astimezone(UTC)
        start_s = start.replace(tzinfo=UTC).timestamp()
        into_s = (start_s - self.wall_s) % DAY_S
        readings = np.flatnonzero(into_s < np.diff(self.edges_s))
        if not len(readings):
            raise InputError(
                f"the household loads have no reading at {start:%H:%M}, when the run starts; give "
                "another --start, or leave out household_clock"
            )
        offsets_s = self.edges_s[readings] + into_s[readings]
        days_apart = (start_s - self.wall_s[readings]) / DAY_S % _YEAR_DAYS
        in_season = np.minimum(days_apart, _YEAR_DAYS - days_apart) <= _SEASON_DAYS
        if has_date and self.is_dated and in_season.any():
            offsets_s = offsets_s[in_season]
        fits = offsets_s + run_s <= self.length_s
        if not fits.any() and self.length_s % DAY_S:
            raise InputError(
                "the household loads end before the run does, and are not whole days that could "
                "start again; give fewer --minutes, or leave out household_clock"
            )
        return offsets_s[fits] if fits.any() else offsets_s

    def used_kws(self, homes: Ints, until_s: Floats) -> Floats:
        """The energy that each of `homes` has used by a time of its own."""
        rounds, within_s = np.divmod(until_s, self.length_s)
        reading = np.searchsorted(self.edges_s[:-1], within_s, "right") - 1
        since_kws = self.kw[homes, reading] * (within_s - self.edges_s[reading])
        used: Floats = rounds * self._used_kws[homes, -1] + self._used_kws[homes, reading]
        return used + since_kws

    @cached_property
    def _used_kws(self) -> FloatRows:
        used_kws, steps_s = np.zeros((len(self.kw), len(self.edges_s))), np.diff(self.edges_s)
        for home_kw, home_kws in zip(self.kw, used_kws, strict=True):
            np.cumsum(home_kw * steps_s, out=home_kws[1:])
        return used_kws


def load_households(scenario: Scenario) -> HouseholdLoads | None:
    if scenario.household_loads is None:
        return None
    return read_household_loads(
        scenario.household_loads,
        column=scenario.household_column,
        unit=scenario.household_unit,
        time_zone=scenario.household_zone,
        date_order=scenario.date_order,
    )


def for_run(
    loads: HouseholdLoads, scenario: Scenario, start: datetime | None, run_s: float
) -> HouseholdLoads:
    """The loads on the run's clock, if the scenario asks for that. `start` is None with no date."""
    stamp = parse_stamp(scenario.start or "")
    moment = start or (EPOCH + timedelta(seconds=stamp.clock_s or 0) if stamp else None)
    if not scenario.household_clock:
        return replace(loads, notes=(*loads.notes, _OFF_THE_CLOCK)) if moment else loads
    if moment is None:
        raise InputError("household_clock needs the run's time of day; give --start")
    return replace(loads, begins_s=loads.offsets_at_s(moment, start is not None, run_s))


def read_household_loads(
    path: Path,
    *,
    column: str | None = None,
    unit: str | None = None,
    time_zone: str | None = None,
    date_order: DateOrder | None = None,
) -> HouseholdLoads:
    hint = IfAmbiguous(date_order) if date_order else None
    data = read_meter_data(
        path,
        column=column,
        unit=unit,
        time_zone=time_zone,
        date_order=hint,
        assume_kw=True,
        names=_NAMES,
    )
    _refuse_too_large(data)
    usual_s = float(np.median(np.diff(data.starts_s)))
    starts_s, kw, notes = _with_gaps_marked(data)
    wall_s = starts_s + data.offsets_s[np.searchsorted(data.starts_s, starts_s, "right") - 1]
    kw, filling_notes = _filled(data, kw, wall_s)
    edges_s = np.pad(np.cumsum(np.append(np.diff(starts_s), usual_s)), (1, 0))
    notes = data.notes + tuple(f"{path.name}: {note}" for note in notes + filling_notes)
    return HouseholdLoads(edges_s, kw, wall_s, data.timing == "dated", data.is_in_utc, notes)


def _refuse_too_large(data: MeterData) -> None:
    for meter, kw in zip(data.meters, data.kw, strict=True):
        for interval in np.flatnonzero(np.abs(kw) > MAX_KW)[:1].tolist():
            raise InputError(
                f"{data.path}: {quoted(meter)} at {data.when(interval)}: {kw[interval]:g} kW is "
                "too much for a home; if it is in watts, end the heading in W, and if it is a "
                "running total, end it in kWh"
            )


def _with_gaps_marked(data: MeterData) -> tuple[Floats, FloatRows, tuple[str, ...]]:
    """The starts and the kW, with missing readings in place of each long run of missing rows."""
    starts_s, steps_s = data.starts_s, np.diff(data.starts_s)
    lengths_s = data.lengths_s[:-1]
    is_long = steps_s > _LONGEST_STEPS * lengths_s
    short = np.count_nonzero((steps_s > 1.5 * lengths_s) & ~is_long)
    notes = (f"rows are missing in {short} places, where the last reading holds",) if short else ()
    if not is_long.any():
        return starts_s, data.kw, notes
    if steps_s[is_long].sum() > np.ptp(starts_s) / 2 or np.ptp(starts_s) < DAY_S:
        row = int(np.argmax(steps_s))
        raise InputError(
            f"{data.path}: has no rows from {data.when(row)} to {data.when(row + 1)}, and too few "
            "others to fill the gap from; keep one side of it"
        )
    added_s = np.concatenate(
        [np.arange(starts_s[n], starts_s[n + 1], lengths_s[n])[1:] for n in np.flatnonzero(is_long)]
    )
    at = np.searchsorted(starts_s, added_s)
    return np.insert(starts_s, at, added_s), np.insert(data.kw, at, np.nan, axis=1), notes


def _filled(data: MeterData, kw: FloatRows, wall_s: Floats) -> tuple[FloatRows, tuple[str, ...]]:
    """A missing reading is the home's mean at that time of day, or else its reading before."""
    _, time_of_day = np.unique(wall_s % DAY_S, return_inverse=True)
    kept = filled = 0
    for home_kw in kw:
        known = ~np.isnan(home_kw)
        if known.mean() < 0.5:
            continue
        if not known.all():
            counts = np.bincount(time_of_day, known)
            means_kw = np.bincount(time_of_day, np.nan_to_num(home_kw)) / np.maximum(counts, 1)
            before = np.maximum.accumulate(np.where(known, np.arange(len(known)), known.argmax()))
            guess_kw = np.where(counts[time_of_day] > 0, means_kw[time_of_day], home_kw[before])
            home_kw[~known] = guess_kw[~known]
            filled += int(np.count_nonzero(~known))
        kw[kept] = home_kw
        kept += 1
    if not kept:
        raise InputError(
            f"{data.path}: no meter has readings for half of the time from {data.when(0)} to "
            f"{data.when(-1)}; keep a time that the meters share"
        )
    notes = {
        "missing readings that are filled in from the same home's others": filled,
        "meters that are left out, since they lack over half of their readings": len(kw) - kept,
    }
    return kw[:kept], tuple(f"{what}: {count:,}" for what, count in notes.items() if count)
