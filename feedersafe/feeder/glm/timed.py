"""GridLAB-D's schedules and players: values that change with the clock."""

import math
import re
from array import array
from bisect import bisect_right
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from operator import attrgetter
from pathlib import Path

from feedersafe.errors import InputError
from feedersafe.feeder.glm.objects import Block, Object, ParsedFile, Timed
from feedersafe.feeder.glm.quantities import NUMBER, quantity
from feedersafe.feeder.glm.vocabulary import is_modelled
from feedersafe.feeder.notes import Notes
from feedersafe.feeder.profiles import Shape, Term
from feedersafe.feeder.sources import Place, shown
from feedersafe.ticks import TICK_S

_TRANSFORM = re.compile(
    rf"(?P<name>[A-Za-z_][\w.:-]*?)(?:\s*\*\s*(?P<scale>[+-]?{NUMBER}))?"
    rf"(?:\s*(?P<offset>[+-]\s*{NUMBER}))?"
)
_STAMP = re.compile(r"(\d{4})-(\d\d?)-(\d\d?)(?:[ T](\d\d?):(\d\d?)(?::(\d\d?))?)?")
_RELATIVE = re.compile(rf"\+\s*({NUMBER})\s*([smhd]?)")
_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86_400}
#: The properties on which a load's power depends in proportion.
_FOLLOWED = re.compile(r"(constant_|base_)?(power|current|shunt)_?[ABCN12]+(_real|_reac)?")

Read = Callable[[str, Place], tuple[Path, str]]
#: The least and most of each field. Weekday 0 is Sunday, and 7 is a holiday.
_RANGES = ((0, 59), (0, 23), (1, 31), (1, 12), (0, 7))
_CHECKS = {"nonzero", "positive", "boolean"}
_NORMALISING = {"normal", "weighted", "absolute", "interpolate", "interpolated"}

_Rule = tuple[tuple[frozenset[int], ...], float]


@dataclass(frozen=True)
class Schedule:
    """Rules of `minute hour day month weekday value`, as in a crontab.

    Its value is that of the first rule that a time fits, or 0.
    """

    rules: tuple[_Rule, ...]
    refresh_s: float = 60

    def at(self, when: datetime) -> float:
        fields = when.minute, when.hour, when.day, when.month, when.isoweekday() % 7
        for allowed, value in self.rules:
            if all(map(frozenset.__contains__, allowed, fields)):
                return value
        return 0.0


def read_schedule(statements: Block) -> Schedule:
    rules = []
    for text, (path, first) in statements:
        for number, line in enumerate(text.split("\n"), first):
            words, place = line.partition("#")[0].split(), Place(path, number)
            if len(words) == 1 and words[0] in _NORMALISING:
                raise place.error(
                    f"a schedule that is `{words[0]}` is not supported. Write its values"
                )
            if words and not _CHECKS.issuperset(words):
                rules.append(_rule(words, place))
    return Schedule(tuple(rules))


def _rule(words: list[str], place: Place) -> _Rule:
    try:
        (value,) = map(float, words[5:] or ["1"])
        if math.isfinite(value):
            return tuple(_field(*each) for each in zip(words[:5], _RANGES, strict=True)), value
    except ValueError:
        pass
    raise place.error(f"{shown(' '.join(words))!r} is not `minute hour day month weekday value`")


def _field(text: str, limits: tuple[int, int]) -> frozenset[int]:
    every, found = range(limits[0], limits[1] + 1), set[int]()
    for part in text.split(","):
        first, _, last = part.partition("-")
        start, stop = limits if part == "*" else (int(first), int(last or first))
        if start not in every or stop not in every:
            raise ValueError
        # A range such as 22-5 runs through midnight.
        found |= {n for n in every if (start <= n) + (n <= stop) >= 1 + (start <= stop)}
    return frozenset(found)


