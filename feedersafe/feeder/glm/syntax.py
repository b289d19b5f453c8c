"""GridLAB-D's grammar: blocks of `name value;` statements, which may nest."""

import re
from collections.abc import Iterable, Iterator

from feedersafe.feeder.glm.objects import Block, Object, ParsedFile
from feedersafe.feeder.notes import Notes
from feedersafe.feeder.sources import MAX_DEPTH, MAX_OBJECTS, Place, shown

# Possessive, and able to end anywhere, so that no input makes it go back over the text.
_STATEMENT = re.compile(r"""((?:[^;{}"]++|"[^"\n]*+"|")*+)([;{}]|\Z)""")
_HEADER = re.compile(
    r"(?:(\S+)\s+)?object\s+(?:\w+\.)?(\w+)\s*(?::\s*(\d{0,9})(?:\.\.(\d{1,9}))?)?"
)
_SKIPPED_BLOCKS = {"class", "instance", "filter", "extern", "intrinsic"}
_NOT_RUN = {"script", "link", "extern", "import", "export", "library", "dump"}

#: The text before a `;`, `{` or `}`, that mark, and the line on which the text starts.
_Statement = tuple[str, str, Place]


def parse(pieces: Iterable[tuple[Place, str]], notes: Notes) -> ParsedFile:
    return _Parser(_statements(pieces), notes).model()


def _statements(pieces: Iterable[tuple[Place, str]]) -> Iterator[_Statement]:
    unfinished: list[str] = []
    place = None
    for (path, line), piece in pieces:
        for raw, mark in _STATEMENT.findall(piece):
            text = raw.lstrip()
            line += raw.count("\n")
            if not unfinished:
                place = Place(path, line - text.count("\n"))
            elif mark:
                text, unfinished = " ".join([*unfinished, text]), []
            if mark:
                assert place
                yield text.rstrip(), mark, place
            elif text:
                unfinished.append(text)
    if place and (rest := " ".join(unfinished).strip("\x1a \t\n")):
        raise place.error(f"the file ends in the middle of {shown(rest)!r}. Is it cut short?")


class _Parser:
    def __init__(self, statements: Iterator[_Statement], notes: Notes) -> None:
        self._statements = statements
        self._notes = notes
        self._objects: list[Object] = []
        self._settings: Object | None = None
        self._clock: Block = []
        self._schedules: dict[str, Block] = {}
        self._changes: list[tuple[str, Place]] = []

    def model(self) -> ParsedFile:
        for text, mark, place in self._statements:
            keyword = text.split(None, 1)[0] if text else ""
            if mark == "}":
                raise place.error("this } closes nothing")
            if mark == ";":
                self._directive(keyword, text, place)
            elif keyword == "object":
                self._object(text, place, None, depth=0)
            elif text.split() == ["module", "powerflow"]:
                self._settings = self._settings or Object("powerflow", "", place)
                self._body(self._settings, depth=0)
            elif keyword == "clock":
                self._clock += self._block(place)
            elif keyword == "schedule":
                self._schedules[text.split()[-1]] = self._block(place)
            elif keyword == "module" or keyword in _SKIPPED_BLOCKS:
                self._block(place)
            else:
                raise place.error(f"{shown(text)!r} is not a GridLAB-D block such as `object node`")
        model = ParsedFile(self._objects, self._settings)
        model.clock, model.schedules = self._clock, self._schedules
        for text, place in self._changes:
            model.modify(text, place)
        return model

    def _directive(self, keyword: str, text: str, place: Place) -> None:
        if keyword == "modify":
            self._changes.append((text.removeprefix("modify").strip(), place))
        elif keyword in _NOT_RUN:
            self._notes.add(place, "a model is data, so these were not run", keyword)
        elif keyword not in ("", "module", "global") or re.search(r"\sobject\s", text):
            raise place.error(f"{shown(text)!r} is outside any object. Is a {{ missing?")

    def _object(self, header: str, place: Place, outer: Object | None, depth: int) -> None:
        match = _HEADER.fullmatch(header)
        if not match:
            raise place.error(f"{shown(header)!r} cannot open a block. Is a ; or }} missing?")
        if depth > MAX_DEPTH:
            raise place.error(f"objects nest more than {MAX_DEPTH} deep. Is a }} missing?")
        owning_property, kind, first, last = match.groups()
        made = Object(kind, first or "", place)
        if outer and owning_property:
            outer.nested[owning_property] = made
        elif outer:
            made.nested["parent"] = outer
        start = len(self._objects)
        self._objects.append(made)
        self._body(made, depth)
        # `house:..10` is ten alike, and `node:3..5` is three.
        copies = int(last) - int(first or 1) if last else 0
        if len(self._objects) + copies > MAX_OBJECTS:
            raise place.error(f"the model is too large: the limit is {MAX_OBJECTS:,} objects")
        if copies > 0 and len(self._objects) > start + 1:
            self._notes.add(place, "objects nested in a range of objects count once", made.name)
        for index in range(1, copies + 1):
            self._objects.append(made.copy(str(int(first) + index) if first else ""))

    def _body(self, target: Object, depth: int) -> None:
        values, lines = target.values, target.places
        for text, mark, place in self._statements:
            if mark == "{":
                self._object(text, place, target, depth + 1)
                continue
            if text:
                name, *rest = text.split(None, 1)
                value = rest[0] if rest else ""
                if "\n" in value and not value.startswith(('"', "(")) and name != "property":
                    raise place.error(f"a ; is missing after {shown(text.splitlines()[0])!r}")
                values[name], lines[name] = value.strip("\"'"), place
            if mark == "}":
                return
        raise target.place.error(f"this {target.kind} has no closing }}. Is the file cut short?")

    def _block(self, start: Place) -> Block:
        """Its statements, less the names of the blocks inside it."""
        depth, found = 1, []
        for text, mark, place in self._statements:
            depth += (mark == "{") - (mark == "}")
            if text and mark != "{":
                found.append((text, place))
            if depth == 0:
                return found
        raise start.error("this block has no closing }. Is the file cut short?")
