"""From a checked OpenDSS script to a feeder."""

import math
from collections.abc import Callable
from typing import Any

from feedersafe.errors import InputError
from feedersafe.feeder.draft import Draft
from feedersafe.feeder.model import Feeder, is_generation
from feedersafe.feeder.notes import Notes
from feedersafe.feeder.opendss.controls import capacitors, regulators
from feedersafe.feeder.opendss.engine import compiled, rehearse
from feedersafe.feeder.opendss.generation import plant_profiles, read_plants
from feedersafe.feeder.opendss.loads import Load, live_nodes, read_loads, sort_loads
from feedersafe.feeder.opendss.network import (
    Element,
    Voltages,
    branches,
    bus_of,
    series_elements,
    terminals,
)
from feedersafe.feeder.opendss.objects import Command, Objects
from feedersafe.feeder.opendss.script import Script

_SHUNTS = (
    *("capacitor", "reactor", "generator", "pvsystem", "storage", "indmach012", "fault"),
    *("isource", "vsource"),
)
_KINDS = ("load", "generator", "pvsystem", "storage")
#: An opened conductor is moved to a node from here up, which nothing else reaches.
_SPARE_NODE = 90


def build(script: Script, announce: Callable[[int], None] = lambda step: None) -> Draft:
    """`announce` hears the index of each command before OpenDSS does."""
    path, objects, notes = script.path, script.objects, script.notes
    with compiled(path, objects.commands, announce) as dss:
        source, frequency_hz = _source(dss, objects)
        elements = series_elements(dss, objects)
        if commands := without_cut_off(dss, objects, elements, source, notes):
            objects.commands = commands
            return build(script)
        loads, plants = read_loads(dss, objects), read_plants(dss, objects, notes)
        tap_changers, banks = regulators(dss, objects, notes), capacitors(dss, objects, notes)
        shunts = _shunt_buses(dss, objects)
        # Last, because one solves the circuit with no load and the other replaces it.
        voltages = Voltages(dss, elements)
        timed = plant_profiles(dss, plants, objects)
    tree, reached = branches(elements, source, voltages, objects)
    if not voltages.live(source):
        raise InputError(
            f"{path}: the source, at bus {source}, has no voltage. Check basekv and pu"
        )
    if not tree:
        raise InputError(f"{path}: the source, at bus {source}, feeds no line or transformer")
    idle = {e.key for e in elements if e.is_open or e.buses[0] not in reached}
    idle |= {key for key, bus in shunts.items() if bus not in reached}
    plants = [plant for plant in plants if plant.key not in idle]
    meters, served, spots = sort_loads(_supplied(loads, reached, voltages, notes), voltages)
    generation = [load for load in served if is_generation(load.profile)]
    feeder = Feeder(
        name=script.name,
        script=(
            *(command.text for command in objects.commands if command.network),
            *_switching(elements, idle | {plant.key for plant in plants}),
            *(plant.command for plant in plants),
            *(load.command for load in generation),
        ),
        source_bus=source,
        meters=tuple(meters),
        branches=tuple(tree),
        regulators=tuple(each for each in tap_changers if each.element not in idle),
        capacitors=tuple(each for each in banks if each.element not in idle),
        coordinates={bus: at for bus, at in script.coordinates.items() if bus in reached},
        notes=notes.lines(),
        own_loads=tuple(load.command for load in served if not is_generation(load.profile)),
        as_written=tuple(command.text for command in objects.commands),
        timed_loads={plant.load: timed[plant.load] for plant in plants if plant.load in timed}
        | dict(pair for load in generation for pair in load.timed),
    )
    rehearse(path, feeder.script + feeder.own_loads + tuple(c for s in spots for c in s.commands))
    buses = {load.name.lower(): load.bus for load in loads if load.bus in reached}
    return Draft(feeder, tuple(spots), buses | {bus: bus for bus in reached}, frequency_hz)


def _source(dss: Any, objects: Objects) -> tuple[str, float]:
    """Its bus and frequency. OpenDSS gives 0 V if the circuit is solved at any other."""
    dss.Vsources.Name("source")
    own_hz, solved_hz = dss.Vsources.Frequency(), dss.Solution.Frequency()
    if own_hz != solved_hz:
        wanted_hz = solved_hz if own_hz == 60 else own_hz
        raise objects.defined["vsource.source"][1].error(
            f"the source's frequency is {own_hz:g} Hz and the circuit's is {solved_hz:g} Hz,"
            f" which gives 0 V. Put `Set DefaultBaseFrequency={wanted_hz:g}` before `New Circuit`"
        )
    return bus_of(dss.CktElement.BusNames()[0]), own_hz


def _shunt_buses(dss: Any, objects: Objects) -> dict[str, str]:
    buses = {}
    for key in objects.defined:
        if key.partition(".")[0] in _SHUNTS and dss.Circuit.SetActiveElement(key) >= 0:
            buses[key] = bus_of(dss.CktElement.BusNames()[0])
    return buses


def _supplied(loads: list[Load], reached: set[str], voltages: Voltages, notes: Notes) -> list[Load]:
    supplied = []
    for load in loads:
        if load.bus in reached and live_nodes(load, voltages):
            supplied.append(load)
            is_neutral = load.ports[0][1] not in (0, *voltages.live(load.bus))
            if is_neutral and not voltages.neutral(load.bus, load.ports):
                message = "loads whose neutral joins no line are measured to ground"
                notes.add(load.place, message, load.name)
        else:
            notes.add(load.place, "loads that the source does not reach are left out", load.name)
    return supplied


def _switching(elements: list[Element], idle: set[str]) -> list[str]:
    """Fix what the file's fuses and switch controls have opened, and drop what is cut off."""
    openings = [
        f"Open {element.key} {terminal} {conductor}"
        for element in elements
        if element.key not in idle
        for terminal, conductor in element.openings
    ]
    return openings + [f"Edit {key} enabled=no" for key in sorted(idle)]


def without_cut_off(
    dss: Any, objects: Objects, series: list[Element], source: str, notes: Notes
) -> list[Command] | None:
    """The model's commands without its opened or isolated loads and generation, or None if none.

    With those left in, OpenDSS may find no solution.
    """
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
