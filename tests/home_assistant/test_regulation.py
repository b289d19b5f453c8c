"""The quick class: `generic_thermostat` under commands, and how a thermostat finds its class."""

import random
from itertools import pairwise

import pytest
from homeassistant.util.unit_system import US_CUSTOMARY_SYSTEM

from device import wire
from tests.home_assistant.bench import MINUTE, OPT_OUT
from tests.home_assistant.thermostats import ROOM, UNIT, Quirky, add_demos, add_generic, turn_dial


class Room:
    """It warms by 5 °C an hour, and its unit cools it as fast. Heating is the mirror image."""

    def __init__(self, hass, sign=1):
        self.hass, self.sign = hass, sign
        self.temperatures_c, self.states = [24.0], [False]

    def tick(self):
        on = self.hass.states.is_state(UNIT, "on")
        self.states.append(on)
        self.temperatures_c.append(self.temperatures_c[-1] + self.sign * (1 - 2 * on) * 5 / 1800)
        value = self.hass.config.units.temperature(self.temperatures_c[-1], "°C")
        self.hass.states.async_set(ROOM, f"{value:.1f}")

    def spells(self):
        switches = [n for n, (a, b) in enumerate(pairwise(self.states)) if a != b]
        return [b - a for a, b in pairwise(switches)]


@pytest.mark.parametrize(
    ("fahrenheit", "sign", "options"),
    [
        (False, 1, {}),
        (False, -1, {"ac_mode": False, "initial_hvac_mode": "heat"}),
        (False, 1, {"cold_tolerance": 0.5, "hot_tolerance": 0.5, "target_temp_step": 0.5}),
        (True, 1, {"cold_tolerance": 0.5, "hot_tolerance": 0.5}),
    ],
    ids=["cooling", "heating", "half degrees", "whole °F"],
)
async def test_random_commands_keep_the_range_and_the_compressor_safe_even_after_death(
    hass, bench, fahrenheit, sign, options
):
    own, range_ = (75, 1.8) if fahrenheit else (24, 1)
    if fahrenheit:
        hass.config.units = US_CUSTOMARY_SYSTEM
    room, draw = Room(hass, sign), random.Random(1)
    bench.on_tick = room.tick
    await bench.enrol(await add_generic(hass, own, own, **options))
    for _ in range(300):
        bench.command(draw.choice([wire.ON, wire.OFF]))
        await bench.run(10)
    assert bench.kind == ("quick", "responsive")
    causes = [r.cause for q, r in pairwise(bench.reports) if (q.flags ^ r.flags) & wire.RUNNING]
    assert causes.count(wire.AGGREGATOR) >= 5
    assert all(abs(value - own) <= range_ for value in bench.writes)
    assert min(room.spells()) >= 3 * MINUTE

    await bench.crash()
    assert bench.shown() != own
    for _ in range(40 * MINUTE):
        room.tick()
        await hass.async_block_till_done()
    own_c = (own - 32) / 1.8 if fahrenheit else own
    # The sensor shows tenths, and the thermostat switches one step past its tolerance.
    assert max(abs(value - own_c) for value in room.temperatures_c) < 1.1


async def test_it_obeys_only_under_a_lease_and_a_permit_and_then_gives_the_setpoint_back(
    hass, bench
):
    bench.leased = False
    await bench.enrol(await add_generic(hass, 24.2, 24))
    bench.command(wire.ON)
    await bench.run()
    assert bench.status == "no_lease"
    bench.leased = True
    bench.order(wire.NO_ON)
    bench.command(wire.ON)
    await bench.run()
    assert bench.writes == []

    bench.order(wire.FREE)
    bench.command(wire.ON)
    await bench.run(2)
    assert (bench.writes, bench.status) == ([23.3], "regulating")
    assert bench.report.flags & wire.RUNNING and bench.report.cause == wire.AGGREGATOR
    assert (bench.report.low_uc, bench.report.high_uc) == (23_000_000, 25_000_000)
    bench.order(wire.FREE, wire.OFF)
    await bench.run(15 * MINUTE)
    assert bench.writes == [23.3, 24]
    assert bench.status == "ready"


