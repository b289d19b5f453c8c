"""State estimation: every point's value and its uncertainty, from whatever a utility measures.

It is a pure object, with no I/O and no clock. The numbers are those of `docs/estimation.md`.

    (1) estimate = power flow(devices + usual loads + x) + offset + e

x is how far each meter's other load is from its usual one, and e is the model's error in a voltage
beyond the offset that smart meters have shown. Both come from `least_squares`, which is solved
afresh from all the readings together, so that no two readings can explain the same thing twice.

    (5) deviation = reading − estimate at the reading's own time + the part of that from x and e
    (6) its variance = noise² + spread² (exp(2 age / τ) − 1), as the loads move on
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from feedersafe.arrays import Bools, Complexes, Floats, Ints
from feedersafe.errors import PowerFlowError
from feedersafe.feeder.notes import some
from feedersafe.feeder.sources import collector_paused
from feedersafe.fleet.reports import Reports
from feedersafe.fleet.state import FleetState
from feedersafe.native import kernel
from feedersafe.powerflow import Measurement, Network
from feedersafe.powerflow.meter_loads import kva_per_kw
from feedersafe.powerflow.radial import Sections
from feedersafe.server.messages import MeasurementsMessage, MessageError
from feedersafe.ticks import TICK_S
from operator_server.controller import Alarm, Revision
from operator_server.estimation.bad_data import STALE_TICKS, BadData, Expected, Fault
from operator_server.estimation.history import NEVER, History
from operator_server.estimation.least_squares import GRID, SOURCE, UNREAD, Fit, Problem, Tree, solve
from operator_server.estimation.readings import Names, Place, Reading, Readings
from operator_server.estimation.records import RecordErrors
from operator_server.estimation.smart_meters import LEAST_METER_KW, SmartMeters, UsualLoads
from operator_server.feeder_model import feeder_model
from operator_server.territory import Territory

#: With no reading newer than this, the operator is blind.
FRESH_TICKS = 15
#: The τ of (6): how long a home's other load takes to forget where it was.
_MEMORY_S = 600.0
#: The standard deviations of a SCADA reading, as a share of it, and of a meter's voltage.
_SCADA_ERROR, _METER_ERROR_PU = 0.003, 0.0007
#: That of the source's voltage over τ.
_DRIFT_PU = 0.001
#: Those of a running device's power, and of a flow whose loads are known, as shares of them.
_POWER_ERROR, _FLOW_ERROR = 0.12, 0.005
#: Where a whole phase draws more or less than usual, each meter's share in that is this uncertain.
_SHARE_ERROR = 0.7
#: A meter's voltage moves other points by no more than so many spreads of its own service would.
_MOST_SPREADS = 4.0
#: A device's voltage waits until the switches and the taps of its tick have been reported.
_DEVICE_WAIT_TICKS = 3
#: The usual loads and their variances are brought up to date this often.
_SURVEY_TICKS = 15
_MAX_WAITING = 10_000


@dataclass(frozen=True)
class Estimate:
    measurement: Measurement
    #: Per point: its standard deviation, and the age of its own last reading, infinite if none.
    sigma: Floats
    age_s: Floats
    revisions: tuple[Revision, ...]
    #: Per meter: whether its readings keep contradicting the records.
    doubtful_meters: Bools


class _Solution(NamedTuple):
    """The power flow that the network has just solved."""

    measurement: Measurement
    meter_kva: Complexes
    head_kva: Complexes


class Deviations:
    """What the readings of one quantity say of each node now, by (5) and (6)."""

    value: Floats
    variance: Floats
    #: The tick of its newest reading, and the spread² of (6).
    tick: Ints
    spread2: Floats

    def __init__(self, nodes: int) -> None:
        self.value, self.spread2 = np.zeros((2, nodes))
        self.variance, self.tick = np.full(nodes, UNREAD), np.full(nodes, NEVER)

    def pass_ticks(self, ticks: int) -> None:
        growth = _growth(ticks)
        self.variance = np.minimum(self.variance * (1 + growth) + growth * self.spread2, UNREAD)

    def add(self, now: int, tick: int, nodes: Ints, values: Floats, noise: Floats) -> None:
        _add_deviations(self, tick, _growth(now - tick), nodes, values, noise)


class Estimator:
    """`take` each message as it comes, and `estimate` once in each tick.

    It is blind unless each of the `required` points has a fresh reading; or with none, any place.
    """

    @collector_paused()
    def __init__(self, territory: Territory, required: Sequence[str] = ()) -> None:
        model = feeder_model(territory)
        self._territory, self._points, self._tree = (
            territory,
            model.limits.points,
            Tree(model.radial),
        )
        self._network = Network(territory.feeder)
        self._head_is_mixed = _head_is_mixed(self._network, model.sections)
        self._names = Names(self._network, model.sections, territory.device_meters)
        self._required = [self._points.names.index(name) for name in required]
        self._kva_per_kw = kva_per_kw(territory.baseload_power_factor)
        self._nodes_of = cache(self._find_nodes)
        self.usual, self.errors = UsualLoads(territory), RecordErrors(territory.feeder, self._tree)
        self._waiting: deque[Readings] = deque(maxlen=_MAX_WAITING)
        #: The switches that do not stand as the model has them.
        self.switched: set[str] = set()
        self._switch_tick: dict[str, int] = {}
        #: Why the last `estimate` gave none, if readings came and were of no use.
        self.blind_cause = ""
        self.forget()

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        """One for each kind of bad reading, and one for records that readings contradict."""
        return self._bad.alarms + self.errors.alarms

    def forget(self) -> None:
        """Drop all that has a time, as when the clock has jumped."""
        self._history = History(self._territory, self._network)
        self._smart_meters = SmartMeters(
            self._territory, self._tree, self._history, self.usual, self.errors
        )
        self._bad = BadData()
        self._device_voltages: defaultdict[int, list[tuple[int, float]]] = defaultdict(list)
        #: For each point: the tick of its last reading, and of its last reading or interval.
        self._read_tick, self._told_tick = np.full((2, len(self._points.names)), -np.inf)
        #: The ticks of the newest fresh reading, and of the newest that was sound but stale.
        self._fresh_tick = self._stale_tick = NEVER
        self._now: int | None = None
        self._waiting.clear()
        self._switch_tick.clear()
        self._drop_readings()

    def take(self, tick: int, message: MeasurementsMessage) -> None:
        """Keep what can be used. If any of it cannot, raise `MessageError` afterwards."""
        readings = self._names.resolve(tick, message)
        self._waiting.append(readings)
        for name, as_modelled in readings.as_modelled.items():
            if tick >= self._switch_tick.get(name, tick) and len(self._switch_tick) < _MAX_WAITING:
                self._switch_tick[name] = tick
                (self.switched.discard if as_modelled else self.switched.add)(name)
        for kind, names, cause in (
            ("unknown_point", readings.unknown, "is not on this feeder"),
            ("bad_reading", list(readings.unusable), "is missing or impossible"),
        ):
            if names:
                raise MessageError(kind, f"{names[0][:100]} {cause}; the other readings were used")
        if not (readings.live or readings.metered or readings.positions or readings.as_modelled):
            raise MessageError("malformed", "it has no reading, such as voltage_pu or power_kw")

    def estimate(self, tick: int, fleet: FleetState, reports: Reports) -> Estimate | None:
        """The feeder before this tick's switches. None while blind, or if nothing solves it."""
        waiting = list(self._waiting)
        self._waiting.clear()
        try:
            self._pass_time(tick, fleet)
            present = self._take_in(tick, waiting, reports)
        except PowerFlowError:
            self.blind_cause = "The feeder's model has no solution at the devices' load."
            return None
        self._history.step_unreported(present)
        self.blind_cause = ""
        if self._is_blind(tick):
            self.blind_cause = self._why_blind(tick)
            return None
        values, sigma = np.empty((2, len(present.values)))
        offset_pu, own = self.errors.offset_pu, self._unexplained
        _fill_points(self._tree, self._fit, present.values, offset_pu, own, values, sigma)
        return Estimate(
            replace(present, values=values),
            sigma,
            (tick - self._told_tick) * TICK_S,
            self._smart_meters.revisions(),
            self.errors.doubtful,
        )

    def _drop_readings(self) -> None:
        nodes = len(self._tree)
        self._kw, self._kvar, self._voltage = (Deviations(nodes) for _ in range(3))
        self._surveyed_tick = NEVER
        self._fit = Fit.zero(nodes)
        #: For each node: the kvar through it beyond what the power factor gives of x.
        self._more_kvar = np.zeros(nodes)
        #: For each point: what its own reading showed, and no load may explain.
        self._unexplained = np.zeros(len(self._points.names))

    def _pass_time(self, tick: int, fleet: FleetState) -> None:
        self._history.advance(tick, fleet)
        self._smart_meters.recall(fleet)
        ticks = 0 if self._now is None else max(tick - self._now, 0)
        self._now = tick
        for deviations in (self._kw, self._kvar, self._voltage):
            deviations.pass_ticks(ticks)
        self._unexplained *= math.exp(-ticks * TICK_S / _MEMORY_S)
        if tick - self._surveyed_tick >= _SURVEY_TICKS:
            self._surveyed_tick = tick
            self._survey(tick, fleet)

    def _survey(self, tick: int, fleet: FleetState) -> None:
        """Bring the pseudo-measurements up to date: the variances of x and e in (4)."""
        tree, loads, errors = self._tree, self._territory.loads, self.errors
        self._smart_meters.judge_records(tick)
        self._bad.forget_before(tick)
        usual_kw = self.usual.kw(tick)
        size_kw = abs(usual_kw) + self._territory.usual_devices_kw
        #: For each node: the usual size of its flow, and that flow with the devices as they are.
        self._size_kw = np.maximum(tree.below(size_kw), LEAST_METER_KW)
        meter_kw = usual_kw + loads.by_meter(fleet.power_kw * fleet.on)
        self._usual_kw = tree.below(meter_kw)

        # A silent device may be on or off, and a doubtful meter's load may be anywhere.
        device_kw = fleet.power_kw * np.where(fleet.present, _POWER_ERROR * fleet.on, 0.5)
        load_kw2 = self.usual.variance_kw2(usual_kw) + loads.by_meter(device_kw**2)
        load_kw2 += (errors.doubtful * size_kw / 2) ** 2
        unusual = self._fit.flow_kw[tree.head_nodes] / self._size_kw[tree.head_nodes]
        load_kw2 += (_SHARE_ERROR * unusual[tree.sections.meter_phase] * size_kw) ** 2
        self._load_kw2, self._error_pu2 = tree.at_nodes(load_kw2), errors.error_pu2(meter_kw)
        for control, regulator in enumerate(self._territory.feeder.regulators):
            if not self._history.is_reported(control):
                place = Place(None, regulator.bus.lower(), "ABC"[(regulator.node - 1) % 3])
                self._error_pu2[self._nodes_of(place)[0]] += regulator.step_pu**2

        by_loads = solve(tree, Problem.unread(self._load_kw2, np.zeros(len(tree))))
        self._kw.spread2 = self._kvar.spread2 = by_loads.flow_kw2
        self._voltage.spread2 = by_loads.voltage_pu2 + _DRIFT_PU**2
        total_pu2 = by_loads.voltage_pu2 + tree.along(self._error_pu2)
        service_pu2 = total_pu2[tree.meter_node] - total_pu2[errors.primary_node]
        self._most_pu = _MOST_SPREADS * np.sqrt(np.maximum(service_pu2, _METER_ERROR_PU**2))

    def _take_in(self, now: int, waiting: list[Readings], reports: Reports) -> Measurement:
        """Take this tick's readings, solve (4), and give the power flow of (1)."""
        live: defaultdict[tuple[int, int], list[Reading]] = defaultdict(list)
        for readings in waiting:
            tick = min(readings.tick, now)
            self._history.report_positions(tick, readings.positions)
            for name, value in readings.unusable.items():
                if value is not None and math.isfinite(value):
                    self._bad.name(tick, Fault.OFF_SCALE if value else Fault.DEAD, name)
            from_tick = (
                tick - 1 if readings.from_tick is None else min(readings.from_tick, tick - 1)
            )
            if readings.metered:
                meters = self._smart_meters.take(from_tick, tick, readings.metered, self._bad)
                self._told_tick[meters] = np.maximum(self._told_tick[meters], tick)
            if readings.live:
                live[from_tick, tick] += readings.live
        device_voltages = self._due_device_voltages(now, reports)
        fresh_tick = self._fresh_tick
        try:
            for from_tick, tick in sorted({*live, *((t - 1, t) for t in device_voltages)}):
                if then := self._solve(from_tick, tick):
                    self._take_readings(now, from_tick, tick, live.get((from_tick, tick), []), then)
                    if from_tick + 1 == tick and tick in device_voltages:
                        self._take_voltages(now, tick, device_voltages[tick], then)
            self._fit_readings(reactive=bool(live) or now == self._surveyed_tick)
            present = self._solve(now - 1, now)
        except PowerFlowError:
            # Wild flows have led here, or else the next line fails as well.
            self._drop_readings()
            self._fresh_tick = fresh_tick
            present = self._solve(now - 1, now)
            for reading in (each for readings in live.values() for each in readings):
                if reading.quantity in ("kw", "kvar", "loading"):
                    self._bad.name(now, Fault.UNSOLVABLE, reading.name, reading.quantity)
        assert present is not None
        return present.measurement

    def _due_device_voltages(
        self, now: int, reports: Reports
    ) -> dict[int, list[tuple[int, float]]]:
        """By tick: the meter and the p.u. of each that has waited long enough."""
        waiting = self._device_voltages
        for tick, meter, pu in zip(
            *(column.tolist() for column in self._names.device_voltages(reports)), strict=True
        ):
            if now - tick <= FRESH_TICKS:
                waiting[min(tick, now)].append((meter, pu))
        return {t: waiting.pop(t) for t in list(waiting) if now - t >= _DEVICE_WAIT_TICKS}

    def _solve(self, from_tick: int, tick: int) -> _Solution | None:
        """The power flow of (1), for the ticks after one up to the other, if they are on record."""
        history, leaves = self._history, self._tree.meter_node
        if (devices_kw := history.devices_kw(from_tick, tick)) is None:
            return None
        kva = self._territory.meter_kva(tick, devices_kw)
        kva += (self.usual.learned_kw + self._fit.flow_kw[leaves]) * self._kva_per_kw
        kva.imag += self._more_kvar[leaves]
        solved = history.solve(tick, kva, history.mean_positions(from_tick, tick))
        return _Solution(solved, kva, self._network.head().kva)

    def _fit_readings(self, *, reactive: bool) -> None:
        """Solve (4) for real power and voltage; and for reactive power, by its own readings."""
        kw, kvar, voltage = self._kw, self._kvar, self._voltage
        priors = self._load_kw2, self._error_pu2
        problem = Problem(*priors, kw.value, kw.variance, voltage.value, voltage.variance)
        self._fit = solve(self._tree, problem)
        if reactive:
            beyond_kvar = kvar.value - self._kva_per_kw.imag * self._fit.flow_kw
            problem = replace(Problem.unread(*priors), flow_kw=beyond_kvar, flow_kw2=kvar.variance)
            self._more_kvar = solve(self._tree, problem).flow_kw

    def _take_readings(
        self, now: int, from_tick: int, tick: int, readings: list[Reading], then: _Solution
    ) -> None:
        """Hold the readings of one time against the estimate of that time."""
        expected = [self._expected(reading, then) for reading in readings]
        sound = self._bad.screen(tick, readings, expected, means=False)
        middle, voltages = (from_tick + 1 + tick) // 2, []
        at_head: defaultdict[str, dict[str, tuple[float, float]]] = defaultdict(dict)
        for reading, held, is_sound in zip(readings, expected, sound, strict=True):
            # Where nothing flows, exactly 0 is no fault. But neither does it show a live sensor.
            if not (is_sound and reading.value):
                continue
            if from_tick + 1 == tick and reading.quantity != "kvar":
                if self._bad.is_fresh(reading):
                    self._fresh_tick = max(self._fresh_tick, tick)
                else:
                    self._stale_tick = max(self._stale_tick, tick)
            if reading.quantity == "voltage":
                assert reading.place.point is not None
                voltages.append((reading.place.point, reading.value))
            elif reading.quantity == "primary":
                nodes = self._nodes_of(reading.place)[0]
                values = self._fit.voltage_pu[nodes] + (reading.value - held.estimate) / held.size
                self._voltage.add(now, middle, nodes, values, np.full(len(nodes), _SCADA_ERROR))
            elif reading.place.point is None and self._head_is_mixed:
                at_head[reading.quantity][reading.name] = reading.value - held.estimate, held.size
            else:
                self._take_flow(now, middle, reading, held)
        for quantity, phases in at_head.items():
            if len(phases) == len(then.head_kva):
                residuals, sizes = np.array(list(phases.values())).T
                source, noise = np.array([SOURCE]), _SCADA_ERROR * np.linalg.norm(sizes)
                values = self._fitted(quantity, source) + residuals.sum()
                deviations = self._kvar if quantity == "kvar" else self._kw
                deviations.add(now, middle, source, values, np.array([noise]))
        if voltages:
            self._take_voltages(now, middle, voltages, then)

    def _expected(self, reading: Reading, then: _Solution) -> Expected:
        (_, quantity, place, _), fit = reading, self._fit
        if quantity == "voltage":
            assert place.point is not None
            node, solved = self._tree.meter_node[place.point], then.measurement.values[place.point]
            estimate = solved + fit.error_pu[node]
            return Expected(estimate, estimate - fit.voltage_pu[node], 1.0)
        nodes, shares = self._nodes_of(place, quantity == "loading")
        if quantity == "primary":
            volts = max(abs(self._network.node_volts(place.bus, place.phase)), 1.0)
            node = nodes[0] if len(nodes) else GRID
            estimate = volts * (1 + self.errors.offset_pu[node] + fit.error_pu[node])
            return Expected(estimate, estimate - volts * fit.voltage_pu[node], volts)
        fitted = float(shares @ self._fitted(quantity, nodes))
        if quantity == "loading":
            estimate = then.measurement.values[place.point]
            return Expected(estimate, estimate - fitted, max(estimate, 1.0))
        kva = self._kva(place, then)
        estimate = kva.real if quantity == "kw" else kva.imag
        size = max(abs(kva), float(shares @ self._size_kw[nodes]), LEAST_METER_KW)
        return Expected(estimate, estimate - fitted, size)

    def _kva(self, place: Place, then: _Solution) -> complex:
        if place.point is None:
            return complex(then.head_kva["ABC".index(place.phase)])
        if place.point < len(then.meter_kva):
            return complex(then.meter_kva[place.point])
        return self._network.line_kva(place.point)

    def _fitted(self, quantity: str, nodes: Ints) -> Floats:
        """What x adds to the kW or the kvar through these nodes."""
        flow_kw = self._fit.flow_kw[nodes]
        if quantity == "kvar":
            return flow_kw * self._kva_per_kw.imag + self._more_kvar[nodes]
        return flow_kw

    def _take_flow(self, now: int, tick: int, reading: Reading, held: Expected) -> None:
        """A flow that several phases make up is divided among them, by their variances."""
        _, quantity, place, value = reading
        nodes, shares = self._nodes_of(place, quantity == "loading")
        residual, fitted = value - held.estimate, self._fitted(quantity, nodes)
        if quantity == "loading" and not self._imports(place):
            nodes = shares = fitted = nodes[:0]
        weights = shares * self._kw.spread2[nodes]
        per_unit = weights / (float(weights @ shares) or 1.0)
        values = fitted + per_unit * residual
        if quantity == "loading":
            assert place.point is not None
            # Less load lowers a current only until the flow turns round.
            values = np.maximum(values, -np.maximum(self._usual_kw[nodes], 0))
            unexplained = residual - float(shares @ (values - fitted))
            self._note_read(now, tick, np.array([place.point]), np.array([unexplained]))
        noise = abs(per_unit) * _SCADA_ERROR * max(abs(value), held.size / 10)
        (self._kvar if quantity == "kvar" else self._kw).add(now, tick, nodes, values, noise)

    def _imports(self, place: Place) -> bool:
        """Whether more load below a line raises its current, which PV may reverse."""
        assert place.point is not None
        if place.point >= self._points.lines.stop:
            return True
        kva = self._network.line_kva(place.point)
        return kva.real >= abs(kva) / 3

    def _take_voltages(
        self, now: int, tick: int, read: Iterable[tuple[int, float]], then: _Solution
    ) -> None:
        meters, read_pu = (np.array(column) for column in zip(*read, strict=True))
        fit, nodes = self._fit, self._tree.meter_node[meters]
        modelled_pu = then.measurement.values[meters] + self.errors.offset_pu[nodes]
        values = read_pu - modelled_pu + fit.voltage_pu[nodes] - fit.error_pu[nodes]
        # One odd meter must not move the whole feeder.
        primary_pu, most_pu = (
            fit.voltage_pu[self.errors.primary_node[meters]],
            self._most_pu[meters],
        )
        bounded = np.minimum(np.maximum(values, primary_pu - most_pu), primary_pu + most_pu)
        self._note_read(now, tick, meters, values - bounded)
        self._voltage.add(now, tick, nodes, bounded, np.full(len(nodes), _METER_ERROR_PU))

    def _note_read(self, now: int, tick: int, points: Ints, unexplained: Floats) -> None:
        newest = self._read_tick[points] <= tick
        points = points[newest]
        self._unexplained[points] = unexplained[newest] / math.sqrt(1 + _growth(now - tick))
        self._read_tick[points] = tick
        self._told_tick[points] = np.maximum(self._told_tick[points], tick)

    def _find_nodes(self, place: Place, loading: bool = False) -> tuple[Ints, Floats]:
        """The nodes at a place, and what a kW through each adds to its power or its `loading`."""
        tree, points, sections = self._tree, self._points, self._tree.sections
        meters, phase, conductors = points.meters.stop, place.phase, 1
        if place.point is None:
            at_head = place.bus == self._territory.feeder.source_bus
            nodes = tree.head_nodes if at_head else tree.node[sections.of_bus.get(place.bus, 0)]
        elif place.point < meters:
            nodes = tree.meter_node[[place.point]]
            return nodes[nodes != GRID], np.ones(np.count_nonzero(nodes))
        elif loading:
            per_kw = tree.flow_per_kw[place.point - meters]
            # What a load on another phase does to this one is no reason to move it.
            own = per_kw > 0.2 * abs(per_kw).max()
            return tree.flow_nodes[place.point - meters, own], per_kw[own]
        else:
            nodes, phase = tree.flow_nodes[place.point - meters], points.phases[place.point]
            # The two legs of a service share its power.
            siblings = np.flatnonzero(points.branch == points.branch[place.point]).tolist()
            conductors = sum(points.phases[point] == phase for point in siblings)
        shares = np.array([(phase in fed_by) / len(fed_by or "A") for fed_by in sections.phases])
        own = (shares > 0) & (nodes != GRID)
        return nodes[own], shares[own] / conductors

    def _is_blind(self, now: int) -> bool:
        if now - self._fresh_tick > FRESH_TICKS and not (self._required and self._is_quiet(now)):
            return True
        return bool((now - self._read_tick[self._required] > FRESH_TICKS).any())

    def _is_quiet(self, now: int) -> bool:
        """Whether no stale reading is coming. Devices' voltages may then be what is required."""
        return now - self._stale_tick > FRESH_TICKS

    def _why_blind(self, now: int) -> str:
        causes = [alarm.message for alarm in self._bad.alarms_since(now - 2 * FRESH_TICKS)]
        if now - self._fresh_tick > FRESH_TICKS and not self._is_quiet(now):
            causes.append(f"No reading has changed for {STALE_TICKS * TICK_S:.0f} s.")
        late = [
            self._points.names[p] for p in self._required if now - self._read_tick[p] > FRESH_TICKS
        ]
        if late:
            causes.append(f"Required points have no fresh reading: {some(late)}.")
        return " ".join(causes)


