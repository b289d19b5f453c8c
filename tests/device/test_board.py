"""The whole firmware from `main.py`, on MicroPython, seen from its pins."""

import shutil

import pytest

from device import wire
from tests.device.certificates import write_certificates
from tests.device.world import OPT_OUT, QUICK, TOPICS, scenario

ROOMY_BYTES = 1 << 20


async def start_cooling(world):
    world.room_c = 25.5
    await world.until(lambda: world.board.relay_changes == 1, 10)


@scenario
async def test_board_joins_over_tls_and_obeys_only_under_a_lease(world):
    await world.power_on()
    await world.online()
    await world.wait_s(4)
    assert world.tick - wire.decode(world.broker.last[TOPICS.report])[1] <= 3
    for leased in (False, True):
        if leased:
            world.send(TOPICS.lease, wire.LEASE, 15)
        world.send(TOPICS.command, wire.COMMAND, wire.ON)
        await world.wait_s(4)
        assert world.board.relay_level == leased


@pytest.mark.parametrize("active_low", [False, True])
@scenario
async def test_relay_never_pulses_at_boot_and_waits_out_the_minimum_off_time(world, active_low):
    world.configure(pins={"relay_active_low": active_low})
    world.room_c = 30
    # The module's own resistor holds its input at the off level.
    await world.power_on(prelude=f"import machine; machine.Pin(26).level = {active_low:d}")
    await world.step(179_000)
    assert (world.board.relay_level, world.board.relay_changes) == (active_low, 0)
    await world.step(125_000)
    assert (world.board.relay_level, world.board.relay_changes) == (not active_low, 1)


@scenario
async def test_it_is_a_thermostat_with_no_network_in_its_settings(world):
    world.configure(wifi=None, broker=None, protection=QUICK)
    await world.power_on()
    await start_cooling(world)
    world.room_c = 22.9
    await world.until(lambda: not world.board.relay_level, 10)
    assert world.board.wifi_attempts == 0


@scenario
async def test_sht3x_drives_the_relay(world):
    world.configure(pins={"sensor": "sht3x"}, occupant={"setpoint_c": 23}, protection=QUICK)
    world.room_c = None
    await world.power_on(ROOMY_BYTES)
    await world.until(lambda: world.board.relay_level, 10)


@scenario
async def test_hours_without_wifi_cost_no_tick_and_it_rejoins(world):
    await world.power_on()
    await world.online()
    world.wifi_in_reach, world.broker.silent = False, True
    fed = world.board.feeds
    await world.step(7_200_000)
    assert world.board.feeds == fed + 3600
    assert 7200 / 80 <= world.board.wifi_attempts <= 7200 / 45
    await start_cooling(world)
    world.wifi_in_reach, world.broker.silent = True, False
    await world.online(within_s=150)


@scenario
async def test_sensor_lost_while_offline_stops_the_compressor_after_its_minimum_run(world):
    world.wifi_in_reach = False
    await world.power_on()
    await start_cooling(world)
    world.room_c = None
    assert await world.until(lambda: not world.board.relay_level, 185) >= 179.5
    world.wifi_in_reach = True
    await world.online(within_s=150)
    assert world.home["sensor_fault"]
    assert world.report_flags & wire.FAULT


@scenario
async def test_tls_out_of_memory_is_retried_while_the_thermostat_runs(world):
    prelude = """
import sys, tls
class Short:
    PROTOCOL_TLS_CLIENT, CERT_REQUIRED, failures = 0, 2, 6
    def SSLContext(self, protocol):
        self.real = tls.SSLContext(tls.PROTOCOL_TLS_CLIENT)
        self.load_verify_locations = self.real.load_verify_locations
        return self
    def wrap_socket(self, *arguments, **options):
        self.failures -= 1
        if self.failures >= 0:
            raise MemoryError if self.failures % 2 else OSError(12)
        return self.real.wrap_socket(*arguments, **options)
sys.modules["tls"] = Short()
"""
    await world.power_on(ROOMY_BYTES, prelude)
    await start_cooling(world)
    await world.online(within_s=120)
    assert world.board.now_ms > 25_000
    assert sum("MemoryError" in line or "OSError(12" in line for line in world.log) == 6


@scenario
async def test_ca_that_cannot_be_loaded_keeps_the_board_offline_but_cooling(world):
    ca = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n"
    world.configure(broker={"ca": ca}, protection=QUICK)
    await world.power_on()
    await start_cooling(world)
    await world.wait_s(20)
    assert "broker.ca cannot be loaded" in world.log[0]
    assert world.broker.logins == 0


@scenario
async def test_broker_from_another_ca_never_gets_the_password(world):
    write_certificates(world.folder)
    world.configure()
    await world.power_on()
    await world.until(lambda: "trusted CA" in "".join(world.log), 60)
    assert world.broker.logins == 0


@scenario
async def test_button_opts_out_once_per_press_and_that_survives_a_power_cut(world):
    await world.power_on()
    await world.online()
    for pressed, duration_ms in ((True, 20), (False, 500)):
        world.pressed = pressed and OPT_OUT
        await world.step(duration_ms)
    await world.wait_s(4)
    assert not world.home["opted_out"]
    for pressed, duration_ms in ((True, 12), (False, 12), (True, 3000), (False, 12), (True, 12)):
        world.pressed = pressed and OPT_OUT
        await world.step(duration_ms)
    world.pressed = 0
    await world.wait_s(4)
    await world.cut_power()
    await world.power_on()
    await world.online()
    await world.wait_s(4)
    assert world.home["opted_out"]
    assert world.report_flags & wire.OPTED_OUT


@scenario
async def test_led_tells_a_sensor_fault_from_an_opt_out(world):
    async def changes_in_6_s():
        await world.wait_s(26)
        before = world.board.led_changes
        await world.wait_s(6)
        return world.board.led_changes - before

    world.configure(pins={"led": 2}, protection=QUICK)
    await world.power_on()
    await world.online()
    assert await changes_in_6_s() == 6
    world.broker.send(TOPICS.home_set + "/opted_out", b"ON")
    assert await changes_in_6_s() == 0
    world.room_c = None
    assert await changes_in_6_s() == 40


@scenario
async def test_ctrl_c_stops_the_compressor_and_leaves_time_to_update(world):
    await world.power_on()
    await start_cooling(world)
    assert world.board.watchdog_ms == 60_000
    await world.press_ctrl_c()
    assert (world.board.relay_level, world.board.watchdog_ms) == (0, 600_000)


@scenario
async def test_damaged_settings_boot_with_the_last_good_ones(world):
    await world.power_on()
    await world.cut_power()
    (world.folder / "settings.json").write_text('{"format_version": 1, "na')
    await world.power_on()
    await world.online()
    assert "last good" in "".join(world.log)


@pytest.mark.parametrize("named", ["a", "b"])
@scenario
async def test_half_written_slot_leaves_the_old_version_running(world, named):
    new = shutil.copytree(world.folder / "a", world.folder / "b")
    (new / "device" / "rules.mpy").unlink()
    (world.folder / "slot").write_text(named)
    await world.power_on(ROOMY_BYTES)
    await start_cooling(world)
    assert ("slot b does not load" in "".join(world.log)) == (named == "b")


@scenario
async def test_firmware_installed_by_mip_boots_from_lib(world):
    (world.folder / "slot").unlink()
    (world.folder / "a").rename(world.folder / "lib")
    await world.power_on(ROOMY_BYTES)
    await start_cooling(world)