async def test_an_opt_out_waits_only_for_the_compressors_least_run(hass, bench):
    await bench.enrol(await add_generic(hass, 24.2, 24))
    bench.command(wire.ON)
    await bench.run()
    hass.states.async_set(ROOM, "23.5")
    await bench.call(OPT_OUT, "turn_on")
    await bench.run(2 * MINUTE)
    assert bench.report.flags & wire.OPTED_OUT and bench.status == "opted_out"
    assert hass.states.is_state(UNIT, "on")
    await bench.run(MINUTE)
    assert bench.shown() == 24 and hass.states.is_state(UNIT, "off")


async def test_a_change_in_regulation_becomes_the_new_setting(hass, bench):
    await bench.enrol(await add_generic(hass, 24.2, 24))
    bench.command(wire.ON)
    await bench.run()
    await turn_dial(hass, bench.thermostat, temperature=22)
    await bench.run(20 * MINUTE)
    assert (bench.writes, bench.shown()) == ([23.3], 22)
    assert (bench.report.low_uc, bench.report.high_uc) == (21_000_000, 23_000_000)
    assert not bench.report.flags & (wire.OVERRIDDEN | wire.OPTED_OUT)


async def test_switches_that_do_not_happen_are_never_reported_and_make_it_slow(hass, bench):
    thermostat = Quirky(
        hvac_action="cooling", current_temperature=23.8, target_temperature_step=0.1
    )
    await bench.enrol(await thermostat.add_to(hass))
    assert bench.kind == ("quick", "responsive")
    for _ in range(3):
        bench.command(wire.OFF)
        await bench.run(8)
        assert bench.status == "command_failed"
        await bench.run(4 * MINUTE)
        assert bench.shown() == 24
    assert all(report.flags & wire.RUNNING for report in bench.reports)
    assert bench.kind == ("slow", "unreliable") and bench.report.kind == wire.SLOW_REPORT


async def test_a_power_sensor_outranks_what_the_thermostat_says(hass, bench):
    hass.states.async_set("sensor.power", "0.05", {"unit_of_measurement": "kW"})
    await bench.enrol(await Quirky(hvac_action="cooling").add_to(hass), power_sensor="sensor.power")
    assert not bench.report.flags & wire.RUNNING
    hass.states.async_set("sensor.power", "2.75", {"unit_of_measurement": "kW"})
    await bench.run()
    assert bench.report.flags & wire.RUNNING
    assert (bench.report.kind, bench.report.power_w) == (wire.METERED_REPORT, 2750)
    assert bench.powers[-1] == (3000, 2750)


@pytest.mark.parametrize(
    ("quirks", "reason", "calls"),
    [
        ({"delay_ticks": 10}, "late", [24.5, 24]),
        ({"iot_class": "cloud_polling"}, "cloud", []),
        ({"hvac_action": None}, "unobserved", []),
        ({"target_temperature_step": 2}, "coarse", []),
    ],
)
async def test_a_slow_thermostat_says_why_and_takes_no_switch(hass, bench, quirks, reason, calls):
    thermostat = Quirky(**quirks)
    bench.on_tick = thermostat.tick
    await bench.enrol(await thermostat.add_to(hass))
    bench.command(wire.ON)
    bench.order(wire.FREE, wire.ON)
    await bench.run(MINUTE)
    assert (bench.kind, thermostat.calls) == (("slow", reason), calls)
    assert {(r.kind, r.wait_s) for r in bench.reports} == {(wire.SLOW_REPORT, wire.NEVER)}
    assert (
        bool(bench.report.flags & wire.UNOBSERVED) == (not bench.powers) == (reason == "unobserved")
    )


async def test_gas_heat_is_left_alone_and_not_counted(hass, bench):
    await add_demos(hass)
    await bench.enrol("climate.heatpump", electric_heat=False)
    bench.event(2, 30)
    await bench.run(MINUTE)
    assert (bench.writes, bench.status) == ([], "mode_not_used")
    assert bench.report.flags & (wire.OPTED_OUT | wire.RUNNING) == wire.OPTED_OUT
