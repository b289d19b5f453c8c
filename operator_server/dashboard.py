"""The operator's page and metrics: its feeder and its restrictions, and nothing of the signal."""

import heapq
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from device import wire
from feedersafe.arrays import Floats
from feedersafe.feeder.model import Feeder
from feedersafe.powerflow.limits import KINDS, Limits
from feedersafe.powerflow.measurement import Points
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR
from feedersafe.web.dashboard import Breakdown, Dashboard, Gauge, finite, to_json
from operator_server.controller import Alarm, Explanation
from operator_server.records import HOLDS, Cause

#: A margin below these counts as near its limit.
NEAR_PU = 0.005
NEAR_LOADING = 0.05
#: For this long after its own reading, a point counts as measured.
MEASURED_S = 15.0
MAX_LISTED = 500
_TIGHTEST = 3
_TICKS_PER_MINUTE = TICKS_PER_HOUR // 60
SIZE = 1000


class Restriction(NamedTuple):
    device: str
    #: An index in `Feeder.meters`.
    meter: int
    hold: int
    #: The fields of its `Cause`.
    cause: str
    limit: Explanation | None = None
    absent: bool = False


class _Sample(NamedTuple):
    tick: int
    restricted: int
    min_voltage_pu: float | None = None
    max_voltage_pu: float | None = None
    max_line_loading: float | None = None


