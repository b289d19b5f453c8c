"""Mode-count control: the paper's Algorithm 1, for an upper or a lower bound on a group's on-count.

The two cases mirror each other, so the algorithm is written once, for a *capped* mode:

    bound   capped mode   room ΔH   limit that forces the capped mode
    upper   on            H̄ - H     the upper, reached in t_UL
    lower   off           H - H̲     the lower, reached in t_LL

A device is in its *margin* beyond θ_L: the further from that limit of the temperature from which
one lockout brings it there, and the temperature that one lockout in the capped mode takes it to.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from feedersafe.arrays import Bools, Floats, Ints
from feedersafe.fleet.state import FleetState
from feedersafe.ticks import TICK_S
from operator_server.controller import Decision, Situation
from operator_server.offline.blocking import BlockingController
from operator_server.offline.safety_plan import Group, SafetyPlan, Side
from operator_server.territory import Territory

#: Where messages are late or lost, readings are rough too, and a thermostat may act this much
#: sooner than its model says.
_FORESIGHT_ERROR_S = 40.0


@dataclass(frozen=True)
class Members:
    """A group in one tick, an entry per member."""

    #: In the capped mode once its thermostat has acted, or not known to be out of it.
    capped: Bools
    #: Would obey an order to switch.
    unlocked: Bools
    in_margin: Bools
    #: Out of the capped mode, it would stay within its range for a whole lockout.
    can_rest: Bools
    time_to_limit_s: Floats

    @classmethod
    def of(cls, fleet: FleetState, devices: Ints, side: Side, lockout_s: float) -> "Members":
        upper = side == "upper"
        margin_c, rest_c = margins_c(fleet, devices, side, lockout_s)
        towards, temperature_c = 1 if upper else -1, fleet.temperature_c[devices]
        on = fleet.on[devices] ^ (fleet.starting[devices] | fleet.stopping[devices])
        time_s = (fleet.time_to_upper_limit_s if upper else fleet.time_to_lower_limit_s)(devices)
        return cls(
            capped=(on == upper) | ~fleet.present[devices],
            unlocked=fleet.can_start[devices] | fleet.can_stop[devices],
            # A house that never reaches the limit never needs the capped mode.
            in_margin=(towards * (temperature_c - margin_c) >= 0) & np.isfinite(time_s),
            can_rest=towards * (temperature_c - rest_c) < 0,
            time_to_limit_s=time_s,
        )

    def __getitem__(self, part: slice) -> "Members":
        return Members(*(column[part] for column in vars(self).values()))


def margins_c(
    fleet: FleetState, devices: Ints, side: Side, lockout_s: float
) -> tuple[Floats, Floats]:
    """θ_L, and the temperature nearest the limit from which a device can rest for a lockout."""
    models, outdoor_c, upper = fleet.models[devices], fleet.outdoor_c, side == "upper"
    limit_c = (fleet.high_c if upper else fleet.low_c)[devices]
    further = np.minimum if upper else np.maximum
    # One tick more, so that a device unlocks before its thermostat acts and not with it.
    rest_c = models.advance(limit_c, not upper, outdoor_c, -lockout_s - TICK_S)
    # A device that guards its compressor refuses to rest from nearer than this.
    rest_c = further(rest_c, (fleet.stop_below_c if upper else fleet.start_above_c)[devices])
    return further(rest_c, models.advance(limit_c, upper, outdoor_c, lockout_s)), rest_c


def cap_of(group: Group) -> int:
    """How many of a group may be in its capped mode."""
    if group.bound is None:
        return len(group.devices)
    return group.bound if group.side == "upper" else len(group.devices) - group.bound


def keep_bound(members: Members, cap: int, notice_s: float = 0.0) -> tuple[list[int], list[int]]:
    """Algorithm 1. The members to put into the capped mode, and those to take out of it.

    Room is made at once for a locked member whose thermostat will act within `notice_s`.
    """
    needy = ~members.capped & members.in_margin
    room = cap - int(np.count_nonzero(members.capped))
    if room >= 0 and not needy.any():
        return [], []
    due = needy & ~members.unlocked & (members.time_to_limit_s <= notice_s)
    room -= int(np.count_nonzero(due))
    by_urgency = np.argsort(members.time_to_limit_s, kind="stable")
    waiting = by_urgency[(needy & ~due)[by_urgency]].tolist()
    # Partners are taken from the end: the longest time to the limit first.
    partners = by_urgency[
        (members.capped & members.unlocked & members.can_rest)[by_urgency]
    ].tolist()

    # The paper's group starts within its bound. One that is beyond it sheds the excess first.
    entering, leaving = [], []
    while room < 0 and partners:
        leaving.append(partners.pop())
        room += 1
    available = [s for s in partners if not members.in_margin[s]]
    for g in waiting:
        if not members.unlocked[g]:
            # Step 3: reserve a partner for it, or else a place.
            if available:
                available.pop()
            elif room > 0:
                room -= 1
        elif room > 0:
            # Step 2a: take a free place.
            entering.append(g)
            room -= 1
        elif available:
            # Step 2b: counter-switch.
            entering.append(g)
            leaving.append(available.pop())
    return entering, leaving


class ModeCountController:
    """Blocks the plan's devices, and switches each group that has a bound so as to keep it."""

    def __init__(self, territory: Territory, plan: SafetyPlan) -> None:
        self._blocking = BlockingController(territory, plan)
        self._lockout_s = territory.lockout_s
        self._sides: dict[Side, list[Group]] = {}
        for group in plan.groups:
            if group.bound is not None:
                self._sides.setdefault(group.side, []).append(group)
        self._handover_ticks = _handover_ticks(territory)
        self._notice_s = 0.0
        if self._handover_ticks:
            self._notice_s = self._handover_ticks * TICK_S + _FORESIGHT_ERROR_S
        self._vacated_tick: dict[Group, int] = {}

    def decide(self, situation: Situation) -> Decision:
        on: list[int] = []
        off: list[int] = []
        for side, groups in self._sides.items():
            devices = np.array([device for group in groups for device in group.devices], np.int64)
            members = Members.of(situation.fleet, devices, side, self._lockout_s)
            first = 0
            for group in groups:
                own = members[first : first + len(group.devices)]
                first += len(group.devices)
                entering, leaving = self._switches(situation.tick, group, own)
                on += entering if side == "upper" else leaving
                off += leaving if side == "upper" else entering
        return replace(
            self._blocking.decide(situation),
            switch_on=np.array(on, np.int64),
            switch_off=np.array(off, np.int64),
        )

    def _switches(self, tick: int, group: Group, members: Members) -> tuple[list[int], list[int]]:
        entering, leaving = keep_bound(members, cap_of(group), self._notice_s)
        if leaving:
            self._vacated_tick[group] = tick
        if 0 <= tick - self._vacated_tick.get(group, -math.inf) < self._handover_ticks:
            entering = []
        return [group.devices[m] for m in entering], [group.devices[m] for m in leaving]


def _handover_ticks(territory: Territory) -> int:
    """How long a vacated place stays empty.

    Over a poor link the halves of a counter-switch would arrive apart. So the device that leaves
    goes first, with time for its order to be sent again.
    """
    if not territory.loss and not territory.max_delay_s:
        return 0
    return 2 + math.ceil(territory.max_delay_s / TICK_S)
