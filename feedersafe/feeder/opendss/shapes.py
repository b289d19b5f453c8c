"""OpenDSS's load shapes. Their files are read here, and only for the shapes that are used."""

import re
from array import array
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.errors import InputError
from feedersafe.feeder.notes import Notes
from feedersafe.feeder.opendss.syntax import Parameter, parameters
from feedersafe.feeder.profiles import Series
from feedersafe.feeder.sources import MAX_MODEL_BYTES, Place, require_file, shown
from feedersafe.inputs.text import decode, read_bytes

#: Over all the shapes in use: a year by the quarter hour, 1,400 times.
MAX_POINTS = 50_000_000
_BINARY = {"sng": "<f4", "dbl": "<f8"}
_QUOTED_NUMBER = re.compile(r'"([^",\n]*)"')
_SECONDS = {"interval": 3600, "minterval": 60, "sinterval": 1}

#: A property, where it is written, and the folders that its file is looked for in.
_Setting = tuple[Parameter, Place, tuple[Path, ...]]


@dataclass(frozen=True)
class LoadShape:
    real: Series
    reactive: Series | None
    #: Whether the values are kW and kvar, rather than multipliers.
    actual: bool
    #: What a load takes as its own power when it is given a shape of actual values.
    peak_kva: complex

    @cached_property
    def changes_nothing(self) -> bool:
        return not self.actual and not self.reactive and set(self.real.values) == {1}


class Shapes:
    """The definitions so far. A shape that cannot be read is named in a note, and is None."""

    def __init__(self, notes: Notes, folders: Callable[[Place], tuple[Path, ...]]) -> None:
        self._notes, self._folders = notes, folders
        self._settings: dict[str, list[_Setting]] = {}
        self._read: dict[str, LoadShape | None] = {}
        self._points = 0

    def edit(self, name: str, given: list[Parameter], place: Place) -> None:
        settings = self._settings.setdefault(name, [])
        self._read.pop(name, None)
        for each in given:
            if each.name != "like":
                settings.append((each, place, self._folders(place)))
            elif (other := each.value.strip().lower()) in self._settings:
                settings[:] = self._settings[other]
            else:
                raise place.error(f"loadshape.{shown(other)} is not defined. Define it first")

    def is_actual(self, name: str) -> bool:
        actual = False
        for given, _, _ in self._settings.get(name, ()):
            if given.name == "useactual":
                actual = _is_yes(given.value)
            elif given.name == "action" and given.value.lower().startswith("n"):
                actual = False
        return actual

    def get(self, name: str, used_at: Place) -> LoadShape | None:
        if name not in self._read:
            try:
                self._read[name] = self._evaluate(name)
            except InputError as error:
                self._read[name] = None
                message = "what follows a load shape that cannot be read keeps its own power"
                self._notes.add(used_at, message, name, because=str(error))
        return self._read[name]

    def _evaluate(self, name: str) -> LoadShape:
        if name not in self._settings:
            raise InputError("the model does not define it")
        if self._points > MAX_POINTS:
            raise InputError(f"the shapes have more than {MAX_POINTS:,} points in all")
        draft = _Draft()
        for setting in self._settings[name]:
            draft.apply(_Value(*setting))
        self._points += len(draft.real)
        return draft.finished(self.is_actual(name))


