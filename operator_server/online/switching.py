"""The operator's own switches, for when the thermostats alone would use up a limit's room.

It is the paper's mode-count control, with each device weighed by its effect on the limit:

1. While the limit is about to break, switch back the device that helps most and for longest.
2. While more falls due than the limit can carry, send the most urgent early, so that its lockout
   is over when the others need the room.
"""

import math

import numpy as np

from feedersafe.arrays import FloatRows, Floats
from feedersafe.native import greater, kernel
from operator_server.online.groups import Groups
from operator_server.online.outlook import Outlook, is_committed, is_waiting, pushing, switch


def make_room(
    outlook: Outlook, groups: Groups, now: Floats, later: Floats, *, few: bool
) -> tuple[Floats, Floats]:
    """Switch what each group needs. Returns its room for permits, and its load over its mean.

    `now` and `later` are the room in the next tick and during a lockout, with the devices as they
    were `settled`. Among `few` devices, one that may be about to switch counts as if it had. A
    group with room for any load has an infinite room, and is infinitely far under its mean.
    """
    results = np.empty((2, len(now)))
    _make_room(outlook, groups, now, later, few, results)
    return results[0], results[1]


@kernel
def _make_room(
    outlook: Outlook, groups: Groups, now: Floats, later: Floats, few: bool, results: FloatRows
) -> None:
    for g in range(len(now)):
        results[0, g], results[1, g] = math.inf, -math.inf
        if min(now[g], later[g]) >= groups.whole_per_kw[g] * outlook.most_kw:
            continue
        settled = mean = whole = 0.0
        for entry in range(groups.start[g], groups.start[g + 1]):
            d, per_kw = groups.device[entry], groups.per_kw[entry]
            settled += per_kw * outlook.settled_kw[d]
            mean += per_kw * outlook.power_kw[d] * outlook.duty[d]
            whole += per_kw * outlook.power_kw[d]
        if not groups.to_on[g]:
            settled, mean = whole - settled, whole - mean
        most_now, most_later = now[g] + settled, later[g] + settled
        results[1, g] = settled - mean
        if min(most_now, most_later) < whole:
            load, committed, waiting, largest = _loads(outlook, groups, g, few)
            # No schedule keeps a few devices below their mean load, rounded up to whole ones.
            least = mean + largest if few else 0.0
            most = max(most_now, least), max(most_later, least)
            if load > most[0] or waiting > most[1]:
                _keep_within(outlook, groups, g, (load, waiting), most)
                load, committed, _, _ = _loads(outlook, groups, g, few)
            results[0, g] = min(most_now - load, most_later - committed)
            results[1, g] = max(load, committed) - mean


def _keep_within(
    outlook: Outlook, groups: Groups, g: int, loads: tuple[float, float], most: tuple[float, float]
) -> None:
    timing, (load, waiting), (most_now, most_later) = outlook.timing, loads, most
    locked = _locked(outlook, groups, g)
    early, lasting_s = -1, timing.lead_s
    while True:
        weight = groups.per_kw[early] * outlook.power_kw[groups.device[early]] * (early >= 0)
        if load + weight > most_now:
            entry = _best_relief(outlook, groups, g, lasting_s)
            if entry < 0:
                return
            load -= _switch(outlook, groups, g, entry)
            # On real links the relief might come after the switch that it makes room for.
            if early >= 0 and timing.delay_s:
                return
            continue
        if early >= 0:
            _switch(outlook, groups, g, early)
            load, locked, waiting = load + weight, locked + weight, waiting - weight
        early, lasting_s = _most_urgent(outlook, groups, g), timing.lockout_s
        if waiting <= most_later or early < 0:
            return
        weight = groups.per_kw[early] * outlook.power_kw[groups.device[early]]
        if locked + weight > min(most_now, most_later):
            return


def _loads(
    outlook: Outlook, groups: Groups, g: int, few: bool
) -> tuple[float, float, float, float]:
    """What is pushing, what is committed, what is waiting, and the largest device."""
    to_on, load, committed, waiting, largest = groups.to_on[g], 0.0, 0.0, 0.0, 0.0
    for entry in range(groups.start[g], groups.start[g + 1]):
        d = groups.device[entry]
        weight, chance = groups.per_kw[entry] * outlook.power_kw[d], pushing(outlook, d, to_on)
        load += weight * (math.ceil(chance) if few else chance)
        committed += weight * is_committed(outlook, d, to_on)
        waiting += weight * is_waiting(outlook, d, to_on)
        largest = greater(largest, weight)
    return load, committed, waiting, largest


def _locked(outlook: Outlook, groups: Groups, g: int) -> float:
    """The load that is in the harmful mode, and cannot leave it for a whole lockout."""
    to_on, locked = groups.to_on[g], 0.0
    for entry in range(groups.start[g], groups.start[g + 1]):
        d = groups.device[entry]
        stuck = (outlook.on[d] == to_on) & is_committed(outlook, d, to_on)
        locked += groups.per_kw[entry] * outlook.power_kw[d] * stuck
    return locked


def _best_relief(outlook: Outlook, groups: Groups, g: int, lasting_s: float) -> int:
    to_on, best, most = groups.to_on[g], -1, 0.0
    for entry in range(groups.start[g], groups.start[g + 1]):
        d = groups.device[entry]
        due_s = outlook.due_s[int(to_on), d]
        if outlook.on[d] == to_on and outlook.spare[d] and due_s > lasting_s:
            # Time beyond a few lockouts counts for less and less.
            merit = groups.per_kw[entry] * due_s / (due_s + 2 * outlook.timing.lockout_s)
            if merit > most:
                best, most = np.int64(entry).item(), merit
    return best


def _most_urgent(outlook: Outlook, groups: Groups, g: int) -> int:
    to_on, best, soonest_s = groups.to_on[g], -1, math.inf
    for entry in range(groups.start[g], groups.start[g + 1]):
        d = groups.device[entry]
        due_s = outlook.due_s[int(to_on), d]
        if outlook.switchable[d] and is_waiting(outlook, d, to_on) and due_s < soonest_s:
            best, soonest_s = np.int64(entry).item(), due_s
    return best


def _switch(outlook: Outlook, groups: Groups, g: int, entry: int) -> float:
    switch(outlook, groups.device[entry], groups.point[g])
    return groups.per_kw[entry] * outlook.power_kw[groups.device[entry]]
