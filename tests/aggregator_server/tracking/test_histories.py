import numpy as np
import pytest

from aggregator_server.tracking import bins
from aggregator_server.tracking.histories import Histories, internal_transitions
from aggregator_server.tracking.reference_fleet import reference_transitions


def test_moves_are_counted_from_column_to_row():
    history = Histories(
        position=np.array([[0.4], [0.6], [0.9], [1.0], [0.9], [0.8]]),
        on=np.array([[0], [0], [0], [1], [1], [1]], bool),
        since_s=np.array([[10], [12], [14], [0], [2], [4]]),
    )
    counts = history.count(intervals=2, lockout_s=4)
    assert np.argwhere(counts.T).tolist() == [[0, 1], [1, 1], [1, 6], [6, 2], [6, 6]]
    assert counts.sum() == 5


def test_unvisited_locked_bin_drifts_like_its_twin_and_unlocks_in_time():
    counts = np.zeros((8, 8), int)
    counts[0, 0], counts[1, 0] = 9000, 1000
    internal = internal_transitions(counts, lockout_s=20)
    assert internal[:, 0] == pytest.approx([0.9, 0.1, 0, 0, 0, 0, 0, 0])
    assert internal[:, 4] == pytest.approx([0.09, 0.01, 0, 0, 0.81, 0.09, 0, 0])
    assert internal.sum(axis=0) == pytest.approx(1)


@pytest.mark.parametrize(
    ("outdoor_c", "intervals", "lockout_s"),
    [(32, 5, 120), (33.3, 1, 0), (32, 64, 2), (-20, 5, 120), (60, 3, 3600), (21, 7, 180)],
)
def test_columns_sum_to_one_for_any_bins_and_weather(outdoor_c, intervals, lockout_s):
    internal = reference_transitions(outdoor_c, intervals, lockout_s)
    assert internal.shape == (4 * intervals, 4 * intervals)
    assert internal.min() >= 0
    assert internal.sum(axis=0) == pytest.approx(1)


@pytest.mark.parametrize("outdoor_c", [29, 32, 36])
def test_reference_model_runs_for_the_share_that_the_heat_balance_needs(outdoor_c):
    # The mean of (θa - setpoint) / (r pθ) over the paper's ranges.
    duty = (outdoor_c - 22.5) * np.log(2.5 / 1.5) * np.log(18 / 10) / 8
    shares = bins.steady_state(reference_transitions(outdoor_c, 5, 120))
    assert bins.running(5) @ shares == pytest.approx(duty, abs=0.03)
