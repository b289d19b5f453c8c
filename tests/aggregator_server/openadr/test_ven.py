"""The VEN against openleadr's server, with the forecast in the test's hands."""

import asyncio
import ssl
import subprocess
from collections import Counter
from dataclasses import asdict
from datetime import UTC, datetime, timedelta

import pytest
from aiohttp import web

from aggregator_server.openadr.events import find_all, text_at, time_at
from aggregator_server.openadr.settings import OpenAdrSettings
from aggregator_server.openadr.ven import Ven
from aggregator_server.schedules.keeper import ScheduleKeeper
from feedersafe.server.state_folder import StateFolder
from tests.aggregator_server.openadr.vtn import DELTA, Vtn, event

TICK_S = 0.05


class Scene:
    def __init__(self, settings, state=None):
        self.counters, self.warnings, self.able, self.leading = Counter(), {}, True, True
        shown = self.counters, self.warnings.__setitem__
        self.keeper = ScheduleKeeper(None, TICK_S, state, *shown)
        self.ven = Ven(self.keeper, lambda _: self.able, lambda _: 30, lambda: self.leading, *shown)
        self.ven.configure(OpenAdrSettings(**settings))

    @property
    def events(self):
        return {one.name: one.reduction_kw for one in self.keeper.schedule.events}

    def play(self, script):
        async def run():
            keeping = asyncio.create_task(self.ven.keep())
            try:
                for condition in script:
                    async with asyncio.timeout(60):
                        while not condition():
                            assert not keeping.done()
                            await asyncio.sleep(0.02)
            finally:
                keeping.cancel()
                await asyncio.wait([keeping])

        asyncio.run(run())


@pytest.fixture
def vtn(tmp_path):
    with Vtn(tmp_path) as vtn:
        yield vtn


def test_it_waits_for_the_vtn_and_the_forecast_and_then_follows_every_change(vtn, caplog):
    scene = Scene(vtn.settings)

    def script():
        yield lambda: "Cannot connect" in (scene.warnings.get("openadr") or "")
        scene.able = None
        vtn.start(event("a", 600, 600), event("up", 9000, 600, (5,), **DELTA))
        yield lambda: vtn.opts == [("up", "optOut")] and not scene.warnings["openadr"]
        assert "more load" in next(r.cause for r in caplog.records if "opted out" in r.msg)
        assert (scene.events, vtn.reported_kw) == ({}, [])

        scene.able, scene.ven.power_kw = True, 123.5
        yield lambda: ("a", "optIn") in vtn.opts
        assert scene.events == {"a": None}

        vtn.send(event("a", 600, 600, (-40,), **DELTA), event("b", 900, 600), event("c", 4000, 60))
        yield lambda: len(vtn.opts) == 5
        assert {*vtn.opts[2:]} == {("a", "optIn"), ("b", "optOut"), ("c", "optIn")}
        assert scene.events == {"a": 40, "c": None}

        vtn.cancel("a")
        vtn.forget("c")
        yield lambda: scene.events == {"b": None} and 123.5 in vtn.reported_kw
        assert scene.counters["openadr_cancelled"] == 2

        vtn.stop()
        scene.able, scene.ven.power_kw = False, 7.0
        vtn.start(event("d", 600, 600))
        yield lambda: ("d", "optOut") in vtn.opts and 7.0 in vtn.reported_kw

    scene.play(script())


def answers(vtn):
    """The latest code, opt and text for each event and modification."""
    found = (
        one
        for message in vtn.messages("oadrCreatedEvent")
        for one in find_all(message, "*/eventResponses/eventResponse")
    )
    return {
        (text_at(one, "*/eventID"), int(text_at(one, "*/modificationNumber"))): tuple(
            text_at(one, name) for name in ("responseCode", "optType", "responseDescription")
        )
        for one in found
    }


def test_a_vtn_that_fails_for_a_while_costs_no_registration_report_or_event(vtn):
    def hang_up(request):
        request.transport.abort()
        return web.Response()

    faults = [lambda _: web.Response(status=503), lambda _: web.Response(text="<html>"), hang_up]
    vtn.start()
    scene = Scene(vtn.settings)
    scene.ven.power_kw = 1.0

    def script():
        yield lambda: vtn.reported_kw
        vtn.instead = dict.fromkeys(("oadrPoll", "oadrUpdateReport"), faults[:])
        vtn.instead["oadrCreatedEvent"] = faults[:1]
        yield lambda: "HTTP 503" in (scene.warnings["openadr"] or "")
        vtn.send(event("a", 600, 600))
        scene.ven.configure(OpenAdrSettings(**vtn.settings))
        scene.ven.power_kw = 2.0
        yield lambda: vtn.opts and 2.0 in vtn.reported_kw and not scene.warnings["openadr"]
        assert not any(vtn.instead.values())
        (registration,) = vtn.messages("oadrCreatePartyRegistration")
        assert text_at(registration, "oadrXmlSignature") == "true"
        assert len(vtn.messages("oadrRegisterReport")) == 1

    scene.play(script())


