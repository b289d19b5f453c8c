"""The services' handling of messages, with no broker. tests/integration has them on a real one."""

import json
from contextlib import closing, contextmanager
from dataclasses import replace

import pytest

from aggregator_server.fleet_history import FILE
from aggregator_server.metering_service import QUIET_TICKS, SETTLING_TICKS, MeteringService
from aggregator_server.service import AggregatorService
from aggregator_server.settings import AggregatorSettings, MeteringSettings
from aggregator_server.tracking.tracker import Commands
from aggregator_server.trading import PEAK_FILE
from device import wire
from feedersafe.errors import InputError
from feedersafe.fleet.screening import GRACE_TICKS
from feedersafe.fleet.summary import Summary
from feedersafe.inputs.settings import load_settings
from feedersafe.server.credentials import Credentials, write_credentials
from feedersafe.server.messages import MessageError
from tests.feedersafe.reporting import payload


class Watcher:
    sees_devices = True

    def decide(self, observation):
        self.saw = observation
        return Commands()


@pytest.fixture
def common(tmp_path):
    write_credentials(tmp_path / "login.toml", Credentials("mqtt://127.0.0.1", "aggregator", "x"))
    return {"credentials": tmp_path / "login.toml", "clock": {"source": "lockstep"}}


@contextmanager
def published(service):
    sent = []
    service.connection.publish = lambda *message: sent.append(message)
    yield sent


def tell(service, topic, **values):
    service.take(topic, json.dumps(values).encode())


def report(tick):
    return wire.encode(wire.REPORT, tick, 22_000_000, 21_000_000, 23_000_000, 0, 0, 5000, *[0] * 5)


def test_with_no_baseline_given_it_comes_from_the_fleets_models(common):
    service = AggregatorService(AggregatorSettings(**common), watcher := Watcher())
    for tick in (1, 2):
        service.take_from_device("f", "report", "a", report(tick))
        tell(service, "fs/signal", tick=tick, signal=1)
        service.step(tick)
    # The prior house at 32 °C runs for (0.16 × (32 - 22) + 0.15) / 4.8 of the time.
    assert watcher.saw.target_kw == pytest.approx(0.67 * 5 * 0.365, rel=0.01)


def test_nothing_is_decided_while_the_fleet_is_still_enrolling(common):
    service = AggregatorService(AggregatorSettings(baseline_kw=9, **common), watcher := Watcher())
    for tick, device in enumerate("abb"):
        assert not hasattr(watcher, "saw")
        service.take_from_device("f", "report", device, report(tick))
        tell(service, "fs/signal", tick=tick, signal=0)
        service.step(tick)
    assert len(watcher.saw.fleet) == 2


def test_a_late_summary_loses_its_switches_and_a_silent_operator_counts_as_suspended(common):
    service = AggregatorService(AggregatorSettings(baseline_kw=9, **common), watcher := Watcher())
    for feeder, tick in (("a", 10), ("b", 9)):
        tell(service, f"fs/{feeder}/summary", tick=tick, blocked=2, change_kw=-4, suspended=False)
    for tick, summary in ((10, Summary(4, -4.0, False)), (20, Summary(0, 0.0, True))):
        tell(service, "fs/signal", tick=tick, signal=0)
        service.step(tick)
        assert replace(watcher.saw.summary, room=None) == summary
    assert watcher.saw.summary.room.up_kw == watcher.saw.summary.room.down_kw == 0


def test_a_name_that_would_be_a_wildcard_is_not_enrolled(common):
    with pytest.raises(MessageError, match="does not name"):
        AggregatorService(AggregatorSettings(**common)).take_from_device("f", "report", "", b"")


