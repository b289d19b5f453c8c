"""One thermostat as a process, on CPython or MicroPython's unix port, for when there is no board.

    python -m device.host settings.json [--start-c 24.5 | --sensor FILE]

The temperature comes from a simple house, or from a file that holds degrees Celsius. A line of JSON
is printed whenever the relay, the lease, the hold or the sensor's health changes.
"""

import asyncio
import json
import sys

from device import port, sensors, settings, storage, wire
from device.assembly import assemble
from device.firmware import Firmware
from device.occupant import to_uc

USAGE = "usage: python -m device.host SETTINGS.json [--start-c DEGREES | --sensor FILE]"


class House:
    """A middling house on a hot day, which moves one tick on with each reading."""

    OUTDOOR_UC = 32_000_000
    #: How far below the outdoors the air conditioner would take it in the end.
    COOLING_UC = 28_000_000
    TIME_CONSTANT_TICKS = 7200

    def __init__(self, temperature_uc: int) -> None:
        self.temperature_uc = temperature_uc
        self.on = False

    def read(self) -> int:
        goal_uc = self.OUTDOOR_UC - (self.COOLING_UC if self.on else 0)
        self.temperature_uc += (goal_uc - self.temperature_uc) // self.TIME_CONSTANT_TICKS
        return self.temperature_uc

    def switch(self, on: bool) -> None:
        self.on = on


class FileSensor:
    """A driver for `sensors.Checked`. A missing or unreadable file is a lost sensor."""

    def __init__(self, path: str) -> None:
        self._path = path

    def start(self) -> None:
        """A file needs no conversion."""

    def read(self) -> "int | None":
        with open(self._path) as file:
            try:
                return to_uc(float(file.read(64).strip()))
            except (ValueError, OverflowError):
                return None


def build(arguments: "list[str]") -> Firmware:
    if len(arguments) not in (1, 3) or arguments[0].startswith("-"):
        raise ValueError(USAGE)
    path = arguments[0]
    option, value = arguments[1:] or ("--start-c", "")
    # Not `load`, whose spare copy would hold the password with looser permissions.
    config = storage.read(path, settings.check)
    if "kind" in config:
        raise ValueError(path + ": is a water heater's, and this program runs only a thermostat")
    occupant_path = path + ".occupant"
    clock = port.Clock()
    if option == "--sensor":
        sensor = sensors.Checked(FileSensor(value), clock)
        return assemble(config, occupant_path, sensor.read, lambda _: None, clock)
    if option != "--start-c":
        raise ValueError(USAGE)
    house = House(_start_uc(value or config["occupant"]["setpoint_c"]))
    return assemble(config, occupant_path, house.read, house.switch, clock, simulated=True)


def _start_uc(degrees_c: "str | float") -> int:
    try:
        start_uc = to_uc(float(degrees_c))
        if sensors.MIN_UC <= start_uc <= sensors.MAX_UC:
            return start_uc
    except (ValueError, OverflowError):
        pass
    raise ValueError("--start-c must be a room's temperature in degrees Celsius, such as 24.5")


class _Log:
    def __init__(self, firmware: Firmware) -> None:
        self._device = firmware.device
        self._last: object = None

    def tick(self, cause: int) -> None:
        thermostat = self._device.thermostat
        state: dict[str, object] = {
            "on": thermostat.on,
            "leased": thermostat.inbox.lease_ms > 0,
            "hold": thermostat.inbox.hold,
            "overridden": thermostat.overridden,
            "fault": thermostat.temperature_uc is None,
        }
        if state != self._last:
            self._last = state
            line = dict(state, tick=self._device.tick, cause=wire.CAUSES[cause])
            line["temperature_uc"] = thermostat.temperature_uc
            print(json.dumps(line))


def main(arguments: "list[str]") -> int:
    try:
        firmware = build(arguments)
    except ValueError as error:
        print(error, file=sys.stderr)
        return 2
    if not port.MICROPYTHON:
        getattr(sys.stdout, "reconfigure")(line_buffering=True)  # noqa: B009
    firmware.on_tick = _Log(firmware).tick
    try:
        asyncio.run(firmware.run())
    except KeyboardInterrupt:
        pass
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
