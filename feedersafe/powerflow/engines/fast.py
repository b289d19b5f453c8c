"""The fast engine: OpenDSS's admittance matrix, factorised once per position of the controls."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from feedersafe.arrays import Bools, Complexes, Floats, Ints
from feedersafe.feeder.model import Feeder
from feedersafe.native import bind
from feedersafe.powerflow.engines import kernels
from feedersafe.powerflow.engines.circuit import SOURCE, no_solution
from feedersafe.powerflow.engines.gauges import SAG_PU, Gauges, compensation_ohm
from feedersafe.powerflow.engines.matrices import Matrices
from feedersafe.powerflow.engines.ordering import Ordering
from feedersafe.powerflow.measurement import Head

#: The share by which a load's current may be off. Voltages are about twice as near, or better.
TOLERANCE = 5e-5


@dataclass(frozen=True)
class Model:
    matrices: Matrices
    ordering: Ordering
    gauges: Gauges


class FastEngine:
    def __init__(self, feeder: Feeder, model: Model) -> None:
        self._name = feeder.name
        self._matrices = model.matrices
        self.gauges = model.gauges
        self.unsupported: list[str] = model.matrices.unsupported.tolist()
        self._step_pu = np.array([regulator.step_pu for regulator in feeder.regulators])
        self._admittance = _scaled_admittance(model.matrices, feeder)
        self._constants = _constants(feeder, model)
        self._head_nodes, self._source_admittance = _source(model.matrices)
        self._load_parts = model.matrices.load_parts
        timed = {name: index for index, name in enumerate(feeder.timed_loads)}
        owners = np.array([timed.get(name, -1) for name in model.matrices.load_names.tolist()], int)
        self._timed_ports = np.flatnonzero(owners >= 0)
        self._timed_owners = owners[self._timed_ports]
        self._allocate(TOLERANCE)

    def _allocate(self, tolerance: float) -> None:
        fixed = self._constants
        lengths = {
            "factor": fixed["size"] + len(fixed["below"]),
            "reduced": fixed["size"],
            "x": fixed["size"] + 1,
            "port_v": fixed["ports"],
            "meter_kva": fixed["meters"],
            "volts": fixed["nodes"],
            "amps": fixed["gauged_rows"],
        }
        #: Everything that the kernels take, by the names of their parameters.
        self.arrays: dict[str, Any] = {
            **fixed,
            **{name: np.zeros(length, np.complex128) for name, length in lengths.items()},
            "load_parts": self._load_parts.copy(),
            "admittance": self._admittance.copy(),
            "readings": np.zeros(len(fixed["scales"])),
            "contraction": np.zeros(1),
            "tolerance": tolerance,
        }
        self._meter_kva: Complexes = self.arrays["meter_kva"]
        self._readings: Floats = self.arrays["readings"]
        self._taps: object = None
        self._closed: object = None
        self._factorise = bind(kernels.factorise, self.arrays)
        self._solve = bind(kernels.solve, self.arrays)
        self.measure = bind(kernels.measure, self.arrays)

    def fresh(self, tolerance: float = TOLERANCE) -> Self:
        twin = copy(self)
        twin._allocate(tolerance)
        return twin

    def set_timed_loads(self, kva: Complexes) -> None:
        shares, own = self._matrices.load_shares[self._timed_ports], kva[self._timed_owners, None]
        self._load_parts = self._load_parts.copy()
        self._load_parts[self._timed_ports] = shares.real * own.real + 1j * shares.imag * own.imag
        self.arrays["load_parts"][:] = self._load_parts

    def forget(self) -> None:
        self.arrays["port_v"][:] = 0
        self.arrays["contraction"][:] = 0

    def solve(self, meter_kva: Complexes, taps: Ints | Floats, closed: Bools | Floats) -> Floats:
        if taps is not self._taps or closed is not self._closed:
            self._move_controls(taps, closed)
        self._meter_kva[:] = meter_kva
        if not self._solve() or self.measure():
            self.forget()
            raise no_solution(self._name)
        return self._readings.copy()

    def head(self) -> Head:
        volts = self.arrays["volts"][self._head_nodes]
        amps = self._matrices.injection[self._head_nodes] - self._source_admittance @ volts
        return Head(volts, volts * amps.conj() / 1000)

    def volts(self) -> Complexes:
        return self.arrays["volts"]

    def line_kva(self, line: int) -> complex:
        row = self.gauges.line_rows[line]
        volts = self.arrays["volts"][self._matrices.row_node[row]]
        return complex(volts * self.arrays["amps"][row].conjugate() / 1000)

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
        admittance, entries = self.arrays["admittance"], self._matrices.control_entry
        factors: Floats = np.concatenate([1 / (1 + taps * self._step_pu), closed])
        admittance[entries] = self._admittance[entries]
        np.multiply.at(
            admittance,
            entries,
            factors[self._matrices.control_owner] ** self._matrices.control_power,
        )
        self._factorise()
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


def _constants(feeder: Feeder, model: Model) -> dict[str, Any]:
    matrices, ordering, gauges = model.matrices, model.ordering, model.gauges
    arrays = vars(matrices) | vars(ordering) | vars(gauges)
    rows = np.concatenate([gauges.line_rows, gauges.flow_rows, gauges.regulator_rows])
    return {
        **{k: v.astype(np.uint32) if v.dtype.kind == "i" else v for k, v in arrays.items()},
        "size": len(ordering.source),
        "active": int(ordering.active),
        "stamps": len(ordering.stamp_slot),
        "nodes": len(ordering.node_variables),
        "ports": len(ordering.plus),
        "gauged_rows": int(rows.max(initial=-1)) + 1,
        "meters": len(feeder.meters),
        "lines": len(gauges.line_rows),
        "transformers": len(gauges.transformer_branch),
        "regulators": len(feeder.regulators),
        "capacitors": len(feeder.capacitors),
        "compensation_ohm": compensation_ohm(feeder),
        "sag_v": SAG_PU * gauges.load_v(feeder),
        "scales": gauges.scales(feeder),
    }