@dataclass(frozen=True)
class Tape:
    """Each value holds until the next. A time outside the tape is matched by month and day."""

    times_s: "array[float]" = field(hash=False, repr=False)
    values: "array[float]" = field(hash=False, repr=False)
    #: The value before the first time.
    earlier: float
    #: How many more times the rows from `loop_from` on are played.
    loops: int
    loop_from: int
    refresh_s: float = TICK_S

    def at(self, when: datetime) -> float:
        times = self.times_s
        lap_s = times[-1] - times[self.loop_from - 1]
        seconds, end_s = _seconds(when), times[-1] + self.loops * lap_s
        if not times[0] <= seconds <= end_s:
            with suppress(ValueError):
                year = datetime.fromordinal(int(times[0] // 86_400) + 1).year
                same_day_s = _seconds(when.replace(year=year))
                seconds = same_day_s if times[0] <= same_day_s <= end_s else seconds
        if lap_s and times[-1] < seconds <= end_s:
            seconds = times[-1] - (times[-1] - seconds) % lap_s
            if seconds < times[self.loop_from]:
                return self.values[-1]
        row = bisect_right(times, seconds)
        return self.values[row - 1] if row else self.earlier


def resolve(model: ParsedFile, read: Read, notes: Notes) -> None:
    """Give each scheduled or played property its value at the clock's start, and its `timed`."""
    sources = _Sources(model, read, notes)
    for item in model.objects:
        parent = model.optional(item, "parent") if item.kind == "player" else None
        if parent and is_modelled(parent.kind) and (terms := sources.played(item, parent)):
            key = item.values["property"].strip()
            sources.assign(parent, key, terms, item.place)
        elif is_modelled(item.kind) and (model.schedules or sources.players):
            for key, text in list(item.values.items()):
                if terms := sources.transformed(item, key, text):
                    sources.assign(item, key, terms, item.places[key])


class _Sources:
    def __init__(self, model: ParsedFile, read: Read, notes: Notes) -> None:
        self._model, self._read, self._notes = model, read, notes
        self.players = {each.name: each for each in model.objects if each.kind == "player"}
        self._schedules: dict[str, Shape] = {}
        self._tapes: dict[tuple[str, str, complex], tuple[Term, ...]] = {}

    def assign(self, item: Object, key: str, terms: tuple[Term, ...], place: Place) -> None:
        start = self._start(place)
        value = sum((weight * (shape.at(start) if shape else 1) for weight, shape in terms), 0j)
        text = f"{value.real!r}{value.imag:+}j" if value.imag else repr(value.real)
        item.values, item.places = {**item.values, key: text}, {**item.places, key: place}
        if _FOLLOWED.fullmatch(key):
            item.timed = {**item.timed, key: Timed(value, terms)}
        else:
            message = f"{shown(key)} keeps the value that it has at the clock's start"
            self._notes.add(place, message, item.name)

    def transformed(self, item: Object, key: str, text: str) -> tuple[Term, ...]:
        """A value such as `summer*1.5+200` or `ami.value*1000`. Empty if it is none."""
        if key in ("name", "parent", "groupid", "from", "to", "configuration"):
            return ()
        if not (match := _TRANSFORM.fullmatch(text)):
            return ()
        name = match["name"]
        if name in self._model.schedules:
            if name not in self._schedules:
                self._schedules[name] = read_schedule(self._model.schedules[name])
            terms: tuple[Term, ...] = ((1, self._schedules[name]),)
        elif name.endswith(".value") and (player := self.players.get(name[:-6])):
            terms = self._tape(player, 0j)
        else:
            return ()
        scale, offset = float(match["scale"] or 1), float("".join((match["offset"] or "0").split()))
        return (*((scale * weight, shape) for weight, shape in terms), (offset, None))

    def played(self, player: Object, target: Object) -> tuple[Term, ...]:
        """Empty, with a note, for a player that does not give one property numbers."""
        key = player.values.get("property", "").strip()
        try:
            if not re.fullmatch(r"\w+", key):
                raise player.error("does not name one property")
            earlier = target.phasor(key, "VA", 0) if "power" in key else 0j
            return self._tape(player, earlier if _FOLLOWED.fullmatch(key) else None)
        except InputError as error:
            message = "players that cannot be followed are left out"
            self._notes.add(player.place, message, player.name, because=str(error))
            return ()

    def _tape(self, player: Object, earlier: complex | None) -> tuple[Term, ...]:
        if "file" not in player.values:
            raise player.error("has no file. Add it")
        key = player.values["file"], player.values.get("loop", ""), earlier or 0j
        if key not in self._tapes:
            path, text = self._read(player.values["file"], player.place)
            times_s, values, loop_from = _rows(path, text)
            before = values[0] if earlier is None else earlier
            loops = round(player.size("loop", "", 0))
            real, imaginary = (
                Tape(times_s, array("d", map(part, values)), part(before), loops, loop_from)
                for part in (attrgetter("real"), attrgetter("imag"))
            )
            self._tapes[key] = (1, real), (1j, imaginary)
        return self._tapes[key]

    def _start(self, place: Place) -> datetime:
        clock = "\n".join(text for text, _ in self._model.clock)
        written = re.search(r"(?:starttime|timestamp)[\s'\"]+(.*)", clock)
        if not (start := _stamp(written[1] if written else "")):
            raise place.error(
                "this value depends on the time, and the model has no start. Add"
                " `clock { starttime '2020-07-16 13:00:00'; }`"
            )
        return start


def _rows(path: Path, text: str) -> tuple["array[float]", list[complex], int]:
    """The times, the values, and the first of the last run of relative times."""
    times_s, values, loop_from = array("d"), [], 1
    for number, line in enumerate(text.split("\n"), 1):
        when, _, value = (part.strip(" \t\r;,'\"") for part in line.partition(","))
        if not when or when.startswith("#"):
            continue
        if ";" in when or "\t" in when:
            raise Place(path, number).error("a comma must stand between the time and the value")
        if stamp := _stamp(when):
            seconds, loop_from = _seconds(stamp), len(times_s) + 1
        elif times_s and (step := _RELATIVE.fullmatch(when)):
            seconds = times_s[-1] + float(step[1]) * _SECONDS[step[2]]
        else:
            raise Place(path, number).error(f"{shown(when)!r} is not a date, or a step after one")
        if times_s and seconds < times_s[-1]:
            # The hour that repeats when summer time ends.
            continue
        try:
            values.append(quantity(value, "VA"))
        except ValueError:
            raise Place(path, number).error(
                f"{shown(value)!r} is not a number or a power"
            ) from None
        times_s.append(seconds)
    if not values:
        raise InputError(f"{path}: has no rows of a time and a value")
    return times_s, values, loop_from


def _stamp(text: str) -> datetime | None:
    match = _STAMP.match(text.strip())
    try:
        return match and datetime.fromisoformat(
            "{:04}-{:02}-{:02}T{:02}:{:02}:{:02}".format(*map(int, match.groups("0")))
        )
    except ValueError:
        return None


def _seconds(when: datetime) -> float:
    return (when.replace(tzinfo=None) - datetime.min).total_seconds()
