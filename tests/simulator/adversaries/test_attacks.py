from dataclasses import replace
from functools import cache

import pytest

import feedersafe
from operator_server.controller import NoSafety
from operator_server.online import OnlineController
from simulator.engine.recorded_plant import run_uncontrolled


@cache
def case():
    return feedersafe.Case.prepare(feedersafe.load_scenario(minutes=14))


@cache
def uncontrolled():
    return run_uncontrolled(case())


class NeverSuspends(OnlineController):
    """So that only the permits stand between the aggregator and the feeder."""

    def decide(self, situation):
        return replace(super().decide(situation), suspend=False)


def under(attack, controller):
    tracker = feedersafe.adversary(attack, case())
    return feedersafe.simulate(
        case(), tracker=tracker, controller=controller, uncontrolled=uncontrolled()
    )


@pytest.mark.parametrize("pattern", feedersafe.ATTACKS)
def test_each_attack_overloads_an_unguarded_feeder_and_breaks_nothing_under_the_permits(pattern):
    attack = feedersafe.Attack(pattern, period_s=720)
    assert "line" in {v.kind for v in under(attack, lambda _: NoSafety()).violations}
    guarded = under(attack, NeverSuspends)
    assert guarded.violations == guarded.worsened_violations == []


def test_the_search_is_seeded_and_finds_a_way_past_no_operator():
    short = feedersafe.Case.prepare(feedersafe.load_scenario(minutes=2, safety="none"))
    (first, run), (second, _) = (feedersafe.find_worst_attack(short, 4, seed=1) for _ in range(2))
    assert first == second
    assert run.violations


def test_an_unknown_attack_is_refused_by_name():
    with pytest.raises(feedersafe.InputError, match="no attack 'flood'; use one of aim, "):
        feedersafe.adversary("flood", case())
