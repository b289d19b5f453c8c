"""The last mile of a run in lockstep: it counts messages, and loses or delays them by the seed.

The broker delivers everything at once. Loss and delay happen here, beside each device, with the
same draws as in `simulator.engine.loop`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from device.app import Device
from feedersafe.errors import RunError
from simulator.setup.random_streams import Purpose
from simulator.world.links import InTransit, Links

_Message = tuple[int, str, bytes]


class LastMile:
    def __init__(self, devices: dict[int, Device], links: Links) -> None:
        #: The messages that have reached the devices' connections since the start.
        self.received = 0
        self.on_receive: Callable[[], object] = lambda: None
        self._devices, self._links = devices, links
        self._outgoing: list[_Message] = []
        self._incoming: dict[Purpose, list[_Message]] = {
            purpose: [] for purpose in (Purpose.LEASE, Purpose.ORDER, Purpose.COMMAND)
        }
        self._up, self._down = InTransit[_Message](), InTransit[_Message]()
        for house, device in devices.items():
            device.publish = partial(self._hold_outgoing, house)
            device.client.on_message = partial(self._hold_incoming, house)

    def send(self, tick: int) -> tuple[list[int], int]:
        """Publish what arrives in this tick. Returns each report's house, and how many powers."""
        self._delay(self._up, Purpose.REPORT, tick, self._outgoing)
        reporters, arriving = [], self._up.take(tick)
        for house, topic, payload in arriving:
            device = self._devices[house]
            if not device.client.publish(topic, payload):
                raise RunError(f"the thermostat {device.client.name} could not send its report")
            if topic == device.topics.report:
                reporters.append(house)
        return reporters, len(arriving) - len(reporters)

    def deliver(self, tick: int) -> None:
        """Hand the devices what reaches them in this tick."""
        for purpose, messages in self._incoming.items():
            self._delay(self._down, purpose, tick, messages)
        for house, topic, payload in self._down.take(tick):
            self._devices[house].receive(topic, payload)

    def _delay(
        self, way: InTransit[_Message], purpose: Purpose, tick: int, messages: list[_Message]
    ) -> None:
        houses = np.array([message[0] for message in messages], np.int64)
        for arrival, positions in self._links.split(purpose, tick, houses):
            for position in np.arange(len(houses))[positions].tolist():
                way.put(arrival, messages[position])
        messages.clear()

    def _hold_outgoing(self, house: int, topic: str, payload: bytes) -> bool:
        self._outgoing.append((house, topic, payload))
        return True

    def _hold_incoming(self, house: int, topic: str, payload: bytes, retained: bool) -> None:
        if retained:
            return
        topics = self._devices[house].topics
        purpose = Purpose.COMMAND
        if topic == topics.lease:
            purpose = Purpose.LEASE
        elif topic == topics.order:
            purpose = Purpose.ORDER
        self._incoming[purpose].append((house, topic, payload))
        self.received += 1
        self.on_receive()
