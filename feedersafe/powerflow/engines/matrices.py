"""OpenDSS's own admittances, sources and load laws, read out of a compiled feeder."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feedersafe.arrays import Complexes, Floats, Ints
from feedersafe.feeder.model import Feeder
from feedersafe.powerflow.engines.circuit import Circuit
from feedersafe.powerflow.engines.gauges import Gauges
from feedersafe.powerflow.engines.kernels import LAW_SIZE

_SOURCES = ("vsource", "isource")


@dataclass(frozen=True)
class Matrices:
    """Every element's primitive admittance, row by row, at tap 0 with capacitors closed.

    The current in a row is the sum over its entries of admittance × the node's voltage.
    """

    row_node: Ints
    row_start: Ints
    entry_node: Ints
    #: An entry is the sum of these. An impedance factor divides one and multiplies the other.
    series: Complexes
    shunt: Complexes
    entry_element: Ints
    element_names: NDArray[np.str_]
    #: Each control multiplies some entries by its factor to this power: a regulator's factor is
    #: 1 / ratio, and a capacitor's is 1 or 0.
    control_entry: Ints
    control_owner: Ints
    control_power: Ints
    #: Per node, `bus.number`.
    node_names: NDArray[np.str_]
    #: Per node, the sources' Norton current.
    injection: Complexes
    #: The two nodes of each meter, then of each phase of every other load.
    port_nodes: Ints
    #: Per port that is not a meter; see `kernels._admittance`.
    load_laws: Floats
    load_parts: Complexes
    #: Per such port: its load's name, and its parts per kW (real) and per kvar (imaginary).
    load_names: NDArray[np.str_]
    load_shares: Complexes
    #: What is only approximated here. Empty if the model is exact.
    unsupported: NDArray[np.str_]


def read_matrices(feeder: Feeder, circuit: Circuit, gauges: Gauges) -> tuple[Matrices, Gauges]:
    """The matrices, with the gauged rows first, and the gauges renumbered to match."""
    for regulator in feeder.regulators:
        circuit.set_tap(regulator, 0)
    for capacitor in feeder.capacitors:
        circuit.set_switch(capacitor, True)
    circuit.solve(direct=True)
    volts = circuit.voltages()
    others = [name for name in circuit.element_numbers if name not in circuit.elements]
    sources = [name for name in others if name.partition(".")[0] in _SOURCES]
    names = [*circuit.elements, *sources]
    blocks = [_block(circuit, name) for name in names]
    loads = _Loads(circuit, volts)
    for name in others:
        if name not in sources:
            loads.add(name)

    row_node = np.concatenate([nodes for nodes, _, _ in blocks])
    row, other_row, element = _coordinates(np.array([len(nodes) for nodes, _, _ in blocks]))
    series = np.concatenate([block[1].ravel() for block in blocks])
    shunt = np.concatenate([block[2].ravel() for block in blocks])
    kept = np.flatnonzero((row_node[other_row] > 0) & ((series != 0) | (shunt != 0)))
    rank = _gauged_first(gauges, np.bincount(row[kept], minlength=len(row_node)))
    kept = kept[np.argsort(rank[row[kept]], kind="stable")]
    control_entry, control_owner, control_power = _controls(
        feeder, circuit, row[kept], other_row[kept]
    )
    ends = zip(gauges.meter_nodes.tolist(), gauges.meter_neutrals.tolist(), strict=True)
    meter_ports = [(a, b if a != b else neutral) for (a, b), neutral in ends]
    matrices = Matrices(
        row_node=row_node[np.argsort(rank)],
        row_start=np.searchsorted(rank[row[kept]], np.arange(len(row_node) + 1)),
        entry_node=row_node[other_row[kept]],
        series=series[kept],
        shunt=shunt[kept],
        entry_element=element[kept],
        element_names=np.array(names),
        control_entry=control_entry,
        control_owner=control_owner,
        control_power=control_power,
        node_names=np.array(circuit.node_names),
        injection=_injection(circuit, sources, volts),
        port_nodes=np.array(meter_ports + loads.ports, np.int64).reshape(-1, 2),
        load_laws=np.array(loads.laws, np.float64).reshape(-1, LAW_SIZE),
        load_parts=np.array(loads.parts, np.complex128).reshape(-1, 3),
        load_names=np.array(loads.names, np.str_),
        load_shares=np.array(loads.shares, np.complex128).reshape(-1, 3),
        unsupported=np.array(loads.unsupported, np.str_),
    )
    return matrices, replace(
        gauges,
        line_rows=rank[gauges.line_rows],
        flow_rows=rank[gauges.flow_rows],
        regulator_rows=rank[gauges.regulator_rows],
    )


def _primitive(element: Any) -> Complexes:
    values: Complexes = element.YPrim().view(np.complex128)
    return values.reshape(math.isqrt(len(values)), -1).T


def _block(circuit: Circuit, name: str) -> tuple[Ints, Complexes, Complexes]:
    """An element's nodes, and its admittance in a series and a shunt part."""
    element = circuit.element(name)
    if not element.Enabled():
        size = element.NumTerminals() * element.NumConductors()
        nothing = np.zeros((size, size), np.complex128)
        return np.zeros(size, np.int64), nothing, nothing
    whole = _primitive(element)
    shunt = np.zeros_like(whole)
    if name.startswith("line."):
        n = len(whole) // 2
        shunt[:n, :n] = whole[:n, :n] + whole[:n, n:]
        shunt[n:, n:] = whole[n:, n:] + whole[n:, :n]
    return element.NodeRef().astype(np.int64), whole - shunt, shunt


