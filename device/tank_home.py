"""A water heater in Home Assistant: the state that it shows, and the occupant's changes."""

import json

from device import VERSION, const, unload, wire
from device.firmware import Part
from device.schema import FLAG
from device.tank import FLOOR_UC

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from device.app import Device
    from device.tank_firmware import TankOccupant

#: What the occupant may choose, as rules of `device.schema`.
OCCUPANT: "dict[str, Any]" = {
    "floor_c": (FLOOR_UC // 1_000_000, float, 40, 60),
    "away": (False, FLAG),
    "opted_out": (False, FLAG),
}
# The state goes out when a setting, the element, the fault or an event changes, or else this often.
_SLOW_TICKS = const(150)
_MAX_PAYLOAD_BYTES = const(24)


class TankHome(Part):
    def __init__(self, device: "Device", occupant: "TankOccupant", metered: bool) -> None:
        self.device = device
        self.occupant = occupant
        self._entities = ["tank", "opted_out", "floor_c", "fault", "event"]
        self._entities += ["power", "voltage"] if metered else []
        self.connected()
        device.client.subscriptions.append(device.topics.home_set + "/+")

    def connected(self) -> None:
        self._unannounced = list(self._entities)
        self._shown: object = None
        self._age_ticks = 0

    def receive(self, topic: str, payload: bytes, retained: bool) -> bool:
        parent, _, key = topic.rpartition("/")
        if parent != self.device.topics.home_set:
            return False
        if retained:
            # It would undo, on every reconnect, whatever the occupant has chosen since.
            self.device.dropped["retained"] += 1
        else:
            self.occupant.change(key, _parse(key, payload))
            # Also after a refusal, so that Home Assistant's control springs back.
            self._show()
        return True

    def tick(self) -> None:
        client = self.device.client
        self._age_ticks = min(self._age_ticks + 1, _SLOW_TICKS)
        if not client.ready.is_set():
            return
        if self._unannounced:
            from device.tank_discovery import announce

            while self._unannounced and announce(self.device, self._unannounced[0]):
                self._unannounced.pop(0)
            unload()
        if self._age_ticks == _SLOW_TICKS or self._shown != self._essence():
            self._show()

    def _essence(self) -> "dict[str, Any]":
        occupant, heater = self.occupant, self.occupant.thermostat
        return dict(
            occupant.values,
            mode=occupant.mode(),
            heating=heater.on,
            deferred=not heater.closed,
            fault=heater.fault() or "ok",
            event=heater.in_event,
        )

    def _show(self) -> None:
        device, heater, essence = self.device, self.occupant.thermostat, self._essence()
        mean_uc, (power_w, voltage_dv) = heater.temperature_uc, heater.measured
        state = dict(
            essence,
            temperature_c=None if mean_uc is None else _tenths(mean_uc),
            top_c=None if mean_uc is None else _tenths(heater.top_uc),
            full_c=_tenths(heater.own.full_uc),
            power_w=power_w if voltage_dv else None,
            voltage_v=voltage_dv / 10 or None,
            switched_by=wire.CAUSES[heater.cause],
            version=VERSION,
            dropped=dict(
                device.dropped, oversized=device.client.oversized, refused=self.occupant.refused
            ),
        )
        if device.client.publish(device.topics.home_state, json.dumps(state).encode(), True):
            self._shown, self._age_ticks = essence, 0


def _tenths(temperature_uc: int) -> float:
    return (temperature_uc + 50_000) // 100_000 / 10


def _parse(key: str, payload: bytes) -> object:
    """None is refused by every setting."""
    if not 0 < len(payload) <= _MAX_PAYLOAD_BYTES or max(payload) > 0x7F:
        return None
    if key != "floor_c":
        return {b"ON": True, b"OFF": False}.get(payload, payload.decode())
    try:
        return round(float(payload.decode()) * 10) / 10
    except (ValueError, OverflowError):
        return None
