"""Stage 1: what a kW more at each device adds to each limit. See docs/online-safety.md.

Every limit j is signed so that a larger value is worse. Its sensitivity to device i has two parts:

    a[j, i] = near[j, i] + far[j, i]                                                          (1)

`near` is what passes through the limit's own element: the flow in a line or a transformer, or the
voltage drop across the last stretch to a meter, which a few neighbours share. `far` is the voltage
upstream of that, which every device on the feeder moves.

Neither matrix is ever formed. Loads are added up along the feeder's tree, so a line's row needs
only the total that passes through it, and a voltage is the sum of the drops between it and the
source. Time and memory are therefore linear in the size of the feeder.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from feedersafe.arrays import Bools, FloatRows, Floats, Indices, Ints
from feedersafe.native import kernel
from feedersafe.powerflow.limits import KINDS
from feedersafe.powerflow.radial import PhaseMatrices
from operator_server.feeder_model import FeederModel
from operator_server.online.tuning import Tuning

UNDERVOLTAGE, OVERVOLTAGE, LINE, TRANSFORMER = range(len(KINDS))
#: Load on one phase moves the current in another by less than this share, through the voltage.
_OWN_PHASE_SHARE = 0.1


class SparseRows(NamedTuple):
    """A matrix in compressed rows: row r has the entries from `start[r]` to `start[r + 1]`."""

    start: Indices
    column: Indices
    per_kw: Floats


class Tree(NamedTuple):
    """The feeder's trunk, and the devices that hang from it.

    A node is one phase of a section of the trunk, numbered section × phases + phase, or else a
    device. The devices come last, and every node comes after the one above it. Section 0 is the
    grid.
    """

    above: Indices
    #: The voltage across each section per kW through it: [sections, phase seen, phase loaded].
    volts_per_kw: PhaseMatrices


class Sensitivities:
    """In order: each meter's lower limit, each meter's upper limit, the lines, the transformers."""

    def __init__(self, model: FeederModel, device_meters: Ints, tuning: Tuning) -> None:
        self._model, self._device_meters = model, device_meters
        sections, points = model.sections, model.limits.points
        meters = points.meters.stop
        counts = meters, meters, points.lines.stop - meters, len(points.names) - points.lines.stop
        self.kind = np.repeat([UNDERVOLTAGE, OVERVOLTAGE, LINE, TRANSFORMER], counts)
        self.transformers = slice(sum(counts[:-1]), None)
        #: `sign` × the value at `point` must stay at or under `rating`.
        self.point = np.r_[np.arange(meters), np.arange(len(points.names))]
        self.sign = np.where(self.kind == UNDERVOLTAGE, -1.0, 1.0)
        self.rating = np.r_[-model.limits.low[:meters], model.limits.high]

        self._phase = sections.meter_phase[device_meters]
        homes = sections.totals(np.bincount(device_meters, minlength=meters).astype(float))
        few = homes.sum(axis=1) <= tuning.most_neighbours
        terms, upstream = self._near_terms(few, tuning.neighbour_share)
        is_line = self.kind[2 * meters :] == LINE
        #: A line that feeds many homes has its row on the trunk. Every other row lists its devices.
        self.on_trunk = np.r_[np.zeros(2 * meters, bool), is_line & ~few[sections.flow_section]]
        # A line's current rises as its voltage falls. A transformer's kVA hardly changes.
        far_sections = np.r_[upstream, upstream, sections.parent[sections.flow_section] * is_line]
        trunk_lines = sections.flow_section[self.on_trunk[2 * meters :]]
        self.tree, kept = self._make_tree(np.r_[far_sections, trunk_lines])
        place, squares = np.cumsum(kept) - 1, model.radial.path_per_kw**2
        self._squares = Tree(self.tree.above, (squares - squares[sections.parent])[kept])
        #: The first of the devices' nodes.
        self.first_device = len(self.tree.above) - len(device_meters)

        phases, flow_phase = len(sections.phases), abs(model.radial.flow_per_kw).argmax(axis=1)
        phase = np.r_[sections.meter_phase, sections.meter_phase, flow_phase]
        #: The node whose voltage is each limit's far part, and whether its rise harms the limit.
        self.far_node: Ints = place[far_sections] * phases + phase
        self.rise_harms: Bools = self.kind == OVERVOLTAGE
        #: The most that a kW of any one device adds to each far part.
        self.far_per_kw: Floats = abs(model.radial.path_per_kw[far_sections, phase, phase])
        self._near = self._near_matrix(terms[self.point].tocoo(), place)
        #: The near part, with a row for each limit and a column for each node; and its transpose.
        self.near, self.near_by_node = _rows(self._near), _rows(self._near.T.tocsr())
        #: Whether starts add to a limit's near part. If not, stops do.
        self.starts_harm: Bools = self._near.sum(axis=1) >= 0
        # A stop takes a kW away, and an even channel is harmed by a fall: see `admission`.
        signs = np.array([-1.0, 1.0])
        harm = np.einsum("sql,m,c->lmqcs", self.tree.volts_per_kw, signs, signs).clip(0)
        #: The positive part of each section's `volts_per_kw`, as [moves, channels, sections].
        self.harm_per_kw = np.ascontiguousarray(harm.reshape(2 * phases, 2 * phases, -1))

    def __len__(self) -> int:
        return len(self.point)

    def apply(self, device_kw: FloatRows) -> tuple[FloatRows, FloatRows]:
        """What each column of loads adds to the near part of each limit, and to the far part."""
        return self._apply(self.tree, device_kw)

    def far_spread(self, variance_kw2: Floats) -> Floats:
        """The standard deviation of each far part, if the devices vary independently."""
        return np.sqrt(abs(self._apply(self._squares, variance_kw2[:, None])[1][:, 0]))

    def far_size(self, device_kw: Floats) -> Floats:
        """Σ |far[j, i]| · kW[i]: the most that these loads can add, side effects and all."""
        sizes = Tree(self.tree.above, abs(self.tree.volts_per_kw))
        return abs(self._apply(sizes, device_kw[:, None])[1][:, 0])

    def one_device(self, device_kw: Floats) -> Floats:
        """The most that any one device's load adds to each limit's near part."""
        node_kw = np.r_[np.full(self.first_device, device_kw.max()), device_kw]
        start, terms = self.near.start, abs(self.near.per_kw) * node_kw[self.near.column]
        return np.maximum.reduceat(np.r_[terms, 0.0], start[:-1]) * (start[1:] > start[:-1])

    def loading_any(self, limits: Ints) -> Bools:
        """The devices that have an entry in the row of any of these limits."""
        marked = np.zeros(len(self.tree.above), bool)
        marked[self._near[limits].indices] = True
        return marked[self.first_device :]

    def near_row(self, limit: int) -> Floats:
        """near[limit, i] for every device."""
        entries = slice(*self.near.start[limit : limit + 2])
        per_node = np.zeros(len(self.tree.above))
        per_node[self.near.column[entries]] = self.near.per_kw[entries]
        return self._at_devices(per_node)

    def far_row(self, limit: int) -> Floats:
        """far[limit, i] for every device."""
        above, volts_per_kw = self.tree
        phases, node = volts_per_kw.shape[1], self.far_node[limit]
        per_node = np.zeros(len(above))
        while node >= phases:
            section, seen = divmod(node, phases)
            per_node[section * phases : (section + 1) * phases] = volts_per_kw[section, seen]
            node = above[node]
        return self._at_devices(per_node) * (1 if self.rise_harms[limit] else -1)

    def _apply(self, tree: Tree, device_kw: FloatRows) -> tuple[FloatRows, FloatRows]:
        through_kw = np.zeros((len(tree.above), device_kw.shape[1]))
        through_kw[self.first_device :] = device_kw
        near, far = np.empty((2, len(self), device_kw.shape[1]))
        _add_along_tree(tree, self.near, self.far_node, self.rise_harms, through_kw, near, far)
        return near, far

    def _at_devices(self, per_node: Floats) -> Floats:
        _add_downwards(self.tree.above, self.tree.volts_per_kw.shape[1], per_node)
        return per_node[self.first_device :]

    def _near_terms(self, few: Bools, neighbour_share: float) -> tuple[sparse.csr_array, Ints]:
        """What a kW on each phase of each section adds to each point, as its near part.

        A meter's near part goes upstream while the sections feed `few` homes, and a kW there does
        a good share of what the meter's own does. This also gives the section where that ends.
        """
        sections, radial = self._model.sections, self._model.radial
        seen, upstream = sections.meter_phase, sections.meter_section.copy()
        least_per_kw = neighbour_share * abs(radial.own_per_kw)
        parts, climbing = [], np.flatnonzero(upstream)
        while len(climbing):
            section = upstream[climbing]
            parts.append((climbing, section, radial.volts_per_kw[section, seen[climbing]]))
            upstream[climbing] = above = sections.parent[section]
            felt = abs(radial.path_per_kw[above, seen[climbing], seen[climbing]])
            climbing = climbing[(above > 0) & few[above] & (felt >= least_per_kw[climbing])]

        flows = radial.flow_per_kw * (sections.flow_section > 0)[:, None]
        flows[abs(flows) < _OWN_PHASE_SHARE * abs(flows).max(axis=1, keepdims=True)] = 0
        parts.append((len(seen) + np.arange(len(flows)), sections.flow_section, flows))
        point, section, per_kw = (np.concatenate(column) for column in zip(*parts, strict=True))
        term, phase = per_kw.nonzero()
        entries = point[term], phase * len(sections) + section[term]
        shape = len(seen) + len(flows), len(sections.phases) * len(sections)
        return sparse.csr_array((per_kw[term, phase], entries), shape), upstream

    def _make_tree(self, needed: Ints) -> tuple[Tree, Bools]:
        """With a trunk that reaches the `needed` sections. It also marks those on it."""
        sections, phases = self._model.sections, len(self._model.sections.phases)
        marks = np.r_[0, np.cumsum(np.bincount(needed, minlength=len(sections)))]
        kept = marks[sections.end] > marks[:-1]
        place, hangs_from = np.cumsum(kept) - 1, sections.meter_section[self._device_meters]
        while not kept[hangs_from].all():
            hangs_from = np.where(kept[hangs_from], hangs_from, sections.parent[hangs_from])
        trunk = place[sections.parent[kept], None] * phases + np.arange(phases)
        above = np.r_[trunk.ravel(), place[hangs_from] * phases + self._phase]
        return Tree(above.astype(np.uint32), self._model.radial.volts_per_kw[kept]), kept

    def _near_matrix(self, terms: sparse.coo_array, place: Ints) -> sparse.csr_array:
        """Each term goes to its node on the trunk, or else to every device below its section."""
        sections = self._model.sections
        phase, section = np.divmod(terms.col, len(sections))
        per_kw, shared = terms.data * self.sign[terms.row], self.on_trunk[terms.row]
        # In this order, the devices on one phase below one section stand together.
        keys = self._phase * len(sections) + sections.meter_section[self._device_meters]
        devices = np.argsort(keys, kind="stable")
        first = keys[devices].searchsorted(terms.col)
        end = keys[devices].searchsorted(phase * len(sections) + sections.end[section])
        sizes = np.where(shared, 0, end - first)
        term = np.repeat(np.arange(len(sizes)), sizes)
        within = np.arange(len(term)) - (np.cumsum(sizes) - sizes)[term]
        trunk_nodes = (place[section] * len(sections.phases) + phase)[shared]
        nodes = np.r_[self.first_device + devices[first[term] + within], trunk_nodes]
        term = np.r_[term, np.flatnonzero(shared)]
        shape = len(self), len(self.tree.above)
        return sparse.csr_array((per_kw[term], (terms.row[term], nodes)), shape)


def _rows(matrix: sparse.csr_array) -> SparseRows:
    return SparseRows(
        matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data
    )


@kernel
def _add_along_tree(
    tree: Tree,
    rows: SparseRows,
    far_node: Ints,
    rise_harms: Bools,
    through_kw: FloatRows,
    near: FloatRows,
    far: FloatRows,
) -> None:
    above, volts_per_kw = tree
    sections, phases, loads = len(volts_per_kw), volts_per_kw.shape[1], through_kw.shape[1]
    for node in range(len(above) - 1, phases - 1, -1):
        parent = above[node]
        for n in range(loads):
            through_kw[parent, n] += through_kw[node, n]
    voltage = np.zeros((sections * phases, loads))
    for node in range(phases, sections * phases):
        section, seen = node // phases, node % phases
        for n in range(loads):
            voltage[node, n] = voltage[above[node], n]
        for loaded in range(phases):
            per_kw = volts_per_kw[section, seen, loaded]
            for n in range(loads):
                voltage[node, n] += per_kw * through_kw[section * phases + loaded, n]
    for j in range(len(far)):
        sign, at = 1.0 if rise_harms[j] else -1.0, far_node[j]
        for n in range(loads):
            near[j, n], far[j, n] = 0.0, sign * voltage[at, n]
        for entry in range(rows.start[j], rows.start[j + 1]):
            per_kw, below = rows.per_kw[entry], rows.column[entry]
            for n in range(loads):
                near[j, n] += per_kw * through_kw[below, n]


@kernel
def _add_downwards(above: Indices, phases: int, per_node: Floats) -> None:
    for node in range(phases, len(above)):
        per_node[node] += per_node[above[node]]
