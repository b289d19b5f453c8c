"""How a solved feeder responds to small changes of load, and to each control's step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from feedersafe.arrays import Bools, Complexes, Floats, Ints
from feedersafe.errors import PowerFlowError
from feedersafe.powerflow.engines import kernels
from feedersafe.powerflow.engines.fast import FastEngine
from feedersafe.powerflow.measurement import Measurement, from_readings
from feedersafe.powerflow.meter_loads import kva_per_kw

_BASE_TOLERANCE = 1e-7
_SLOPE_TOLERANCE = 1e-4
_MOST_SECONDARY_V = 1000.0


@dataclass(frozen=True)
class ControlSteps:
    """A row per regulator (one tap up), then per capacitor (switched from where it is)."""

    #: The change of every point's value.
    values: Floats
    #: The change of `Measurement.regulator_v` and `Measurement.capacitor_reading`.
    regulator_v: Floats
    capacitor_reading: Floats


@dataclass(frozen=True)
class _Gradient:
    """A reading changes by Re Σ (per_volt · dV[node] + per_amp · dI[row]) over its terms."""

    reading: Ints
    node: Ints
    per_volt: Complexes
    row: Ints
    per_amp: Complexes


class Linearisation:
    """The power flow's exact derivative at one solution, with the controls frozen.

    The matrix of points by meters is never formed. A product with it costs one sparse solve, and
    so does each of its rows, by the adjoint. Memory is linear in the feeder's size.
    """

    def __init__(
        self,
        engine: FastEngine,
        meter_kva: Complexes,
        power_factor: float,
        taps: Ints,
        closed: Bools,
    ) -> None:
        if not 0 < power_factor <= 1:
            raise ValueError(f"a power factor is above 0 and at most 1, not {power_factor}")
        self._engine = engine.fresh(_BASE_TOLERANCE)
        self._meter_kva = meter_kva.copy()
        self._readings = self._engine.solve(meter_kva, taps, closed)
        #: The model's solution, about which all changes are taken.
        self.base: Measurement = from_readings(self._readings, taps, closed)

        self._volts = self._engine.volts().copy()
        ports = self._engine.ports
        direct, mirrored, self._port_change = np.zeros((3, len(ports.volts)), np.complex128)
        self._slopes = kernels.Slopes(direct, mirrored)
        kernels.find_slopes(ports, self._slopes)
        self._injected = np.zeros_like(self._engine.solution.x)
        self._gradient = _gradient(self._engine)
        va_per_kw = 1000 * kva_per_kw(power_factor)
        meter_v = ports.volts[: len(meter_kva)]
        square_v = np.maximum(np.abs(meter_v), ports.sag_v) ** 2
        self._amps_per_kw: Complexes = va_per_kw.conjugate() * meter_v / square_v

    def rows(self, point_indices: Sequence[int] | Ints) -> Floats:
        """The change of these points' values per kW more at each meter, as [points, meters]."""
        indices = np.arange(len(self.base.values))[np.asarray(point_indices, np.int64)]
        return self._rows(indices)

    def control_rows(self) -> Floats:
        """As `rows`, for what each regulator senses and then each capacitor."""
        return self._rows(np.arange(len(self.base.values), len(self._readings)))

    def apply(self, delta_kw: Floats) -> Floats:
        """The change of every point's value when each meter draws this much more."""
        ports, solution, gradient = self._engine.ports, self._engine.solution, self._gradient
        amps = self._amps_per_kw * delta_kw
        self._injected[:] = self._port_change[:] = 0
        np.subtract.at(self._injected, ports.plus[: len(amps)], amps)
        np.add.at(self._injected, ports.minus[: len(amps)], amps)
        self._solve(self._slopes, whole=True)
        # This leaves the changes of voltage and current where the solution's own were.
        kernels.measure(self._engine.probes, solution)
        terms = gradient.per_volt * solution.volts[gradient.node]
        terms += gradient.per_amp * np.append(solution.amps, 0)[gradient.row]
        changes = np.bincount(gradient.reading, terms.real, len(self._readings))
        return changes[: len(self.base.values)].astype(np.float64, copy=False)

    def bus_gauge(self, buses: Sequence[str], phases: Sequence[str]) -> Callable[[], Floats]:
        """What gives the last `apply`'s relative change of voltage, as [buses, phases].

        A phase is some of `ABC`. At a bus that lacks them, such as a secondary's, all nodes count.
        """
        pairs = [(bus, phase) for bus in buses for phase in phases]
        chosen = [self._nodes_of(*pair) for pair in pairs]
        counts = np.array([len(nodes) for nodes in chosen], np.int64)
        pair = np.repeat(np.arange(len(pairs)), counts)
        node = np.array([node for nodes in chosen for node in nodes], np.int64)
        weight = _heading(self._volts[node]) / np.maximum(abs(self._volts[node]), 1) / counts[pair]

        def read() -> Floats:
            terms = (weight * self._engine.volts()[node]).real
            return np.bincount(pair, terms, len(pairs)).astype(float).reshape(-1, len(phases))

        return read

    def raising(self, control: int) -> Floats:
        """The change of every point's value for one tap up, or for a capacitor that closes."""
        capacitor = control - len(self.base.taps)
        way = -1 if capacitor >= 0 and self.base.closed[capacitor] else 1
        return way * self._step(control)[: len(self.base.values)]

    def control_steps(self) -> ControlSteps:
        """What each control's next move would do."""
        points, taps = len(self.base.values), len(self.base.taps)
        changes = np.zeros((taps + len(self.base.closed), len(self._readings)))
        for control, row in enumerate(changes):
            row[:] = self._step(control)
        return ControlSteps(*np.split(changes, [points, points + taps], axis=1))

    def _nodes_of(self, bus: str, phase: str) -> list[int]:
        nodes = self._engine.bus_nodes.get(bus.lower(), {})
        own = [nodes[letter] for letter in phase if letter in nodes]
        by_phase = own and (len(nodes) == 3 or abs(self._volts[own[0]]) > _MOST_SECONDARY_V)
        return own if by_phase else list(nodes.values())

    def _step(self, control: int) -> Floats:
        """Steps are large, so each is solved in full."""
        engine, taps = self._engine.fresh(_BASE_TOLERANCE), len(self.base.taps)

        def slope(share: float) -> Floats:
            moved = np.concatenate([self.base.taps, self.base.closed]).astype(np.float64)
            moved[control] += share * (1 if control < taps else 1 - 2 * moved[control])
            readings = engine.solve(self._meter_kva, moved[:taps], moved[taps:])
            return (readings - self._readings) / share

        try:
            return slope(1.0)
        except PowerFlowError:
            # The whole step would collapse the feeder; its start still shows the direction.
            return slope(0.01)

    def _rows(self, readings: Ints) -> Floats:
        """Y is symmetric, so the adjoint is the same system with `mirrored` conjugated."""
        start, variables, weights = self._adjoint_sources
        injected = self._injected
        adjoint = kernels.Slopes(self._slopes.direct, self._slopes.mirrored.conj())
        response = self._port_change[: len(self._meter_kva)]
        rows = np.empty((len(readings), len(response)))
        # Each row starts from the one before, since neighbouring points respond alike.
        self._port_change[:] = 0
        for row, reading in zip(rows, readings.tolist(), strict=True):
            terms = slice(start[reading], start[reading + 1])
            injected[:] = 0
            np.subtract.at(injected, variables[terms], weights[terms])
            self._solve(adjoint, whole=False)
            row[:] = (response * self._amps_per_kw).real
        return rows

    def _solve(self, slopes: kernels.Slopes, *, whole: bool) -> None:
        engine = self._engine
        unknowns = self._injected, engine.solution.x, self._port_change
        if not kernels.solve_linear(
            engine.factor, engine.ports, slopes, *unknowns, _SLOPE_TOLERANCE, whole
        ):
            raise PowerFlowError("the feeder is too near collapse to have sensitivities")

    @cached_property
    def _adjoint_sources(self) -> tuple[Ints, Ints, Complexes]:
        """The gradient over the variables: where each reading's terms start, and the terms."""
        probes, gradient = self._engine.probes, self._gradient
        counts = np.where(gradient.row < 0, 0, np.diff(probes.row_start.astype(int))[gradient.row])
        term = np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(term)) - (np.cumsum(counts) - counts)[term]
        entry = probes.row_start[gradient.row[term]] + within
        reading = np.concatenate([gradient.reading, gradient.reading[term]])
        node = np.concatenate([gradient.node, probes.entry_node[entry]])
        through_rows = gradient.per_amp[term] * probes.admittance[entry]
        weight = np.concatenate([gradient.per_volt, through_rows])
        by_reading = np.argsort(reading, kind="stable")
        start = np.searchsorted(reading[by_reading], np.arange(len(self._readings) + 1))
        variables = probes.node_variables[node[by_reading]].ravel()
        return 2 * start, variables, np.repeat(weight[by_reading], 2)


