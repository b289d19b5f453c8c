"""What each reading says of the feeder now: the readings of f and v that `least_squares` fits.

A reading is held against the power flow of its own time, so that the devices' switches since then
do not matter. The numbers are those of `docs/estimation.md`.

    (5) residual = reading − (the power flow then, with the devices and the usual loads alone)
    (6) its variance = noise² + spread² (exp(2 age / τ) − 1), as the other loads move on

No estimate enters (5) but through the power flow's small departure from a straight line. So one
estimate's error does not feed the next.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from feedersafe.arrays import Complexes, FloatRows, Floats, Ints
from feedersafe.native import kernel
from feedersafe.powerflow import Measurement, Network
from feedersafe.powerflow.measurement import Head
from feedersafe.powerflow.meter_loads import kva_per_kw
from feedersafe.ticks import TICK_S
from operator_server.estimation.bad_data import Expected
from operator_server.estimation.history import NEVER
from operator_server.estimation.least_squares import GRID, UNREAD, Fit, Problem, Tree, solve
from operator_server.estimation.readings import Place, Reading
from operator_server.estimation.records import RecordErrors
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


class Residuals:
    """After `set_priors` and `probe_phases`, a tick is `age`, `add` and `refit`."""

    def __init__(
        self, territory: Territory, network: Network, tree: Tree, errors: RecordErrors
    ) -> None:
        self._network, self._tree, self._errors = network, tree, errors
        self._kvar_per_kw = kva_per_kw(territory.baseload_power_factor).imag
        self._phases = len(network.head().kva)
        self.nodes_at = cache(self._find_nodes)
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
        return [
            at_head[row] if (row := self._head_row(reading)) >= 0 else self._expect(moment, reading)
            for reading in readings
        ]

    def add(self, moment: Moment, sound: list[tuple[Reading, Expected]]) -> None:
        voltages, at_head = {}, {}
        primaries: dict[int, float] = {}
        for reading, expected in sound:
            if reading.quantity == "voltage":
                voltages[reading.place.point] = reading.value
            elif reading.quantity == "primary":
                for node in self.nodes_at(reading.place, False)[0].tolist():
                    primaries[node] = (reading.value - expected.modelled) / expected.size
            elif (row := self._head_row(reading)) >= 0:
                at_head[row] = reading.value - expected.estimate, _noise(reading, expected)
            else:
                self._add_flow(moment, reading, expected)
        if at_head:
            self._add_head(moment, tuple(at_head), *np.array(list(at_head.values())).T)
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

    def _expect(self, moment: Moment, reading: Reading) -> Expected:
        (_, quantity, place, _), solution, fit = reading, moment.solution, self.fit
        nodes, shares = self.nodes_at(place, quantity == "loading")
        if quantity in ("voltage", "primary"):
            node = nodes[0] if len(nodes) else GRID
            if place.point is not None:
                solved, size = solution.measurement.values[place.point], 1.0
            else:
                solved = size = max(self._primary_v(solution, place), 1.0)
            modelled = solved + size * (self._errors.offset_pu[node] - moment.extra_pu[node])
            return Expected(modelled + size * fit.voltage_pu[node], modelled, size)
        assert place.point is not None
        extra, fitted = moment.extra_kw[nodes], fit.flow_kw[nodes]
        if quantity == "loading":
            solved = solution.measurement.values[place.point]
            size = max(solved, 1.0)
        else:
            at_meter = place.point < len(solution.meter_kva)
            kva = (
                solution.meter_kva[place.point] if at_meter else self._network.line_kva(place.point)
            )
            solved = kva.real if quantity == "kw" else kva.imag
            size = max(abs(kva), float(shares @ self._size_kw[nodes]), LEAST_METER_KW)
        if quantity == "kvar":
            extra = self._kvar_per_kw * extra + solution.more_kvar[nodes]
            fitted = self._kvar_per_kw * fitted + self.more_kvar[nodes]
        modelled = solved - shares @ extra
        return Expected(modelled + shares @ fitted, modelled, size)

    def _primary_v(self, solution: Solution, place: Place) -> float:
        if place.bus == self._network.feeder.source_bus:
            return float(abs(solution.head.volts[min("ABC".index(place.phase), self._phases - 1)]))
        return abs(self._network.node_volts(place.bus, place.phase))

    def _add_flow(self, moment: Moment, reading: Reading, expected: Expected) -> None:
        """A flow that several phases make up is divided among them, by their variances."""
        _, quantity, place, value = reading
        assert place.point is not None
        nodes, shares = self.nodes_at(place, quantity == "loading")
        if quantity == "loading" and not self._imports(place.point):
            nodes, shares = nodes[:0], shares[:0]
        fitted, readings = self.fit.flow_kw[nodes], self._kw
        if quantity == "kvar":
            fitted, readings = self._kvar_per_kw * fitted + self.more_kvar[nodes], self._kvar
        weights = shares * readings.spread2[nodes]
        per_unit = weights / (weights @ shares or 1.0)
        values = fitted + per_unit * (value - expected.estimate)
        if quantity == "loading":
            # Less load lowers a current only until the flow turns round.
            values = np.maximum(values, -np.maximum(self._usual_kw[nodes], 0))
            unexplained = np.array([value - expected.modelled - shares @ values])
            growth = _growth(moment.age_ticks)
            _note(self.points, moment.tick, growth, np.array([place.point]), unexplained)
        stepped = readings.add(moment, nodes, values, per_unit * _noise(reading, expected))
        self._kvar_due |= stepped and quantity == "kvar"

    def _imports(self, point: int) -> bool:
        """Whether more load below a line raises its current, which PV may reverse."""
        if point >= self._network.points.lines.stop:
            return True
        kva = self._network.line_kva(point)
        return kva.real >= abs(kva) / 3

    def _head_row(self, reading: Reading) -> int:
        """Its row in `_head_per_kw`, or -1 unless it is a power at the head."""
        if reading.place.point is not None or reading.quantity == "primary":
            return -1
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
        covariance += np.diag(_HEAD_MODEL_SHARE * np.diag(covariance) + 1e-9)
        gain = np.linalg.solve(covariance, per_kw * prior2).T
        left = np.clip(1 - np.diag(gain @ per_kw), 0, 1)
        return gain, left * prior2, np.flatnonzero(left < 0.9)

    def _find_nodes(self, place: Place, loading: bool) -> tuple[Ints, Floats]:
        """The nodes at a place, and what a kW through each adds to its power or its `loading`."""
        tree, points, sections = self._tree, self._network.points, self._tree.sections
        if place.point is None:
            at_head = place.bus == self._network.feeder.source_bus
            nodes = tree.head_nodes if at_head else tree.node[sections.of_bus.get(place.bus, 0)]
            shares = _shares(place.phase, sections.phases)
        elif place.point < points.meters.stop:
            nodes, shares = tree.meter_node[[place.point]], np.ones(1)
        else:
            flow, phase = place.point - points.meters.stop, points.phases[place.point]
            nodes, per_kw = tree.flow_nodes[flow], tree.flow_per_kw[flow]
            # What a load on another phase does to this one is no reason to move it.
            shares = per_kw * (per_kw > 0.2 * abs(per_kw).max())
            if not loading:
                # The legs of a service share its power.
                legs = np.flatnonzero(points.branch == points.branch[place.point]).tolist()
                own = _shares(phase, sections.phases) / [points.phases[p] for p in legs].count(
                    phase
                )
                # Above a delta winding, one conductor's power is no one phase's load.
                shares = own * (shares[own == 0].sum() <= shares.sum() / 4)
        used = (shares > 0) & (nodes != GRID)
        return nodes[used], shares[used]


def _shares(phase: str, ways: tuple[str, ...]) -> Floats:
    """What a primary phase carries of a load that is fed in each way, such as `A` or `AB`."""
    return np.array([1 / len(way) if phase in way else 0.0 for way in ways])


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
