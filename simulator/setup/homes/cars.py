"""Electric cars that nobody controls: which homes have one, and when each is charging.

A car charges at its full power from the moment it is plugged in, until it has the session's energy.
The sessions are generated, or taken from a file. Either way they follow the clock, so the same
home has the same car on every day, and a day has the same sessions in every run that includes it.
"""

import hashlib
import math
from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from feedersafe.arrays import Bools, FloatRows, Floats, Ints
from feedersafe.errors import InputError
from feedersafe.inputs.series.model import DAY_S
from feedersafe.inputs.series.stamps import EPOCH, SERIAL_OF_EPOCH, DateOrder, IfAmbiguous
from feedersafe.inputs.series.times import StampColumn, Times, numeric_times
from feedersafe.inputs.tables import Table, read_table
from feedersafe.inputs.text import quoted
from feedersafe.system.files import file_stamp
from feedersafe.ticks import TICK_S
from simulator.scenario import Scenario
from simulator.setup.homes.other_loads import OtherLoads
from simulator.setup.homes.per_house import PerHouse
from simulator.setup.random_streams import Purpose

# Generated sessions have the statistics of those that Sørensen et al. (2024) measured in Norway,
# doi:10.5281/zenodo.13896176.
#: The chance that a car is plugged in on any day.
SESSIONS_PER_DAY = 0.47
#: The percentage of sessions that start in each hour of the day.
_STARTS_PCT = (
    *(2.0, 1.1, 0.7, 0.9, 1.0, 0.4, 0.4, 0.8, 1.4, 1.5, 2.0, 2.8),
    *(3.5, 4.2, 6.2, 9.3, 11.4, 8.8, 7.9, 8.4, 8.4, 7.2, 6.1, 3.5),
)
#: A session's energy has a gamma distribution with this mean and standard deviation.
_MEAN_KWH, _SPREAD_KWH = 12.7, 11.3
#: The chargers' powers, and the share of cars with each.
_CHARGERS = {3.6: 0.46, 7.2: 0.38, 11.0: 0.16}

#: Of a car in a file that gives no power: if no session has an end, at least, and at most.
USUAL_KW, LEAST_KW, MOST_KW = 7.2, 3.6, 22.0
_MOST_KWH = 300.0
_WEEK_S = 7 * DAY_S
#: Cars take their random numbers from two more of the appliances' streams.
_HOMES_STREAM, _DAYS_STREAM = (Purpose.APPLIANCES, 2), (Purpose.APPLIANCES, 3)
#: Nothing asks about an earlier time before a run than this, and no session is taken to be longer.
_HISTORY_S, _LONGEST_S = DAY_S, 2 * DAY_S

_HEADINGS = {
    "start": "plugin_time plugin plugged_in start_time start_date session_start start_plugin",
    "end": "plugout_time plugout unplugged end_time end_date session_end end_plugout stop",
    "energy_kwh": "energy_session energy kwh el_kwh kwh_delivered kwh_total",
    "power_kw": "charging_power power kw charging_kw",
    "car": "user_id user car_id vehicle vehicle_id driver home meter",
    # These are named so that they are not taken for slips of the others.
    "connected": "connection_time",
    "session": "session_id",
}


class Sessions(NamedTuple):
    """Starts are seconds on the wall clock since 1970."""

    start_s: Floats
    kwh: Floats
    kw: Floats


@dataclass(frozen=True)
class SessionFile:
    cars: tuple[Sessions, ...]
    #: Each car's sessions repeat after so long: whole weeks, or whole days in a shorter file.
    period_s: Floats
    notes: tuple[str, ...]

    @cached_property
    def digest(self) -> str:
        columns = np.concatenate([self.period_s, *(column for car in self.cars for column in car)])
        return hashlib.sha256(columns.tobytes()).hexdigest()


