"""The fast engine: OpenDSS's admittance matrix, factorised once per position of the controls."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from feedersafe.arrays import Bools, Complexes, Floats, Ints
from feedersafe.feeder.model import Feeder
from feedersafe.powerflow.engines import kernels
from feedersafe.powerflow.engines.circuit import SOURCE, no_solution
from feedersafe.powerflow.engines.gauges import SAG_PU, Gauges, compensation_ohm
from feedersafe.powerflow.engines.kernels import Factor, Ports, Probes, Solution
from feedersafe.powerflow.engines.matrices import Matrices
from feedersafe.powerflow.engines.ordering import Ordering
from feedersafe.powerflow.measurement import Head

#: The share by which a load's current may be off. Voltages are about twice as near, or better.
TOLERANCE = 5e-5


@dataclass(frozen=True)
class PreparedFeeder:
    matrices: Matrices
    ordering: Ordering
    gauges: Gauges


class FastEngine:
    def __init__(self, feeder: Feeder, model: PreparedFeeder) -> None:
        self._name = feeder.name
        self._matrices = model.matrices
        self.gauges = model.gauges
        self.unsupported: list[str] = model.matrices.unsupported.tolist()
        self._step_pu = np.array([regulator.step_pu for regulator in feeder.regulators])
        self._admittance = _scaled_admittance(model.matrices, feeder)
        self.factor, self.ports, self.probes = _records(feeder, model)
        rows = np.r_[self.gauges.line_rows, self.gauges.flow_rows, self.gauges.regulator_rows]
        self._gauged_rows = int(rows.max(initial=-1)) + 1
        self._head_nodes, self._source_admittance = _source(model.matrices)
        timed = {name: index for index, name in enumerate(feeder.timed_loads)}
        owners = np.array([timed.get(name, -1) for name in model.matrices.load_names.tolist()], int)
        self._timed_ports = np.flatnonzero(owners >= 0)
        self._timed_owners = owners[self._timed_ports]
        self._allocate(TOLERANCE)

    def _allocate(self, tolerance: float) -> None:
        """Make its own arrays for all that a solution changes. The others stay shared."""
        factor, ports, probes = self.factor, self.ports, self.probes
        self.factor = replace(
            factor, values=_zeros(factor.size + len(factor.below)), reduced=_zeros(factor.size)
        )
        self.ports = replace(
            ports, volts=_zeros(len(ports.plus)), meter_kva=_zeros(len(ports.sag_v))
        )
        self.probes = replace(probes, admittance=self._admittance.copy())
        self.solution = Solution(
            x=_zeros(factor.size + 1),
            contraction=np.zeros(1),
            volts=_zeros(len(probes.node_variables)),
            amps=_zeros(self._gauged_rows),
            readings=np.zeros(len(probes.scales)),
        )
        self._tolerance = tolerance
        self._taps: object = None
        self._closed: object = None

    def fresh(self, tolerance: float = TOLERANCE) -> Self:
        twin = copy(self)
        twin._allocate(tolerance)
        return twin

    def set_timed_loads(self, kva: Complexes) -> None:
        shares, own = self._matrices.load_shares[self._timed_ports], kva[self._timed_owners, None]
        parts = self.ports.parts.copy()
        parts[self._timed_ports] = shares.real * own.real + 1j * shares.imag * own.imag
        self.ports = replace(self.ports, parts=parts)

    def forget(self) -> None:
        self.ports.volts[:] = 0
        self.solution.contraction[:] = 0

    def solve(self, meter_kva: Complexes, taps: Ints | Floats, closed: Bools | Floats) -> Floats:
        if taps is not self._taps or closed is not self._closed:
            self._move_controls(taps, closed)
        self.ports.meter_kva[:] = meter_kva
        converged = kernels.solve(self.factor, self.ports, self.solution, self._tolerance)
        if not converged or kernels.measure(self.probes, self.solution):
            self.forget()
            raise no_solution(self._name)
        return self.solution.readings.copy()

    def head(self) -> Head:
        volts = self.solution.volts[self._head_nodes]
        amps = self._matrices.injection[self._head_nodes] - self._source_admittance @ volts
        return Head(volts, volts * amps.conj() / 1000)

    def volts(self) -> Complexes:
        return self.solution.volts

    def line_kva(self, line: int) -> complex:
        row = self.gauges.line_rows[line]
        volts = self.solution.volts[self._matrices.row_node[row]]
        return complex(volts * self.solution.amps[row].conjugate() / 1000)

    @cached_property
    def bus_nodes(self) -> dict[str, dict[str, int]]:
        """By each bus's name in lower case: its nodes, by phase."""
        nodes: dict[str, dict[str, int]] = {}
        for node, name in enumerate(self._matrices.node_names.tolist()):
            bus, _, number = name.rpartition(".")
            if phase := {"1": "A", "2": "B", "3": "C"}.get(number):
                nodes.setdefault(bus, {})[phase] = node
        return nodes

    def _move_controls(self, taps: Ints | Floats, closed: Bools | Floats) -> None:
        admittance, entries = self.probes.admittance, self._matrices.control_entry
        factors: Floats = np.concatenate([1 / (1 + taps * self._step_pu), closed])
        admittance[entries] = self._admittance[entries]
        np.multiply.at(
            admittance,
            entries,
            factors[self._matrices.control_owner] ** self._matrices.control_power,
        )
        kernels.factorise(self.factor, admittance)
        self._taps, self._closed = taps, closed


