"""Faults that could harm a house or its equipment. Each test boots `main.py`."""

import json
import re
from datetime import UTC, datetime, timedelta
from itertools import groupby

import pytest

from device import wire
from tests.device.certificates import write_certificates
from tests.device.world import (
    FURNACE,
    HEAT_PUMP,
    OPT_OUT,
    QUICK,
    TOPICS,
    passing_for,
    scenario,
)

OFFLINE = {"wifi": None, "broker": None}
CLOSED = "import machine; machine.Pin(26).level = machine.Pin(33).level = 1"


def runs_min(history, step_s=30):
    spells = groupby(board.relay_level for _, board in history)
    return [len(list(steps)) * step_s / 60 for on, steps in spells if on]


async def reported_fault(world):
    world.wifi_in_reach = True
    await world.online(within_s=150)
    await world.wait_s(4)
    assert world.report_flags & wire.FAULT
    return world.home["fault"]


@scenario
async def test_sensor_stuck_at_25_stops_the_cooling_which_is_tried_again_later(world):
    world.configure()
    world.room_c = world.stuck_c = 25
    world.wifi_in_reach = False
    await world.power_on()
    history = await world.live(6, lambda board: 4 if board.relay_level else 32)
    assert runs_min(history) == pytest.approx([40, 40, 40], abs=1)
    assert min(room_c for room_c, _ in history) > 20
    assert await reported_fault(world) == "sensor stuck"
    world.stuck_c, world.room_c = None, 26
    await world.until(lambda: world.board.relay_level and world.home["fault"] == "ok", 10)


@scenario
async def test_stuck_sensor_stops_a_furnace_too(world):
    world.configure(pins=FURNACE, occupant={"mode": "heat", "heat_setpoint_c": 27}, **OFFLINE)
    world.stuck_c = 25
    await world.power_on()
    history = await world.live(1.5, lambda board: 20)
    assert sum(board.heat for _, board in history) / 2 == pytest.approx(40, abs=1)


@pytest.mark.parametrize("heats_by_c", [28, 10])
@scenario
async def test_unit_that_warms_the_room_is_stopped_and_tried_again_later(world, heats_by_c):
    world.configure()
    world.wifi_in_reach = False
    await world.power_on()
    history = await world.live(3, lambda board: 32 + heats_by_c * board.relay_level)
    assert runs_min(history) == pytest.approx([20, 20], abs=1)
    assert max(room_c for room_c, _ in history) < 32
    assert await reported_fault(world) == "wrong way"


@pytest.mark.parametrize(("outdoor_c", "cools_by_c"), [(45, 14), (41, 14)])
@scenario
async def test_unit_that_is_too_small_for_the_day_keeps_running(world, outdoor_c, cools_by_c):
    world.configure(**OFFLINE)
    await world.power_on()
    history = await world.live(6, lambda board: outdoor_c - cools_by_c * board.relay_level)
    assert history[-1][0] > 26
    assert (world.board.relay_level, world.board.relay_changes) == (1, 1)


@scenario
async def test_unit_that_is_stopped_in_doubt_runs_again_once_the_room_fares_worse(world):
    world.configure(protection=QUICK, **OFFLINE)
    world.room_c = 25
    await world.power_on()
    history = await world.live(1, lambda board: 58 - 14 * board.relay_level)
    assert world.board.relay_level
    assert 49 <= sum(runs_min(history)) <= 51


@pytest.mark.parametrize("cause", ["setpoint", "reading"])
@scenario
async def test_compressor_runs_for_its_least_time_whatever_the_thermostat_sees(world, cause):
    world.configure(protection={"boot_spread_s": 0})
    await world.power_on()
    await world.online()
    await world.wait_s(180)
    world.room_c = 25
    await world.until(lambda: world.board.relay_level, 10)
    if cause == "setpoint":
        world.broker.send(TOPICS.home_set + "/setpoint_c", b"28")
    else:
        world.room_c = 23
    assert 179 <= await world.until(lambda: not world.board.relay_level, 190) <= 183


@pytest.mark.parametrize(
    ("pins", "prelude", "complaint"),
    [
        ({}, "import network; network.WLAN.failures = 3", "WiFi Out of Memory"),
        ({"led": 24}, "pass", "pins.led is 24, invalid pin"),
        ({"button": 24}, "pass", "pins.button is 24, invalid pin"),
        ({"meter_tx": 24, "meter_rx": 16}, "pass", "pins.meter_tx is 24"),
        ({"heat_relay": 24}, "pass", "pins.heat_relay is 24"),
    ],
)
@scenario
async def test_part_that_fails_costs_only_itself(world, pins, prelude, complaint):
    world.configure(pins=pins, protection=QUICK)
    world.room_c = 26
    await world.power_on(prelude=prelude)
    await world.until(lambda: world.board.relay_level, 6)
    assert (world.board.watchdog_ms, world.board.feeds > 0) == (60_000, True)
    await world.until(lambda: TOPICS.report in world.broker.last, 90)
    assert complaint in "".join(world.log)


@pytest.mark.parametrize("pins", [{"fan_relay": 24}, {"valve_relay": 24}, {"onewire": 24}])
@scenario
async def test_compressor_stays_off_without_its_fan_valve_or_sensor(world, pins):
    world.configure(pins=pins, protection=QUICK)
    world.room_c = 26
    await world.power_on()
    await world.online()
    await world.wait_s(10)
    assert world.board.relay_changes == 0


