"""Events as they come off the wire, and the answers to them."""

import time
from dataclasses import asdict

import pytest
from openleadr.messaging import create_message, parse_message

from aggregator_server.openadr.answers import Answer, answer_all
from aggregator_server.openadr.events import Request, read_event
from aggregator_server.openadr.settings import OpenAdrSettings
from aggregator_server.schedules.entries import Entry
from tests.aggregator_server.openadr.vtn import VEN, event

DELTA = {"signal": "LOAD_DISPATCH", "kind": "delta"}


def read(sent, edit=("", ""), **settings):
    xml = create_message("oadrDistributeEvent", request_id="r", vtn_id="V", events=[asdict(sent)])
    assert edit[0] in xml
    (parsed,) = parse_message(xml.replace(*edit))[1]["events"]
    settings = OpenAdrSettings(vtn_url="http://localhost", ven_name="v", **settings)
    return read_event(parsed, settings, VEN)


def test_simple_sheds_while_its_level_is_above_zero_by_as_much_as_the_aggregator_can():
    shed = read(event("e", 600, 4000, (0, 1, 3, 0))).shed
    assert shed.start_s == pytest.approx(time.time() + 1600, abs=30)
    assert (shed.end_s - shed.start_s, shed.power_kw, shed.name) == (2000, None, "e")


def test_a_delta_is_held_at_its_largest_in_its_own_unit_and_sign():
    sent = event("e", 600, 3600, (-2, -3), **DELTA)
    assert read(sent).shed.power_kw == 3
    assert read(sent, (">k<", ">M<")).shed.power_kw == 3000
    assert read(event("e", 600, 60, (5,), **DELTA), shed_sign="positive").shed.power_kw == 5


def test_level_zero_and_a_test_are_accepted_and_shed_nothing():
    for sent in (event("e", 600, 60, (0,)), event("e", 600, 60, test_event=True)):
        assert read(sent) == Request("e", 0, "far", True, None, None)


@pytest.mark.parametrize(
    ("sent", "edit", "cause"),
    [
        (event("e", 600, 18_000), ("", ""), "lasts 5 hours"),
        (event("e", 600, 60), ("PT1M", "PT0S"), "has no end"),
        (event("e", 600, 60, (1, 0, 1)), ("", ""), "not one unbroken period"),
        (event("e", 600, 60), ("value>1<", "value>7<"), "not 0, 1, 2 or 3"),
        (event("e", 600, 60), (VEN, "another"), "it is for 'another'"),
        (event("e", 600, 60), ("Z</xcal:date-time>", "</xcal:date-time>"), "malformed"),
        (event("e", 600, 60, signal="ENERGY_PRICE", kind="price"), ("", ""), "ENERGY_PRICE price"),
        (event("e", 600, 60, (5,), **DELTA), ("", ""), "asks for more load"),
        (event("e", 600, 60, (-5,), **DELTA), (">-5<", ">NaN<"), "not a number"),
        (event("e", 600, 60, (-5e6,), **DELTA), ("", ""), "check its unit"),
        (event("e", 600, 60, (-5,), **DELTA), ("powerReal", "powerApparent"), "real power"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_event_that_cannot_be_followed_says_why(sent, edit, cause):
    request = read(sent, edit)
    assert request.shed is None and cause in request.fault


def ask(name, start_s, end_s, modification=0, kw=None, status="far"):
    return Request(name, modification, status, True, Entry("event", start_s, end_s, kw, None, name))


def answered(requests, before=(), able=True, scheduled=(), now_s=0):
    stood = {one.event_id: Answer(one.modification, one.shed) for one in before}
    answers, waiting = answer_all(requests, stood, scheduled, lambda _: able, now_s)
    return {n: one.refusal or one.shed.end_s for n, one in answers.items()}, waiting


def test_the_forecast_decides_and_with_none_the_answer_waits():
    assert answered([ask("a", 10, 20)]) == ({"a": 20}, set())
    assert "cannot keep" in answered([ask("a", 10, 20)], able=False)[0]["a"]
    assert answered([ask("a", 10, 20)], able=None) == ({}, {"a"})
    assert answered([ask("a", 10, 30, 1)], [ask("a", 10, 20)], able=None) == ({"a": 20}, {"a"})


def test_a_promise_is_judged_again_only_if_more_is_asked():
    before = [ask("a", 10, 20, 1, kw=5)]
    for again, end_s in ((before[0], 20), (ask("a", 10, 15, 2, 4), 15)):
        assert answered([again], before, able=False)[0] == {"a": end_s}
    for more in (ask("a", 10, 21, 2, kw=5), ask("a", 10, 20, 2, kw=6), ask("a", 50, 60, 1)):
        assert "cannot keep" in answered([more], before, able=False)[0]["a"]


def test_of_two_that_overlap_the_earlier_promise_stands():
    answers, _ = answered([ask("b", 25, 40), ask("a", 10, 30, 1)], [ask("a", 10, 20)])
    assert answers["a"] == 30 and "overlaps the event 'a'" in answers["b"]
    assert "overlaps" in answered([ask("a", 10, 20)], scheduled=[ask("", 0, 11).shed])[0]["a"]


def test_two_events_may_change_places():
    before = [ask("a", 10, 20), ask("b", 30, 40)]
    assert answered([ask("a", 30, 40, 1), ask("b", 10, 20, 1)], before)[0] == {"a": 40, "b": 20}


def test_an_event_ends_when_it_is_cancelled_or_left_out_but_one_that_is_over_is_remembered():
    before = [ask("a", 10, 20)]
    assert answered([ask("a", 10, 20, 1, status="cancelled")], before, able=None) == ({}, set())
    assert [answered([], before, now_s=s)[0] for s in (15, 25, 1e5)] == [{}, {"a": 20}, {}]
