import json

from device import wire
from device.discovery import discoveries
from tests.device.portable.support import PLAIN, TOPICS, Random, Rig, in_folder, write

HEAT_PUMP = {"fan_relay": 25, "heat_relay": 33, "valve_relay": 32}
HOUR = 1800


def home(mode="cool", pins=HEAT_PUMP, **occupant):
    """It cools at 24 ± 1 °C, heats at 20 ± 1 °C, and allows 2 °C."""
    occupant = dict({"mode": mode, "event_allowance_c": 2}, **occupant)
    rig = Rig(pins=pins, occupant=occupant, protection=PLAIN)
    rig.room_uc = 20_000_000 if mode == "heat" else 24_000_000
    return rig


def event(widen_mc=2000, ticks=HOUR, return_ticks=2 * HOUR):
    return (TOPICS.broadcast, wire.EVENT, widen_mc, ticks, return_ticks)


def minutes(rig, count, *messages, room_c=None):
    """The widening after so many ticks of a minute each, in which the reading flickers."""
    for _ in range(count):
        if room_c is not None:
            rig.room_uc = int(room_c * 1_000_000) + rig.tick % 2
        rig.tick += 1
        rig.device.begin_tick(rig.tick, 60_000)
        for message in ((TOPICS.lease, wire.LEASE, 150),) + messages:
            rig.send(*message)
        rig.device.finish_tick()
    return rig.thermostat.widening.uc


def reported(rig):
    return wire.decode(rig.payloads(TOPICS.report)[-1])[2][1:3]


def test_range_widens_at_once_on_the_side_that_saves_and_only_as_far_as_allowed():
    for mode, widen_mc, limits in (
        ("cool", 1500, (23_000_000, 26_500_000)),
        ("cool", 65535, (23_000_000, 27_000_000)),
        ("heat", 65535, (17_000_000, 21_000_000)),
    ):
        rig = home(mode)
        chosen = dict(rig.firmware.occupant.values)
        rig.step()
        rig.step(event(widen_mc))
        assert rig.thermostat.limits() == limits
        assert rig.begin() == 1
        assert reported(rig) == limits
        assert rig.firmware.occupant.values == chosen


def test_board_allows_nothing_until_its_occupant_does():
    rig = Rig()
    assert minutes(rig, 1, event()) == 0


def test_widened_range_is_the_thermostats_and_the_bins():
    rig = home(pins={})
    minutes(rig, 1, event(), room_c=26.9)
    assert not rig.thermostat.on
    rig.room_uc = 27_000_000
    assert rig.step() == wire.THERMOSTAT
    for chances, cause in (((0, wire.CERTAIN), wire.NOBODY), ((wire.CERTAIN, 0), wire.AGGREGATOR)):
        rig = home()
        rig.room_uc = 24_900_000
        assert rig.step(event(), (TOPICS.broadcast, wire.BINS) + chances + (0, 0)) == cause


def test_event_needs_a_lease_a_willing_occupant_and_a_fresh_message():
    rig = home()
    rig.step(event(), lease=False)
    assert minutes(rig, 1) == 0
    rig.begin()
    rig.send(*event(), age=3)
    rig.send(*event(), retained=True)
    rig.send(TOPICS.command, *event()[1:])
    rig.device.finish_tick()
    assert minutes(rig, 1) == 0
    assert minutes(home(opted_out=True), 1, event()) == 0
    assert minutes(home("off"), 1, event()) == 0


def test_event_ends_by_itself_and_only_the_return_to_normal_is_reported():
    rig = home()
    rig.thermostat.heartbeat_ticks, rig.thermostat.heartbeat_offset = 1 << 30, 0
    rig.begin()
    rig.send(*event(100, 12, 200), age=2)
    rig.device.finish_tick()
    rig.step()
    reports, widths = len(rig.payloads(TOPICS.report)), []
    for _ in range(220):
        rig.step()
        widths.append(rig.thermostat.widening.uc)
    assert widths == [100_000] * 9 + list(range(99_500, 0, -500)) + [0] * 12
    assert len(rig.payloads(TOPICS.report)) == reports + 1
    assert reported(rig) == (23_000_000, 25_000_000)


