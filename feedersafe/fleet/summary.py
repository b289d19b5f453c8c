"""All that passes between the operator and the aggregator."""

from collections.abc import Iterable
from dataclasses import astuple, dataclass


@dataclass(frozen=True)
class Room:
    """How far the operator lets a fleet's power move from where it is."""

    #: In this tick: the devices that have a permit and can use it.
    up_kw: float
    down_kw: float
    #: For the next half hour, as far as the feeder goes. The homes' ranges may allow less.
    half_hour_up_kw: float
    half_hour_down_kw: float
    #: Of what the homes themselves could hold for an offer, the part that will get no permits.
    withheld_up_kw: float = 0.0
    withheld_down_kw: float = 0.0
    #: What the operator takes from the baseline, to relieve overloads that exist with no control.
    relief_kw: float = 0.0


NO_ROOM = Room(0.0, 0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Summary:
    """The operator's word to the aggregator for one tick. It names no device and no place."""

    #: How many devices are under a hold.
    blocked: int = 0
    #: ΔP_safety: what the operator's switches will do to the total in this tick.
    change_kw: float = 0.0
    #: The aggregator has no authority over this operator's devices.
    suspended: bool = False
    #: None from an operator that does not say.
    room: Room | None = None

    @classmethod
    def combine(cls, summaries: Iterable["Summary"]) -> "Summary":
        """Several feeders' summaries as one. The whole is suspended only if every part is."""
        parts = list(summaries)
        if len(parts) == 1:
            return parts[0]
        rooms = [NO_ROOM if part.suspended else part.room for part in parts]
        known = [astuple(room) for room in rooms if room is not None]
        return cls(
            sum(part.blocked for part in parts),
            sum(part.change_kw for part in parts),
            bool(parts) and all(part.suspended for part in parts),
            Room(*map(sum, zip(*known, strict=True))) if 0 < len(known) == len(parts) else None,
        )
