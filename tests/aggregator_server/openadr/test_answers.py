"""Times are in hours, and the fleet can shed 120 kWh in one go."""

from dataclasses import replace

import pytest

from aggregator_server.market.commitments import PeakEvent, Schedule
from aggregator_server.market.planner import Planner
from aggregator_server.market.terms import Terms
from aggregator_server.openadr.answers import Outlook, answer_all, reply_to
from aggregator_server.openadr.events import NO_END_S, Request
from aggregator_server.schedules.book import Book, OpenAdrPart
from aggregator_server.schedules.entries import Entry
from tests.aggregator_server.market.situations import BASELINE_KW, MINUTE, fleet_at, follow

ZERO_S = 1_800_000_000
NO_END = (NO_END_S - ZERO_S) / 3600


def at(hours):
    return ZERO_S + 3600 * hours


def ask(name, *steps, number=0, status="far", **more):
    """Each step is a start, an end, and perhaps kW."""
    entries = [Entry("event", at(a), at(b), *kw or [None], None, name) for a, b, *kw in steps]
    return Request(name, number, status, True, tuple(entries), **more)


def most_kw(shed):
    return 120 * 3600 / (shed.end_s - shed.start_s)


def can_keep(shed):
    return (shed.power_kw or 1) <= most_kw(shed)


class Ven:
    def __init__(self):
        self.answers = {}

    def hear(self, *requests, now=0, can_keep=can_keep, **more):
        """What it then takes of each event, or why not."""
        outlook = Outlook(at(now), can_keep, most_kw, **more)
        self.answers, self.waiting = answer_all(requests, self.answers, outlook)
        self.book = Book.model_validate_json(
            Book(openadr=OpenAdrPart(answers=self.answers)).model_dump_json()
        )
        assert self.book.openadr.answers == self.answers
        self.replies = [reply_to(r, self.answers.get(r.event_id), at(now)) for r in requests]
        return {
            name: answer.refusal or [hours_of(step) for step in answer.taken]
            for name, answer in self.answers.items()
        }


def hours_of(step):
    times = ((step.start_s - ZERO_S) / 3600, (step.end_s - ZERO_S) / 3600)
    return (*times, step.power_kw) if step.power_kw else times


@pytest.fixture
def ven():
    return Ven()


def test_a_plain_event_is_taken_whole_or_not_at_all(ven):
    assert ven.hear(ask("a", (1, 3, 60))) == {"a": [(1, 3, 60)]}
    assert ven.replies[0].text == "OK"
    assert "cannot keep" in ven.hear(ask("a", (1, 3, 61), number=1))["a"]
    assert ven.hear(ask("b", (1, 3)), now=3)["b"] == "it has ended"


def test_with_no_forecast_the_answer_waits_and_the_old_one_stands(ven):
    ven.hear(ask("a", (1, 2)))
    requests = ask("a", (1, 3), number=1), ask("b", (5, 6))
    assert ven.hear(*requests, can_keep=lambda _: None) == {"a": [(1, 2)]}
    assert ven.waiting == {"a", "b"}


def test_a_promise_is_judged_again_only_if_more_is_asked(ven):
    ven.hear(ask("a", (1, 3, 5)))
    unable = {"can_keep": lambda _: False}
    assert ven.hear(ask("a", (1, 2, 4), number=1), **unable) == {"a": [(1, 2, 4)]}
    assert "cannot keep" in ven.hear(ask("a", (1, 2, 5), number=2), **unable)["a"]


@pytest.mark.parametrize(
    ("asked", "taken", "words"),
    [
        ([(1, 6)], [(1, 5)], "4 h of the 5 h asked, from 2027-01-15T09:00:00Z to 2027-01-15T13"),
        ([(1, 6, 60)], [(1, 5, 30)], "at up to 30.0 kW of the 60.0 kW asked: 120.0 kWh"),
        ([(-7, NO_END, 20)], [(0, 4, 20)], "4 h of an event with no end"),
        ([(1, 2, 20), (2, 3, 60)], [(1, 2, 20), (2, 3, 60)], "OK"),
        ([(1, 2, 60), (2, 3, 180)], [(1, 2, 30), (2, 3, 90)], "2 h of the 2 h asked"),
        ([(1, 2), (3, 4), (6, 7)], [(1, 2), (3, 4)], "2 h of the 3 h asked"),
    ],
)
def test_of_a_long_stepped_or_open_event_it_takes_what_it_can_and_says_so(ven, asked, taken, words):
    assert ven.hear(ask("a", *asked)) == {"a": taken}
    assert ven.replies[0].opts_in and words in ven.replies[0].text
    assert ven.hear(ask("a", *asked), now=1.5) == {"a": taken}
    strict = Ven().hear(ask("a", *asked), takes_parts=False)["a"]
    assert strict == taken if words == "OK" else "could take only" in strict


def test_homes_that_cannot_give_four_hours_give_fewer(ven):
    def for_two_hours(shed):
        return shed.end_s - shed.start_s <= 7200

    assert ven.hear(ask("a", (1, 6, 90)), can_keep=for_two_hours) == {"a": [(1, 3, 60)]}
    assert "cannot keep" in ven.hear(ask("b", (7, 12)), can_keep=lambda _: False)["b"]