def test_way_back_is_no_quicker_than_a_degree_an_hour_and_no_longer_than_four_hours():
    for return_ticks, length in ((0, 120), (3 * HOUR, 180), (65535, 240)):
        rig, cancel = home(), event(0, 0, return_ticks)
        minutes(rig, 1, event())
        minutes(rig, 1, cancel)
        assert abs(minutes(rig, length // 2, cancel) - 1_000_000) <= 2
        assert minutes(rig, length // 2 - 1, cancel) > 0
        assert minutes(rig, 1, cancel) == 0


def test_lost_lease_narrows_gently_and_a_later_message_resumes():
    rig = home()
    rig.step(event())
    rig.step((TOPICS.lease, wire.LEASE, 0))
    assert minutes(rig, 30) == 1_500_000
    assert minutes(rig, 1, event()) == 2_000_000


def test_lowered_event_narrows_to_its_new_width_at_a_pace_that_may_change():
    rig = home()
    minutes(rig, 1, event())
    assert minutes(rig, 31, event(1000)) == 1_500_000
    # From 1.483 °C, a minute later, it loses a sixth in half an hour.
    assert minutes(rig, 31, event(1000, HOUR, 3 * HOUR)) == 1_236_111
    assert minutes(rig, 60, event(1000, HOUR, 3 * HOUR)) == 1_000_000


def test_occupant_cuts_an_event_at_once():
    for key, value, high_uc in (("opted_out", True, 25), ("event_allowance_c", 0.5, 25.5)):
        rig = home()
        minutes(rig, 2, event())
        rig.firmware.occupant.change(key, value)
        assert rig.begin() == 1
        assert reported(rig)[1] == high_uc * 1_000_000


def test_renewals_hold_the_range_open_for_four_hours_and_no_more_until_it_is_normal():
    rig = home()
    assert minutes(rig, 241, event()) == 2_000_000
    assert minutes(rig, 60, event()) == 1_000_000
    assert minutes(rig, 60, event()) == 0
    assert minutes(rig, 1, event()) == 2_000_000


def test_whatever_is_sent_the_range_is_normal_within_eight_hours_and_never_snaps_back():
    random, rig = Random(3), home(event_allowance_c=4)
    width_uc = open_for = longest = 0
    for _ in range(2000):
        fields = (random.below(6000), random.below(3) * 30000, random.below(65536))
        before_uc, width_uc = width_uc, minutes(rig, 1, event(*fields))
        open_for = open_for + 1 if width_uc else 0
        longest = max(longest, open_for)
        assert before_uc - 16_667 <= width_uc <= 4_000_000
    assert 240 < longest <= 480


def test_event_and_its_return_call_in_no_backup_heat():
    rig = home("heat")
    minutes(rig, 60, event(), room_c=17.1)
    assert rig.live() == ""
    minutes(rig, 1, event(0, 0), room_c=17.1)
    # The heat pump gains half as fast as the range narrows.
    for minute in range(235):
        minutes(rig, 1, room_c=17.1 + minute / 120)
        assert "W" not in rig.live()
    assert rig.live() == "YG"
    minutes(rig, 1, room_c=17.4)
    assert rig.live() == "YGW"


def test_backup_heat_still_helps_a_heat_pump_that_cannot_cope():
    rig = home("heat")
    minutes(rig, 1, event())
    # It does not end the event at once, which would leave it 2 °C more to make up.
    assert minutes(rig, 3, event(), room_c=15.4) > 1_900_000
    assert rig.live() == "YGW"
    minutes(rig, 1, event(), room_c=18)
    assert rig.live() == "YG"
    minutes(rig, 1, event(0, 0), room_c=17.2)
    minutes(rig, 230, room_c=17.2)
    assert rig.live() == "YG"
    minutes(rig, 15, room_c=17.2)
    assert rig.live() == "YGW"


def test_event_leaves_a_furnace_and_the_frost_guard_alone():
    rig = home("heat", {"heat_relay": 33})
    assert minutes(rig, 1, event(), room_c=18.9) == 0
    assert rig.live() == "W"
    rig = home("heat", heat_setpoint_c=7)
    minutes(rig, 1, event(), room_c=7)
    assert rig.thermostat.limits() == (5_000_000, 8_000_000)


def test_auto_widens_each_side_away_from_the_other():
    rig = home("auto")
    minutes(rig, 10, event(), room_c=26.5)
    assert (rig.live(), rig.thermostat.limits()) == ("V", (23_000_000, 27_000_000))
    minutes(rig, 10, event(), room_c=18.5)
    assert (rig.live(), rig.thermostat.limits()) == ("", (17_000_000, 21_000_000))


def test_home_assistant_sets_the_allowance_and_shows_the_event():
    rig = Rig()
    rig.run_s(3)
    number, sensor = (json.loads(rig.payloads(t)[-1]) for t in discoveries(TOPICS)[-2:])
    assert (number["min"], number["max"]) == (0, 4)
    rig.client.on_message(number["command_topic"].replace("~", number["~"]), b"1.5", False)
    rig.send(TOPICS.lease, wire.LEASE, 15)
    rig.send(*event())
    rig.run_s(4)
    state = json.loads(rig.payloads(TOPICS.home_state)[-1])
    assert sensor["value_template"] == "{{value_json.event}}"
    assert str(state["event"]) == sensor["payload_on"]
    assert (state["event_allowance_c"], state["widened_c"], state["target_c"]) == (1.5, 1.5, 24)


@in_folder
def test_earlier_files_open_and_stay_readable_to_earlier_firmware_until_events_are_allowed(folder):
    def stored():
        with open(folder + "occupant.json") as file:
            return json.load(file)

    chosen = {"setpoint_c": 22, "range_c": 1, "mode": "cool", "opted_out": False}
    for earlier in ({"format_version": 1}, {"format_version": 2, "given": {"setpoint_c": 24}}):
        write(folder + "occupant.json", json.dumps(dict(earlier, occupant=chosen)).encode())
        rig = Rig(folder)
        assert (rig.thermostat.high_uc, rig.thermostat.allowance_uc) == (23_000_000, 0)
    rig.firmware.occupant.change("setpoint_c", 21)
    assert stored()["format_version"] == 2
    assert "event" not in json.dumps(stored())
    Rig(folder).firmware.occupant.change("event_allowance_c", 1.25)
    assert stored()["format_version"] == 3
    assert Rig(folder).thermostat.allowance_uc == 1_250_000


def test_an_excluded_home_is_back_in_its_range_at_once_and_takes_no_event():
    rig = home()
    assert minutes(rig, 1, event()) == 2_000_000
    assert minutes(rig, 1, (TOPICS.order, wire.ORDER, wire.EXCLUDED, wire.STAY, 0)) == 0
    assert minutes(rig, 3, event()) == 0
    assert reported(rig) == (23_000_000, 25_000_000)
    assert minutes(rig, 1, (TOPICS.order, wire.ORDER, wire.FREE, wire.STAY, 0), event()) > 0
