"""Weighted least-squares state estimation on a tree: exact, and in linear time.

A node n is one phase of one section of the feeder. All quantities are deviations from a power flow
at the usual loads. The numbers are those of `docs/estimation.md`.

    (2) f[n] = x[n] + Σ f[c] over its children c      the kW through it; x is a meter's own load
    (3) v[n] = v[parent] + r[n] f[n] + e[n]           its voltage; e is the model's error across it
    (4) minimise  Σ x²/var x + Σ e²/var e + Σ (reading − f)²/var + Σ (reading − v)²/var

`solve` eliminates the nodes from the meters up, and substitutes back from the source down, as a
Kalman smoother does along time. It gives the f and v of (4), and the variance of each.
"""

from typing import NamedTuple

import numpy as np

from feedersafe.arrays import FloatRows, Floats, IntRows, Ints
from feedersafe.native import kernel
from feedersafe.powerflow.radial import RadialModel

#: The first two nodes: the grid, whose voltage is fixed, and the source of all the phases.
GRID, SOURCE = 0, 1
#: The variance of a reading that was never made.
UNREAD = 1e30


class Tree:
    """A feeder's nodes, each after its parent. Section 0's nodes are the phases of its head."""

    parent: Ints
    #: The r of (3).
    pu_per_kw: Floats
    #: Each meter's node, which has no children. `GRID` if it is cut off.
    meter_node: Ints
    #: For each line and transformer point, by phase: the node, and what a kW through it adds.
    flow_nodes: IntRows
    flow_per_kw: FloatRows

    def __init__(self, radial: RadialModel) -> None:
        self.sections = sections = radial.sections
        carried = sections.carried.copy()
        carried[0] = True
        section, phase = carried.nonzero()
        #: By section and phase; `GRID` where it feeds no meter.
        self.node = np.zeros(carried.shape, np.int64)
        self.node[section, phase] = SOURCE + 1 + np.arange(len(section))
        #: The phases of the head.
        self.head_nodes: Ints = self.node[0].copy()
        above = np.where(section > 0, self.node[sections.parent[section], phase], SOURCE)
        self.parent = np.concatenate([[GRID, GRID], above])
        self.pu_per_kw = np.concatenate([[0, 0], radial.volts_per_kw[section, phase, phase]])
        self.node[0] = GRID
        self.meter_node = self.node[sections.meter_section, sections.meter_phase]
        self.flow_nodes = self.node[sections.flow_section]
        self.flow_per_kw = np.ascontiguousarray(radial.flow_per_kw * (self.flow_nodes != GRID))

    def __len__(self) -> int:
        return len(self.parent)

    def at_nodes(self, per_meter: Floats) -> Floats:
        """Each meter's figure at its own node, and 0 elsewhere."""
        per_node = np.zeros(len(self))
        per_node[self.meter_node] = per_meter
        per_node[GRID] = 0
        return per_node

    def below(self, per_meter: Floats) -> Floats:
        """For each node, the sum over the meters that it feeds: the f of (2)."""
        return self.response(per_meter)[0]

    def response(self, meter_kw: Floats) -> tuple[Floats, Floats]:
        """The f and the v of these loads, by (2) and (3) with no error."""
        if len(meter_kw) != len(self.meter_node):
            raise ValueError(f"expected {len(self.meter_node)} loads, got {len(meter_kw)}")
        flow_kw, voltage_pu = np.zeros((2, len(self.parent)))
        _respond(self, np.ascontiguousarray(meter_kw), flow_kw, voltage_pu)
        return flow_kw, voltage_pu


class Problem(NamedTuple):
    """The terms of (4), with an entry for each node. Every meter's `load_kw2` is above 0."""

    #: The variances of x and of e.
    load_kw2: Floats
    error_pu2: Floats
    #: The readings of f and of v, and their variances, which are `UNREAD` where there is none.
    flow_kw: Floats
    flow_kw2: Floats
    voltage_pu: Floats
    voltage_pu2: Floats

    @classmethod
    def unread(cls, load_kw2: Floats, error_pu2: Floats) -> "Problem":
        nothing, unread = np.zeros(len(load_kw2)), np.full(len(load_kw2), UNREAD)
        return cls(load_kw2, error_pu2, nothing, unread, nothing, unread)


class Fit(NamedTuple):
    """For each node: the f and v that minimise (4), and their variances."""

    flow_kw: Floats
    flow_kw2: Floats
    voltage_pu: Floats
    voltage_pu2: Floats
    #: The part of v that the model's errors make up. The loads make up the rest.
    error_pu: Floats

    @classmethod
    def zero(cls, nodes: int) -> "Fit":
        return cls(*np.zeros((5, nodes)))


