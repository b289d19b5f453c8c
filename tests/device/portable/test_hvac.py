from device import settings, wire
from tests.device.portable.support import PLAIN, TOPICS, Random, Rig, refusal

FURNACE = {"fan_relay": 25, "heat_relay": 33}
HEAT_PUMP = {"fan_relay": 25, "heat_relay": 33, "valve_relay": 32}
DUAL_FUEL = dict(HEAT_PUMP, fan_with_heat=False)
REAL = {"boot_spread_s": 0}
ON, OFF = ((TOPICS.command, wire.COMMAND, switch) for switch in (wire.ON, wire.OFF))


def system(pins, mode, protection=PLAIN):
    """It cools at 24 ± 1 °C and heats at 20 ± 1 °C."""
    return Rig(pins=pins, occupant={"mode": mode}, protection=protection)


def after(rig, room_c, seconds=2, *messages):
    """The terminals that are live then. The reading flickers, as a sound sensor's does."""
    for _ in range(seconds // 2):
        rig.room_uc = int(room_c * 1_000_000) + rig.tick % 2
        rig.step(*messages)
    return rig.live()


def flags(rig):
    rig.thermostat.inbox.report_wanted = True
    rig.step()
    return wire.decode(rig.payloads(TOPICS.report)[-1])[2][8]


def test_furnace_heats_across_its_range_and_no_server_switches_it():
    rig = system(FURNACE, "heat")
    assert after(rig, 19.5, 200, ON, (TOPICS.order, wire.ORDER, 0, wire.ON, 15)) == ""
    assert after(rig, 18.9) == "GW"
    assert after(rig, 20.5, 200, OFF, (TOPICS.order, wire.ORDER, 0, wire.OFF, 15)) == "GW"
    assert flags(rig) == wire.OPTED_OUT | wire.LEASED
    assert after(rig, 21) == ""
    assert after(rig, 30, 600) == ""


def test_furnace_that_runs_its_own_fan_gets_only_w_and_needs_no_compressor():
    rig = system(dict(FURNACE, relay=None, fan_with_heat=False), "cool")
    assert rig.thermostat.modes() == ("off", "heat")
    assert after(rig, 18) == "W"


def test_heating_needs_something_to_heat_with():
    given = {"format_version": 1, "name": "d", "feeder": "f", "occupant": {"mode": "auto"}}
    assert "heating needs" in refusal(settings.SettingsError, settings.check, given)


def test_valve_follows_its_terminal_and_is_let_go_when_off():
    for terminal, cooling, heating in (("O", "YGV", "YG"), ("B", "YG", "YGV")):
        pins = dict(HEAT_PUMP, valve_terminal=terminal)
        assert after(system(pins, "cool"), 26) == cooling
        rig = system(pins, "heat")
        assert after(rig, 18.9) == heating
        rig.firmware.occupant.change("mode", "off")
        assert after(rig, 18.9, 100) == heating
        assert after(rig, 18.9, 600) == ""


def test_heat_pump_that_heats_joins_the_fleet():
    rig = system(HEAT_PUMP, "heat")
    assert after(rig, 20, 2, ON) == "YG"
    assert flags(rig) == wire.RUNNING | wire.LEASED | wire.HEATING
    assert wire.decode(rig.payloads(TOPICS.report)[-1])[2][1:3] == (19_000_000, 21_000_000)
    assert after(rig, 20, 124, OFF) == ""


def test_backup_heat_helps_when_far_or_long_behind_and_takes_the_home_out_of_the_fleet():
    assert after(system(HEAT_PUMP, "heat"), 17.4) == "YGW"
    rig = system(HEAT_PUMP, "heat")
    assert after(rig, 18.5, 1790) == "YG"
    assert after(rig, 18.5, 20) == "YGW"
    assert after(rig, 19.5, 200, OFF) == "YGW"
    assert flags(rig) & wire.OPTED_OUT
    assert after(rig, 20) == "YG"


def test_backup_heat_takes_over_from_a_heat_pump_that_cools():
    rig = system(HEAT_PUMP, "heat")
    for minute in range(22):
        live = after(rig, 18.9 - minute * 0.06, 60)
    assert (live, rig.thermostat.fault()) == ("GW", "wrong way")
    assert after(rig, 20.9) == "GW"


def test_furnace_takes_a_heat_pumps_place_for_a_whole_run_and_then_hands_back():
    for pins, furnace in ((DUAL_FUEL, "W"), (dict(HEAT_PUMP, dual_fuel=True), "GW")):
        rig = system(pins, "heat", REAL)
        assert after(rig, 18.5, 190) == "YG"
        assert after(rig, 17.4, 160) == "YG"
        assert after(rig, 17.4, 16) == ""
        assert after(rig, 17.4, 10) == furnace
        assert after(rig, 20.5, 400, ON) == furnace
        assert after(rig, 21) == ""
        assert after(rig, 18.9, 290, ON) == ""
        assert after(rig, 18.9, 20) == "YG"


def test_heat_pump_that_loses_ground_between_a_furnaces_runs_has_no_fault():
    rig, room_c, live, runs = system(DUAL_FUEL, "heat", REAL), 19.5, "", []
    for _ in range(120):
        room_c += {"": -0.2, "YG": -0.04, "W": 0.5}[live]
        live = after(rig, room_c, 60)
        runs += [live] * ([live] != runs[-1:])
        assert not rig.thermostat.fault()
    assert runs.count("YG") >= 2


def test_after_an_outage_each_home_starts_each_load_at_a_time_of_its_own():
    def start_s(terminal, pins, room_c, from_s, occupant):
        rig = Rig(pins=pins, occupant=occupant, protection={"boot_spread_s": 120})
        assert terminal not in after(rig, room_c, from_s - 4)
        return next(s for s in range(0, 140, 2) if terminal in after(rig, room_c))

    for case in (
        ("W", HEAT_PUMP, 15, 180, {"mode": "heat"}),
        ("W", HEAT_PUMP, 18.5, 1800, {"mode": "heat"}),
        ("W", FURNACE, 3, 300, {"mode": "off"}),
        ("Y", HEAT_PUMP, 18.5, 300, {"mode": "auto"}),
        ("G", FURNACE, 22, 0, {"fan": "on"}),
    ):
        starts_s = [start_s(*case) for _ in range(12)]
        # By chance this fails once in ten million times.
        assert max(starts_s) - min(starts_s) > 18, case


def test_defrost_is_no_fault_whenever_it_comes():
    for first_min in range(0, 20, 3):
        rig, room_c = system(dict(HEAT_PUMP, heat_relay=None), "heat"), 18.9
        for minute in range(61):
            defrosts = minute >= first_min and (minute - first_min) % 30 < 8
            room_c += -0.25 if defrosts else 0.03
            assert after(rig, room_c, 60) == "YG"
            assert not rig.thermostat.fault()


def test_frost_guard_heats_when_off_or_cooling_and_obeys_no_server():
    for pins, mode, heating in ((FURNACE, "off", "GW"), (HEAT_PUMP, "cool", "YG")):
        rig = system(pins, mode)
        assert after(rig, 5.1, 400, ON).strip("V") == ""
        assert after(rig, 4.9, 20) == heating
        assert after(rig, 6.5, 200, OFF) == heating
        assert after(rig, 7, 4) == ""


def test_fan_runs_alone_when_set_to_on():
    rig = system(FURNACE, "off")
    rig.firmware.occupant.change("fan", "on")
    assert after(rig, 22) == "G"


def test_auto_keeps_the_ranges_apart_by_moving_the_other_setpoint():
    occupant = system(FURNACE, "auto").firmware.occupant
    for key, value, setpoints in (
        ("heat_setpoint_c", 23, (23, 25.5)),
        ("setpoint_c", 21, (18.5, 21)),
        ("range_c", 2, (16.5, 21)),
        ("heat_setpoint_c", 30, (16.5, 21)),
    ):
        occupant.change(key, value)
        assert (occupant.values["heat_setpoint_c"], occupant.values["setpoint_c"]) == setpoints


def test_whatever_happens_heating_and_cooling_keep_their_interlock_and_least_times():
    for pins in (FURNACE, HEAT_PUMP, DUAL_FUEL):
        random, rig, room_c = Random(5), system(pins, "auto", REAL), 22
        ran_s, changed_s, before = {}, {"Y": 0, "W": 0}, ""
        for now_s in range(2, 12_000, 2):
            if not random.below(100):
                room_c = (3, 17, 20, 22, 24, 27)[random.below(6)]
            if not random.below(200):
                rig.firmware.occupant.change("mode", rig.thermostat.modes()[random.below(4)])
            live = after(rig, room_c, 2, (ON, OFF)[random.below(2)])
            cools = "Y" in live and ("V" in live or pins is FURNACE)
            if "Y" in live or "W" in live:
                assert "G" in live or (pins is DUAL_FUEL and "Y" not in live)
                assert not ("W" in live and (cools or (pins is DUAL_FUEL and "Y" in live)))
                assert now_s - ran_s.get(not cools, -300) >= 300
                ran_s[cools] = now_s
            if "Y" in live and "Y" in before:
                assert ("V" in live) == ("V" in before)
            for terminal in "YW":
                if (terminal in live) != (terminal in before):
                    assert now_s - changed_s[terminal] >= 180
                    changed_s[terminal] = now_s
            before = live
        assert len(ran_s) == 2
        assert min(changed_s.values()) > 0
