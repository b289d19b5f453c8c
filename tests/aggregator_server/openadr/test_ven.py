"""The VEN against openleadr's server, with the forecast in the test's hands."""

import asyncio
from collections import Counter

import pytest

from aggregator_server.openadr.settings import OpenAdrSettings
from aggregator_server.openadr.ven import Ven
from aggregator_server.schedules.keeper import ScheduleKeeper
from tests.aggregator_server.openadr.vtn import Vtn, event

TICK_S = 0.05


class Scene:
    def __init__(self, settings):
        self.counters, self.warnings, self.able, self.leading = Counter(), {}, True, True
        shown = self.counters, self.warnings.__setitem__
        self.keeper = ScheduleKeeper(None, TICK_S, None, *shown)
        self.ven = Ven(self.keeper, lambda _: self.able, lambda: self.leading, *shown)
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
    delta = {"signal": "LOAD_DISPATCH", "kind": "delta"}

    def script():
        yield lambda: "Cannot connect" in (scene.warnings.get("openadr") or "")
        scene.able = None
        vtn.start(event("a", 600, 600), event("long", 9000, 18_000))
        yield lambda: vtn.opts == [("long", "optOut")] and not scene.warnings["openadr"]
        assert "lasts 5 hours" in next(r.cause for r in caplog.records if "opted out" in r.msg)
        assert (scene.events, vtn.reported_kw) == ({}, [])

        scene.able, scene.ven.power_kw = True, 123.5
        yield lambda: ("a", "optIn") in vtn.opts
        assert scene.events == {"a": None}

        vtn.send(event("a", 600, 600, (-40,), **delta), event("b", 900, 600), event("c", 4000, 60))
        yield lambda: len(vtn.opts) == 5
        assert {*vtn.opts[2:]} == {("a", "optIn"), ("b", "optOut"), ("c", "optIn")}
        assert scene.events == {"a": 40, "c": None}

        vtn.cancel("a")
        vtn.forget("c")
        yield lambda: not scene.events and 123.5 in vtn.reported_kw
        assert scene.counters["openadr_cancelled"] == 2

        vtn.stop()
        scene.able, scene.ven.power_kw = False, 7.0
        vtn.start(event("d", 600, 600))
        yield lambda: ("d", "optOut") in vtn.opts and 7.0 in vtn.reported_kw

    scene.play(script())


def test_a_vtn_with_another_certificate_is_not_believed(vtn):
    vtn.start(event("a", 600, 600))
    scene = Scene(vtn.settings | {"vtn_fingerprint": "00" * 10})

    def script():
        yield lambda: "fingerprint was incorrect" in (scene.warnings.get("openadr") or "")
        scene.ven.configure(OpenAdrSettings(**vtn.settings | {"ca_file": vtn.ven.ca_file}))
        yield lambda: "certificate verify failed" in (scene.warnings.get("openadr") or "")
        assert (scene.events, vtn.opts) == ({}, [])

    scene.play(script())
