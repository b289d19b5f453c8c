"""When each home draws hot water, minute by minute: generated, or from a user's file.

A draw is *mixed* if a tap blends it with cold water, and *hot* if a washer takes it as it comes.
"""

import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from feedersafe.arrays import Floats, Ints
from feedersafe.errors import InputError
from feedersafe.inputs.numerals import is_number
from feedersafe.inputs.series.stamps import (
    EPOCH,
    SERIAL_OF_EPOCH,
    DateOrder,
    Day,
    Stamp,
    parse_stamp,
    settle_days,
)
from feedersafe.inputs.tables import LongTable, Row, read_long_table
from feedersafe.inputs.text import quoted
from simulator.setup.random_streams import Purpose, stream

DAY_S = 86_400
#: More than a home's pipes carry.
MAX_L_PER_MINUTE = 60.0
_DAY_MINUTES, _YEAR_DAYS = 1440, 365
_L_PER_GALLON = 3.785


class Draws:
    """`of_day` gives a day's litres, mixed and then hot, by minute and home. Day 0 is 1 January."""

    def __init__(self, of_day: Callable[[int], Floats]) -> None:
        self._of_day = of_day
        self._days: dict[int, Floats] = {}

    def litres(self, start_s: float, span_s: float) -> tuple[Floats, Floats]:
        """Each home's mixed and hot litres in a span of time, which may be before day 0."""
        total, end_s = np.zeros(()), start_s + span_s
        for minute in range(int(start_s // 60), int(-(-end_s // 60))):
            day, of_day = divmod(minute, _DAY_MINUTES)
            if day not in self._days:
                self._days = {**dict([*self._days.items()][-1:]), day: self._of_day(day)}
            share = (min(end_s, 60 * minute + 60) - max(start_s, 60 * minute)) / 60
            total = total + share * self._days[day][:, of_day]
        return total[0], total[1]


class _Use(NamedTuple):
    """One use of hot water, in a home of three."""

    a_day: float
    minutes: float
    l_per_minute: float
    is_hot: bool
    #: How likely it is to begin in each hour from midnight, in any unit.
    by_hour: tuple[float, ...]


_WASHING = (2, 1, 1, 1, 3, 10, 24, 26, 21, 16, 12, 9, 7, 5, 4, 4, 5, 7, 9, 9, 9, 9, 7, 4)
_EVENING = (1, 1, 0, 0, 1, 2, 5, 7, 7, 6, 5, 4, 3, 3, 3, 4, 5, 8, 13, 15, 14, 10, 7, 4)
_AWAKE = (3, 1, 1, 1, 1, 4, 9, 13, 13, 12, 11, 10, 10, 9, 9, 9, 11, 15, 16, 14, 12, 10, 8, 5)
_USES = {
    "shower": _Use(1.7, 7.5, 8.3, False, _WASHING),
    "bath": _Use(0.3, 5.5, 16.0, False, _EVENING),
    "sink": _Use(30.0, 0.7, 4.2, False, _AWAKE),
    "dishwasher": _Use(0.6, 4.0, 5.0, True, _EVENING),
    "clothes washer": _Use(0.8, 3.0, 8.0, True, _AWAKE),
}
#: A home's habits run early or late by about this much.
_HABIT_MINUTES = 45.0
#: The logarithms' standard deviations: of a home's use, and of a draw's length and flow.
_HOME_SPREAD, _LENGTH_SPREAD, _FLOW_SPREAD = 0.2, 0.4, 0.2


def generated_draws(occupants: Ints, seed: int) -> Draws:
    """Each use is a Poisson process whose rate follows the time of day."""
    rng = stream(seed, Purpose.HOT_WATER)
    use = (occupants + 1) / 4 * _around_1(rng, _HOME_SPREAD, len(occupants))
    late_minutes = rng.normal(0, _HABIT_MINUTES, len(occupants))
    return Draws(partial(_generated_day, seed, use, late_minutes))


def _generated_day(seed: int, use: Floats, late_minutes: Floats, day: int) -> Floats:
    rng = np.random.default_rng([seed, Purpose.HOT_WATER, day % 2**32, 1])
    litres = np.zeros((2, _DAY_MINUTES, len(use)))
    for kind in _USES.values():
        homes = np.repeat(np.arange(len(use)), rng.poisson(kind.a_day * use))
        count, chances = len(homes), np.divide(kind.by_hour, sum(kind.by_hour))
        hours = rng.choice(24, count, p=chances) + rng.random(count)
        starts = np.floor(60 * hours + late_minutes[homes]).astype(np.int64)
        minutes = kind.minutes * _around_1(rng, _LENGTH_SPREAD, count)
        flow = kind.l_per_minute * _around_1(rng, _FLOW_SPREAD, count)
        for minute in range(int(minutes.max(initial=0)) + 1):
            drawn = flow * (minutes - minute).clip(0, 1)
            np.add.at(litres[int(kind.is_hot)], ((starts + minute) % _DAY_MINUTES, homes), drawn)
    return litres


def _around_1(rng: np.random.Generator, spread: float, count: int) -> Floats:
    """Log-normal, with a mean of 1."""
    return rng.lognormal(-(spread**2) / 2, spread, count)


@dataclass(frozen=True)
class _Record:
    """A file's rows, in the order of their day, and then of their home."""

    homes: int
    #: Its first day, counted from 1 January, and how many it has.
    first_day: int
    days: int
    #: Each row's (day - first_day) * homes + home, its minute of the day, and its litres.
    keys: Ints
    minutes: Ints
    litres: Floats

    def of_day(self, homes: Ints, days_on: Ints, day: int) -> Floats:
        litres = np.zeros((2, _DAY_MINUTES, len(homes)))
        keys = (day + days_on - self.first_day) % self.days * self.homes + homes
        starts, ends = (self.keys.searchsorted(keys, side) for side in ("left", "right"))
        for tank, (start, end) in enumerate(zip(starts, ends, strict=True)):
            litres[:, self.minutes[start:end], tank] = self.litres[:, start:end]
        return litres


def read_draws(path: Path, count: int, seed: int, date_order: DateOrder | None = None) -> Draws:
    """Draws for `count` tanks. The file starts again after its last day.

    Tanks that share one of its homes take it on different days, as near to their own as can be.
    """
    path = Path(path)
    changed = path.stat().st_mtime_ns if path.is_file() else 0
    record = _read(path, changed, date_order)
    if count > record.homes * record.days:
        raise InputError(
            f"{path}: has {record.homes * record.days:,} home-days of draws, too few for {count:,} "
            "water heaters, which would shower in step; give more homes or days, or no file"
        )
    turn, homes = np.divmod(stream(seed, Purpose.HOT_WATER).permutation(count), record.homes)
    days_on = np.where(turn % 2, (turn + 1) // 2, -turn // 2)
    return Draws(partial(record.of_day, homes, days_on))


_LABELS = ("home", "bedrooms", "unit")
_ALIASES = {
    **dict.fromkeys(("house", "household", "home id", "meter", "device"), "home"),
    **dict.fromkeys(("timestamp", "datetime"), "time"),
    **dict.fromkeys(("minute of year", "minutes"), "minute"),
    **dict.fromkeys(("litres", "liters", "mixed litres", "mixed liters"), "mixed_l"),
    **dict.fromkeys(("gallons", "mixed gallons"), "mixed_gal"),
    **dict.fromkeys(("hot litres", "hot liters"), "hot_l"),
    "hot gallons": "hot_gal",
}


@lru_cache(1)
def _read(path: Path, changed_ns: int, date_order: DateOrder | None) -> _Record:
    """`changed_ns` only keeps a file that has changed from being taken from the cache."""
    volumes = ("mixed_l", "hot_l", "mixed_gal", "hot_gal")
    table = read_long_table(path, [("minute", "time"), volumes], _LABELS, _ALIASES)
    minutes = _minutes(table, path, date_order)
    litres = np.stack([_litres(table, path, kind) for kind in ("mixed", "hot")])
    if not litres.any():
        raise InputError(f"{path}: has no draw, since every volume is 0")
    homes: Ints = np.zeros(len(minutes), np.int64)
    for label in filter(table.cells.__contains__, _LABELS):
        names = table.column(label, partial(_label, label))
        numbers = {name: number for number, name in enumerate(sorted(set(names)))}
        homes *= len(numbers)
        homes += [numbers[name] for name in names]
    homes = np.unique(homes, return_inverse=True)[1]

    days, count = minutes // _DAY_MINUTES, int(homes.max()) + 1
    keys = (days - days.min()) * count + homes
    # Rows within one minute add up.
    slots, first_rows, slot_of_row = np.unique(
        keys * _DAY_MINUTES + minutes % _DAY_MINUTES, return_index=True, return_inverse=True
    )
    litres = np.stack([np.bincount(slot_of_row, each) for each in litres])
    for slot in np.flatnonzero(litres.sum(axis=0) > MAX_L_PER_MINUTE)[:1]:
        raise InputError(
            f"{table.row(first_rows[slot]).place}: {litres[:, slot].sum():g} litres in a minute is "
            f"more than a home's pipes carry ({MAX_L_PER_MINUTE:g}); give a row for each minute of "
            "a draw, and a column 'home' if there are several"
        )
    span = int(np.ptp(days)) + 1
    return _Record(count, int(days.min()), span, *np.divmod(slots, _DAY_MINUTES), litres)


def _label(column: str, row: Row) -> str:
    name = unicodedata.normalize("NFKC", row.text(column)).casefold().rstrip(".")
    if name in ("total", "sum"):
        raise row.error(column, "this looks like a row of sums; delete it")
    return name


def _litres(table: LongTable, path: Path, kind: str) -> Floats:
    scales = {f"{kind}_l": 1.0, f"{kind}_gal": _L_PER_GALLON}
    given = [name for name in scales if name in table.cells]
    if len(given) > 1:
        raise InputError(f"{path}: has both {given[0]!r} and {given[1]!r}; keep one")
    if not given:
        return np.zeros(len(table.lines))
    name = given[0]
    values = table.column(name, lambda row: row.optional_number(name, minimum=0) or 0.0)
    return scales[name] * np.array(values)


def _minutes(table: LongTable, path: Path, date_order: DateOrder | None) -> Ints:
    """Each row's minute, from 1 January of the file's first year."""
    if "minute" in table.cells:
        most = 10 * _YEAR_DAYS * _DAY_MINUTES
        return np.array(
            table.column("minute", lambda r: r.integer("minute", minimum=0, maximum=most))
        )
    stamps = table.column("time", _stamp)
    dates = [stamp.day for stamp in stamps if stamp.day]
    day_numbers = settle_days(dates, date_order, str(path))[0]
    first = EPOCH + timedelta(days=min(day_numbers.values()))
    new_year = (first.replace(month=1, day=1) - EPOCH).days
    days = np.array([day_numbers[date] for date in dates]) - new_year
    return days * _DAY_MINUTES + [int((stamp.clock_s or 0) // 60) for stamp in stamps]


def _stamp(row: Row) -> Stamp:
    stamp = parse_stamp(text := row.text("time"))
    if is_number(text) and SERIAL_OF_EPOCH < (serial := row.number("time")) < 3 * SERIAL_OF_EPOCH:
        # A spreadsheet's own count of days.
        day, clock_s = divmod(round((serial - SERIAL_OF_EPOCH) * DAY_S), DAY_S)
        return Stamp(Day(day, day), clock_s)
    if not (stamp and stamp.day):
        raise row.error("time", f"{quoted(text)} is not a date and time; write 2020-07-16T07:30")
    return stamp
