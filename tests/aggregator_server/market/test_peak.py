import json
from dataclasses import replace
from itertools import groupby

import pytest

from aggregator_server.market.commitments import Award, PeakEvent, Schedule
from aggregator_server.market.planner import Planner
from aggregator_server.market.terms import Call, MarketState, Terms
from tests.aggregator_server.market.situations import (
    BASELINE_KW,
    MINUTE,
    fleet_at,
    follow,
    room_of,
)

START, END = 40 * MINUTE, 60 * MINUTE
EVENT = PeakEvent(START, END, 50.0)
#: Homes in the middle of a range that has been widened by 1 °C.
WARM = {"temperature_c": 22.5, "high_uc": 24_000_000}


def planner_for(*events, awards=(), allowance_c=2.0):
    return Planner(Terms(event_allowance_c=allowance_c), Schedule(awards, events))


def test_an_event_is_pre_cooled_for_held_steady_and_recovered_from():
    plans = follow(planner_for(EVENT), range(170 * MINUTE))
    phases = [phase for phase, _ in groupby(plan.phase for plan in plans)]
    assert phases == ["idle", "pre-cooling", "event", "recovering", "leaving", "idle"]
    assert plans[START - 5 * MINUTE].target_kw == pytest.approx(1.1 * BASELINE_KW, rel=0.01)
    held_kw = [plan.target_kw for plan in plans[START:END]]
    assert held_kw == pytest.approx([BASELINE_KW - 50] * (END - START), rel=0.01)


def test_every_notice_names_the_same_end_and_none_comes_before_the_start():
    plans = follow(planner_for(EVENT), range(END + 5))
    notices = {tick: plan.notice for tick, plan in enumerate(plans) if plan.notice}
    assert min(notices) == START
    assert {tick + ticks for tick, (_, ticks, _) in notices.items() if ticks} == {END}


@pytest.mark.parametrize(("room_kw", "extra_kw"), [(500, 0.15 * BASELINE_KW), (10, 10), (0, 0)])
def test_warm_homes_recover_no_faster_than_the_ceiling_or_the_feeder_allows(room_kw, extra_kw):
    planner, cool, warm = planner_for(EVENT), fleet_at(), fleet_at(**WARM)
    follow(planner, range(START), cool, summary=room_of(cool, room_kw))
    plans = follow(planner, range(START, END + 15 * MINUTE), warm, summary=room_of(warm, room_kw))
    most_kw = max(plan.target_kw for plan in plans)
    assert most_kw == pytest.approx(BASELINE_KW + extra_kw, rel=0.01)


def test_a_cancelled_event_ends_at_once_for_the_thermostats_and_the_power_climbs_slowly():
    planner, now = planner_for(EVENT), START + 5 * MINUTE + 1
    follow(planner, range(now))
    planner.schedule = Schedule(())
    plans = follow(planner, range(now, now + 2 * MINUTE))
    assert (plans[0].phase, plans[0].notice[1]) == ("recovering", 0)
    assert plans[-1].target_kw < BASELINE_KW - 30


def test_an_event_takes_the_fleet_from_an_award_which_is_still_owed():
    planner = planner_for(EVENT, awards=(Award(0, END, 40.0),))
    plan = follow(planner, range(START + 10), call=Call(-1.0))[-1]
    assert plan.target_kw == pytest.approx(BASELINE_KW - 50, rel=0.01)
    assert plan.assigned_kw == 40
    assert planner.offer.regulation_kw == 0


def test_it_can_keep_only_what_the_occupants_allow():
    def can_keep(reduction_kw, allowance_c):
        planner = planner_for(allowance_c=allowance_c)
        follow(planner, range(10), fleet_at(low_uc=21_700_000, high_uc=22_300_000))
        return planner.can_keep(PeakEvent(START, START + 60 * MINUTE, reduction_kw))

    assert [can_keep(50, 2.0), can_keep(50, 0.0), can_keep(170, 2.0)] == [True, False, False]
    assert not planner_for().can_keep(EVENT)


def held_share(outlook_c, minutes=240, room_kw=500, **terms):
    planner = planner_for(PeakEvent(START, START + minutes * MINUTE), **terms)
    fleet, call = fleet_at(), Call(outlook_c=outlook_c)
    ticks = range(START - 5 * MINUTE, START + 1)
    plan = follow(planner, ticks, fleet, call, room_of(fleet, room_kw))[-1]
    return 1 - plan.target_kw / plan.baseline_kw


def test_by_default_it_sheds_deeper_the_more_the_homes_can_hold_and_the_evening_can_repay():
    cooling = (32, 32, 32, 32, 30, 28, 26, 25, 24)
    assert held_share(cooling, allowance_c=4) > 1.5 * held_share(cooling, allowance_c=1)
    assert held_share(cooling, 60) > 1.5 * held_share(cooling)
    assert held_share(cooling, allowance_c=4) > 1.2 * held_share((), allowance_c=4)
    assert held_share((), room_kw=5) < 0.5 * held_share(())