@dataclass(frozen=True)
class Cars(PerHouse):
    """The sessions in and before a run. Times are seconds from its first tick."""

    has_car: Bools
    #: A column for each house, with a row for each of its sessions. Spare rows have no power.
    start_s: FloatRows
    end_s: FloatRows
    kw: FloatRows

    @classmethod
    def draw(
        cls,
        houses: int,
        share: float,
        seed: int,
        begins: datetime,
        seconds: float,
        file: SessionFile | None = None,
    ) -> "Cars":
        """For a run that `begins` then. A larger share adds cars to those of a smaller one."""
        rng = np.random.default_rng([seed, *_HOMES_STREAM])
        has_car = rng.permutation(houses) < max(round(share * houses), 1)
        begins_s = (begins.replace(tzinfo=None) - EPOCH).total_seconds()
        span_s = begins_s - _HISTORY_S - _LONGEST_S, begins_s + seconds
        if file is None:
            by_house = _generated(rng, houses, seed, *span_s)
        else:
            by_house = _replayed(rng, houses, file, *span_s)
        spans = [
            [span for span in _in_turn(sessions, begins_s) if span[1] > -_HISTORY_S] if has else []
            for has, sessions in zip(has_car.tolist(), by_house, strict=True)
        ]
        table = np.zeros((3, max(map(len, spans)), houses))
        for house, own in enumerate(spans):
            table[:, : len(own), house] = np.reshape(own, (-1, 3)).T
        return cls(has_car, *table)

    def mean_kw(self, from_s: float, seconds: float) -> Floats:
        """Each house's, over a span of time."""
        house, start_s, end_s, kw = self._sessions
        overlap_s = np.minimum(end_s, from_s + seconds) - np.maximum(start_s, from_s)
        return np.bincount(house, kw * np.maximum(overlap_s, 0), len(self.has_car)) / seconds

    @cached_property
    def _sessions(self) -> tuple[Ints, Floats, Floats, Floats]:
        used = self.kw > 0
        return used.nonzero()[1], self.start_s[used], self.end_s[used], self.kw[used]


class WithCars:
    """The homes' other loads, and their cars."""

    def __init__(self, loads: OtherLoads, cars: Cars) -> None:
        self.standing_kw, self._loads, self._cars = loads.standing_kw, loads, cars

    def varying_kw(self, from_s: float, seconds: float) -> Floats:
        cars_kw = self._cars.mean_kw(from_s, seconds)
        others_kw = self._loads.varying_kw(from_s, seconds)
        return cars_kw if others_kw is None else others_kw + cars_kw


def _generated(
    rng: np.random.Generator, houses: int, seed: int, from_s: float, to_s: float
) -> list[Sessions]:
    kw = rng.choice(list(_CHARGERS), houses, p=list(_CHARGERS.values()))
    days = range(math.floor(from_s / DAY_S), math.floor(to_s / DAY_S) + 1)
    start_s, kwh = np.empty((2, houses, len(days)))
    shape, by_hour = (_MEAN_KWH / _SPREAD_KWH) ** 2, np.array(_STARTS_PCT) / sum(_STARTS_PCT)
    for column, day in enumerate(days):
        of_day = np.random.default_rng([seed, *_DAYS_STREAM, day % 2**32])
        hour = of_day.choice(24, houses, p=by_hour) + of_day.random(houses)
        start_s[:, column] = day * DAY_S + hour * 3600
        is_plugged_in = of_day.random(houses) < SESSIONS_PER_DAY
        kwh[:, column] = of_day.gamma(shape, _MEAN_KWH / shape, houses) * is_plugged_in
    return list(map(Sessions, start_s, kwh, np.repeat(kw[:, None], len(days), axis=1)))


def _replayed(
    rng: np.random.Generator, houses: int, file: SessionFile, from_s: float, to_s: float
) -> list[Sessions]:
    """Each house follows one of the file's cars, some whole weeks or days later."""
    # Every day on record is as likely as any other.
    cars = rng.choice(len(file.cars), houses, p=file.period_s / file.period_s.sum())
    found = []
    for car, place in zip(cars.tolist(), rng.random(houses).tolist(), strict=True):
        own, period_s = file.cars[car], float(file.period_s[car])
        step_s = DAY_S if period_s % _WEEK_S else _WEEK_S
        later_s = step_s * math.floor(place * period_s / step_s)
        first_s = from_s + (own.start_s + later_s - from_s) % period_s
        start_s = np.add.outer(np.arange(0, to_s - from_s, period_s), first_s)
        within = start_s < to_s
        session = within.nonzero()[1]
        found.append(Sessions(start_s[within], own.kwh[session], own.kw[session]))
    return found


def _in_turn(sessions: Sessions, begins_s: float) -> list[tuple[float, float, float]]:
    """Each one's start and end, from `begins_s`, and its power. One that comes early waits."""
    spans, free_s = [], -math.inf
    for start_s, kwh, kw in sorted(zip(*(column.tolist() for column in sessions), strict=True)):
        if kwh > 0:
            # On whole ticks, so that a step is not smeared over two.
            start_s = max(TICK_S * round((start_s - begins_s) / TICK_S), free_s)
            free_s = start_s + TICK_S * round(min(3600 * kwh / kw, _LONGEST_S) / TICK_S)
            spans.append((start_s, free_s, kw))
    return spans


def load_car_sessions(scenario: Scenario) -> SessionFile | None:
    path = scenario.car_sessions
    return read_car_sessions(path, scenario.date_order) if path and scenario.cars else None