def solve(tree: Tree, problem: Problem) -> Fit:
    if set(map(len, problem)) != {len(tree)}:
        raise ValueError(f"every array needs an entry for each of the {len(tree)} nodes")
    fit = Fit.zero(len(tree))
    _solve(tree, problem, fit)
    return fit


@kernel
def _solve(tree: Tree, problem: Problem, fit: Fit) -> None:
    count = len(tree.parent)
    # Row n of `below` is what the children of n say, given its voltage v. Its flow has the mean
    # a + b v and the variance c, and their readings have the likelihood exp(h v − j v² / 2).
    below = np.zeros((count, 5))
    # Row n of `across` is the node given its parent's voltage u. Its flow has the mean
    # f0 + f1 u, and its voltage v0 + v1 u. Their covariances are ff, fv and vv.
    across = np.empty((count, 7))
    for n in range(count - 1, GRID, -1):
        a, b, c = below[n, 0], below[n, 1], below[n, 2] + problem.load_kw2[n]
        h, j = below[n, 3], below[n, 4]
        if problem.flow_kw2[n] < UNREAD:
            weight, surprise = 1 / (c + problem.flow_kw2[n]), problem.flow_kw[n] - a
            h, j = h + weight * b * surprise, j + weight * b * b
            left = weight * problem.flow_kw2[n]
            a, b, c = a + weight * c * surprise, b * left, c * left
        if problem.voltage_pu2[n] < UNREAD:
            weight = 1 / problem.voltage_pu2[n]
            h, j = h + weight * problem.voltage_pu[n], j + weight
        # Solve (3) for v, since f itself depends on v.
        r, q = tree.pu_per_kw[n], problem.error_pu2[n]
        v1 = 1 / (1 - r * b)
        v0, square = r * a * v1, v1 * v1
        ff, fv, vv = (c + b * b * q) * square, (r * c + b * q) * square, (r * r * c + q) * square
        # Take in the likelihood, as a Kalman filter takes in a reading of v.
        left = 1 / (1 + j * vv)
        pull, j = left * (h - j * v0), left * j
        f0, f1, ff = a + b * v0 + fv * pull, (b - fv * j) * v1, ff - fv * fv * j
        across[n, 0], across[n, 1], across[n, 2] = f0, f1, ff
        across[n, 3], across[n, 4] = v0 + vv * pull, v1 * left
        across[n, 5], across[n, 6] = fv * left, vv * left
        above = tree.parent[n]
        below[above, 0] += f0
        below[above, 1] += f1
        below[above, 2] += ff
        below[above, 3] += pull * v1
        below[above, 4] += j * square

    # A node's flow differs from the mean that its children gave. They share the difference in
    # proportion to their variances: s is the difference per unit of variance. Row n of `shared`
    # has its mean, its covariance with v, and its variance less that which the children expected.
    shared = np.zeros((count, 3))
    for n in range(GRID + 1, count):
        above = tree.parent[n]
        u, uu = fit.voltage_pu[above], fit.voltage_pu2[above]
        s, su, ss = shared[above, 0], shared[above, 1], shared[above, 2]
        f0, f1, ff = across[n, 0], across[n, 1], across[n, 2]
        v0, v1, fv, vv = across[n, 3], across[n, 4], across[n, 5], across[n, 6]
        f, v = f0 + f1 * u + ff * s, v0 + v1 * u + fv * s
        f_u, f_s = f1 * uu + ff * su, f1 * su + ff * ss
        v_u, v_s = v1 * uu + fv * su, v1 * su + fv * ss
        ff, fv, vv = ff + f1 * f_u + ff * f_s, fv + v1 * f_u + fv * f_s, vv + v1 * v_u + fv * v_s
        fit.flow_kw[n], fit.flow_kw2[n] = f, max(ff, 0.0)
        fit.voltage_pu[n], fit.voltage_pu2[n] = v, max(vv, 0.0)
        fit.error_pu[n] = fit.error_pu[above] + v - u - tree.pu_per_kw[n] * f
        a, b, c = below[n, 0], below[n, 1], below[n, 2]
        if c > 0:
            per_c = 1 / c
            shared[n, 0], shared[n, 1] = (f - a - b * v) * per_c, (fv - b * vv) * per_c
            shared[n, 2] = ((ff - 2 * b * fv + b * b * vv) * per_c - 1) * per_c


@kernel
def _respond(tree: Tree, meter_kw: Floats, flow_kw: Floats, voltage_pu: Floats) -> None:
    for meter in range(len(meter_kw)):
        flow_kw[tree.meter_node[meter]] = meter_kw[meter]
    flow_kw[GRID] = 0.0
    for n in range(len(flow_kw) - 1, SOURCE, -1):
        flow_kw[tree.parent[n]] += flow_kw[n]
    for n in range(SOURCE, len(flow_kw)):
        voltage_pu[n] = voltage_pu[tree.parent[n]] + tree.pu_per_kw[n] * flow_kw[n]