def weakest_meters(territory: Territory, count: int) -> Ints:
    """Those whose voltage is best worth reading often: the lowest, with their devices on."""
    model = feeder_model(territory)
    usual_pu = model.exact.base.values[model.limits.points.meters]
    devices_kw = territory.loads.by_meter(np.full(len(territory.device_meters), 3.0))
    lowest_pu = usual_pu + model.radial.own_per_kw * devices_kw
    return np.argsort(np.where(usual_pu > 0.1, lowest_pu, np.inf), kind="stable")[:count]


def _head_is_mixed(network: Network, sections: Sections) -> bool:
    """Whether a load on one phase shows on others at the head, as behind a delta winding."""
    kva = np.zeros(len(sections.meter_phase), complex)
    network.solve(kva)
    unloaded_kw = network.head().kva.real
    for phase, letters in enumerate(sections.phases):
        loaded = sections.meter_phase == phase
        network.solve(kva + 10 * loaded / loaded.sum())
        more_kw = network.head().kva.real - unloaded_kw
        own = [letter in letters for letter in "ABC"[: len(more_kw)]]
        if more_kw[own].sum() < 0.85 * abs(more_kw).sum():
            return True
    return False


def _growth(ticks: int) -> float:
    """The factor on spread² in (6)."""
    return math.expm1(min(2 * max(ticks, 0) * TICK_S / _MEMORY_S, 50))


