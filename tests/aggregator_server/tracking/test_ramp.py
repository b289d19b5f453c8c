from dataclasses import replace

import numpy as np
import pytest

from aggregator_server.tracking.ramp import RampLimit, Wariness, largest_request_kw
from tests.aggregator_server.fleets import FACTS

LIMITED = replace(FACTS, ramp_kw=400)


def test_largest_request_seldom_breaks_the_ramp_by_chance():
    probability = largest_request_kw(LIMITED) / 5 / 1300
    moved_kw = 5 * np.random.default_rng(0).binomial(1300, probability, 100_000)
    assert 0 < np.mean(moved_kw > 400) < 0.01


def test_with_no_contract_there_is_no_limit():
    assert RampLimit(FACTS).largest_probability(on=True) == 1


def test_power_just_switched_is_locked_until_the_lockout_ends():
    limit = RampLimit(LIMITED)
    for total_kw in (4000, 4300, 4100):
        limit.observe(total_kw)
    assert (limit.free_kw(on=True), limit.free_kw(on=False)) == pytest.approx((5700, 3800))
    for _ in range(60):
        limit.observe(4100)
    assert (limit.free_kw(on=True), limit.free_kw(on=False)) == pytest.approx((5900, 4100))


def test_meters_coming_into_view_lock_nothing():
    limit = RampLimit(LIMITED)
    limit.observe(300)
    limit.observe(4000)
    assert limit.jumped
    assert limit.free_kw(on=False) == 4000


@pytest.mark.parametrize(("answer_kw", "suspected_again"), [(290, True), (60, False)])
def test_fleet_that_answers_weakly_was_spent_and_not_deaf(answer_kw, suspected_again):
    limit, wariness = RampLimit(LIMITED), Wariness()

    def wary_after(ticks, total_kw):
        for _ in range(ticks):
            limit.observe(total_kw)
            wary = wariness.update(limit, informed=False)
            wariness.sent(np.zeros(10), expected_kw=300)
        return wary

    assert wary_after(10, 4000)
    assert not wary_after(1, 4000 + answer_kw)
    assert wary_after(30, 4000 + answer_kw) == suspected_again
