"""What smart meters' intervals teach: each meter's usual load, and the transformers' past hour."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from feedersafe.arrays import Bools, Floats, Ints
from feedersafe.fleet.state import FleetState
from feedersafe.powerflow.meter_loads import kva_per_kw
from feedersafe.ticks import TICKS_PER_HOUR
from operator_server.controller import Revision
from operator_server.estimation.history import History
from operator_server.estimation.model import Model, Solution
from operator_server.estimation.other_loads import OtherLoads
from operator_server.estimation.readings import Readings

_MINUTE_TICKS = TICKS_PER_HOUR // 60
_MOST_SPANS, _MOST_REVISIONS = 64, 256
# What went before is taken in once this share of the devices has said what it draws.
_HEARD_SHARE = 0.98
_PATIENCE_TICKS = 10


@dataclass
class _Span:
    #: The devices' mean power at each meter, if that is known; and the meters', or NaN.
    devices_kw: Floats | None
    meter_kw: Floats


class MeterIntervals:
    def __init__(self, model: Model, history: History, other: OtherLoads) -> None:
        self._model, self._history, self._other = model, history, other
        self._spans: dict[tuple[int, int], _Span] = {}
        self._revisions: deque[Revision] = deque(maxlen=_MOST_REVISIONS)
        self._kva_per_kw = kva_per_kw(model.territory.baseload_power_factor)
        self._past, self._waited_ticks = model.territory.past_intervals, 0
        self._meters = len(other.learned_kw)

    def revisions(self) -> tuple[Revision, ...]:
        """Those since the last call."""
        found = tuple(self._revisions)
        self._revisions.clear()
        return found

    def take(self, readings: Readings) -> Solution | None:
        """Returns the feeder as it was in that interval, if any meter's power is news."""
        assert readings.from_tick is not None
        kw = {m: kw for m, kw in readings.kw.items() if isinstance(m, int) and m < self._meters}
        meters = np.array(list(kw), np.int64)
        return self._take(readings.from_tick, readings.tick, meters, np.array(list(kw.values())))

    def rest_of(self, readings: Readings) -> Readings:
        """Without the meters that gave their power."""
        own = {m for m in readings.kw if isinstance(m, int) and m < self._meters}
        parts = {name: getattr(readings, name) for name in ("values", "kw", "kvar")}
        rest = {
            name: {p: v for p, v in part.items() if p not in own} for name, part in parts.items()
        }
        return replace(readings, values=rest["values"], kw=rest["kw"], kvar=rest["kvar"])

    def recall(self, fleet: FleetState) -> None:
        """Once the devices' powers are known, go through the hours before the start."""
        if self._past is None:
            return
        self._waited_ticks += 1
        if fleet.present.mean() < _HEARD_SHARE and self._waited_ticks < _PATIENCE_TICKS:
            return
        past, self._past = self._past, None
        loads, heard = self._model.territory.loads, fleet.power_kw > 0
        power_kw = np.where(
            heard, fleet.power_kw, fleet.power_kw[heard].mean() if heard.any() else 0
        )
        minutes_kw = np.array([loads.by_meter(power_kw * running) for running in past.running])
        first_tick = past.end_tick - len(minutes_kw) * _MINUTE_TICKS
        each = len(minutes_kw) // len(past.meter_kw)
        ends = first_tick + _MINUTE_TICKS * each * np.arange(len(past.meter_kw) + 1)
        devices_kw = minutes_kw.reshape(len(past.meter_kw), each, -1).mean(axis=1)
        for end, meter_kw, own_kw in zip(ends[1:].tolist(), past.meter_kw, devices_kw, strict=True):
            told = np.flatnonzero(~np.isnan(meter_kw))
            self._other.learn(told, (meter_kw - own_kw - self._model.other_kw(end))[told])
        for minute in range(max(len(minutes_kw) - 60, 0), len(minutes_kw)):
            from_tick = first_tick + minute * _MINUTE_TICKS
            self._history.write(from_tick, from_tick + _MINUTE_TICKS, minutes_kw[minute])
            unread = _Span(minutes_kw[minute], np.full(self._meters, np.nan))
            self._revise(from_tick, from_tick + _MINUTE_TICKS, unread, None)
        for n in np.flatnonzero(ends[:-1] >= past.end_tick - TICKS_PER_HOUR).tolist():
            span = self._spans[ends[n], ends[n + 1]] = _Span(devices_kw[n], past.meter_kw[n].copy())
            self._revise(ends[n], ends[n + 1], span, None)

    def _take(self, from_tick: int, tick: int, meters: Ints, meter_kw: Floats) -> Solution | None:
        if (span := self._spans.get((from_tick, tick))) is None:
            span = _Span(self._history.devices_kw(from_tick, tick), np.full(self._meters, np.nan))
            self._spans[from_tick, tick] = span
            if len(self._spans) > _MOST_SPANS:
                del self._spans[min(self._spans)]
        new = np.isnan(span.meter_kw[meters])
        if not new.any():
            return None
        meters = meters[new]
        span.meter_kw[meters] = meter_kw[new]
        if span.devices_kw is not None:
            beyond_kw = span.meter_kw - span.devices_kw - self._model.other_kw(tick)
            self._other.learn(meters, beyond_kw[meters])
        return self._revise(from_tick, tick, span, meters)

    def _revise(self, from_tick: int, tick: int, span: _Span, news: Ints | None) -> Solution:
        """Solve the span, and note the loading of the transformers above the meters with `news`."""
        model, unread = self._model, np.isnan(span.meter_kw)
        devices_kw = (
            model.territory.usual_devices_kw if span.devices_kw is None else span.devices_kw
        )
        beyond_kw = span.meter_kw - devices_kw - model.other_kw(tick)
        more_kva = np.where(unread, self._other.learned_kw, beyond_kw) * self._kva_per_kw
        then = model.solve(tick, devices_kw, more_kva, self._history.shares(from_tick, tick))
        transformers = model.network.points.transformers
        loading = then.measurement.values[transformers].copy()
        if news is not None:
            loading[~self._is_above(np.bincount(news, minlength=self._meters))] = np.nan
        if span.devices_kw is None:
            # Only its meters can tell of a transformer in a time that nobody watched.
            loading[self._is_above(unread)] = np.nan
        self._revisions.append(Revision(int(from_tick), int(tick), loading))
        return then

    def _is_above(self, meters: Bools | Ints) -> Bools:
        """Per transformer: whether it feeds any of the meters that are marked."""
        sections = self._model.sections
        flows = sections.points.transformers.start - self._meters
        marked = sections.totals(meters.astype(float)).sum(axis=1)
        marked[0] = 0
        return marked[sections.flow_section[flows:]] > 0