def test_answers_carry_the_profiles_codes_and_the_ids_as_they_came(vtn, tmp_path):
    def distribute(*events):
        values = {"request_id": "007", "events": [asdict(one) for one in events]}
        vtn.instead["oadrPoll"] = [vtn.signed("oadrDistributeEvent", **values)]

    vtn.instead["oadrCreatedEvent"] = [lambda _: web.Response()] * 100
    vtn.start()
    scene = Scene(vtn.settings)
    old, new = (event("0042", 600, length_s) for length_s in (900, 600))
    new.event_descriptor.modification_number = 1
    others = [event("1.10", 9000, 18_000, (-60,), **DELTA)]
    others.append(event("a&amp;b", 600, 60, signal="ENERGY_PRICE", kind="price"))

    def script():
        yield lambda: vtn.messages("oadrRegisterReport")
        distribute(new, *others)
        yield lambda: len(answers(vtn)) == 3
        distribute(old, *others)
        yield lambda: len(answers(vtn)) == 4
        assert {key: answer[:2] for key, answer in answers(vtn).items()} == {
            ("0042", 1): ("200", "optIn"),
            ("0042", 0): ("450", "optIn"),
            ("1.10", 0): ("200", "optIn"),
            ("a&b", 0): ("460", "optOut"),
        }
        assert text_at(vtn.messages("oadrCreatedEvent")[0], "*/*/eventResponse/requestID") == "007"
        assert scene.events == {"0042": None, "1.10": 30}
        scene.ven.observe(None)
        for told in (answers(vtn)["1.10", 0][2], scene.warnings["openadr_part"]):
            assert "takes 4 h of the 5 h asked" in told and "30.0 kW of the 60.0 kW" in told

    scene.play(script())


def test_an_event_that_cannot_be_saved_is_refused_until_it_can(vtn, tmp_path):
    state = StateFolder(tmp_path / "state")
    scene = Scene(vtn.settings, state)
    obstacle = state.path / "schedule.json.copy"
    obstacle.mkdir()
    vtn.start(event("a", 600, 600))

    def script():
        yield lambda: answers(vtn)
        assert answers(vtn)["a", 0][1:] == ("optOut", "the aggregator cannot save its schedule")
        assert not scene.events
        obstacle.rmdir()
        yield lambda: answers(vtn)["a", 0][1] == "optIn"
        assert '"a"' in (state.path / "schedule.json").read_text()

    scene.play(script())
    state.close()


def test_reports_keep_to_their_interval_and_always_have_a_start(vtn):
    def request(name, specifier="fleet-power", **more):
        second = timedelta(seconds=1)
        wanted = {"report_specifier_id": specifier, "granularity": second, **more}
        payloads = [{"r_id": "power", "reading_type": "x-notApplicable"}]
        wanted |= {"report_back_duration": 2 * second, "specifier_payloads": payloads}
        values = {"report_requests": [{"report_request_id": name, "report_specifier": wanted}]}
        return vtn.signed("oadrCreateReport", request_id="r", **values)

    def reports(name):
        found = (find_all(one, "oadrReport")[0] for one in vtn.messages("oadrUpdateReport"))
        return [one for one in found if text_at(one, "reportRequestID") == name]

    vtn.instead["oadrUpdateReport"] = [lambda _: web.Response()] * 100
    vtn.start()
    scene = Scene(vtn.settings)

    def script():
        yield lambda: vtn.messages("oadrUpdateReport")
        (unknown,) = find_all(vtn.messages("oadrUpdateReport")[0], "oadrReport")
        assert time_at(unknown, "dtstart/date-time") and not find_all(unknown, "intervals")
        scene.ven.power_kw, start = 5.0, datetime.now(UTC) + timedelta(seconds=2)
        interval = {"dtstart": start, "duration": timedelta(seconds=2)}
        vtn.instead["oadrPoll"] = [request("0042", report_interval=interval)]
        yield lambda: reports("0042")
        vtn.instead["oadrPoll"] = [request("other", "unheard-of")]
        yield lambda: len(vtn.messages("oadrCreatedReport")) == 3
        refusal = vtn.messages("oadrCreatedReport")[-1]
        assert text_at(refusal, "eiResponse/responseCode") == "452"
        assert "0042" not in [one.text for one in find_all(refusal, "oadrPendingReports/*")]
        (report,) = reports("0042")
        times_s = [time_at(one, "dtstart/date-time") for one in find_all(report, "intervals/*")]
        assert start.timestamp() < time_at(report, "dtstart/date-time") == times_s[0]
        assert times_s[-1] < start.timestamp() + 3

    scene.play(script())


def test_a_vtn_with_only_the_rsa_cipher_is_named_and_then_allowed(vtn):
    own = vtn.own
    command = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=vtn"]
    command += ["-addext", "subjectAltName=IP:127.0.0.1"]
    command += ["-keyout", own.server_key, "-out", own.server_file]
    subprocess.run(command, check=True, capture_output=True)
    vtn.start(event("a", 600, 600))
    vtn.server.ssl_context.maximum_version = ssl.TLSVersion.TLSv1_2
    vtn.server.ssl_context.set_ciphers("AES128-SHA256")
    settings = vtn.settings | {"ca_file": own.server_file}
    scene = Scene(settings)

    def script():
        yield lambda: scene.warnings.get("openadr")
        assert "offers only AES128-SHA256; set allow_rsa_key" in scene.warnings["openadr"]
        scene.ven.configure(OpenAdrSettings(**settings, allow_rsa_key_exchange=True))
        yield lambda: vtn.opts

    scene.play(script())


def test_a_vtn_with_another_certificate_is_not_believed(vtn):
    vtn.start(event("a", 600, 600))
    scene = Scene(vtn.settings | {"vtn_fingerprint": "00" * 10})

    def script():
        yield lambda: "fingerprint was incorrect" in (scene.warnings.get("openadr") or "")
        scene.ven.configure(OpenAdrSettings(**vtn.settings | {"ca_file": vtn.ven.ca_file}))
        yield lambda: "certificate verify failed" in (scene.warnings.get("openadr") or "")
        stranger = {"cert": vtn.own.server_file, "key": vtn.own.server_key}
        scene.ven.configure(OpenAdrSettings(**vtn.settings | stranger))
        yield lambda: "not trust `cert`" in (scene.warnings.get("openadr") or "")
        assert (scene.events, vtn.opts) == ({}, [])

    scene.play(script())
