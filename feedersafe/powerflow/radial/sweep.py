"""A product with a matrix that is kept on a feeder's tree.

The loads are added up towards the source, and then the voltages down from it.
"""

from typing import Annotated

import numpy as np

from feedersafe.arrays import FloatRows, Floats, IndexRows, Indices
from feedersafe.native import kernel
from feedersafe.powerflow.radial.sections import Sections

PhaseMatrices = Annotated[Floats, 3]


class Sweep:
    """A node is one phase of a section. Node 0 is the grid, and the meters' own come last.

    The others go by depth, since nodes at one depth do not wait for each other in the processor.
    Two products share one sweep, in two lanes, which costs less than a sweep for each.
    """

    #: Per node, in each lane by turns: the load through it, and the change of voltage below it.
    through: Floats
    level: Floats
    above: Indices
    #: Each meter's node.
    inlet: Indices
    #: What a kW through a node does across it, and across the other phases of its section.
    own: Floats
    loaded: Indices
    seen: Indices
    mutual: Floats
    #: For each line and transformer point, by phase: the node, and what a kW through it adds.
    flow_nodes: IndexRows
    flow_per_kw: FloatRows

    def __init__(self, sections: Sections, volts: PhaseMatrices, flows: FloatRows) -> None:
        leaves, forks = (sections.meter_section, sections.meter_phase), sections.carried.copy()
        forks[leaves] = False
        section, phase = np.argwhere(forks)[sections.depth[forks.nonzero()[0]].argsort()].T
        section, phase = np.r_[0, section, leaves[0]], np.r_[0, phase, leaves[1]]
        #: By section and phase; 0 where it feeds no meter.
        self.node = node = np.zeros(forks.shape, np.uint32)
        node[section, phase] = np.arange(len(section)) * (section > 0)
        self.through, self.level = np.zeros((2, 2 * len(section)))
        self.above = node[sections.parent[section], phase]
        self.inlet = np.arange(len(section) - len(leaves[0]), len(section), dtype=np.uint32)
        self.own = volts[section, phase, phase] * (section > 0)
        pairs = forks[:, :, None] & forks[:, None] & ~np.eye(forks.shape[1], dtype=bool)
        # In this order, one step seldom adds to what the step before it has just written.
        loaded, section, seen = np.moveaxis(pairs, 2, 0).nonzero()
        self.loaded, self.seen = node[section, loaded], node[section, seen]
        self.mutual = volts[section, seen, loaded]
        self.flow_nodes = node[sections.flow_section]
        self.flow_per_kw = flows * (self.flow_nodes > 0)

    def __call__(self, meter_kw: Floats) -> Floats:
        if meter_kw.shape != self.inlet.shape:
            raise ValueError(f"expected {len(self.inlet)} loads, got shape {meter_kw.shape}")
        changes = np.empty(len(self.inlet) + len(self.flow_nodes))
        _multiply(self, np.ascontiguousarray(meter_kw, float), changes)
        return changes


def add_load(tree: Sweep, node: int, first_kw: float, second_kw: float) -> None:
    """For kernels: at a meter's node, in each lane. `through` must be cleared beforehand."""
    tree.through[2 * node] += first_kw
    tree.through[2 * node + 1] += second_kw


def sweep(tree: Sweep, sizes: bool) -> None:
    """For kernels. With `sizes`, the second lane takes every coefficient as positive."""
    through, level = tree.through, tree.level
    for n in range(len(tree.above) - 1, 0, -1):
        # LLVM then knows that it is no index from the end.
        node = np.uint32(n)
        add_load(tree, tree.above[node], through[2 * node], through[2 * node + 1])
    level.fill(0.0)
    for n in range(len(tree.mutual)):
        seen, loaded, per_kw = tree.seen[n], tree.loaded[n], tree.mutual[n]
        level[2 * seen] += per_kw * through[2 * loaded]
        level[2 * seen + 1] += (abs(per_kw) if sizes else per_kw) * through[2 * loaded + 1]
    for n in range(len(tree.above)):
        above, per_kw, at = tree.above[n], tree.own[n], np.uint32(2 * n)
        level[at] += level[2 * above] + per_kw * through[at]
        level[at + 1] += level[2 * above + 1] + (abs(per_kw) if sizes else per_kw) * through[at + 1]


def change_at(tree: Sweep, point: int, sizes: bool) -> tuple[float, float]:
    """For kernels: what the last sweep does to a point's value, in each lane."""
    if point < len(tree.inlet):
        return tree.level[2 * tree.inlet[point]], tree.level[2 * tree.inlet[point] + 1]
    flow, first, second = point - len(tree.inlet), 0.0, 0.0
    for phase in range(tree.flow_nodes.shape[1]):
        node, per_kw = tree.flow_nodes[flow, phase], tree.flow_per_kw[flow, phase]
        first += per_kw * tree.through[2 * node]
        second += (abs(per_kw) if sizes else per_kw) * tree.through[2 * node + 1]
    return first, second


def sweep_meters(tree: Sweep, meter_kw: Floats) -> None:
    """For kernels: a whole sweep, with these loads in the first lane."""
    tree.through.fill(0.0)
    for meter in range(len(meter_kw)):
        add_load(tree, tree.inlet[meter], meter_kw[meter], 0.0)
    sweep(tree, False)


@kernel
def _multiply(tree: Sweep, meter_kw: Floats, changes: Floats) -> None:
    sweep_meters(tree, meter_kw)
    for point in range(len(changes)):
        changes[point] = change_at(tree, point, False)[0]
