"""One pass through a run: the fleet, its switches, its homes and its feeders."""

import math
from collections import Counter, deque
from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, field
from datetime import UTC
from typing import NamedTuple

import numpy as np

from device import wire
from feedersafe.arrays import Bools, FloatRows, Floats, Ints, check_indices
from feedersafe.errors import InputError
from feedersafe.native import kernel
from feedersafe.powerflow import Measurement
from feedersafe.powerflow.ageing import TransformerHeat
from feedersafe.powerflow.limits import KINDS, Extremes, HourlyAverage, Violation, ViolationLog
from feedersafe.powerflow.voltage_ranges import VoltageRanges
from feedersafe.ticks import TICK_S
from operator_server.controller import NO_POINT, STANDING, Alarm, Explanation, Explanations
from simulator.setup.case import Case
from simulator.setup.loaded_feeder import LoadedFeeder
from simulator.setup.meter_history import INTERVAL_TICKS
from simulator.setup.timeline import ANY_AFTERNOON, LEAD_IN_TICKS, event_ticks, run_start
from simulator.world.houses import Houses
from simulator.world.thermostats import Outcome

_FIGURES = ("power_kw", "restricted", "min_voltage_pu", "max_voltage_pu", "max_line_loading")
_TANK_SERIES = ("water_heaters_kw", "tap_l", "cold_l")
#: A home is away from its setpoint, the middle of its occupant's range, when further than this.
AWAY_C = 0.5
#: Temperatures move slowly, so comfort is judged in one tick of this many.
_COMFORT_TICKS = 5
#: A switch is kept as one number. From the top: its tick, its house, its cause, and its new state.
_TICK_BIT, _HOUSE_BIT = 36, 4
#: Temperatures move slowly, so they are looked at in one tick of this many.
_WARMTH_TICKS = 15
# A house and a point are kept as one number.
_POINTS = 2**32
_SPELLS_PER_HOUSE = 16
#: A feeder's history keeps at most this many numbers, by keeping only every so many ticks.
_HISTORY_NUMBERS = 8_000_000
# So many points are kept together, so that reading one point's history touches little memory.
_TILE = 128
#: A winding takes minutes to warm, so transformers' temperatures move once in this many ticks.
_HEAT_TICKS = 15


class TransformerRecording:
    """The highest load and the temperatures of one feeder's transformers."""

    def __init__(self, site: LoadedFeeder, outdoor_c: Floats) -> None:
        earlier, self._outdoor_c = site.earlier_loading, outdoor_c
        self._heat = TransformerHeat(site.usual_loading, earlier, 3600 / len(earlier), outdoor_c[0])
        self._peak = np.zeros(earlier.shape[1])
        #: The ticks that `_heat` and `_peak` have not yet taken in.
        self._recent = np.zeros((_HEAT_TICKS, earlier.shape[1]))
        self._ticks = 0

    def add(self, loading: Floats) -> None:
        if self._ticks and self._ticks % _HEAT_TICKS == 0:
            self._heat, self._peak = self.heat(), self.peak_loading()
        self._recent[self._ticks % _HEAT_TICKS] = loading
        self._ticks += 1

    def heat(self) -> TransformerHeat:
        heat = copy(self._heat)
        if len(recent := self._waiting()):
            outdoor_c = float(self._outdoor_c[self._ticks - 1])
            heat.carry(np.sqrt((recent**2).mean(axis=0)), outdoor_c, len(recent) * TICK_S)
        return heat

    def peak_loading(self) -> Floats:
        return np.maximum(self._peak, self._waiting().max(axis=0, initial=0.0))

    def _waiting(self) -> FloatRows:
        return self._recent[: self._ticks and (self._ticks - 1) % _HEAT_TICKS + 1]


