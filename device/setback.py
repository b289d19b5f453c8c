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
#: The operator may keep the setback above what is wanted for the first of these times, and the
#: phase's share of the second. Homes that it never releases thus still return one by one.
MAX_DELAY_MS = 1_800_000
DELAY_SPREAD_MS = 1_800_000


class Setback:
    """Each tick: `advance`, then `settle` once the widening has settled."""

    def __init__(self, step_uc: int, phase: float) -> None:
        self.step_uc = step_uc
        self.phase = phase
        #: How far the setpoint is to be from the occupant's, on the side that saves power.
        self.uc = 0
        #: Whether a step back is due, and waits only for the operator.
        self.waiting = False
        self._rest_ms = self._behind_ms = 0

    def advance(self, elapsed_ms: int, widening: "Widening") -> None:
        self._rest_ms = max(self._rest_ms - elapsed_ms, 0)
        self._behind_ms = self._behind_ms + elapsed_ms if self.uc > self._wanted_uc(widening) else 0

    def settle(self, widening: "Widening", allowance_uc: int, held: bool) -> None:
        """`held`: the device has a lease, and the operator's hold forbids a start."""
        allowed_uc = allowance_uc // self.step_uc * self.step_uc
        wanted_uc = min(self._wanted_uc(widening), allowed_uc)
        self.waiting = False
        if self.uc > allowed_uc:
            # The occupant's word acts at once.
            self._move(allowed_uc)
        elif self._rest_ms or wanted_uc == self.uc:
            return
        elif wanted_uc > self.uc:
            self._move(wanted_uc)
        elif held and self._behind_ms < MAX_DELAY_MS + self.phase * DELAY_SPREAD_MS:
            self.waiting = True
        else:
            self._move(max(self.uc - self.step_uc, 0))

    def _wanted_uc(self, widening: "Widening") -> int:
        return int(widening.uc / self.step_uc + self.phase) * self.step_uc

    def _move(self, uc: int) -> None:
        self.uc, self._rest_ms = uc, STEP_EVERY_MS
