"""A real review of a small feeder with one weak lateral."""

import json

import numpy as np
import pytest

from feedersafe.errors import InputError
from simulator.adversaries import Attack
from simulator.review.leaving_out import read_left_out
from simulator.review.page import write_review
from simulator.review.search import Reviewer, review
from simulator.scenario import load_scenario
from tests.feedersafe.feeder.models import save
from tests.simulator.report.pages import opened, rows, verdicts

#: 45 loads lie beyond the line `weak`, and 120 beyond `strong`.
FORK = "\n".join(
    [
        "New Circuit.fork basekv=11 bus1=head",
        "New Line.weak bus1=head bus2=w11 length=0.01 normamps=19.5",
        "New Line.strong bus1=head bus2=s11 length=0.01 normamps=400",
        *(
            f"New Transformer.{bus} buses=[{bus}11 {bus}] conns=[delta wye] kvs=[11 0.4]"
            for bus in "ws"
        ),
        *(
            f"New Load.{bus}{n} phases=1 bus1={bus}.{n % 3 + 1} kv=0.23 kw=6"
            for bus, loads in (("w", 45), ("s", 120))
            for n in range(loads)
        ),
    ]
)


@pytest.fixture(scope="module")
def reviewed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("review")
    scenario = load_scenario(feeder=save(folder, FORK), minutes=5, safety="none")
    with pytest.MonkeyPatch.context() as patch:
        # Fewer passes.
        patch.setattr("simulator.review.hours._MILDER_C", np.zeros(1))
        patch.setattr("simulator.review.ladder.STEPS", 4)
        patch.setattr("simulator.review.trials._HEAVY_ATTACKS", [Attack("swap")])
        result = review(scenario, 220, seeds=1)
    write_review(result, folder)
    return result, folder


def test_the_weak_line_binds_and_the_operator_allows_more(reviewed):
    result, _ = reviewed
    assert (result.verdict, result.binding[0]["kind"]) == ("limit", "line")
    assert result.binding[0]["element"].startswith("weak")
    assert 0 < result.limit_kw == result.without_operator.limit_kw < result.with_operator.limit_kw
    bound = result.decision.bounds[0].limit
    assert bound.controlled.worst > 1 > bound.uncontrolled.worst


def test_every_kind_of_trial_passed_at_the_limit(reviewed):
    ladder = reviewed[0].guarded
    passed = ladder.at(ladder.limit_kw)
    assert all(one.passes for one in passed)
    assert {one.trial.aggregator.partition(":")[0] for one in passed} == {
        "honest",
        "full calls",
        "hostile",
        "peak event",
    }
    assert passed[-1].event["shed_kw"] > ladder.limit_kw / 2


def test_the_homes_to_leave_out_are_beyond_the_weak_line(reviewed):
    result, folder = reviewed
    meters = read_left_out(folder / "leave_out.csv")
    assert meters and all(meter.startswith("w") for meter in meters)
    assert result.advice.limit_kw > result.limit_kw


def test_the_report_and_the_summary_agree(reviewed, browser):
    result, folder = reviewed
    summary = json.loads((folder / "review.json").read_text())
    assert (summary["verdict"], summary["binding"]) == ("limit", result.binding)
    assert load_scenario(folder / "review.json").record() == result.scenario.record()
    with opened(browser, folder / "report.html", 360) as page:
        assert verdicts(page) == ["Verdict", f"Limit to {summary['limit_kw']:g} kW"]
        failing = [row[0] for row in rows(page, "With no operator, at") if "fails" in row[-1]]
        assert failing[0].endswith("lines, current")


@pytest.mark.parametrize(
    ("settings", "kw", "message"),
    [
        ({}, 0, "above 0"),
        ({}, float("nan"), "above 0"),
        ({"feeder": ["builtin"] * 2}, 9, "one feeder"),
        ({"safety": "block"}, 9, "in advance"),
        ({"tracker": "none"}, 9, "needs an aggregator"),
        ({"minutes": 4}, 9, "needs 5 minutes"),
    ],
)
def test_a_question_with_no_answer_is_refused_before_any_trial(settings, kw, message):
    with pytest.raises(InputError, match=message):
        Reviewer(load_scenario(**settings), kw)
