"""What each device was last told, and so which of them need an order in this tick."""

import numpy as np

from device import wire
from feedersafe.arrays import Bools, IntRows, Ints
from feedersafe.fleet.state import FleetState
from feedersafe.native import kernel
from operator_server.controller import NO_POINT, Decision

_REPEAT_TICKS = 3
_ALL_OBEYED = np.zeros(0, np.int64)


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
        self._tick, holds = tick, np.empty_like(self.hold)
        _find_in_force(self, fleet, heard_tick, holds)
        return holds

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
        due, sure = np.empty(len(switch), bool), _ALL_OBEYED if in_force is None else in_force
        _find_due(self, tick, fleet, decision, switch, sure, to_lease, due)
        return due.nonzero()[0]


@kernel
def _find_in_force(book: OrderBook, fleet: FleetState, heard_tick: Ints, holds: Ints) -> None:
    for d in range(len(holds)):
        expired_tick = heard_tick[d] - wire.MAX_AGE_TICKS
        sure = (book.lifted_tick[0, d] < expired_tick) * wire.NO_ON
        sure += (book.lifted_tick[1, d] < expired_tick) * wire.NO_OFF
        # One that has left the broker hears no aggregator, and reports as soon as it is back.
        holds[d] = wire.BLOCKED if heard_tick[d] < 0 else fleet.hold[d] & sure


@kernel
def _find_due(
    book: OrderBook,
    tick: int,
    fleet: FleetState,
    decision: Decision,
    switch: Ints,
    in_force: Ints,
    to_lease: bool,
    due: Bools,
) -> None:
    hold = decision.hold
    for d in range(len(due)):
        due[d] = (hold[d] != fleet.hold[d]) | (to_lease > fleet.leased[d])
    for d in range(len(in_force)):
        astray = due[d] | (hold[d] & ~in_force[d] != 0)
        due[d] = astray & (book.sent_tick[d] <= tick - _REPEAT_TICKS)
    for d in range(len(due)):
        due[d] = due[d] & fleet.present[d] | (hold[d] != book.hold[d]) | (switch[d] != wire.STAY)
    for d in range(len(due)):
        if due[d]:
            book.hold[d], book.sent_tick[d] = hold[d], tick
            for way, against in enumerate((wire.NO_ON, wire.NO_OFF)):
                book.lifted_tick[way, d] = book.lifted_tick[way, d] if hold[d] & against else tick
            if decision.reason[d] != NO_POINT:
                book.reason[d] = decision.reason[d]