def _gradient(engine: FastEngine) -> _Gradient:
    """The derivative of `Gauges.read`, from d|z| = Re(dz · conj(z) / |z|). Row -1 is no row."""
    gauges, probes = engine.gauges, engine.probes
    volts, amps, ohms = engine.solution.volts, engine.solution.amps, probes.compensation_ohm
    kinds = gauges.meter_nodes, gauges.line_rows, gauges.transformer_branch
    counts = [*map(len, (*kinds, gauges.regulator_nodes, gauges.capacitor_nodes))]
    meters, lines, transformers, regulators, capacitors = np.split(
        np.arange(sum(counts)), np.cumsum(counts[:-1])
    )
    per_leg_volt = _heading(gauges.leg_volts(volts)) / 2
    wired = np.flatnonzero(gauges.meter_neutrals)
    sizes = np.diff(gauges.flow_start)
    apparent = _heading(gauges.flows(volts, amps)[: len(transformers)])
    flow = np.repeat(np.concatenate([apparent, np.full(len(capacitors), -1j)]), sizes)
    sensed = _heading(gauges.compensated(volts, amps, ohms))
    groups: list[tuple[Any, ...]] = [
        (np.repeat(meters, 2), gauges.meter_nodes.ravel(), per_leg_volt.ravel(), -1, 0j),
        (wired, gauges.meter_neutrals[wired], -per_leg_volt[wired].sum(axis=1), -1, 0j),
        (lines, 0, 0j, gauges.line_rows, _heading(amps[gauges.line_rows])),
        (
            np.repeat(np.concatenate([transformers, capacitors]), sizes),
            gauges.flow_nodes,
            flow * amps[gauges.flow_rows].conj(),
            gauges.flow_rows,
            (flow * volts[gauges.flow_nodes]).conj(),
        ),
        (regulators, gauges.regulator_nodes, sensed, gauges.regulator_rows, sensed * ohms),
        (capacitors, gauges.capacitor_nodes, _heading(volts[gauges.capacitor_nodes]), -1, 0j),
    ]
    columns = zip(*(np.broadcast_arrays(*group) for group in groups), strict=True)
    reading, node, per_volt, row, per_amp = (np.concatenate(column) for column in columns)
    scale = probes.scales[reading]
    return _Gradient(reading, node, per_volt * scale, row, per_amp * scale)


def _heading(z: Complexes) -> Complexes:
    """conj(z) / |z|, or 0 where z is only rounding noise and its size has no derivative."""
    size = np.abs(z)
    heading: Complexes = z.conj() / np.where(size > 1e-6, size, np.inf)
    return heading
