"""Reading a feeder, in whichever format it is, with the user's tables that go with it."""

import re
from dataclasses import replace
from pathlib import Path

from feedersafe.errors import InputError
from feedersafe.feeder.builtin import DESIGNS, Design, builtin_draft
from feedersafe.feeder.draft import Draft
from feedersafe.feeder.homes import with_listed_devices, with_model_homes, with_nominal_service
from feedersafe.feeder.model import Feeder
from feedersafe.feeder.ratings import missing_rating_notes, with_ratings
from feedersafe.feeder.sources import Sources, collector_paused
from feedersafe.inputs.tables import read_table

#: More houses than this are far more likely to be a slip of units than a feeder.
MAX_HOUSES = 1_000_000

_COORDINATE_ALIASES = dict.fromkeys(("bus", "node", "bus name", "id"), "name")
_COORDINATE_ALIASES |= {"longitude": "x", "lon": "x", "latitude": "y", "lat": "y"}


def read_feeder(
    path: str | Path,
    *,
    coords: str | Path | None = None,
    ratings: str | Path | None = None,
    devices: str | Path | None = None,
    place_homes: bool = False,
) -> Feeder:
    """Read a GridLAB-D or OpenDSS model, or the built-in feeder that `path` names.

    `coords`, `ratings` and `devices` are tables of drawing positions, of ratings, and of real
    devices with their meters. `place_homes` turns the model's other loads into homes.
    Anything wrong raises `InputError`; what the user should know is in the result's `notes`.
    """
    with collector_paused():
        draft = builtin_draft(str(path)) if str(path) in DESIGNS else _read_model(Path(path))
    draft = with_nominal_service(draft)
    if devices is None:
        feeder = with_model_homes(draft, place_homes)
    else:
        feeder = with_listed_devices(draft, Path(devices))
    if feeder.houses > MAX_HOUSES:
        largest = max(feeder.meters, key=lambda meter: meter.houses)
        raise InputError(
            f"{path}: its loads stand for {feeder.houses:,} houses, and the limit is"
            f" {MAX_HOUSES:,}. Check the units of {largest.name}'s load"
        )
    if coords is not None:
        feeder = replace(
            feeder, coordinates={**feeder.coordinates, **_coordinates(draft, Path(coords))}
        )
    if ratings is not None:
        feeder = with_ratings(feeder, Path(ratings))
    return replace(feeder, notes=feeder.notes + missing_rating_notes(feeder))


def builtin_feeder(name: str = "builtin", design: Design | None = None) -> Feeder:
    """A generated feeder: one of `DESIGNS`, or the caller's own design."""
    return with_model_homes(builtin_draft(name, design), split_spot_loads=False)


def no_homes_advice(feeder: Feeder) -> str:
    """What to tell a user who wants to run a feeder that has no houses."""
    cause = "it has no load that draws power. Add its loads"
    if any(point.planning_kva.real > 0 for point in feeder.load_points):
        cause = (
            "none of its loads is on a split-phase or single-phase service. Add --place-homes to"
            " split its spot loads into homes"
        )
    return (
        f"{feeder.name} has no homes: {cause}, or list real devices and their meters with"
        " --devices FILE.csv"
    )


def _read_model(path: Path) -> Draft:
    # Each reader is imported when needed: a process that is handed its feeder needs neither.
    if _is_gridlabd(path):
        from feedersafe.feeder.glm.reader import read_glm

        return read_glm(path)
    from feedersafe.feeder.opendss.worker import read_opendss

    return read_opendss(path)


def _is_gridlabd(path: Path) -> bool:
    if path.suffix.lower() in (".glm", ".dss"):
        return path.suffix.lower() == ".glm"
    with Sources().open(path) as text:
        if re.search(r"^[ \t]*(object[ \t]+\w|module[ \t]+\w|#include)", text, re.MULTILINE):
            return True
        if re.search(r"^[ \t]*(new|redirect|compile)[ \t]", text, re.MULTILINE | re.IGNORECASE):
            return False
    raise InputError(
        f"{path}: is neither a GridLAB-D model (.glm) nor an OpenDSS one (.dss)."
        f" The built-in feeders are {' and '.join(DESIGNS)}"
    )


def _coordinates(draft: Draft, path: Path) -> dict[str, tuple[float, float]]:
    table = read_table(path, ["name", "x", "y"], aliases=_COORDINATE_ALIASES, header_optional=True)
    found: dict[str, tuple[float, float]] = {}
    for row in table:
        if bus := draft.buses.get(row.text("name").lower()):
            found.setdefault(bus, (row.number("x"), row.number("y")))
    if not found:
        raise InputError(f"{path}: names no node of {draft.feeder.name}. Is it another feeder's?")
    return found
