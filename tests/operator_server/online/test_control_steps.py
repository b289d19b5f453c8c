from dataclasses import replace

import numpy as np
import pytest

from operator_server.online.control_steps import ControlSteps
from tests.operator_server.online.parts import feeder_with


def test_room_is_left_for_a_regulator_only_once_it_is_outside_its_band():
    network, kva, of = feeder_with((0,))
    steps = ControlSteps(network.feeder, network.linearise(kva, 0.97), of, 0 * kva.real, 2.0)
    sensed = network.solve(kva)
    assert np.all(steps.allowance(sensed) == 0)
    low = replace(sensed, regulator_v=sensed.regulator_v * [0.9, 1, 1])
    stepped = network.copy()
    stepped.set_controls(network.taps + np.array([1, 0, 0]), network.closed)
    harm = np.maximum(of.signed(stepped.solve(kva).values - sensed.values), 0)
    assert harm.max() > 0.005
    assert steps.allowance(low) == pytest.approx(harm, abs=1e-4)
