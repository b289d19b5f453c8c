import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simulator.season.sampling import draw_strata, total

EVERY = np.ones(92, bool)


@given(st.lists(st.just(0.0) | st.floats(1e-6, 1e6), min_size=1, max_size=60), st.integers(2, 20))
def test_every_day_with_a_weight_is_in_one_stratum_that_can_estimate_it(weights, count):
    weights = np.array(weights)
    strata = draw_strata(weights, count, np.random.default_rng(0))
    members = sorted(day for stratum in strata for day in np.concatenate(stratum))
    assert members == np.flatnonzero(weights).tolist()
    assert sum(len(stratum.simulated) for stratum in strata) == min(count, len(members))
    assert all(len(simulated) >= 2 for simulated, estimated in strata if len(estimated))


def test_day_that_outweighs_the_rest_is_always_simulated():
    weights = np.r_[np.ones(50), 40.0]
    for seed in range(20):
        assert 50 in draw_strata(weights, 6, np.random.default_rng(seed))[0].simulated


@pytest.mark.parametrize("counted", [EVERY, np.arange(92) < 30])
def test_error_covers_the_true_total_about_19_times_in_20(counted):
    rng, covered = np.random.default_rng(1), []
    for _ in range(400):
        x = rng.gamma(2, size=92)
        y = x * (1 + 0.1 * x) + 0.2 * np.sqrt(x) * rng.standard_normal(92)
        strata = draw_strata(x, 12, rng)
        known = np.isin(np.arange(92), np.concatenate([each.simulated for each in strata]))
        value, error = total(strata, x, y * known, counted)
        covered.append(abs(value - y[counted].sum()) <= error)
    assert 0.91 <= np.mean(covered) <= 0.99


def test_total_of_every_day_is_exact():
    x, y = np.random.default_rng(2).random((2, 92))
    strata = draw_strata(x, 92, np.random.default_rng(0))
    assert total(strata, x, y, EVERY) == (pytest.approx(y.sum()), 0.0)
