import numpy as np
import pytest

from aggregator_server.tracking import aggregate, bins
from aggregator_server.tracking.reference_fleet import reference_transitions


def test_one_step_is_the_textbook_filter_with_a_perfect_second_output():
    internal = reference_transitions(32, 5, 120)
    start = np.full(20, 0.05)
    whole = bins.external_transitions(np.linspace(0, 0.2, 10)) @ internal
    process = np.diag([1.0] * 10 + [100.0] * 10)
    outputs, noise = np.array([bins.running(5), np.ones(20)]), [aggregate.MEASUREMENT_VARIANCE, 0]
    prior = whole @ process @ whole.T + process
    gain = prior @ outputs.T @ np.linalg.inv(outputs @ prior @ outputs.T + np.diag(noise))

    estimator = aggregate.BinFilter(start)
    estimator.predict(whole)
    estimator.correct(0.48)

    innovation = [0.48, 1] - outputs @ whole @ start
    assert estimator.estimate == pytest.approx(whole @ start + gain @ innovation)
    assert estimator.covariance == pytest.approx(prior - gain @ outputs @ prior, abs=1e-9)


@pytest.mark.parametrize("intervals", [1, 5, 12])
def test_estimate_stays_a_distribution_whatever_is_measured(intervals):
    rng = np.random.default_rng(intervals)
    internal = reference_transitions(32, intervals, 120)
    estimator = aggregate.BinFilter(bins.steady_state(internal))
    for _ in range(500):
        estimator.predict(bins.external_transitions(rng.random(2 * intervals)) @ internal)
        estimator.correct(rng.uniform(-0.2, 1.2))
        assert abs(estimator.estimate.sum() - 1) < 1e-9
        assert estimator.estimate.min() >= 0
    assert np.linalg.eigvalsh(estimator.covariance).min() > -1e-6


def test_constraint_repairs_an_estimate_that_does_not_sum_to_one():
    estimator = aggregate.BinFilter(np.full(20, 0.04))
    estimator.correct(0.5)
    assert estimator.estimate.sum() == pytest.approx(1)
