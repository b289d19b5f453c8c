"""Definitions and edits of OpenDSS objects, written again from checked parts."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from feedersafe.feeder.notes import Notes
from feedersafe.feeder.opendss import vocabulary as known
from feedersafe.feeder.opendss.shapes import LoadShape, Shapes
from feedersafe.feeder.opendss.syntax import Parameter, parameters
from feedersafe.feeder.sources import MAX_OBJECTS, Place, shown
from feedersafe.inputs.text import nearest

_UNSAFE_IN_NAME = re.compile(r"""[\s,=!"]|//|^[(\[{'@]|^\*$""")
_RATINGS = {"normamps", "kva", "kvas"}
#: Properties through which an object takes another's rating, and the class that they name.
_RATED_BY = {"linecode": "linecode", "geometry": "linegeometry", "xfmrcode": "xfmrcode"}
_RATED_BY |= {"wire": "wiredata", "cncable": "cndata", "tscable": "tsdata"}


class Command(NamedTuple):
    text: str
    place: Place
    #: Whether it builds the network, rather than loading, controlling or solving it.
    network: bool


class Objects:
    """One circuit's objects so far, and the commands that make them."""

    def __init__(
        self, notes: Notes, read: Callable[[str, Place], tuple[Path, str]], shapes: Shapes
    ) -> None:
        self.commands: list[Command] = []
        #: By `class.name` in lower case: the name as the file spells it, and where it is defined.
        self.defined: dict[str, tuple[str, Place]] = {}
        #: The objects whose rating the file gives. OpenDSS would silently assume the others'.
        self.rated: set[str] = set()
        #: By object, the shape that it follows, once `read_shapes` has run.
        self.followed: dict[str, LoadShape] = {}
        self.allow_duplicates = False
        self._notes = notes
        self._read = read
        self._shapes = shapes
        #: By object, the shapes that it names, under `yearly`, `daily` or `duty`.
        self._named_shapes: dict[str, dict[str, tuple[str, Place]]] = {}
        self._peaks: dict[complex, str] = {}
        self._active = ("", "")

    @property
    def has_circuit(self) -> bool:
        return "vsource.source" in self.defined

    def new(self, target: str, given: list[Parameter], place: Place) -> None:
        if target.lower().startswith("circuit."):
            if self.has_circuit:
                raise place.error("this is a second circuit. Put `Clear` before it")
            self._active, self.defined["vsource.source"] = ("vsource", "source"), ("source", place)
            self._write("New Circuit.feeder", given, place)
            # Large feeders need more than OpenDSS's defaults, and more does no harm.
            self.commands.append(Command("Set maxiterations=200 maxcontroliter=200", place, False))
            return
        kind, name = self.select(target, place)
        if not self.has_circuit and kind not in known.LIBRARY:
            raise place.error("no circuit is defined yet. Name the file that has `New Circuit`")
        if len(self.defined) >= MAX_OBJECTS:
            raise place.error(f"the model is too large: the limit is {MAX_OBJECTS:,} objects")
        repeated = f"{kind}.{name}".lower() in self.defined
        if repeated and self.allow_duplicates:
            name, repeated = f"{name}_{len(self.defined)}", False
            self._active = kind, name
        elif repeated and kind not in known.IRRELEVANT:
            self._notes.add(place, "a second definition changes the first", f"{kind}.{name}")
        self.defined.setdefault(f"{kind}.{name}".lower(), (name, place))
        if kind in known.UNSUPPORTED:
            message = f"class {kind} is not supported and is left out of the power flow"
            self._notes.add(place, message, name)
        elif kind in known.IDLE_CONTROLS:
            self._notes.add(place, f"class {kind} acts in `feeder solve` but not in a run", name)
        self._write(f"{'Edit' if repeated else 'New'} {kind}.{name}", given, place)

    def select(self, target: str, place: Place) -> tuple[str, str]:
        """Make `class.name` the active object. With no class, the last one named is meant."""
        kind, dot, name = target.strip().partition(".")
        kind, name = (kind.lower(), name) if dot else (self._active[0], kind)
        if kind not in known.classes():
            meant = nearest(kind, known.classes())
            hint = f"Did you mean {meant}?" if meant else "Write it as Class.name"
            raise place.error(f"{shown(target)!r} is not of an OpenDSS class. {hint}")
        if not name or len(name) > 250 or not name.isprintable():
            raise place.error(f"{shown(target)!r} needs a plain name of at most 250 characters")
        self._active = kind, safe_name(name)
        return self._active

    def edit(self, target: str | None, given: list[Parameter], place: Place) -> None:
        """Change an object, or with no target the active one."""
        kind, name = self._active if target is None else self.select(target, place)
        self._require(kind, name, place)
        self._write(f"Edit {kind}.{name}", given, place)

    def edit_all(self, target: str, given: list[Parameter], place: Place) -> None:
        """BatchEdit: change every object of a class whose name matches a pattern."""
        kind, _, pattern = target.partition(".")
        kind, _ = self.select(f"{kind}.all", place)
        # Matching can take for ever when repeats nest or pile up.
        repeats = len(re.findall(r"[*+?{]", pattern.removeprefix(".*").removesuffix(".*")))
        if len(pattern) > 200 or repeats > 2 or re.search(r"\)[*+{]", pattern):
            raise place.error(f"the pattern {shown(pattern)!r} is too intricate. Simplify it")
        try:
            matcher = re.compile(pattern.removeprefix(".*").removesuffix(".*"), re.IGNORECASE)
        except re.error as error:
            raise place.error(f"{shown(pattern)!r} is not a pattern: {error.msg}") from None
        for key, (name, _) in list(self.defined.items()):
            if key.startswith(f"{kind}.") and matcher.search(name):
                self.edit(key, given, place)
        if len(self.commands) > 2 * MAX_OBJECTS:
            raise place.error(f"the model is too large: the limit is {2 * MAX_OBJECTS:,} commands")

    def operate(self, verb: str, given: list[Parameter], place: Place) -> None:
        """Open or Close: an object, then a terminal and a conductor."""
        kind, name = self.select(given[0].value, place)
        self._require(kind, name, place)
        terminal, conductor = [*(each.value for each in given[1:]), "", ""][:2]
        if not re.fullmatch(r"[1-8]? \d{0,2}", f"{terminal} {conductor}", re.ASCII):
            raise place.error(f"{verb} needs a terminal from 1 and a conductor, or 0 for all")
        if kind in known.words():
            text = f"{verb} {kind}.{name} {terminal or 1} {conductor or 0}"
            self.commands.append(Command(text, place, kind in known.NETWORK))

    def read_shapes(self) -> None:
        """Each object follows its yearly shape, or else its daily one, or else its duty cycle."""
        for key, named in self._named_shapes.items():
            name, place = next(named[each] for each in known.SHAPE_PROPERTIES if each in named)
            if key.partition(".")[0] not in known.FOLLOW_SHAPES:
                self._notes.add(place, "sources do not follow their shapes", key)
            elif name != "none" and (shape := self._shapes.get(name, place)):
                self.followed[key] = shape

    def _require(self, kind: str, name: str, place: Place) -> None:
        # OpenDSS comes with a few shapes and spectra of its own.
        built_in = kind == "loadshape" or kind in known.IRRELEVANT
        if f"{kind}.{name}".lower() not in self.defined and not built_in:
            what = (
                f"{kind}.{shown(name)} is not defined" if kind else "there is no object to change"
            )
            raise place.error(f"{what}. Define it with `New` first")

    def _write(self, start: str, given: list[Parameter], place: Place) -> None:
        kind, name = self._active
        if kind not in known.words():
            return
        named = list(_with_names(kind, given, place))
        if kind == "loadshape":
            self._shapes.edit(name.lower(), [_reference(each) for each in named], place)
            return
        allowed = [checked for each in named if (checked := self._check(each, place))]
        if allowed or start.startswith("New"):
            text = " ".join([start, *(each.written(place) for each in allowed)])
            self.commands.append(Command(text, place, kind in known.NETWORK))

    def _check(self, given: Parameter, place: Place) -> Parameter | None:
        (kind, name), key = self._active, given.name
        if key in known.IRRELEVANT_PROPERTIES or (kind, key) == ("energymeter", "action"):
            return None
        if key in known.REFUSED_PROPERTIES:
            message = f"property {key} of {kind} would open a file or a library, and is left out"
            self._notes.add(place, message, name)
            return None
        if key in known.SHAPE_PROPERTIES:
            return self._shape(given, place)
        if key in known.REFERENCES:
            given = _reference(given)
            if key == "like" and (named := self._named_shapes.get(f"{kind}.{given.value}".lower())):
                self._named_shapes[f"{kind}.{name}".lower()] = dict(named)
        elif key in known.REFERENCE_LISTS and "=" not in given.value:
            names = (safe_name(each.value) for each in parameters(given.value))
            given = Parameter(key, " ".join(names), quoted=True)
        elif key in known.COUNTS:
            given = checked_count(given, place)
        elif "=" in given.value:
            given = self._from_file(given, place)
        if key in _RATINGS or f"{self._rating_source(given)}".lower() in self.rated:
            self.rated.add(f"{kind}.{name}".lower())
        return given

    def _rating_source(self, given: Parameter) -> str | None:
        kind = self._active[0] if given.name == "like" else _RATED_BY.get(given.name.rstrip("s"))
        return kind and f"{kind}.{re.split(r'[ ,]', given.value.strip())[0]}"

    def _shape(self, given: Parameter, place: Place) -> Parameter | None:
        """OpenDSS hears only of the peak of a shape in kW, which becomes the object's own power."""
        kind, name = self._active[0], safe_name(given.value.strip()).lower()
        self._named_shapes.setdefault(".".join(self._active).lower(), {})[given.name] = name, place
        if kind not in ("load", "generator") or not self._shapes.is_actual(name):
            return None
        if not (shape := self._shapes.get(name, place)):
            return None
        if (peak := shape.peak_kva) not in self._peaks:
            self._peaks[peak] = f"peak{len(self._peaks)}"
            values = f"mult=[{peak.real!r}] qmult=[{peak.imag!r}]"
            text = f"New LoadShape.{self._peaks[peak]} npts=1 {values} useactual=yes"
            self.commands.append(Command(text, place, True))
        return Parameter(given.name, self._peaks[peak])

    def _from_file(self, given: Parameter, place: Place) -> Parameter:
        """An array written as `(file=NAME col=2 header=yes)`, with the file's numbers in place."""
        options = {each.name.lower()[:3]: each.value for each in parameters(given.value)}
        if "fil" not in options:
            return given
        path, text = self._read(options["fil"], place)
        column = options.get("col", "1")
        skipped = options.get("hea", "no").lower().startswith(("y", "t"))
        rows = [row for line in text.split("\n")[skipped:] if (row := parameters(line))]
        try:
            values = [repr(float(row[int(column) - 1].value)) for row in rows]
        except (ValueError, IndexError):
            raise place.error(
                f"{path} needs a number in column {shown(column)} of each row"
            ) from None
        return Parameter(given.name, " ".join(values), quoted=True)


def _reference(given: Parameter) -> Parameter:
    named = given.name in known.REFERENCES
    return Parameter(given.name, safe_name(given.value.strip())) if named else given


def safe_name(name: str) -> str:
    """A name that needs no quotes. Every mention of an object passes through here alike."""
    return _UNSAFE_IN_NAME.sub("_", name)


def checked_count(given: Parameter, place: Place) -> Parameter:
    least, most = known.COUNTS[given.name]
    try:
        count = round(float(given.value))
    except (ValueError, OverflowError):
        count = least - 1
    if not least <= count <= most:
        raise place.error(
            f"{given.name}={shown(given.value)} must be a number from {least} to {most}"
        )
    return Parameter(given.name, str(count))


def _with_names(kind: str, given: list[Parameter], place: Place) -> Iterator[Parameter]:
    order, name = known.words()[kind], ""
    for each in given:
        if each.name:
            name = known.spell_out(kind, each.name, place)
        elif (following := order.index(name) + 1 if name else 0) < len(order):
            name = order[following]
        elif each.value:
            raise place.error(f"{shown(each.value)!r} is a value with no property")
        if each.value.strip():
            yield Parameter(name, each.value, each.quoted)
