"""State estimation: every point's value and its uncertainty, from whatever a utility measures.

It is a pure object, with no I/O and no clock. The numbers are those of `docs/estimation.md`.

    (1) estimate = power flow(devices + usual loads + x) + offset + e

x is how far each meter's other load is from its usual one, and e is the model's error in a voltage
beyond the offset that smart meters have shown. `least_squares` fits both afresh to all the
`residuals` together, so that two readings never explain the same thing twice.
"""

import math
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from feedersafe.arrays import Bools, Floats, Ints
from feedersafe.errors import PowerFlowError
from feedersafe.feeder.notes import some
from feedersafe.feeder.sources import collector_paused
from feedersafe.fleet.reports import Reports
from feedersafe.fleet.state import FleetState
from feedersafe.native import kernel
from feedersafe.powerflow import Measurement, Network
from feedersafe.powerflow.meter_loads import kva_per_kw
from feedersafe.server.messages import MeasurementsMessage, MessageError
from feedersafe.ticks import TICK_S
from operator_server.controller import Alarm, Revision
from operator_server.estimation.bad_data import STALE_TICKS, BadData, Fault
from operator_server.estimation.history import NEVER, History
from operator_server.estimation.least_squares import Fit, Problem, Tree, solve
from operator_server.estimation.readings import Names, Place, Reading, Readings
from operator_server.estimation.record_errors import RecordErrors
from operator_server.estimation.residuals import SCADA_ERROR, Moment, Residuals, Solution
from operator_server.estimation.smart_meters import LEAST_METER_KW, SmartMeters, UsualLoads
from operator_server.feeder_model import feeder_model
from operator_server.territory import Territory

#: With no reading newer than this, the operator is blind.
FRESH_TICKS = 15
#: The standard deviation of a running device's power, as a share of it.
_POWER_ERROR = 0.12
#: That of a flow whose loads are all known: a share of it, and at least a share of its rating.
_FLOW_ERROR, _LEAST_FLOW_ERROR = 0.005, 0.001
#: Where a whole phase draws more or less than usual, each meter's share in that is this uncertain.
_SHARE_ERROR = 0.7
#: A device's switch, and a regulator's step, are reported within about so many ticks.
_SWITCH_TICKS, _TAP_TICKS = 2, 3
#: The pseudo-measurements are brought up to date this often. It is out of step with the batches of
#: intervals that come by the minute, so that few ticks bear both.
_SURVEY_TICKS = 37
#: The power flows of the last ticks are kept for the readings that are on their way.
_KEPT_SOLUTIONS = 8
_MAX_WAITING = 10_000

#: Readings by their span: the ticks after the first, up to the second.
BySpan = dict[tuple[int, int], list[Reading]]


@dataclass(frozen=True)
class Estimate:
    measurement: Measurement
    #: Per point: its standard deviation, and the age of its own last reading, infinite if none.
    sigma: Floats
    age_s: Floats
    revisions: tuple[Revision, ...]
    #: Per meter: whether its readings keep contradicting the records.
    doubtful_meters: Bools


