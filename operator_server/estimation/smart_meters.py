"""What smart meters' intervals (AMI) teach, though they come too late to show the present.

They give each meter's usual load and its variance, which are the state estimate's
pseudo-measurements; the transformers' past loading; and the errors of the records.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from feedersafe.arrays import Bools, Floats
from feedersafe.errors import PowerFlowError
from feedersafe.fleet.state import FleetState
from feedersafe.powerflow.meter_loads import kva_per_kw
from feedersafe.ticks import TICKS_PER_HOUR
from operator_server.controller import Revision
from operator_server.estimation.bad_data import BadData, Expected, Fault
from operator_server.estimation.history import History
from operator_server.estimation.least_squares import Tree
from operator_server.estimation.readings import Reading
from operator_server.estimation.record_errors import RecordErrors
from operator_server.territory import PastIntervals, Territory

#: The usual size of a meter's power is at least this, since any home may have a large appliance.
LEAST_METER_KW = 5.0
#: Appliances of about 5 kW that make up 40 % of a load give it this variance per kW of its mean.
_VARIANCE_PER_KW = 2.0
_LEAST_KW2 = 0.04
#: The load at an instant has this many times the variance of its mean over an interval.
_INSTANT = 1.5
#: The usual load is the mean of about so many intervals. The model's figure counts as so many in
#: that mean, and the appliances' rule as so many in the variance: quiet hours prove little.
_INTERVALS, _MODEL_INTERVALS, _RULE_INTERVALS = 32, 0.5, 16
#: The variance of a load that its meter has read.
_READ_KW2 = 1e-4
_MINUTE_TICKS = TICKS_PER_HOUR // 60
# An interval's voltages are judged once all its meters have told of it, or so long after the first.
_COLLECTING_TICKS = 26 * _MINUTE_TICKS
_MOST_INTERVALS, _MOST_REVISIONS = 64, 256
# What went before is taken in once this share of the devices has said what it draws.
_HEARD_SHARE, _PATIENCE_TICKS = 0.98, 10


class UsualLoads:
    """What each meter draws besides its devices, on average, and how much that varies."""

    def __init__(self, territory: Territory) -> None:
        self._territory, meters = territory, len(territory.feeder.meters)
        #: The usual load, less the model's own figure.
        self.learned_kw = np.zeros(meters)
        self._intervals, self._seen_kw2 = np.zeros((2, meters))

    def kw(self, tick: int) -> Floats:
        return (
            self._territory.meter_kva(tick, np.zeros(len(self.learned_kw))).real + self.learned_kw
        )

    def variance_kw2(self, usual_kw: Floats) -> Floats:
        """Of the load at an instant about `usual_kw`, which is itself uncertain at first."""
        seen = self._intervals / (self._intervals + _RULE_INTERVALS)
        varying = seen * _INSTANT * self._seen_kw2 + (1 - seen) * _VARIANCE_PER_KW * abs(usual_kw)
        return varying + (usual_kw / 2) ** 2 / (1 + self._intervals) ** 2 + _LEAST_KW2

    def learn(self, tick: int, other_kw: Floats) -> None:
        """From the interval that ended in this tick. NaN is no news."""
        told = np.flatnonzero(~np.isnan(other_kw))
        count = self._intervals[told] = np.minimum(self._intervals[told] + 1, _INTERVALS)
        surprise_kw, weight = (other_kw - self.kw(tick))[told], 1 / (count + _MODEL_INTERVALS)
        self.learned_kw[told] += weight * surprise_kw
        self._seen_kw2[told] += ((1 - weight) * surprise_kw**2 - self._seen_kw2[told]) / count


@dataclass
class _Interval:
    from_tick: int
    to_tick: int
    #: The devices' mean power at each meter, if that is known.
    devices_kw: Floats | None
    #: The controls' mean positions.
    positions: Floats
    #: What each meter has told, or NaN.
    meter_kw: Floats
    voltage_pu: Floats
    #: When its first readings came.
    first_tick: int | None = None
    judged: bool = False


class SmartMeters:
    def __init__(
        self,
        territory: Territory,
        tree: Tree,
        history: History,
        usual: UsualLoads,
        errors: RecordErrors,
    ) -> None:
        self._territory, self._tree, self._history = territory, tree, history
        self._usual, self._errors = usual, errors
        self._intervals: dict[tuple[int, int], _Interval] = {}
        self._revisions: deque[Revision] = deque(maxlen=_MOST_REVISIONS)
        self._past, self._waited_ticks = territory.past_intervals, 0
        self._meters = len(usual.learned_kw)

    def revisions(self) -> tuple[Revision, ...]:
        """Those since the last call."""
        found = tuple(self._revisions)
        self._revisions.clear()
        return found

    def take(self, from_tick: int, tick: int, readings: list[Reading], bad: BadData) -> list[int]:
        """Meters' means over one interval. Returns the meters whose readings were sound."""
        interval = self._interval(from_tick, tick)
        sound = bad.screen(tick, readings, self._expected(interval, readings), means=True)
        readings = [reading for reading, is_sound in zip(readings, sound, strict=True) if is_sound]
        meter_kw = np.full(self._meters, np.nan)
        for reading in readings:
            told = meter_kw if reading.quantity == "kw" else interval.voltage_pu
            told[reading.place.point] = reading.value
        news = ~np.isnan(meter_kw) & np.isnan(interval.meter_kw)
        if news.any():
            interval.meter_kw[news] = meter_kw[news]
            try:
                self._revise(interval, news)
            except PowerFlowError:
                interval.meter_kw[news] = np.nan
                for reading in readings:
                    bad.name(tick, Fault.UNSOLVABLE, reading.name, reading.quantity)
                return []
            if interval.devices_kw is not None:
                self._usual.learn(tick, np.where(news, meter_kw - interval.devices_kw, np.nan))
        return [reading.place.point for reading in readings if reading.place.point is not None]

    def judge_records(self, now: int) -> None:
        """By each interval that is as complete as it will be."""
        for interval in self._intervals.values():
            interval.first_tick = interval.first_tick or now
            if not interval.judged and (
                now - interval.first_tick > _COLLECTING_TICKS
                or not np.isnan(interval.meter_kw + interval.voltage_pu).any()
            ):
                self._judge(interval)

    def recall(self, fleet: FleetState) -> bool:
        """Once the devices' powers are known, go through the hours before the start. True if so."""
        if self._past is None:
            return False
        self._waited_ticks += 1
        if fleet.present.mean() < _HEARD_SHARE and self._waited_ticks < _PATIENCE_TICKS:
            return False
        past, self._past = self._past, None
        heard = fleet.power_kw > 0
        typical_kw = fleet.power_kw[heard].mean() if heard.any() else 0
        self._go_through(past, np.where(heard, fleet.power_kw, typical_kw))
        return True

    def _go_through(self, past: PastIntervals, power_kw: Floats) -> None:
        by_meter, positions = self._territory.loads.by_meter, self._history.positions
        minutes_kw = np.array([by_meter(power_kw * running) for running in past.running])
        first_tick = past.end_tick - len(minutes_kw) * _MINUTE_TICKS
        each = len(minutes_kw) // len(past.meter_kw)
        intervals = []
        for n, meter_kw in enumerate(past.meter_kw):
            start, end = (first_tick + _MINUTE_TICKS * each * edge for edge in (n, n + 1))
            devices_kw = minutes_kw[n * each : (n + 1) * each].mean(axis=0)
            self._usual.learn(end, meter_kw - devices_kw)
            interval = self._blank(start, end, devices_kw, positions)
            interval.meter_kw[:] = meter_kw
            if past.voltage_pu is not None and past.positions is not None:
                interval.voltage_pu[:], interval.positions = past.voltage_pu[n], past.positions[n]
            intervals.append(interval)
        for minute in range(max(len(minutes_kw) - 60, 0), len(minutes_kw)):
            start = first_tick + minute * _MINUTE_TICKS
            self._history.write_devices(start, start + _MINUTE_TICKS, minutes_kw[minute])
            self._revise(self._blank(start, start + _MINUTE_TICKS, minutes_kw[minute], positions))
        for interval in intervals:
            self._judge(interval)
            if interval.from_tick >= past.end_tick - TICKS_PER_HOUR:
                self._intervals[interval.from_tick, interval.to_tick] = interval
                self._revise(interval)

    def _interval(self, from_tick: int, tick: int) -> _Interval:
        if (interval := self._intervals.get((from_tick, tick))) is None:
            devices_kw = self._history.devices_kw(from_tick, tick)
            positions = self._history.mean_positions(from_tick, tick)
            interval = self._blank(from_tick, tick, devices_kw, positions)
            self._intervals[from_tick, tick] = interval
            if len(self._intervals) > _MOST_INTERVALS:
                del self._intervals[min(self._intervals)]
        return interval

    def _blank(
        self, from_tick: int, tick: int, devices_kw: Floats | None, positions: Floats
    ) -> _Interval:
        return _Interval(
            from_tick, tick, devices_kw, positions, *np.full((2, self._meters), np.nan)
        )

    def _expected(self, interval: _Interval, readings: list[Reading]) -> list[Expected]:
        """Only its devices' part of a meter's energy is certain: the home may be empty."""
        devices_kw = np.zeros(self._meters) if interval.devices_kw is None else interval.devices_kw
        size_kw = abs(self._usual.kw(interval.to_tick)) + self._territory.usual_devices_kw
        certain_kw, sizes_kw = devices_kw.tolist(), np.maximum(size_kw, LEAST_METER_KW).tolist()
        return [
            Expected(certain_kw[meter], certain_kw[meter], sizes_kw[meter])
            if quantity == "kw" and (meter := place.point) is not None
            else Expected(1.0, 1.0, 1.0)
            for _, quantity, place, _ in readings
        ]

    def _solve(self, interval: _Interval, positions: Floats) -> tuple[Floats, Floats]:
        """Every point's value and each meter's kW. An unread meter draws its usual load."""
        territory, devices_kw = self._territory, interval.devices_kw
        if devices_kw is None:
            devices_kw = territory.usual_devices_kw
        kva = territory.meter_kva(interval.to_tick, devices_kw)
        unread = np.isnan(interval.meter_kw)
        more_kw = np.where(unread, self._usual.learned_kw, interval.meter_kw - kva.real)
        kva += more_kw * kva_per_kw(territory.baseload_power_factor)
        return self._history.solve(interval.to_tick, kva, positions).values, kva.real

    def _revise(self, interval: _Interval, news: Bools | None = None) -> None:
        """Note the loading of the transformers, or only of those above the meters with `news`."""
        # Loading hardly depends on the controls, and to move them costs a factorisation.
        values, _ = self._solve(interval, self._history.positions)
        loading = values[self._tree.sections.points.transformers].copy()
        if news is not None:
            loading[~self._feeds(news)] = np.nan
        if interval.devices_kw is None:
            # Only its meters can tell of a transformer in a time that nobody watched.
            loading[self._feeds(np.isnan(interval.meter_kw))] = np.nan
        self._revisions.append(Revision(interval.from_tick, interval.to_tick, loading))

    def _judge(self, interval: _Interval) -> None:
        interval.judged, unread = True, np.isnan(interval.meter_kw)
        voltage_pu = np.where(unread, np.nan, interval.voltage_pu)
        if interval.devices_kw is None or np.isnan(voltage_pu).all():
            return
        try:
            values, meter_kw = self._solve(interval, interval.positions)
        except PowerFlowError:
            return
        usual_kw2 = self._usual.variance_kw2(self._usual.kw(interval.to_tick))
        load_kw2 = np.where(unread, usual_kw2, _READ_KW2)
        self._errors.take_interval(voltage_pu - values[: self._meters], meter_kw, load_kw2)

    def _feeds(self, meters: Bools) -> Bools:
        """For each transformer: whether it feeds any of these meters."""
        first = self._tree.sections.points.transformers.start - self._meters
        below = self._tree.below(meters.astype(float))
        return np.asarray(below[self._tree.flow_nodes[first:]].any(axis=1))
