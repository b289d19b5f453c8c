"""What each reading says of the feeder now: the readings of f and v that `least_squares` fits.

A reading is held against the power flow of its own time, so that the devices' switches since then
do not matter. The numbers are those of `docs/estimation.md`.

    (5) residual = reading − (the power flow then, with the devices and the usual loads alone)
    (6) its variance = noise² + spread² (exp(2 age / τ) − 1), as the other loads move on

The power flow is solved with the last estimate's x, whose effect by the tree is then taken out
again. So each fit is a Gauss-Newton step, and what the tree leaves out is still accounted for.
"""

import math
from collections import Counter
from functools import cache
from typing import NamedTuple

import numpy as np

from feedersafe.arrays import Bools, Complexes, FloatRows, Floats, IntRows, Ints
from feedersafe.native import kernel
from feedersafe.powerflow import Measurement, Network
from feedersafe.powerflow.measurement import Head
from feedersafe.powerflow.meter_loads import kva_per_kw
from feedersafe.ticks import TICK_S
from operator_server.estimation.bad_data import Expected
from operator_server.estimation.history import NEVER
from operator_server.estimation.least_squares import GRID, UNREAD, Fit, Problem, Tree, solve
from operator_server.estimation.readings import Place, Reading
from operator_server.estimation.record_errors import RecordErrors
from operator_server.estimation.smart_meters import LEAST_METER_KW
from operator_server.territory import Territory

#: The τ of (6): how long a home's other load takes to forget where it was.
_MEMORY_S = 600.0
#: The standard deviations of a SCADA reading, as a share of it, and of a meter's voltage.
SCADA_ERROR, _METER_ERROR_PU = 0.003, 0.0007
#: That of the source's voltage over τ.
_DRIFT_PU = 0.001
#: A meter's voltage moves other points by no more than so many spreads of its own service would.
_MOST_SPREADS = 4.0
#: Where the head cannot tell them apart, unusual kvar are taken to have this share of the variance
#: of unusual kW.
_KVAR_SHARE = 0.1
#: The head's response changes with the load. This share of each reading's variance is left to that.
_HEAD_MODEL_SHARE = 0.05
#: The load by which a phase's response is found, as a share of its usual load.
_PROBE_SHARE = 0.02


class Solution(NamedTuple):
    """A power flow, and the loads that it was solved with."""

    measurement: Measurement
    head: Head
    meter_kva: Complexes
    #: The part of each meter's kW that is not the model's own figure for its other load.
    added_kw: Floats
    #: For each node: the kvar through it beyond what the power factors give.
    more_kvar: Floats


class Moment(NamedTuple):
    """A time at which readings were made."""

    tick: int
    age_ticks: int
    solution: Solution
    #: For each node: what the solution has of flow and voltage that (5) leaves out.
    extra_kw: Floats
    extra_pu: Floats


class NodeReadings(NamedTuple):
    """For each node: the weighted mean of its residuals of one quantity, and (6) of that."""

    value: Floats
    variance: Floats
    #: The tick of its newest reading, and the spread² of (6).
    tick: Ints
    spread2: Floats

    @classmethod
    def none(cls, nodes: int) -> "NodeReadings":
        return cls(np.zeros(nodes), np.full(nodes, UNREAD), np.full(nodes, NEVER), np.zeros(nodes))

    def add(self, moment: Moment, nodes: Ints, values: Floats, noise: Floats) -> bool:
        """Returns whether any was a step from what its node had shown."""
        return _add(self, moment.tick, _growth(moment.age_ticks), nodes, values, noise)


class PointReadings(NamedTuple):
    """For each point: the tick of its last reading, and what no load may explain of that."""

    tick: Floats
    unexplained: Floats


class _Flows(NamedTuple):
    """Readings of currents and powers, with a row for each."""

    points: Ints
    loading: Bools
    reactive: Bools
    #: The power at a meter or on a line, as it was solved.
    kva: Complexes
    #: By phase: the node, and what a kW through it adds to the reading.
    nodes: IntRows
    shares: FloatRows


