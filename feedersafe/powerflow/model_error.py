"""An operator's imperfect records of a feeder: impedances, meters' transformers, and phases.

Each function keeps the feeder's points, with their names and their order.
"""

import re
from dataclasses import replace

import numpy as np

from feedersafe.errors import InputError
from feedersafe.feeder.model import Branch, Feeder
from feedersafe.feeder.topology import Topology

_PHASES = "ABC"


def with_impedance_error(feeder: Feeder, fraction: float, seed: int, bias: float = 0.0) -> Feeder:
    """The feeder with every line's impedance off by `fraction`, up or down at random.

    All of them are also off by `bias`, so that -0.2 makes them 20 % low.
    """
    if not 0 <= fraction < 1:
        raise InputError(f"an impedance error is a fraction from 0 to below 1, not {fraction}")
    if not bias > -1:
        raise InputError(f"an impedance bias is a fraction above -1, not {bias}")
    if not (fraction or bias):
        return feeder
    lines = [branch for branch in feeder.branches if branch.kind in ("line", "triplex")]
    signs = np.random.default_rng(seed).choice([-1, 1], len(lines)).tolist()
    scale = dict(feeder.impedance_scale)
    for line, sign in zip(lines, signs, strict=True):
        for element in line.elements:
            scale[element] = scale.get(element, 1.0) * (1 + sign * fraction) * (1 + bias)
    return replace(feeder, impedance_scale=scale)


def with_wrong_meters(feeder: Feeder, share: float, rng: np.random.Generator) -> Feeder:
    """The feeder with this share of its homes on a neighbouring service transformer.

    A meter moves with all its homes and its service line, to the nearest transformer of the same
    phase and voltage that is large enough for it. A meter with no such neighbour stays.
    """
    if not share:
        return feeder
    records = _Records(feeder)
    homes = [meter.houses + meter.unseen_homes for meter in feeder.meters]
    left = share * sum(homes)
    for meter in rng.permutation(len(homes)).tolist():
        if 0 < homes[meter] <= 2 * left and (neighbour := records.neighbour(meter)):
            records.move_meter(meter, neighbour.to_bus)
            left -= homes[meter]
    return records.edited()


def with_wrong_phases(feeder: Feeder, share: float, rng: np.random.Generator) -> Feeder:
    """The feeder with this share of its single-phase service transformers on another phase.

    One on a single-phase lateral moves up to the nearest bus that has another phase.
    """
    if not share:
        return feeder
    records = _Records(feeder)
    services = dict.fromkeys(branch for branch in records.transformers if branch)
    units = [unit for unit in services if len(unit.elements) == 1 and len(unit.phases) < 3]
    left = round(share * len(units))
    for index in rng.permutation(len(units)).tolist():
        if left:
            left -= records.move_phase(units[index], rng)
    return records.edited()


class _Records:
    """A feeder that is being edited. Its `Topology` stays that of the feeder before the edits."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder, self._tree = feeder, Topology(feeder)
        self._meters, self._edits = list(feeder.meters), list[str]()
        self._moved: dict[str, Branch] = {}
        self._definitions = {
            words[1].lower(): command
            for command in feeder.script
            if len(words := command.split(maxsplit=2)) > 1 and words[0].lower() == "new"
        }
        above: dict[str, Branch | None] = {}
        for bus in self._tree.buses[1:]:
            branch = self._tree.feeding[bus]
            own = branch.kind == "transformer"
            above[bus] = branch if own else above.get(self._tree.parent[bus])
        #: The nearest transformer above each meter.
        self.transformers = [above.get(meter.bus) for meter in feeder.meters]

    def edited(self) -> Feeder:
        return replace(
            self._feeder,
            script=(*self._feeder.script, *self._edits),
            meters=tuple(self._meters),
            branches=tuple(self._moved.get(each.name, each) for each in self._feeder.branches),
        )

    def neighbour(self, index: int) -> Branch | None:
        tree, meters, own = self._tree, self._feeder.meters, self.transformers[index]
        service = tree.meter_phases[index], meters[index].base_v, meters[index].nodes
        for line in tree.path_to_source(own.from_bus) if own else ():
            near = [
                transformer
                for other in tree.meters_below_bus(line.to_bus)
                if (tree.meter_phases[other], meters[other].base_v, meters[other].nodes) == service
                and (transformer := self.transformers[other])
                and transformer is not own
                and (transformer.rating or np.inf) >= abs(meters[index].planning_kva)
            ]
            if near:
                return min(near, key=lambda branch: tree.distance_m[branch.from_bus])
        return None

    def move_meter(self, index: int, bus: str) -> None:
        line = None
        for branch in self._tree.path_to_source(self._meters[index].bus):
            if branch is self.transformers[index] or len(self._tree.meters_below(branch)) > 1:
                break
            line = branch
        if line and (end := self._find(line, r"(bus[12])={bus}((?:\.\d+)*)(?:\s|$)")):
            self._edits.append(f"Edit {line.elements[0]} {end[1]}={bus}{end[2]}")
            self._moved[line.name] = replace(line, from_bus=bus)
        else:
            self._meters[index] = replace(self._meters[index], bus=bus)

    def move_phase(self, unit: Branch, rng: np.random.Generator) -> bool:
        """False if its first winding is not its primary, or no bus above it has another phase."""
        first_bus = r"^(?:(?!\bbus).)*\bbus(?:es)?=\W?{bus}((?:\.\d+)+)"
        if not (found := self._find(unit, first_bus)):
            return False
        for line in self._tree.path_to_source(unit.from_bus):
            turned = {
                turn: [_PHASES[(_PHASES.index(phase) + turn) % 3] for phase in unit.phases]
                for turn in (1, 2)
            }
            if turns := [turn for turn in turned if set(turned[turn]) <= set(line.phases)]:
                turn = turns[rng.integers(len(turns))]
                nodes = [int(node) for node in found[1].split(".")[1:]]
                # Node 0 is the ground, and those from 4 on are neutrals.
                nodes = [(node - 1 + turn) % 3 + 1 if 1 <= node <= 3 else 0 for node in nodes]
                terminal = ".".join([line.to_bus, *map(str, nodes)])
                self._edits.append(f"Edit {unit.elements[0]} wdg=1 bus={terminal}")
                phases = "".join(sorted(turned[turn]))
                self._moved[unit.name] = replace(unit, from_bus=line.to_bus, phases=phases)
                return True
            if line.kind == "transformer":
                break
        return False

    def _find(self, branch: Branch, pattern: str) -> re.Match[str] | None:
        """Search the command that defines a branch. `{bus}` stands for the bus that feeds it."""
        command = self._definitions.get(branch.elements[0].lower(), "") if branch.elements else ""
        return re.search(pattern.format(bus=re.escape(branch.from_bus)), command, re.IGNORECASE)
