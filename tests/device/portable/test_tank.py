"""A whole water heater on a tank of three nodes, tick by tick."""

import json

from device import settings, tank, wire
from device.tank_assembly import assemble
from device.tank_discovery import discovery_topic
from tests.device.portable.support import START_TICK, TOPICS, Clock, in_folder, refusal

GIVEN = {"format_version": 1, "name": "d", "feeder": "f", "kind": "water_heater", "repeats": 0}
OFF = (TOPICS.command, wire.COMMAND, wire.OFF)
ON = (TOPICS.command, wire.COMMAND, wire.ON)
HOUR_S = 3600


class Rig:
    """The tank's own thermostat cuts out at `dial_c`, and in 6 °C under it."""

    def __init__(self, folder="/nonexistent/", spread_s=0, bottom_c=54, **changes):
        given = dict(GIVEN, dial_c=54, protection={"boot_spread_s": spread_s}, **changes)
        self.water_c, self.dial_c, self.calls, self.closed = [bottom_c, 54, 54], 54, False, True
        self.lost, self.sent, self.tick = False, {}, START_TICK
        sensors = [lambda n=n: self._read(n) for n in range(3)]
        config, path = settings.check(given), folder + "tank.json"
        self.firmware = assemble(config, path, sensors, self._coil, Clock())
        self.device, self.heater = self.firmware.device, self.firmware.thermostat
        self.firmware.client.publish = self.device.publish = self._publish
        self.firmware.client.ready.set()
        self.heater.phase = 500

    def _read(self, n):
        return None if self.lost and n == 1 else round(self.water_c[n] * 16) * 62_500

    def _coil(self, energised):
        self.closed = not energised

    def _publish(self, topic, payload, retain=False):
        self.sent[topic] = payload
        return True

    def step(self, *messages, lease=True, step_s=2):
        self.tick += 1
        self.device.begin_tick(self.tick, step_s * 1000)
        for topic, kind, *fields in ((TOPICS.lease, wire.LEASE, 150),) * lease + messages:
            self.device.receive(topic, wire.encode(kind, self.tick, *fields))
        self.firmware.pacer.on_tick(self.device.finish_tick())
        self.calls = self.water_c[0] < self.dial_c - (0 if self.calls else 6)
        if self.calls and self.closed:
            self.water_c[0] += step_s / 60
            self.water_c = [max(self.water_c[0], each) for each in self.water_c]

    def run(self, seconds, *messages, lease=True):
        for _ in range(seconds // 10):
            self.step(*messages, lease=lease, step_s=10)

    def until_closed(self, within_s, *messages, lease=True):
        for steps in range(within_s // 20):
            self.step(*messages, lease=lease, step_s=20)
            if self.closed:
                return steps * 20
        raise AssertionError("still open")

    def choose(self, key, payload):
        self.firmware.client.on_message(TOPICS.home_set + "/" + key, payload, False)
        self.step()

    def home(self):
        return json.loads(self.sent[TOPICS.home_state])

    def report(self):
        self.step((TOPICS.lease, wire.ROLL_CALL))
        self.step()
        payload = self.sent[TOPICS.report]
        assert payload[1] == tank.TANK_REPORT
        return wire.decode(bytes((1, wire.METERED_REPORT)) + payload[2:])[2]


def heating(folder="/nonexistent/"):
    """Found full since it booted, and now heating after a draw."""
    rig = Rig(folder)
    rig.run(260)
    rig.water_c[0] = 36
    rig.step()
    assert rig.heater.on
    return rig


def deferred(folder="/nonexistent/"):
    rig = heating(folder)
    rig.step(OFF)
    assert not rig.closed
    return rig


def test_with_no_command_the_contactor_stays_closed():
    rig = heating()
    for _ in range(200):
        rig.run(10)
        assert rig.closed
    assert rig.water_c[0] >= 54
    assert not rig.heater.on


def test_the_aggregator_needs_a_lease_and_yields_to_the_operator_and_the_lockout():
    rig = heating()
    rig.step((TOPICS.lease, wire.LEASE, 0), OFF, lease=False)
    rig.step((TOPICS.order, wire.ORDER, wire.NO_OFF, wire.STAY, 0), OFF)
    assert rig.closed
    assert rig.heater.overridden
    rig.step((TOPICS.order, wire.ORDER, wire.FREE, wire.OFF, 0))
    assert not rig.closed
    assert rig.until_closed(200, ON) == 100


def test_at_either_floor_it_heats_whatever_the_servers_say():
    against = ((TOPICS.order, wire.ORDER, wire.BLOCKED, wire.OFF, 33), OFF)
    event = (TOPICS.broadcast, wire.EVENT, 4000, 3600, 3600)
    for water_c in ([15, 54, 54], [45, 45, 43.9]):
        rig = deferred()
        rig.water_c = water_c
        for _ in range(20):
            rig.step(event, *against)
            assert rig.closed


def test_it_heats_fully_within_a_day_though_it_is_always_told_to_stop():
    rig = deferred()
    assert rig.until_closed(22 * HOUR_S, OFF) > 20 * HOUR_S
    rig.run(1500, OFF)
    assert rig.water_c[0] >= 54


def test_a_deferral_ends_in_its_turn_once_the_lease_is_lost():
    rig = deferred()
    rig.step((TOPICS.lease, wire.LEASE, 0), lease=False)
    assert abs(rig.until_closed(HOUR_S, lease=False) - HOUR_S // 2) <= 40


def test_an_event_defers_even_a_full_tank_which_comes_back_in_its_turn():
    rig = Rig()
    rig.run(260)
    rig.step((TOPICS.broadcast, wire.EVENT, 1000, 300, 1000))
    assert not rig.closed
    assert rig.report()[8] & wire.WIDENED
    assert abs(rig.until_closed(HOUR_S) - (600 + 1000)) <= 60


def test_a_lost_sensor_leaves_an_ordinary_heater():
    rig = deferred()
    rig.lost = True
    rig.step(OFF)
    assert rig.closed
    assert rig.report()[8] & wire.FAULT
    assert rig.home()["fault"] == "sensor lost"


def test_miswiring_is_named_and_leaves_an_ordinary_heater():
    swapped, welded = Rig(), deferred()
    swapped.water_c = [54, 54, 40]
    welded.heater.measured = (4500, 2400)
    for rig, fault in ((swapped, "sensors swapped"), (welded, "contactor does not open")):
        rig.run(90, OFF)
        assert (rig.closed, rig.home()["fault"]) == (True, fault)


def test_restarts_after_an_outage_are_spread_unless_the_water_is_cold():
    rigs = [Rig(spread_s=900, bottom_c=40) for _ in range(12)]
    waits_s = [rig.until_closed(940, lease=False) for rig in rigs]
    assert max(waits_s) - min(waits_s) > 200
    assert Rig(spread_s=900, bottom_c=15).until_closed(20, lease=False) == 0


def test_the_board_learns_a_dial_that_is_turned_either_way():
    rig = heating()
    for dial_c in (60, 57):
        rig.dial_c, rig.water_c = dial_c, [40, 50, 50]
        for _ in range(4):
            rig.water_c[0] = 40
            rig.run(1600)
        assert abs(rig.heater.own.full_uc / 1e6 - dial_c) < 0.3


def test_a_boost_beats_the_lockout_and_every_server_and_ends_when_the_tank_is_full():
    rig = deferred()
    rig.choose("mode", b"boost")
    assert (rig.closed, rig.home()["mode"], rig.report()[4]) == (True, "boost", wire.NEVER)
    rig.run(1500, OFF)
    assert (rig.water_c[0] >= 54, rig.home()["mode"]) == (True, "normal")


def test_away_heats_only_daily_or_against_frost_and_looks_like_an_opt_out():
    rig, opted_out = heating(), deferred()
    opted_out.choose("mode", b"opt_out")
    opted_out.run(200, OFF)
    assert opted_out.closed
    rig.choose("mode", b"away")
    rig.water_c = [20, 20, 20]
    rig.run(200, ON)
    assert not rig.closed
    assert rig.report()[8] == opted_out.report()[8] & ~wire.RUNNING
    assert rig.until_closed(22 * HOUR_S) > 20 * HOUR_S
    rig.run(2600)
    assert (rig.water_c[0] >= 54, rig.closed) == (True, False)
    rig.water_c = [6, 7, 7]
    assert rig.until_closed(20) == 0


@in_folder
def test_choices_outlast_a_restart_and_bad_ones_change_nothing(folder):
    rig = deferred(folder)
    rig.choose("floor_c", b"49")
    assert rig.closed
    bad = (("floor_c", b"20"), ("floor_c", b"nan"), ("mode", b"cool"), ("setpoint_c", b"\xff"))
    for key, payload in bad:
        rig.choose(key, payload)
    assert rig.home()["dropped"]["refused"] == len(bad)
    assert Rig(folder).heater.floor_uc == 49_000_000
    assert Rig(folder, occupant={"floor_c": 46}).heater.floor_uc == 46_000_000
    assert json.loads(rig.sent[discovery_topic("d")])["mode_command_topic"] == "~/set/mode"


def test_bad_settings_are_named():
    for change, cause in (
        ({"kind": "boiler"}, "kind must be water_heater"),
        ({"dial_c": 120}, "dial_c must be a number from 40 to 80"),
        ({"rated_w": 4.5}, "rated_w must be a whole number from 1000"),
        ({"pins": {"top_sensor": None}}, "pins.top_sensor must be"),
        ({"pins": {"top_sensor": 4}}, "pins.bottom_sensor and pins.top_sensor are the same pin"),
        ({"pins": {"meter_rx": 16}}, "needs both pins.meter_tx and pins.meter_rx"),
        ({"pins": {"fan_relay": 25}}, "pins.fan_relay is unknown; use away_button"),
        ({"occupant": {"setpoint_c": 50}}, "occupant.setpoint_c is unknown"),
        ({"dial": 50}, "dial_c"),
        ({"name": "a/b"}, "name must be"),
    ):
        assert cause in refusal(settings.SettingsError, settings.check, dict(GIVEN, **change))
