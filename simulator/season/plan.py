"""A season before any of it is simulated: each day's weather, offers, events and prices.

All of it is in steps of 5 minutes, so a year takes less memory than one day's ticks.
"""

import hashlib
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from aggregator_server.market.commitments import Award, PeakEvent
from aggregator_server.schedules.table import read_zoned_schedule
from feedersafe.arrays import Floats
from feedersafe.errors import InputError
from feedersafe.powerflow.ageing import TransformerHeat
from feedersafe.settlement.prices import Prices, market_tick, read_prices
from feedersafe.signals import Signal, read_signal, synthetic_signal
from feedersafe.signals.weather import Weather, read_weather
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR
from simulator.report.words import count, duration
from simulator.scenario import Scenario
from simulator.setup.baseline import STEP_TICKS, stepped_baseline_kw
from simulator.setup.case import NO_ALLOWANCE, Case
from simulator.setup.timeline import load_signal
from simulator.study.trials import Inputs

DAY_TICKS = 24 * TICKS_PER_HOUR
DAY_STEPS = DAY_TICKS // STEP_TICKS
STEP_H = STEP_TICKS / TICKS_PER_HOUR
#: Until it is simulated, an aggregator's own offer is taken to be this share of the baseline.
_USUAL_AMPLITUDE = 1 / 3
#: With this, no two days of any two seeds share a synthetic signal.
_SEEDS_APART = date.max.toordinal()


class Predictors(NamedTuple):
    """What a day's figures should be nearly in proportion to."""

    #: The regulation on offer, and what it would earn at a score of 1.
    mwh: float
    usd: float
    #: The life that the service transformers would use in those hours, at their mean loads.
    ageing_h: float


@dataclass(frozen=True)
class Day:
    """Its ticks count from its midnight."""

    midnight: datetime
    #: Where that is in the plan's weather and baseline.
    step: int
    #: The regulation on offer in each step.
    offer_kw: Floats
    #: None where the schedule leaves the regulation to the aggregator.
    awards: tuple[Award, ...] | None
    #: Those that start on this day.
    events: tuple[PeakEvent, ...]
    #: Its midnight among the prices, if there are any.
    market_tick: int | None = None
    predictors: Predictors = Predictors(0.0, 0.0, 0.0)  # noqa: RUF009

    @property
    def date(self) -> date:
        return self.midnight.date()


