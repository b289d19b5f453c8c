"""Each transformer's rolling hourly average, as a budget of energy.

The least that its homes can use is to coast to their limits and hover there. Its room is what that
plan leaves under the rating, at the worst moment of the next hour. A start costs one lockout of
running. With no room, the operator puts the plan into effect.
"""

import math

import numpy as np

from feedersafe.arrays import Bools, FloatRows, Floats, Ints
from feedersafe.fleet.state import FleetState
from feedersafe.native import greater, kernel
from feedersafe.powerflow.measurement import Points
from operator_server.controller import NO_POINT
from operator_server.online.constraints import Constraints
from operator_server.online.groups import Groups
from operator_server.online.loading_record import SLOT_S, SLOTS, LoadingRecord
from operator_server.online.outlook import Outlook, Timing, switch

# The hour ahead is checked at the end of each of the first slots, and then of every few.
_CLOSE_SLOTS, _STRIDE = 10, 5
_CHECKED = np.array([*range(_CLOSE_SLOTS), *range(_CLOSE_SLOTS, SLOTS, _STRIDE), SLOTS - 1])
_DOUBT = 1.25


class Budgets:
    groups: Groups
    #: How long a start commits a device to run.
    start_s: float
    #: The loading that is not the devices', and what is kept back from the rating.
    other: Floats
    margin: Floats
    #: For each time that is checked: how far ahead it is, and what is left then of the past hour.
    ahead_s: Floats
    past: FloatRows
    room: Floats
    #: Its room may run out before the next survey.
    short: Bools

    def __init__(self, constraints: Constraints, points: Points, timing: Timing) -> None:
        point = np.arange(points.transformers.start, points.transformers.stop)
        rows = [constraints.below(each) for each in point]
        devices = len(constraints.device_meters)
        self.groups = Groups(point, np.ones(len(point), bool), rows, devices)
        self.start_s = timing.lockout_s + timing.lead_s
        self.other, self.margin, self.room = np.zeros((3, len(point)))
        self.short = np.ones(len(point), bool)
        self._trapped = np.full(devices, NO_POINT)
        self._after_event = np.zeros(devices, bool)

    def survey(self, record: LoadingRecord, other: Floats, usual: Floats, margin: Floats) -> None:
        """Call in each of the record's slots. `usual` stands in for a time that it lacks."""
        self.other, self.margin = other, margin
        self.past = record.remaining(_CHECKED, usual)
        self.short[:] = True

    def find_trapped(self, fleet: FleetState, usual: Floats, least_swing: float) -> Ints:
        """Per device: the transformer for whose sake it is left to its thermostat, or `NO_POINT`.

        Hovering is a trap for a home whose one run can fill the budget. If it opts out, that whole
        run follows an hour with no long rest. But a range that a peak event has widened makes every
        run longer, so such a home is not left alone until the event is over and one run fits.
        """
        groups, duty = self.groups, fleet.duty()
        run_s = np.minimum(
            fleet.models.cooling_time_s(fleet.high_c, fleet.low_c, fleet.outdoor_c), 3600
        )
        swing = groups.per_kw * (fleet.power_kw * (1 - duty) * run_s / 3600)[groups.device]
        # Models are rough at first, so a home is taken back only once it is well clear.
        doubt = np.where(self._trapped[groups.device] == NO_POINT, _DOUBT, _DOUBT**2)
        entries = doubt * swing > np.maximum(1 - usual, least_swing)[groups.group]
        self._after_event[groups.device[swing < self.room[groups.group]]] = False
        self._after_event |= fleet.widened
        entries &= ~self._after_event[groups.device]
        self._trapped = np.full(len(fleet), NO_POINT)
        self._trapped[groups.device[entries]] = groups.point[groups.group[entries]]
        return self._trapped

    def spend(self, outlook: Outlook, record: LoadingRecord) -> Floats:
        """Each one's `room_for_starts`, or infinity if all fit. With none, its devices stop."""
        self.ahead_s = record.left_s + SLOT_S * _CHECKED
        _spend(self, outlook, record.this_slot, np.empty(len(_CHECKED)))
        return np.where(self.short, self.room_for_starts(), np.inf)

    def room_for_starts(self) -> Floats:
        """The loading that starts may add."""
        return self.room * (3600 / self.start_s)


def least_running_s(now_s: float, coast_s: float, run_s: float, duty: float, in_s: float) -> float:
    """Within `in_s`: it runs on for `now_s`, coasts, and then hovers in runs of `run_s`."""
    hovering_s = max(in_s - now_s / duty - coast_s, 0.0)
    return min(in_s, now_s) + min(hovering_s, duty * hovering_s + (1 - duty) * run_s)


@kernel
def _spend(budgets: Budgets, outlook: Outlook, this_slot: Floats, used: Floats) -> None:
    groups, ahead_s, lead_s = budgets.groups, budgets.ahead_s, outlook.timing.lead_s
    for g in range(len(budgets.room)):
        if not budgets.short[g]:
            continue
        for n in range(len(used)):
            used[n] = budgets.past[g, n] + this_slot[g] + budgets.other[g] * ahead_s[n] / 3600
        whole = 0.0
        for entry in range(groups.start[g], groups.start[g + 1]):
            d = groups.device[entry]
            weight = groups.per_kw[entry] * outlook.power_kw[d] / 3600
            now_s = (outlook.bound_s[d] + lead_s) * outlook.on[d]
            coast_s, duty = outlook.due_s[1, d], max(outlook.duty[d], 1e-3)
            for n in range(len(used)):
                running_s = least_running_s(now_s, coast_s, budgets.start_s, duty, ahead_s[n])
                used[n] += weight * running_s
            whole += weight
        worst = -math.inf
        for n in range(len(used)):
            worst = greater(worst, used[n])
        budgets.room[g] = 1 - budgets.margin[g] - worst
        budgets.short[g] = budgets.room[g] < whole * (budgets.start_s + 2 * SLOT_S)
        for entry in range(groups.start[g], groups.start[g + 1] if budgets.short[g] else 0):
            d = groups.device[entry]
            outlook.spare[d] &= outlook.on[d]
            if outlook.on[d] and outlook.switchable[d] and budgets.room[g] < 0:
                switch(outlook, d, groups.point[g])
