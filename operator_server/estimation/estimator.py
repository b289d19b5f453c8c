"""Every point's value and its uncertainty, from whatever a utility measures. No I/O, and no clock.

    estimate = power flow(devices' reported power + other loads) + offset

A reading is compared with that estimate as it was at the reading's own time. The difference goes to
the other loads that can explain it, and the rest to the point's offset, which is the model's error.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from feedersafe.arrays import Floats, Ints
from feedersafe.errors import PowerFlowError
from feedersafe.feeder.sources import collector_paused
from feedersafe.fleet.reports import Reports
from feedersafe.fleet.state import FleetState
from feedersafe.native import kernel
from feedersafe.powerflow import Measurement
from feedersafe.powerflow.meter_loads import kva_per_kw
from feedersafe.server.messages import MeasurementsMessage, MessageError
from feedersafe.ticks import TICK_S
from operator_server.controller import Revision
from operator_server.estimation.history import History
from operator_server.estimation.meter_intervals import MeterIntervals
from operator_server.estimation.model import Model, Solution
from operator_server.estimation.other_loads import MEMORY_S, Correction, OtherLoads
from operator_server.estimation.readings import PLAUSIBLE_PU, Names, Node, Readings, by_time
from operator_server.territory import Territory

#: With no reading newer than this, the operator is blind.
FRESH_TICKS = 15
#: The standard deviations of a SCADA reading, as a share of it, and of the model's voltages.
_SCADA_ERROR, _MODEL_ERROR_PU = 0.003, 0.002
#: Of a device's power, as a share of it, while it runs.
_POWER_ERROR = 0.08
#: Load that only a distant reading has shown may be anywhere: this share of it counts as error.
_MISPLACED = 0.3
_OFFSET_MEMORY_S = 3600.0
# A primary voltage is noisy beside what it says of the source, so each counts for this share.
_PRIMARY_GAIN = 0.1
_SURVEY_TICKS = 15
_MAX_WAITING = 10_000
_NEVER = -(10**9)
_ALL = slice(None)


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
        self._territory, self._model = territory, Model(territory)
        self._points = points = self._model.network.points
        self._names = Names(self._model.network)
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
        count = len(self._points.names)
        self._history = History(self._territory.loads, self._points.meters.stop)
        self._intervals = MeterIntervals(self._model, self._history, self.other)
        self._offset, self._shift = np.zeros(count), np.zeros(count)
        #: Of each point's last reading at an instant, and of its last interval.
        self._read_tick, self._metered_tick = np.full((2, count), _NEVER)
        self._flow_tick: dict[int | str, int] = {}
        self._control_tick: dict[int, int] = {}
        self._heard_tick, self._primary_count = _NEVER, 0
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
            for readings in by_time([*waiting, *self._from_devices(reports)]):
                self._assimilate(tick, readings)
            now = self._solve(tick - 1, tick)
        except PowerFlowError:
            # Only wild readings can have led here.
            self.other.excess_kw[:] = self.other.excess_kvar[:] = 0
            return None
        assert now is not None
        self._follow_controls(tick, now.measurement)
        for readings in waiting:
            if readings.measures and readings.from_tick is None:
                self._heard_tick = max(self._heard_tick, readings.tick)
        newest = self._read_tick[self._required].min() if self._required else self._heard_tick
        if tick - newest > FRESH_TICKS:
            return None
        if tick % _SURVEY_TICKS == 0 or self._variance is None:
            self._variance = self._survey(tick, fleet)
        sigma, age_s = np.empty((2, len(self._variance)))
        _age(tick, self._read_tick, self._metered_tick, self._variance, sigma, age_s)
        values = np.maximum(self._corrected(now.measurement.values), 0)
        return Estimate(
            replace(now.measurement, values=values), sigma, age_s, self._intervals.revisions()
        )

    def _pass_time(self, tick: int, fleet: FleetState) -> None:
        if self._now is None:
            devices_kw = self._history.devices_kw(tick - 1, tick)
            assert devices_kw is not None
            self._history.begin(tick, self._model.at_rest(tick, devices_kw))
        ticks = 0 if self._now is None else max(tick - self._now, 0)
        self._now = tick
        self._intervals.recall(fleet)
        self.other.pass_ticks(ticks)
        self._offset *= math.exp(-ticks * TICK_S / _OFFSET_MEMORY_S)

    def _from_devices(self, reports: Reports) -> list[Readings]:
        records, by_tick = reports.records, dict[int, Readings]()
        metered = np.flatnonzero(records["voltage_dv"] > 0)
        meters = self._territory.device_meters[reports.devices[metered]]
        voltage_pu = self._model.per_unit(meters, records["voltage_dv"][metered] / 10).tolist()
        ticks = records["tick"][metered].tolist()
        for tick, meter, pu in zip(ticks, meters.tolist(), voltage_pu, strict=True):
            if PLAUSIBLE_PU[0] < pu < PLAUSIBLE_PU[1]:
                if tick not in by_tick:
                    by_tick[tick] = Readings(tick)
                by_tick[tick].values[meter] = pu
        return list(by_tick.values())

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
        if not (readings.measures or readings.kvar) or not (then := self._solve(from_tick, tick)):
            return
        age_ticks = now - (from_tick + 1 + tick) // 2
        correction = Correction(self.other, age_ticks, self._kva_per_kw.imag)
        for node, volts in readings.primary_v.items():
            self._take_primary(node, volts / then.volts(node))
        self._take_powers(readings, then, correction)
        self._take_values(tick, readings, then, correction)

    def _take_primary(self, node: Node, ratio: float) -> None:
        meters = self._model.meters_below_node(node)
        if len(meters) and PLAUSIBLE_PU[0] < ratio < PLAUSIBLE_PU[1]:
            self._primary_count += 1
            gain = max(_PRIMARY_GAIN, 3 / (self._primary_count + 2))
            self._shift[meters] += gain * (ratio - 1 - self._shift[meters].mean())

    def _take_powers(self, readings: Readings, then: Solution, correction: Correction) -> None:
        for place in dict.fromkeys([*readings.kw, *readings.kvar]):
            if readings.tick < self._flow_tick.get(place, _NEVER):
                continue
            meters, shares = self._model.meters_below_flow(place)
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
        news = {p: v for p, v in readings.values.items() if v > 0 and tick >= self._read_tick[p]}
        if not news:
            return
        model, points, read = self._model, np.array(list(news)), np.array(list(news.values()))
        residual = read - self._corrected(then.measurement.values, points)
        # Flows first, from the narrowest: what they explain is no longer a voltage's to explain.
        for n in model.narrowest_first(points):
            meters, per_kw = model.meters_below_point(points[n])
            correction.real(meters, per_kw, residual[n], _SCADA_ERROR * read[n])
        if correction.added_kw.any():
            residual -= model.radial.apply(correction.added_kw)[points]
        at_meter = points < self._points.meters.stop
        meters = points[at_meter]
        residual[at_meter] -= correction.each(
            meters, model.own_per_kw[meters], residual[at_meter], _MODEL_ERROR_PU
        )
        self._offset[points] += residual * correction.kept
        self._read_tick[points] = tick

    def _take_mean_voltages(self, readings: Readings, then: Solution) -> None:
        """Beside its own meter's energy, a mean voltage shows the model's error alone."""
        meters = np.array([m for m in readings.values if m in readings.kw], np.int64)
        read = np.array([readings.values[meter] for meter in meters.tolist()])
        self._offset[meters] += (read - self._corrected(then.measurement.values, meters)) / 2
        self._metered_tick[meters] = np.maximum(self._metered_tick[meters], readings.tick)

    def _corrected(self, values: Floats, points: Ints | slice = _ALL) -> Floats:
        return values[points] * (1 + self._shift[points]) + self._offset[points]

    def _solve(self, from_tick: int, tick: int) -> Solution | None:
        devices_kw, other = self._history.devices_kw(from_tick, tick), self.other
        if devices_kw is None:
            return None
        more_kva = (other.learned_kw + other.excess_kw) * self._kva_per_kw + 1j * other.excess_kvar
        return self._model.solve(tick, devices_kw, more_kva, self._history.shares(from_tick, tick))

    def _follow_controls(self, tick: int, sensed: Measurement) -> None:
        """A control that nobody reports moves as the model's own would."""
        reported = {c for c, when in self._control_tick.items() if tick - when <= 20 * FRESH_TICKS}
        moves = self._model.control_moves(sensed)
        self._history.move(tick + 1, {c: at for c, at in moves.items() if c not in reported})

    def _survey(self, tick: int, fleet: FleetState) -> Floats:
        """Each point's variance, but for its own readings."""
        other, radial, loads = self.other, self._model.radial, self._territory.loads
        # A silent device may be on or off.
        error_kw = fleet.power_kw * np.where(fleet.present, _POWER_ERROR * fleet.on, 0.5)
        meter_kw2 = other.variance_kw2 + loads.by_meter(error_kw**2)
        variance = radial.variance(meter_kw2)
        for phase in "ABC":
            if tick - self._flow_tick.get(phase, _NEVER) <= FRESH_TICKS:
                # What the head's reading pins down of each point: cov² / var.
                meters, shares = self._model.meters_below_flow(phase)
                weighed = np.bincount(meters, shares * meter_kw2[meters], len(meter_kw2))
                variance -= radial.apply(weighed.astype(float)) ** 2 / max(weighed.sum(), 1e-9)
        variance = np.maximum(variance, 0) + (_MISPLACED * radial.apply(other.excess_kw)) ** 2
        variance[self._points.meters] += (_MODEL_ERROR_PU / 2) ** 2
        return variance


@kernel
def _age(
    tick: int, read_tick: Ints, metered_tick: Ints, variance: Floats, sigma: Floats, age_s: Floats
) -> None:
    """What a point's own reading showed fades as its loads move on."""
    for p in range(len(sigma)):
        last_tick, faded = max(read_tick[p], metered_tick[p]), 1.0
        age_s[p] = (tick - last_tick) * TICK_S if last_tick > _NEVER else math.inf
        if read_tick[p] > _NEVER:
            faded = -math.expm1(-2 * max(tick - read_tick[p], 1) * TICK_S / MEMORY_S)
        sigma[p] = math.sqrt(variance[p] * faded)


def _rest_kw2(rest_kw: Floats) -> Floats:
    """Load with no device of ours is taken for homes of 2 kW, each varying by as much."""
    return 2.0 * abs(rest_kw)
