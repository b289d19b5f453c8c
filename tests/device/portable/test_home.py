import json

from device.discovery import discoveries
from tests.device.portable.support import TOPICS, Rig, in_folder


def discovered(rig, topic):
    """A discovery message as Home Assistant reads it, with `~` expanded."""
    rig.client.on_connect()
    rig.run_s(3)
    config = json.loads(rig.payloads(topic)[-1])
    for key in config:
        if key.endswith("_topic"):
            config[key] = config[key].replace("~", config["~"])
    return config


def shown(rig, config, topic_key, template_key):
    field = config[template_key][len("{{value_json.") : -2]
    return json.loads(rig.payloads(config[topic_key])[-1])[field]


@in_folder
def test_climate_entity_shows_and_sets_the_thermostat(folder):
    rig = Rig(folder)
    config = discovered(rig, "homeassistant/climate/d/config")
    assert 15.99 < config["min_temp"] < 16
    assert (config["max_temp"], config["temperature_unit"]) == (32, "C")
    assert config["availability_topic"] == TOPICS.status
    assert config["device"]["identifiers"] == [config["unique_id"]]
    assert all(retain for topic, _, retain in rig.sent if topic != TOPICS.report)

    def state(prefix):
        return shown(rig, config, prefix + "_topic", prefix + "_template")

    assert (state("action"), state("current_temperature")) == ("idle", 24)
    rig.client.on_message(config["temperature_command_topic"], b"21.5", False)
    rig.run_s(4)
    assert (state("temperature_state"), state("current_temperature")) == (21.5, 24)
    assert state("action") == "cooling"
    rig.client.on_message(config["mode_command_topic"], config["modes"][0].encode(), False)
    rig.run_s(125)
    assert (state("mode_state"), state("action")) == ("off", "off")


@in_folder
def test_switch_opts_out_and_number_sets_the_range(folder):
    rig = Rig(folder)
    config = discovered(rig, TOPICS.opt_out_discovery)
    for payload, key in ((b"ON", "state_on"), (b"OFF", "state_off")):
        rig.client.on_message(config["command_topic"], payload, False)
        assert rig.thermostat.opted_out == (payload == b"ON")
        assert str(shown(rig, config, "state_topic", "value_template")) == config[key]
    config = discovered(rig, TOPICS.range_discovery)
    rig.client.on_message(config["command_topic"], b"0.75", False)
    assert (rig.thermostat.low_uc, rig.thermostat.high_uc) == (23_250_000, 24_750_000)
    assert shown(rig, config, "state_topic", "value_template") == 0.75


def test_heat_pump_shows_one_dial_or_two_and_only_the_parts_that_it_has():
    rig = Rig(pins={"fan_relay": 25, "heat_relay": 33, "valve_relay": 32})
    config = discovered(rig, TOPICS.discovery)
    assert config["modes"] == ["off", "cool", "heat", "heat_cool"]
    kinds = [topic.split("/")[1] for topic in discoveries(TOPICS) if rig.payloads(topic)]
    assert kinds == [
        "climate",
        "switch",
        "number",
        "sensor",
        "binary_sensor",
        "number",
        "binary_sensor",
    ]

    def after(control, payload):
        rig.client.on_message(config[control + "_command_topic"], payload, False)
        dials = ("temperature", "temperature_low", "temperature_high", "fan_mode")
        return [shown(rig, config, d + "_state_topic", d + "_state_template") for d in dials]

    assert after("mode", b"heat") == [20, None, None, "auto"]
    assert after("temperature", b"19.5") == [19.5, None, None, "auto"]
    assert after("mode", b"heat_cool") == [None, 19.5, 24, "auto"]
    assert shown(rig, config, "mode_state_topic", "mode_state_template") == "heat_cool"
    assert after("temperature_low", b"18") == [None, 18, 24, "auto"]
    assert after("fan_mode", b"on") == [None, 18, 24, "on"]


def test_each_mode_advertises_limits_that_it_accepts():
    rig = Rig(pins={"heat_relay": 33})
    for mode, keys in (
        (b"heat", ("target_c", "target_c")),
        (b"cool", ("target_c", "target_c")),
        (b"auto", ("heat_setpoint_c", "setpoint_c")),
    ):
        rig.client.on_message(TOPICS.home_set + "/mode", mode, False)
        rig.run_s(3)
        config = json.loads(rig.payloads(TOPICS.discovery)[-1])
        for key, limit in zip(keys, ("min_temp", "max_temp")):
            rig.client.on_message(TOPICS.home_set + "/" + key, str(config[limit]).encode(), False)
            state = json.loads(rig.payloads(TOPICS.home_state)[-1])
            assert abs(state[key] - config[limit]) < 0.02, (mode, limit)


def test_bad_or_retained_choice_is_counted_and_changes_nothing():
    rig = Rig()
    before = dict(rig.firmware.occupant.values)
    rig.client.on_message(TOPICS.home_set + "/setpoint_c", b"20", True)
    bad = (b"75", b"nan", b"inf", b"1e400", b"", b"\xff", b"ON", b"21,5", b"heat", b"2" * 300)
    for payload in bad:
        for key in ("setpoint_c", "mode", "lockout_s"):
            rig.client.on_message(TOPICS.home_set + "/" + key, payload, False)
    assert rig.firmware.occupant.values == before
    dropped = json.loads(rig.payloads(TOPICS.home_state)[-1])["dropped"]
    assert (dropped["refused"], dropped["retained"]) == (3 * len(bad), 1)


def test_steady_state_is_published_every_five_minutes():
    rig = Rig()
    rig.run_s(1000)
    assert len(rig.payloads(TOPICS.home_state)) == 4


def test_discovery_that_finds_no_memory_is_sent_in_the_next_tick():
    rig, failures = Rig(), [MemoryError()]

    def publish(*message):
        if failures:
            raise failures.pop()
        return rig.device.publish(*message)

    rig.client.publish = publish
    rig.run_s(3)
    assert not rig.payloads(TOPICS.discovery)
    rig.run_s(10)
    assert len(rig.payloads(TOPICS.discovery)) == 1