@kernel
def _add_deviations(
    known: Deviations, tick: int, growth: float, nodes: Ints, values: Floats, noise: Floats
) -> None:
    """Each is averaged with its node's earlier ones, by their variances.

    If they disagree by over three standard deviations there was a step, and the newer stands alone.
    """
    for k in range(len(nodes)):
        n = nodes[k]
        variance = noise[k] ** 2 + growth * known.spread2[n] + 1e-12
        change, total = values[k] - known.value[n], variance + known.variance[n]
        if change * change <= 9 * total:
            known.value[n] += change * known.variance[n] / total
            known.variance[n] *= variance / total
        elif tick >= known.tick[n]:
            known.value[n], known.variance[n] = values[k], variance
        known.tick[n] = max(known.tick[n], tick)


@kernel
def _fill_points(
    tree: Tree,
    fit: Fit,
    solved: Floats,
    offset_pu: Floats,
    unexplained: Floats,
    values: Floats,
    sigma: Floats,
) -> None:
    """(1), and its standard deviation. A reading that nothing explains may be half wrong."""
    meters = len(tree.meter_node)
    for p in range(len(values)):
        value, variance = solved[p] + unexplained[p], (unexplained[p] / 2) ** 2
        if p < meters:
            n = tree.meter_node[p]
            value += offset_pu[n] + fit.error_pu[n]
            variance += fit.voltage_pu2[n]
        else:
            variance += (_FLOW_ERROR * value) ** 2
            for phase in range(tree.flow_nodes.shape[1]):
                n = tree.flow_nodes[p - meters, phase]
                variance += tree.flow_per_kw[p - meters, phase] ** 2 * fit.flow_kw2[n]
        values[p], sigma[p] = max(value, 0.0), math.sqrt(variance)
