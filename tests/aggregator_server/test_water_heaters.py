import numpy as np
import pytest

from aggregator_server.aggregator import Aggregator
from aggregator_server.market.commitments import PeakEvent, Schedule
from aggregator_server.market.control_group import draw
from aggregator_server.market.planner import Planner
from aggregator_server.market.terms import Call, Terms
from aggregator_server.tracking.stack import StackTracker
from aggregator_server.tracking.tracker import Observation
from feedersafe.fleet.reports import Reports
from feedersafe.fleet.view import FleetView
from tests.aggregator_server.fleets import reports, tank_reports, view
from tests.aggregator_server.market.situations import MINUTE, follow


@pytest.mark.parametrize(
    ("running", "change_kw", "by_tank"),
    [(8, 5, True), (8, -5, False), (1, 5, False), (1, -5, True)],
)
def test_a_tank_moves_unless_a_compressor_would_come_nearer_its_mean(running, change_kw, by_tank):
    homes = reports(1, np.full(10, 22.0), np.arange(10) < running)
    tanks = tank_reports(1, [49.0, 49.0], [0, 1], deferred=[1, 0])
    heard = Reports.join([homes, Reports(tanks.devices + 10, tanks.records)])
    fleet = view(12).update(1, 32.0, heard)
    seen = Observation(1, fleet.total_kw + change_kw, fleet.total_kw, 32.0, fleet=fleet)
    commands = StackTracker().decide(seen)
    (chosen,) = commands.switch_on if change_kw > 0 else commands.switch_off
    assert fleet.water_heater[chosen] == by_tank


def idle_market(mean_c, on, deferred):
    """An aggregator with no award, once it has heard these tanks. Also its last commands."""
    planner = Planner(Terms(amplitude=None), Schedule(awards=()))
    aggregator = Aggregator(StackTracker(), FleetView(len(on)), planner)
    for tick in range(1, 8):
        heard = tank_reports(tick, mean_c, on, deferred)
        plan, commands = aggregator.trade(
            tick, Call(0.0), outdoor_c=20.0, reports=heard, metered_kw=None, summary=None
        )
    return planner.offer, plan, commands


def test_full_tanks_offer_a_baseline_so_low_that_the_top_of_the_band_is_their_own_draw():
    offer, plan, commands = idle_market(np.full(100, 52.0), np.zeros(100, bool), False)
    assert offer.baseline_kw + offer.up_kw == pytest.approx(plan.baseline_kw, abs=0.5)
    assert offer.regulation_kw > 0.25 * plan.baseline_kw
    assert not len(commands.switch_on) + len(commands.switch_off)


def test_a_large_backlog_raises_the_baseline():
    offer, plan, _ = idle_market(np.full(100, 47.0), np.zeros(100, bool), True)
    assert offer.baseline_kw > 1.5 * plan.baseline_kw


@pytest.mark.parametrize(("running", "started"), [(0, [99]), (20, [])])
def test_with_no_target_the_emptiest_tank_comes_back_unless_too_many_run(running, started):
    on = np.arange(100) < running
    assert idle_market(np.linspace(50, 45, 100), on, ~on)[2].switch_on.tolist() == started


@pytest.mark.parametrize(("deferred", "phase"), [(True, "recovering"), (False, "idle")])
def test_a_recovery_stays_under_the_peak_for_as_long_as_tanks_are_deferred(deferred, phase):
    heard = tank_reports(0, np.full(100, 46.0), np.zeros(100, bool), deferred)
    planner = Planner(Terms(), Schedule((), (PeakEvent(5 * MINUTE, 10 * MINUTE),)))
    last = follow(planner, range(300 * MINUTE), FleetView(100).update(0, 20.0, heard))[-1]
    assert last.phase == phase
    assert not deferred or last.target_kw == pytest.approx(1.05 * last.baseline_kw)


def test_a_homes_two_devices_share_their_lot():
    homes = [f"f1/d{number}" for number in range(50)]
    drawn = draw(homes, 0.5, 1, 100)
    assert 0 < drawn.sum() < 50
    assert (draw([f"{home}-tank" for home in homes], 0.5, 1, 100) == drawn).all()
