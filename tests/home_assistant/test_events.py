"""Peak events, the occupant's changes, and restarts, on thermostats of many behaviours."""

import asyncio
import random
from datetime import timedelta
from unittest.mock import patch

import pytest
from homeassistant.components import persistent_notification
from homeassistant.helpers import entity_registry
from homeassistant.util.dt import utcnow
from homeassistant.util.file import WriteError
from homeassistant.util.unit_system import US_CUSTOMARY_SYSTEM
from pytest_homeassistant_custom_component.common import async_fire_time_changed

from device import wire
from tests.home_assistant.bench import ALLOWANCE, MINUTE, OPT_OUT, PACKAGE, STATUS
from tests.home_assistant.thermostats import Quirky, add_demos, add_generic, turn_dial

OVERRIDE = wire.OVERRIDDEN | wire.OPTED_OUT


async def in_event(hass, bench, ticks=MINUTE, **quirks):
    """A cloud thermostat at 24 °C, in an event of an hour that asks for more than its allowance."""
    thermostat = Quirky(**{"iot_class": "cloud_polling"} | quirks)
    bench.on_tick = thermostat.tick
    await bench.enrol(await thermostat.add_to(hass))
    bench.event(3, 60)
    await bench.run(ticks)
    return thermostat


async def test_a_cloud_thermostat_takes_an_event_in_a_few_writes_and_the_operator_paces_its_end(
    hass, bench
):
    thermostat = await in_event(hass, bench, delay_ticks=3 * MINUTE)
    assert thermostat.calls == [26] and not bench.report.flags & wire.WIDENED
    bench.order(wire.NO_ON)
    await bench.run(3 * MINUTE)
    assert bench.report.flags & wire.WIDENED and bench.status == "event"
    assert bench.report.low_uc < 26_000_000 < bench.report.high_uc
    await bench.run(80 * MINUTE)
    assert (thermostat.calls, bench.report.wait_s, bench.status) == ([26], 0, "waiting_to_return")
    bench.order(wire.FREE)
    await bench.run(105 * MINUTE)
    assert thermostat.calls == [26, 25.5, 25, 24.5, 24]
    assert (bench.shown(), bench.shown("preset_mode"), bench.status) == (24, "schedule", "ready")


@pytest.mark.parametrize(
    ("entity", "fahrenheit", "moved", "own"),
    [
        ("climate.hvac", False, 23, 21),
        ("climate.hvac", True, 73, 70),
        ("climate.heatpump", False, 18, 20),
        ("climate.heatpump", True, 65, 68),
        ("climate.ecobee", False, (21, 26), (21, 24)),
        ("climate.ecobee", True, (70, 78), (70, 75)),
    ],
)
async def test_the_demo_thermostats_take_an_event_and_removal_leaves_nothing(
    hass, bench, entity, fahrenheit, moved, own
):
    if fahrenheit:
        hass.config.units = US_CUSTOMARY_SYSTEM
    await add_demos(hass)
    before = hass.states.get(entity)
    await bench.enrol(entity)
    bench.event(3, 60)
    await bench.run(10 * MINUTE)
    assert bench.report.flags & wire.WIDENED
    assert bool(bench.report.flags & wire.HEATING) == (entity == "climate.heatpump")
    assert await hass.config_entries.async_remove(bench.entry.entry_id)
    after = hass.states.get(entity)
    assert bench.writes == [moved, own]
    assert (after.state, after.attributes) == (before.state, before.attributes)
    assert not [key for key in bench.storage if "feedersafe" in key]
    assert not [one for one in hass.states.async_entity_ids() if "feedersafe" in one]


@pytest.mark.parametrize("chosen", [22, 24, 25.5, 27])
async def test_any_turn_of_the_dial_overrides_that_event_even_across_a_restart(hass, bench, chosen):
    thermostat = await in_event(hass, bench)
    thermostat.set(target_temperature=chosen)
    await bench.run()
    assert bench.report.flags & OVERRIDE == OVERRIDE and bench.status == "overridden"
    await bench.crash()
    await bench.start()
    await bench.run(5 * MINUTE)
    assert (thermostat.calls, bench.status) == ([26], "overridden")
    bench.event(0, 0)
    bench.device.receive(
        bench.device.topics.broadcast, wire.encode(wire.EVENT, bench.tick + 1, 0, 0, 0)
    )
    await bench.run()
    assert not bench.report.flags & OVERRIDE
    bench.event(1, 30)
    await bench.run()
    assert bench.shown() == chosen + 1


async def test_a_write_that_lands_after_the_occupants_change_is_undone(hass, bench):
    thermostat = await in_event(hass, bench, delay_ticks=3 * MINUTE)
    thermostat.set(target_temperature=22)
    await bench.run(10 * MINUTE)
    assert (thermostat.calls, bench.shown(), bench.status) == ([26, 22], 22, "overridden")


