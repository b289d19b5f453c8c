"""What each measured point is to a planner, and how many homes depend on it."""

from collections import Counter
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from feedersafe.arrays import Bools
from feedersafe.feeder import Feeder
from feedersafe.feeder.topology import Topology
from feedersafe.powerflow.measurement import Points

#: In the order in which results list them: what serves many homes comes first.
Equipment = Literal[
    "primary transformer", "primary line", "meter", "service transformer", "secondary line"
]
EQUIPMENT: tuple[Equipment, ...] = get_args(Equipment)
#: A larger transformer is a substation's, even where the model has none below it.
_LARGEST_SERVICE_KVA = 2500.0


@dataclass(frozen=True)
class Inventory:
    """One entry for each point. A service transformer is one that feeds no other transformer."""

    equipment: tuple[Equipment, ...]
    #: The homes that it supplies, enrolled or not.
    homes: tuple[int, ...]
    #: For each of `Points.transformers`, whether it is a service transformer.
    is_service: Bools

    @classmethod
    def of(cls, feeder: Feeder, points: Points) -> "Inventory":
        tree = Topology(feeder)
        homes = [meter.houses + meter.unseen_homes for meter in feeder.meters]
        below = {bus: Counter[str]() for bus in tree.buses}
        for meter, phases, count in zip(feeder.meters, tree.meter_phases, homes, strict=True):
            below.setdefault(meter.bus, Counter())[phases] += count
        feeds_transformer = {b.from_bus for b in feeder.branches if b.kind == "transformer"}
        for bus in reversed(tree.buses[1:]):
            below[tree.parent[bus]].update(below[bus])
            if bus in feeds_transformer:
                feeds_transformer.add(tree.parent[bus])
        services = {
            branch.name: branch.to_bus
            for branch in feeder.branches
            if branch.kind == "transformer"
            and branch.to_bus not in feeds_transformer
            and (branch.rating or 0) <= _LARGEST_SERVICE_KVA
        }
        secondary = set(services.values())
        for bus in tree.buses[1:]:
            if tree.parent[bus] in secondary:
                secondary.add(bus)

        equipment: list[Equipment] = ["meter"] * len(homes)
        for point in range(len(homes), len(points.names)):
            branch = feeder.branches[points.branch[point]]
            if point >= points.transformers.start:
                is_service = branch.name in services
                equipment.append("service transformer" if is_service else "primary transformer")
            elif branch.kind == "triplex" or branch.to_bus in secondary:
                equipment.append("secondary line")
            else:
                equipment.append("primary line")
            # A triplex line's conductors are legs, and each supplies all of its homes.
            carried = set(
                "ABC" if branch.kind == "triplex" else points.phases[point] or branch.phases
            )
            counts = below.get(branch.to_bus, Counter()).items()
            homes.append(sum(count for phases, count in counts if carried.intersection(phases)))
        are_service = [each == "service transformer" for each in equipment[points.transformers]]
        return cls(tuple(equipment), tuple(homes), np.array(are_service, bool))
