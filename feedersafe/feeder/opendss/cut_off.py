"""Loads and generation that are opened or isolated, with which OpenDSS may find no solution."""

import math
from typing import Any

from feedersafe.feeder.notes import Notes
from feedersafe.feeder.opendss.network import Element, terminals
from feedersafe.feeder.opendss.objects import Command, Objects

_KINDS = ("load", "generator", "pvsystem", "storage")
#: An opened conductor is moved to a node from here up, which nothing else reaches.
_SPARE_NODE = 90


def without_cut_off(
    dss: Any, objects: Objects, series: list[Element], source: str, notes: Notes
) -> list[Command] | None:
    """The model's commands with these disconnected in a way that solves, or None if it has none."""
    edits: dict[str, str] = {}
    opened = {_target(each) for each in objects.commands if each.text.startswith("open ")}
    failed = not all(map(math.isfinite, dss.Circuit.AllBusVMag()))
    reached = _reached(series, source) if failed else set()
    for key in objects.defined if failed else opened:
        if key.partition(".")[0] not in _KINDS or dss.Circuit.SetActiveElement(key) < 0:
            continue
        if not dss.CktElement.Enabled():
            continue
        name, place = objects.defined[key]
        (bus,), (nodes,) = terminals(dss.CktElement)
        is_open = [dss.CktElement.IsOpen(1, number + 1) for number in range(len(nodes))]
        phases = dss.CktElement.NumPhases()
        if failed and bus not in reached:
            edits[key] = "enabled=no"
            notes.add(place, "loads that the source does not reach are left out", name)
        elif all(is_open[:phases]) or (phases == 1 and any(is_open)):
            edits[key] = "enabled=no"
            notes.add(place, "loads and generation that are opened are left out", name)
        elif any(is_open):
            moved = (_SPARE_NODE + n if is_open[n] else node for n, node in enumerate(nodes))
            edits[key] = f"bus1={bus}.{'.'.join(map(str, moved))}"
    if failed:
        edits |= {each.key: "enabled=no" for each in series if reached.isdisjoint(each.buses)}
    if not edits:
        return None
    commands = []
    for command in objects.commands:
        edit = edits.get(key := _target(command))
        if not edit:
            commands.append(command)
        elif command.text.startswith(("New", "Edit")):
            commands += [command, command._replace(text=f"Edit {key} {edit}")]
    return commands


def _target(command: Command) -> str:
    return [*command.text.lower().split(maxsplit=2), ""][1]


def _reached(series: list[Element], source: str) -> set[str]:
    neighbours: dict[str, set[str]] = {}
    for element in series:
        for bus in () if element.is_open else element.buses:
            neighbours.setdefault(bus, set()).update(element.buses)
    reached, frontier = {source}, [source]
    while frontier:
        new = neighbours.get(frontier.pop(), set()) - reached
        reached |= new
        frontier += new
    return reached
