import numpy as np
import pytest

from feedersafe.fleet.thermal import ThermalModels

HOUSE = ThermalModels(np.array([14_400.0]), np.array([28.0]))
LOW, HIGH = np.array([21.0]), np.array([23.0])


def test_times_to_the_limits_invert_the_model():
    assert HOUSE.advance(LOW, False, 32, HOUSE.warming_time_s(LOW, HIGH, 32)) == pytest.approx(HIGH)
    assert HOUSE.advance(HIGH, True, 32, HOUSE.cooling_time_s(HIGH, LOW, 32)) == pytest.approx(LOW)


def test_limit_already_passed_takes_no_time_and_one_out_of_reach_for_ever():
    assert HOUSE.warming_time_s(HIGH + 1, HIGH, 32) == 0
    assert HOUSE.warming_time_s(LOW, HIGH, 22) == np.inf
    assert HOUSE.cooling_time_s(HIGH, LOW, 55) == np.inf


@pytest.mark.parametrize(("outdoor_c", "duty"), [(20, 0), (32, 10 / 28), (55, 1)])
def test_duty_balances_the_heat_that_leaks_in(outdoor_c, duty):
    assert HOUSE.duty(LOW, HIGH, outdoor_c) == pytest.approx(duty, abs=0.002)
