"""Home Assistant: a climate entity, an opt-out switch and a range, found by MQTT discovery."""

import json

from device import const, wire
from device.schema import OCCUPANT

TYPE_CHECKING = False
if TYPE_CHECKING:
    from device.app import Device
    from device.occupant import Occupant

# The state goes out when a setting, the relay or the fault changes, and otherwise this often.
_SLOW_TICKS = const(150)
_MAX_PAYLOAD_BYTES = const(24)

# Discovery is JSON written as text, which takes a third of a dict's memory. No name needs escaping.
# Home Assistant puts the value of "~" in the place of a topic's leading ~.
_ENTITY = const(
    '{"~":"%s","availability_topic":"%s","unique_id":"feedersafe_%s",'
    '"device":{"identifiers":["feedersafe_%s"],"name":"%s"},%s}'
)
_CLIMATE = const(
    '"name":null,"modes":["off","cool"],"temperature_unit":"C",'
    '"temp_step":0.5,"min_temp":%s,"max_temp":%s,'
    '"mode_command_topic":"~/set/mode",'
    '"mode_state_topic":"~/state","mode_state_template":"{{value_json.mode}}",'
    '"temperature_command_topic":"~/set/setpoint_c",'
    '"temperature_state_topic":"~/state","temperature_state_template":"{{value_json.setpoint_c}}",'
    '"current_temperature_topic":"~/state",'
    '"current_temperature_template":"{{value_json.temperature_c}}",'
    '"action_topic":"~/state","action_template":"{{value_json.action}}",'
    '"json_attributes_topic":"~/state"'
)
_OPT_OUT = const(
    '"name":"Opt out","command_topic":"~/set/opted_out","state_topic":"~/state",'
    '"value_template":"{{value_json.opted_out}}","state_on":"True","state_off":"False"'
)
_RANGE = const(
    '"name":"Range (± °C)","step":0.25,"min":%s,"max":%s,"command_topic":"~/set/range_c",'
    '"state_topic":"~/state","value_template":"{{value_json.range_c}}"'
)


class Home:
    def __init__(self, device: "Device", occupant: "Occupant") -> None:
        self.device = device
        self.occupant = occupant
        self._announced = False
        self._shown: object = None
        self._age_ticks = 0
        device.client.subscriptions.append(device.topics.home_set + "/+")

    def announce(self) -> None:
        """Have the next tick publish everything. Just after a handshake, memory is shortest."""
        self._announced = False
        self._shown = None

    def receive(self, topic: str, payload: bytes, retained: bool) -> bool:
        """Take a message if it is the occupant's."""
        parent, _, key = topic.rpartition("/")
        if parent != self.device.topics.home_set:
            return False
        if retained:
            # It would undo, on every reconnect, whatever the occupant has chosen since.
            self.device.dropped["retained"] += 1
        else:
            self.occupant.change(key, _parse(payload))
            # Also after a refusal, so that Home Assistant's control springs back.
            self._show()
        return True

    def tick(self) -> None:
        self._age_ticks = min(self._age_ticks + 1, _SLOW_TICKS)
        if not self.device.client.ready.is_set():
            return
        topics = self.device.topics
        self._announced = self._announced or (
            self._discover(topics.discovery, _CLIMATE % OCCUPANT["setpoint_c"][2:])
            and self._discover(topics.opt_out_discovery, _OPT_OUT)
            and self._discover(topics.range_discovery, _RANGE % OCCUPANT["range_c"][2:])
        )
        if self._age_ticks == _SLOW_TICKS or self._shown != self._essence():
            self._show()

    def _essence(self) -> object:
        thermostat = self.device.thermostat
        return (self.occupant.values, thermostat.on, thermostat.temperature_uc is None)

    def _show(self) -> None:
        device = self.device
        thermostat, client = device.thermostat, device.client
        reading = thermostat.temperature_uc
        state = dict(self.occupant.values)
        state["action"] = "cooling" if thermostat.on else "idle" if thermostat.enabled else "off"
        state["temperature_c"] = None if reading is None else (reading + 50_000) // 100_000 / 10
        state["sensor_fault"] = reading is None
        state["switched_by"] = wire.CAUSES[thermostat.cause]
        state["dropped"] = dict(
            device.dropped, oversized=client.oversized, refused=self.occupant.refused
        )
        if client.publish(device.topics.home_state, json.dumps(state).encode(), True):
            self._shown = self._essence()
            self._age_ticks = 0

    def _discover(self, topic: str, config: str) -> bool:
        topics, client = self.device.topics, self.device.client
        base, name = topics.home_set.rpartition("/")[0], client.name
        config = _ENTITY % (base, topics.status, name, name, name, config)
        return client.publish(topic, config.encode(), True)


def _parse(payload: bytes) -> object:
    """A switch's state, a number or a word. None is refused by every setting."""
    if payload in (b"ON", b"OFF"):
        return payload == b"ON"
    if not 0 < len(payload) <= _MAX_PAYLOAD_BYTES or max(payload) > 0x7F:
        return None
    text = payload.decode()
    try:
        return round(float(text) * 100) / 100
    except (ValueError, OverflowError):
        return text