class Estimator:
    """`take` each message as it comes, and `estimate` once in each tick.

    It is blind unless each of the `required` points has a fresh reading; or with none, any place.
    """

    @collector_paused()
    def __init__(self, territory: Territory, required: Sequence[str] = ()) -> None:
        model = feeder_model(territory)
        self._territory, self._points = territory, model.limits.points
        self._tree, self._network = Tree(model.radial), Network(territory.feeder)
        self.usual, self.errors = UsualLoads(territory), RecordErrors(territory.feeder, self._tree)
        self._network.solve(np.zeros(len(territory.feeder.meters), complex))
        self._residuals = Residuals(territory, self._network, self._tree, self.errors)
        self._names = Names(self._network, model.sections, territory.device_meters)
        self._required = [self._points.names.index(name) for name in required]
        self._kva_per_kw = kva_per_kw(territory.baseload_power_factor)
        self._waiting: deque[Readings] = deque(maxlen=_MAX_WAITING)
        #: The switches that do not stand as the model has them.
        self.switched: set[str] = set()
        self._switch_tick: dict[str, int] = {}
        #: Why the last `estimate` gave none. Empty if readings have simply stopped.
        self.blind_cause = ""
        self.forget()

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        """One for each kind of bad reading, and one for records that readings contradict."""
        return self._bad.alarms + self.errors.alarms

    def forget(self) -> None:
        """Drop all that has a time, as when the clock has jumped."""
        self._history, self._bad = History(self._territory, self._network), BadData()
        self._smart_meters = SmartMeters(
            self._territory, self._tree, self._history, self.usual, self.errors
        )
        self._residuals.clear()
        self._solutions: dict[int, tuple[list[float], Solution]] = {}
        self._device_voltages: defaultdict[int, dict[int, float]] = defaultdict(dict)
        #: For each point: the end of its last interval.
        self._metered_tick = np.full(len(self._points.names), -np.inf)
        #: The ticks of the newest fresh reading, and of the newest that was sound but stale.
        self._fresh_tick = self._stale_tick = self._surveyed_tick = NEVER
        self._waiting.clear()
        self._switch_tick.clear()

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
            ("bad_reading", readings.unusable, "is missing or impossible"),
        ):
            if names:
                raise MessageError(kind, f"{names[0][:100]} {cause}; the other readings were used")
        if not (readings.live or readings.metered or readings.positions or readings.as_modelled):
            raise MessageError("malformed", "it has no reading, such as voltage_pu or power_kw")

    def estimate(self, tick: int, fleet: FleetState, reports: Reports) -> Estimate | None:
        """The feeder before this tick's switches. None while blind, or if nothing solves it."""
        try:
            self._history.advance(tick, fleet)
            if self._smart_meters.recall(fleet):
                self._surveyed_tick = NEVER
            present = self._update(tick, fleet, reports).measurement
        except PowerFlowError:
            self.blind_cause = "the feeder's model has no solution at the devices' load"
            return None
        self._history.step_unreported(present)
        if self._is_blind(tick):
            self.blind_cause = self._why_blind(tick)
            return None
        self.blind_cause, read = "", self._residuals.points
        values, sigma = np.empty((2, len(present.values)))
        values[:] = present.values
        fits = self._residuals.fit, self._unreported
        _finish(self._tree, *fits, self.errors.offset_pu, read.unexplained, values, sigma)
        return Estimate(
            replace(present, values=values),
            sigma,
            (tick - np.maximum(read.tick, self._metered_tick)) * TICK_S,
            self._smart_meters.revisions(),
            self.errors.doubtful,
        )

    def _update(self, now: int, fleet: FleetState, reports: Reports) -> Solution:
        """Take in this tick's readings, and give the power flow of (1)."""
        live, fresh_tick = self._sort_messages(now), self._fresh_tick
        for tick, meter, pu in self._names.device_voltages(reports):
            if now - tick <= FRESH_TICKS:
                self._device_voltages[min(tick, now)][meter] = pu
        self._solutions = {t: s for t, s in self._solutions.items() if now - t < _KEPT_SOLUTIONS}
        surveying = now - self._surveyed_tick >= _SURVEY_TICKS
        # A device's voltage waits until the switches and the taps of its tick have been reported.
        due = sorted(tick for tick in self._device_voltages if now - tick >= _TAP_TICKS)
        try:
            if surveying:
                self._survey(now, fleet)
            if live or surveying or (due and now - due[0] > 2 * _TAP_TICKS):
                self._fit(now, live, due)
            return self._solve_present(now)
        except PowerFlowError:
            # Wild flows have led here, or else this fails without them too.
            self._residuals.clear()
            self._survey(now, fleet)
            present, self._fresh_tick = self._solve_present(now), fresh_tick
            for reading in (each for readings in live.values() for each in readings):
                if reading.quantity in ("kw", "kvar", "loading"):
                    self._bad.name(now, Fault.UNSOLVABLE, reading.name, reading.quantity)
            return present

    def _sort_messages(self, now: int) -> BySpan:
        """Pass on the controls' positions and the meters' intervals. Returns the other readings."""
        live: BySpan = {}
        while self._waiting:
            readings = self._waiting.popleft()
            tick = min(readings.tick, now)
            from_tick = min(tick if readings.from_tick is None else readings.from_tick, tick - 1)
            self._history.report_positions(tick, readings.positions)
            for name, quantity, _, value in readings.impossible:
                self._bad.name(tick, Fault.OFF_SCALE if value else Fault.DEAD, name, quantity)
            if readings.metered:
                meters = self._smart_meters.take(from_tick, tick, readings.metered, self._bad)
                self._metered_tick[meters] = np.maximum(self._metered_tick[meters], tick)
            if readings.live:
                live.setdefault((from_tick, tick), []).extend(readings.live)
        return live

    def _survey(self, now: int, fleet: FleetState) -> None:
        """Bring the pseudo-measurements up to date: the variances of x and e in (4)."""
        tree, by_meter, errors = self._tree, self._territory.loads.by_meter, self.errors
        self._smart_meters.judge_records(now)
        self._bad.forget_before(now)
        usual_kw = self.usual.kw(now)
        meter_kw = usual_kw + by_meter(fleet.power_kw * fleet.on)
        size_kw = abs(usual_kw) + self._territory.usual_devices_kw
        node_size_kw = np.maximum(tree.below(size_kw), LEAST_METER_KW)

        # A silent device may be on or off.
        device_kw = fleet.power_kw * np.where(fleet.present, _POWER_ERROR * fleet.on, 0.5)
        load_kw2 = self.usual.variance_kw2(usual_kw) + by_meter(device_kw**2)
        unusual = (self._residuals.fit.flow_kw / node_size_kw)[tree.head_nodes]
        load_kw2 += (_SHARE_ERROR * unusual[tree.sections.meter_phase] * size_kw) ** 2

        error_pu2, steps_pu2 = errors.error_pu2(meter_kw), np.zeros(len(tree))
        steps2 = self._history.mean_square_moves(_TAP_TICKS)
        for control, unit in enumerate(self._territory.feeder.regulators):
            place = Place(None, unit.bus.lower(), "ABC"[(unit.node - 1) % 3])
            nodes = self._residuals.bus_nodes(place)
            steps_pu2[nodes] += steps2[control] * unit.step_pu**2
            if not self._history.is_reported(control):
                error_pu2[nodes] += unit.step_pu**2
        priors = tree.at_nodes(load_kw2), error_pu2
        self._residuals.set_priors(*priors, tree.below(meter_kw), node_size_kw)

        # No reading can show the switches and the steps that have only just happened.
        switches_per_tick = (now - fleet.switched_tick <= _SURVEY_TICKS).mean() / _SURVEY_TICKS
        switches_kw2 = _SWITCH_TICKS * switches_per_tick * by_meter(fleet.power_kw**2) + 1e-6
        self._unreported = solve(tree, Problem.unread(tree.at_nodes(switches_kw2), steps_pu2))
        # Nor can one show which flows a doubtful meter's load is really in.
        self._unreported.flow_kw2[:] += tree.below(errors.doubtful * size_kw**2)
        missed = self._residuals.probe_phases(self._solve_present(now))
        phases_kw2 = (self._residuals.fit.flow_kw2 + self._unreported.flow_kw2)[tree.head_nodes]
        phases_kw2 += (SCADA_ERROR * node_size_kw[tree.head_nodes]) ** 2
        self._unreported.voltage_pu2[tree.meter_node] += phases_kw2 @ missed + errors.doubt_pu2
        self._surveyed_tick = now

    def _fit(self, now: int, live: BySpan, device_ticks: list[int]) -> None:
        residuals = self._residuals
        voltages = {(tick - 1, tick): self._device_voltages.pop(tick) for tick in device_ticks}
        residuals.age(now)
        for span in sorted(live.keys() | voltages.keys()):
            readings = live.get(span, [])
            if not (moment := self._moment(now, *span, residuals.needs_network(readings))):
                continue
            if readings:
                self._take_readings(span, moment, readings)
            if read := voltages.get(span):
                residuals.add_voltages(moment, np.array(list(read)), np.array(list(read.values())))
        residuals.refit()

    def _take_readings(
        self, span: tuple[int, int], moment: Moment, readings: list[Reading]
    ) -> None:
        from_tick, tick = span
        expected = self._residuals.expected(moment, readings)
        sound = self._bad.screen(tick, readings, expected, means=False)
        # Where nothing flows, exactly 0 is no fault. But neither does it show a live sensor.
        used = [
            (r, e) for r, e, ok in zip(readings, expected, sound, strict=True) if ok and r.value
        ]
        self._residuals.add(moment, used)
        measures = [reading for reading, _ in used if reading.quantity != "kvar"]
        if measures and from_tick + 1 == tick:
            if any(map(self._bad.is_fresh, measures)):
                self._fresh_tick = max(self._fresh_tick, tick)
            else:
                self._stale_tick = max(self._stale_tick, tick)

    def _moment(self, now: int, from_tick: int, tick: int, afresh: bool) -> Moment | None:
        """The ticks after one up to the other, or None if they are not on record.

        A kept power flow serves, unless the controls prove to have stood otherwise.
        """
        if (devices_kw := self._history.devices_kw(from_tick, tick)) is None:
            return None
        positions = self._history.mean_positions(from_tick, tick)
        kept_positions, solution = self._solutions.get(tick, (None, None))
        if afresh or not solution or from_tick + 1 < tick or kept_positions != positions.tolist():
            solution = self._solve(tick, devices_kw, positions)
        extra = self._tree.response(solution.added_kw - devices_kw - self.usual.learned_kw)
        middle = (from_tick + 1 + tick) // 2
        return Moment(middle, now - middle, solution, *extra)

    def _solve_present(self, now: int) -> Solution:
        devices_kw, positions = self._history.devices_kw(now - 1, now), self._history.positions
        assert devices_kw is not None
        solution = self._solve(now, devices_kw, positions)
        self._solutions[now] = positions.tolist(), solution
        return solution

    def _solve(self, tick: int, devices_kw: Floats, positions: Floats) -> Solution:
        residuals, leaves = self._residuals, self._tree.meter_node
        other_kw = self.usual.learned_kw + residuals.fit.flow_kw[leaves]
        kva = self._territory.meter_kva(tick, devices_kw)
        kva.real += other_kw
        kva.imag += other_kw * self._kva_per_kw.imag + residuals.more_kvar[leaves]
        solved = self._history.solve(tick, kva, positions)
        return Solution(
            solved, self._network.head(), kva, devices_kw + other_kw, residuals.more_kvar
        )

    def _is_blind(self, now: int) -> bool:
        if self._required:
            return self._all_are_stale(now) or bool(self._unread(now))
        return now - self._fresh_tick > FRESH_TICKS

    def _all_are_stale(self, now: int) -> bool:
        return now - self._stale_tick <= FRESH_TICKS < now - self._fresh_tick

    def _unread(self, now: int) -> list[str]:
        """The required points that have no fresh reading."""
        ticks, names = self._residuals.points.tick, self._points.names
        return [names[point] for point in self._required if now - ticks[point] > FRESH_TICKS]

    def _why_blind(self, now: int) -> str:
        causes = self._bad.causes_since(now - 2 * FRESH_TICKS)
        if self._all_are_stale(now):
            causes.append(f"the readings are frozen: none changed in {STALE_TICKS * TICK_S:g} s")
        if unread := self._unread(now):
            causes.append(f"there is no fresh reading of the required {some(unread)}")
        return "; ".join(causes)


