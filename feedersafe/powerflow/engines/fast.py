"""The fast engine: OpenDSS's admittance matrix, factorised once per position of the controls.

`prepare` reads the matrices from OpenDSS, checks a trial solution against it, and caches them.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, fields, replace
from functools import cache as once
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from feedersafe.arrays import Bools, Complexes, Floats, Ints
from feedersafe.errors import PowerFlowError
from feedersafe.feeder.model import Feeder
from feedersafe.powerflow.engines import kernels
from feedersafe.powerflow.engines.circuit import SOURCE, Circuit, compile_feeder, no_solution
from feedersafe.powerflow.engines.gauges import SAG_PU, Gauges, compensation_ohm, place_gauges
from feedersafe.powerflow.engines.kernels import Factor, Ports, Probes, Solution
from feedersafe.powerflow.engines.matrices import Matrices, read_matrices
from feedersafe.powerflow.engines.ordering import Ordering, order
from feedersafe.powerflow.measurement import Head
from feedersafe.system import cache

#: The share by which a load's current may be off. Voltages are about twice as near, or better.
TOLERANCE = 5e-5
_AGREEMENT_PU = 2e-5
_MODELS_IN_MEMORY = 4
_recent: dict[str, "PreparedFeeder"] = {}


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
    return _pick(Factor, known), _pick(Ports, known), _pick(Probes, known)


def _pick(kind: type[Any], values: Mapping[str, Any]) -> Any:
    """A dataclass, from the values that have the names of its fields."""
    return kind(**{field.name: values[field.name] for field in fields(kind)})


def _zeros(length: int) -> Complexes:
    return np.zeros(length, np.complex128)


def prepare(feeder: Feeder) -> PreparedFeeder:
    """Ratings, control settings and `impedance_scale` can all change without a new model."""
    name = _key(feeder)
    if name not in _recent:
        if (arrays := cache.load(name)) is not None:
            model = PreparedFeeder(*(_pick(kind, arrays) for kind in (Matrices, Ordering, Gauges)))
        else:
            model = _build(replace(feeder, impedance_scale={}))
            cache.save(name, vars(model.matrices) | vars(model.ordering) | vars(model.gauges))
        if len(_recent) >= _MODELS_IN_MEMORY:
            del _recent[next(iter(_recent))]
        _recent[name] = model
    return _recent[name]


def _key(feeder: Feeder) -> str:
    return cache.key(
        _code_version(),
        cache.digest("\n".join(feeder.script).encode(errors="surrogatepass")),
        [(each.bus, each.nodes, each.neutral) for each in feeder.meters],
        [(each.kind, each.elements, each.from_bus, not each.rating) for each in feeder.branches],
        [(each.element, each.winding, each.bus, each.node) for each in feeder.regulators],
        [
            (each.element, each.bus, each.node, each.control == "kvar", each.watched_element)
            for each in feeder.capacitors
        ],
    )


@once
def _code_version() -> str:
    modules = ("circuit", "gauges", "kernels", "matrices", "ordering", "fast")
    return cache.key([Path(__file__).with_stem(module).read_bytes() for module in modules])


def _build(feeder: Feeder) -> PreparedFeeder:
    circuit = compile_feeder(feeder)
    matrices, gauges = read_matrices(feeder, circuit, place_gauges(feeder, circuit))
    model = PreparedFeeder(matrices, order(matrices), gauges)
    if len(matrices.unsupported) or _agrees(feeder, model, circuit):
        return model
    unknown = np.array(["something in this network (a trial solution differs from OpenDSS's)"])
    return replace(model, matrices=replace(matrices, unsupported=unknown))


def _agrees(feeder: Feeder, model: PreparedFeeder, circuit: Circuit) -> bool:
    """Whether both solve the feeder alike, which catches whatever nobody thought to list."""
    taps = np.full(len(feeder.regulators), 2)
    for regulator in feeder.regulators:
        circuit.set_tap(regulator, 2)
    engine = FastEngine(feeder, model).fresh(tolerance=1e-7)
    try:
        circuit.solve()
        engine.solve(np.zeros(len(feeder.meters), complex), taps, np.ones(len(feeder.capacitors)))
    except PowerFlowError:
        return False
    expected = circuit.voltages()
    # Nodes near ground, such as neutrals, are judged on the scale of a 120 V service.
    allowed = _AGREEMENT_PU * np.maximum(np.abs(expected), 120)
    return bool((np.abs(engine.volts() - expected) <= allowed).all())