class FeederRecording:
    """One feeder's violations, and the history of every point."""

    def __init__(self, site: LoadedFeeder, number: int, outdoor_c: Floats) -> None:
        """`outdoor_c` has a value for each scored tick."""
        ticks = len(outdoor_c)
        self.log = ViolationLog(site.limits, number)
        self.transformers = TransformerRecording(site, outdoor_c)
        self.voltages = VoltageRanges(len(site.feeder.meters))
        #: For each of `site.recorded`: its reading in each tick, and then its value as judged.
        self._recorded_points = np.array(site.recorded, np.int64)
        self._recorded = np.empty((2, ticks, len(site.recorded)))
        self._is_service = site.inventory.is_service
        self._points = site.limits.points
        self._hourly = HourlyAverage(site.earlier_loading)
        count = len(self._points.names)
        self.stride = math.ceil(ticks * count / _HISTORY_NUMBERS)
        tiles = math.ceil(count / _TILE)
        self._history = np.empty((tiles, math.ceil(ticks / self.stride), _TILE), np.float32)
        self._kept = 0
        self._tiled = np.zeros((tiles, _TILE))

    def lead_in(self, values: Floats) -> None:
        """A tick before time 0, which counts only towards the transformers' hourly averages."""
        self._hourly.add(values[self._points.transformers])

    def add(self, tick: int, values: Floats) -> Extremes:
        self._hourly.add(values[self._points.transformers])
        judged = self._tiled.reshape(-1)[: len(values)]
        judged[:] = values
        judged[self._points.transformers] = self._hourly.mean
        extremes = self.log.add(tick, judged)
        self.transformers.add(values[self._points.transformers])
        self.voltages.add(values[self._points.meters], *extremes[:2])
        if len(points := self._recorded_points):
            self._recorded[:, tick] = values[points], judged[points]
        if tick % self.stride == 0:
            self._history[:, self._kept] = self._tiled
            self._kept += 1
        return extremes

    @property
    def ageing_h(self) -> float:
        return float(self.transformers.heat().ageing_h[self._is_service].sum())

    def recorded(self, point: int, ticks: int) -> FloatRows:
        """A recorded point's first `ticks`, as two rows: as it was read, and as it is judged."""
        return self._recorded[:, :ticks, self._recorded_points.tolist().index(point)]

    def history(self, point: int) -> tuple[Floats, Floats]:
        """Times in seconds, and the point's value as it is judged."""
        time_s = np.arange(self._kept, dtype=np.float64) * self.stride * TICK_S
        tile, place = divmod(range(len(self._points.names))[point], _TILE)
        return time_s, self._history[tile, : self._kept, place].astype(np.float64)


