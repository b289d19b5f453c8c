"""Where a feeder is measured, and how voltages and currents become readings."""

from dataclasses import dataclass

import numpy as np

from feedersafe.arrays import Complexes, Floats, Ints
from feedersafe.errors import PowerFlowError
from feedersafe.feeder.model import Branch, Capacitor, Feeder, Regulator
from feedersafe.powerflow.engines.circuit import Circuit, no_solution
from feedersafe.powerflow.measurement import Points

#: A home keeps its power down to this voltage, and its impedance below. Without that, a weak
#: feeder would have no solution at just the moments when a run should report a violation.
SAG_PU = 0.8
#: A solution with a meter below this is refused, unless the meter is cut off from the source.
COLLAPSE_PU = 0.5
DEAD_PU = 1e-6

_LINE_KINDS = ("line", "triplex", "switch")
_PHASES = {1: "A", 2: "B", 3: "C"}


@dataclass(frozen=True)
class Gauges:
    """The nodes and rows (see `Circuit`) behind each reading. Ratings are not part of it.

    Readings come in this order: meters, line conductors, transformers, regulators, capacitors.
    """

    #: Two nodes per meter; the same one twice where it has one.
    meter_nodes: Ints
    #: The node that each meter's voltage is measured against: its neutral, or else ground.
    meter_neutrals: Ints
    #: The nominal voltage across its load, over that to ground: 1, √3, or 2 for split phase.
    meter_span: Floats
    #: Per line conductor: its row, its index in `Feeder.branches`, and its number on its bus.
    line_rows: Ints
    line_branch: Ints
    line_conductor: Ints
    transformer_branch: Ints
    #: A flow is the power into some rows: one per transformer, then one per capacitor, which is
    #: empty unless the capacitor watches reactive power.
    flow_start: Ints
    flow_rows: Ints
    flow_nodes: Ints
    regulator_nodes: Ints
    regulator_rows: Ints
    #: Ground for a capacitor that watches reactive power.
    capacitor_nodes: Ints

    def read(self, volts: Complexes, amps: Complexes, compensation_ohm: Complexes) -> Floats:
        """Every reading, in volts, amperes, volt-amperes or vars."""
        flows = self.flows(volts, amps)
        transformers = len(self.transformer_branch)
        return np.concatenate(
            [
                np.abs(self.leg_volts(volts)).mean(axis=1),
                np.abs(amps[self.line_rows]),
                np.abs(flows[:transformers]),
                np.abs(self.compensated(volts, amps, compensation_ohm)),
                np.abs(volts[self.capacitor_nodes]) + flows[transformers:].imag,
            ]
        )

    def leg_volts(self, volts: Complexes) -> Complexes:
        return volts[self.meter_nodes] - volts[self.meter_neutrals, None]

    def flows(self, volts: Complexes, amps: Complexes) -> Complexes:
        powers = volts[self.flow_nodes] * amps[self.flow_rows].conj()
        flows = np.zeros(len(self.flow_start) - 1, np.complex128)
        np.add.at(flows, np.repeat(np.arange(len(flows)), np.diff(self.flow_start)), powers)
        return flows

    def compensated(self, volts: Complexes, amps: Complexes, ohms: Complexes) -> Complexes:
        # A row's current flows into the regulator, so the line's drop is added, not subtracted.
        return volts[self.regulator_nodes] + amps[self.regulator_rows] * ohms

    def load_v(self, feeder: Feeder) -> Floats:
        """The nominal voltage across each meter's load."""
        return self.meter_span * np.array([meter.base_v for meter in feeder.meters], np.float64)

    def scales(self, feeder: Feeder) -> Floats:
        """What to multiply each reading by to get the units of `Measurement`."""
        ratings = np.array([branch.rating or 1.0 for branch in feeder.branches])
        units: Floats = np.concatenate(
            [
                [meter.base_v for meter in feeder.meters],
                ratings[self.line_branch],
                1000 * ratings[self.transformer_branch],
                np.ones(len(feeder.regulators)),
                [1000.0 if each.control == "kvar" else 1.0 for each in feeder.capacitors],
            ]
        )
        return 1 / units

    def points(self, feeder: Feeder) -> Points:
        names = [meter.name for meter in feeder.meters]
        phases = [""] * len(names)
        conductors = zip(self.line_branch.tolist(), self.line_conductor.tolist(), strict=True)
        for index, number in conductors:
            branch = feeder.branches[index]
            phase = _PHASES.get(number, "")
            if branch.kind == "triplex" or not phase or phase not in branch.phases:
                names.append(f"{branch.name}.{number}")
                phases.append(branch.phases[:1])
            else:
                names.append(f"{branch.name}.{phase}")
                phases.append(phase)
        meters, lines_end = len(feeder.meters), len(names)
        names += [feeder.branches[index].name for index in self.transformer_branch.tolist()]
        return Points(
            names=tuple(names),
            meters=slice(0, meters),
            lines=slice(meters, lines_end),
            transformers=slice(lines_end, len(names)),
            branch=np.concatenate([np.full(meters, -1), self.line_branch, self.transformer_branch]),
            phases=tuple(phases + [""] * len(self.transformer_branch)),
        )


def any_below(voltage_pu: Floats, limit_pu: float) -> bool:
    """Whether a meter that is connected to the source is below the limit."""
    return bool(((voltage_pu > DEAD_PU) & (voltage_pu < limit_pu)).any())


