import json
import math
import re
import time
from datetime import datetime

import pytest
from playwright.sync_api import expect

from aggregator_server.dashboard import ASTRAY_TICKS, AggregatorDashboard
from aggregator_server.ledger import Ledger
from aggregator_server.market.commitments import Award, Offer, PeakEvent, Schedule
from feedersafe.web.dashboard import to_json
from tests.feedersafe.web.pages import HOSTILE, opened, served


def follow(board, ticks, error_kw=10.0, **more):
    for tick in ticks:
        asked_kw, target_kw = (1000 + 300 * math.sin(when / 20) for when in (tick - 1, tick))
        board.record(
            tick,
            target_kw=target_kw,
            power_kw=asked_kw + error_kw,
            baseline_kw=1000,
            devices=500,
            available=420,
            **{"assigned_kw": 300} | more,
        )


def test_error_and_score_cover_the_last_hour_only():
    board = AggregatorDashboard("stack")
    follow(board, range(500), error_kw=200)
    follow(board, range(500, 2300))
    state = board.state()
    assert len(state["history"]["age_s"]) == 1799
    assert state["rms_error_pct"] == pytest.approx(1.0)
    mean_signal_kw = 300 * 2 / math.pi
    expected = 1 - 10 / (0.5 * mean_signal_kw + 0.5 * 300)
    assert state["scores"]["current"] == pytest.approx(expected, abs=0.002)


def test_unknown_values_are_neither_scored_nor_shown_as_zero():
    board = AggregatorDashboard("pi")
    assert board.state()["rms_error_pct"] is None
    follow(board, range(10))
    board.record(10, target_kw=1000, power_kw=math.nan, baseline_kw=1000)
    state = json.loads(to_json(board.state()))
    assert (state["power_kw"], state["scored_s"], state["rms_error_pct"]) == (None, 18, 1.0)
    assert {gauge.name: gauge.value for gauge in board.gauges()}["power_kw"] is None


def test_an_outage_scores_nothing_for_as_long_as_it_lasts():
    board = AggregatorDashboard("stack")
    follow(board, range(900), error_kw=0)
    for tick in range(900, 1080):
        board.record(tick)
    follow(board, range(1350, 1800), error_kw=0)
    assert board.state()["outage_s"] == 902
    assert board.state()["scores"]["current"] == pytest.approx(0.75, abs=0.002)


def test_an_open_ended_award_begins_with_the_first_target_and_outlasts_a_stale_signal():
    board = AggregatorDashboard("stack")
    for tick in range(200):
        board.record(tick, power_kw=1000, baseline_kw=1000, assigned_kw=300)
    assert (board.state()["outage_s"], board.state()["scores"]["current"]) == (0, None)
    follow(board, [200])
    for tick in range(201, 2100):
        board.record(tick, power_kw=1000, baseline_kw=1000, assigned_kw=300)
    assert (board.state()["outage_s"], board.state()["scores"]["current"]) == (3598, 0)


def test_time_with_no_award_is_neither_scored_nor_an_outage():
    board, schedule = AggregatorDashboard("stack"), Schedule((Award(0, 600, 300),))
    follow(board, range(600), error_kw=0, schedule=schedule)
    follow(board, [*range(600, 700), 1500], error_kw=200, assigned_kw=0, schedule=schedule)
    assert (board.state()["outage_s"], board.state()["scored_s"]) == (0, 1200)
    assert board.state()["scores"]["current"] > 0.99


@pytest.mark.parametrize(
    ("schedule", "back", "outage_s"),
    [
        (None, 1000, 1402),
        (None, 9000, 3596),
        (Schedule((Award(0, 450, 300), Award(900, 1800, 300))), 1000, 502),
    ],
)
def test_an_outage_counts_across_a_restart(tmp_path, schedule, back, outage_s):
    ledger, figures = Ledger(tmp_path), {"baseline_kw": 1000, "assigned_kw": 300}
    for tick in range(300):
        ledger.record(tick, target_kw=900, power_kw=900, schedule=schedule, **figures)
    ledger.close()
    board = AggregatorDashboard("stack")
    board.recall(Ledger(tmp_path).recent())
    follow(board, [back, back + 1], schedule=schedule)
    assert board.state()["outage_s"] == outage_s


def test_a_clock_that_jumps_back_leaves_no_future_in_the_chart():
    board = AggregatorDashboard("stack")
    follow(board, [100, 101, 102, 103, 102])
    assert board.state()["history"]["age_s"] == [4, 2]


