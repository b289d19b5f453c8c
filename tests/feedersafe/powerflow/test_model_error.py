import numpy as np
import pytest

from feedersafe.errors import InputError
from feedersafe.feeder import read_feeder
from feedersafe.feeder.builtin import DESIGNS
from feedersafe.feeder.topology import Topology
from feedersafe.powerflow import Network, with_impedance_error
from feedersafe.powerflow.model_error import with_wrong_meters, with_wrong_phases
from tests.feedersafe.powerflow.feeders import planning, small_feeder


@pytest.fixture(scope="module")
def feeder():
    return read_feeder(next(iter(DESIGNS)))


def transformers(feeder):
    tree = Topology(feeder)
    paths = (tree.path_to_source(meter.bus) for meter in feeder.meters)
    return np.array([next(b.name for b in path if b.kind == "transformer") for path in paths])


def test_a_bias_scales_every_line_besides_its_random_error():
    scale = with_impedance_error(small_feeder(), 0.1, seed=1, bias=-0.2).impedance_scale
    assert sorted(set(scale.values())) == pytest.approx([0.72, 0.88])
    assert set(with_impedance_error(small_feeder(), 0, 1, 0.5).impedance_scale.values()) == {1.5}
    with pytest.raises(InputError, match="bias"):
        with_impedance_error(small_feeder(), 0, 1, -1)


def test_a_wrong_meters_load_is_on_a_neighbouring_transformer_of_its_phase(feeder):
    wrong = with_wrong_meters(feeder, 0.1, np.random.default_rng(0))
    moved = transformers(wrong) != transformers(feeder)
    assert np.average(moved, weights=[m.houses for m in feeder.meters]) == pytest.approx(0.1, 0.05)
    assert Topology(wrong).meter_phases == Topology(feeder).meter_phases
    network, meter = Network(wrong), moved.argmax()
    assert network.points.names == Network(feeder).points.names
    values = network.solve(20.0 * (np.arange(len(moved)) == meter)).values
    values -= network.solve(planning(wrong) * 0).values
    heaviest = network.points.transformers.start + values[network.points.transformers].argmax()
    assert network.points.names[heaviest] == transformers(wrong)[meter]


def test_a_wrong_phases_load_is_on_that_phase_of_the_power_flow(feeder):
    wrong = with_wrong_phases(feeder, 0.1, np.random.default_rng(0))
    phases = np.array(Topology(wrong).meter_phases)
    moved, names = phases != np.array(Topology(feeder).meter_phases), transformers(wrong)
    assert len(set(names[moved])) == round(0.1 * len(set(names)))
    network = Network(wrong)
    assert network.points.names == Network(feeder).points.names
    network.solve(planning(wrong) * 0)
    before_kw = network.head().kva.real
    network.solve(20.0 * (np.arange(len(moved)) == moved.argmax()))
    assert "ABC"[(network.head().kva.real - before_kw).argmax()] == phases[moved.argmax()]
