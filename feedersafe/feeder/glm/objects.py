"""A parsed GridLAB-D model: objects whose values are checked as they are asked for."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from feedersafe.errors import InputError
from feedersafe.feeder.glm.quantities import quantity
from feedersafe.feeder.profiles import Term
from feedersafe.feeder.sources import Place, shown

#: The statements of a block that is read only if it is used, each with its place.
Block = list[tuple[str, Place]]


class Timed(NamedTuple):
    """A property's value at the clock's start, and through time."""

    start: complex
    terms: tuple[Term, ...]


@dataclass(eq=False, slots=True)
class Object:
    kind: str
    id: str
    place: Place
    values: dict[str, str] = field(default_factory=dict)
    places: dict[str, Place] = field(default_factory=dict)
    #: Properties whose object was written in place rather than named.
    nested: dict[str, "Object"] = field(default_factory=dict)
    #: The properties that set a load's power and follow a schedule or a player.
    timed: dict[str, Timed] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.values.get("name") or f"{self.kind}:{self.id or f'line{self.place.line}'}"

    def copy(self, new_id: str) -> "Object":
        return replace(self, id=new_id)

    def error(self, cause: str, key: str = "") -> InputError:
        return self.places.get(key, self.place).error(f"{shown(self.name)} {cause}")

    def phasor(self, key: str, unit: str = "", default: complex | None = None) -> complex:
        """A complex value in `unit`. With no default it is required."""
        if key not in self.values:
            if default is None:
                raise self.error(f"has no {key}. Add it")
            return default
        try:
            return quantity(self.values[key], unit)
        except ValueError as error:
            raise self.error(f"has {key} {shown(self.values[key])!r}, which {error}", key) from None

    def number(self, key: str, unit: str = "", default: float | None = None) -> float:
        return self.phasor(key, unit, default).real

    def size(self, key: str, unit: str = "", default: float | None = None) -> float:
        """A value that cannot be negative."""
        value = self.number(key, unit, default)
        if value < 0:
            raise self.error(f"has {key} {value:g}, which cannot be negative", key)
        return value

    def positive(self, key: str, unit: str = "", default: float | None = None) -> float:
        value = self.number(key, unit, default)
        if value <= 0:
            raise self.error(f"has {key} {value:g}, which must be above zero", key)
        return value

    def choice(self, key: str, options: Collection[str], default: str | None = None) -> str:
        """One of `options`. GridLAB-D also takes an option's number, which a dict can map."""
        value = self.values.get(key, default or "").upper()
        if value not in options:
            known = ", ".join(option for option in options if not option.isdigit())
            found = f"{key} {shown(value)}, which is not supported" if value else f"no {key}"
            raise self.error(f"has {found}. Use one of {known}", key)
        return options[value] if isinstance(options, dict) else value

    def phases(self, key: str = "phases", default: str | None = None) -> str:
        """Letters from ABCNDSG."""
        written = self.values.get(key, default)
        if written is None:
            raise self.error(f"has no {key}. Add them, such as `{key} ABCN;`")
        letters = written.upper().replace("|", "")
        if letters.strip("ABCNDSG12 "):
            raise self.error(f"has {key} {shown(written)!r}. Use letters from ABCNDS", key)
        return letters


class ParsedFile:
    def __init__(self, objects: list[Object], settings: Object | None) -> None:
        self.objects = objects
        #: The block `module powerflow { ... }`.
        self.settings = settings
        self.clock: Block = []
        self.schedules: dict[str, Block] = {}
        self._by_name: dict[str, list[Object]] = {}
        for item in objects:
            if name := item.values.get("name"):
                self._by_name.setdefault(name, []).append(item)
            if item.id and name != f"{item.kind}:{item.id}":
                self._by_name.setdefault(f"{item.kind}:{item.id}", []).append(item)

    def optional(self, owner: Object, key: str, kinds: Collection[str] = ()) -> Object | None:
        """The object that a property refers to, by name, by `class:id` or by nesting."""
        found = owner.nested.get(key)
        if name := owner.values.get(key):
            found = self._only(owner, key, name)
        if found and kinds and found.kind not in kinds:
            expected = " or ".join(sorted(kinds)[:4])
            cause = f"has {key} {shown(found.name)}, which is a {found.kind} and not a {expected}"
            raise owner.error(cause, key)
        return found

    def required(self, owner: Object, key: str, kinds: Collection[str]) -> Object:
        found = self.optional(owner, key, kinds)
        if found is None:
            raise owner.error(f"has no {key}. Add it")
        return found

    def modify(self, change: str, place: Place) -> None:
        """Apply `modify NAME.PROPERTY VALUE`."""
        target, value = [*change.split(None, 1), "", ""][:2]
        name, _, key = target.rpartition(".")
        if name not in self._by_name:
            raise place.error(f"modify names {shown(name)}, which is not defined")
        for item in self._by_name[name]:
            item.values[key], item.places[key] = value.strip("\"'"), place

    def _only(self, owner: Object, key: str, name: str) -> Object:
        # An id may repeat as long as nothing depends on which of the two is meant.
        if name not in self._by_name:
            raise owner.error(f"names {shown(name)}, which is not defined", key)
        first, *others = self._by_name[name]
        for other in others:
            if (other.kind, other.values) != (first.kind, first.values):
                places = f"{first.place} and {other.place}"
                raise owner.error(f"names {shown(name)}, which is defined twice: {places}", key)
        return first
