"""The search, on made-up fleets whose capacity is known."""

import csv
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from feedersafe.errors import InputError
from simulator.capacity.curve import BISECTIONS, GRID, Curve, Point
from simulator.capacity.outputs import write_capacity
from simulator.capacity.passes import Passes
from simulator.capacity.search import Search, find_capacity
from simulator.scenario import load_scenario
from tests.simulator.report.pages import drawn, opened, rows, verdicts


def point(safety, amplitude, score=0.9, broken=False, error_pct=1, **harm):
    violation = {"violation_kind": "line", "violation_element": "=trunk"} if broken else {}
    guarded = {"guarded_kind": "undervoltage", "guarded_element": "far"} if safety != "none" else {}
    return Point(
        safety,
        amplitude,
        round(1000 * amplitude),
        score,
        error_pct,
        0,
        int(broken),
        **violation,
        **guarded,
        **harm,
    )


@pytest.fixture
def search(monkeypatch):
    def run(online, none, **settings):
        """Each arm is a function from the amplitude to `point`'s keywords, or None to collapse."""

        def fake(passes, request):
            safety, amplitude = request
            outcome = (none if safety == "none" else online)(amplitude)
            if outcome is None:
                return Point(safety, amplitude, 1000 * amplitude)
            return point(safety, amplitude, **outcome)

        monkeypatch.setattr(Passes, "run", fake)
        return find_capacity(load_scenario(minutes=5, **settings))

    return run


def scores_to(most):
    return lambda amplitude: {"score": 0.9 if amplitude <= most else 0.5}


def safe_to(most):
    return lambda amplitude: {"broken": amplitude > most}


@given(st.integers(0, 100), st.integers(0, 100))
def test_bisection_finds_the_edge_exactly_in_few_passes(safe, scoring):
    def at(amplitude):
        hundredths = round(100 * amplitude)
        return point("none", amplitude, 0.9 if hundredths <= scoring else 0.5, hundredths > safe)

    curve = Curve(map(at, GRID), 0.75)
    while amplitude := curve.next_amplitude():
        curve = Curve([*curve.points, at(amplitude)], 0.75)
    assert (curve.best.amplitude if curve.best else 0) == min(safe, scoring) / 100
    assert len(curve.points) <= len(GRID) + BISECTIONS


def test_each_offer_names_its_binding_constraint(search):
    capacity = search(scores_to(0.73), safe_to(0.31))
    guarded, free = capacity.with_operator, capacity.without_operator
    assert (guarded.capacity_kw, free.capacity_kw) == (730, 310)
    assert (guarded.binding.cause, guarded.binding.element) == ("restriction", "far")
    assert (free.binding.cause, free.binding.element) == ("violation", "=trunk")
    assert capacity.notes == ()


def test_an_offer_tells_of_the_violations_that_it_makes_worse(search, tmp_path):
    capacity = search(
        safe_to(1),
        lambda a: (
            safe_to(0.31)(a) | {"worsened_violations": 2, "harm": 10 * a, "uncontrolled_harm": 1}
        ),
    )
    told = "harm 3.10, against 1.00 with no control; 2 violations made worse"
    assert (capacity.without_operator.harm_done, capacity.with_operator.harm_done) == (told, "")
    write_capacity(capacity, tmp_path)
    assert told in (tmp_path / "report.html").read_text("utf-8")


def test_the_fleet_is_the_limit_if_the_score_falls_with_no_operator_too(search):
    capacity = search(scores_to(0.73), lambda a: scores_to(0.73)(a) | safe_to(0.31)(a))
    assert capacity.with_operator.binding.cause == "fleet"
    assert capacity.with_operator.binding.element is None


def test_the_operator_is_the_cause_of_a_miss_that_is_mostly_its_own(monkeypatch):
    def fake(passes, request):
        return point(*request, 0.84 if request[0] == "none" else 0.13)

    monkeypatch.setattr(Passes, "run", fake)
    capacity = find_capacity(load_scenario(minutes=5), score=0.9)
    binding = capacity.with_operator.binding
    assert (binding.cause, binding.element) == ("restriction", "far")
    assert "0.1300; with no operator the score is 0.8400" in binding.message
    assert capacity.without_operator.binding.cause == "fleet"


