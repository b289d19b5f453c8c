"""The tree's solver against the textbook's dense formulas."""

import numpy as np
import pytest

from operator_server.estimation.least_squares import UNREAD, Problem, Tree, solve
from operator_server.feeder_model import feeder_model
from simulator.setup.party_inputs import territory
from tests.operator_server.estimation.true_feeder import case


@pytest.fixture(scope="module")
def radial():
    return feeder_model(territory(case(), case().sites[0])).radial


def dense(tree, problem):
    """f, v and the errors' part of v, and the variances of f and v. The unknowns are x and e."""
    count = len(tree)
    feeds = np.eye(count)
    for node in range(1, count):
        feeds[:, node] += feeds[:, tree.parent[node]]
    feeds[0], nothing = 0, np.zeros((count, count))
    flows = np.hstack([feeds, nothing])
    voltages = np.hstack([feeds.T * tree.pu_per_kw @ feeds, feeds.T])
    every = np.vstack([flows, voltages])
    prior = np.concatenate([problem.load_kw2, problem.error_pu2])
    values = np.concatenate([problem.flow_kw, problem.voltage_pu])
    noise = np.concatenate([problem.flow_kw2, problem.voltage_pu2])
    read = noise < UNREAD
    rows = every[read]
    gain = np.linalg.solve(rows * prior @ rows.T + np.diag(noise[read]), rows * prior).T
    mean = gain @ values[read]
    variance = every**2 @ prior - np.sum((every @ gain) * (every * prior @ rows.T), axis=1)
    return flows @ mean, voltages @ mean, feeds.T @ mean[count:], *variance.reshape(2, -1)


@pytest.mark.parametrize("share", [0, 0.05, 0.9])
def test_it_gives_the_dense_solution_and_its_variances(radial, share):
    tree, rng = Tree(radial), np.random.default_rng(1)
    count = len(tree)

    def readings(size, noise):
        read = (rng.random(count) < share) & (np.arange(count) > 0)
        return rng.normal(0, size, count), np.where(read, rng.uniform(0.5, 2) * noise**2, UNREAD)

    load_kw2 = tree.at_nodes(rng.uniform(0.1, 9, len(tree.meter_node)))
    error_pu2 = rng.uniform(0, 1e-6, count) * (np.arange(count) > 0)
    problem = Problem(load_kw2, error_pu2, *readings(5, 0.5), *readings(0.01, 0.001))
    fit = solve(tree, problem)
    found = fit.flow_kw, fit.voltage_pu, fit.error_pu, fit.flow_kw2, fit.voltage_pu2
    for own, expected in zip(found, dense(tree, problem), strict=True):
        assert own == pytest.approx(expected, rel=1e-5, abs=1e-7 * abs(expected).max())


def test_its_response_is_the_radial_models_on_the_loaded_phase(radial):
    tree = Tree(radial)
    meter_kw = 1.0 * (radial.sections.meter_phase == 0)
    flow_kw, voltage_pu = tree.response(meter_kw)
    assert flow_kw[tree.head_nodes].tolist() == [meter_kw.sum(), 0, 0]
    expected = radial.apply(meter_kw)[: len(meter_kw)] * meter_kw
    assert voltage_pu[tree.meter_node] == pytest.approx(expected)
