import numpy as np
import pytest

from device import wire
from feedersafe.fleet.loads import flexibility, load_table
from tests.aggregator_server.fleets import reports, view


def fleet_of(temperature_c, on, outdoor_c=32.0, **fields):
    return view(len(on)).update(1, outdoor_c, reports(1, temperature_c, on, **fields))


@pytest.mark.parametrize("outdoor_c", [18, 22.5, 32, 49.5, 55])
def test_a_devices_mean_is_its_power_times_its_duty(outdoor_c):
    fleet = fleet_of([22.0], [0], outdoor_c)
    assert load_table(fleet).mean_kw == pytest.approx(5 * fleet.duty())


def test_the_table_shows_each_device_as_its_thermostat_leaves_it_in_this_tick():
    table = load_table(fleet_of([23.0, 22.0, 22.0, 21.0], [0, 0, 1, 1]))
    assert table.now_kw.tolist() == [5, 0, 5, 0]
    assert table.switch_kw.tolist() == [-5, 5, -5, 5]
    assert table.switchable.tolist() == [False, True, True, False]


def test_a_cold_home_can_go_without_as_much_energy_as_a_warm_one_can_take():
    table = load_table(fleet_of([21.0, 23.0], [0, 1]))
    assert table.up_kwh[0] == table.down_kwh[1] == 0
    # The house holds 4 h × 5 kW / 28 °C in each degree of its 2.
    assert [table.down_kwh[0], table.up_kwh[1]] == pytest.approx([40 / 28] * 2, rel=0.01)


def test_a_hold_or_no_lease_keeps_a_device_from_the_aggregator_alone():
    held = np.array([wire.FREE, wire.NO_ON, wire.NO_OFF, wire.FREE])
    leased = np.array([1, 1, 1, 0]) * wire.LEASED
    table = load_table(fleet_of([22.0] * 4, [0] * 4, hold=held, flags=leased))
    assert table.switchable.all()
    assert table.permitted.tolist() == [True, False, True, False]


def test_a_home_gives_less_for_longer_and_nothing_once_it_has_opted_out():
    fleet = fleet_of([22.0, 22.0], [0, 0], flags=np.array([0, wire.OPTED_OUT]))
    brief, long = (flexibility(fleet, seconds, 120) for seconds in (1800, 3600))
    assert brief.up_kw[0] > 1.5 * long.up_kw[0] > 0
    assert brief.up_kw[1] == brief.down_kw[1] == 0 < brief.mean_kw[1]
