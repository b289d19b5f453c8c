import numpy as np
import pytest

from device import wire
from operator_server.controller import NO_POINT
from operator_server.online.budgets import Budgets, least_running_s
from operator_server.online.loading_record import SLOT_TICKS, LoadingRecord
from tests.operator_server.online.parts import TIMING, feeder_with, fleet_of, outlook_of


def spend(past, on):
    network, _, of = feeder_with((0,))
    budgets, outlook = Budgets(of, network.points, TIMING), outlook_of(fleet_of([22.0], [on]))
    count = len(budgets.room)
    record = LoadingRecord(count, np.full((1, count), past))
    budgets.survey(record, np.full(count, 0.3), np.full(count, 0.6), np.full(count, 0.01))
    budgets.spend(outlook, record)
    return budgets.room[budgets.groups.group[0]], outlook.switches()[1].tolist()


def test_room_is_what_the_past_hour_leaves_at_its_worst_moment():
    assert spend(0.9, False) == (pytest.approx(0.09, abs=0.01), [])


def test_under_a_transformer_with_no_room_devices_are_stopped():
    room, stopped = spend(1.02, True)
    assert room < 0
    assert stopped == [0]


def test_an_unknown_hour_is_taken_for_a_usual_one():
    assert spend(np.nan, False)[0] == pytest.approx(spend(0.6, False)[0])


def test_the_least_plan_runs_out_its_lockout_then_coasts_then_keeps_to_its_duty():
    running_s = [least_running_s(60, 600, 120, 0.25, in_s) for in_s in (30, 800, 900, 4840)]
    assert running_s == [30, 60, 120, 60 + 1000 + 90]


def test_cold_start_invents_no_past_and_meters_fill_it_in():
    record = LoadingRecord(2)
    for tick in range(5000, 5000 + 30 * SLOT_TICKS):
        record.add(tick, np.array([2.0, 2.0]))
    assert record.known_mean() == pytest.approx([0.5, 0.5])
    record.revise(4549, 4999, np.array([1.2, np.nan]))
    record.revise(4999, 5449, np.array([np.nan, 1.0]))
    assert record.known_mean() == pytest.approx([0.8, 0.25])
    assert np.isnan(record.minutes()[:30]).all()


def test_a_home_is_not_left_alone_from_an_event_until_its_run_fits_the_budget():
    network, _, of = feeder_with((0,))
    budgets = Budgets(of, network.points, TIMING)

    def is_left_alone(flags, room):
        budgets.room[:] = room
        fleet = fleet_of([22.0], [False], flags=flags, rated_w=20_000)
        return budgets.find_trapped(fleet, np.full(len(budgets.room), 0.95), 0.01)[0] != NO_POINT

    steps = [(0, 0), (wire.WIDENED, 9), (0, 0), (0, 9), (0, 0)]
    assert [is_left_alone(*step) for step in steps] == [True, False, False, True, True]
