"""Tells Home Assistant what a water heater has. A board loads this only after each connection."""

import json

from device.tank_home import OCCUPANT

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from device.app import Device
    from device.topics import DeviceTopics


def discovery_topic(device: str) -> str:
    """Its other entities use a thermostat's topics."""
    return f"homeassistant/water_heater/{device}/config"


def announce(device: "Device", entity: str) -> bool:
    """Returns whether there was room to send it."""
    topics, name = device.topics, device.client.name
    topic, config = _describe(topics, entity, name)
    # Home Assistant puts the value of "~" in the place of a topic's leading ~.
    config["~"] = topics.home_set.rpartition("/")[0]
    config["availability_topic"] = topics.status
    config["unique_id"] = f"feedersafe_{name}.{entity}"
    config["device"] = {"identifiers": ["feedersafe_" + name], "name": name}
    return device.client.publish(topic, json.dumps(config).encode(), True)


def _describe(topics: "DeviceTopics", entity: str, name: str) -> "tuple[str, dict[str, Any]]":
    sensor = f"homeassistant/sensor/{name}/{entity}/config"
    if entity == "tank":
        # It has no target temperature, which only the tank's own dial can set.
        return discovery_topic(name), {
            "name": None,
            "modes": ("normal", "boost", "away", "opt_out"),
            "mode_command_topic": "~/set/mode",
            "mode_state_topic": "~/state",
            "mode_state_template": "{{value_json.mode}}",
            "current_temperature_topic": "~/state",
            "current_temperature_template": "{{value_json.temperature_c}}",
            "temperature_unit": "C",
            "json_attributes_topic": "~/state",
        }
    if entity == "opted_out":
        switch = {"command_topic": "~/set/opted_out", "state_on": "True", "state_off": "False"}
        return topics.opt_out_discovery, _shown("Opt out", entity, **switch)
    if entity == "floor_c":
        return topics.range_discovery, _shown(
            "Floor",
            entity,
            command_topic="~/set/floor_c",
            device_class="temperature",
            unit_of_measurement="°C",
            min=OCCUPANT[entity][2],
            max=OCCUPANT[entity][3],
        )
    if entity == "event":
        config = _shown("Peak event", entity, payload_on="True", payload_off="False")
        return sensor.replace("sensor", "binary_sensor", 1), config
    if entity == "fault":
        return sensor, _shown("Fault", entity)
    label, unit = ("Power", "W") if entity == "power" else ("Voltage", "V")
    measured = {"device_class": entity, "unit_of_measurement": unit}
    return sensor, _shown(label, f"{entity}_{unit.lower()}", state_class="measurement", **measured)


def _shown(name: str, key: str, **more: object) -> "dict[str, Any]":
    return dict(more, name=name, state_topic="~/state", value_template="{{value_json." + key + "}}")
