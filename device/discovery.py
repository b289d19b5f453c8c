"""Tells Home Assistant what a thermostat has. A board loads this only after each connection."""

import json

from device import const
from device.schema import OCCUPANT

TYPE_CHECKING = False
if TYPE_CHECKING:
    from device.home import Home
    from device.topics import DeviceTopics

# JSON is written as text, which takes a third of a dict's memory. No name needs escaping.
# Home Assistant puts the value of "~" in the place of a topic's leading ~.
_ENTITY = const(
    '{"~":"%s","availability_topic":"%s","unique_id":"feedersafe_%s",'
    '"device":{"identifiers":["feedersafe_%s"],"name":"%s"},'
)
# Without "precision", a Home Assistant in °F rounds setpoints and limits to whole degrees.
_CLIMATE = const(
    '"name":null,"modes":%s,"temperature_unit":"C","precision":0.1,"temp_step":0.5,'
    '"min_temp":%.3f,"max_temp":%s,'
    '"current_temperature_topic":"~/state",'
    '"current_temperature_template":"{{value_json.temperature_c}}",'
    '"action_topic":"~/state","action_template":"{{value_json.action}}",'
    '"json_attributes_topic":"~/state"'
)
_CONTROL = const(
    ',"%s_command_topic":"~/set/%s","%s_state_topic":"~/state","%s_state_template":"{{value_json.%s}}"'
)
_SHOWN = const('"name":"%s","state_topic":"~/state","value_template":"{{value_json.%s}}"%s')
_OPT_OUT = const(',"command_topic":"~/set/opted_out","state_on":"True","state_off":"False"')
_NUMBER = const(',"command_topic":"~/set/%s","step":0.25,"min":%s,"max":%s')
_BINARY = const(',"payload_on":"True","payload_off":"False"')
_MEASURED = const(',"device_class":"%s","unit_of_measurement":"%s","state_class":"measurement"')


def discoveries(topics: "DeviceTopics") -> "list[str]":
    """Every topic on which a thermostat may describe itself to Home Assistant."""
    device = topics.status.split("/")[3]
    more = (
        ("sensor", "fault"),
        ("sensor", "power"),
        ("sensor", "voltage"),
        ("binary_sensor", "backup"),
        ("number", "allowance"),
        ("binary_sensor", "event"),
    )
    first = [topics.discovery, topics.opt_out_discovery, topics.range_discovery]
    return first + [f"homeassistant/{kind}/{device}/{key}/config" for kind, key in more]


def announce(home: "Home", sent: int) -> "int | None":
    """Publish the entities after the first `sent`. Returns where to go on, or None at the end."""
    for number, topic in enumerate(discoveries(home.device.topics)):
        config = number >= sent and _config(home, number, topic)
        if config and not home.device.client.publish(topic, config, True):
            return number
    return None


def _config(home: "Home", number: int, topic: str) -> bytes:
    """One at a time, since a full heap has few gaps as large as the climate entity."""
    topics, name = home.device.topics, home.device.client.name
    base = topics.home_set.rpartition("/")[0]
    # Entities of one kind need different ids.
    unique = name + "." + topic.split("/")[3] if topic.count("/") > 3 else name
    parts = [_others(home)[number - 1]] if number else _climate(home)
    if not parts[0]:
        return b""
    parts = [_ENTITY % (base, topics.status, unique, name, name)] + parts + ["}"]
    # Joined last, so that the whole needs one large gap, and not one for each step.
    return b"".join([part.encode() for part in parts])


def _climate(home: "Home") -> "list[str]":
    unit = home.thermostat
    # The limits are those of the dials that this mode shows.
    lowest = OCCUPANT["heat_setpoint_c" if unit.mode in ("heat", "auto") else "setpoint_c"][2]
    highest = OCCUPANT["heat_setpoint_c" if unit.mode == "heat" else "setpoint_c"][3]
    modes = json.dumps(unit.modes()).replace("auto", "heat_cool")
    # Home Assistant makes 15.999999999999998 °C of 60.8 °F, and would refuse that as under 16.
    climate = [_CLIMATE % (modes, lowest - 0.001, highest)]
    controls = [("mode", "mode", "hvac_mode"), ("temperature", "target_c", "target_c")]
    if "auto" in unit.modes():
        controls += [
            ("temperature_low", "heat_setpoint_c", "low_c"),
            ("temperature_high", "setpoint_c", "high_c"),
        ]
    if "fan_relay" in unit.relays:
        climate.append(',"fan_modes":["auto","on"]')
        controls.append(("fan_mode", "fan", "fan"))
    for control, key, field in controls:
        climate.append(_CONTROL % (control, key, control, control, field))
    return climate


def _others(home: "Home") -> "tuple[str, ...]":
    """In the order of `discoveries`, and empty for what this thermostat lacks."""
    unit = home.thermostat
    has_backup = unit.is_heat_pump and "heat_relay" in unit.relays
    return (
        _SHOWN % ("Opt out", "opted_out", _OPT_OUT),
        _number("Range (± °C)", "range_c"),
        _SHOWN % ("Fault", "fault", ""),
        _SHOWN % ("Power", "power_w", _MEASURED % ("power", "W")) * home.metered,
        _SHOWN % ("Voltage", "voltage_v", _MEASURED % ("voltage", "V")) * home.metered,
        _SHOWN % ("Backup heat", "heater", _BINARY) * has_backup,
        _number("Peak event allowance (°C)", "event_allowance_c") * unit.has_compressor,
        _SHOWN % ("Peak event", "event", _BINARY) * unit.has_compressor,
    )


def _number(name: str, key: str) -> str:
    return _SHOWN % (name, key, _NUMBER % (key, OCCUPANT[key][2], OCCUPANT[key][3]))
