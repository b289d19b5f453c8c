"""A whole thermostat at work: its ticks, its occupant, and the tasks around them."""

import asyncio

from device import const, port

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from device.occupant import Occupant
    from device.pacing import WallPacer

_RESTART_MS = const(10_000)


class Part:
    """Something optional that follows the ticks and the connection."""

    def tick(self) -> None:
        """A tick has ended."""

    def connected(self) -> None:
        """The client has logged in."""

    def receive(self, topic: str, payload: bytes, retained: bool) -> bool:
        """Whether the message was for this part."""
        return False


class Firmware:
    """`device.assembly.assemble` makes one from the settings."""

    def __init__(self, pacer: "WallPacer", occupant: "Occupant") -> None:
        self.pacer = pacer
        self.occupant = occupant
        self.thermostat = occupant.thermostat
        self.clock = pacer.clock
        self.device = pacer.device
        self.client = client = pacer.device.client
        self.parts: list[Part] = []
        #: Coroutine functions that `run` keeps going.
        self.helpers: list[Callable[[], Any]] = []
        #: Called when a tick has ended, with the cause of its switch.
        self.on_tick: Callable[[int], object] = lambda _: None
        pacer.on_tick = self._ticked
        client.on_message = self._receive
        client.on_connect = self._connected
        client.on_failure = lambda reason: print("broker:", reason, port.free_memory())

    async def run(self) -> None:
        helpers = self.helpers + ([self.client.run] if self.client.host else [])
        tasks = [asyncio.create_task(self._keep(helper)) for helper in helpers]
        try:
            await self.pacer.run()
        finally:
            for task in tasks:
                task.cancel()

    async def _keep(self, helper: "Callable[[], Any]") -> None:
        """A helper that fails starts again. Only the ticks may bring the board down."""
        while True:
            try:
                await helper()
            except Exception as error:
                print("restarting a task:", repr(error))
            await self.clock.sleep_ms(_RESTART_MS)

    def _ticked(self, cause: int) -> None:
        for step in [self.occupant.save] + [part.tick for part in self.parts]:
            try:
                step()
            except Exception as error:
                # It tries again in the next tick.
                print(repr(error))
        self.on_tick(cause)

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        for part in self.parts:
            if part.receive(topic, payload, retained):
                return
        self.device.receive(topic, payload, retained)

    def _connected(self) -> None:
        print("broker: connected")
        self.device.announce()
        for part in self.parts:
            part.connected()
