import json
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

from device import wire
from feedersafe.feeder import builtin_feeder
from feedersafe.powerflow import Network
from feedersafe.web.dashboard import to_json
from operator_server.controller import Alarm, Explanation
from operator_server.dashboard import MAX_LISTED, OperatorDashboard, Restriction
from tests.feedersafe.web.pages import HOSTILE, opened, served


@pytest.fixture(scope="module")
def feeder():
    return builtin_feeder("builtin")


@pytest.fixture(scope="module")
def points(feeder):
    return Network(feeder, "opendss").points


@pytest.fixture
def board(feeder, points):
    meters = (replace(feeder.meters[0], name=HOSTILE), *feeder.meters[1:])
    return OperatorDashboard(replace(feeder, meters=meters), points, "online")


@pytest.fixture
def calm(points):
    values = np.full(len(points.names), 0.5)
    values[points.meters] = 1.0
    return values


def record(board, tick, values, **more):
    board.record(tick, values=values, devices=300, leased=values is not None, **more)


def test_margins_name_the_tightest_point_of_each_kind(board, points, calm):
    line = points.lines.start + 2
    calm[[3, 5, line]] = 0.948, 1.047, 1.1
    record(board, 0, calm)
    state = board.state()
    worst = {row["kind"]: row for row in reversed(state["margins"])}
    facts = {kind: (row["element"], row["margin"], row["level"]) for kind, row in worst.items()}
    assert facts["undervoltage"] == (points.names[3], -0.002, "broken")
    assert facts["overvoltage"] == (points.names[5], 0.003, "near")
    assert facts["line"] == (points.names[line], -0.1, "broken")
    assert state["broken_limits"] == 2
    assert state["marks"] == {
        "meters": {"3": "broken", "5": "near"},
        "branches": {str(points.branch[line]): "broken"},
    }


def test_a_transformer_is_judged_by_its_mean_over_the_last_hour(board, points, calm):
    for tick in range(3600):
        calm[points.transformers.start] = 3.0 if tick < 1800 else 0.4 if tick < 2700 else 1.4
        record(board, tick, calm)
    assert board.state()["max_transformer_loading"] == pytest.approx(0.9)


def test_a_transformer_is_past_its_limit_only_once_the_hour_cannot_mend_it(board, points, calm):
    calm[points.transformers.start] = 1.5
    for ticks, level in ((range(600), "near"), (range(600, 1300), "broken")):
        for tick in ticks:
            record(board, tick, calm)
        assert list(board.state()["marks"]["branches"].values()) == [level]


def test_a_blind_operator_shows_no_old_values(board, calm):
    record(board, 0, calm)
    record(board, 1, None)
    state = json.loads(to_json(board.state()))
    assert state["blind"] and not state["margins"]
    gauges = {gauge.name: gauge.value for gauge in board.gauges()}
    assert gauges["min_voltage_pu"] is gauges["max_transformer_loading"] is None


def test_restrictions_are_listed_only_when_someone_looks_and_never_without_bound(board, calm):
    calls = []

    def restrictions():
        calls.append(1)
        return [Restriction(f"d{n}", np.int64(n % 2), wire.NO_ON, "x") for n in range(2000)]

    record(board, 0, calm, restricted=2000, restrictions=restrictions)
    assert not calls
    state, _ = json.loads(to_json(board.state())), board.state()
    assert len(calls) == 1 and len(state["restrictions"]) == MAX_LISTED
    assert (state["causes"], state["restricted_meters"]) == ([["x", 2000]], [0, 1])


def test_the_page_tells_the_truth_about_limits_and_holds(browser, board, feeder, points, calm):
    def headline(text, level, *details):
        expect(page.locator("#headline strong")).to_have_text(text)
        expect(page.locator("#headline")).to_have_class(level)
        assert all(detail in page.inner_text("#headline span") for detail in details)

    line, transformer = points.lines.start, points.transformers.start + 7
    for tick in range(100):
        record(board, tick, calm)
    with served(board) as url, opened(browser, url) as page:
        headline("All limits hold", "good")

        calm[transformer] = 1.6
        record(board, 100, calm)
        text = "All limits hold so far, but a transformer is overloaded"
        headline(text, "near", points.names[transformer], "160.0 % now, 4 min mean 51.1 %")
        expect(page.locator("#transformer strong")).to_have_text("160.0 %")
        expect(page.locator("#transformer span")).to_have_text("now · highest 4 min mean 51.1 %")

        calm[[0, line]] = 0.94, 1.02
        limit = Explanation("line", 1.02, 0.97, -0.05)
        held = [
            Restriction("ann", 0, wire.NO_ON, HOSTILE, limit),
            Restriction("bob", 1, wire.EXCLUDED, "excluded by dee"),
        ]
        alarms = [Alarm("comfort", "", HOSTILE)]
        record(board, 101, calm, restricted=2, restrictions=lambda: held, alarms=alarms)
        headline("2 limits are broken", "broken", "0.9400 p.u.")
        expect(page.locator("#network .meter")).to_have_count(len(feeder.meters))
        expect(page.locator("#marks .held")).to_have_count(2)
        expect(page.locator("#marks .broken title").last).to_have_text(HOSTILE)
        expect(page.locator("#alarms")).to_have_text(HOSTILE)
        expect(page.locator("#margins td.broken").first).to_have_text("−0.0100 p.u.")
        page.fill("#search", "ANN")
        terms = "Line current: 102.0 %, bound 97.0 %, headroom −5.0 %"
        cells = ["ann", HOSTILE, "May not start", HOSTILE, terms]
        expect(page.locator("#restrictions td")).to_have_text(cells)
        assert page.locator("img").count() == 1

        too_wide = "e => e.filter(one => one.scrollWidth > one.clientWidth).length"
        for width in (1280, 390):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.eval_on_selector_all("html, .card, .scroll, .tile", too_wide) == 0

        notes = [Alarm("standing", "", "Broken anyway.", (points.names[0],))]
        record(board, 102, calm, notes=notes)
        expect(page.locator("#notes")).to_contain_text(points.names[0])
        headline("2 limits are broken", "broken", "1 is broken with no control", "102.0 %")

        board.record(103, values=None, unseen="no device is reporting", devices=0, leased=False)
        headline("The limits cannot be checked", "broken", "no device is reporting")
        expect(page.locator("#lease strong")).to_have_text("Suspended")
        expect(page.locator("#restricted span")).to_have_text("no device is reporting")
        expect(page.locator("#marks line")).to_have_count(0)
