"""Puts a whole water heater together from its settings. A board unloads this module after boot."""

from device import logins, port
from device.app import Device
from device.firmware import Firmware
from device.pacing import TopicPacer, WallPacer
from device.tank_firmware import InstalledHeater, TankOccupant, Wires
from device.tank_home import TankHome
from device.topics import DeviceTopics

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from typing import Any


def assemble(
    settings: "dict[str, Any]",
    occupant_path: str,
    sensors: "Sequence[Callable[[], int | None]]",
    coil: "Callable[[bool], object]",
    clock: port.Clock,
) -> Firmware:
    """`sensors` are from the lowest up. `coil(True)` opens the contactor."""
    heater = InstalledHeater(settings)
    wires: Any = Wires(heater, sensors, coil)
    topics = DeviceTopics(settings["feeder"], settings["name"], settings["root"])

    # The shared parts are typed for a thermostat, and these stand in for its own.
    rules: Any = heater
    occupant: Any = TankOccupant(occupant_path, settings["occupant"], heater, clock)
    client = logins.client(settings)
    device = Device(topics, rules, wires.read, bool, client, settings["send_power"])
    pacer = TopicPacer(device, clock) if settings["clock"] == "topic" else WallPacer(device, clock)
    firmware = Firmware(pacer, occupant)
    firmware.parts.append(wires)
    if settings["home_assistant"]:
        firmware.parts.append(TankHome(device, occupant, settings["pins"]["meter_rx"] is not None))
    return firmware
