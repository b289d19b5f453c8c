import numpy as np
import pytest

from operator_server.feeder_model import feeder_model
from operator_server.online.sensitivities import LINE
from tests.operator_server.online.parts import dense, feeder_with

METERS = tuple(range(0, 300, 3))


def test_the_two_parts_add_up_to_the_power_flows_own_derivative():
    known, limits = feeder_with(METERS)
    exact = feeder_model(known).exact.rows(limits.point)[:, METERS] * limits.sign[:, None]
    near, far = dense(limits)
    largest = abs(exact).max(axis=1, keepdims=True)
    assert (abs(near + far - exact) <= 0.12 * largest + 1e-6)[limits.kind != LINE].all()
    # A line is taken to be fully loaded, since only then does its voltage matter.
    lines = (limits.kind == LINE) & near.any(axis=1)
    assert (near + far >= exact - 0.12 * largest - abs(far))[lines].all()


def test_the_trees_products_are_those_of_the_dense_rows():
    limits, rng = feeder_with(METERS)[1], np.random.default_rng(0)
    (near, far), loads_kw = dense(limits), rng.normal(size=(len(METERS), 3))
    assert limits.on_trunk.any()
    assert np.array(limits.apply(loads_kw)) == pytest.approx(np.array([near, far]) @ loads_kw)
    variance_kw2 = rng.uniform(1, 5, len(METERS))
    assert limits.far_spread(variance_kw2) == pytest.approx(
        np.sqrt(far**2 @ variance_kw2), rel=0.01
    )
    assert limits.one_device(np.full(len(METERS), 5.0)) == pytest.approx(5 * abs(near).max(axis=1))


def test_only_the_homes_on_its_own_transformer_are_near_a_meter():
    limits = feeder_with(tuple(range(300)))[1]
    neighbours = np.count_nonzero(dense(limits)[0][limits.kind < LINE], axis=1)
    assert (neighbours == 6).all()
