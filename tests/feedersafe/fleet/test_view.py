import numpy as np
import pytest

from device import wire
from feedersafe.fleet.contract import DeviceSpec
from feedersafe.fleet.reports import Reports
from feedersafe.fleet.thermal import ThermalModels
from feedersafe.fleet.view import FleetView
from tests.feedersafe.reporting import reports, slow_payload

MODELS = ThermalModels(np.full(2, 14_400.0), np.full(2, 28.0))
RUNNING = wire.RUNNING | wire.LEASED
FIRST = np.array([0])


def view_at_100(**options):
    view = FleetView(2, MODELS, **options)
    view.update(100, 32, reports(100, [0, 1]))
    return view


def quiet(view, tick):
    return view.update(tick, 32, Reports.none())


def test_temperature_and_lockout_are_carried_forward_between_reports():
    view = view_at_100()
    view.update(101, 32, reports(101, [0], flags=RUNNING, wait_s=118))
    state = quiet(view, 131)
    expected = [4 + 18 * np.exp(-60 / 14_400), 32 - 10 * np.exp(-62 / 14_400)]
    assert state.temperature_c == pytest.approx(expected)
    assert state.wait_s.tolist() == [58, 0]


def test_late_report_is_brought_up_to_date_and_an_older_one_ignored():
    view = view_at_100()
    state = view.update(105, 32, reports(103, [0], flags=RUNNING, since_s=2))
    assert state.temperature_c[0] == pytest.approx(4 + 18 * np.exp(-4 / 14_400))
    assert state.switched_tick[0] == 102
    assert view.update(106, 32, reports(102, [0])).on[0]


def test_report_from_a_wrong_clock_does_not_shut_out_later_ones():
    view = view_at_100()
    assert not view.update(101, 32, reports(9999, [0], flags=RUNNING)).on[0]
    assert view.update(102, 32, reports(102, [0], flags=RUNNING)).on[0]


def test_silent_device_is_absent_and_counts_at_its_duty():
    view = view_at_100(silence_ticks=10)
    view.update(108, 32, reports(108, [1], flags=RUNNING))
    state = quiet(view, 112)
    assert state.present.tolist() == [False, True]
    assert not state.can_start[0]
    assert state.total_kw == pytest.approx(5 + 5 * 10 / 28, rel=0.01)


def test_command_is_believed_until_patience_runs_out():
    view = view_at_100(patience_ticks=3)
    view.expect(FIRST, True)
    assert [bool(quiet(view, tick).on[0]) for tick in range(101, 105)] == [True] * 3 + [False]


def test_command_is_not_believed_once_a_hold_against_it_is_reported():
    view = view_at_100(patience_ticks=3)
    view.expect(FIRST, True, wire.NO_ON)
    assert not view.update(101, 32, reports(101, [0], hold=wire.NO_ON)).on[0]


def test_jump_of_the_clock_forgets_everyone_until_they_report():
    state = view_at_100().update(40, 32, reports(40, [1]))
    assert state.present.tolist() == [False, True]


def test_exact_prediction_that_fails_counts_once_and_again_when_a_rest_ends():
    view = view_at_100()
    first = view.update(101, 32, reports(101, [0], temperature_uc=23_100_000, wait_s=6, since_s=2))
    later = [quiet(view, tick).internal_change_kw for tick in range(102, 107)]
    assert [first.internal_change_kw, *later] == [5, 0, 0, 5, 0, 0]


def test_rough_prediction_that_fails_loses_weight():
    view = FleetView(1, silence_ticks=1000)
    view.update(100, 32, reports(100, [0], temperature_uc=22_800_000))
    states = [quiet(view, tick) for tick in range(101, 1000)]
    expected_kw = np.array([state.internal_change_kw for state in states])
    assert states[-1].temperature_c[0] > 23.5
    assert not any(state.starting[0] for state in states)
    assert expected_kw[-1] < expected_kw.max() / 3


