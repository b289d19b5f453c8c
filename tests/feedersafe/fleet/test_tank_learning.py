import numpy as np
import pytest

from feedersafe.fleet.learning import ModelLearner
from feedersafe.fleet.loads import flexibility, load_table
from feedersafe.fleet.tank_learning import TankLearner
from feedersafe.fleet.view import FleetView
from tests.aggregator_server.fleets import tank_reports

CAPACITY, LOSS, SHOWER_KW, STEP_S = 0.26, 0.003, 2.0, 120


@pytest.fixture(scope="module")
def learner():
    """A week of one well-mixed tank, whose home draws only from 07:00 to 08:00."""
    taught, mean_c, on, since_s = TankLearner(1), 54.0, False, 0
    for step in range(1, 7 * 720):
        draw_kw = SHOWER_KW * ((step - 1) // 30 % 24 == 7)
        mean_c += (4.5 * on - LOSS * (mean_c - 20) - draw_kw) * STEP_S / 3600 / CAPACITY
        now = mean_c < (54 if on else 48)
        on, since_s = now, (since_s + STEP_S) * (now == on)
        sent = tank_reports(step * 60 - 1, [mean_c], [on], since_s=min(since_s, 60_000))
        taught.learn(sent, np.array([STEP_S if step > 1 else np.nan]), np.array([4.5]))
    return taught


def test_it_learns_the_size_the_losses_and_the_hour_of_the_draws(learner):
    assert learner.capacity_kwh_per_c[0] == pytest.approx(CAPACITY, rel=0.15)
    assert learner.loss_kw_per_c[0] == pytest.approx(LOSS, rel=0.15)
    usual_kw = learner.usual(0).kw[0]
    assert usual_kw[7] == pytest.approx(SHOWER_KW, rel=0.25)
    assert np.delete(usual_kw, 7).max() < 0.1 * SHOWER_KW


def test_a_restarted_server_forecasts_the_morning_from_what_was_saved(learner):
    view = FleetView(1)
    view.learner.restore(["tank"], learner.export(["tank"]))
    six_thirty = 13 * 900
    fleet = view.update(six_thirty, 5.0, tank_reports(six_thirty, [52.0], [0]))
    now, soon = (flexibility(fleet, 1200, 120, ahead_s=s).mean_kw[0] for s in (0, 3600))
    assert now < 0.2
    assert soon - now == pytest.approx(SHOWER_KW, rel=0.25)
    # The weather moves a compressor's power, and not an element's.
    assert flexibility(fleet, 1200, 120, 15.0, 3600).mean_kw[0] == pytest.approx(soon, abs=0.05)


def test_a_saved_tank_is_never_taken_for_a_house(learner):
    restored = ModelLearner(2)
    restored.restore(["house", "tank"], saved := learner.export(["tank"]))
    assert not restored.sign.any()
    assert restored.export(["house", "tank"]) == saved


def test_only_a_deferred_tank_has_a_backlog_and_room_to_go_up():
    sent = tank_reports(1, [49.0, 49.0, 49.0, 42.5], [0, 0, 1, 0], deferred=[1, 0, 0, 0])
    fleet = FleetView(4).update(1, 20.0, sent)
    table, room = load_table(fleet), flexibility(fleet, 1200, 120)
    assert table.backlog_kwh == pytest.approx([1.0, 0, 0, 0])
    assert table.stored_kwh == pytest.approx(-table.backlog_kwh)
    assert table.switchable.tolist() == [True, False, True, False]
    assert room.up_kw == pytest.approx([3.0, 0, 0, 0])
    assert room.down_kw[1] > 5 * room.down_kw[3] > 0
    assert table.unwarned.all() and not table.wears.any()


@pytest.mark.parametrize(("voltage_dv", "unseen"), [(0, True), (2400, False)])
def test_the_total_allows_for_the_starts_that_a_board_with_no_meter_sees_late(voltage_dv, unseen):
    view, on = FleetView(150), np.zeros(150, bool)
    for tick in range(1, 150):
        on[tick] = tick > 1
        fields = {"voltage_dv": voltage_dv, "power_w": 4500 * on * (voltage_dv > 0)}
        fleet = view.update(tick, 20.0, tank_reports(tick, np.full(150, 50.0), on, **fields))
    # One starts in each tick, so 70 s hide 35.
    assert fleet.total_kw - 4.5 * on.sum() == pytest.approx(35 * 4.5 * unseen, rel=0.1, abs=1)
