"""Simulating one day of a season, with control and with none.

Only what control can change is run. A *spell* lasts from a first offer, or the preparation for an
event, until an hour after the aggregator has let the homes go. Outside the spells both passes
would be the same plain thermostats, and nothing would be added. Each spell's houses start as warm
as the last day's weather has left them.
"""

from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial

import numpy as np

from aggregator_server.market.commitments import PeakEvent, Schedule
from aggregator_server.market.peak import DESCENT_TICKS, PRECOOL_TICKS
from aggregator_server.market.planner import LEAVING_TICKS, target_kw
from aggregator_server.market.terms import Call
from aggregator_server.tracking.trackers import make_tracker
from feedersafe.arrays import Floats
from feedersafe.errors import PowerFlowError
from feedersafe.settlement.revenue import settle
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR
from simulator.engine.limit_results import added_by_control, limit_results
from simulator.engine.loop import Loop
from simulator.engine.recorded_plant import run_uncontrolled
from simulator.engine.recording import Recording
from simulator.engine.simulation import make_controllers
from simulator.engine.tick import one_tick
from simulator.engine.warm_up import taught_facts, taught_transitions
from simulator.season.plan import DAY_STEPS, DAY_TICKS, Day, Plan
from simulator.season.results import AddedLimit, DayResult, EventResult
from simulator.setup.baseline import STEP_TICKS, after_weather, by_tick
from simulator.setup.case import Case
from simulator.setup.timeline import FIRST_TICK, LEAD_IN_TICKS

#: With plain thermostats again, the homes repay their energy and the transformers cool.
_AFTER_TICKS = TICKS_PER_HOUR
#: The longest that an event's recovery can last. The pass ends sooner if it is over.
_RECOVERY_TICKS = 8 * TICKS_PER_HOUR
#: The least share of the baseline by which a contract must let the fleet move for an event.
_EVENT_AMPLITUDE = 0.25
_ZERO = FIRST_TICK + LEAD_IN_TICKS


@dataclass(frozen=True)
class Job:
    plan: Plan
    day: Day


