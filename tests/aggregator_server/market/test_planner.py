from itertools import groupby

import numpy as np
import pytest

from aggregator_server.market.commitments import Award, Schedule
from aggregator_server.market.planner import Planner
from aggregator_server.market.terms import Call, MarketState, Terms
from tests.aggregator_server.market.situations import MINUTE, follow


def awarded(*awards):
    return Planner(Terms(), Schedule(awards))


@pytest.mark.parametrize(
    ("planner", "call"),
    [
        (awarded(), Call(1.0, assigned_kw=50)),
        (awarded(Award(0, 900, 0.0)), Call(1.0)),
        (Planner(Terms(amplitude=0.0)), Call(1.0)),
        (Planner(), Call(1.0, assigned_kw=0.0)),
    ],
)
def test_with_no_award_there_is_no_target(planner, call):
    assert {(p.target_kw, p.assigned_kw) for p in follow(planner, range(50), call=call)} == {
        (None, 0)
    }


def test_an_award_is_entered_before_it_starts_and_left_gently():
    start, end = 5 * MINUTE, 10 * MINUTE
    plans = follow(awarded(Award(start, end, 60.0, 180.0)), range(20 * MINUTE), call=Call(1.0))
    phases = [phase for phase, _ in groupby(plan.phase for plan in plans)]
    assert phases == ["idle", "entering", "regulating", "leaving", "idle"]
    assert [tick for tick, plan in enumerate(plans) if plan.assigned_kw] == [*range(start, end)]
    assert [plan.target_kw for plan in plans[start:end]] == pytest.approx([120] * (end - start))
    targets_kw = [180.0, *(plan.target_kw for plan in plans if plan.target_kw)]
    assert np.abs(np.diff(targets_kw)).max() <= 60 / MINUTE + 1e-9
    assert targets_kw[-1] == pytest.approx(180)


def test_an_award_is_owed_even_when_the_signal_or_the_fleet_is_unknown():
    planner = awarded(Award(0, 900, 60.0))
    plan = planner.plan(MarketState(5, Call(), None))
    assert (plan.target_kw, plan.assigned_kw) == (None, 60)


def test_one_award_follows_another_with_no_easing():
    planner = awarded(Award(0, 100, 20.0, 180.0), Award(100, 200, 50.0, 190.0))
    plans = follow(planner, range(101), call=Call(-1.0))
    assert [plan.target_kw for plan in plans[-2:]] == pytest.approx([200, 240])
