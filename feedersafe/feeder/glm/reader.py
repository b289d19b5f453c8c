"""From a GridLAB-D file to a feeder."""

import cmath
import math
from pathlib import Path

from feedersafe.errors import InputError
from feedersafe.feeder.draft import Draft
from feedersafe.feeder.glm.capacitors import add_capacitor
from feedersafe.feeder.glm.circuit import Bus, Circuit, live_phases
from feedersafe.feeder.glm.lines import LineWriter
from feedersafe.feeder.glm.loads import homes, spot_loads
from feedersafe.feeder.glm.macros import Preprocessor
from feedersafe.feeder.glm.objects import Object
from feedersafe.feeder.glm.syntax import parse
from feedersafe.feeder.glm.timed import resolve
from feedersafe.feeder.glm.transformers import TransformerWriter, add_regulator
from feedersafe.feeder.glm.vocabulary import LINES, SWITCHES, note_unsupported
from feedersafe.feeder.model import Feeder
from feedersafe.feeder.notes import Notes, some

#: A swing bus has no impedance, and OpenDSS needs some.
_STIFF = "r1=1e-5 x1=1e-5 r0=1e-5 x0=1e-5"


def read_glm(path: Path, text: str | None = None) -> Draft:
    """Read the model at `path`, or `text` as though it were there."""
    notes = Notes()
    macros = Preprocessor(notes)
    model = parse(macros.read(path) if text is None else macros.expand(text, path), notes)
    if model.settings is None and "powerflow::solver_method" in macros.variables:
        model.settings = Object("powerflow", "", model.objects[0].place) if model.objects else None
    for name, value in macros.variables.items():
        if model.settings and name.startswith("powerflow::"):
            model.settings.values.setdefault(name.removeprefix("powerflow::"), value)
    resolve(model, macros.read_data, notes)
    note_unsupported(model, notes)
    circuit = Circuit(model, notes)
    source = _add_source(circuit, path)
    _add_links(circuit)
    for item, bus in circuit.bus_of.items():
        if not bus.phases:
            notes.add(item.place, "nodes that the source does not reach are left out", item.name)
        elif item.kind == "capacitor":
            add_capacitor(circuit, item)
    meters, own_loads = homes(circuit)
    spots = spot_loads(circuit)
    feeder = Feeder(
        name=path.stem,
        script=tuple(circuit.script),
        source_bus=source.name,
        meters=tuple(meters),
        branches=tuple(circuit.branches),
        regulators=tuple(circuit.regulators),
        capacitors=tuple(circuit.capacitors),
        coordinates=_coordinates(circuit),
        notes=notes.lines(),
        own_loads=tuple(own_loads),
        timed_loads=circuit.timed_loads,
    )
    buses = {item.name.lower(): bus.name for item, bus in circuit.bus_of.items() if bus.phases}
    return Draft(feeder, tuple(spots), buses, circuit.frequency_hz)


def _add_source(circuit: Circuit, path: Path) -> Bus:
    swings = [item for item in circuit.bus_of if "SWING" in item.values.get("bustype", "").upper()]
    swings = swings or [_root(circuit, path)]
    swing, bus = swings[0], circuit.bus_of[swings[0]]
    phases = live_phases(swing.phases())
    if bus.split_phase or not phases:
        raise swing.error("is the source, so it must be a primary node with phase A, B or C")
    volts = _source_volts(swing, phases)
    first = volts[0]
    if circuit.frequency_hz != 60:
        circuit.script.append(f"Set DefaultBaseFrequency={circuit.frequency_hz:.9g}")
    balanced = [first * cmath.rect(1, -2 * math.pi / 3 * i) for i in range(3)]
    if phases == "ABC" and all(abs(v / b - 1) < 2e-4 for v, b in zip(volts, balanced, strict=True)):
        sources = [("ABC", first * math.sqrt(3))]
    else:
        sources = list(zip(phases, volts, strict=True))
    for index, (carried, voltage) in enumerate(sources):
        circuit.script.append(
            f"New {f'Vsource.source{index}' if index else 'Circuit.feeder'} phases={len(carried)}"
            f" bus1={bus.terminal(carried)} basekv={abs(voltage) / 1000:.9g} pu=1"
            f" angle={math.degrees(cmath.phase(voltage)):.9g} {_STIFF}"
        )
    circuit.energise(bus, phases, abs(first))
    for other in swings[1:]:
        if circuit.bus_of[other].phases and circuit.bus_of[other] is not bus:
            raise other.error("is a second SWING bus on the feeder, which is not supported")
    for item in circuit.bus_of:
        if item.values.get("bustype", "").upper() == "PV":
            circuit.notes.add(
                item.place, "bustype PV is not supported and is read as PQ", item.name
            )
    return bus


def _root(circuit: Circuit, path: Path) -> Object:
    """With no SWING bus, GridLAB-D's sweep starts from the node that no link goes to."""
    fed = {link.second for link in circuit.links}
    if not circuit.links:
        raise InputError(f"{path}: has no line or transformer. Name the model's main file")
    starts = (link.first for link in circuit.links if link.closed_phases)
    roots = list(dict.fromkeys(bus.top for bus in starts if bus not in fed))
    if len(roots) == 1:
        return roots[0]
    found = f"each of {some([root.name for root in roots])}" if roots else "no node"
    raise InputError(
        f"{path}: no node has `bustype SWING`, and {found} could be the source. Mark the source"
    )


def _source_volts(swing: Object, phases: str) -> list[complex]:
    nominal = swing.phasor("positive_sequence_voltage", "V", 0)
    return [
        swing.phasor(f"voltage_{phase}", "V", 0)
        or (nominal or swing.positive("nominal_voltage", "V"))
        * cmath.rect(1, -2 * math.pi / 3 * "ABC".index(phase))
        for phase in phases
    ]


def _add_links(circuit: Circuit) -> None:
    lines, transformers = LineWriter(circuit), TransformerWriter(circuit)
    for link in circuit.links:
        kind = link.item.kind
        if not link.phases:
            continue
        if kind in LINES:
            lines.add_line(link)
        elif kind in SWITCHES:
            lines.add_switch(link)
        elif kind == "series_reactor":
            lines.add_reactor(link)
        elif kind == "transformer":
            transformers.add(link)
        else:
            add_regulator(circuit, link)


def _coordinates(circuit: Circuit) -> dict[str, tuple[float, float]]:
    found = {}
    for item, bus in circuit.bus_of.items():
        if bus.phases and "latitude" in item.values and "longitude" in item.values:
            try:
                x, y = float(item.values["longitude"]), float(item.values["latitude"])
            except ValueError:
                # Degrees and minutes. Positions only serve the map, which can do without.
                continue
            if math.isfinite(x + y):
                found[bus.name] = x, y
    return found
