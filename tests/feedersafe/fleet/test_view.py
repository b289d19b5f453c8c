import numpy as np
import pytest

from device import wire
from feedersafe.fleet.reports import Reports
from feedersafe.fleet.thermal import ThermalModels
from feedersafe.fleet.view import FleetView
from tests.feedersafe.reporting import reports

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