@dataclass(frozen=True)
class Plan:
    """It needs none of the user's files, so it can be sent to a worker on another machine."""

    inputs: Inputs
    days: tuple[Day, ...]
    homes: int
    #: By step. Before the season they repeat its first day, and after it its last.
    outdoor_c: Floats
    #: Of the air conditioners or heat pumps alone.
    baseline_kw: Floats
    #: The whole of the signal that stands in, or None for a synthetic one.
    signal: Signal | None
    prices: Prices | None
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        dates: list[date],
        schedule: Path | None,
        zone: tzinfo | None,
        least_offer_kw: float,
        repeat_prices: bool,
    ) -> Self:
        offset = datetime.combine(dates[0], time(), zone).utcoffset()
        clock: tzinfo | None = None if offset is None else timezone(offset)
        midnights = [datetime.combine(each, time(), clock) for each in dates]
        weather = _read_weather(scenario, midnights)
        clock = clock or (weather.start.tzinfo if weather.start else None)
        awards, events, schedule_notes = _read_schedule(schedule, midnights, clock)
        prices = read_prices(scenario.prices, scenario.date_order) if scenario.prices else None
        signal, inputs = _read_signal(scenario), Inputs.read(scenario.but(prices=None))

        own_c = weather.outdoor_c
        outdoor_c = np.concatenate([own_c[:DAY_STEPS], own_c, own_c[-DAY_STEPS:]])
        mild, harsh = (
            _a_moment(inputs, outdoor_c, step, midnights[0]) for step in _ends(scenario, own_c)
        )
        baseline_kw = stepped_baseline_kw(harsh.population, outdoor_c)
        ageing_h, tanks_kw = _ageing_h(mild, harsh, outdoor_c, baseline_kw), _tanks_kw(harsh)

        days = []
        for number, midnight in enumerate(midnights):
            steps = slice((number + 1) * DAY_STEPS, (number + 2) * DAY_STEPS)
            own_awards = None if awards is None else _awards_of_day(awards, number * DAY_TICKS)
            offer_kw = _offer_kw(
                scenario, baseline_kw[steps] + tanks_kw, own_awards, least_offer_kw
            )
            day = Day(
                midnight,
                steps.start,
                offer_kw,
                own_awards,
                _events_of_day(events, number * DAY_TICKS),
            )
            days.append(_valued(day, ageing_h[steps], prices, repeat_prices))
        notes = (
            *weather.notes,
            *schedule_notes,
            # What is said of that one moment's date is not true of the season.
            *(note for note in harsh.notes if f"{harsh.signal.start:%Y-%m-%d}" not in note),
            *_price_notes(days, prices, zone),
            *_offer_notes(scenario, days),
        )
        homes = len(harsh.population)
        return cls(inputs, tuple(days), homes, outdoor_c, baseline_kw, signal, prices, notes)

    def signal_of(self, day: Day, ticks: range) -> Signal:
        """The signal for these ticks of a day, which may go on into the next."""
        start = day.midnight + timedelta(seconds=ticks.start * TICK_S)
        if self.signal is None:
            seed = self.inputs.scenario.seed * _SEEDS_APART + day.date.toordinal()
            whole = synthetic_signal(ticks.stop * TICK_S / 60, seed)
            return replace(whole, values=whole.values[ticks.start :], start=start)
        first = (self.signal.start or datetime.min).replace(tzinfo=None)
        since = round((start.replace(tzinfo=None) - first).total_seconds() / TICK_S)
        places = np.arange(since, since + len(ticks)) % len(self.signal.values)
        return replace(self.signal, values=self.signal.values[places], start=start, notes=())

    def predictor(self, name: str) -> Floats:
        """For every day: a field of `Predictors`, or `mileage_kw`."""
        if name == "mileage_kw":
            return self._mileage_kw
        return np.array([getattr(day.predictors, name) for day in self.days])

    @cached_property
    def _mileage_kw(self) -> Floats:
        """How far the target moves in all, up and down. Each move takes switches."""
        mileage_kw = np.zeros(len(self.days))
        for number, day in enumerate(self.days):
            if day.offer_kw.any():
                moves = np.abs(np.diff(self.signal_of(day, range(DAY_TICKS + 1)).values))
                mileage_kw[number] = moves.reshape(DAY_STEPS, -1).sum(axis=1) @ day.offer_kw
        return mileage_kw

    @property
    def stand_in(self) -> str:
        """Which signal stands in for the season's."""
        if self.signal is None:
            return "a synthetic RegD-like signal, new for each day, stands in for the season's"
        label, ticks, start = self.signal.label, len(self.signal.values), self.signal.start
        days, since = ticks // DAY_TICKS, f" from {start:%Y-%m-%d %H:%M}" if start else ""
        if (
            start
            and start.date() <= self.days[0].date
            and (self.days[-1].date - start.date()).days < days
        ):
            return f"the signal is the season's own, from {label}"
        length = count(days, "day") if days else duration(ticks * TICK_S)
        how = "at the same time of day" if days else "end to end"
        return f"{label} ({length}{since}), repeated {how}, stands in for the season's signal"

    def identity(self, day: Day) -> str:
        """A digest of what a day's result depends on, besides the settings and the feeders."""
        around = slice(day.step - DAY_STEPS, day.step + DAY_STEPS)
        signal = self.signal_of(day, range(DAY_TICKS)).values if self.signal else None
        arrays = self.outdoor_c[around], day.offer_kw.round(1), signal
        told = day.midnight, day.awards, day.events, round(day.predictors.usd, 2), not self.prices
        parts = (each.tobytes() for each in arrays if each is not None)
        return hashlib.sha256(b"".join([repr(told).encode(), *parts])).hexdigest()[:16]


def _read_weather(scenario: Scenario, midnights: list[datetime]) -> Weather:
    world = scenario.conditions
    if world.outdoor_file is None:
        note = f"with no --weather, it is {world.outdoor_c:g} °C by day and by night, all season"
        return Weather(np.full(len(midnights) * DAY_STEPS, world.outdoor_c), (note,))
    try:
        return read_weather(
            world.outdoor_file,
            start=midnights[0],
            ticks=len(midnights) * DAY_TICKS - STEP_TICKS + 1,
            date_order=scenario.date_order,
            every=STEP_TICKS,
        )
    except InputError as error:
        advice = "give other dates with --from and --to"
        raise InputError(str(error).replace("give fewer --minutes", advice)) from None