class _Value:
    def __init__(self, given: Parameter, place: Place, folders: tuple[Path, ...]) -> None:
        self.name, self.text, self.place, self._folders = given.name, given.value, place, folders

    @cached_property
    def number(self) -> float:
        """With reverse Polish arithmetic, as in `interval=(15 60 /)`."""
        stack: list[float] = []
        try:
            for word in self.text.replace(",", " ").split():
                if word in ("+", "-", "*", "/"):
                    b, a = stack.pop(), stack.pop()
                    stack.append({"+": a + b, "-": a - b, "*": a * b}.get(word) or a / b)
                else:
                    stack.append(float(word))
            if abs(stack[-1]) < 1e12:
                return stack[-1]
        except (ValueError, IndexError, ZeroDivisionError):
            pass
        raise self.place.error(f"{self.name}={shown(self.text)} is not a number")

    def numbers(self) -> Floats:
        """An array written out, or as `(file=NAME col=2 header=yes)`, `sngfile=` or `dblfile=`."""
        if "=" not in self.text:
            return self._floats(self.text.replace(",", " ").split(), f"{self.name} needs numbers")
        options = {each.name.lower()[:3]: each.value for each in parameters(self.text)}
        if kind := next((kind for kind in _BINARY if kind in options), None):
            return self.binary(options[kind], kind)
        if "fil" not in options or not options.get("col", "1").isdecimal():
            raise self.place.error(f"{shown(self.text)!r} names no file and column")
        column, header = int(options.get("col", "1")) - 1, _is_yes(options.get("hea", "no"))
        return self.columns(options["fil"], [column], header)[0]

    def binary(self, name: str, kind: str) -> Floats:
        _, data = self._file(name)
        size = np.dtype(_BINARY[kind]).itemsize
        return np.frombuffer(data, _BINARY[kind], len(data) // size).astype(np.float64)

    def columns(self, name: str, wanted: list[int], header: bool = False) -> list[Floats]:
        path, data = self._file(name)
        text = _QUOTED_NUMBER.sub(r"\1", decode(data, path))
        lines = (line for line in text.split("\n")[header:] if line.strip(", \t\r"))
        rows = [line.split("," if "," in line else None) for line in lines]
        return [
            self._floats(
                [row[column] if column < len(row) else "" for row in rows],
                f"{path} needs a number in column {column + 1} of each row",
            )
            for column in wanted
        ]

    def _file(self, name: str) -> tuple[Path, bytes]:
        path = require_file(name, self.place, *self._folders)
        return path, read_bytes(path, max_bytes=MAX_MODEL_BYTES)

    def _floats(self, words: list[str], cause: str) -> Floats:
        try:
            return np.array(words, np.float64)
        except ValueError:
            raise self.place.error(cause) from None


def _nothing() -> Floats:
    return np.zeros(0)


@dataclass
class _Draft:
    """A shape as its properties so far leave it. Their order matters, as it does in OpenDSS."""

    step_s: float = 3600
    real: Floats = field(default_factory=_nothing)
    reactive: Floats = field(default_factory=_nothing)
    hours: Floats = field(default_factory=_nothing)
    numbers: dict[str, float] = field(default_factory=dict)

    def apply(self, value: _Value) -> None:
        count = max(int(self.numbers.get("npts", 0)), 0)
        match value.name:
            case "interval" | "minterval" | "sinterval":
                self.step_s = value.number * _SECONDS[value.name]
            case "npts" | "pbase" | "qbase" | "qmax":
                self.numbers[value.name] = value.number
            case "hour":
                self.hours, self.step_s = value.numbers()[:count], 0
            case "mult" | "pmult":
                self.real = value.numbers()[:count]
            case "qmult":
                self.reactive = value.numbers()[:count]
            case "csvfile" | "pqcsvfile" | "sngfile" | "dblfile":
                self._take_file(value, count)
            case "action" if value.text.lower().startswith("n"):
                self.real = self._normal(self.real, "pbase")
                self.reactive = self._normal(self.reactive, "qbase")

    def finished(self, actual: bool) -> LoadShape:
        everything = np.concatenate([self.real, self.reactive, self.hours])
        if not len(self.real):
            raise InputError("it has no values, or no npts before them")
        if not (np.abs(everything) < 1e9).all():
            raise InputError("it has a value that is out of range")
        if len(self.reactive) not in (0, len(self.real)):
            raise InputError("its mult and qmult differ in length")
        times_s, step_s = None, self.step_s
        if step_s <= 0:
            gaps = np.diff(self.hours)
            if len(self.hours) != len(self.real) or (gaps < 0).any() or self.hours[-1] <= 0:
                raise InputError("with interval=0 it needs a rising hour for each value")
            times_s = array("d", (3600 * self.hours).tobytes())
            step_s = 3600 * float(gaps[gaps > 0].min(initial=1))
        real, reactive = (
            Series(array("d", values.tobytes()), step_s, times_s)
            for values in (self.real, self.reactive)
        )
        peak = int(np.abs(self.real).argmax())
        peak_kvar = self.numbers.get("qmax", self.reactive[peak] if reactive.values else 0)
        peak_kva = complex(self.real[peak], peak_kvar)
        return LoadShape(real, reactive if reactive.values else None, actual, peak_kva)

    def _take_file(self, value: _Value, count: int) -> None:
        timed = self.step_s == 0
        width = 1 + timed + (value.name == "pqcsvfile")
        if value.name[:3] in _BINARY:
            flat = value.binary(value.text, value.name[:3])
            columns = list(flat[: len(flat) // width * width].reshape(-1, width).T)
        else:
            columns = value.columns(value.text, list(range(width)))
        columns = [column[:count] for column in columns]
        if timed:
            self.hours = columns.pop(0)
        self.real, self.reactive = [*columns, self.reactive][:2]

    def _normal(self, values: Floats, base: str) -> Floats:
        return values / (self.numbers.get(base) or np.abs(values).max(initial=0) or 1)


def _is_yes(text: str) -> bool:
    return text.strip().lower().startswith(("y", "t"))
