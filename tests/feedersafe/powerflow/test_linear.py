import numpy as np
import pytest

from feedersafe.powerflow import Network
from tests.feedersafe.powerflow.feeders import planning, small_feeder

FEEDER = small_feeder("new Load.cvr bus1=n1 kv=12.47 kw=900 kvar=300 model=4 cvrwatts=0.7")
LOAD = 2 * planning(FEEDER)
KVA_PER_KW = complex(1, np.tan(np.arccos(0.97)))
CONTROLS = ([2, 5, -1], [True, False])


def placed(feeder, engine):
    network = Network(feeder, engine)
    network.set_controls(*CONTROLS)
    return network


def readings(solved):
    return np.concatenate([solved.values, solved.regulator_v, solved.capacitor_reading])


def finite_differences(feeder):
    """[readings, meters], from OpenDSS alone."""
    network = placed(feeder, "opendss")
    return np.transpose(
        [
            readings(network.solve(LOAD + nudge)) - readings(network.solve(LOAD - nudge))
            for nudge in 0.5 * KVA_PER_KW * np.eye(len(LOAD))
        ]
    )


def assert_rows_close(rows, expected, share):
    assert (np.abs(rows - expected) <= share * np.abs(expected).max(axis=1, keepdims=True)).all()


@pytest.mark.parametrize("engine", ["fast", "opendss"])
def test_rows_match_finite_differences(engine):
    linear = placed(FEEDER, engine).linearise(LOAD, 0.97)
    rows = np.vstack([linear.rows(range(len(linear.base.values))), linear.control_rows()])
    assert_rows_close(rows, finite_differences(FEEDER), 0.002)


def test_rows_are_near_for_a_feeder_that_the_fast_engine_cannot_step():
    feeder = small_feeder("new Generator.sun bus1=n3 kv=12.47 kw=500 pf=1")
    network = placed(feeder, "fast")
    assert network.engine == "opendss"
    points = range(len(network.points.names))
    rows = network.linearise(LOAD, 0.97).rows(points)
    assert_rows_close(rows, finite_differences(feeder)[points], 0.01)


def test_apply_is_the_product_with_the_rows():
    linear = placed(FEEDER, "fast").linearise(LOAD, 0.97)
    delta_kw = np.random.default_rng(0).normal(0, 3, len(LOAD))
    first = linear.apply(delta_kw)
    assert first == pytest.approx(linear.rows(range(len(first))) @ delta_kw, rel=1e-3, abs=1e-7)
    assert (linear.apply(delta_kw) == first).all()
    assert not linear.apply(0 * delta_kw).any()
    assert linear.rows([]).shape == (0, len(LOAD))


def test_row_does_not_depend_on_the_one_before_it():
    linear = Network(small_feeder("open Line.s3a 1")).linearise(LOAD, 0.97)
    points = np.random.default_rng(0).permutation(len(linear.base.values))
    alone = np.vstack([linear.rows([point]) for point in points])
    assert_rows_close(linear.rows(points), alone, 1e-4)


def test_control_steps_match_moving_each_control():
    steps = placed(FEEDER, "fast").linearise(LOAD, 0.97).control_steps()
    network = placed(FEEDER, "opendss")
    before = readings(network.solve(LOAD))
    taps, closed = CONTROLS
    moved = [(taps + one, closed) for one in np.eye(3, dtype=int)]
    moved += [(taps, closed ^ one) for one in np.eye(2, dtype=bool)]
    changes = np.hstack([steps.values, steps.regulator_v, steps.capacitor_reading])
    for position, change in zip(moved, changes, strict=True):
        network.set_controls(*position)
        assert before + change == pytest.approx(readings(network.solve(LOAD)), rel=1e-5)


def test_linearising_does_not_change_what_the_network_solves_next():
    plain, probed = placed(FEEDER, "fast"), placed(FEEDER, "fast")
    plain.step(LOAD)
    probed.step(LOAD)
    probed.linearise(0.5 * LOAD, 0.97).control_steps()
    assert (plain.step(1.1 * LOAD).values == probed.step(1.1 * LOAD).values).all()


def test_meter_cut_off_from_the_source_moves_nothing():
    network = Network(small_feeder("open Line.s3a 1"))
    rows = network.linearise(LOAD, 0.97).rows(range(len(network.points.names)))
    assert np.isfinite(rows).all()
    assert not rows[:, network.points.names.index("m3a")].any()