def _read_signal(scenario: Scenario) -> Signal | None:
    if scenario.signal is None:
        # This refuses the options that only a signal's file can have.
        load_signal(scenario.but(minutes=1))
        return None
    signal = read_signal(
        scenario.signal,
        column=scenario.column,
        sheet=scenario.sheet,
        date_order=scenario.date_order,
        full_scale=scenario.full_scale,
        max_gap_s=scenario.max_gap_s,
    )
    whole_days = len(signal.values) // DAY_TICKS
    return replace(signal, values=signal.values[: whole_days * DAY_TICKS or None])


def _read_schedule(
    path: Path | None, midnights: list[datetime], clock: tzinfo | None
) -> tuple[list[Award] | None, list[PeakEvent], list[str]]:
    """In ticks from the season's start. With no `clock`, times stand as they are written."""
    if path is None:
        return None, [], []
    (entries, notes), zones = read_zoned_schedule(path)
    awards, events, left_out = [], [], 0
    first, season_ticks = midnights[0].replace(tzinfo=None), len(midnights) * DAY_TICKS
    for entry in entries:
        written = zones.get(entry.start_s)
        wall = datetime.fromtimestamp(entry.start_s, clock or (written and written.rules) or UTC)
        start = round((wall.replace(tzinfo=None) - first).total_seconds() / TICK_S)
        end = start + round((entry.end_s - entry.start_s) / TICK_S)
        if entry.kind == "award" and end > 0 and start < season_ticks:
            awards.append(Award(start, end, entry.power_kw or 0.0, entry.baseline_kw))
        elif entry.kind == "event" and 0 <= start < min(end, season_ticks):
            events.append(PeakEvent(start, end, entry.power_kw, entry.name))
        else:
            left_out += 1
    if entries and left_out == len(entries):
        raise InputError(
            f"{path}: has nothing from {midnights[0].date()} to {midnights[-1].date()}; check its "
            "dates against --from and --to"
        )
    has_awards = any(entry.kind == "award" for entry in entries)
    own = [f"its times are put on the season's clock, {clock}"] if clock else []
    own += [f"rows outside the season are left out: {left_out}"] * bool(left_out)
    own += ["it has awards, so the fleet regulates only under them"] * has_awards
    return awards if has_awards else None, events, [*notes, *(f"{path.name}: {n}" for n in own)]


def _awards_of_day(awards: list[Award], midnight: int) -> tuple[Award, ...]:
    return tuple(
        replace(each, start=max(each.start - midnight, 0), end=min(each.end - midnight, DAY_TICKS))
        for each in awards
        if each.start < midnight + DAY_TICKS and each.end > midnight
    )


def _events_of_day(events: list[PeakEvent], midnight: int) -> tuple[PeakEvent, ...]:
    return tuple(
        replace(each, start=each.start - midnight, end=each.end - midnight)
        for each in events
        if 0 <= each.start - midnight < DAY_TICKS
    )


def _offer_kw(
    scenario: Scenario, baseline_kw: Floats, awards: tuple[Award, ...] | None, least_kw: float
) -> Floats:
    if awards is None:
        share = _USUAL_AMPLITUDE if scenario.amplitude == "auto" else scenario.amplitude
        return np.where(share * baseline_kw < least_kw, 0.0, share * baseline_kw)
    by_tick_kw = np.zeros(DAY_TICKS)
    for award in awards:
        by_tick_kw[award.start : award.end] = award.assigned_kw
    offer_kw: Floats = by_tick_kw.reshape(DAY_STEPS, -1).mean(axis=1)
    return offer_kw


def _ends(scenario: Scenario, outdoor_c: Floats) -> tuple[int, int]:
    """The steps of the season with the least load, and with the most."""
    coolest, warmest = int(outdoor_c.argmin()), int(outdoor_c.argmax())
    return (warmest, coolest) if scenario.homes.mode == "heat" else (coolest, warmest)


