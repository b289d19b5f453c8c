"""A whole fleet's peak events as arrays: the one second copy of `device.widening`."""

import numpy as np

from device import wire
from device.widening import MAX_PACE_UC_PER_H, MAX_RETURN_MS, MAX_STAND_MS
from feedersafe.arrays import Bools, Ints
from feedersafe.native import kernel
from feedersafe.ticks import TICKS_PER_HOUR

_STAND_TICKS, _RETURN_TICKS = MAX_STAND_MS // wire.TICK_MS, MAX_RETURN_MS // wire.TICK_MS
_NO_MESSAGE = -1


class Widenings:
    """Each tick: `advance`, any number of `ask`, then `settle`. At rest they do nothing."""

    allowance_uc: int
    uc: Ints
    aim_uc: Ints
    return_ticks: Ints
    pace_uc_per_h: Ints
    carry: Ints
    stand_ticks_left: Ints
    return_ticks_left: Ints
    #: The newest message: its tick, the tick that ends its event, and what is not yet settled.
    newest: Ints
    ends: Ints
    asked_uc: Ints
    asked_return_ticks: Ints
    #: The tick until which a device is in a control group.
    sits_out_until: Ints

    def __init__(self, count: int, allowance_uc: int) -> None:
        self.allowance_uc = allowance_uc
        self.uc, self.aim_uc, self.return_ticks, self.pace_uc_per_h = np.zeros((4, count), np.int64)
        self.carry, self.ends, self.asked_return_ticks = np.zeros((3, count), np.int64)
        self.stand_ticks_left = np.full(count, _STAND_TICKS)
        self.return_ticks_left = np.full(count, _RETURN_TICKS)
        self.newest, self.asked_uc = np.full((2, count), _NO_MESSAGE)
        self.sits_out_until, self._newest_sit_out = np.full((2, count), _NO_MESSAGE)
        self._at_rest = True

    @property
    def at_rest(self) -> bool:
        """Whether every range is normal, with no message waiting."""
        return self._at_rest

    def advance(self, opted_out: Bools, jumped: Bools) -> None:
        """Let a tick pass. Sets `jumped` for each device that must report."""
        if not self._at_rest:
            self._at_rest = not self.uc.any()
            _advance(self, opted_out, jumped)

    def ask(self, devices: Ints, now: int, sent: int, fields: tuple[int, int, int]) -> None:
        widen_mc, ticks, return_ticks = fields
        devices = takers(devices, now, sent, self.newest)
        self.ends[devices] = min(sent, now) + ticks
        self.asked_uc[devices] = min(widen_mc * 1000, self.allowance_uc)
        self.asked_return_ticks[devices] = return_ticks
        self._at_rest = False

    def sit_out(self, devices: Ints, now: int, sent: int, ticks: int) -> None:
        self.sits_out_until[takers(devices, now, sent, self._newest_sit_out)] = now + ticks

    def settle(
        self, now: int, lease_ends: Ints, opted_out: Bools, hold: Ints, jumped: Bools
    ) -> None:
        if not self._at_rest:
            _settle(self, now, lease_ends, opted_out, hold, jumped)


def takers(devices: Ints, now: int, sent: int, newest: Ints) -> Ints:
    """The devices to which a message is fresh and the newest of its kind, which they note."""
    if not -1 <= now - sent <= wire.MAX_AGE_TICKS:
        return devices[:0]
    seen = newest[devices]
    # A newest from the future came before the clock jumped back.
    taking: Ints = devices[(sent > seen) | (seen > now + 1)]
    newest[taking] = sent
    return taking


@kernel
def _advance(state: Widenings, opted_out: Bools, jumped: Bools) -> None:
    for d in range(len(jumped)):
        if state.uc[d] == 0:
            state.stand_ticks_left[d] = _STAND_TICKS
            continue
        state.stand_ticks_left[d] = max(state.stand_ticks_left[d] - 1, 0)
        if state.uc[d] > state.aim_uc[d]:
            state.return_ticks_left[d] = max(state.return_ticks_left[d] - 1, 0)
            step_uc, state.carry[d] = divmod(
                state.pace_uc_per_h[d] + state.carry[d], TICKS_PER_HOUR
            )
            state.uc[d] = max(state.uc[d] - step_uc, state.aim_uc[d])
        if opted_out[d]:
            state.uc[d] = state.aim_uc[d] = 0
        jumped[d] |= state.uc[d] == 0


@kernel
def _settle(
    state: Widenings, now: int, lease_ends: Ints, opted_out: Bools, hold: Ints, jumped: Bools
) -> None:
    for d in range(len(jumped)):
        aim_uc, return_ticks = state.aim_uc[d], state.return_ticks[d]
        if state.asked_uc[d] != _NO_MESSAGE:
            aim_uc, return_ticks = state.asked_uc[d], state.asked_return_ticks[d]
            state.asked_uc[d] = _NO_MESSAGE
        if hold[d] == wire.EXCLUDED:
            jumped[d] |= state.uc[d] > 0
            state.uc[d] = state.aim_uc[d] = aim_uc = 0
        if opted_out[d] or min(state.ends[d], lease_ends[d]) <= now:
            aim_uc = 0
        if state.stand_ticks_left[d] == 0 or now < state.sits_out_until[d]:
            aim_uc = 0
        if state.uc[d] <= max(aim_uc, state.aim_uc[d]):
            state.return_ticks_left[d], state.carry[d] = _RETURN_TICKS, 0
        if aim_uc > state.uc[d]:
            state.uc[d], jumped[d] = aim_uc, True
        elif aim_uc < state.aim_uc[d] or return_ticks != state.return_ticks[d]:
            span_ms = max(min(return_ticks, state.return_ticks_left[d]) * wire.TICK_MS, 1)
            pace_uc_per_h = -(-state.uc[d] * TICKS_PER_HOUR * wire.TICK_MS // span_ms)
            state.pace_uc_per_h[d] = min(pace_uc_per_h, MAX_PACE_UC_PER_H)
        state.aim_uc[d], state.return_ticks[d] = aim_uc, return_ticks