def test_the_plan_leaves_a_margin_for_the_homes_that_will_override(monkeypatch):
    cooling = (32, 32, 32, 32, 26, 24)
    planned = held_share(cooling)
    monkeypatch.setattr("aggregator_server.market.depth.OVERRIDES_PER_C_HOUR", 0)
    assert planned == pytest.approx(0.78 * held_share(cooling), rel=0.02)


def test_homes_that_near_their_allowance_early_shed_less_unless_the_reduction_is_named():
    def shed_kw(warmer_c, reduction_kw=None):
        planner, near_the_end = planner_for(PeakEvent(START, END, reduction_kw)), END - 2 * MINUTE
        follow(planner, range(START + 1))
        warm = fleet_at(22 + warmer_c, high_uc=25_000_000)
        plan = follow(planner, range(START + 1, near_the_end), warm)[-1]
        return plan.baseline_kw - plan.target_kw

    assert shed_kw(1.6) == pytest.approx(shed_kw(0))
    assert shed_kw(1.89) == pytest.approx(0.7 * shed_kw(0), rel=0.03)
    assert shed_kw(2.5) == pytest.approx(0.4 * shed_kw(0))
    assert shed_kw(2.5, 50.0) == pytest.approx(50)


def test_with_a_cooler_evening_ahead_neither_pre_cooling_nor_recovery_makes_a_new_peak():
    planner, call = planner_for(EVENT), Call(outlook_c=(30, 27, 25, 24))
    plans = follow(planner, range(START), call=call)
    plans += follow(planner, range(START, END + 15 * MINUTE), fleet_at(**WARM), call)
    later = follow(planner, range(len(plans), len(plans) + 10), fleet_at(22.5, 29.0), call)[-1]
    most_kw = max(plan.target_kw for plan in plans[15 * MINUTE :])
    assert most_kw == pytest.approx(1.05 * BASELINE_KW, rel=0.01)
    assert 1.3 * later.baseline_kw < later.target_kw <= most_kw


def test_a_stepped_event_is_held_step_by_step_and_judged_by_its_deepest():
    event = PeakEvent(START, END, 20.0, steps=((START + 10 * MINUTE, 60.0),))
    plans = follow(planner := planner_for(event), range(END))
    shed_kw = [BASELINE_KW - plans[START + n * MINUTE].target_kw for n in (9, 10)]
    assert shed_kw == pytest.approx([20, 60], abs=1)
    later = replace(event, start=END + MINUTE, end=END + 60 * MINUTE)
    assert planner.can_keep(later)
    assert not planner.can_keep(
        replace(later, steps=((later.end - 1, planner.most_kw(later) + 1),))
    )


def test_the_first_version_of_a_snapshot_goes_on_at_its_own_reduction():
    planner = planner_for(PeakEvent(START, END))
    planner.restore(
        {"start": START, "end": END, "most_kw": 70.0, "reduction_kw": 40.0, "width_c": 2}
    )
    plan = follow(planner, range(START + MINUTE, START + 5 * MINUTE))[-1]
    assert plan.target_kw == pytest.approx(BASELINE_KW - 40, rel=0.01)


def test_a_restart_in_mid_event_goes_on_from_the_ranges_as_they_were():
    before, after, now = planner_for(EVENT), planner_for(EVENT), START + 10 * MINUTE
    follow(before, range(now))
    after.restore(json.loads(json.dumps(before.snapshot())))
    ticks = range(now, now + 5 * MINUTE + 1)
    one, other = (follow(each, ticks, fleet_at(**WARM))[-1] for each in (before, after))
    assert (other.target_kw, other.notice) == (one.target_kw, one.notice)


@pytest.mark.parametrize("damage", [{"end": "soon"}, {"most_kw": float("nan")}, {"other": 1}])
def test_a_damaged_snapshot_is_refused(damage):
    with pytest.raises(ValueError, match=next(iter(damage))):
        Planner().restore({"start": 1, "end": 2, "most_kw": 3.0} | damage)


def test_a_tracker_that_hears_no_device_widens_by_the_time_shed_and_bounds_the_recovery():
    def plans(minutes, total_kw):
        end = START + minutes * MINUTE
        planner, call = planner_for(PeakEvent(START, end)), Call(baseline_kw=200.0)
        ticks = range(START, end + 15 * MINUTE)
        return [planner.plan(MarketState(tick, call, total_kw)) for tick in ticks]

    short, long = plans(10, 100.0), plans(60, 300.0)
    widest_mc = [max(plan.notice[0] for plan in each if plan.notice) for each in (short, long)]
    assert widest_mc[0] < 500 < 1000 < widest_mc[1] < 2000
    assert (short[-1].target_kw, long[-1].target_kw) == pytest.approx((200, 230))
    assert plans(10, 210.0)[-1].target_kw is None


def test_the_recovery_goes_on_while_the_homes_are_warm_but_not_for_ever():
    planner, warm = planner_for(EVENT), fleet_at(22.5)
    follow(planner, range(END))
    plans = follow(planner, range(END, END + 6 * 60 * MINUTE, MINUTE), warm)
    assert [plans[minute].phase for minute in (30, 180, -1)] == ["recovering", "recovering", "idle"]
