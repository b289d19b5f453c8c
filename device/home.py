"""Home Assistant: the state that it shows, and the occupant's changes from it."""

import json

from device import VERSION, const, unload, wire
from device.firmware import Part

TYPE_CHECKING = False
if TYPE_CHECKING:
    from device.firmware import Firmware

# The state goes out when a setting, a relay, the fault or an event changes, or else this often.
_SLOW_TICKS = const(150)
_MAX_PAYLOAD_BYTES = const(24)


class Home(Part):
    def __init__(self, firmware: "Firmware", metered: bool) -> None:
        self.device = device = firmware.device
        self.occupant = firmware.occupant
        self.thermostat = firmware.thermostat
        self.metered = metered
        self._announced: int | None = 0
        self._announced_mode = self.thermostat.mode
        self._shown: object = None
        self._age_ticks = 0
        device.client.subscriptions.append(device.topics.home_set + "/+")

    def connected(self) -> None:
        """Have the next tick publish everything. Just after a handshake, memory is shortest."""
        self._announced = 0
        self._shown = None

    def receive(self, topic: str, payload: bytes, retained: bool) -> bool:
        parent, _, key = topic.rpartition("/")
        if parent != self.device.topics.home_set:
            return False
        if retained:
            # It would undo, on every reconnect, whatever the occupant has chosen since.
            self.device.dropped["retained"] += 1
        else:
            occupant = self.occupant
            value = "auto" if (key, payload) == ("mode", b"heat_cool") else _parse(payload)
            occupant.change(occupant.target() if key == "target_c" else key, value)
            # Also after a refusal, so that Home Assistant's control springs back.
            self._show()
        return True

    def tick(self) -> None:
        self._age_ticks = min(self._age_ticks + 1, _SLOW_TICKS)
        if not self.device.client.ready.is_set():
            return
        if self._announced_mode != self.thermostat.mode:
            # Each mode has limits of its own.
            self._announced, self._announced_mode = 0, self.thermostat.mode
        if self._announced is not None:
            from device.discovery import announce

            self._announced = announce(self, self._announced)
            unload()
        if self._age_ticks == _SLOW_TICKS or self._shown != self._essence():
            self._show()

    def _essence(self) -> object:
        unit = self.thermostat
        event = (unit.widening.uc > 0, unit.widening.aim_uc)
        return (
            self.occupant.values,
            unit.on,
            unit.heater,
            unit.fault(),
            unit.voltage_dv > 0,
            event,
        )

    def _action(self) -> str:
        unit = self.thermostat
        if unit.on or unit.heater:
            return "heating" if unit.warming else "cooling"
        if self.occupant.values["fan"] == "on":
            return "fan"
        return "off" if unit.mode == "off" else "idle"

    def _show(self) -> None:
        device, occupant, unit = self.device, self.occupant, self.thermostat
        reading, (power_w, voltage_dv), auto = (
            unit.temperature_uc,
            unit.measured,
            unit.mode == "auto",
        )
        state = dict(
            occupant.values,
            action=self._action(),
            # To Home Assistant, `auto` means a schedule.
            hvac_mode="heat_cool" if auto else unit.mode,
            # Home Assistant shows one dial or two, by which of these are null.
            target_c=None if auto else occupant.values[occupant.target()],
            low_c=occupant.values["heat_setpoint_c"] if auto else None,
            high_c=occupant.values["setpoint_c"] if auto else None,
            temperature_c=None if reading is None else (reading + 50_000) // 100_000 / 10,
            sensor_fault=reading is None,
            fault=unit.fault() or "ok",
            heater=unit.heater,
            frost=unit.frost,
            event=unit.widening.uc > 0,
            widened_c=(unit.widening.uc + 9999) // 10_000 / 100,
            power_w=power_w if voltage_dv else None,
            voltage_v=voltage_dv / 10 or None,
            switched_by=wire.CAUSES[unit.cause],
            version=VERSION,
            dropped=dict(
                device.dropped, oversized=device.client.oversized, refused=occupant.refused
            ),
        )
        if device.client.publish(device.topics.home_state, json.dumps(state).encode(), True):
            self._shown = self._essence()
            self._age_ticks = 0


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
