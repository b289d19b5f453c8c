"""What each device may do in the time ahead, and the operator's own switches in this tick.

`to_on` names a direction throughout: True for starts, and False for stops. Arrays with a row for
each direction have stops first, so that `int(to_on)` picks the row.
"""

import math
from dataclasses import dataclass

import numpy as np

from feedersafe.arrays import Bools, FloatRows, Floats, Ints
from feedersafe.fleet.state import FleetState, all_due_s, due_s
from feedersafe.native import greater, kernel, lesser
from feedersafe.ticks import TICK_S
from operator_server.controller import NO_POINT
from operator_server.online.tuning import Tuning
from operator_server.territory import Territory

_NEVER_S = 1e6


@dataclass(frozen=True)
class Timing:
    lockout_s: float
    #: How long an order may take to be obeyed, one repeat included. 0 on perfect links.
    delay_s: float
    sigmas: float

    @classmethod
    def of(cls, territory: Territory, tuning: Tuning) -> "Timing":
        delay_s = 0.0
        if territory.max_delay_s or territory.loss:
            repeated_s = TICK_S * (math.ceil(territory.max_delay_s / TICK_S) + 1)
            delay_s = max(repeated_s, tuning.least_delay_s)
        return cls(territory.lockout_s, delay_s, tuning.sigmas)

    @property
    def lead_s(self) -> float:
        """What happens within this time is too soon to answer in a later tick."""
        return self.delay_s + TICK_S


def settled(fleet: FleetState) -> Bools:
    """Each device's mode once this tick's thermostats have acted."""
    return fleet.on ^ (fleet.starting | fleet.stopping)


class Outlook:
    timing: Timing
    power_kw: Floats
    #: The largest of those.
    most_kw: float
    duty: Floats
    #: The mode as `settled`; and after the operator's switches too.
    settled: Bools
    on: Bools
    #: What it draws as `settled`.
    settled_kw: Floats
    #: The operator could switch it now.
    switchable: Bools
    #: It may also do so to make room for others, which no transformer short of budget pays for.
    spare: Bools
    #: It would obey a switch by the time that a permit could reach it.
    able: Bools
    #: How long it must stay in its mode, whatever it is told.
    bound_s: Floats
    #: The soonest that its thermostat could make each switch, from the other mode.
    due_s: FloatRows
    #: The chance that its thermostat ends its mode before a later order could take hold.
    imminent: Floats
    #: The point that it is switched or held for.
    reason: Ints
    #: Nobody but its thermostat is to switch it.
    alone: Bools

    def __init__(
        self, fleet: FleetState, duty: Floats, timing: Timing, alone_for: Ints | None = None
    ) -> None:
        """`alone_for` has the point for whose sake each device is left alone, or `NO_POINT`."""
        count = len(fleet)
        self.timing, self.power_kw, self.duty = timing, fleet.power_kw, duty
        self.reason = np.full(count, NO_POINT) if alone_for is None else alone_for.copy()
        self.settled, self.on, self.alone = (np.empty(count, bool) for _ in range(3))
        self.switchable, self.spare, self.able = (np.empty(count, bool) for _ in range(3))
        self.settled_kw, self.bound_s, self.imminent = (np.empty(count) for _ in range(3))
        self.due_s = np.empty((2, count))
        #: The fleet's power as `settled`.
        self.total_kw, self.most_kw = _look_ahead(fleet, self)

    def switches(self) -> tuple[Ints, Ints]:
        """The devices that the operator starts, and those that it stops."""
        devices = (self.on != self.settled).nonzero()[0]
        started = self.on[devices]
        return devices[started], devices[~started]


def switch(outlook: Outlook, d: int, point: int) -> None:
    """For kernels: the operator switches a device, which locks it."""
    outlook.on[d], outlook.switchable[d], outlook.reason[d] = not outlook.on[d], False, point
    outlook.bound_s[d], outlook.imminent[d] = outlook.timing.lockout_s, 0.0
    outlook.spare[d] = False


def pushing(outlook: Outlook, d: int, to_on: bool) -> float:
    """For kernels: the chance that it is in this mode before a later order could take hold."""
    return max(outlook.imminent[d], 1.0 * (outlook.on[d] == to_on))


def is_committed(outlook: Outlook, d: int, to_on: bool) -> bool:
    """For kernels: it may be in this mode during the next lockout, whatever the operator does."""
    stuck = (outlook.on[d] == to_on) & (not outlook.spare[d])
    return stuck | (outlook.due_s[int(to_on), d] <= outlook.timing.lockout_s)


def is_waiting(outlook: Outlook, d: int, to_on: bool) -> bool:
    """For kernels: its thermostat will put it in this mode within two lockouts."""
    soon = outlook.due_s[int(to_on), d] <= 2 * outlook.timing.lockout_s
    return soon & (outlook.on[d] != to_on)


@kernel
def _look_ahead(fleet: FleetState, outlook: Outlook) -> tuple[float, float]:
    """Several plain loops run in vector registers, where one loop that did it all would not."""
    timing, count, total_kw, largest_kw = outlook.timing, len(fleet.on), 0.0, 0.0
    for d in range(count):
        outlook.on[d] = outlook.settled[d] = fleet.on[d] ^ (fleet.starting[d] | fleet.stopping[d])
    for d in range(count):
        outlook.settled_kw[d] = fleet.power_kw[d] * outlook.on[d]
        total_kw += outlook.settled_kw[d]
    for d in range(count):
        outlook.alone[d] = outlook.reason[d] != NO_POINT
    for d in range(count):
        obeys = (fleet.can_start[d] | fleet.can_stop[d]) & (outlook.on[d] == fleet.on[d])
        outlook.switchable[d] = outlook.spare[d] = obeys & (not outlook.alone[d])
    for way in range(2):
        all_due_s(fleet, way > 0, timing.sigmas, outlook.due_s[way])
        for d in range(count):
            outlook.due_s[way, d] = lesser(outlook.due_s[way, d], _NEVER_S)
    for d in range(count):
        on, largest_kw = outlook.on[d], greater(largest_kw, fleet.power_kw[d])
        first_s, outlook.imminent[d] = outlook.due_s[1 - on, d], 0.0
        if first_s <= timing.lead_s:
            last_s = due_s(fleet, d, not on, -timing.sigmas * fleet.error_c[d])
            outlook.imminent[d] = min((timing.lead_s - first_s) / max(last_s - first_s, 1e-9), 1.0)
        outlook.bound_s[d] = fleet.wait_s[d] if on == fleet.on[d] else timing.lockout_s
        if fleet.opted_out[d] | outlook.alone[d] | (not fleet.present[d]):
            outlook.bound_s[d] = first_s
    for d in range(count):
        on, now_c = outlook.on[d], fleet.temperature_c[d]
        clear = (now_c < fleet.stop_below_c[d]) & on | ((now_c > fleet.start_above_c[d]) > on)
        outlook.able[d] = clear & (outlook.bound_s[d] <= timing.lead_s)
    return total_kw, largest_kw
