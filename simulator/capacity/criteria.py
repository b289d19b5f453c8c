"""When an offer counts as delivered, and when what control adds to a limit counts against it."""

from dataclasses import dataclass

from feedersafe.powerflow.equipment import Equipment
from feedersafe.scores import QUALIFYING_SCORE
from simulator.engine.limit_results import MATERIAL_PU, MATERIAL_SHARE, LimitResult

#: The RMS error that an offer may have, as a percentage of the baseline.
MAX_ERROR_PCT = 5.0
#: Near the homes, any change in which neighbours run together moves the worst value a little.
#: There, control must also add as much harm as its tolerance would in this many seconds.
MATERIAL_S: dict[Equipment, float] = {
    "meter": 60.0,
    "service transformer": 600.0,
    "secondary line": 600.0,
}


def tolerance(result: LimitResult) -> float:
    return MATERIAL_PU if result.equipment == "meter" else MATERIAL_SHARE


def beyond_no_control(result: LimitResult) -> float:
    """How much worse the worst value is than with no control."""
    change = result.controlled.worst - result.uncontrolled.worst
    return -change if result.kind == "undervoltage" else change


def is_material(result: LimitResult) -> bool:
    """Whether control broke or worsened a limit. On primary equipment, all of that counts."""
    if not result.is_added or result.equipment not in MATERIAL_S:
        return result.is_added
    least_harm = tolerance(result) * MATERIAL_S[result.equipment]
    return beyond_no_control(result) > tolerance(result) and result.added_harm > least_harm


@dataclass(frozen=True)
class Delivery:
    """How well a fleet must follow the signal. The score alone lets it miss every peak."""

    least_score: float = QUALIFYING_SCORE
    max_error_pct: float = MAX_ERROR_PCT

    def shortfall(self, score: float | None, error_pct: float | None) -> float:
        """The larger miss, as a share of what is asked. At most 0 if the offer is delivered."""
        return max(1 - (score or 0) / self.least_score, (error_pct or 0) / self.max_error_pct - 1)

    def describe(self, score: float | None, error_pct: float | None) -> str:
        """What missed, or the score if nothing did."""
        too_far = (error_pct or 0) > self.max_error_pct
        parts = [f"the score is {score or 0:.4f}"] * (
            (score or 0) < self.least_score or not too_far
        )
        return " and ".join(parts + [f"the RMS error is {error_pct or 0:.1f} %"] * too_far)
