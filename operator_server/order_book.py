"""What each device was last told, and so which of them need an order in this tick."""

import numpy as np

from device import wire
from feedersafe.arrays import IntRows, Ints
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
        _find_in_force(self.lifted_tick, fleet.hold, heard_tick, holds)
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
        due = np.empty(len(switch), np.int64)
        confirmed = _ALL_OBEYED if in_force is None else in_force
        return due[: _find_due(self, tick, fleet, decision, switch, confirmed, to_lease, due)]


@kernel
def _find_due(
    book: OrderBook,
    tick: int,
    fleet: FleetState,
    decision: Decision,
    switch: Ints,
    in_force: Ints,
    to_lease: bool,
    due: Ints,
) -> int:
    """List them at the start of `due`, and note what they are sent. Returns how many."""
    count = 0
    for d in range(len(due)):
        hold = decision.hold[d]
        astray = hold != fleet.hold[d] or (to_lease and not fleet.leased[d])
        if len(in_force):
            unconfirmed = hold & ~in_force[d] != 0
            astray = (astray or unconfirmed) and book.sent_tick[d] <= tick - _REPEAT_TICKS
        news = hold != book.hold[d] or switch[d] != wire.STAY
        if news or (astray and fleet.present[d]):
            due[count] = d
            count += 1
            book.hold[d], book.sent_tick[d] = hold, tick
            if not hold & wire.NO_ON:
                book.lifted_tick[0, d] = tick
            if not hold & wire.NO_OFF:
                book.lifted_tick[1, d] = tick
            if decision.reason[d] != NO_POINT:
                book.reason[d] = decision.reason[d]
    return count


@kernel
def _find_in_force(lifted_tick: IntRows, reported: Ints, heard_tick: Ints, holds: Ints) -> None:
    for d in range(len(holds)):
        expired_tick = heard_tick[d] - wire.MAX_AGE_TICKS
        sure = wire.NO_ON if lifted_tick[0, d] < expired_tick else 0
        sure |= wire.NO_OFF if lifted_tick[1, d] < expired_tick else 0
        # One that has left the broker hears no aggregator, and reports as soon as it is back.
        holds[d] = wire.BLOCKED if heard_tick[d] < 0 else reported[d] & sure