def spells(day: Day) -> list[range]:
    """In ticks from its midnight, each at its longest."""
    needed = np.zeros(2 * DAY_STEPS, bool)
    for step in np.flatnonzero(day.offer_kw).tolist():
        needed[step : step + 1 + (LEAVING_TICKS + _AFTER_TICKS) // STEP_TICKS] = True
    for event in day.events:
        first = max((event.start - PRECOOL_TICKS) // STEP_TICKS - 1, 0)
        needed[first : (event.end + _RECOVERY_TICKS + _AFTER_TICKS) // STEP_TICKS] = True
    edges = np.flatnonzero(np.diff(needed, prepend=False, append=False)) * STEP_TICKS
    return [range(first, end) for first, end in edges.reshape(-1, 2).tolist()]


def run_day(job: Job) -> DayResult:
    try:
        parts = [_run_spell(job.plan, job.day, ticks) for ticks in spells(job.day)]
    except PowerFlowError as error:
        raise PowerFlowError(f"on {job.day.date}: {error}") from None
    return DayResult(
        figures={name: sum(part.figures[name] for part in parts) for name in parts[0].figures},
        events=[event for part in parts for event in part.events],
        limits=[limit for part in parts for limit in part.limits],
        notes=list(dict.fromkeys(note for part in parts for note in part.notes)),
    )


class _SpellLoop(Loop):
    """The aggregator regulates where the day has an offer, unless an event needs the fleet."""

    def __init__(self, case: Case, plan: Plan, day: Day, ticks: range) -> None:
        scenario, inputs = plan.inputs.scenario, plan.inputs
        tracker = make_tracker(
            scenario.tracker,
            taught_facts(case),
            gains=inputs.gains,
            transitions=inputs.transitions or taught_transitions(case),
            intervals=scenario.intervals,
        )
        super().__init__(case, tracker, make_controllers(case))
        self._day, self._first = day, ticks.start
        # The case's own amplitude sets the contract, which may have to allow more.
        planner = self.aggregator.planner
        if scenario.amplitude != "auto":
            planner.terms = replace(planner.terms, amplitude=scenario.amplitude)

    def call(self) -> Call:
        call, day = super().call(), self._day
        tick = self._first + max(self.plant.step - LEAD_IN_TICKS, 0)
        in_event = any(event.start - DESCENT_TICKS <= tick < event.end for event in day.events)
        award = next((each for each in day.awards or () if each.start <= tick < each.end), None)
        if award and not in_event:
            baseline_kw = award.baseline_kw or call.baseline_kw
            return replace(call, baseline_kw=baseline_kw, assigned_kw=award.assigned_kw)
        if self.has_event_in_hand:
            # As in `simulate`, one that hears the homes must forecast an event's baseline itself.
            told_kw = None if self.aggregator.tracker.sees_devices else call.baseline_kw
            return replace(call, baseline_kw=told_kw, assigned_kw=0.0)
        offered = day.awards is None and tick < DAY_TICKS and day.offer_kw[tick // STEP_TICKS]
        return call if offered else replace(call, assigned_kw=0.0)

    @property
    def has_event_in_hand(self) -> bool:
        return self.aggregator.planner.event_in_hand(self.plant.tick) is not None

    def play(self) -> Recording:
        """With the servers for as long as they have work, and then with plain thermostats."""
        day, plant, steps = self._day, self.plant, len(self.case.timeline)
        ends = [*((np.flatnonzero(day.offer_kw) + 1) * STEP_TICKS), *(e.end for e in day.events)]
        own_ends = (end - self._first + LEAD_IN_TICKS for end in ends)
        busy_until = max(end for end in own_ends if end <= steps) + LEAVING_TICKS
        while plant.step < min(busy_until, steps):
            self.step()
            if self.has_event_in_hand:
                busy_until = max(busy_until, plant.step + _AFTER_TICKS)
        for _ in range(min(_AFTER_TICKS, steps - plant.step)):
            with one_tick(plant.tick, plant, self.thermostats):
                pass
        return plant.recording


def _run_spell(plan: Plan, day: Day, ticks: range) -> DayResult:
    events = [event for event in day.events if event.start in ticks]
    case = _case(plan, day, ticks, events)
    controlled = _SpellLoop(case, plan, day, ticks).play()
    free = run_uncontrolled(case, steps=LEAD_IN_TICKS + controlled.ticks)
    cost, homes = controlled.cost(free), plan.homes
    assert cost is not None
    earned, notes = _earned(case, controlled, plan, day.market_tick, ticks.start)
    less_kw = free.series("power_kw") - controlled.series("power_kw")
    sheds = [_event_result(event, day, less_kw, ticks.start) for event in events]
    figures = earned | {
        "shed_mwh": sum(event.shed_kw * event.hours for event in sheds) / 1000,
        "added_starts": cost["compressor_starts"]["added"],
        "added_energy_kwh": cost["energy_kwh"]["added"],
        "added_discomfort_c_h": cost["beyond_range_c_h_per_home"]["added"] * homes,
        "added_away_h": cost["away_min_per_home"]["added"] * homes / 60,
        "added_ageing_h": controlled.ageing_h - free.ageing_h,
        "uncontrolled_starts": cost["compressor_starts"]["uncontrolled"],
        "uncontrolled_energy_kwh": cost["energy_kwh"]["uncontrolled"],
        "uncontrolled_ageing_h": free.ageing_h,
        "simulated_h": controlled.ticks / TICKS_PER_HOUR,
    }
    if case.heaters:
        figures |= _hot_water(controlled, free)
    limits = [
        AddedLimit.of(each) for each in added_by_control(limit_results(case, controlled, free))
    ]
    return DayResult(figures=figures, events=sheds, limits=limits, notes=notes)


def _case(plan: Plan, day: Day, ticks: range, events: list[PeakEvent]) -> Case:
    first = day.step + ticks.start // STEP_TICKS
    steps = slice(first, first + len(ticks) // STEP_TICKS + 1)
    stepped_c, signal = plan.outdoor_c[steps], plan.signal_of(day, ticks)
    outdoor_c = np.interp(np.arange(len(ticks)) / STEP_TICKS, range(len(stepped_c)), stepped_c)
    case = plan.inputs.case(plan.inputs.scenario.but(start=signal.start), signal, outdoor_c)
    tanks_kw = case.heaters.baseline_kw if case.heaters else 0.0
    baseline_kw = by_tick(plan.baseline_kw[steps], len(ticks)) + tanks_kw
    baseline_kw, scenario = np.pad(baseline_kw, (LEAD_IN_TICKS, 0), "edge"), case.scenario
    if scenario.amplitude != "auto":
        awarded = [award.assigned_kw / max(baseline_kw.max(), 1.0) for award in day.awards or ()]
        needed = [scenario.amplitude, *awarded, _EVENT_AMPLITUDE * bool(events)]
        scenario = scenario.but(amplitude=min(float(max(needed)), 1.0))

    wanted_kw = target_kw(baseline_kw, scenario.contract_amplitude, case.timeline.signal)
    warmed = partial(after_weather, earlier_c=plan.outdoor_c[first - DAY_STEPS : first + 1])
    others, shift = case.unenrolled, _ZERO - ticks.start
    moved = (replace(each, start=each.start + shift, end=each.end + shift) for each in events)
    return replace(
        case,
        scenario=scenario,
        timeline=replace(case.timeline, baseline_kw=baseline_kw, target_kw=wanted_kw),
        start=warmed(case.population, case.start),
        unenrolled=others and replace(others, start=warmed(others.population, others.start)),
        schedule=Schedule(None, tuple(moved)),
    )


def _earned(
    case: Case, controlled: Recording, plan: Plan, midnight: int | None, first: int
) -> tuple[dict[str, float], list[str]]:
    """The figures of the regulation, and what their settlement assumed."""
    baseline_kw, assigned_kw = (
        np.nan_to_num(controlled.series(name)) for name in ("baseline_kw", "assigned_kw")
    )
    owed_kw = baseline_kw - assigned_kw * case.signal.values[: controlled.ticks]
    settled = settle(
        owed_kw,
        controlled.series("power_kw"),
        baseline_kw,
        assigned_kw,
        first_tick=None if midnight is None else midnight + first,
        prices=None if midnight is None else plan.prices,
    )
    mwh = settled.assigned_kw * settled.awarded_ticks / TICKS_PER_HOUR / 1000
    figures = {
        "regulation_mwh": float(mwh.sum()),
        "paid_mwh": float(mwh @ settled.paid_scores),
        "revenue_usd": 0.0 if settled.revenue_usd is None else float(settled.revenue_usd.sum()),
    }
    return figures, list(settled.notes)


def _hot_water(controlled: Recording, free: Recording) -> dict[str, float]:
    starts, free_starts = (each.starts(each.ticks, of_heaters=True) for each in (controlled, free))
    cold_l, free_cold_l = (float(each.series("cold_l").sum()) for each in (controlled, free))
    return {
        "added_heater_starts": starts - free_starts,
        "added_cold_l": cold_l - free_cold_l,
        "uncontrolled_heater_starts": free_starts,
        "uncontrolled_cold_l": free_cold_l,
        "tap_l": float(free.series("tap_l").sum()),
    }


def _event_result(event: PeakEvent, day: Day, less_kw: Floats, first: int) -> EventResult:
    return EventResult(
        name=event.name,
        start=day.midnight + timedelta(seconds=event.start * TICK_S),
        hours=(event.end - event.start) / TICKS_PER_HOUR,
        asked_kw=event.reduction_kw,
        shed_kw=float(less_kw[event.start - first : event.end - first].mean()),
    )