class RestrictionLog:
    """For how long each home was restricted, and for which point."""

    #: Per house: the point behind its last order, its ticks under a hold since that point
    #: changed, and its ticks with no lease.
    reason: Ints
    held_ticks: Ints
    unleased_ticks: Ints

    def __init__(self, houses: int) -> None:
        self.reason = np.full(houses, NO_POINT)
        self.held_ticks, self.unleased_ticks = np.zeros((2, houses), np.int64)
        #: Spells that have ended and are not yet added up: a row of keys, and a row of ticks.
        self._spells, self._waiting = np.empty((2, _SPELLS_PER_HOUSE * houses), np.int64), 0
        self._sums = np.zeros((2, 0), np.int64)
        #: For each house and point, the terms of the order that began its last spell.
        self._terms: dict[int, tuple[int, float, float, float]] = {}

    def note(self, houses: Ints, reasons: Ints, explanations: Explanations | None = None) -> None:
        """These houses were given orders, for these points."""
        if self._waiting + len(houses) > self._spells.shape[1]:
            self._sums, self._waiting = self._added_up(), 0
        new = self.reason[houses] != reasons
        if len(changed := houses[new]):
            if explanations is not None:
                keys = _key(changed, reasons[new]).tolist()
                self._terms.update(zip(keys, explanations[new].tolist(), strict=True))
            ended = slice(self._waiting, self._waiting + len(changed))
            self._spells[0, ended] = _key(changed, self.reason[changed])
            self._spells[1, ended] = self.held_ticks[changed]
            self._waiting, self.held_ticks[changed], self.reason[houses] = ended.stop, 0, reasons

    def ticks(self) -> Counter[tuple[int, int]]:
        """By house and point, in order. `NO_POINT` is time with no lease."""
        houses = np.arange(len(self.reason))
        keys, ticks = self._added_up(
            np.array([_key(houses, self.reason), self.held_ticks]),
            np.array([_key(houses, NO_POINT), self.unleased_ticks]),
        )
        pairs = zip((keys // _POINTS).tolist(), (keys % _POINTS + NO_POINT).tolist(), strict=True)
        return Counter(dict(zip(pairs, ticks.tolist(), strict=True)))

    def explanation(self, house: int, point: int) -> Explanation | None:
        kind, *figures = self._terms.get(house * _POINTS + point - NO_POINT, (-1, 0.0, 0.0, 0.0))
        return None if kind < 0 else Explanation(KINDS[int(kind)], *figures)

    def _added_up(self, *more: Ints) -> Ints:
        spells = np.hstack([self._sums, self._spells[:, : self._waiting], *more])
        keys, ticks = spells[:, spells[1] > 0]
        distinct, which = np.unique(keys, return_inverse=True)
        return np.array([distinct, np.bincount(which, ticks).astype(np.int64)])


def _key(house: Ints, point: Ints | int) -> Ints:
    return house * _POINTS + (point - NO_POINT)


class HomesRecording:
    """Each home's meter readings, and how warm a peak event left it."""

    def __init__(self, case: Case, ticks: int) -> None:
        count, event = len(case.population), case.scenario.event
        time_0 = run_start(case.scenario, case.signal) or ANY_AFTERNOON
        #: The clock at time 0, and how many ticks of a meter's interval have then passed.
        self.time_0 = time_0.replace(tzinfo=time_0.tzinfo or UTC, microsecond=0)
        self.ticks_into_interval = (
            int((60 * time_0.minute + time_0.second) / TICK_S) % INTERVAL_TICKS
        )
        #: A row for each of the clock's quarter hours, with each whole home's energy since time 0.
        self.kwh: FloatRows = np.zeros((ticks // INTERVAL_TICKS + 2, count))
        #: From the event's start: each home's warmest quarter hour, above its occupant's setpoint.
        self.warmest_c = np.zeros(count)
        #: Whose deadband the event moved, and whose occupant overrode it.
        self.took_part, self.overrode = np.zeros((2, count), bool)
        self._event_start = event_ticks(event).start if event else math.inf
        self._sign, self._fleet = case.population.sign, case.fleet
        self._recent_c = deque[Floats](maxlen=INTERVAL_TICKS // _WARMTH_TICKS)
        self._mean_c = np.zeros(ticks // _WARMTH_TICKS + 1)

    def add(self, tick: int, houses: Houses, outcome: Outcome, tank_kw: Floats | None) -> None:
        interval, fleet = (tick + self.ticks_into_interval) // INTERVAL_TICKS, self._fleet
        home_kw = houses.baseload_kw + houses.electric_kw * fleet.of_homes(outcome.on)
        if tank_kw is not None:
            home_kw[fleet.home[fleet.heaters]] += tank_kw
        self.kwh[interval] += home_kw * (TICK_S / 3600)
        self.overrode = houses.overrode
        if tick % _WARMTH_TICKS == 0:
            self._mean_c[tick // _WARMTH_TICKS] = self._sign * houses.temperature_c.mean()
            if self._event_start < math.inf:
                self._recent_c.append(houses.warmth_c)
            if tick >= self._event_start:
                if len(fleet.thermostats):
                    np.maximum(self.warmest_c, np.mean(self._recent_c, axis=0), out=self.warmest_c)
                self.took_part[fleet.home[outcome.widened]] = True

    def lately_c(self, ticks: int) -> float:
        """The homes' mean air temperature in the 15 minutes before then. In heating, negated."""
        looks = self._mean_c[: math.ceil(ticks / _WARMTH_TICKS)]
        return float(looks[-INTERVAL_TICKS // _WARMTH_TICKS :].mean())


class Discomfort(NamedTuple):
    """Of the air in the mean home: for how long, and how far for how long."""

    away_s: float
    from_setpoint_c_s: float
    beyond_range_s: float
    beyond_range_c_s: float


@dataclass
class AlarmSpell:
    feeder: int
    alarm: Alarm
    first_s: float
    seconds: float = 0.0
    #: Every element that it has listed, in the order in which they came.
    elements: dict[str, None] = field(default_factory=dict)


class _Tally:
    """Per device: the restrictions so far."""

    lockout_ticks: int
    locked_until: Ints
    log: RestrictionLog

    def __init__(self, case: Case) -> None:
        self.lockout_ticks = round(case.conditions.lockout_s / TICK_S)
        self.locked_until = np.full(len(case.fleet), -LEAD_IN_TICKS)
        self.log = RestrictionLog(len(case.fleet))


class Recording:
    """Tick 0 is the first scored. It is whole after every `add`, so a run can stop early."""

    def __init__(self, case: Case) -> None:
        ticks = len(case.timeline) - LEAD_IN_TICKS
        self._first_devices, self._fleet = [site.devices.start for site in case.sites], case.fleet
        self.ticks = 0
        outdoor_c = case.timeline.outdoor_c[LEAD_IN_TICKS:]
        self.feeders = [FeederRecording(site, n, outdoor_c) for n, site in enumerate(case.sites)]
        self.homes = HomesRecording(case, ticks)
        self._series = {"feeder_kw": np.full(ticks, np.nan)}
        self.initial_c, self.initial_on = case.start.temperature_c, case.start.on
        if case.heaters:
            self.initial_on = case.fleet.joined(case.start.on, case.heaters.start.power_kw > 0)
            self._series |= {name: np.zeros(ticks) for name in _TANK_SERIES}
        self.asked = self.overridden = 0
        self.alarms: dict[tuple[int, str, str], AlarmSpell] = {}
        self.standing_notes: dict[tuple[int, str, str], AlarmSpell] = {}
        self._switches, self._switches_kept = np.empty(0, np.int64), 0
        self._tally = _Tally(case)
        self._figures = np.empty((ticks, len(_FIGURES)))
        self._restrictions = 0, Counter[tuple[int, int]]()
        self._comfort = np.zeros((math.ceil(ticks / _COMFORT_TICKS), len(Discomfort._fields)))

    def __repr__(self) -> str:
        return f"<Recording of {self.ticks:,} ticks>"

    def series(self, name: str) -> Floats:
        """Per tick: one of the `_FIGURES`, or whatever else was noted, such as `bin_true`."""
        if name in _FIGURES:
            return self._figures[: self.ticks, _FIGURES.index(name)]
        if name not in self._series:
            known = ", ".join(sorted([*_FIGURES, *self._series]))
            raise InputError(f"this pass has no series named {name!r}; it has {known}")
        return self._series[name][: self.ticks]

    def has(self, name: str) -> bool:
        return name in _FIGURES or name in self._series

    def note(self, tick: int, name: str, value: float) -> None:
        if name not in self._series:
            self._series[name] = np.full(len(self._figures), np.nan)
        if tick >= 0:
            self._series[name][tick] = value

    def note_operator(
        self,
        tick: int,
        feeder: int,
        devices: Ints,
        reasons: Ints,
        alarms: Iterable[Alarm],
        explanations: Explanations | None = None,
    ) -> None:
        """Why the operator gave this tick's orders, and its alarms and standing notes."""
        if len(devices):
            houses = devices + self._first_devices[feeder]
            check_indices(houses, len(self.initial_on))
            self._tally.log.note(houses, reasons, explanations)
        for alarm in alarms if tick >= 0 else ():
            spells = self.standing_notes if alarm.kind == STANDING else self.alarms
            if (key := (feeder, alarm.kind, alarm.element)) not in spells:
                spells[key] = AlarmSpell(feeder, alarm, tick * TICK_S)
            spells[key].seconds += TICK_S
            spells[key].elements.update(dict.fromkeys(alarm.elements))

    def add(
        self,
        tick: int,
        houses: Houses,
        outcome: Outcome,
        measurements: list[Measurement],
        tank_kw: Floats | None = None,
    ) -> None:
        """`tank_kw` is what each water heater truly drew, whatever its board believes."""
        kept, most = self._switches_kept, len(outcome.on)
        if kept + most > len(self._switches):
            self._switches = np.append(self._switches, np.empty(kept // 4 + most, np.int64))
        electric_kw = houses.electric_kw
        if tank_kw is not None:
            electric_kw = self._fleet.joined(electric_kw, np.zeros(len(tank_kw)))
        switches, power_kw, restricted = _count(
            self._tally, tick, outcome, electric_kw, self._switches[kept:]
        )
        power_kw += 0.0 if tank_kw is None else float(tank_kw.sum())
        feeders = zip(self.feeders, measurements, strict=True)
        if tick < 0:
            for feeder, measurement in feeders:
                feeder.lead_in(measurement.values)
            return
        extremes = [feeder.add(tick, measurement.values) for feeder, measurement in feeders]
        low_pu, high_pu, loading = zip(*extremes, strict=True)
        self._figures[tick] = power_kw, restricted, min(low_pu), max(high_pu), max(loading)
        if tick == 0:
            self.initial_c, self.initial_on = houses.temperature_c, outcome.on.copy()
        else:
            self._switches_kept += switches
        if tick % _COMFORT_TICKS == 0 and len(self._fleet.thermostats):
            self._comfort[tick // _COMFORT_TICKS] = _judge_comfort(houses)
        self.homes.add(tick, houses, outcome, tank_kw)
        self.asked += outcome.asked
        self.overridden += outcome.overridden
        self.ticks = tick + 1

    @property
    def switches(self) -> Ints:
        """Four rows, with a column per switch after time 0: tick, house, new state, cause."""
        return self.some_switches(0, self.switch_count)

    @property
    def switch_count(self) -> int:
        # Ctrl-C may have cut a tick short.
        return self._switches_before(self.ticks)

    def some_switches(self, first: int, end: int) -> Ints:
        """These columns of `switches`."""
        packed = self._switches[first : min(end, self.switch_count)]
        house = (packed >> _HOUSE_BIT) % 2 ** (_TICK_BIT - _HOUSE_BIT)
        return np.array([packed >> _TICK_BIT, house, packed & 1, packed % 2**_HOUSE_BIT >> 1])

    def starts(self, ticks: int, *, of_heaters: bool = False) -> int:
        """How many compressors started in the first `ticks`, or else water heaters."""
        packed = self._switches[: self._switches_before(ticks)]
        if of_heaters or len(self._fleet.heaters):
            device = (packed >> _HOUSE_BIT) % 2 ** (_TICK_BIT - _HOUSE_BIT)
            packed = packed[self._fleet.is_heater[device] == of_heaters]
        return int(np.count_nonzero(packed.astype(np.uint8) & 1))

    def cold_share(self, ticks: int) -> float:
        """Of the litres at the taps of homes with a water heater, in the first `ticks`."""
        cold_l, tap_l = (float(self.series(name)[:ticks].sum()) for name in ("cold_l", "tap_l"))
        return cold_l / tap_l if tap_l else 0.0

    def _switches_before(self, tick: int) -> int:
        first = min(tick, self.ticks) << _TICK_BIT
        return int(self._switches[: self._switches_kept].searchsorted(first))

    def discomfort(self, ticks: int) -> Discomfort:
        """In the first `ticks`."""
        sums = self._comfort[np.arange(min(ticks, self.ticks)) // _COMFORT_TICKS].sum(axis=0)
        return Discomfort(*(sums * TICK_S / len(self.initial_c)).tolist())

    def on_count(self, houses: Ints | Bools) -> Ints:
        """How many of these houses are on, per tick."""
        tick, house, on, _ = self.switches
        members = np.zeros(len(self.initial_on), bool)
        members[houses] = True
        changes = np.bincount(tick, (2 * on - 1) * members[house], self.ticks).astype(np.int64)
        return np.count_nonzero(self.initial_on & members) + np.cumsum(changes)

    @property
    def restrictions(self) -> Counter[tuple[int, int]]:
        """Ticks restricted, by house and its feeder's point. `NO_POINT` is time with no lease."""
        if self._restrictions[0] != self.ticks:
            self._restrictions = self.ticks, self._tally.log.ticks()
        return self._restrictions[1].copy()

    def explanation(self, house: int, point: int) -> Explanation | None:
        """How the limit stood when the house was last restricted for it, if the operator said."""
        return self._tally.log.explanation(house, point)

    def cost(self, uncontrolled: "Recording") -> dict[str, dict[str, float]] | None:
        """`cost` in summary.json: these ticks against the same with no control, if it has them."""
        ticks = self.ticks
        if not 0 < ticks <= uncontrolled.ticks:
            return None

        def figures(recording: Recording) -> dict[str, float]:
            homes = recording.discomfort(ticks)
            return {
                "compressor_starts": recording.starts(ticks),
                "energy_kwh": float(recording.series("power_kw")[:ticks].sum()) * TICK_S / 3600,
                "away_min_per_home": homes.away_s / 60,
                "from_setpoint_c_h_per_home": homes.from_setpoint_c_s / 3600,
                "beyond_range_min_per_home": homes.beyond_range_s / 60,
                "beyond_range_c_h_per_home": homes.beyond_range_c_s / 3600,
            }

        here, before = figures(self), figures(uncontrolled)
        return {
            name: {
                "controlled": round(here[name], 6),
                "uncontrolled": round(before[name], 6),
                "added": round(here[name] - before[name], 6),
            }
            for name in here
        }

    @property
    def ageing_h(self) -> float:
        """The hours of insulation life used, summed over the service transformers."""
        return sum(feeder.ageing_h for feeder in self.feeders)

    def violations(self) -> list[Violation]:
        """Every broken constraint, whatever broke it."""
        return [violation for feeder in self.feeders for violation in feeder.log.violations()]


@kernel
def _count(
    tally: _Tally, tick: int, outcome: Outcome, electric_kw: Floats, switched: Ints
) -> tuple[int, float, int]:
    """Tally a tick, and list its switches. Returns their number, the power, and the restricted."""
    switches, power_kw, restricted = 0, 0.0, 0
    for d in range(len(outcome.on)):
        cause = outcome.cause[d]
        if cause != wire.NOBODY:
            switched[switches] = tick << _TICK_BIT | d << _HOUSE_BIT | cause << 1 | outcome.on[d]
            switches += 1
            if cause == wire.OPERATOR:
                # That takes the device from the aggregator until its lockout ends.
                tally.locked_until[d] = tick + tally.lockout_ticks
    if tick >= 0:
        for d in range(len(outcome.on)):
            held, unleased = outcome.held[d] or tally.locked_until[d] > tick, outcome.unleased[d]
            tally.log.held_ticks[d] += held
            tally.log.unleased_ticks[d] += unleased and not held
            restricted += held or unleased
    for d in range(len(outcome.on)):
        power_kw += electric_kw[d] * outcome.on[d]
    return switches, power_kw, restricted


def _judge_comfort(houses: Houses) -> tuple[float, float, float, float]:
    """Over the homes, in the order of `Discomfort`: two counts, each with its sum of °C."""
    low_uc, high_uc = houses.own_range_uc
    distance_c = np.abs(houses.temperature_c - 0.5e-6 * (low_uc + high_uc))
    excess_c = np.maximum(distance_c - 0.5e-6 * (high_uc - low_uc), 0.0)
    away, beyond = np.count_nonzero(distance_c > AWAY_C), np.count_nonzero(excess_c > 0)
    return float(away), distance_c.sum(), float(beyond), excess_c.sum()