def test_steps_reach_the_planner_as_one_event_and_a_pause_as_two(ven):
    ven.hear(ask("a", (1, 2, 10), (2, 3, 20), (4, 5, 5)))
    first, second = ven.book.schedule(2).events
    assert (first.end - first.start, first.reduction_kw) == (3600, 10)
    assert (first.steps, second.steps) == (((first.start + 1800, 20),), ())


def test_the_fleet_stays_at_its_baseline_until_a_long_event_is_over():
    def highest_kw(event):
        planner = Planner(Terms(event_allowance_c=2), Schedule((), (event,)))
        follow(planner, range(10))
        plans = follow(
            planner, range(10, 35 * MINUTE), fleet_at(temperature_c=22.5, high_uc=24_000_000)
        )
        return max(plan.target_kw for plan in plans[-10:])

    (ven := Ven()).hear(ask("a", (1, 6)))
    (event,) = ven.book.schedule(2).events
    assert event.recover_from == event.end + 60 * MINUTE
    event = PeakEvent(10, 20 * MINUTE, 50)
    assert highest_kw(event) > 1.05 * BASELINE_KW
    assert highest_kw(replace(event, recover_from=60 * MINUTE)) < 1.01 * BASELINE_KW


def test_a_modification_does_not_start_the_four_hours_anew(ven):
    ven.hear(ask("a", (0, NO_END)))
    assert ven.hear(ask("a", (0, 9), number=1), now=3) == {"a": [(0, 4)]}
    assert ven.hear(ask("a", (0, 8), number=2), now=5) == {"a": [(0, 4)]}
    assert ven.hear(ask("a", (24, 30), number=3), now=6) == {"a": [(24, 28)]}


def test_an_older_modification_changes_nothing_and_is_out_of_sequence(ven):
    old, new = ask("a", (1, 3), number=1), ask("a", (1, 2), number=2)
    assert ven.hear(new, old) == ven.hear(old) == {"a": [(1, 2)]}
    assert ven.replies[0][:2] == (True, 450)
    assert ven.hear(old._replace(status="cancelled")) == {"a": [(1, 2)]}
    ven.hear(ask("a", (1, 2), number=3, status="cancelled"))
    assert ven.hear(new) == {"a": []}
    (late := Ven()).hear(ask("a", (1, 2), number=3, status="cancelled"))
    assert late.hear(new) == {"a": []}
    assert ven.hear(ask("a", (9, 10)), now=8) == {"a": [(9, 10)]}


def test_the_higher_priority_wins_and_the_lower_comes_back_when_that_is_cancelled(ven):
    for lower, higher in ((0, 9), (2, 1)):
        low, high = ask("low", (1, 3), priority=lower), ask("high", (2, 4), priority=higher)
        assert ven.hear(low)["low"] == [(1, 3)]
        answers = ven.hear(low, high)
        assert answers["high"] == [(2, 4)] and "overlaps the event 'high'" in answers["low"]
        assert ven.hear(low) == {"low": [(1, 3)], "high": []}


def test_a_higher_priority_that_cannot_be_kept_displaces_nothing(ven):
    assert ven.hear(ask("a", (1, 3)), ask("b", (2, 4, 500), priority=1))["a"] == [(1, 3)]


def test_of_equals_the_earlier_promise_stands_and_two_may_change_places(ven):
    ven.hear(ask("a", (1, 2)), ask("b", (3, 4)))
    swapped = ask("a", (3, 4), number=1), ask("b", (1, 2), number=1)
    answers = ven.hear(ask("c", (1, 4)), *swapped)
    assert (answers["a"], answers["b"]) == ([(3, 4)], [(1, 2)]) and "overlaps" in answers["c"]
    assert "overlaps" in ven.hear(ask("d", (6, 7)), scheduled=ask("", (5, 6.5)).steps)["d"]


def test_an_event_ends_when_it_is_cancelled_or_left_out_and_is_forgotten_after_a_day(ven):
    ven.hear(ask("a", (0, NO_END)), ask("b", (5, 6)))
    cancelled = ask("b", (5, 6), number=1, status="cancelled")
    assert ven.hear(cancelled, now=1) == {"a": [(0, 1)], "b": []}
    assert ven.replies[0][:2] == (True, 200)
    assert ven.hear(now=31) == {}


def test_a_random_start_puts_off_the_whole_event_and_its_cancellation_by_one_lasting_delay():
    delays = set()
    for _ in range(5):
        ven = Ven()
        ((start, end),) = ven.hear(ask("a", (1, 2), start_within_s=900))["a"]
        assert 1 < start < 1.25 and end == pytest.approx(start + 1)
        assert ven.hear(ask("a", (1, 3), number=1, start_within_s=900))["a"][0][0] == start
        assert ven.hear(now=2)["a"] == [(start, pytest.approx(end))]
        delays.add(start)
    assert len(delays) == 5


def test_a_full_disk_refuses_only_new_promises_and_only_while_it_lasts(ven):
    ven.hear(ask("a", (1, 3)))
    requests = ask("a", (1, 2), number=1), ask("b", (5, 6))
    answers = ven.hear(*requests, can_save=False)
    assert answers["a"] == [(1, 2)] and "cannot save" in answers["b"]
    assert ven.hear(*requests) == {"a": [(1, 2)], "b": [(5, 6)]}
