"""GridLAB-D's schedules: rules of `minute hour day month weekday value`, as in a crontab."""

import math
from dataclasses import dataclass
from datetime import datetime

from feedersafe.feeder.glm.objects import Block
from feedersafe.feeder.sources import Place, shown

#: The least and most of each field. Weekday 0 is Sunday, and 7 is a holiday.
_RANGES = ((0, 59), (0, 23), (1, 31), (1, 12), (0, 7))
_CHECKS = {"nonzero", "positive", "boolean"}
_NORMALISING = {"normal", "weighted", "absolute", "interpolate", "interpolated"}

_Rule = tuple[tuple[frozenset[int], ...], float]


@dataclass(frozen=True)
class Schedule:
    """The value of the first rule that a time fits, or 0."""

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
