import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aggregator_server.tracking import bins
from aggregator_server.tracking.aggregate import switching_probabilities

SHARES = np.array([0.2, 0.1, 0.05, 0.15, 0.1, 0.1, *[0.05] * 6])


@given(st.integers(1, 12), st.integers(0, 2**32), st.floats(-1, 1))
def test_policy_moves_the_power_by_what_is_asked_or_by_all_there_is(intervals, seed, share):
    predicted = np.random.default_rng(seed).dirichlet(np.full(4 * intervals, 0.5))
    probabilities = switching_probabilities(predicted, share)
    after = bins.external_transitions(probabilities) @ predicted
    off, on = predicted[:intervals].sum(), predicted[intervals : 2 * intervals].sum()
    assert bins.running(intervals) @ (after - predicted) == pytest.approx(np.clip(share, -on, off))
    assert probabilities.min() >= 0 and probabilities.max() <= 1


@pytest.mark.parametrize(
    ("share", "expected"),
    [
        (0.1, [0, 0.5, 1, 0, 0, 0]),
        (-0.125, [0, 0, 0, 0, 0.25, 1]),
        (0.0, [0, 0, 0, 0, 0, 0]),
        (0.9, [1, 1, 1, 0, 0, 0]),
        (-0.9, [0, 0, 0, 1, 1, 1]),
    ],
)
def test_bins_about_to_switch_go_first_and_only_one_way(share, expected):
    assert switching_probabilities(SHARES, share) == pytest.approx(expected)


def test_empty_and_negative_bins_are_passed_through():
    predicted = np.array([0.4, -0.01, 0.0, *[0.61 / 9] * 9])
    assert switching_probabilities(predicted, 0.1) == pytest.approx([0.25, 1, 1, 0, 0, 0])
