"""Events as they come off the wire."""

import time
from dataclasses import asdict

import pytest
from openleadr.messaging import create_message, validate_xml_schema

from aggregator_server.openadr.events import NO_END_S, Request, find_all, read_event
from aggregator_server.openadr.settings import OpenAdrSettings
from tests.aggregator_server.openadr.vtn import DELTA, VEN, event


def read(sent, edit=("", ""), **settings):
    xml = create_message("oadrDistributeEvent", request_id="r", vtn_id="V", events=[asdict(sent)])
    assert edit[0] in xml
    (element,) = find_all(validate_xml_schema(xml.replace(*edit)), "*/*/oadrEvent")
    settings = OpenAdrSettings(vtn_url="http://localhost", ven_name="v", **settings)
    return read_event(element, settings, VEN)


def steps(request):
    first_s = request.steps[0].start_s
    return [(one.start_s - first_s, one.end_s - first_s, one.power_kw) for one in request.steps]


def test_simple_sheds_while_its_level_is_above_zero_by_as_much_as_the_aggregator_can():
    request = read(event("e", 600, 5000, (0, 1, 3, 0, 2)))
    assert request.shed.start_s == pytest.approx(time.time() + 1600, abs=30)
    assert steps(request) == [(0, 2000, None), (3000, 4000, None)]


def test_a_delta_has_its_own_steps_unit_and_sign():
    sent = event("e", 600, 3000, (-2, -3, -3), **DELTA)
    assert steps(read(sent)) == [(0, 1000, 2), (1000, 3000, 3)]
    assert read(sent, (">k<", ">M<")).shed.power_kw == 3000
    assert read(event("e", 600, 60, (5,), **DELTA), shed_sign="positive").shed.power_kw == 5


@pytest.mark.parametrize("zero", ["PT0S", "PT0M", "P"])
def test_a_duration_of_zero_has_no_end(zero):
    assert read(event("e", 600, 60), ("PT1M", zero)).shed.end_s == NO_END_S


@pytest.mark.parametrize("name", ["0042", "1.10", "1.2.3", "true", "-0"])
def test_an_id_stays_as_it_is_written(name):
    assert read(event(name, 600, 60)).event_id == name


def test_priority_and_random_start_are_read():
    tolerance = "<tolerance><tolerate><startafter>PT5M</startafter></tolerate></tolerance>"
    request = read(event("e", 600, 60, priority=2), ("</properties>", tolerance + "</properties>"))
    assert (request.priority, request.start_within_s) == (2, 300)


def test_level_zero_and_a_test_are_accepted_and_shed_nothing():
    for sent in (event("e", 600, 60, (0,)), event("e", 600, 60, test_event=True)):
        assert read(sent) == Request("e", 0, "far", True)


@pytest.mark.parametrize(
    ("sent", "edit", "code", "cause"),
    [
        (event("e", 600, 60), ("value>1<", "value>7<"), 454, "not 0, 1, 2 or 3"),
        (event("e", 600, 60), (VEN, "another"), 462, "it is for 'another'"),
        (event("e", 600, 60), ("Z</xcal:date-time>", "</xcal:date-time>"), 454, "malformed"),
        (event("e", 600, 60), ("PT1M", "-PT1M"), 454, "negative duration"),
        (event("e", 600, 60, signal="ENERGY_PRICE", kind="price"), ("", ""), 460, "ENERGY_PRICE"),
        (event("e", 600, 60, (5,), **DELTA), ("", ""), 200, "asks for more load"),
        (event("e", 600, 60, (-5,), **DELTA), (">-5<", ">NaN<"), 454, "not a number"),
        (event("e", 600, 60, (-5e6,), **DELTA), ("", ""), 454, "check its unit"),
        (event("e", 600, 60, (-5,), **DELTA), (">k<", ">p<"), 460, "real power"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_event_that_cannot_be_followed_says_why(sent, edit, code, cause):
    request = read(sent, edit)
    assert (request.shed, request.code) == (None, code)
    assert cause in request.fault