def read_car_sessions(path: Path, date_order: DateOrder | None = None) -> SessionFile:
    """A table with a row for each session. A file is read once for the runs that share it."""
    return _read(path, path.absolute(), file_stamp(path), date_order)


@lru_cache(maxsize=1)
def _read(
    path: Path, place: Path, stamp: tuple[int, ...], date_order: DateOrder | None
) -> SessionFile:
    aliases = {heading: name for name, known in _HEADINGS.items() for heading in known.split()}
    required = ["start", "energy_kwh"]
    optional = [name for name in _HEADINGS if name not in required]
    table = read_table(path, required, optional, aliases=aliases)
    (start_s, end_s), notes = _times_s(table, path, date_order)
    kwh = np.array([row.number("energy_kwh", minimum=0, maximum=_MOST_KWH) for row in table])
    given = (row.optional_number("power_kw", minimum=0.1, maximum=MOST_KW) for row in table)
    kw = np.array([math.nan if value is None else value for value in given])
    if not kwh.any():
        raise InputError(f"{path}: no session has any energy")
    if "car" not in table.columns:
        _refuse_overlaps(table, start_s, end_s)
    if np.isnan(kw).any():
        notes.append(
            f"a car with no power_kw charges at the highest mean rate of any of its sessions, and "
            f"at {LEAST_KW:g} kW or more; if none has an end, at {USUAL_KW:g} kW"
        )
    rows_of = defaultdict[str, list[int]](list)
    for number, row in enumerate(table):
        rows_of[row.text("car") if "car" in table.columns else ""].append(number)
    cars = []
    for rows in rows_of.values():
        shown_kw = _shown_kw(kwh[rows], (end_s[rows] - start_s[rows]) / 3600)
        cars.append(Sessions(start_s[rows], kwh[rows], np.nan_to_num(kw[rows], nan=shown_kw)))

    def days(times_s: Floats) -> float:
        return float(np.ptp(times_s // DAY_S)) + 1

    if days(start_s) < 7:
        period_s = np.full(len(cars), days(start_s) * DAY_S)
    else:
        period_s = _WEEK_S * np.ceil([days(car.start_s) / 7 for car in cars])
    return SessionFile(tuple(cars), period_s, tuple(f"{path.name}: {note}" for note in notes))


def _times_s(table: Table, path: Path, order: DateOrder | None) -> tuple[FloatRows, list[str]]:
    """The starts and the ends on the file's own wall clock. An end that is no time is NaN."""
    cells = [row.text("start") for row in table] + [row.get("end") for row in table]
    try:
        numbers = np.array([float(cell or "nan") for cell in cells])
    except ValueError:
        (column := StampColumn()).extend(cells)
        times = column.times(order and IfAmbiguous(order), str(path))
    else:
        times = numeric_times(numbers, None)
        # Sessions are too far apart for the steps between them to tell a spreadsheet's dates.
        if SERIAL_OF_EPOCH < numbers[0] < 3 * SERIAL_OF_EPOCH:
            times = Times("dated", np.round((numbers - SERIAL_OF_EPOCH) * DAY_S))
    seconds = times.seconds if times.timing == "dated" else np.full(len(cells), np.nan)
    for number in np.flatnonzero(~np.isfinite(seconds[: len(table)]))[:1].tolist():
        cause = f"{quoted(cells[number])} is not a date and time, such as 2025-07-21 18:30"
        raise table.rows[number].error("start", cause)
    if not (seconds[: len(table)] % DAY_S).any():
        raise InputError(f"{path}: the starts are dates with no time of day; give both in one cell")
    notes = list(times.notes)
    if times.offsets_s is not None:
        seconds = seconds + times.offsets_s
        if not times.offsets_s.any():
            notes.append("the times are in UTC, and are taken as the local time of the homes")
    return seconds.reshape(2, -1), notes


def _refuse_overlaps(table: Table, start_s: Floats, end_s: Floats) -> None:
    order = np.argsort(start_s, kind="stable")
    for number in order[1:][start_s[order[1:]] < end_s[order[:-1]]][:1].tolist():
        raise InputError(
            f"{table.rows[number].place}: this session starts before the last one has ended, so "
            "the file has several cars; add a column car that says which is which"
        )


def _shown_kw(kwh: Floats, hours: Floats) -> float:
    """A car that is unplugged before it is full shows its power. A rate over any is a wrong end."""
    ended = hours >= np.maximum(kwh, 1e-6) / MOST_KW
    return max(float((kwh[ended] / hours[ended]).max()), LEAST_KW) if ended.any() else USUAL_KW
