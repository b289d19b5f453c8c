"""Every point's value and its uncertainty, from whatever a utility measures. No I/O, and no clock.

    estimate = power flow(devices' reported power + other loads) + offset

A reading is compared with that estimate as it was at the reading's own time. The difference goes to
the other loads that can explain it, and the rest to the point's offset, which is the model's error.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.errors import PowerFlowError
from feedersafe.feeder.sources import collector_paused
from feedersafe.fleet.reports import Reports
from feedersafe.fleet.state import FleetState
from feedersafe.powerflow import Measurement
from feedersafe.powerflow.meter_loads import kva_per_kw
from feedersafe.server.messages import MeasurementsMessage, MessageError
from operator_server.controller import Revision
from operator_server.estimation.history import History
from operator_server.estimation.meter_intervals import MeterIntervals
from operator_server.estimation.model import Model, Solution
from operator_server.estimation.offsets import MODEL_ERROR_PU, NEVER, Offsets
from operator_server.estimation.other_loads import Correction, OtherLoads, share_kept
from operator_server.estimation.readings import PLAUSIBLE_PU, Names, Node, Readings, by_time
from operator_server.estimation.solutions import Solutions
from operator_server.territory import Territory

#: With no reading newer than this, the operator is blind.
FRESH_TICKS = 15
#: The standard deviation of a SCADA reading, as a share of it.
_SCADA_ERROR = 0.003
#: Of a device's power, as a share of it, while it runs.
_POWER_ERROR = 0.08
#: Load that only a distant reading has shown may be anywhere: this share of it counts as error.
_MISPLACED = 0.3
_SURVEY_TICKS = 15
_MAX_WAITING = 10_000


@dataclass(frozen=True)
class Estimate:
    measurement: Measurement
    #: Per point: its standard deviation, and the age of its own last reading, infinite if none.
    sigma: Floats
    age_s: Floats
    revisions: tuple[Revision, ...]


class Estimator:
    """`take` each message as it comes, and `estimate` once in each tick.

    It is blind unless each of the `required` points has a fresh reading; or with none, any place.
    """

    @collector_paused()
    def __init__(self, territory: Territory, required: Sequence[str] = ()) -> None:
        self._territory, self.model = territory, Model(territory)
        self._points = points = self.model.network.points
        self._names = Names(self.model.network)
        self._required = [points.names.index(name) for name in required]
        loads, baseload_kw = territory.loads, territory.baseload_kw
        usual_kw = loads.other_kva(baseload_kw).real
        rest_kw = usual_kw - loads.by_meter(baseload_kw)
        self.other = OtherLoads(abs(usual_kw), loads.by_meter(baseload_kw**2) + _rest_kw2(rest_kw))
        self._kva_per_kw = kva_per_kw(territory.baseload_power_factor)
        self._waiting: deque[Readings] = deque(maxlen=_MAX_WAITING)
        #: The switches that do not stand as the model has them.
        self.switched: set[str] = set()
        self._switch_tick: dict[str, int] = {}
        self.forget()

    def forget(self) -> None:
        """Drop all that has a time, as when the clock has jumped."""
        self._history = History(self._territory.loads, self._points.meters.stop)
        self._intervals = MeterIntervals(self.model, self._history, self.other)
        self._solutions = Solutions(self.model, self._history, self.other)
        self._offsets = Offsets(self.model.radial, self.other)
        self._flow_tick: dict[int | str, int] = {}
        self._control_tick: dict[int, int] = {}
        self._heard_tick = NEVER
        self._now: int | None = None
        self._variance: Floats | None = None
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
        if not (readings.measures or readings.kvar or readings.positions or readings.as_modelled):
            raise MessageError("malformed", "it has no reading, such as voltage_pu or power_kw")

    def estimate(self, tick: int, fleet: FleetState, reports: Reports) -> Estimate | None:
        """The feeder before this tick's switches. None while blind, or if nothing solves it."""
        self._history.advance(tick, fleet)
        waiting = list(self._waiting)
        self._waiting.clear()
        try:
            self._pass_time(tick, fleet)
            now = self._assimilate_all(tick, waiting, reports)
        except PowerFlowError:
            # Only wild readings can have led here.
            self.other.excess_kw[:] = self.other.excess_kvar[:] = 0
            return None
        assert now is not None
        solved, more_kw = now
        self._follow_controls(tick, solved)
        for readings in waiting:
            if readings.measures and readings.from_tick is None:
                self._heard_tick = max(self._heard_tick, readings.tick)
        read_tick = self._offsets.read_tick
        newest = read_tick[self._required].min() if self._required else self._heard_tick
        if tick - newest > FRESH_TICKS:
            return None
        if tick % _SURVEY_TICKS == 0 or self._variance is None:
            self._variance = self._survey(tick, fleet)
        values, sigma, age_s = self._offsets.estimate(tick, solved.values, more_kw, self._variance)
        return Estimate(replace(solved, values=values), sigma, age_s, self._intervals.revisions())

    def _pass_time(self, tick: int, fleet: FleetState) -> None:
        if self._now is None:
            devices_kw = self._history.devices_kw(tick - 1, tick)
            assert devices_kw is not None
            self._history.begin(tick, self.model.at_rest(tick, devices_kw))
        ticks = 0 if self._now is None else max(tick - self._now, 0)
        self._now = tick
        self._intervals.recall(fleet)
        self.other.pass_ticks(ticks)
        self._offsets.pass_ticks(ticks)
        self._solutions.forget_before(tick)

    def _assimilate_all(
        self, now: int, waiting: list[Readings], reports: Reports
    ) -> tuple[Measurement, Floats] | None:
        """Returns the present, as `Solutions.near` gives it."""
        for readings in by_time(waiting):
            self._assimilate(now, readings)
        # What those showed may be too large for the sensitivities, or reactive.
        self._solutions.solve(now - 1, now)
        for sent, meters, read in self.model.device_voltages(reports):
            tick = min(sent, now)
            if then := self._solutions.near(tick):
                solved, more_kw = then
                self._offsets.take(
                    tick, share_kept(now - tick), solved.values, more_kw, meters, read
                )
        return self._solutions.near(now)

    def _assimilate(self, now: int, readings: Readings) -> None:
        tick = min(readings.tick, now)
        newer = {
            c: at for c, at in readings.positions.items() if tick >= self._control_tick.get(c, tick)
        }
        self._control_tick |= dict.fromkeys(newer, tick)
        self._history.move(tick, newer)
        if readings.from_tick is not None:
            then = self._intervals.take(readings)
            if then is not None:
                self._take_mean_voltages(readings, then)
            readings = self._intervals.rest_of(readings)
        from_tick = tick - 1 if readings.from_tick is None else min(readings.from_tick, tick - 1)
        if not (readings.measures or readings.kvar):
            return
        if not (then := self._solutions.solve(from_tick, tick)):
            return
        age_ticks = now - (from_tick + 1 + tick) // 2
        correction = Correction(self.other, age_ticks, self._kva_per_kw.imag)
        for node, volts in readings.primary_v.items():
            self._take_primary(node, volts / then.volts(node))
        self._take_powers(readings, then, correction)
        self._take_values(tick, readings, then, correction)

    def _take_primary(self, node: Node, ratio: float) -> None:
        meters = self.model.meters_below_node(node)
        if len(meters) and PLAUSIBLE_PU[0] < ratio < PLAUSIBLE_PU[1]:
            self._offsets.take_primary(meters, ratio)

    def _take_powers(self, readings: Readings, then: Solution, correction: Correction) -> None:
        for place in dict.fromkeys([*readings.kw, *readings.kvar]):
            if readings.tick < self._flow_tick.get(place, NEVER):
                continue
            meters, shares = self.model.meters_below_flow(place)
            modelled = then.kva(place)
            noise = _SCADA_ERROR * abs(modelled)
            # A transducer that has failed reads exactly nothing.
            if (kw := readings.kw.get(place)) and len(meters):
                self._flow_tick[place] = readings.tick
                correction.real(meters, shares, kw - modelled.real, noise)
            if kvar := readings.kvar.get(place):
                correction.reactive(meters, shares, kvar - modelled.imag, noise)

    def _take_values(
        self, tick: int, readings: Readings, then: Solution, correction: Correction
    ) -> None:
        # A current or a power of exactly nothing is a failed transducer's too.
        offsets, solved = self._offsets, then.measurement.values
        news = {p: v for p, v in readings.values.items() if v > 0 and tick >= offsets.read_tick[p]}
        if not news:
            return
        model, points, read = self.model, np.array(list(news)), np.array(list(news.values()))
        residual = read - offsets.corrected(solved, points)
        # Flows first, from the narrowest: what they explain is no longer a voltage's to explain.
        for n in model.narrowest_first(points):
            meters, per_kw = model.meters_below_point(points[n])
            correction.real(meters, per_kw, residual[n], _SCADA_ERROR * read[n])
        offsets.take(tick, correction.kept, solved, correction.added_kw, points, read)

    def _take_mean_voltages(self, readings: Readings, then: Solution) -> None:
        meters = np.array([m for m in readings.values if m in readings.kw], np.int64)
        read = np.array([readings.values[meter] for meter in meters.tolist()])
        self._offsets.take_means(readings.tick, then.measurement.values, meters, read)

    def _follow_controls(self, tick: int, sensed: Measurement) -> None:
        """A control that nobody reports moves as the model's own would."""
        moves = self.model.control_moves(sensed)
        silent = (c for c in moves if tick - self._control_tick.get(c, NEVER) > 20 * FRESH_TICKS)
        self._history.move(tick + 1, {control: moves[control] for control in silent})

    def _survey(self, tick: int, fleet: FleetState) -> Floats:
        """Each point's variance, but for its own readings."""
        other, radial, loads = self.other, self.model.radial, self._territory.loads
        # A silent device may be on or off.
        error_kw = fleet.power_kw * np.where(fleet.present, _POWER_ERROR * fleet.on, 0.5)
        meter_kw2 = other.variance_kw2 + loads.by_meter(error_kw**2)
        variance = radial.variance(meter_kw2)
        for phase in "ABC":
            if tick - self._flow_tick.get(phase, NEVER) <= FRESH_TICKS:
                # What the head's reading pins down of each point: cov² / var.
                meters, shares = self.model.meters_below_flow(phase)
                weighed = np.bincount(meters, shares * meter_kw2[meters], len(meter_kw2))
                variance -= radial.apply(weighed.astype(float)) ** 2 / max(weighed.sum(), 1e-9)
        variance = np.maximum(variance, 0) + (_MISPLACED * radial.apply(other.excess_kw)) ** 2
        variance[self._points.meters] += (MODEL_ERROR_PU / 2) ** 2
        return variance


def _rest_kw2(rest_kw: Floats) -> Floats:
    """Load with no device of ours is taken for homes of 2 kW, each varying by as much."""
    return 2.0 * abs(rest_kw)
