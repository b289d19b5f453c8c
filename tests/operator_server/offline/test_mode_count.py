from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from device import wire
from feedersafe.ticks import TICK_S
from operator_server.offline.mode_count import Members, ModeCountController, cap_of, keep_bound
from operator_server.offline.safety_plan import Group, SafetyPlan
from simulator.engine.safety_planning import group_model
from simulator.engine.simulation import play
from simulator.scenario import load_scenario
from simulator.setup.case import Case
from simulator.setup.party_inputs import territory

MARGIN_S, LOCKOUT_S = 200, 120


def members(*units):
    """From (on, unlocked, time to the upper limit)."""
    on, unlocked, time_s = (np.array(column) for column in zip(*units, strict=True))
    return Members(on, unlocked, time_s <= MARGIN_S, time_s > LOCKOUT_S, time_s.astype(float))


def off(time_s, unlocked=True):
    return False, unlocked, time_s


def on(time_s, unlocked=True):
    return True, unlocked, time_s


@pytest.mark.parametrize(
    ("units", "cap", "started", "stopped"),
    [
        pytest.param([off(900), on(500)], 2, [], [], id="nobody in the margin"),
        pytest.param([off(190), off(50), off(900)], 1, [1], [], id="most urgent takes the place"),
        pytest.param([off(190), on(500), on(800)], 2, [0], [2], id="coolest counter-switches"),
        pytest.param([off(190), on(500), on(800, False)], 2, [0], [1], id="locked is no partner"),
        pytest.param([off(50), on(190)], 1, [], [], id="partner must be out of the margin"),
        pytest.param([off(50, False), off(190), on(800)], 1, [], [], id="partner is reserved"),
        pytest.param([off(50, False), off(190)], 1, [], [], id="place is reserved"),
        pytest.param(
            [off(50, False), off(190), on(800)], 2, [1], [], id="partner is reserved before place"
        ),
        pytest.param([on(300), on(900), on(600)], 1, [], [1, 2], id="excess is shed"),
        pytest.param([on(60), on(100)], 1, [], [], id="no stop that the thermostat would undo"),
    ],
)
def test_algorithm_1(units, cap, started, stopped):
    assert keep_bound(members(*units), cap) == (started, stopped)


def test_room_is_made_ahead_for_a_device_that_only_its_thermostat_can_start():
    group = members(off(30, unlocked=False), on(800))

    assert keep_bound(group, 1, notice_s=20) == ([], [])
    assert keep_bound(group, 1, notice_s=40) == ([], [1])


@given(
    st.lists(st.tuples(st.booleans(), st.booleans(), st.integers(1, 600)), min_size=1, max_size=12),
    st.integers(0, 12),
)
def test_orders_respect_lockouts_and_never_add_to_an_excess(units, cap):
    group = members(*units)

    entering, leaving = keep_bound(group, cap)

    assert len({*entering, *leaving}) == len(entering) + len(leaving)
    assert group.unlocked[entering + leaving].all()
    assert not group.capped[entering].any()
    assert (group.capped & group.can_rest)[leaving].all()
    before = group.capped.sum()
    assert before + len(entering) - len(leaving) <= max(cap, before)


@cache
def random_groups(seed, profile="paper"):
    """Groups of both sides at their tightest bounds, run beside a working aggregator."""
    case = Case.prepare(load_scenario(seed=seed, profile=profile, safety="mode-count"))
    model, rng = group_model(case, case.sites[0]), np.random.default_rng(seed)
    sizes = [*rng.integers(2, 9, 18), 20, 20]
    parts = np.split(rng.permutation(len(case.population)), np.cumsum(sizes))[:-1]
    drawn = (Group(tuple(p.tolist()), 0, ("upper", "lower")[n % 2]) for n, p in enumerate(parts))
    runs = dict(filter(None, map(model.tightest, drawn)))
    assert {group.side for group in runs} == {"upper", "lower"}
    assert len(runs) >= 10
    return case, model, runs, run(case, runs)


def run(case, groups):
    plan = SafetyPlan(tuple(groups))
    return play(case, [ModeCountController(territory(case, case.sites[0]), plan)])


def beyond(recording, group):
    """By how many the group is beyond its bound, in each tick."""
    count = recording.on_count(np.array(group.devices))
    return count - group.bound if group.side == "upper" else group.bound - count


SEEDS = pytest.mark.parametrize("seed", [0, 1, 2])


@SEEDS
def test_feasible_bound_is_kept_in_every_tick(seed):
    case, _, groups, recording = random_groups(seed)

    assert [group for group in groups if beyond(recording, group).max() > 0] == []
    capped_at_first = {
        g: np.count_nonzero(case.start.on[list(g.devices)] == (g.side == "upper")) for g in groups
    }
    assert any(count > cap_of(group) for group, count in capped_at_first.items())


@SEEDS
def test_members_are_switched_by_the_operator_after_a_lockout_and_never_by_the_aggregator(seed):
    _, _, groups, recording = random_groups(seed)
    tick, house, _, cause = recording.switches

    causes = set()
    for device in SafetyPlan(tuple(groups)).devices:
        own = house == device
        causes.update(cause[own].tolist())
        rest_s = np.diff(tick[own]) * TICK_S
        assert (rest_s[cause[own][1:] == wire.OPERATOR] >= LOCKOUT_S).all()
    assert wire.OPERATOR in causes
    assert wire.AGGREGATOR not in causes


@SEEDS
def test_model_gives_the_count_that_the_devices_have(seed):
    _, _, runs, recording = random_groups(seed)

    agree = [on.sum(axis=1) == recording.on_count(np.array(g.devices)) for g, on in runs.items()]

    assert np.mean(agree) > 0.99


@SEEDS
def test_bound_is_never_far_looser_than_the_duty_cycles(seed):
    _, model, groups, _ = random_groups(seed)

    slack = [cap_of(group) - model.first_cap(group) for group in groups]

    assert np.median(slack) <= 0
    assert max(slack) <= 2


def test_bound_one_tighter_does_not_hold():
    case, _, groups, _ = random_groups(0)
    tighter = [
        replace(group, bound=group.bound + (-1 if group.side == "upper" else 1))
        for group in groups
        if cap_of(group) > 1
    ]

    recording = run(case, tighter)

    assert tighter
    assert all(beyond(recording, group).max() > 0 for group in tighter)


def test_bound_is_nearly_always_kept_over_poor_links_with_rough_sensors():
    case, model, groups, recording = random_groups(0, "field")
    only_blocked = run(case, [replace(group, bound=None) for group in groups])

    share = np.mean([beyond(recording, group) > 0 for group in groups])

    assert all(cap_of(group) >= model.first_cap(group) for group in groups)
    assert share < 0.02
    assert np.mean([beyond(only_blocked, group) > 0 for group in groups]) > 5 * share
