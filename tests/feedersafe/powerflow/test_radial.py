import numpy as np
import pytest

from feedersafe.feeder import read_feeder
from feedersafe.powerflow import Network
from feedersafe.powerflow.radial import RadialModel, Sections


def models(feeder):
    network, kva = Network(feeder), np.array([meter.planning_kva for meter in feeder.meters])
    network.settle(kva)
    exact = network.linearise(kva, 0.97)
    return RadialModel(Sections(feeder, network.points), exact, np.ones(len(kva))), exact


@pytest.mark.parametrize(
    "path", [None, "gridlabd/R1-12.47-2.glm", "opendss/ieee123/IEEE123Master.dss"]
)
def test_no_effect_on_a_voltage_is_understated_by_a_tenth(path, request):
    source = request.getfixturevalue("data") / "feeders" / path if path else "builtin"
    tree, exact = models(read_feeder(source, place_homes="ieee" in str(path)))
    meters = np.arange(0, len(tree.own_per_kw), 5)
    rows, true = np.array([tree.row(meter) for meter in meters]), exact.rows(meters)
    own = tree.own_per_kw[meters] / true[np.arange(len(meters)), meters]
    assert 0.92 < own.min() <= own.max() < 1.3
    for side in (np.minimum, np.maximum):
        assert side(rows, 0).sum(axis=1) == pytest.approx(side(true, 0).sum(axis=1), rel=0.09)


def test_product_rows_and_variance_are_those_of_one_matrix():
    tree, exact = models(read_feeder("builtin"))
    matrix = np.array([tree.row(point) for point in range(len(exact.base.values))])
    meter_kw = np.random.default_rng(0).normal(size=matrix.shape[1])
    assert tree.apply(meter_kw) == pytest.approx(matrix @ meter_kw)
    assert tree.variance(meter_kw**2) == pytest.approx(matrix**2 @ meter_kw**2)
    flows, ones = slice(matrix.shape[1], None), np.ones(matrix.shape[1])
    assert tree.apply(ones)[flows] == pytest.approx(exact.apply(ones)[flows], rel=0.1, abs=2e-3)