def compensation_ohm(feeder: Feeder) -> Complexes:
    return np.array([each.compensation_ohm for each in feeder.regulators], np.complex128)


def place_gauges(feeder: Feeder, circuit: Circuit) -> Gauges:
    rated = [(index, branch) for index, branch in enumerate(feeder.branches) if branch.rating]
    lines = [
        (row, index, _conductor(circuit, row))
        for index, branch in rated
        if branch.kind in _LINE_KINDS
        for row in _incoming_rows(circuit, branch)
    ]
    transformers = [(index, branch) for index, branch in rated if branch.kind == "transformer"]
    flows = [_incoming_rows(circuit, branch) for _, branch in transformers]
    flows += [_watched_rows(circuit, each) for each in feeder.capacitors]
    flow_rows = np.array([row for flow in flows for row in flow], np.int64)
    line_rows, line_branch, line_conductor = np.array(lines, np.int64).reshape(-1, 3).T.copy()
    legs = [circuit.node(meter.bus, meter.nodes[end]) for meter in feeder.meters for end in (0, -1)]
    meter_nodes = np.array(legs, np.int64).reshape(-1, 2)
    _refuse_collapse(feeder, circuit)
    regulators = feeder.regulators
    return Gauges(
        meter_nodes=meter_nodes,
        meter_neutrals=np.array([circuit.node(m.bus, m.neutral) for m in feeder.meters], np.int64),
        meter_span=_spans(circuit.voltages()[meter_nodes]),
        line_rows=line_rows,
        line_branch=line_branch,
        line_conductor=line_conductor,
        transformer_branch=np.array([index for index, _ in transformers], np.int64),
        flow_start=np.cumsum([0, *map(len, flows)], dtype=np.int64),
        flow_rows=flow_rows,
        flow_nodes=circuit.row_nodes[flow_rows],
        regulator_nodes=np.array([circuit.node(r.bus, r.node) for r in regulators], np.int64),
        regulator_rows=np.array([_regulated_row(circuit, r) for r in regulators], np.int64),
        capacitor_nodes=np.array(
            [0 if c.control == "kvar" else circuit.node(c.bus, c.node) for c in feeder.capacitors],
            np.int64,
        ),
    )


def meter_volts(feeder: Feeder, circuit: Circuit) -> Floats:
    """Each meter's voltage in the circuit's present solution."""
    volts, found = circuit.voltages(), np.zeros(len(feeder.meters))
    for index, meter in enumerate(feeder.meters):
        legs = [circuit.node(meter.bus, node) for node in meter.nodes]
        found[index] = np.abs(volts[legs] - volts[circuit.node(meter.bus, meter.neutral)]).mean()
    return found


def _refuse_collapse(feeder: Feeder, circuit: Circuit) -> None:
    """A meter that is far too low even with no load has a wrong voltage, and the load no blame."""
    base_v = np.array([meter.base_v for meter in feeder.meters])
    if not any_below(meter_volts(feeder, circuit) / base_v, COLLAPSE_PU):
        return
    circuit.run("batchedit load..* kw=0 kvar=0")
    circuit.solve(direct=True)
    for meter, volts in zip(feeder.meters, meter_volts(feeder, circuit).tolist(), strict=True):
        if DEAD_PU < volts / meter.base_v < COLLAPSE_PU:
            raise PowerFlowError(
                f"{feeder.name}: {meter.name} gets {volts:.0f} V with no load on the feeder, and "
                f"its nominal voltage is {meter.base_v:.0f} V. Check its nominal_voltage (kV in "
                "OpenDSS), and the voltages of the transformers above it"
            )
    raise no_solution(feeder.name)


def _spans(leg_v: Complexes) -> Floats:
    apart_deg = np.abs(np.angle(leg_v[:, 0] * leg_v[:, 1].conj(), deg=True))
    return np.select([apart_deg > 150, apart_deg > 60], [2.0, np.sqrt(3)], 1.0)


def _conductor(circuit: Circuit, row: int) -> int:
    return int(circuit.node_names[circuit.row_nodes[row]].rpartition(".")[2])


def _incoming_rows(circuit: Circuit, branch: Branch) -> list[int]:
    """The ungrounded conductors at the end of a branch that faces the source."""
    rows = []
    for element in branch.elements:
        terminals = circuit.rows(element).tolist()
        buses = [circuit.node_names[circuit.row_nodes[t[0]]].rpartition(".")[0] for t in terminals]
        near = branch.from_bus.lower()
        rows += terminals[buses.index(near) if near in buses else 0]
    return [row for row in rows if circuit.row_nodes[row]]


def _watched_rows(circuit: Circuit, capacitor: Capacitor) -> list[int]:
    if capacitor.control != "kvar" or capacitor.watched_element is None:
        return []
    rows: list[int] = circuit.rows(capacitor.watched_element)[0].tolist()
    return rows


def _regulated_row(circuit: Circuit, regulator: Regulator) -> int:
    """The conductor that is sensed, which on a reversed regulator is not on the tapped winding."""
    windings: list[list[int]] = circuit.rows(regulator.element).tolist()
    sensed = circuit.node(regulator.bus, regulator.node)
    at_node = [row for rows in windings for row in rows if circuit.row_nodes[row] == sensed]
    rows = at_node or windings[regulator.winding - 1]
    return next((row for row in rows if _conductor(circuit, row) == regulator.node), rows[0])
