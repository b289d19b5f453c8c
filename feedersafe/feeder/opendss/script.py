"""An OpenDSS script, read as data.

OpenDSS can run programs, load libraries and write files, so it never sees the user's text. Includes
are followed here, and each command that matters to a power flow is written afresh from its parts.
"""

import math
import re
from pathlib import Path

from feedersafe.errors import InputError
from feedersafe.feeder.notes import Notes
from feedersafe.feeder.opendss import vocabulary as known
from feedersafe.feeder.opendss.objects import Command, Objects, checked_count, safe_name
from feedersafe.feeder.opendss.shapes import Shapes
from feedersafe.feeder.opendss.syntax import Parameter, parameters, statements
from feedersafe.feeder.sources import Place, Sources, find_file, require_file, shown

_MAX_SOLVES = 10
_VARIABLE = re.compile(r"@[^\s.^,\\/]*")
_NEED_AN_ARGUMENT = {"new", "edit", "select", "enable", "disable", "open", "close", "batchedit"}
_NEED_AN_ARGUMENT |= {"redirect", "compile", "buscoords", "latlongcoords", "cd"}


class Script:
    def __init__(self, path: Path) -> None:
        self.path = path
        # Most models are called Master, in a folder that tells them apart.
        plain = path.stem.lower() in ("master", "main", "run")
        self.name = (path.absolute().parent.name if plain else "") or path.stem
        self.notes = Notes()
        self._sources = Sources()
        self._main_folder = self._folder = path.parent
        self._variables: dict[str, str] = {}
        self._clear()
        self._run_file(path, None)
        if not self.objects.has_circuit:
            raise InputError(f"{path}: defines no circuit. Name the file that has `New Circuit`")
        self.objects.read_shapes()

    def _clear(self) -> None:
        self.objects = Objects(self.notes, self._read, Shapes(self.notes, self._folders))
        self.coordinates: dict[str, tuple[float, float]] = {}
        self._snapshot = True
        self._solves = 0

    def _run_file(self, path: Path, included_at: Place | None) -> None:
        self._folder = path.parent
        with self._sources.open(path, included_at) as text:
            for place, given in statements(text, path):
                if self._variables:
                    given = [self._expand(each, place) for each in given]
                self._obey(given, place)

    def _obey(self, given: list[Parameter], place: Place) -> None:
        first, rest = given[0], given[1:]
        if first.name.lower() not in ("", "command"):
            # `Line.a.length=3`, `a.length=3` or `length=3`.
            target, _, key = first.name.rpartition(".")
            self.objects.edit(target or None, [first._replace(name=key), *rest], place)
            return
        if not first.value:
            return
        verb = known.spell_out("commands", first.value, place)
        if verb in _NEED_AN_ARGUMENT and not rest:
            raise place.error(f"{verb} needs a name after it")
        if not (
            self._obey_object_command(verb, rest, place)
            or self._obey_file_command(verb, rest, place)
        ):
            self._obey_circuit_command(verb, rest, place)

    def _obey_object_command(self, verb: str, rest: list[Parameter], place: Place) -> bool:
        match verb:
            case "new":
                self.objects.new(rest[0].value, rest[1:], place)
            case "edit":
                self.objects.edit(rest[0].value, rest[1:], place)
            case "more" | "m" | "~":
                self.objects.edit(None, rest, place)
            case "select":
                self.objects.select(rest[0].value, place)
            case "batchedit":
                self.objects.edit_all(rest[0].value, rest[1:], place)
            case "enable" | "disable":
                state, target = [Parameter("enabled", str(verb == "enable"))], rest[0].value
                if target.endswith(".*"):
                    self.objects.edit_all(f"{target[:-1]}.*", state, place)
                else:
                    self.objects.edit(target, state, place)
            case "open" | "close":
                self.objects.operate(verb, rest, place)
            case _:
                return False
        return True

    def _obey_file_command(self, verb: str, rest: list[Parameter], place: Place) -> bool:
        match verb:
            case "redirect" | "compile":
                before = self._folder
                self._run_file(self._find_script(rest, place), place)
                # Compile moves to the file's folder for good.
                self._folder = before if verb == "redirect" else self._folder
            case "cd":
                self._change_folder(rest[0].value)
            case "buscoords" | "latlongcoords":
                self._read_coordinates(rest[0].value, place, swapped=verb == "latlongcoords")
            case "setbusxy":
                self._place_bus([each.value for each in rest], swapped=False)
            case "var":
                self._variables |= {each.name.lower(): each.value for each in rest if each.name}
            case _:
                return False
        return True

    def _obey_circuit_command(self, verb: str, rest: list[Parameter], place: Place) -> None:
        match verb:
            case "clear" | "clearall":
                # The base frequency is the one setting that outlives its circuit.
                kept = [c for c in self.objects.commands if c.text.startswith("Set defaultbase")]
                self._clear()
                self.objects.commands += kept[-1:]
            case "set":
                self._set_options(rest, place)
            case "solve" | "solveall":
                self._set_options(rest, place)
                self._solve(place)
            case "calcvoltagebases" | "setloadandgenkv" | "allocateloads":
                self._solve(place, verb)
            case "setkvbase" if len(rest) == 2:
                key = "kvln" if rest[1].name.lower() == "kvln" else "kvll"
                parts = Parameter("bus", safe_name(rest[0].value)), rest[1]._replace(name=key)
                text = " ".join([verb, *(each.written(place) for each in parts)])
                self.objects.commands.append(Command(text, place, False))
            case _ if verb in known.UNSUPPORTED_COMMANDS:
                self.notes.add(place, "these commands are not supported and are left out", verb)
            case _ if verb in known.PROGRAM_COMMANDS:
                self.notes.add(place, "a model is data, so these were not run", verb)

    def _solve(self, place: Place, verb: str = "solve") -> None:
        if verb == "solve" and not self._snapshot:
            self.notes.add(place, "only snapshots are solved: time series and studies are not run")
        elif self._solves < _MAX_SOLVES:
            self._solves += 1
            self.objects.commands.append(Command(verb, place, False))
        else:
            self.notes.add(
                place, f"solves after the first {_MAX_SOLVES} are made as one, at the end"
            )

    def _set_options(self, options: list[Parameter], place: Place) -> None:
        for option in options:
            if not option.name:
                continue
            name, value = known.spell_out("options", option.name, place), option.value.lower()
            option = option._replace(name=name)
            if name in known.NETWORK_OPTIONS | known.SOLUTION_OPTIONS and value:
                option = checked_count(option, place) if name in known.COUNTS else option
                text = f"Set {option.written(place)}"
                self.objects.commands.append(Command(text, place, name in known.NETWORK_OPTIONS))
            elif name == "frequency" and value.partition(".")[0] in ("50", "60"):
                self.objects.commands.append(Command(f"Set frequency={value[:2]}", place, True))
            elif name == "mode":
                self._snapshot = value.startswith("s")
            elif name == "datapath":
                self._change_folder(option.value)
            elif name == "allowduplicates":
                self.objects.allow_duplicates = value.startswith(("y", "t"))
            elif value[:1] not in known.UNSUPPORTED_OPTIONS.get(name, value):
                self.notes.add(place, "these options are not supported and are left out", name)

    def _folders(self, place: Place) -> tuple[Path, ...]:
        return self._folder, place.path.parent, self._main_folder

    def _change_folder(self, name: str) -> None:
        """A folder that is not here is from its author's machine, and is passed over."""
        folder = self._folder / name.replace("\\", "/")
        try:
            self._folder = folder if folder.is_dir() else self._folder
        except OSError:
            return

    def _find_script(self, rest: list[Parameter], place: Place) -> Path:
        name, spaced = rest[0].value, " ".join(each.value for each in rest)
        for candidate in (name, f"{name}.dss", spaced):
            if found := find_file(candidate, *self._folders(place)):
                return found
        return require_file(name, place, *self._folders(place))

    def _read(self, name: str, place: Place) -> tuple[Path, str]:
        path = require_file(name, place, *self._folders(place))
        with self._sources.open(path, place) as text:
            return path, text

    def _read_coordinates(self, name: str, place: Place, swapped: bool) -> None:
        if find_file(name, *self._folders(place)) is None:
            self.notes.add(place, "the file of coordinates is missing", name)
            return
        for line in self._read(name, place)[1].split("\n"):
            self._place_bus([each.value for each in parameters(line)], swapped)

    def _place_bus(self, cells: list[str], swapped: bool) -> None:
        try:
            x, y = float(cells[1]), float(cells[2])
        except (ValueError, IndexError):
            # A heading or a remark.
            return
        if math.isfinite(x + y):
            self.coordinates[safe_name(cells[0]).lower()] = (y, x) if swapped else (x, y)

    def _expand(self, given: Parameter, place: Place) -> Parameter:
        match = _VARIABLE.match(given.value)
        if not match:
            return given
        if match[0].lower() not in self._variables:
            raise place.error(f"{shown(match[0])} is not defined. Add a `var` before it")
        value = self._variables[match[0].lower()] + given.value[match.end() :]
        self._sources.charge(len(value), place)
        return given._replace(value=value, quoted=given.quoted or " " in value)
