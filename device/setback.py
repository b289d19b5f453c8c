"""How a slow thermostat takes a peak event: its setpoint moves in a few whole steps.

The setback follows the same `Widening` as a board's range does:

    wanted = step * floor(widening / step + phase), and at most the allowance in whole steps

Each device draws its own phase from 0 to 1. The fleet's mean setback is therefore the widening,
and its homes step back at different times. No board imports this module.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from device.widening import Widening

#: The least time between two changes of the setpoint, which is within any maker's rate limit.
STEP_EVERY_MS = 300_000
#: A thermostat with finer setpoints still moves by at least this much.
LEAST_STEP_UC = 500_000
#: After an event's end, the operator may delay the way back for the first of these times, and the
#: phase's share of the second. Homes that it never releases thus still return one by one.
MAX_DELAY_MS = 7_200_000
DELAY_SPREAD_MS = 3_600_000


class Setback:
    """Each tick: `advance`, then `settle` once the widening has settled."""

    def __init__(self, step_uc: int, phase: float) -> None:
        self.step_uc = step_uc
        self.phase = phase
        #: How far the setpoint is to be from the occupant's, on the side that saves power.
        self.uc = 0
        #: Whether a step back is due, and waits only for the operator.
        self.waiting = False
        self._rest_ms = self._ended_ms = 0

    def advance(self, elapsed_ms: int, widening: "Widening") -> None:
        self._rest_ms = max(self._rest_ms - elapsed_ms, 0)
        if not self.uc:
            self._ended_ms = 0
        elif not widening.aim_uc:
            self._ended_ms += elapsed_ms

    def settle(self, widening: "Widening", allowance_uc: int, held: bool) -> None:
        """`held`: the device has a lease, and the operator's hold forbids a start."""
        step_uc = self.step_uc
        allowed_uc = allowance_uc // step_uc * step_uc
        wanted_uc = min(int(widening.uc / step_uc + self.phase) * step_uc, allowed_uc)
        may_delay = self._ended_ms < MAX_DELAY_MS + self.phase * DELAY_SPREAD_MS
        self.waiting = False
        if self.uc > allowed_uc:
            # The occupant's word acts at once.
            self._move(allowed_uc)
        elif self._rest_ms or wanted_uc == self.uc:
            return
        elif wanted_uc > self.uc:
            self._move(wanted_uc)
        elif held and may_delay:
            self.waiting = True
        else:
            self._move(max(self.uc - step_uc, 0))

    def _move(self, uc: int) -> None:
        self.uc, self._rest_ms = uc, STEP_EVERY_MS
