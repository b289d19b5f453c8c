"""GridLAB-D's preprocessor: comments, #include, #define, #if and ${NAME}. It runs nothing."""

import operator
import os
import re
from collections.abc import Iterator
from pathlib import Path

from feedersafe.feeder.notes import Notes
from feedersafe.feeder.sources import Place, Sources, find_file, require_file, shown

# `://` belongs to an address, as in `#set stylesheet=http://...`.
_COMMENT = re.compile(r'("[^"\n]*")|//(?<!://).*')
_MACRO = re.compile(r"^[ \t]*#[ \t]*(\w*)(.*)$", re.MULTILINE)
_VARIABLE = re.compile(r"\$\{([^${}\n]*)\}")
_COMPARISONS = {
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
}
_WITHOUT_EFFECT = {
    "print",
    "warning",
    "verbose",
    "debug",
    "option",
    "binpath",
    "libpath",
    "incpath",
}


class Preprocessor:
    def __init__(self, notes: Notes) -> None:
        self.variables: dict[str, str] = {}
        self._notes = notes
        self._sources = Sources()
        self._folders: list[Path] = []

    def read(self, path: Path, included_at: Place | None = None) -> Iterator[tuple[Place, str]]:
        """The model's text in pieces, each with the place where it starts."""
        self._folders = self._folders or [path.parent]
        with self._sources.open(path, included_at) as text:
            yield from self.expand(text, path)

    def read_data(self, name: str, place: Place) -> tuple[Path, str]:
        """A file that the model names, such as a player's."""
        path = require_file(name, place, place.path.parent, *self._folders)
        with self._sources.open(path, place) as text:
            return path, text

    def expand(self, text: str, path: Path) -> Iterator[tuple[Place, str]]:
        text = _COMMENT.sub(r"\1", text)
        conditions: list[tuple[Place, bool]] = []
        start, line = 0, 1
        for macro in [*_MACRO.finditer(text), None]:
            piece = text[start : macro.start() if macro else None]
            active = not conditions or conditions[-1][1]
            if active:
                yield Place(path, line), self._substitute(piece, Place(path, line))
            if macro is None:
                break
            start, line = macro.end(), line + piece.count("\n")
            name, argument, place = macro[1], macro[2].strip(), Place(path, line)
            if name in ("if", "ifdef", "ifndef", "ifexist"):
                conditions.append((place, active and self._holds(name, argument, place)))
            elif name in ("else", "endif"):
                if not conditions:
                    raise place.error(f"#{name} has no #if before it")
                opened_at, taken = conditions.pop()
                if name == "else":
                    conditions.append(
                        (opened_at, not taken and (not conditions or conditions[-1][1]))
                    )
            elif active:
                yield from self._obey(name, self._substitute(argument, place), place)
        if conditions:
            raise conditions[-1][0].error("this #if has no #endif")

    def _obey(self, name: str, argument: str, place: Place) -> Iterator[tuple[Place, str]]:
        if name == "include":
            if using := re.match(r"using\s*\(([^)]*)\)", argument):
                for assignment in using[1].split(","):
                    self._define(assignment)
                argument = argument[using.end() :]
            written = argument.strip("; \t").strip("\"'<>")
            if written.startswith("[") or "://" in written:
                raise place.error(f"{shown(written)} is not fetched. Save it beside the model")
            path = require_file(written, place, place.path.parent, *self._folders)
            yield from self.read(path, place)
        elif name in ("define", "set", "setenv"):
            self._define(argument)
        elif name == "undef":
            self.variables.pop(argument, None)
        elif name == "error":
            raise place.error(f"the model stops itself with #error {shown(argument, 200)}")
        elif name in ("for", "done", "elif", "begin", "end", "input", "insert"):
            raise place.error(f"#{name} is not supported. Write its result into the model")
        elif name not in _WITHOUT_EFFECT:
            self._notes.add(place, "a model is data, so these were not run", f"#{name}")

    def _define(self, assignment: str) -> None:
        name, value = [*re.split(r"\s*=\s*|\s+", assignment.strip("; \t"), maxsplit=1), ""][:2]
        self.variables[name] = value.strip('"')

    def _holds(self, macro: str, argument: str, place: Place) -> bool:
        argument = self._substitute(argument, place).strip("; \t")
        if macro == "ifexist":
            return find_file(argument.strip("\"'"), place.path.parent, *self._folders) is not None
        if macro != "if":
            return (self._value(argument, place) is not None) == (macro == "ifdef")
        for symbol, compare in _COMPARISONS.items():
            if symbol in argument:
                left, right = (side.strip(' \t"') for side in argument.split(symbol, 1))
                left = self.variables.get(left, left)
                try:
                    return bool(compare(float(left), float(right)))
                except ValueError:
                    return bool(compare(left, right))
        raise place.error(f"#if {shown(argument)} needs a comparison, such as NAME==1")

    def _value(self, name: str, place: Place) -> str | None:
        if name in self.variables or not name.isidentifier() or name not in os.environ:
            return self.variables.get(name)
        self._notes.add(place, "these are taken from the environment", name)
        return os.environ[name]

    def _substitute(self, text: str, start: Place) -> str:
        def value(match: re.Match[str]) -> str:
            if (found := self._value(match[1], start)) is None:
                place = Place(start.path, start.line + text.count("\n", 0, match.start()))
                advice = "Add a #define before it, or set it in the environment"
                raise place.error(f"{shown(match[0])} is not defined. {advice}")
            self._sources.charge(len(found), start)
            return found

        return _VARIABLE.sub(value, text) if "${" in text else text
