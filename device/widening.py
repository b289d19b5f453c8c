"""How far a peak event has widened the range, on the side that saves power.

The thermostat keeps the occupant's bounds itself, whatever the aggregator sends: no more than the
allowance, a stand of at most 4 hours, and a way back that is gentle and takes at most 4 more.
`simulator.world.widenings` is the one other copy.
"""

from device import const, wire

MAX_STAND_MS = const(14_400_000)
MAX_RETURN_MS = const(14_400_000)
# Any quicker, and a fleet that returns together would rebound.
MAX_PACE_UC_PER_H = const(1_000_000)
_HOUR_MS = const(3_600_000)


class Widening:
    """Each tick: `advance`, `limit`, then `settle`."""

    def __init__(self) -> None:
        self.uc = 0
        #: What the event asks for, within the allowance. It is 0 on the way back.
        self.aim_uc = 0
        #: Set by any change but the gradual narrowing, for the reader to clear.
        self.jumped = False
        self._return_ticks = self._pace_uc_per_h = self._carry = 0
        self._stand_ms, self._return_ms = MAX_STAND_MS, MAX_RETURN_MS

    def advance(self, elapsed_ms: int) -> None:
        # The way back counts as standing too, or brief renewals could go on for ever.
        self._stand_ms = max(self._stand_ms - elapsed_ms, 0) if self.uc else MAX_STAND_MS
        if self.uc > self.aim_uc:
            self._return_ms = max(self._return_ms - elapsed_ms, 0)
            step_uc, self._carry = divmod(self._pace_uc_per_h * elapsed_ms + self._carry, _HOUR_MS)
            self.uc = max(self.uc - step_uc, self.aim_uc)
            self.jumped = self.jumped or not self.uc

    def limit(self, allowance_uc: int) -> None:
        """The occupant's word acts at once."""
        self.aim_uc = min(self.aim_uc, allowance_uc)
        if self.uc > allowance_uc:
            self.uc, self.jumped = allowance_uc, True

    def settle(self, asked: "tuple[int, int] | None", stands: bool) -> None:
        """`asked` is a new message's widening, within the allowance, and its `return_ticks`."""
        aim_uc, return_ticks = asked or (self.aim_uc, self._return_ticks)
        if not (stands and self._stand_ms):
            aim_uc = 0
        if self.uc <= max(aim_uc, self.aim_uc):
            self._return_ms, self._carry = MAX_RETURN_MS, 0
        if aim_uc > self.uc:
            self.uc, self.jumped = aim_uc, True
        elif aim_uc < self.aim_uc or return_ticks != self._return_ticks:
            span_ms = max(min(return_ticks * wire.TICK_MS, self._return_ms), 1)
            self._pace_uc_per_h = min(-(-self.uc * _HOUR_MS // span_ms), MAX_PACE_UC_PER_H)
        self.aim_uc, self._return_ticks = aim_uc, return_ticks