async def test_a_change_of_the_other_setpoint_is_kept_and_ours_is_restored(hass, bench):
    await add_demos(hass)
    await bench.enrol("climate.ecobee")
    bench.event(2, 60)
    await bench.run()
    await turn_dial(hass, "climate.ecobee", target_temp_low=19, target_temp_high=26)
    await bench.run()
    assert (bench.writes, bench.status) == ([(21, 26), (19, 24)], "overridden")


async def test_a_preset_that_the_occupant_chooses_is_kept(hass, bench):
    await add_demos(hass)
    await bench.enrol("climate.ecobee")
    bench.event(2, 60)
    await bench.run()
    await turn_dial(hass, "climate.ecobee", preset_mode="away")
    await bench.run()
    assert (bench.shown("preset_mode"), bench.shown("target_temp_high")) == ("away", 24)


@pytest.mark.parametrize("mode", ["cool", "heat"])
async def test_a_thermostat_that_is_turned_off_stays_off_and_is_restored_when_it_is_back(
    hass, bench, mode
):
    thermostat = await in_event(hass, bench)
    await turn_dial(hass, bench.thermostat, hvac_mode="off")
    await bench.run(MINUTE)
    assert (thermostat.calls, bench.status) == ([26], "overridden")
    await turn_dial(hass, bench.thermostat, hvac_mode=mode)
    await bench.run()
    assert thermostat.calls == [26, 24]


async def test_the_allowance_the_opt_out_and_an_exclusion_act_at_once_whatever_the_hold(
    hass, bench
):
    hass.config.units = US_CUSTOMARY_SYSTEM
    degrees = {"current_temperature": 75, "target_temperature": 75, "target_temperature_step": 1}
    thermostat = await in_event(hass, bench, temperature_unit="°F", **degrees)
    bench.order(wire.BLOCKED)
    assert hass.states.get(ALLOWANCE).state == "3.6"
    await bench.call(ALLOWANCE, "set_value", value=2)
    await bench.run()
    await bench.call(OPT_OUT, "turn_on")
    await bench.run()
    assert thermostat.calls == [78, 77, 75]
    await bench.call(OPT_OUT, "turn_off")
    await bench.run(6 * MINUTE)
    bench.order(wire.EXCLUDED)
    await bench.run()
    assert thermostat.calls[3:] == [77, 75]
    assert (bench.status, bench.report.hold) == ("excluded", wire.EXCLUDED)


@pytest.mark.parametrize("quirk", ["refuses", "ignores"])
async def test_a_write_that_fails_is_a_fault_and_is_tried_again_ever_more_rarely(
    hass, bench, quirk
):
    thermostat = await in_event(hass, bench, 45 * MINUTE, **{quirk: True})
    assert 2 <= len(thermostat.calls) <= 6
    assert hass.states.get(STATUS).attributes["failed_commands"] >= 2
    assert any(report.flags & wire.FAULT for report in bench.reports)
    assert not any(report.flags & wire.WIDENED for report in bench.reports)


@pytest.mark.parametrize(
    "quirks",
    [
        {"shows_too_soon": "and wavers", "delay_ticks": 10},
        {"shows_too_soon": "and wavers", "ignores": True},
        {
            "shows_too_soon": True,
            "delay_ticks": 10,
            "rounds_to": 5 / 9,
            "target_temperature": 215 / 9,
        },
        {"cuts_at": 24.7},
        {"rounds_to": 1, "delay_ticks": 10},
        {"rounds_to": 5 / 9, "target_temperature": 215 / 9},
        {"max_temp": 25},
    ],
    ids=str,
)
async def test_no_quirk_moves_the_occupants_setting_or_passes_the_allowance(hass, bench, quirks):
    thermostat = await in_event(hass, bench, 0, **quirks)
    own, seen = bench.shown(), set()
    for widen_c in (0.5, 1.5, 2):
        bench.event(widen_c, 10, return_minutes=1)
        for _ in range(20):
            await bench.run(15)
            seen.add(bench.shown())
    await bench.call(OPT_OUT, "turn_on")
    await bench.run(5 * MINUTE)
    assert thermostat.calls and bench.shown() == own
    assert max(seen) <= own + 2.25


async def test_an_unavailable_thermostat_is_a_fault_and_is_restored_when_it_is_back(hass, bench):
    thermostat = await in_event(hass, bench)
    thermostat.set(available=False)
    await bench.call(OPT_OUT, "turn_on")
    await bench.run(MINUTE)
    assert bench.report.flags & wire.FAULT and bench.status == "thermostat_unavailable"
    thermostat.set(available=True)
    await bench.run()
    assert thermostat.calls == [26, 24]


