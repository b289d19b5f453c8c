"""Ratings that a model lacks: saying which, and taking them from the user."""

import re
from dataclasses import replace
from fnmatch import translate
from pathlib import Path

from feedersafe.feeder.model import Branch, Feeder
from feedersafe.feeder.notes import some
from feedersafe.inputs.tables import Row, read_table
from feedersafe.inputs.text import nearest, quoted

#: The kinds of branch that are worth a word when unrated. Switches seldom have ratings.
_REPORTED = {"line": "lines", "triplex": "triplex lines", "transformer": "transformers"}
_KINDS = (*_REPORTED, "switch")
_ALIASES = dict.fromkeys(("name", "branch", "line", "transformer"), "element")
_ALIASES |= dict.fromkeys(("amps", "amperes", "normamps", "rating (A)"), "rating_a")
_ALIASES |= dict.fromkeys(("kva", "rating (kVA)"), "rating_kva")


def unrated(feeder: Feeder) -> list[Branch]:
    return [b for b in feeder.branches if b.rating is None and b.kind in _REPORTED]


def missing_rating_notes(feeder: Feeder) -> tuple[str, ...]:
    missing = unrated(feeder)
    names = {kind: [branch.name for branch in missing if branch.kind == kind] for kind in _REPORTED}
    return tuple(
        f"{feeder.name}: no rating is given for {len(names[kind]):,} of its {plural}"
        f" ({some(names[kind])}), so their loading is not checked. Supply ratings with --ratings"
        for kind, plural in _REPORTED.items()
        if names[kind]
    )


def with_ratings(feeder: Feeder, path: Path) -> Feeder:
    """A row names one element, or else a kind or a pattern, which fills only what is unrated."""
    columns = ["rating", "rating_a", "rating_kva"]
    table = read_table(path, ["element"], columns, aliases=_ALIASES)
    ratable = [branch for branch in feeder.branches if branch.kind in _KINDS]
    by_name = {element.lower(): branch for branch in ratable for element in branch.elements}
    by_name |= {branch.name.lower(): branch for branch in ratable}
    named: dict[str, float] = {}
    filled: dict[str, float] = {}
    notes = [*feeder.notes, *table.notes]
    for row in table:
        if branch := by_name.get(row.text("element").lower()):
            if branch.name in named:
                raise row.error("element", f"{quoted(branch.name)} is rated twice; keep one")
            named[branch.name] = _rating(row, branch)
        elif gaps := [branch for branch in _matching(row, ratable) if branch.rating is None]:
            filled |= {branch.name: _rating(row, branch) for branch in gaps}
        elif row.text("element").lower() not in _KINDS:
            notes.append(
                f"{row.place}: {quoted(row.text('element'))} changes nothing, since it matches no"
                " unrated element. To replace a rating, give the element's own name"
            )
    ratings = filled | named
    branches = (replace(b, rating=ratings.get(b.name, b.rating)) for b in feeder.branches)
    return replace(feeder, branches=tuple(branches), notes=tuple(notes))


def _matching(row: Row, branches: list[Branch]) -> list[Branch]:
    wanted = row.text("element").lower()
    if wanted in _KINDS:
        return [branch for branch in branches if branch.kind == wanted]
    pattern = re.compile(translate(wanted.replace("[", "[[]")))
    if found := [branch for branch in branches if pattern.match(branch.name.lower())]:
        return found
    meant = nearest(wanted, [*_KINDS, *(branch.name for branch in branches)])
    hint = f"; did you mean {quoted(meant)}?" if meant else ""
    raise row.error(
        "element", f"{quoted(wanted)} is not a line or transformer of this feeder{hint}"
    )


def _rating(row: Row, branch: Branch) -> float:
    own = "rating_kva" if branch.kind == "transformer" else "rating_a"
    column = "rating" if row.get("rating") and not row.get(own) else own
    if not row.get(column) and "rating" in row.cells:
        raise row.error("rating", "the cell is empty")
    if not row.get(column):
        raise row.error(own, f"{quoted(branch.name)} is a {branch.kind}, so it needs {own}")
    return row.number(column, minimum=0.001, maximum=1e7)
