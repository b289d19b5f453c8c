"""How much harm the aggregator can do before the operator's next order takes hold."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.fleet.contract import Contract
from feedersafe.fleet.state import FleetState
from feedersafe.ticks import TICK_S

#: Chance is allowed for down to exp(-this), or 1 %, in a tick at the contract's full ramp.
SURPRISE = 4.6
#: Trackers overshoot the contract's band, so this share of the ramp is expected even at its edge.
OVERSHOOT = 0.25
# The next overshoot may be this many times the largest of the last half hour.
_WARINESS, _MEMORY_S = 2.0, 1800.0

Number = TypeVar("Number", float, Floats)


@dataclass(frozen=True)
class Reach:
    """How far the aggregator may move the fleet's power, in kW: in one step, and in the end."""

    up_kw: float
    down_kw: float
    far_up_kw: float
    far_down_kw: float


class ReachEstimate:
    """The contract's reach, widened by how far this aggregator has lately overshot its band.

    Slow links leave several ticks' commands unseen. The full ramp is so far above a signal's usual
    steps that it covers them.
    """

    def __init__(self, contract: Contract) -> None:
        self._contract = contract
        self._edge_kw = OVERSHOOT * contract.ramp_kw
        self._overshot_kw = 0.0

    def update(self, fleet: FleetState) -> Reach:
        contract, total_kw = self._contract, fleet.total_kw
        beyond_kw = min(
            max(total_kw - contract.max_kw, contract.min_kw - total_kw), contract.ramp_kw
        )
        self._overshot_kw = max(self._overshot_kw * (1 - TICK_S / _MEMORY_S), beyond_kw)
        total_kw += fleet.internal_change_kw
        edge_kw = max(self._edge_kw, _WARINESS * self._overshot_kw)
        up_kw = max(contract.max_kw - total_kw, 0) + edge_kw
        down_kw = max(total_kw - contract.min_kw, 0) + edge_kw
        step_kw = contract.ramp_kw + edge_kw - self._edge_kw
        return Reach(min(up_kw, step_kw), min(down_kw, step_kw), up_kw, down_kw)


def by_chance(variance: Number, largest: Number) -> Number:
    """How far a sum of independent picks can exceed its mean, by Bernstein's inequality.

    P(excess ≥ t) ≤ exp(-t² / (2 variance + 2 largest t / 3)), solved for t.
    """
    tail = SURPRISE * largest / 3
    excess: Number = tail + np.sqrt(tail**2 + 2 * SURPRISE * variance)
    return excess
