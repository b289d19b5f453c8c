"""How far ahead the online operator must think, given how slow and unsure its links are."""

import math
from dataclasses import dataclass

from feedersafe.ticks import TICK_S
from operator_server.territory import Territory


@dataclass(frozen=True)
class Timing:
    lockout_s: float
    #: Ticks by which an order may be late, one resend included. 0 on perfect links.
    late_ticks: int
    sensor_error_c: float

    @classmethod
    def of(cls, territory: Territory) -> "Timing":
        late_ticks = math.ceil(territory.max_delay_s / TICK_S) + (territory.loss > 0)
        return cls(territory.lockout_s, late_ticks, territory.sensor_error_c)

    @property
    def lead_s(self) -> float:
        """What happens within this time is too soon to answer in a later tick."""
        return (1 + self.late_ticks) * TICK_S