class OperatorDashboard(Dashboard):
    party = "operator"
    page = Path(__file__).parent / "dashboard_page"

    def __init__(
        self, feeder: Feeder, points: Points, safety: str, limits: Limits | None = None
    ) -> None:
        super().__init__()
        self._values: Floats | None = None
        self._sigma: Floats | None = None
        self._age_s = np.zeros(len(points.names))
        self._devices = 0
        self._leased = self._leases_by_order = False
        self._unseen: str | None = None
        self._restrictions: Callable[[], Iterable[Restriction]] = tuple
        self._alarms: Sequence[Alarm] = ()
        self._notes: Sequence[Alarm] = ()
        self._recent: deque[_Sample] = deque(maxlen=10 * _TICKS_PER_MINUTE)
        self._models_shown = 0
        self._points = points
        #: By minute, the sum of the transformers' readings and how many there were.
        self._minutes: dict[int, tuple[Floats, int]] = {}
        self.show_feeder(feeder, points, safety, limits)

    def show_feeder(
        self, feeder: Feeder, points: Points, safety: str, limits: Limits | None = None
    ) -> None:
        """From now on, as after a reload."""
        if points.names != self._points.names:
            self._minutes = {}
            self._values = None
        self._feeder, self._points, self._safety = feeder, points, safety
        self._limits = limits or Limits.of(points)
        self._documents: dict[str, bytes] = {}
        self._models_shown += 1

    def record(
        self,
        tick: int,
        *,
        values: Floats | None,
        devices: int,
        leased: bool,
        restricted: int = 0,
        restrictions: Callable[[], Iterable[Restriction]] = tuple,
        alarms: Sequence[Alarm] = (),
        notes: Sequence[Alarm] = (),
        unseen: str | None = None,
        leases_by_order: bool = False,
        sigma: Floats | None = None,
        age_s: Floats | float = 0.0,
    ) -> None:
        """Note one tick. `values` is None when blind, and `unseen` then says why.

        `restricted` counts among the `devices` that report. `restrictions` has the absent too, and
        is called only if someone looks.

        Values with a `sigma` are estimates. `age_s` is that of each point's own last reading.
        """
        self._sigma, self._age_s = sigma, np.broadcast_to(age_s, len(self._points.names))
        self._values, self._devices, self._leased = values, int(devices), bool(leased)
        self._restrictions, self._alarms, self._notes = restrictions, alarms, notes
        self._unseen, self._leases_by_order = unseen, leases_by_order
        self.alarms = [alarm.message for alarm in alarms]
        while self._recent and self._recent[-1].tick >= tick:  # The clock has jumped back.
            self._recent.pop()
        sample = _Sample(int(tick), int(restricted))
        if values is not None:
            volts, lines = values[self._points.meters], values[self._points.lines]
            sample = _Sample(*sample[:2], _lowest(volts), _highest(volts), _highest(lines))
            self._add_loading(tick // _TICKS_PER_MINUTE, values[self._points.transformers])
        self._recent.append(sample)
        self.ticked(tick)

    def documents(self) -> Mapping[str, bytes]:
        if not self._documents:
            self._documents["map.json"] = to_json(feeder_map(self._feeder))
        return self._documents

    def describe(self) -> dict[str, Any]:
        now = self._recent[-1] if self._recent else _Sample(0, 0)
        series = _Sample._fields[1:]
        return {
            "feeder": self._feeder.name,
            "model": self._models_shown,
            "safety": self._safety,
            "devices": self._devices,
            "leased": self._leased,
            "leased_devices": None if self.roster is None else self.roster.leased(),
            "leases_by_order": self._leases_by_order,
            "blind": self._values is None,
            "blind_cause": self._unseen if self._values is None else None,
            "alarm_details": [_describe_alarm(alarm) for alarm in self._alarms],
            "notes": [_describe_alarm(note) for note in self._notes],
            "min_allowed_pu": _highest(self._limits.low[self._points.meters]),
            "max_allowed_pu": _lowest(self._limits.high[self._points.meters]),
            **{name: getattr(now, name) for name in series},
            **self._describe_margins(),
            **self._describe_restrictions(),
            "history": {
                "age_s": [(now.tick - sample.tick) * TICK_S for sample in self._recent],
                **{name: [getattr(sample, name) for sample in self._recent] for name in series},
            },
        }

    def gauges(self) -> Iterator[Gauge]:
        state = self.state()
        for name, meaning in (
            ("min_voltage_pu", "The lowest meter's voltage."),
            ("max_voltage_pu", "The highest meter's voltage."),
            ("max_line_loading", "The most loaded line's current over its rating."),
            ("max_transformer_loading", "The most loaded transformer's mean over the last hour."),
            ("max_transformer_loading_now", "The most loaded transformer's present loading."),
            ("broken_limits", "Measured points that are past a limit."),
            ("standing_limits", "Those of them that are past it with no control too."),
            ("leased_devices", "Devices that report a lease."),
            ("devices", "Devices heard from."),
            ("leased", "1 while the aggregator may switch devices."),
            ("blind", "1 while there are no fresh measurements."),
        ):
            yield Gauge(name, meaning, state[name])
        yield Gauge("restricted_devices", "Devices under a hold.", state["restricted"])
        yield Gauge("alarms", "Alarms that stand.", len(state["alarms"]))

    def breakdowns(self) -> Iterator[Breakdown]:
        alarms = Counter(alarm.kind for alarm in self._alarms)
        yield Breakdown("alarm", "Alarms that stand, by kind.", "kind", alarms)
        holds = self.state()["holds_by_limit"]
        yield Breakdown("held_devices", "Devices held for each kind of limit.", "limit", holds)

    def _add_loading(self, minute: int, loading: Floats) -> None:
        if minute not in self._minutes:
            self._minutes = {m: sums for m, sums in self._minutes.items() if 0 < minute - m < 60}
        total, count = self._minutes.get(minute, (np.zeros(len(loading)), 0))
        if np.isfinite(loading).all():
            self._minutes[minute] = (total + loading, count + 1)

    def _judged(self) -> Floats:
        """The values, with each transformer's mean over as much of the last hour as was seen."""
        if self._values is None:
            return np.full(len(self._points.names), np.nan)
        judged = self._values.astype(np.float64)
        if self._minutes:
            totals, counts = zip(*self._minutes.values(), strict=True)
            judged[self._points.transformers] = np.sum(totals, axis=0) / sum(counts)
        return judged

    def _describe_margins(self) -> dict[str, Any]:
        points, limits, judged = self._points, self._limits, self._judged()
        below, above = judged - limits.low, limits.high - judged
        margin = np.minimum(below, above)
        near = np.full(len(margin), NEAR_LOADING)
        near[points.meters] = NEAR_PU
        # A mean over part of an hour breaks the limit only if no rest of the hour could mend it.
        seen_ticks = sum(count for _, count in self._minutes.values())
        surely = judged.copy()
        surely[points.transformers] *= min(1, seen_ticks / (TICKS_PER_HOUR - _TICKS_PER_MINUTE))
        broken = (surely < limits.low) | (surely > limits.high)
        # A transformer that is over its rating now is worth a look, however low its mean still is.
        present = judged if self._values is None else self._values
        least = np.where(present > limits.high, np.minimum(margin, limits.high - present), margin)
        level = np.where(broken, "broken", np.where((margin < near) | (least < 0), "near", "clear"))
        noted = {element for note in self._notes for element in note.elements}
        standing = {p for p in np.flatnonzero(broken).tolist() if points.names[p] in noted}

        def row(point: int, is_above: bool) -> dict[str, Any]:
            headroom, bound = (above, limits.high) if is_above else (below, limits.low)
            return {
                "kind": limits.kind(point, is_above),
                "element": points.names[point],
                "value": finite(judged[point]),
                "now": finite(present[point]),
                **self._provenance(point),
                "limit": finite(bound[point]),
                "margin": finite(headroom[point]),
                "level": str(level[point]) if headroom[point] == margin[point] else "clear",
                "standing": point in standing,
            }

        def tightest(part: slice, headroom: Floats) -> list[int]:
            order = np.arange(len(headroom))[part][np.argsort(headroom[part])[:_TIGHTEST]]
            return list(order[np.isfinite(headroom[order])].tolist())

        by_mean = tightest(points.transformers, above)
        by_now = tightest(points.transformers, limits.high - present)
        overloaded = [point for point in by_now if least[point] < 0 and point not in by_mean]
        # Kinds compare in units of `near`. Broken limits come first, and control's before others'.
        closeness = np.where(broken, margin, least) / near
        ranked = np.flatnonzero(broken) if broken.any() else np.flatnonzero(np.isfinite(least))
        ranked = ranked[np.argsort(closeness[ranked])].tolist()
        worst = ([point for point in ranked if point not in standing] or ranked)[:1]

        marks: dict[str, dict[str, str]] = {"meters": {}, "branches": {}}
        # Worst last, so that a line is marked by its worst conductor.
        for point in sorted(np.flatnonzero(level != "clear").tolist(), key=lambda p: -margin[p]):
            branch = int(points.branch[point])
            kind, index = ("meters", point) if branch < 0 else ("branches", branch)
            marks[kind][str(index)] = str(level[point])
        return {
            "max_transformer_loading": _highest(judged[points.transformers]),
            "max_transformer_loading_now": _highest(present[points.transformers]),
            "transformer_mean_s": seen_ticks * TICK_S,
            "broken_limits": None if self._values is None else int(np.count_nonzero(broken)),
            "standing_limits": None if self._values is None else len(standing),
            "tightest": next((row(p, below[p] > least[p]) for p in worst), None),
            "margins": [
                *(row(point, False) for point in tightest(points.meters, below)),
                *(row(point, True) for point in tightest(points.meters, above)),
                *(row(point, True) for point in tightest(points.lines, above)),
                *(row(point, True) for point in by_mean + overloaded),
            ],
            "marks": marks,
        }

    def _provenance(self, point: int) -> dict[str, Any]:
        age_s = self._age_s[point]
        measured = self._sigma is None or age_s <= MEASURED_S
        sigma = None if self._sigma is None or measured else finite(self._sigma[point])
        return {"measured": bool(measured), "sigma": sigma, "age_s": finite(age_s)}

    def _describe_restrictions(self) -> dict[str, Any]:
        held, meters = list(self._restrictions()), self._feeder.meters
        kinds = Counter(one.limit.kind for one in held if one.limit)
        return {
            "holds_by_limit": {kind: kinds[kind] for kind in KINDS},
            "causes": Counter(one.cause for one in held).most_common(MAX_LISTED),
            "restricted_meters": sorted(
                {one.meter for one in held if 0 <= one.meter < len(meters) and not one.absent}
            ),
            "restrictions": [
                {
                    "device": one.device,
                    "meter": meters[one.meter].name if 0 <= one.meter < len(meters) else None,
                    "hold": HOLDS[one.hold & wire.BLOCKED],
                    **Cause(one.cause, one.limit).fields(),
                }
                for one in heapq.nsmallest(MAX_LISTED, held, key=lambda r: (r.cause, r.device))
            ],
        }


def _describe_alarm(alarm: Alarm) -> dict[str, Any]:
    elements = alarm.elements or tuple(filter(None, [alarm.element]))
    return {
        "kind": alarm.kind,
        "message": alarm.message,
        "element_count": len(elements),
        "elements": elements[:MAX_LISTED],
    }


def _lowest(values: Floats) -> float | None:
    return finite(np.fmin.reduce(values, initial=np.inf))


def _highest(values: Floats) -> float | None:
    return finite(np.fmax.reduce(values, initial=-np.inf))


def feeder_map(feeder: Feeder) -> dict[str, Any]:
    """Meters and branches in the feeder's order, with y downwards and the longer side `SIZE`."""
    from feedersafe.feeder.layout import positions

    places = positions(feeder)
    xs, ys = zip(*places.values(), strict=True)
    left, top, width, height = min(xs), max(ys), max(xs) - min(xs), max(ys) - min(ys)
    scale = SIZE / (max(width, height) or 1)

    def at(bus: str) -> list[float]:
        x, y = places.get(bus, places[feeder.source_bus])
        return [round((x - left) * scale, 1), round((top - y) * scale, 1)]

    return {
        "width": width * scale,
        "height": height * scale,
        "source": at(feeder.source_bus),
        "meters": [{"name": meter.name, "at": at(meter.bus)} for meter in feeder.meters],
        "branches": [
            {
                "name": branch.name,
                "trunk": len(branch.phases) == 3,
                "from": at(branch.from_bus),
                "to": at(branch.to_bus),
            }
            for branch in feeder.branches
        ],
    }
