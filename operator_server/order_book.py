"""What each device was last told, and so which of them need an order in this tick."""

import numpy as np

from device import wire
from feedersafe.arrays import IntRows, Ints
from feedersafe.fleet.state import FleetState
from operator_server.controller import NO_POINT, Decision

_REPEAT_TICKS = 3
_EACH_WAY = np.array([wire.NO_ON, wire.NO_OFF])


class OrderBook:
    hold: Ints
    #: The point behind each device's last order that had one.
    reason: Ints
    #: When each device was last sent an order; and one that lifts `NO_ON`, or `NO_OFF`.
    sent_tick: Ints
    lifted_tick: IntRows

    def __init__(self, devices: int) -> None:
        self.hold, self.sent_tick = np.zeros((2, devices), np.int64)
        self.reason = np.full(devices, NO_POINT, np.int64)
        self.lifted_tick = np.zeros((2, devices), np.int64)
        self._tick: int | None = None

    def in_force(self, tick: int, fleet: FleetState, heard_tick: Ints) -> Ints:
        """A hold counts once a report shows it, made after the last order that lifts it expired."""
        if self._tick is None or tick < self._tick:
            # Orders from before a restart, or before the clock jumped, may still be on their way.
            self.sent_tick[:] = self.lifted_tick[:] = tick - wire.MAX_AGE_TICKS
        self._tick = tick
        sure = _EACH_WAY @ (self.lifted_tick < heard_tick - wire.MAX_AGE_TICKS)
        # One that has left the broker hears no aggregator, and reports as soon as it is back.
        return np.where(heard_tick < 0, wire.BLOCKED, fleet.hold & sure)

    def address(
        self,
        tick: int,
        fleet: FleetState,
        decision: Decision,
        switch: Ints,
        in_force: Ints | None,
        *,
        to_lease: bool,
    ) -> Ints:
        """The devices to send an order to: those with news, and those that have gone astray.

        With `to_lease`, one that has no lease is astray too. Where orders can fail, which is where
        there is an `in_force`, an order is repeated only after a pause.
        """
        hold = decision.hold
        astray = hold != fleet.hold
        if to_lease:
            astray |= ~fleet.leased
        if in_force is not None:
            astray |= hold & ~in_force != 0
            astray &= self.sent_tick <= tick - _REPEAT_TICKS
        news = (hold != self.hold) | (switch != wire.STAY)
        due = np.flatnonzero(news | (astray & fleet.present))
        if len(due):
            self._note_sent(tick, due, hold[due], decision.reason[due])
        return due

    def _note_sent(self, tick: int, devices: Ints, hold: Ints, reason: Ints) -> None:
        self.hold[devices], self.sent_tick[devices] = hold, tick
        self.lifted_tick[0, devices[hold & wire.NO_ON == 0]] = tick
        self.lifted_tick[1, devices[hold & wire.NO_OFF == 0]] = tick
        given = reason != NO_POINT
        self.reason[devices[given]] = reason[given]
