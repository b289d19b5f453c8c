"""All that passes between the operator and the aggregator."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Summary:
    """The operator's word to the aggregator for one tick. It names no device and no place."""

    #: How many devices are under a hold.
    blocked: int = 0
    #: ΔP_safety: what the operator's switches will do to the total in this tick.
    change_kw: float = 0.0
    #: The aggregator has no authority over this operator's devices.
    suspended: bool = False

    @classmethod
    def combine(cls, summaries: Iterable["Summary"]) -> "Summary":
        """Several feeders' summaries as one. The whole is suspended only if every part is."""
        parts = list(summaries)
        if len(parts) == 1:
            return parts[0]
        return cls(
            sum(part.blocked for part in parts),
            sum(part.change_kw for part in parts),
            bool(parts) and all(part.suspended for part in parts),
        )
