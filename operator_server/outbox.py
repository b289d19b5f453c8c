"""An operator's messages to its devices, in their order and at their moments."""

import asyncio
from collections.abc import Callable, Mapping, Sequence

from device import wire
from feedersafe.server.topics import Topics
from operator_server.operator import Orders

#: A last will is written before its tick is known.
WITHDRAWAL = wire.encode(wire.LEASE, 0, 0)
#: A renewal reaches every device, so it waits until they have acted on the tick's commands.
RENEWAL_AT_MS = wire.ACT_AT_MS + 200


class Outbox:
    """With no `tick_s`, as in lockstep, nothing waits."""

    def __init__(
        self, feeder: str, publish: Callable[[str, bytes], object], tick_s: float | None
    ) -> None:
        self._feeder, self._publish, self._tick_s = feeder, publish, tick_s
        self.lease_topic = Topics().device(feeder, "+").lease
        self._leased = False
        self._renewal: bytes | None = None

    def block(self, tick: int, device: str, excluded: bool) -> None:
        """For an unlisted device. Call it before `send`, whose lease would otherwise come first."""
        # A device takes the first order of a tick that its firmware knows.
        for hold in (wire.EXCLUDED, wire.BLOCKED) if excluded else (wire.BLOCKED,):
            order = wire.encode(wire.ORDER, tick, hold, wire.STAY, 0)
            self._publish(Topics().device(self._feeder, device).order, order)

    def send(
        self, tick: int, orders: Orders, topics: Sequence[str], untold: Mapping[int, bool]
    ) -> None:
        """`topics` has each listed device's topic for orders.

        `untold` has the excluded devices whose firmware may drop the order that says so, and
        whether each has a lease to end.
        """
        self._send_renewal()
        if orders.lease is not None:
            self._lease(wire.encode(wire.LEASE, tick, orders.lease), granted=orders.lease > 0)
        payloads: dict[tuple[int, int], bytes] = {}
        fields = zip(orders.hold.tolist(), orders.switch.tolist(), strict=True)
        for index, order in zip(orders.devices.tolist(), fields, strict=True):
            if order not in payloads:
                payloads[order] = wire.encode(wire.ORDER, tick, *order, orders.order_lease)
            self._publish(topics[index], payloads[order])
            if index in untold:
                # An order cannot withdraw a lease, but it can cut one down to this tick.
                ticks = int(untold[index] and not orders.summary.suspended)
                block = wire.encode(wire.ORDER, tick, wire.BLOCKED, wire.STAY, ticks)
                self._publish(topics[index], block)

    def stand_down(self) -> None:
        """This process no longer leads, so a renewal that waits must never go."""
        self._leased, self._renewal = False, None

    def _lease(self, message: bytes, granted: bool) -> None:
        renewing, self._leased = self._leased and granted, granted
        if renewing and self._tick_s:
            self._renewal = message
            wait_s = (RENEWAL_AT_MS - wire.OPERATOR_AT_MS) / wire.TICK_MS * self._tick_s
            asyncio.get_running_loop().call_later(wait_s, self._send_renewal)
        else:
            self._publish(self.lease_topic, message)

    def _send_renewal(self) -> None:
        if self._renewal:
            self._publish(self.lease_topic, self._renewal)
            self._renewal = None
