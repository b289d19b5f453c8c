import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aggregator_server.tracking import bins
from aggregator_server.tracking.reference_fleet import reference_transitions


def test_bins_follow_the_cycle_with_the_locked_ones_last():
    position = np.array([0.1, 0.9, 0.9, 0.1, 0.1, 0.9, -0.2, 1.0])
    on = np.array([0, 0, 1, 1, 0, 1, 0, 0], bool)
    locked = np.array([0, 0, 0, 0, 1, 1, 0, 0], bool)
    assert bins.bin_of(position, on, locked, 5).tolist() == [0, 4, 5, 9, 10, 15, 0, 4]


def test_external_transitions_are_the_papers_matrix():
    expected = np.eye(8)
    expected[:, :4] = [
        [0.9, 0, 0, 0],
        [0, 0.8, 0, 0],
        [0, 0, 0.7, 0],
        [0, 0, 0, 0.6],
        [0, 0, 0, 0.4],
        [0, 0, 0.3, 0],
        [0, 0.2, 0, 0],
        [0.1, 0, 0, 0],
    ]
    assert bins.external_transitions(np.array([0.1, 0.2, 0.3, 0.4])) == pytest.approx(expected)


@given(st.lists(st.floats(0, 1), min_size=10, max_size=10))
def test_columns_of_a_sum_to_one_under_any_broadcast(probabilities):
    whole = bins.external_transitions(np.array(probabilities)) @ reference_transitions(32, 5, 120)
    assert whole.min() >= 0
    assert whole.sum(axis=0) == pytest.approx(1)


def test_steady_state_is_left_as_it_is():
    internal = reference_transitions(32, 5, 120)
    shares = bins.steady_state(internal)
    assert shares.sum() == pytest.approx(1)
    assert internal @ shares == pytest.approx(shares)


@pytest.mark.parametrize(("asked", "given_share"), [(0.3, 0.3), (-0.1, 0), (1.2, 1)])
def test_rescaling_gives_a_distribution_with_that_share_on(asked, given_share):
    shares = bins.with_running_share(np.array([0.9, -0.1, 0.2, 0.0]), asked)
    assert shares.min() >= 0
    assert shares.sum() == pytest.approx(1)
    assert bins.running(1) @ shares == pytest.approx(given_share)