def _coordinates(sizes: Ints) -> tuple[Ints, Ints, Ints]:
    """The row, column and block of each entry of square blocks laid along a diagonal."""
    block = np.repeat(np.arange(len(sizes)), sizes**2)
    within = np.arange(len(block)) - (np.cumsum(sizes**2) - sizes**2)[block]
    first = (np.cumsum(sizes) - sizes)[block]
    return first + within // sizes[block], first + within % sizes[block], block


def _gauged_first(gauges: Gauges, lengths: Ints) -> Ints:
    """Each row's new number: a step then computes one run of rows, in order of length."""
    ungauged = np.ones(len(lengths), np.bool_)
    ungauged[np.concatenate([gauges.line_rows, gauges.flow_rows, gauges.regulator_rows])] = False
    return np.argsort(np.lexsort((lengths, ungauged)))


def _controls(feeder: Feeder, circuit: Circuit, row: Ints, other_row: Ints) -> Ints:
    """The entry, owner and power of each place where a control acts."""
    found = [np.zeros((3, 0), np.int64)]
    moved = [circuit.rows(each.element)[each.winding - 1] for each in feeder.regulators]
    moved += [circuit.rows(each.element).ravel() for each in feeder.capacitors]
    for owner, rows in enumerate(moved):
        power = ((row >= rows[0]) & (row <= rows[-1])).astype(np.int64)
        if owner < len(feeder.regulators):
            power += (other_row >= rows[0]) & (other_row <= rows[-1])
        entries = np.flatnonzero(power)
        found.append(np.array([entries, np.full(len(entries), owner), power[entries]]))
    return np.concatenate(found, axis=1)


def _injection(circuit: Circuit, sources: list[str], volts: Complexes) -> Complexes:
    injection = np.zeros_like(volts)
    for name in sources:
        if (element := circuit.element(name)).Enabled():
            nodes = element.NodeRef()
            drawn = element.Currents().view(np.complex128)
            np.add.at(injection, nodes, _primitive(element) @ volts[nodes] - drawn)
    return injection


class _Loads:
    """Collects a port for each phase of everything that draws or makes power."""

    def __init__(self, circuit: Circuit, volts: Complexes) -> None:
        self._circuit, self._volts = circuit, volts
        self.ports: list[tuple[int, int]] = []
        self.laws: list[tuple[float, ...]] = []
        self.parts: list[tuple[complex, complex, complex]] = []
        self.names: list[str] = []
        self.shares: list[list[complex]] = []
        self.unsupported: list[str] = []

    def add(self, name: str) -> None:
        element = self._circuit.element(name)
        kind, _, short_name = name.partition(".")
        if not element.Enabled() or kind in ("energymeter", "monitor", "sensor"):
            return
        if kind != "load":
            self._approximate(element, name)
            return
        load = self._circuit.dss.Loads
        load.Name(short_name)
        if load.Model() in (6, 7):
            self._approximate(element, f"{name} (model {int(load.Model())})")
        else:
            self._add_load(element, load)

    def _add_load(self, element: Any, load: Any) -> None:
        nodes, phases, delta = element.NodeRef().tolist(), element.NumPhases(), load.IsDelta()
        # The primitive matrix holds the nominal admittance with every multiplier applied.
        nominal = complex(-_primitive(element)[0, 1 if delta else phases])
        base_v = 1000 * load.kV() / (math.sqrt(3) if not delta and phases in (2, 3) else 1)
        model = load.Model()
        shares = {2: [1.0, 0.0, 0.0], 5: [0.0, 1.0, 0.0]}.get(model, [0.0, 0.0, 1.0]) * 2 + [0.0]
        if model == 8:
            shares = load.ZipV().tolist()
        exponents = {3: (0, 2), 4: (load.CVRwatts(), load.CVRvars())}.get(model, (0, 0))
        low_pu = float(self._circuit.dss.Properties.Value("vlowpu"))
        impedance, current, power = (
            complex(nominal.real * shares[i], nominal.imag * shares[i + 3]) for i in range(3)
        )
        siemens = 1000 / (phases * base_v**2)
        for phase in range(phases):
            self.names.append(load.Name().lower())
            self.shares.append([siemens * complex(shares[i], -shares[i + 3]) for i in range(3)])
            self.ports.append((nodes[phase], nodes[(phase + 1) % len(nodes) if delta else phases]))
            self.laws.append((base_v, low_pu, load.Vminpu(), load.Vmaxpu(), shares[6], *exponents))
            self.parts.append((impedance, current, power))

    def _approximate(self, element: Any, label: str) -> None:
        """Hold the power that each conductor has now, which serves for sensitivities."""
        self.unsupported.append(label)
        currents = element.Currents().view(np.complex128)
        for node, current in zip(element.NodeRef().tolist(), currents.tolist(), strict=False):
            if volts := complex(self._volts[node]):
                self.names.append("")
                self.shares.append([0j] * 3)
                self.ports.append((node, 0))
                self.laws.append((abs(volts), 0.5, 0.7, 1.3, 0, 0, 0))
                self.parts.append((0j, 0j, current / volts))
