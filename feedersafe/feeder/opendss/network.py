"""The buses and branches of a compiled OpenDSS model, oriented away from its source."""

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import Any

from feedersafe.feeder.model import Branch, BranchKind
from feedersafe.feeder.opendss.engine import each_of
from feedersafe.feeder.opendss.objects import Objects

#: By OpenDSS's number for each unit. With none, its own default impedances are per 1,000 ft.
_METRES = (304.8, 1609.344, 304.8, 1000, 1, 0.3048, 0.0254, 0.01, 0.001)
_DEFAULT_RATINGS = {"line": 400, "transformer": 1000}
#: Volts to ground. Homes are served at 120 to 240 V, and 277 V is a commercial service.
SERVICE_V = 260
_LIVE_V = 20


@dataclass(frozen=True)
class Element:
    """A line, transformer, reactor or capacitor that joins different buses."""

    key: str
    kind: BranchKind
    buses: list[str]
    nodes: list[list[int]]
    length_m: float
    rating: float | None
    #: The terminal and the conductor of each opening, counted from 1.
    openings: list[tuple[int, int]]
    is_open: bool


class Voltages:
    """Each node's voltage with no load, which tells what kind of bus it is on and if it is live."""

    def __init__(self, dss: Any, elements: list[Element]) -> None:
        self._wired = {
            (bus, node)
            for element in elements
            if not element.is_open
            for bus, nodes in zip(element.buses, element.nodes, strict=True)
            for node in nodes
        }
        self.base_v: dict[str, float] = {}
        for index, bus in enumerate(dss.Circuit.AllBusNames()):
            dss.Circuit.SetActiveBusi(index)
            self.base_v[bus] = 1000 * dss.Bus.kVBase()
        self._loaded_v = dict(
            zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusVMag(), strict=True)
        )
        dss.Text.Commands(["set voltagebases=[1]", "calcvoltagebases"])
        parts = list(dss.Circuit.AllBusVolts())
        self._at: dict[str, dict[int, complex]] = {}
        for name, real, imaginary in zip(
            dss.Circuit.AllNodeNames(), parts[::2], parts[1::2], strict=True
        ):
            bus, _, node = name.rpartition(".")
            if _LIVE_V < math.hypot(real, imaginary) < 1e9:
                self._at.setdefault(bus, {})[int(node)] = complex(real, imaginary)

    def live(self, bus: str) -> dict[int, complex]:
        """The nodes of a bus that are not earthed, neutral or cut off."""
        return self._at.get(bus, {})

    def floats(self, bus: str, node: int) -> bool:
        """Whether only a load holds a node up: its supply is cut off, and it is no neutral."""
        live = self.live(bus)
        half_v = max(map(abs, live.values()), default=math.inf) / 2
        return node not in live and bool(self._loaded_v.get(f"{bus}.{node}", 0) > half_v)

    def neutral(self, bus: str, ports: list[tuple[int, int]]) -> int:
        """The conductor that returns the current of loads across these nodes, or 0 for ground."""
        ends = (node for port in ports for node in port if node and node not in self.live(bus))
        return next((n for n in ends if (bus, n) in self._wired and not self.floats(bus, n)), 0)

    def is_service(self, bus: str) -> bool:
        return all(abs(volts) < SERVICE_V for volts in self.live(bus).values())

    def legs(self, bus: str) -> tuple[int, int] | None:
        """The two nodes of a split-phase service, whose voltages are opposite."""
        live = self.live(bus)
        for one, volts in live.items():
            for other in live:
                if (
                    one < other
                    and abs(volts) < 2 * SERVICE_V
                    and abs(live[other] / volts + 1) < 0.2
                ):
                    return one, other
        return None


def bus_of(terminal: str) -> str:
    return terminal.partition(".")[0].lower()


def terminals(element: Any) -> tuple[list[str], list[list[int]]]:
    """The active element's buses, and its nodes on each."""
    nodes, width = list(element.NodeOrder()), element.NumConductors()
    buses = [bus_of(name) for name in element.BusNames()]
    return buses, [nodes[i * width : (i + 1) * width] for i in range(len(buses))]


