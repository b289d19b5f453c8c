import numpy as np
import pytest

from feedersafe.feeder import builtin_feeder
from feedersafe.powerflow import Network
from feedersafe.powerflow.limits import Limits
from operator_server.online.sensitivities import MAX_NEAR, NEAR_SHARE, Sensitivities


def test_each_row_is_split_into_near_devices_and_sums_over_the_rest():
    feeder = builtin_feeder("builtin")
    network = Network(feeder)
    model = network.linearise(np.array([m.planning_kva for m in feeder.meters]), 0.97)
    # Some meters get several devices, and some none.
    random = np.random.default_rng(0)
    meters, power_kw = random.integers(len(feeder.meters), size=400), random.uniform(3, 7, 400)
    limits = Limits.of(network.points, 0.95, 1.05)
    found = Sensitivities(model, limits, model.base.values, meters, power_kw)

    per_kw = found.sign[:, None] * model.rows(found.point)[:, meters]
    assert {0} < set(np.diff(found.near.start))
    for c, row in enumerate(per_kw):
        strength = row / row[abs(row).argmax()]
        near = found.near.device[found.entries(c)]
        if len(near):
            assert strength[near].min() > NEAR_SHARE - 1e-3
            assert np.delete(strength, near).max() < NEAR_SHARE + 1e-3
            effect = found.near.effect[found.entries(c)]
            assert effect == pytest.approx((row * power_kw)[near], rel=1e-3)
        else:
            assert np.count_nonzero(strength >= NEAR_SHARE) > MAX_NEAR
        row[near] = 0
    total_kw = power_kw.sum()
    assert found.mean_per_kw == pytest.approx(per_kw @ power_kw / total_kw, rel=1e-2)
    assert found.variance_per_kw == pytest.approx(per_kw**2 @ power_kw**2 / total_kw, rel=1e-2)
    assert found.largest == pytest.approx(abs(per_kw).max(axis=1) * power_kw.max(), rel=1e-2)
