import numpy as np
import pytest

from operator_server.online import reference


@pytest.mark.parametrize(
    ("estimate", "bound", "headroom"), [(0.964, 0.9534, 0.0106), (0.942, 0.932, 0.01)]
)
def test_the_manuals_example_of_three_homes(estimate, bound, headroom):
    near, far = np.array([[0.001, 0.001, 0.002]]), np.zeros((1, 3))
    level = reference.no_control(-estimate, near, far, np.array([2.5, -1.5, -1.5]))
    found = reference.bound(-0.95, 0.0034, level, tolerance=0.008, unknown=0.003)
    assert (*-level, *-found, *found + estimate) == pytest.approx(
        (estimate - 0.002, bound, headroom)
    )
    harms = reference.harm(near, np.array([-4.0, 4.0, 4.0]))
    assert reference.fitting(harms, found + estimate, np.array([2, 0, 1])).tolist() == [2, 0]