def test_a_good_score_does_not_excuse_a_large_error(search):
    offer = search(lambda a: {"error_pct": 1 if a <= 0.45 else 30}, safe_to(1)).with_operator
    assert (offer.capacity_kw, offer.rms_error_pct, offer.binding.cause) == (450, 1, "restriction")
    assert "the RMS error is 30.0 %" in offer.binding.message


def test_the_whole_baseline_is_the_most_there_is(search):
    offer = search(safe_to(1), safe_to(1)).with_operator
    assert (offer.amplitude, offer.binding.cause) == (1, "fleet")


def test_an_offer_beyond_an_unsafe_one_is_told_of_and_not_counted(search):
    capacity = search(safe_to(1), lambda a: {"broken": 0.35 < a < 0.7})
    assert capacity.without_operator.capacity_kw == 350
    assert "±800 kW and ±1,000 kW also passed" in capacity.notes[0]


def test_small_offers_that_drown_in_noise_do_not_end_the_search(search):
    capacity = search(safe_to(1), lambda a: {"score": 0.5 + a, "broken": a > 0.28})
    assert capacity.without_operator.capacity_kw == 280
    assert "±200 kW missed the score" in capacity.notes[0]


def test_nothing_is_offered_if_nothing_passes(search):
    capacity = search(scores_to(0), safe_to(0))
    for offer, cause in (
        (capacity.with_operator, "restriction"),
        (capacity.without_operator, "violation"),
    ):
        assert (offer.capacity_kw, offer.score, offer.binding.cause) == (0, None, cause)


def test_an_offer_with_no_power_flow_solution_is_unsafe(search, tmp_path):
    capacity = search(safe_to(1), lambda a: {} if a <= 0.5 else None)
    assert capacity.without_operator.capacity_kw == 500
    assert capacity.without_operator.binding.cause == "collapse"
    write_capacity(capacity, tmp_path)
    assert "no power-flow solution" in (tmp_path / "report.html").read_text("utf-8")


def test_the_scenarios_own_amplitude_is_tried_and_safety_none_still_compares(search):
    capacity = search(safe_to(1), safe_to(1), amplitude=0.123, safety="none")
    assert {p.safety for p in capacity.points if p.amplitude == 0.123} == {"online", "none"}


def test_the_files_and_the_page_agree(search, browser, tmp_path):
    capacity = search(scores_to(0.73), safe_to(0.31))
    write_capacity(capacity, tmp_path)
    summary = json.loads((tmp_path / "capacity.json").read_text())
    table = list(csv.DictReader((tmp_path / "capacity.csv").read_text().splitlines()))
    assert (summary["format_version"], summary["with_operator"]["capacity_kw"]) == (1, 730)
    assert [row["passes"] == "1" for row in table] == [p["passes"] for p in summary["points"]]
    assert {row["violation_element"] for row in table} == {"", "'=trunk"}
    with opened(browser, tmp_path / "report.html", 360) as page:
        assert verdicts(page) == ["Without the operator", "±310 kW", "With the operator", "±730 kW"]
        assert drawn(page) == ["score", "violations", "restricted_pct"]
        assert len(rows(page, "Offers tried")) == len(table)


@pytest.mark.parametrize(
    ("minutes", "options", "message"),
    [
        (5, {"score": 75}, "at most 1"),
        (5, {"score": float("nan")}, "at most 1"),
        (5, {"score_kind": "best"}, "current or composite"),
        (5, {"max_error_pct": 0}, "above 0"),
        (4, {}, "needs 5 minutes"),
        (9, {"score_kind": "composite"}, "needs 10 minutes"),
    ],
)
def test_a_question_with_no_answer_is_refused_before_any_pass(minutes, options, message):
    with pytest.raises(InputError, match=message):
        Search(load_scenario(minutes=minutes), **options)