def test_the_page_follows_the_server_and_says_when_it_cannot(browser):
    board = AggregatorDashboard(HOSTILE)
    with served(board) as url, opened(browser, url) as page:
        expect(page.locator("#tracking")).to_have_text("No data")
        board.problems = [HOSTILE]
        follow(board, range(400))
        expect(page.locator("#score strong")).to_have_text(
            f"{board.state()['scores']['current']:.3f}"
        )
        expect(page.locator("#error strong")).to_have_text("1.00 %")
        expect(page.locator("#available")).to_contain_text("420of 500")
        expect(page.locator("#problems li").first).to_have_text(HOSTILE)
        expect(page.locator("#subtitle")).to_have_text(f"tracker {HOSTILE}")
        assert page.locator("img").count() == 1

        power = page.locator("#tracking path.tone-blue")
        assert power.get_attribute("d").count("L") == 299
        page.select_option("#span", "3600")
        assert power.get_attribute("d").count("L") == 398

        board.heard("signal")
        board.warn("reload", HOSTILE + "!")
        for tick in range(400, 450):
            board.record(tick, target_kw=1000)
        follow(board, range(450, 460))
        expect(page.locator("#problems")).to_contain_text(HOSTILE + "!")
        expect(power).to_have_attribute("d", re.compile("^M[^M]+M[^M]+$"))
        expect(page.locator("#ages")).to_have_text(
            re.compile(r"last tick \d+ s agosignal \d+ s ago")
        )
        shown = datetime.fromisoformat(page.locator("#clock").get_attribute("datetime"))
        assert abs(shown.timestamp() - time.time()) < 60
    expect(page.locator("#status")).to_have_text("No connection")


def test_the_page_shows_what_is_owed_now_and_next_and_fits_a_phone(browser):
    board, name = AggregatorDashboard("stack"), HOSTILE + "x" * 45
    noon = int(datetime(2020, 7, 16, 12).timestamp()) // 2
    awards = Award(noon, noon + 900, 2.5), Award(noon + 3600, noon + 4500, 200)
    events = PeakEvent(noon + 600, noon + 2400, None, name), PeakEvent(noon + 9000, noon + 9900, 40)
    schedule = Schedule(awards, events)
    board.phase, board.offer = "regulating", Offer(noon + 900, 1000, 350, 250)
    follow(board, [noon + 300], schedule=schedule)
    with served(board) as url, opened(browser, url) as page:
        page.set_viewport_size({"width": 360, "height": 700})
        notes = page.locator(".tiles").first.locator("strong, span")
        expect(notes).to_have_text(
            [
                *("Regulating", "following the signal"),
                *("250 kW", "next half hour: 350 kW up, 250 kW down"),
                *("2.5 kW", "until 16 Jul 12:20, 10 min left"),
                *("200 kW", "16 Jul 14:00 to 14:30, in 1 h 50 min"),
                *("None", "none is in force"),
                *("Depth not set", f"16 Jul 12:20 to 13:20, in 10 min · {name}"),
            ]
        )
        board.permission = "suspended"
        follow(board, [noon + 301], schedule=schedule)
        expect(page.locator("#headline")).to_have_text(re.compile("^Suspended.*not being deliv"))
        expect(page.locator("main")).not_to_contain_text("following the signal")
        board.phase, board.offer = "event", Offer(noon + 900, 1000, 0, 0)
        board.permission, powers = "permitted", {"target_kw": 680, "power_kw": 680}
        board.record(noon + 1200, baseline_kw=1000, assigned_kw=0, schedule=schedule, **powers)
        expect(notes).to_have_text(
            [
                *("Shedding", "holding an event's reduction"),
                *("0 kW", "this half hour: an event or a limit leaves no room"),
                *("None", "none is in force"),
                *("200 kW", "16 Jul 14:00 to 14:30, in 1 h 20 min"),
                *("320 kW", f"until 16 Jul 13:20, 40 min left · {name}"),
                *("40 kW", "16 Jul 17:00 to 17:30, in 4 h 20 min"),
            ]
        )
        assert page.locator("img").count() == 1
        assert page.locator("#event").evaluate("tile => tile.scrollWidth <= tile.clientWidth")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
    gauges = {gauge.name: gauge.value for gauge in board.gauges()}
    assert (gauges["assigned_kw"], gauges["offer_kw"], gauges["in_event"]) == (0, 0, 1)


@pytest.mark.parametrize(
    ("share_followed", "devices", "astray"),
    [(1.0, 500, False), (0.5, 500, False), (0.1, 500, True), (0.1, 5, False)],
)
def test_a_fleet_that_does_little_of_what_is_asked_is_astray(share_followed, devices, astray):
    board, terms = AggregatorDashboard("pi"), {"baseline_kw": 1000, "assigned_kw": 300}
    for tick in range(ASTRAY_TICKS):
        assert not board.astray()
        power_kw = 1000 + 200 * share_followed
        board.record(tick, target_kw=1200, power_kw=power_kw, devices=devices, **terms)
    assert board.astray() == astray
