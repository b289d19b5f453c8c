from dataclasses import replace

import numpy as np
import pytest

from aggregator_server.market.commitments import PERIOD_TICKS
from aggregator_server.market.offers import NOTICE_TICKS
from aggregator_server.market.planner import Planner
from aggregator_server.market.terms import Call, Terms
from device import wire
from feedersafe.fleet.summary import Summary
from tests.aggregator_server.market.situations import BASELINE_KW, fleet_at, follow, room_of


def offer_of(fleet=None, terms=None, **heard):
    planner = Planner(terms or Terms(amplitude=None))
    follow(planner, range(10), fleet, **heard)
    return planner.offer


def test_the_baseline_is_what_the_models_say_that_plain_thermostats_draw():
    assert offer_of().baseline_kw == pytest.approx(BASELINE_KW, rel=0.01)


def test_the_baseline_follows_the_forecast_and_not_the_present_weather():
    offer = offer_of(call=Call(forecast_c=35.0))
    assert offer.baseline_kw == pytest.approx(1.3 * 1.06 * BASELINE_KW, rel=0.01)


def test_homes_that_were_left_cold_lower_the_baseline_by_a_bounded_share():
    assert offer_of(fleet_at(21.1)).baseline_kw == pytest.approx(0.95 * BASELINE_KW, rel=0.01)


def test_homes_still_cold_from_the_night_are_left_out_of_the_baseline():
    running_share, offer = 0.36, offer_of(fleet_at(18.0, since_s=4 * 3600))
    assert offer.baseline_kw == pytest.approx(running_share * 0.95 * BASELINE_KW, rel=0.01)


def test_narrow_ranges_offer_less_and_homes_that_opted_out_offer_nothing():
    narrow = offer_of(fleet_at(low_uc=21_700_000, high_uc=22_300_000))
    assert 0 < narrow.regulation_kw < offer_of().regulation_kw / 2
    assert offer_of(fleet_at(flags=wire.OPTED_OUT)).regulation_kw == 0


@pytest.mark.parametrize("room_kw", [0.0, 5.0, 40.0])
def test_the_top_of_the_band_stays_within_the_operators_room(room_kw):
    fleet = fleet_at()
    offer = offer_of(fleet, summary=room_of(fleet, room_kw))
    assert offer.baseline_kw + offer.up_kw <= BASELINE_KW + room_kw + 0.5
    assert offer.regulation_kw >= 0.9 * room_kw
    assert offer.baseline_kw >= 0.955 * BASELINE_KW


def test_an_offer_leaves_out_what_the_operator_will_withhold_and_what_relief_takes():
    fleet, whole = fleet_at(), offer_of()
    room = replace(room_of(fleet, 1000.0).room, withheld_down_kw=whole.down_kw - 5, relief_kw=8.0)
    offer = offer_of(fleet, summary=Summary(room=room))
    assert offer.down_kw == pytest.approx(5, abs=0.2)
    assert offer.baseline_kw == pytest.approx(whole.baseline_kw - 8, abs=0.2)


def test_an_offer_stays_within_the_contract():
    offer = offer_of(terms=Terms(amplitude=None, least_kw=160, most_kw=200))
    assert offer.baseline_kw - offer.down_kw == pytest.approx(160, abs=0.2)
    assert offer.baseline_kw + offer.up_kw == pytest.approx(200, abs=0.2)


def test_nothing_is_offered_before_an_operator_that_suspends_has_given_any_room():
    assert offer_of(summary=Summary(suspended=True)) is None


def test_an_offer_is_made_before_its_half_hour_and_then_stands():
    planner, notice = Planner(Terms(amplitude=None)), PERIOD_TICKS - NOTICE_TICKS
    first = follow(planner, range(notice))[-1]
    assert planner.offer.start == 0
    follow(planner, [notice], fleet_at(outdoor_c=30.0), Call(0.0, forecast_c=30.0))
    offer = planner.offer
    assert offer.start == PERIOD_TICKS
    plans = follow(planner, range(notice + 1, PERIOD_TICKS + 1), fleet_at(outdoor_c=36.0))
    assert plans[-2].baseline_kw == first.baseline_kw > offer.baseline_kw == plans[-1].baseline_kw
    assert plans[-1].assigned_kw == pytest.approx(offer.regulation_kw)


def test_no_offer_is_made_in_a_tick_in_which_most_devices_have_gone_unheard():
    planner, fleet = Planner(Terms(amplitude=None)), fleet_at()
    follow(planner, range(4), fleet)
    follow(planner, [4], replace(fleet, present=np.arange(len(fleet)) < 2))
    assert planner.offer is None
    follow(planner, [5], fleet)
    assert planner.offer == offer_of()


def test_a_room_that_was_given_for_a_few_devices_does_not_shrink_the_offer():
    planner, fleet = Planner(Terms(amplitude=None)), fleet_at()
    few = replace(fleet, present=np.arange(len(fleet)) < 2)
    follow(planner, range(2), few, summary=room_of(few, -100.0))
    follow(planner, range(2, 10), fleet, summary=room_of(fleet, 40.0))
    assert planner.offer == offer_of(fleet, summary=room_of(fleet, 40.0))
