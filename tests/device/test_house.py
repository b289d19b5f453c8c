"""Heating, buttons and the meter, from `main.py`."""

import struct

import pytest

from device import wire
from tests.device.world import (
    BUTTONS,
    DOWN,
    FURNACE,
    HEAT_PUMP,
    MODE,
    QUICK,
    TOPICS,
    UP,
    scenario,
)


def meter_reply(volts, watts):
    """By the PZEM-004T's table of registers, low words first."""
    tenths = round(watts * 10)
    frame = struct.pack(
        ">3B10H",
        0xF8,
        4,
        20,
        round(volts * 10),
        9,
        0,
        tenths & 0xFFFF,
        tenths >> 16,
        7,
        0,
        600,
        95,
        0,
    )
    return frame + modbus_crc(frame)


def modbus_crc(frame):
    crc = 0xFFFF
    for bit in (byte >> n & 1 for byte in frame for n in range(8)):
        crc = crc >> 1 ^ (0xA001 if (crc ^ bit) & 1 else 0)
    return crc.to_bytes(2, "little")


@scenario
async def test_heat_pump_in_auto_holds_a_house_through_a_cold_night_and_a_hot_day(world):
    def weather(outdoor_c):
        return lambda board: outdoor_c + board.relay_level * (-30 if board.valve else 30)

    world.configure(pins=HEAT_PUMP, occupant={"mode": "auto"}, wifi=None, broker=None)
    world.room_c = 20
    await world.power_on()
    night, day = await world.live(1.5, weather(5)), await world.live(2, weather(38))
    assert 18.5 < min(room_c for room_c, _ in night) < max(room_c for room_c, _ in night) < 21.3
    assert 24.9 < max(room_c for room_c, _ in day) < 25.3
    assert day[-1][1].valve
    assert all((board.fan, board.heat) == (board.relay_level, 0) for _, board in night + day)


@scenario
async def test_buttons_set_the_mode_setpoint_and_fan_with_no_network(world):
    async def flashes():
        before = world.board.led_changes
        await world.step(8000)
        return world.board.led_changes - before

    world.configure(pins=FURNACE | BUTTONS | {"led": 2}, wifi=None, broker=None, protection=QUICK)
    world.room_c = 21.5
    await world.power_on()
    await world.press(MODE)
    await world.step(310_000)
    for _ in range(3):
        assert not world.board.heat
        await world.press(UP)
    assert await flashes() >= 2 * (2 + 3)
    assert (world.board.heat, world.board.relay_level) == (1, 0)
    for _ in range(3):
        await world.press(DOWN)
    await world.wait_s(4)
    assert (world.board.heat, world.board.fan) == (0, 0)
    await world.press(MODE, 5500)
    await world.wait_s(32)
    await world.cut_power()
    world.room_c = 22
    await world.power_on()
    await world.wait_s(4)
    assert (world.board.heat, world.board.fan) == (0, 1)
    world.room_c = 19
    await world.until(lambda: world.board.heat, 8)


@pytest.mark.parametrize("flaw", ["silent", "damaged"])
@scenario
async def test_reports_carry_what_the_meter_reads_while_it_answers(world, flaw):
    async def report():
        world.send(TOPICS.lease, wire.ROLL_CALL)
        await world.wait_s(8)
        kind, _, fields = wire.decode(world.broker.last[TOPICS.report])
        return kind, fields[11:]

    assert modbus_crc(b"\x01\x04\x00\x00\x00\x0a") == b"\x70\x0d"
    assert modbus_crc(b"\xf8\x04\x00\x00\x00\x0a") == b"\x64\x64"
    world.configure(pins={"meter_tx": 17, "meter_rx": 16}, send_power=True, protection=QUICK)
    reply = meter_reply(238.4, 7012.3)
    await world.power_on(prelude=f"import machine; machine.UART.reply = {reply}")
    await world.online()
    await world.wait_s(6)
    assert await report() == (wire.METERED_REPORT, (7012, 2384))
    assert wire.decode(world.broker.last[TOPICS.power])[2] == (0, 7012)
    assert (world.home["power_w"], world.home["voltage_v"]) == (7012, pytest.approx(238.4))
    flawed = reply[:9] + b"\1" + reply[10:] if flaw == "damaged" else None
    world.do(f"sys.modules['machine'].UART.reply = {flawed}")
    await world.wait_s(6)
    assert await report() == (wire.REPORT, ())
    assert world.home["power_w"] is None