def weakest_meters(territory: Territory, count: int) -> Ints:
    """Those whose voltage is best worth reading often: the lowest, with their devices on."""
    model = feeder_model(territory)
    usual_pu = model.exact.base.values[model.limits.points.meters]
    devices_kw = territory.loads.by_meter(np.full(len(territory.device_meters), 3.0))
    lowest_pu = usual_pu + model.radial.own_per_kw * devices_kw
    return np.argsort(np.where(usual_pu > 0.1, lowest_pu, np.inf), kind="stable")[:count]


@kernel
def _finish(
    tree: Tree,
    fit: Fit,
    unreported: Fit,
    offset_pu: Floats,
    unexplained: Floats,
    values: Floats,
    sigma: Floats,
) -> None:
    """Turn the power flow's `values` into (1), and give their standard deviations by (7)."""
    meters = len(tree.meter_node)
    for p in range(meters):
        n = tree.meter_node[p]
        values[p] += offset_pu[n] + fit.error_pu[n]
        sigma[p] = fit.voltage_pu2[n] + unreported.voltage_pu2[n]
    for flow in range(len(values) - meters):
        variance = (_FLOW_ERROR * values[meters + flow]) ** 2 + _LEAST_FLOW_ERROR**2
        for phase in range(tree.flow_nodes.shape[1]):
            n, per_kw = tree.flow_nodes[flow, phase], tree.flow_per_kw[flow, phase]
            variance += per_kw * per_kw * (fit.flow_kw2[n] + unreported.flow_kw2[n])
        sigma[meters + flow] = variance
    # A reading that nothing explains is believed at its own point, but may well be wrong.
    for p in range(len(values)):
        values[p] = max(values[p] + unexplained[p], 0.0)
        sigma[p] = math.sqrt(sigma[p] + unexplained[p] ** 2 / 4)