def _source(matrices: Matrices) -> tuple[Ints, Complexes]:
    """The source's nodes, and its own admittance between them."""
    names = np.char.lower(matrices.element_names)
    row_node = np.repeat(matrices.row_node, np.diff(matrices.row_start))
    own = (names == SOURCE)[matrices.entry_element] & (row_node > 0)
    nodes = np.unique(row_node[own])
    admittance = np.zeros((len(nodes), len(nodes)), np.complex128)
    place = np.searchsorted(nodes, row_node[own]), np.searchsorted(nodes, matrices.entry_node[own])
    np.add.at(admittance, place, (matrices.series + matrices.shunt)[own])
    return nodes, admittance


def _scaled_admittance(matrices: Matrices, feeder: Feeder) -> Complexes:
    if not feeder.impedance_scale:
        return matrices.series + matrices.shunt
    scale = {name.lower(): factor for name, factor in feeder.impedance_scale.items()}
    by_element = np.array([scale.get(name, 1.0) for name in matrices.element_names.tolist()])
    factors = by_element[matrices.entry_element]
    admittance: Complexes = matrices.series / factors + matrices.shunt * factors
    return admittance


def _records(feeder: Feeder, model: PreparedFeeder) -> tuple[Factor, Ports, Probes]:
    """What the kernels take. The arrays that `_allocate` makes are empty."""
    matrices, ordering, gauges = model.matrices, model.ordering, model.gauges
    known = vars(matrices) | vars(ordering) | vars(gauges)
    known = {k: v.astype(np.uint32) if v.dtype.kind == "i" else v for k, v in known.items()}
    known |= {
        "size": len(ordering.source),
        "active": int(ordering.active),
        "sag_v": SAG_PU * gauges.load_v(feeder),
        "laws": matrices.load_laws,
        "parts": matrices.load_parts,
        "compensation_ohm": compensation_ohm(feeder),
        "scales": gauges.scales(feeder),
    }
    known |= dict.fromkeys(("values", "reduced", "volts", "meter_kva", "admittance"), _zeros(0))
    return pick(Factor, known), pick(Ports, known), pick(Probes, known)


def pick(kind: type[Any], values: Mapping[str, Any]) -> Any:
    """A dataclass, from the values that have the names of its fields."""
    return kind(**{field.name: values[field.name] for field in fields(kind)})


def _zeros(length: int) -> Complexes:
    return np.zeros(length, np.complex128)
