from datetime import datetime

import numpy as np
import pytest

from feedersafe.errors import InputError
from feedersafe.settlement.prices import market_tick, read_prices
from feedersafe.settlement.revenue import settle

HOUR = 1800


@pytest.fixture
def prices(tmp_path):
    path = tmp_path / "prices.csv"
    path.write_text("time,reg_ccp,reg_pcp\n1970-01-02T00:00Z,30,2\n1970-01-02T01:00Z,60,4\n")
    return read_prices(path)


def settled(scores, assigned_kw=2000.0, **options):
    """A signal that stands at 1, so that a response of a share of it scores that share."""
    assigned_kw = np.broadcast_to(assigned_kw, len(scores))
    return settle(9000 - assigned_kw, 9000 - scores * assigned_kw, 9000, assigned_kw, **options)


def test_revenue_is_megawatts_times_score_times_price(prices):
    figures = settled(np.full(HOUR, 0.8), prices=prices, mileage_ratio=3).as_dict()
    assert figures["capability_usd"] == pytest.approx(2 * 0.8 * 30)
    assert figures["revenue_usd"] == pytest.approx(2 * 0.8 * (30 + 3 * 2))
    assert figures["revenue_at_full_score_usd"] == pytest.approx(72)
    assert figures["start"] == "1970-01-02T00:00:00Z"
    assert [one["revenue_usd"] for one in figures["intervals"]] == [4.8] * 12


def test_five_minutes_under_a_quarter_earn_nothing(prices):
    settlement = settled(np.repeat([1.0, 0.25, 0.24], 150), 1200.0, prices=prices)
    assert settlement.revenue_usd == pytest.approx([3.2, 0.8, 0])
    assert settlement.as_dict()["unpaid_intervals"] == 1
    assert "taken as 1" in settlement.notes[-1]


def test_intervals_follow_the_clock_and_a_part_of_one_is_paid_in_part(prices):
    settlement = settled(np.ones(150), 1200.0, prices=prices, first_tick=25 * HOUR - 50)
    assert settlement.starts.tolist() == [-100, 50]
    assert settlement.revenue_usd == pytest.approx([3.2 / 3, 6.4 * 2 / 3])


def test_time_with_no_award_needs_no_price_and_an_outage_earns_nothing(prices):
    scores, assigned_kw = np.ones(3 * HOUR), np.repeat([1000.0, 50, 0, 0, 0, 0], 900)
    scores[75:300] = scores[-HOUR:] = np.nan
    figures = settled(scores, assigned_kw, prices=prices).as_dict()
    assert [one["score"] for one in figures["intervals"]] == [0.5, 0, *[1] * 10]
    assert (figures["awarded_s"], figures["outage_s"]) == (3600, 450)
    assert figures["under_least_offer_s"] == 1800
    assert figures["revenue_usd"] == pytest.approx(32 * (4.5 + 6 * 0.05) / 12)


def test_a_bad_hundred_hours_disqualify_but_a_bad_start_does_not():
    assert not settled(np.repeat([0.0, 1.0], HOUR)).as_dict()["disqualified"]
    figures = settled(np.repeat([0.39, 1.0], 100 * HOUR)).as_dict()
    assert figures["disqualified"]
    assert (figures["lowest_rolling_score"], figures["rolling_score"]) == (0.39, 1)


@pytest.mark.parametrize("ticks", [0, HOUR])
def test_with_no_award_there_is_nothing_to_settle(prices, ticks):
    figures = settled(np.ones(ticks), 0.0, prices=prices).as_dict()
    assert (figures["revenue_usd"], figures["rolling_score"], figures["intervals"]) == (0, None, [])


@pytest.mark.parametrize("ratio", [-1, np.nan, np.inf])
def test_a_mileage_ratio_must_make_sense(prices, ratio):
    with pytest.raises(InputError, match="mileage ratio"):
        settled(np.ones(10), prices=prices, mileage_ratio=ratio)


@pytest.mark.parametrize(("ticks_before", "doubts"), [(HOUR, 0), (HOUR - 1, 1)])
def test_time_since_october_2026_is_settled_with_a_warning(ticks_before, doubts):
    first_tick = market_tick(datetime(2026, 10, 1)) - ticks_before
    notes = settled(np.ones(HOUR), first_tick=first_tick).notes
    assert sum("rules may have changed" in note for note in notes) == doubts
