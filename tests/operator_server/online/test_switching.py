import numpy as np

from operator_server.online.switching import make_room
from tests.operator_server.online.parts import PER_MINUTE_C, fleet_of, one_group, outlook_of


def switched(temperature_c, on, room, to_on=True, **fields):
    outlook = outlook_of(fleet_of(temperature_c, on, **fields))
    rooms = np.array([room], float), np.array([room], float)
    left, _ = make_room(outlook, one_group(len(on), to_on), *rooms, few=False)
    return *(devices.tolist() for devices in outlook.switches()), round(left[0], 6)


def test_nothing_is_switched_while_there_is_room():
    assert switched([22, 22, 22, 22], [1, 0, 0, 0], 1.5) == ([], [], 1.5)


def test_the_coldest_home_makes_way_for_a_thermostat_that_is_about_to_start():
    assert switched([22.5, 21.5, 22.9999], [1, 1, 0], 0.5) == ([], [1], 0.5)


def test_the_warmest_home_starts_against_an_upper_voltage_limit():
    assert switched([21.5, 22.5, 22.0], [0, 0, 0], -0.5, to_on=False)[:2] == ([1], [])


def test_a_locked_device_is_never_switched():
    assert switched([21.5, 21.5], [1, 1], -0.5, wait_s=60) == ([], [], -0.5)


def test_of_two_that_fall_due_together_the_first_goes_early():
    soon_c = [23 - 3.2 * PER_MINUTE_C, 23 - 3 * PER_MINUTE_C, 22]
    assert switched(soon_c, [0, 0, 0], 1.5)[:2] == ([1], [])


def test_room_for_permits_allows_for_what_falls_due_within_a_lockout():
    assert switched([23 - PER_MINUTE_C, 22, 22], [0, 0, 0], 1.5) == ([], [], 0.5)
