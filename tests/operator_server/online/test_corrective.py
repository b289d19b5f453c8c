import numpy as np

from operator_server.online.corrective import correct_groups, correct_shared
from operator_server.online.forecast import SOON, WAITING
from tests.operator_server.online.parts import PER_MINUTE_C, fleet_of, forecast_of, one_transformer


def switched(temperature_c, on, most_on, **fields):
    """The devices started and those stopped, where the bound allows so many to run at once."""
    limits, j, adds = one_transformer(len(on))
    forecast = forecast_of(fleet_of(temperature_c, on, **fields))
    near, overshoot = forecast.added(limits).near[j], np.full((2, len(limits)), -np.inf)
    overshoot[:, j] = near[[SOON + 1, WAITING + 1]] + near[0] - most_on * adds
    correct_groups(forecast, limits, overshoot, 0.1)
    moved = forecast.switched_for == j
    return np.flatnonzero(moved & forecast.on).tolist(), np.flatnonzero(
        moved & ~forecast.on
    ).tolist()


def test_nothing_is_switched_while_there_is_headroom():
    assert switched([22, 22, 22, 22], [1, 0, 0, 0], 1.5) == ([], [])


def test_the_coldest_home_makes_way_for_a_thermostat_that_is_about_to_start():
    assert switched([22.5, 21.5, 22.9999], [1, 1, 0], 2.5) == ([], [1])


def test_a_locked_device_is_never_switched():
    assert switched([21.5, 21.5], [1, 1], 1.5, wait_s=60) == ([], [])


def test_of_two_that_fall_due_together_the_first_goes_early():
    soon_c = [23 - 3.2 * PER_MINUTE_C, 23 - 3 * PER_MINUTE_C, 22]
    assert switched(soon_c, [0, 0, 0], 1.5) == ([1], [])
    assert switched([*soon_c[:2], 21.5], [0, 0, 1], 1.5) == ([1], [2])


def test_the_warmest_home_starts_against_an_upper_voltage_limit():
    forecast = forecast_of(fleet_of([21.5, 22.5, 22.0], [0, 0, 0]))
    assert correct_shared(forecast, 7, np.full(3, -0.2), np.array([0.5, -9.0]), 0.1) == 1
    assert forecast.on.tolist() == [False, True, False]


def test_a_home_that_does_next_to_nothing_is_left_alone():
    forecast = forecast_of(fleet_of([21.5, 21.5], [1, 1]))
    correct_shared(forecast, 7, np.array([0.2, 0.01]), np.array([9.0, -9.0]), 0.1)
    assert forecast.on.tolist() == [False, True]