def _a_moment(inputs: Inputs, outdoor_c: Floats, step: int, first: datetime) -> Case:
    """The homes on their feeders, in the weather of one step of the season."""
    start = first + timedelta(hours=step * STEP_H)
    signal = Signal(np.zeros(1), "", start)
    return inputs.case(inputs.scenario.but(start=start), signal, outdoor_c[[DAY_STEPS + step]])


def _tanks_kw(case: Case) -> Floats:
    """The water heaters' baseline in each step from midnight. One day of it stands for all."""
    if case.heaters is None or (start := case.signal.start) is None:
        return np.zeros(DAY_STEPS)
    hours = np.arange(DAY_STEPS) * STEP_H - start.hour - start.minute / 60
    return np.array([case.heaters.past_kw(3600 * (hour - 0.5), 3600).sum() for hour in hours])


def _ageing_h(mild: Case, harsh: Case, outdoor_c: Floats, baseline_kw: Floats) -> Floats:
    """In each step, with every service transformer's load straight between those two cases'."""
    low, high = (
        np.concatenate([site.usual_loading[site.inventory.is_service] for site in case.sites])
        for case in (mild, harsh)
    )
    ends_kw = [case.population.mean_kw(case.start.outdoor_c).sum() for case in (mild, harsh)]
    heat, used_h = TransformerHeat(low, np.empty((0, len(low))), 0.0, outdoor_c[0]), [0.0]
    for share, air_c in zip(np.interp(baseline_kw, ends_kw, [0, 1]), outdoor_c, strict=True):
        heat.carry(low + share * (high - low), air_c, STEP_TICKS * TICK_S)
        used_h.append(float(heat.ageing_h.sum()))
    return np.diff(used_h)


def _valued(day: Day, ageing_h: Floats, prices: Prices | None, repeat_prices: bool) -> Day:
    """The day with its predictors, and its place among the prices."""
    steps = np.flatnonzero(day.offer_kw)
    mwh, usd, first = day.offer_kw[steps] * STEP_H / 1000, 0.0, None
    if prices and len(steps):
        first = market_tick(day.midnight)
        if repeat_prices and not _covers(prices, first):
            first = _day_in_place(prices, day.midnight)
        try:
            capability, performance, mileage = prices.at(first + steps * STEP_TICKS).T
        except InputError as error:
            advice = "give other dates, or let the file's days stand in with --repeat-prices"
            raise InputError(f"{error}; {advice}") from None
        usd = float(mwh @ (capability + mileage * performance))
    predictors = Predictors(float(mwh.sum()), usd, float(ageing_h[steps].sum()))
    return replace(day, market_tick=first, predictors=predictors)


def _covers(prices: Prices, midnight: int) -> bool:
    try:
        prices.at(midnight + np.arange(0, DAY_TICKS, STEP_TICKS))
    except InputError:
        return False
    return True


def _day_in_place(prices: Prices, midnight: datetime) -> int:
    """The midnight of a whole day of the prices. Those of the same weekday take turns."""
    first, last = ((prices.ticks[[0, -1]] - market_tick(midnight)) // DAY_TICKS).tolist()
    ticks = {days: market_tick(midnight + timedelta(days)) for days in range(first, last + 2)}
    whole = [days for days, tick in ticks.items() if _covers(prices, tick)]
    if not whole:
        raise InputError(f"{prices.path}: has no whole day of prices, so none can be repeated")
    alike = [days for days in whole if days % 7 == 0] or whole
    return ticks[alike[midnight.toordinal() // 7 % len(alike)]]


def _price_notes(days: list[Day], prices: Prices | None, zone: tzinfo | None) -> list[str]:
    if prices is None:
        return []
    notes = (
        []
        if zone
        else ["with no --time-zone, the weather's times of day are priced as Eastern time"]
    )
    if moved := sum(day.market_tick not in (None, market_tick(day.midnight)) for day in days):
        notes.append(
            f"{prices.path.name} has no prices for {count(moved, 'day')} of the season, so its own "
            "days stand in for them, by day of the week"
        )
    return notes


def _offer_notes(scenario: Scenario, days: list[Day]) -> list[str]:
    if not any(day.events or day.offer_kw.any() for day in days):
        return ["nothing is offered on any day, and there is no event, so every figure is 0"]
    widens = scenario.conditions.event_allowance_c or scenario.homes.mode == "off"
    if any(day.events for day in days) and not widens:
        return [NO_ALLOWANCE]
    return []