class Residuals:
    """After `set_priors` and `probe_phases`, a tick is `age`, `add` and `refit`."""

    def __init__(
        self, territory: Territory, network: Network, tree: Tree, errors: RecordErrors
    ) -> None:
        self._network, self._tree, self._errors = network, tree, errors
        self._kvar_per_kw = kva_per_kw(territory.baseload_power_factor).imag
        self._phases = len(network.head().kva)
        self._point_nodes, self._loading_per_kw, self._power_per_kw = _point_tables(tree)
        #: The nodes on one phase of a primary bus.
        self.bus_nodes = cache(self._find_bus_nodes)
        self.clear()

    def clear(self) -> None:
        """Forget every reading. `set_priors` must follow."""
        nodes, points = len(self._tree), len(self._network.points.names)
        self._kw, self._kvar, self._voltage = (NodeReadings.none(nodes) for _ in range(3))
        self.points = PointReadings(np.full(points, -np.inf), np.zeros(points))
        #: The solution of (4), and for each node the kvar beyond what the power factor gives.
        self.fit, self.more_kvar = Fit.zero(nodes), np.zeros(nodes)
        self._tick: int | None = None
        self._kvar_due = False

    def set_priors(self, load_kw2: Floats, error_pu2: Floats, kw: Floats, size_kw: Floats) -> None:
        """For each node: the variances of x and e, its usual flow now, and that flow's size."""
        tree = self._tree
        self._priors, self._usual_kw, self._size_kw = (load_kw2, error_pu2), kw, size_kw
        by_loads = solve(tree, Problem.unread(load_kw2, np.zeros(len(tree))))
        self._kw.spread2[:] = self._kvar.spread2[:] = by_loads.flow_kw2
        self._voltage.spread2[:] = by_loads.voltage_pu2 + _DRIFT_PU**2
        leaf, primary = tree.meter_node, self._errors.primary_node
        service_pu2 = np.maximum(by_loads.voltage_pu2[leaf] - by_loads.voltage_pu2[primary], 0)
        self._most_pu = _MOST_SPREADS * np.sqrt(service_pu2 + error_pu2[leaf] + _METER_ERROR_PU**2)
        self._kvar_due = True

    def probe_phases(self, solution: Solution) -> Floats:
        """Find how the feeder, which has just been solved, responds to each phase's whole load.

        The tree leaves out what one phase does to another. Returns that part of each meter's
        voltage, as [phases, meters] of variance per kW² of the phase's flow.
        """
        tree, columns, missed = self._tree, [], []
        load_kw2, phase = self._priors[0][tree.meter_node], tree.sections.meter_phase
        for unit in (complex(1, self._kvar_per_kw), 1j):
            for own, node in enumerate(tree.head_nodes.tolist()):
                pattern = load_kw2 * (phase == own) / max(load_kw2[phase == own].sum(), 1e-9)
                less_kw = _PROBE_SHARE * self._size_kw[node]
                solved = self._network.solve(solution.meter_kva - unit * less_kw * pattern)
                change = (solution.head.kva - self._network.head().kva) / less_kw
                columns.append(np.concatenate([change.real, change.imag]))
                if unit.real:
                    per_kw = (solution.measurement.values - solved.values)[: len(phase)] / less_kw
                    missed.append(per_kw**2 - tree.response(pattern)[1][tree.meter_node] ** 2)
        #: The head's kW and then its kvar, by phase, per kW and then per kvar on each of the
        #: feeder's phases. Behind a delta winding, each load shows on several.
        self._head_per_kw = np.array(columns).T
        self._head_gain = cache(self._find_head_gain)
        return np.maximum(missed, 0)

    def age(self, now: int) -> None:
        """Call this before the readings of a tick are added."""
        growth = _growth(0 if self._tick is None else now - self._tick)
        self._tick = now
        for readings in (self._kw, self._kvar, self._voltage):
            _age(readings, growth)
        self.points.unexplained[:] /= math.sqrt(1 + growth)

    def refit(self) -> None:
        """Solve (4) for real power and voltage. Reactive power has a fit of its own."""
        kw, kvar, voltage = self._kw, self._kvar, self._voltage
        problem = Problem(*self._priors, kw.value, kw.variance, voltage.value, voltage.variance)
        self.fit = solve(self._tree, problem)
        if self._kvar_due:
            beyond_kvar = kvar.value - self._kvar_per_kw * self.fit.flow_kw
            problem = Problem.unread(*self._priors)._replace(
                flow_kw=beyond_kvar, flow_kw2=kvar.variance
            )
            self.more_kvar, self._kvar_due = solve(self._tree, problem).flow_kw, False

    def needs_network(self, readings: list[Reading]) -> bool:
        """Whether `expected` and `add` need the network to have just solved their moment."""
        lines, source = self._network.points.lines, self._network.feeder.source_bus
        return any(
            place.bus != source if place.point is None else lines.start <= place.point < lines.stop
            for _, _, place, _ in readings
        )

    def expected(self, moment: Moment, readings: list[Reading]) -> list[Expected]:
        at_head = self._expected_at_head(moment)
        flows = [reading for reading in readings if _is_flow(reading)]
        of_flows = iter(self._expected_flows(moment, flows) if flows else ())
        found = []
        for reading in readings:
            if reading.quantity in ("voltage", "primary"):
                found.append(self._expected_voltage(moment, reading.place))
            else:
                found.append(
                    next(of_flows) if _is_flow(reading) else at_head[self._head_row(reading)]
                )
        return found

    def add(self, moment: Moment, sound: list[tuple[Reading, Expected]]) -> None:
        voltages, primaries, at_head, flows = {}, {}, {}, []
        for reading, expected in sound:
            if reading.quantity == "voltage":
                voltages[reading.place.point] = reading.value
            elif reading.quantity == "primary":
                for node in self.bus_nodes(reading.place):
                    primaries[node] = (reading.value - expected.modelled) / expected.size
            elif _is_flow(reading):
                flows.append((reading, expected))
            else:
                surprise = reading.value - expected.estimate
                at_head[self._head_row(reading)] = surprise, _noise(reading, expected)
        if at_head:
            self._add_head(moment, tuple(at_head), *np.array(list(at_head.values())).T)
        if flows:
            self._add_flows(moment, flows)
        if primaries:
            nodes, residuals = np.array(list(primaries)), np.array(list(primaries.values()))
            self._voltage.add(moment, nodes, residuals, np.full(len(nodes), SCADA_ERROR))
        if voltages:
            self.add_voltages(moment, np.array(list(voltages)), np.array(list(voltages.values())))

    def add_voltages(self, moment: Moment, meters: Ints, read_pu: Floats) -> None:
        nodes, solved_pu = self._tree.meter_node[meters], moment.solution.measurement.values[meters]
        residuals = read_pu - solved_pu + moment.extra_pu[nodes] - self._errors.offset_pu[nodes]
        # One odd meter must not move the whole feeder.
        primary_pu = self.fit.voltage_pu[self._errors.primary_node[meters]]
        most_pu = self._most_pu[meters]
        bounded = np.minimum(np.maximum(residuals, primary_pu - most_pu), primary_pu + most_pu)
        _note(self.points, moment.tick, _growth(moment.age_ticks), meters, residuals - bounded)
        self._voltage.add(moment, nodes, bounded, np.full(len(nodes), _METER_ERROR_PU))

    def _expected_voltage(self, moment: Moment, place: Place) -> Expected:
        if place.point is not None:
            node, size = self._tree.meter_node[place.point], 1.0
            solved = moment.solution.measurement.values[place.point]
        else:
            node = next(iter(self.bus_nodes(place)), GRID)
            solved = size = max(self._primary_v(moment.solution, place), 1.0)
        modelled = solved + size * (self._errors.offset_pu[node] - moment.extra_pu[node])
        return Expected(modelled + size * self.fit.voltage_pu[node], modelled, size)

    def _primary_v(self, solution: Solution, place: Place) -> float:
        if place.bus == self._network.feeder.source_bus:
            return float(abs(solution.head.volts[min("ABC".index(place.phase), self._phases - 1)]))
        return abs(self._network.node_volts(place.bus, place.phase))

    def _flows(self, solution: Solution, readings: list[Reading]) -> _Flows:
        points = np.array([reading.place.point for reading in readings])
        quantities = np.array([reading.quantity for reading in readings])
        loading, reactive = quantities == "loading", quantities == "kvar"
        meters, lines = self._network.points.meters, self._network.points.lines
        kva = np.ones(len(points), complex)
        kva[points < meters.stop] = solution.meter_kva[points[points < meters.stop]]
        on_line = (points >= lines.start) & (points < lines.stop)
        kva[on_line] = [self._network.line_kva(point) for point in points[on_line].tolist()]
        shares = np.where(
            loading[:, None], self._loading_per_kw[points], self._power_per_kw[points]
        )
        # Below a line that PV reverses, more load does not raise the current.
        shares[loading & (kva.real < abs(kva) / 3)] = 0
        return _Flows(points, loading, reactive, kva, self._point_nodes[points], shares)

    def _through(self, flows: _Flows, flow_kw: Floats, more_kvar: Floats) -> FloatRows:
        """The kW through each flow's nodes, or the kvar where that is what was read."""
        kw = flow_kw[flows.nodes]
        return np.where(
            flows.reactive[:, None], self._kvar_per_kw * kw + more_kvar[flows.nodes], kw
        )

    def _expected_flows(self, moment: Moment, readings: list[Reading]) -> list[Expected]:
        solution = moment.solution
        points, loading, reactive, kva, nodes, shares = flows = self._flows(solution, readings)
        solved = np.where(reactive, kva.imag, kva.real)
        solved[loading] = solution.measurement.values[points[loading]]
        usual_kw = np.maximum((shares * self._size_kw[nodes]).sum(axis=1), LEAST_METER_KW)
        sizes = np.where(loading, np.maximum(solved, 1), np.maximum(abs(kva), usual_kw))
        extra = self._through(flows, moment.extra_kw, solution.more_kvar)
        modelled = solved - (shares * extra).sum(axis=1)
        fitted = (shares * self._through(flows, self.fit.flow_kw, self.more_kvar)).sum(axis=1)
        return list(map(Expected, (modelled + fitted).tolist(), modelled.tolist(), sizes.tolist()))

    def _add_flows(self, moment: Moment, sound: list[tuple[Reading, Expected]]) -> None:
        """A flow that several phases make up is divided among them, by their variances."""
        flows = self._flows(moment.solution, [reading for reading, _ in sound])
        points, loading, reactive, _, nodes, shares = flows
        surprises, residuals, noise = np.array(
            [(r.value - e.estimate, r.value - e.modelled, _noise(r, e)) for r, e in sound]
        ).T
        weights = shares * self._kw.spread2[nodes]
        per_unit = weights / np.maximum((weights * shares).sum(axis=1, keepdims=True), 1e-30)
        values = self._through(flows, self.fit.flow_kw, self.more_kvar)
        values += per_unit * surprises[:, None]
        # Less load lowers a current only until the flow turns round.
        least_kw = -np.maximum(self._usual_kw[nodes], 0)
        values[loading] = np.maximum(values, least_kw)[loading]
        unexplained = (residuals - (shares * values).sum(axis=1))[loading]
        _note(self.points, moment.tick, _growth(moment.age_ticks), points[loading], unexplained)
        noise = per_unit * noise[:, None]
        kw, kvar = (shares > 0) & ~reactive[:, None], (shares > 0) & reactive[:, None]
        self._kw.add(moment, nodes[kw], values[kw], noise[kw])
        self._kvar_due |= self._kvar.add(moment, nodes[kvar], values[kvar], noise[kvar])

    def _head_row(self, reading: Reading) -> int:
        """The row of a power at the head in `_head_per_kw`."""
        return "ABC".index(reading.place.phase) + self._phases * (reading.quantity == "kvar")

    def _at_head(self, flow_kw: Floats, more_kvar: Floats) -> Floats:
        nodes = self._tree.head_nodes
        return np.concatenate([flow_kw[nodes], more_kvar[nodes]])

    def _expected_at_head(self, moment: Moment) -> list[Expected]:
        kva, per_kw = moment.solution.head.kva, self._head_per_kw
        extra = self._at_head(moment.extra_kw, moment.solution.more_kvar)
        modelled = np.concatenate([kva.real, kva.imag]) - per_kw @ extra
        estimate = modelled + per_kw @ self._at_head(self.fit.flow_kw, self.more_kvar)
        usual_kw = per_kw[: len(kva), : len(extra) // 2] @ self._size_kw[self._tree.head_nodes]
        sizes = np.maximum(abs(kva), np.maximum(usual_kw, LEAST_METER_KW)).tolist()
        return list(map(Expected, estimate.tolist(), modelled.tolist(), 2 * sizes))

    def _add_head(
        self, moment: Moment, rows: tuple[int, ...], surprises: Floats, noise: Floats
    ) -> None:
        """The head's readings become the kW and the kvar of each of the feeder's own phases."""
        gain, unresolved2, seen = self._head_gain(rows)
        values = self._at_head(self.fit.flow_kw, self.more_kvar) + gain @ surprises
        noise = np.sqrt(gain**2 @ noise**2 + unresolved2)
        nodes, count = self._tree.head_nodes, len(values) // 2
        values[count:] += self._kvar_per_kw * values[:count]
        kw, kvar = seen[seen < count], seen[seen >= count]
        self._kw.add(moment, nodes[kw], values[kw], noise[kw])
        self._kvar_due |= self._kvar.add(moment, nodes[kvar - count], values[kvar], noise[kvar])

    def _find_head_gain(self, rows: tuple[int, ...]) -> tuple[FloatRows, Floats, Ints]:
        """The least-squares gain of these rows, the variance that they leave, and what they see."""
        spread2, per_kw = self._kw.spread2, self._head_per_kw[list(rows)]
        prior2 = self._at_head(spread2, _KVAR_SHARE * spread2)
        covariance = (per_kw * prior2) @ per_kw.T
        # A phase that feeds no home shows a trace of the others, and must not be trusted for that.
        own2 = np.maximum(np.diag(covariance), _KVAR_SHARE * prior2.max() / 2)
        covariance += np.diag(_HEAD_MODEL_SHARE * own2)
        gain = np.linalg.solve(covariance, per_kw * prior2).T
        left = np.clip(1 - np.diag(gain @ per_kw), 0, 1)
        return gain, left * prior2, np.flatnonzero(left < 0.9)

    def _find_bus_nodes(self, place: Place) -> list[int]:
        tree, sections = self._tree, self._tree.sections
        at_head = place.bus == self._network.feeder.source_bus
        nodes = tree.head_nodes if at_head else tree.node[sections.of_bus.get(place.bus, 0)]
        pairs = zip(nodes.tolist(), sections.phases, strict=True)
        return [node for node, way in pairs if place.phase in way and node != GRID]


def _point_tables(tree: Tree) -> tuple[IntRows, FloatRows, FloatRows]:
    """By point and phase: its node, and what a kW there adds to its loading and to its power."""
    sections, points = tree.sections, tree.sections.points
    own_phase = np.eye(len(sections.phases), dtype=np.int64)[sections.meter_phase]
    nodes = np.vstack([own_phase * tree.meter_node[:, None], tree.flow_nodes])
    # What a load on another phase does to a current is no reason to move that load.
    per_kw = np.vstack([own_phase, tree.flow_per_kw])
    loading = per_kw * (per_kw > 0.2 * abs(per_kw).max(axis=1, keepdims=True))
    # A primary phase carries half of a load that is fed by two, and so does a service's leg.
    legs = Counter(zip(points.branch.tolist(), points.phases, strict=True))
    power = np.array(
        [
            [(phase in way) / max(len(way), 1) / legs[branch, phase] for way in sections.phases]
            for branch, phase in zip(points.branch.tolist(), points.phases, strict=True)
        ]
    )
    power[points.meters] = own_phase
    # Above a delta winding, one conductor's power is no one phase's load.
    power[(loading * (power == 0)).sum(axis=1) > loading.sum(axis=1) / 4] = 0
    return nodes, loading, power * (nodes != GRID)


def _is_flow(reading: Reading) -> bool:
    """Whether it is a current or a power at a point, and so not at the head."""
    return reading.quantity != "voltage" and reading.place.point is not None


def _noise(reading: Reading, expected: Expected) -> float:
    return SCADA_ERROR * max(abs(reading.value), expected.size / 10)


def _growth(ticks: int) -> float:
    """The factor on spread² in (6)."""
    return math.expm1(min(2 * max(ticks, 0) * TICK_S / _MEMORY_S, 50))


@kernel
def _add(
    known: NodeReadings, tick: int, growth: float, nodes: Ints, values: Floats, noise: Floats
) -> bool:
    """Each is averaged with its node's earlier ones, by their variances.

    If they disagree by over three standard deviations there was a step, and the newer stands alone.
    """
    stepped = False
    for k in range(len(nodes)):
        n = nodes[k]
        variance = noise[k] ** 2 + growth * known.spread2[n] + 1e-12
        change, total = values[k] - known.value[n], variance + known.variance[n]
        if known.variance[n] < UNREAD and change * change <= 9 * total:
            known.value[n] += change * known.variance[n] / total
            known.variance[n] *= variance / total
        elif tick >= known.tick[n]:
            known.value[n], known.variance[n], stepped = values[k], variance, True
        known.tick[n] = max(known.tick[n], tick)
    return stepped


@kernel
def _age(known: NodeReadings, growth: float) -> None:
    for n in range(len(known.variance)):
        known.variance[n] = min(
            known.variance[n] * (1 + growth) + growth * known.spread2[n], UNREAD
        )


@kernel
def _note(
    known: PointReadings, tick: int, growth: float, points: Ints, unexplained: Floats
) -> None:
    for k in range(len(points)):
        if tick >= known.tick[points[k]]:
            known.tick[points[k]] = tick
            known.unexplained[points[k]] = unexplained[k] / math.sqrt(1 + growth)