def test_known_house_has_no_error_until_its_sensor_shows_some():
    view = view_at_100()
    exact_uc = round(1e6 * (32 - 10 * np.exp(-60 / 14_400)))
    view.update(130, 32, reports(130, [0], temperature_uc=exact_uc))
    error_c = view.update(130, 32, reports(130, [1], temperature_uc=exact_uc + 50_000)).error_c
    assert error_c[0] == 0
    assert 0.01 < error_c[1] < 0.05


def test_heating_device_is_a_cooling_one_with_its_temperatures_negated():
    heating = {"flags": wire.LEASED | wire.HEATING, "start_margin_mc": 500}
    view = FleetView(2, MODELS)
    view.update(100, 12, reports(100, [0], temperature_uc=21_500_000, **heating))
    state = view.update(100, 12, reports(100, [1], temperature_uc=22_600_000, **heating))
    assert state.can_start.tolist() == [True, False]
    assert state.time_to_upper_limit_s()[0] == pytest.approx(14_400 * np.log(9.5 / 9))
    assert state.duty() == pytest.approx(10 / 28, rel=0.01)


def test_patience_grows_to_the_delay_that_reports_show():
    view = view_at_100(patience_ticks=2)
    for tick in range(103, 200):
        state = view.update(tick, 32, reports(tick - 1 - tick % 2, [tick % 2]))
    assert state.max_delay_s == pytest.approx(4, abs=0.2)
    assert view.patience_ticks == 4


def test_power_comes_from_meters_and_follows_the_weather():
    view = view_at_100()
    metered = {"flags": RUNNING, "voltage_dv": 2400}
    # The first reading is the start's inrush.
    view.update(101, 32, reports(101, [0], power_w=14_000, since_s=2, **metered))
    state = view.update(111, 32, reports(111, [0], power_w=6000, **metered))
    assert state.power_kw == pytest.approx([6, 5], abs=0.01)
    assert view.update(112, 35, Reports.none()).power_kw[0] == pytest.approx(6.37, abs=0.01)
    # This unit proves to draw the same in any weather.
    for tick in range(113, 120):
        view.update(tick, 38, reports(tick, [0], power_w=6000, **metered))
    assert view.update(120, 41, Reports.none()).power_kw[0] == pytest.approx(6, abs=0.05)


@pytest.mark.parametrize(("power_per_c", "power_kw"), [(0, 5), (0.02, 4.52)])
def test_with_no_meter_power_is_what_the_data_sheet_says(power_per_c, power_kw):
    state = view_at_100(spec=DeviceSpec(power_per_c=power_per_c)).update(101, 30, Reports.none())
    assert state.power_kw == pytest.approx(power_kw, abs=0.01)


def test_a_slow_device_is_load_that_cannot_be_switched_and_its_setback_is_known():
    view, moved = view_at_100(), {"low_uc": 21_500_000, "high_uc": 23_500_000}
    state = view.update(101, 32, Reports.parse([0], [slow_payload(101, flags=RUNNING)]))
    assert state.slow.tolist() == [True, False]
    assert (state.total_kw, state.can_stop[0], state.can_start[1]) == (5, False, True)
    heard = Reports.parse([0], [slow_payload(102, flags=wire.WIDENED, **moved)])
    assert view.update(102, 32, heard).setback_c.tolist() == [0.5, 0]
    assert not view.update(103, 32, reports(103, [0])).slow.any()


def test_a_slow_device_that_cannot_see_its_unit_counts_at_its_mean_and_teaches_nothing():
    view, models = FleetView(1), []
    for tick in range(100, 1000, 30):
        heard = Reports.parse([0], [slow_payload(tick, flags=wire.UNOBSERVED | wire.RUNNING)])
        state = view.update(tick, 32, heard)
        models.append(float(state.models.cooling_c[0]))
    assert len(set(models)) == 1
    assert 0 < state.total_kw == pytest.approx(5 * state.duty()[0])