def series_elements(dss: Any, objects: Objects) -> list[Element]:
    found = []
    # Looking each one up by name would be slow: OpenDSS's search grows with the circuit.
    lines = {f"line.{name.lower()}": _describe_line(dss.Lines) for name in each_of(dss.Lines)}
    for key in map(str.lower, each_of(dss.PDElements)):
        active = dss.CktElement
        buses, nodes = terminals(active)
        if len(set(buses)) < 2:
            continue
        phases = range(1, active.NumPhases() + 1)
        opened = [t for t in range(1, len(buses) + 1) if active.IsOpen(t, 0)]
        openings = [(t, phase) for t in opened for phase in phases if active.IsOpen(t, phase)]
        is_open = {phase for terminal, phase in openings if terminal <= 2} == set(phases)
        kind, length_m, rating = lines.get(key) or _describe_other(dss, key)
        if key not in objects.rated and rating == _DEFAULT_RATINGS.get(key.partition(".")[0]):
            rating = 0
        rated = rating if 0 < rating < math.inf else None
        found.append(Element(key, kind, buses, nodes, length_m, rated, openings, is_open))
    return found


def _describe_line(line: Any) -> tuple[BranchKind, float, float]:
    if line.IsSwitch():
        return "switch", 0, line.NormAmps()
    length_m = abs(line.Length()) * _METRES[int(line.Units())]
    return "line", length_m if math.isfinite(length_m) else 0, line.NormAmps()


def _describe_other(dss: Any, key: str) -> tuple[BranchKind, float, float]:
    if not key.startswith(("transformer.", "autotrans.")):
        return "reactor", 0, 0
    kvs, kvas = (numbers(dss.Properties.Value(each)) for each in ("kvs", "kvas"))
    if len(kvs) == 2 and math.isclose(*kvs, rel_tol=0.02):
        return "regulator", 0, 0
    return "transformer", 0, kvas[0]


def numbers(array: str) -> list[float]:
    return [float(each) for each in array.strip("[]() ").replace(",", " ").split()]


def branches(
    elements: list[Element], source: str, voltages: Voltages, objects: Objects
) -> tuple[list[Branch], set[str]]:
    """The branches that the source reaches, in the order that it does, and all of their buses."""
    at_bus: dict[str, list[Element]] = {}
    for element in elements:
        for bus in dict.fromkeys(element.buses) if not element.is_open else ():
            at_bus.setdefault(bus, []).append(element)
    #: Per bus reached: the primary phases of its split-phase service, or "" if nodes are phases.
    service = {source: ""}
    found: dict[object, Branch] = {}
    done: set[str] = set()
    queue = deque([source])
    while queue:
        near = queue.popleft()
        for element in at_bus.get(near, ()):
            if element.key in done:
                continue
            done.add(element.key)
            nodes = element.nodes[element.buses.index(near)]
            phases = service[near] or "".join(p for n, p in enumerate("ABC", 1) if n in nodes)
            for index, far in enumerate(b for b in dict.fromkeys(element.buses) if b != near):
                if far not in service:
                    service[far] = phases if voltages.legs(far) or service[near] else ""
                    queue.append(far)
                branch = _branch(element, near, far, phases, voltages, objects)
                _add(found, replace(branch, rating=None) if index else branch)
    return _with_distinct_names(list(found.values())), set(service)


def _branch(
    element: Element, near: str, far: str, phases: str, voltages: Voltages, objects: Objects
) -> Branch:
    kind = element.kind
    if kind == "line" and voltages.is_service(near) and (len(phases) < 3 or voltages.legs(near)):
        kind = "triplex"
    name = objects.defined.get(element.key, (element.key,))[0]
    return Branch(name, kind, (element.key,), near, far, phases, element.length_m, element.rating)


def _add(found: dict[object, Branch], branch: Branch) -> None:
    """Single-phase regulators side by side are one branch."""
    key = branch.from_bus, branch.to_bus, branch.kind == "regulator" or branch.elements
    if bank := found.get(key):
        phases = "".join(sorted({*bank.phases, *branch.phases}))
        branch = replace(bank, elements=bank.elements + branch.elements, phases=phases)
    found[key] = branch


def _with_distinct_names(found: list[Branch]) -> list[Branch]:
    """OpenDSS lets a line and a transformer share a name."""
    taken: set[str] = set()
    for index, branch in enumerate(found):
        choices = branch.name, branch.elements[0], f"{branch.elements[0]}.{branch.to_bus}"
        name = next(choice for choice in choices if choice.lower() not in taken)
        taken.add(name.lower())
        found[index] = branch if name == branch.name else replace(branch, name=name)
    return found
