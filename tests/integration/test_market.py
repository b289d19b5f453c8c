"""Schedules, offers and OpenADR, with a real broker and the aggregator as a process."""

import json
import re
import signal
import time
import urllib.request

import pytest

from device import wire
from feedersafe.settlement.ledger_format import FOLDER, day_files, read_entries, time_of
from simulator.live.testbed import Testbed
from tests.aggregator_server.openadr.vtn import Vtn, event
from tests.integration.checks import TEST_TICK_S, all_leased, assert_homes_are_safe, counter

SERVER = "aggregator"
DELTA = {"signal": "LOAD_DISPATCH", "kind": "delta"}


@pytest.fixture(scope="module")
def bed():
    with Testbed(tick_s=TEST_TICK_S, without=[SERVER, "grid"]) as bed:
        bed.grid = bed.client("grid", "fs/offer")
        yield bed


def shown(bed, name=SERVER):
    """With `gap_kw`, the baseline less the target."""
    state = bed.state(name)
    known = state.get("target_kw") is not None and state.get("baseline_kw") is not None
    return state | {"gap_kw": round(state["baseline_kw"] - state["target_kw"]) if known else None}


def fetched(bed, route):
    """It raises unless the status is 200."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(bed.url(SERVER) + route, timeout=10) as answer:
        return answer.read().decode()


def signalling(bed, condition, what):
    """Wait, while asking for less load."""

    def ask():
        bed.grid.publish("fs/signal", '{"signal": 1}')
        return condition()

    return bed.wait_until(ask, what)


def publish(bed, kw):
    now = time.time()
    award = {"start": now - 60, "end": now + 3600, "assigned_kw": kw}
    bed.grid.publish("fs/schedule", json.dumps({"time": now, "awards": [award]}))


def peak(bed, name=SERVER):
    """The event under way, as that server has saved it."""
    path = bed.deployment.folder / "state" / name / "event.json"
    return (path.exists() and json.loads(path.read_text())["peak"]) or {}


def control_group(bed, name=SERVER):
    path = bed.deployment.folder / "state" / name / "control_group.csv"
    return path.read_text().splitlines()[1:] if path.exists() else []


def switched_since(bed, tick):
    return any(wire.AGGREGATOR in m.outcome.cause for m in bed.history if m.tick > tick)


def test_with_no_market_it_takes_on_the_offer_that_it_publishes(bed):
    bed.start(SERVER, amplitude="auto", schedule="none", state="state/auto")

    def as_offered():
        offered_kw = [json.loads(one.payload)["regulation_kw"] for one in bed.grid.messages.copy()]
        now = shown(bed)
        return now.get("assigned_kw") in offered_kw and now

    # With no signal, so that the fleet is left as it is for the next test.
    now = bed.wait_until(as_offered, "regulation by its offer")
    assert now["phase"] == "regulating" and 0 < now["assigned_kw"] < now["baseline_kw"]
    bed.stop(SERVER)


def test_it_follows_the_signal_only_under_an_award_and_a_kill_counts_against_it(bed, cli):
    bed.grid.messages.clear()
    bed.grid.publish("fs/schedule", json.dumps({"time": time.time()}), retain=True)
    bed.start(SERVER, schedule="topic")
    offer = json.loads(bed.wait_until(lambda: bed.grid.messages, "an offer")[0].payload)
    assert 0 < offer["regulation_kw"] < offer["baseline_kw"]
    bed.wait_until(lambda: all_leased(bed) and shown(bed)["problems"] == [], "health, unsignalled")
    assert counter(bed, SERVER, "schedules") == 2  # The empty one it waits with, and the retained.
    until = bed.now.tick + 6
    signalling(bed, lambda: bed.now.tick > until, "some ticks")
    assert counter(bed, SERVER, "commands") == 0 and not switched_since(bed, 0)
    assert shown(bed)["phase"] == "idle" and json.loads(fetched(bed, "health"))["problems"] == []

    publish(bed, 25)
    bed.wait_until(lambda: "the signal is stale" in shown(bed)["problems"], "a signal to be missed")

    def tracking():
        now = shown(bed)
        return (
            now["assigned_kw"] == 25
            and now["gap_kw"] is not None
            and abs((now["power_kw"] or 0) - now["target_kw"]) < 8
        )

    signalling(bed, lambda: tracking() and switched_since(bed, until), "tracking")
    publish(bed, -1)
    signalling(bed, lambda: counter(bed, SERVER, "schedules_refused"), "the refusal")
    assert "awards.0: the assigned power, -1 kW, is negative" in shown(bed)["warnings"][0]

    bed.stop(SERVER)
    state = bed.deployment.folder / "state" / SERVER
    last = read_entries(max(day_files(state / FOLDER)))[0][-1]
    assert last.assigned_kw == 25
    bed.start(SERVER, schedule="topic")
    signalling(bed, lambda: shown(bed)["gap_kw"] == 25, "the award, not the retained schedule")
    page = shown(bed)
    metrics = dict(line.rsplit(" ", 1) for line in fetched(bed, "metrics").splitlines())
    bed.wait_until(lambda: shown(bed)["tick"] > page["tick"] + 1, "the ledger to catch up")
    bed.stop(SERVER)
    down_s = 2 * (page["tick"] - page["ticks"] - last.tick)
    assert 0 < down_s <= page["outage_s"] <= float(metrics["feedersafe_aggregator_outage_seconds"])
    scored = cli("score", state, "--json", "--to", time_of(page["tick"]))
    settlement = json.loads(scored.stdout)["settlement"]
    assert settlement["outage_s"] == page["outage_s"]
    assert settlement["awarded_s"] == page["outage_s"] + page["scored_s"]
    assert_homes_are_safe(bed)


def test_an_event_from_the_vtn_outlasts_a_kill_and_passes_to_a_standby(bed, tmp_path):
    awards, standby = tmp_path / "awards.csv", f"{SERVER}-standby"
    awards.write_text("start,assigned_kw\n2027-07-16T18:00Z,0\n")
    bed.wait_until(lambda: all_leased(bed), "the lease, without which it could keep no event")
    with Vtn(tmp_path) as vtn:
        settings = {"schedule": str(awards), "openadr": vtn.settings, "event_allowance_c": 2}
        settings["control_group"] = 0.2
        vtn.start(event("peak", 0, 300, (-15,), **DELTA), event("vast", 900, 60, (-9000,), **DELTA))
        vtn.send(event("long", 9000, 18_000, (-300, -900), **DELTA))
        bed.start(SERVER, **settings)
        bed.wait_until(lambda: len(vtn.opts) == 3 and vtn.reported_kw, "answers and a report")
        assert {*vtn.opts} == {("peak", "optIn"), ("vast", "optOut"), ("long", "optIn")}
        said = bed.wait_until(lambda: re.search(r"h of the 5 h.* up to (\S+) kW", str(shown(bed))))
        assert 0 < float(said[1]) < 300
        assert 0 < vtn.reported_kw[0] < 60 * 7.2
        began = bed.wait_until(lambda: peak(bed), "the event to begin")
        assert began["reduction_kw"] == 15
        group = bed.wait_until(lambda: control_group(bed), "the record of the control group")
        assert 3 <= len(group) <= 25

        vtn.stop()
        bed.stop(SERVER)
        bed.start(SERVER, **settings)
        bed.wait_until(lambda: "VTN" in str(shown(bed).get("warnings")), "the VTN to be missed")
        bed.wait_until(lambda: shown(bed)["gap_kw"] is not None, "the event to go on")
        assert peak(bed)["width_c"] == began["width_c"]

        awards.write_text("start,assigned_kw\n2027-07-16T18:00Z,lots\n")
        bed.servers[SERVER].send(signal.SIGHUP)
        bed.wait_until(lambda: counter(bed, SERVER, "reloads_refused"), "the refusal")
        assert "awards.csv:2" in str(shown(bed)["warnings"])
        assert shown(bed)["event"]["name"] == "peak"
        soon = round(time.time()) + 3600
        awards.write_text(f"start,assigned_kw\n{soon},12\n")
        award = bed.wait_until(lambda: shown(bed)["award"], "the mended file to be read")
        assert award["assigned_kw"] == 12 and award["starts_in_s"] > 0

        bed.start_standby(SERVER)
        bed.stop(standby)
        bed.start(standby, **settings | {"schedule": "topic"})
        bed.wait_until(lambda: peak(bed, standby), "the standby to learn of it")
        assert peak(bed, standby)["width_c"] == began["width_c"]
        bed.wait_until(lambda: control_group(bed, standby) == group, "it to draw the same group")
        assert "VTN" not in bed.log_file(standby).read_text()
        bed.stop(SERVER, signal.SIGTERM)
        vtn.start(event("peak", 0, 300, (-10,), **DELTA))
        bed.wait_until(lambda: len(vtn.opts) == 4, "the new leader's answer")
        bed.wait_until(lambda: peak(bed, standby)["reduction_kw"] == 10, "the change")
        vtn.cancel("peak")
        bed.wait_until(lambda: peak(bed, standby)["end"] <= bed.now.tick, "its end")
        assert bed.stop(standby, signal.SIGTERM) == 0
    for name in (SERVER, standby):
        assert all(map(json.loads, bed.log_file(name).read_text().splitlines()))