@pytest.mark.parametrize("ticks", [1, 5, 15], ids=["just sent", "on its way", "shown"])
async def test_a_crash_at_any_stage_of_a_write_ends_with_the_occupants_setpoint(hass, bench, ticks):
    thermostat = await in_event(hass, bench, ticks, delay_ticks=10)
    await bench.crash()
    bench.event(0, 0)
    thermostat.set(available=False)
    await bench.start()
    await bench.run()
    thermostat.set(available=True)
    await bench.run(MINUTE)
    assert (thermostat.calls, bench.shown(), bench.shown("preset_mode")) == (
        [26, 24],
        24,
        "schedule",
    )


async def test_a_change_made_while_it_was_dead_is_kept_and_is_an_override(hass, bench):
    thermostat = await in_event(hass, bench)
    await bench.crash()
    thermostat.set(target_temperature=21)
    await bench.start()
    await bench.run(MINUTE)
    assert (thermostat.calls, bench.shown(), bench.status) == ([26], 21, "overridden")


@pytest.mark.parametrize("seed", range(8))
async def test_whatever_happens_the_occupants_last_choice_comes_back(hass, bench, seed):
    draw = random.Random(seed)
    thermostat = Quirky(
        iot_class=draw.choice(["local_push", "cloud_polling"]),
        delay_ticks=draw.choice([0, 0, 2, 40]),
        rounds_to=draw.choice([None, None, 1]),
    )
    bench.on_tick, own = thermostat.tick, 24
    await bench.enrol(await thermostat.add_to(hass))
    for _ in range(80):
        bench.writes.clear()
        match draw.randrange(8):
            case 0:
                # Far from any value of ours, which could not be told from a write.
                own = draw.choice([value for value in (12, 18, 24, 30) if value != own])
                thermostat.set(target_temperature=own, current_temperature=own)
            case 1:
                bench.event(draw.choice([0.5, 1, 3]), draw.choice([1, 10]))
            case 2:
                await bench.crash()
                await bench.start()
            case 3:
                thermostat.set(refuses=draw.random() < 0.3)
            case 4:
                thermostat.set(hvac_action=draw.choice(["idle", "cooling"]))
            case _:
                bench.command(draw.choice([wire.ON, wire.OFF]))
        await bench.run(draw.choice([1, 2, 10, 100]))
        assert all(own - 1 <= value <= own + 3 for value in bench.writes)
    thermostat.set(refuses=False)
    await bench.call(OPT_OUT, "turn_on")
    await bench.run(35 * MINUTE)
    assert bench.shown() == own


async def test_nothing_is_moved_unless_the_original_is_on_disk(hass, bench):
    with patch("homeassistant.helpers.storage.Store._async_write_data", side_effect=WriteError):
        thermostat = await in_event(hass, bench)
    assert (thermostat.calls, bench.status) == ([], "command_failed")


async def test_an_error_of_its_own_restores_the_setpoint_and_shows(hass, bench):
    thermostat = await in_event(hass, bench)
    with (
        patch.object(bench.device, "begin_tick", side_effect=RuntimeError),
        patch(f"{PACKAGE}.device.pacing._QUIET_MS", 0),
    ):
        async_fire_time_changed(hass, utcnow() + timedelta(seconds=3))
        await asyncio.sleep(0.01)
        await hass.async_block_till_done()
    assert (thermostat.calls, bench.status) == ([26, 24], "unavailable")


async def test_shutting_down_restores_the_setpoint(hass, bench):
    thermostat = await in_event(hass, bench)
    await hass.async_stop(force=True)
    assert thermostat.calls == [26, 24]


@pytest.mark.parametrize("available", [True, False])
async def test_removal_restores_a_thermostat_that_is_off_or_else_tells_the_occupant(
    hass, bench, available
):
    thermostat = await in_event(hass, bench)
    thermostat.set(hvac_mode="off", available=available)
    with patch.object(persistent_notification, "async_create") as notify:
        await hass.config_entries.async_remove(bench.entry.entry_id)
    assert thermostat.calls == [26, 24][: 1 + available]
    assert available != ("for cooling was 24 °C" in str(notify.call_args))


async def test_it_follows_a_thermostat_that_is_renamed_in_an_event(hass, bench):
    await bench.enrol(await add_generic(hass, 24, 24))
    bench.event(2, 60)
    await bench.run()
    bench.event(0, 0)
    bench.thermostat = "climate.hall"
    entity_registry.async_get(hass).async_update_entity(
        "climate.generic", new_entity_id="climate.hall"
    )
    await hass.async_block_till_done()
    bench.device = bench.entry.runtime_data.device
    await bench.run()
    assert (bench.entry.data["thermostat"], bench.shown(), bench.status) == (
        "climate.hall",
        24,
        "ready",
    )
