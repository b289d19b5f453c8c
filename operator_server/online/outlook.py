"""What each device may do in the time ahead, and the operator's own switches in this tick.

`to_on` names a direction throughout: True for starts, and False for stops. Arrays with a row for
each direction have stops first, so that `int(to_on)` picks the row.
"""

import math
from dataclasses import dataclass

import numpy as np

from feedersafe.arrays import Bools, FloatRows, Floats, Ints
from feedersafe.fleet.state import FleetState, due_s
from feedersafe.native import kernel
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
        self.settled = settled(fleet)
        self.on, self.settled_kw = self.settled.copy(), self.power_kw * self.settled
        self.reason = np.full(count, NO_POINT) if alone_for is None else alone_for.copy()
        self.alone = self.reason != NO_POINT
        self.switchable = (fleet.can_start | fleet.can_stop) & (self.on == fleet.on) & ~self.alone
        self.spare = self.switchable.copy()
        self.bound_s, self.imminent = np.empty(count), np.empty(count)
        self.able = np.empty(count, bool)
        self.due_s = np.empty((2, count))
        _look_ahead(fleet, self)

    def switches(self, to_on: bool) -> Ints:
        return np.flatnonzero((self.on != self.settled) & (self.on == to_on))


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
def _look_ahead(fleet: FleetState, outlook: Outlook) -> None:
    timing = outlook.timing
    for d in range(len(fleet.on)):
        on, error_c = outlook.on[d], timing.sigmas * fleet.error_c[d]
        outlook.due_s[0, d] = min(due_s(fleet, d, False, error_c), _NEVER_S)
        outlook.due_s[1, d] = min(due_s(fleet, d, True, error_c), _NEVER_S)
        first_s, outlook.imminent[d] = outlook.due_s[int(not on), d], 0.0
        if first_s <= timing.lead_s:
            last_s = due_s(fleet, d, not on, -error_c)
            outlook.imminent[d] = min((timing.lead_s - first_s) / max(last_s - first_s, 1e-9), 1.0)
        outlook.bound_s[d] = fleet.wait_s[d] if on == fleet.on[d] else timing.lockout_s
        if fleet.opted_out[d] or outlook.alone[d] or not fleet.present[d]:
            outlook.bound_s[d] = first_s
        now_c = fleet.temperature_c[d]
        clear = now_c < fleet.stop_below_c[d] if on else now_c > fleet.start_above_c[d]
        outlook.able[d] = clear & (outlook.bound_s[d] <= timing.lead_s)