@pytest.mark.parametrize("lost", ["nothing", "settings", "firmware"])
@scenario
async def test_relays_that_a_watchdog_left_closed_open_whatever_else_is_lost(world, lost):
    world.configure(pins=HEAT_PUMP)
    await world.power_on()
    await world.cut_power()
    for path in world.folder.glob({"settings": "settings.*", "firmware": "a/*/*"}.get(lost, "-")):
        path.write_text("{")
    await world.power_on(prelude=CLOSED)
    assert (world.board.now_ms, world.board.relay_level, world.board.heat) == (0, 0, 0)
    assert world.board.watchdog_ms == (600_000 if lost == "settings" else 60_000)


@pytest.mark.parametrize(
    ("machine", "pin", "reason"),
    [
        ("Generic ESP32 module with ESP32", 1, "carries the boot log"),
        ("M5Stack ATOM with ESP32-PICO-D4", 12, "is a strapping pin"),
        ("LOLIN_C3_MINI with ESP32-C3FH4", 19, "carries USB"),
        ("NanoS3 with ESP32-S3-FN8", 26, "an esp32s3 cannot use"),
    ],
)
@scenario
async def test_relay_on_an_unsafe_pin_is_refused_with_the_reason(world, machine, pin, reason):
    pins = {"relay": pin, "led": None, "button": None}
    world.configure(pins=pins, protection=QUICK, **OFFLINE)
    world.room_c = 26
    await world.power_on(prelude=passing_for(machine))
    await world.wait_s(6)
    world.do(f"print('changes', Pin({pin}).changes)")
    await world.step(1)
    assert f"pins.relay is {pin}, which {reason}" in world.log[0]
    assert world.log[-1] == "changes 0\n"


@scenario
async def test_sensor_on_a_strapping_pin_is_refused_and_nothing_runs(world):
    world.configure(pins={"onewire": 12}, protection=QUICK, **OFFLINE)
    world.room_c = 26
    await world.power_on(prelude=passing_for("Generic ESP32 module with ESP32"))
    await world.wait_s(6)
    assert "pins.onewire is 12, which is a strapping pin" in world.log[0]
    assert world.board.relay_changes == 0


@scenario
async def test_failed_connection_is_logged_with_the_free_memory(world):
    regions = [(9000, 5000, 4000, 0), (90_000, 20_000, 12_000, 0)]
    (world.folder / "fakes" / "esp32.py").write_text(
        f"HEAP_DATA = 4\nidf_heap_info = lambda _: {regions}"
    )
    world.broker.refusal = 5
    await world.power_on()
    await world.until(lambda: "refused the name" in "".join(world.log), 60)
    line = next(line for line in world.log if "refused the name" in line)
    assert re.search(r": \d+ bytes of heap; 25000 outside it, at most 12000 in one block", line)


@scenario
async def test_time_server_that_is_far_away_will_do(world):
    world.time_delay_ms = 1800
    await world.power_on()
    await world.online()
    await world.wait_s(4)
    assert 0 <= world.tick - wire.decode(world.broker.last[TOPICS.report])[1] <= 3
    assert world.board.year == 2027


@scenario
async def test_with_no_time_server_it_logs_in_and_keeps_the_operators_time(world):
    world.time_is_served = False
    await world.power_on()
    await world.online()
    board, start = world.board, datetime.now(UTC) - timedelta(days=30)
    assert abs(datetime(board.year, board.month, board.day, tzinfo=UTC) - start).days <= 1
    assert TOPICS.report not in world.broker.last
    await world.until(lambda: world.board.now_ms % wire.TICK_MS == 500, 2)
    world.send(TOPICS.lease, wire.LEASE, 15)
    await world.wait_s(4)
    # A lease that was held up for a minute must not turn the clock back and so become fresh.
    world.broker.send(TOPICS.lease, wire.encode(wire.LEASE, world.tick - 30, 150))
    await world.wait_s(4)
    assert not world.report_flags & wire.LEASED
    world.send(TOPICS.lease, wire.LEASE, 15)
    world.send(TOPICS.command, wire.COMMAND, wire.ON)
    await world.until(lambda: world.board.relay_level, 4)
    await world.wait_s(70)
    assert json.loads((world.folder / "date.json").read_text())["unix_s"] >= 1_800_000_000


@scenario
async def test_with_no_time_server_a_certificate_is_still_checked_and_turns_no_date_back(world):
    (world.folder / "date.json").write_text('{"format_version": 1, "unix_s": 2100000000}')
    write_certificates(world.folder)
    world.configure()
    world.time_is_served = False
    await world.power_on()
    await world.until(lambda: "trusted CA" in "".join(world.log), 60)
    assert (world.broker.logins, world.board.year) == (0, 2036)


@scenario
async def test_dead_link_that_looks_connected_gets_the_radio_restarted(world):
    await world.power_on()
    await world.online()
    await world.wait_s(400)
    assert world.board.wifi_attempts == 1
    world.broker.silent, world.time_is_served = True, False
    assert await world.until(lambda: world.board.wifi_attempts == 2, 420) > 290
    world.broker.silent = False
    await world.online(within_s=90)


@pytest.mark.parametrize("released", [False, True])
@scenario
async def test_new_setpoint_in_the_settings_takes_effect_after_a_button_press(world, released):
    world.configure(protection=QUICK, **OFFLINE)
    await world.power_on()
    await world.press(OPT_OUT)
    await world.cut_power()
    if released:
        chosen = {"setpoint_c": 24, "range_c": 1, "mode": "cool", "opted_out": True}
        (world.folder / "occupant.json").write_text(
            json.dumps({"format_version": 1, "occupant": chosen})
        )
    world.configure(protection=QUICK, occupant={"setpoint_c": 21}, **OFFLINE)
    for _ in range(2):
        await world.power_on()
        await world.until(lambda: world.board.relay_level, 6)
        await world.cut_power()
    assert json.loads((world.folder / "occupant.json").read_text())["occupant"]["opted_out"]