def test_aggregate_uses_the_history_that_stack_kept_while_there_was_no_signal(common, tmp_path):
    shared = {"state": tmp_path / "state", "intervals": 1, **common}
    service = AggregatorService(AggregatorSettings(**shared))
    for tick in range(1, 50):
        for device in range(500):
            sent = payload(tick, flags=(tick + device) // 15 % 2 * wire.RUNNING, wait_s=178)
            service.take_from_device("f", "report", f"d{device}", sent)
        service.step(tick)
    service._state.write(FILE, service.snapshot()()[FILE])
    service._state.close()

    def unlocked_and_off(**settings):
        told = {"baseline_kw": 75, "fleet_size": 30, "mean_power_kw": 5}
        service = AggregatorService(AggregatorSettings(tracker="aggregate", **told, **settings))
        tell(service, "fs/signal", tick=1, signal=0)
        tell(service, "fs/total", tick=1, total_kw=30)
        with published(service), closing(service._state):
            return service.step(1).warmest_bin_count

    # Every unit of this fleet switches every 30 s, and so is always locked.
    assert unlocked_and_off(**shared) < 1
    assert unlocked_and_off(**shared | {"state": tmp_path / "other"}) > 15


@pytest.mark.parametrize(
    "peak", ['{"start": 1}', "[1]", '{"start": 1, "end": 900, "most_kw": NaN}', '{"start": 1, "en']
)
def test_a_damaged_event_is_set_aside_with_an_alarm(common, tmp_path, peak):
    (tmp_path / PEAK_FILE).write_text(f'{{"format_version": 1, "peak": {peak}}}')
    service = AggregatorService(AggregatorSettings(state=tmp_path, **common))
    with closing(service._state):
        assert f"{PEAK_FILE}.damaged-" in service._state.alarm()
        assert service._planner.snapshot() is None


def test_an_event_saved_by_a_newer_version_is_refused(common, tmp_path):
    (tmp_path / PEAK_FILE).write_text('{"format_version": 99, "peak": null}')
    with pytest.raises(InputError, match="format_version 99 is newer"):
        AggregatorService(AggregatorSettings(state=tmp_path, **common))


def test_a_tracker_that_hears_no_device_must_be_told_of_the_fleet(common):
    with pytest.raises(InputError, match="needs fleet_size, mean_power_kw"):
        load_settings(AggregatorSettings, None, {"tracker": "pi", "baseline_kw": 5, **common})


def test_metering_with_a_data_sheet_follows_the_weather(common):
    service = MeteringService(MeteringSettings(power_per_c=0.02, **common))
    service.take_from_device("f", "power", "a", wire.encode(wire.POWER, 0, 5000))
    tell(service, "fs/weather", outdoor_c=30)
    with published(service) as sent:
        service.step(0)
    assert json.loads(sent[0][1])["total_kw"] == 4.524


def test_metering_withholds_a_partial_total_names_bad_devices_and_drops_the_silent(common):
    settings = MeteringSettings(credentials=common["credentials"], heartbeat_s=20)
    service, gone_tick = (
        MeteringService(settings),
        settings.spec.absent_after_ticks + GRACE_TICKS + 1,
    )
    service.take_from_device("f", "power", "gone", wire.encode(wire.POWER, 0, 4000))
    with published(service) as sent:
        for tick in range(gone_tick + 1):
            for device, kind, *watts in (
                ("good", wire.POWER, 4000),
                ("impossible", wire.POWER, 65535),
                ("meter", wire.METERED_POWER, 4000, 1300),
                ("flipper", wire.POWER, 30_000 * (tick % 2)),
            ):
                service.take_from_device("f", "power", device, wire.encode(kind, tick, *watts))
            service.step(tick)
    totals = [json.loads(payload) for _, payload in sent]
    assert [one.get("total_kw") for one in totals[:SETTLING_TICKS]] == [None] * SETTLING_TICKS
    assert {one["total_kw"] for one in totals[SETTLING_TICKS:-1]} == {16}
    assert (totals[-1]["total_kw"], totals[-1]["silent"]) == (12, 2)
    warning = service.dashboard.warnings()["set_aside"]
    for name in ("gone: it is silent", "meter: its meter", "flipper: it claimed", "impossible: "):
        assert f"f/{name}" in warning


@pytest.mark.parametrize(("fleet_size", "given_kw"), [(200, 320), (50, 80)])
def test_a_blind_tracker_does_not_make_up_for_homes_that_have_left(common, fleet_size, given_kw):
    told = {"tracker": "pi", "baseline_kw": given_kw, "fleet_size": fleet_size, "mean_power_kw": 4}
    service = AggregatorService(AggregatorSettings(**told, **common))
    tell(service, "fs/signal", tick=1, signal=0)
    tell(service, "fs/total", tick=1, total_kw=78, devices=50, silent=150)
    with published(service):
        assert service.step(1).plan[:2] == (80, 80)


def problems_and_power(service, tick):
    tell(service, "fs/signal", tick=tick, signal=0)
    service.step(tick)
    return service.dashboard.problems, service.dashboard.state()["power_kw"]


def test_it_is_healthy_only_while_devices_may_obey_it_and_shows_no_stale_power(common):
    service = AggregatorService(AggregatorSettings(baseline_kw=9, **common), Watcher())
    for tick, flags, expected in (
        (1, wire.RUNNING, ["no operator is heard", "no device holds a lease"]),
        (2, wire.RUNNING | wire.LEASED, []),
    ):
        for device in range(100):
            service.take_from_device("f", "report", f"d{device}", payload(tick, flags=flags))
        assert problems_and_power(service, tick) == (expected, 500)
    silence = [problems_and_power(service, tick) for tick in range(3, 20)]
    assert (silence[0], silence[-1]) == (([], 500), (["no device is reporting"], None))


def test_only_an_operator_that_is_heard_has_suspended_it(common):
    service = AggregatorService(AggregatorSettings(baseline_kw=9, **common), Watcher())
    for tick, flags, said, permission in (
        (1, 0, None, "unheard"),
        (2, 0, True, "suspended"),
        (3, 0, False, "unleased"),
        (4, wire.LEASED, False, "permitted"),
        # The operator has fallen silent, and its leases have yet to run out.
        (15, wire.LEASED, None, "permitted"),
    ):
        if said is not None:
            tell(service, "fs/f/summary", tick=tick, blocked=0, change_kw=0, suspended=said)
        service.take_from_device("f", "report", "a", payload(tick, flags=flags))
        problems, _ = problems_and_power(service, tick)
        assert service.dashboard.permission == permission
        assert ("suspended by the operator" in problems) == (permission == "suspended")


def test_one_feeders_weather_does_not_set_the_fleets(common):
    service = AggregatorService(AggregatorSettings(baseline_kw=9, **common), watcher := Watcher())
    for feeder, outdoor_c in (("a", 30), ("b", 31), ("c", -60)):
        tell(service, f"fs/{feeder}/weather", outdoor_c=outdoor_c)
    problems_and_power(service, 1)
    assert watcher.saw.outdoor_c == 30


def test_metering_withholds_the_total_of_a_fleet_that_has_fallen_silent(common):
    service = MeteringService(MeteringSettings(credentials=common["credentials"]))
    service.take_from_device("f", "power", "a", wire.encode(wire.POWER, 0, 4000))
    with published(service) as sent:
        for tick in range(QUIET_TICKS + 1):
            service.step(tick)
    assert [json.loads(payload).get("total_kw") for _, payload in sent[-2:]] == [4, None]
    assert service.dashboard.problems == ["no device is reporting"]
