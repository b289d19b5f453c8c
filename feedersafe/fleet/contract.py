"""What the aggregator has agreed with the operator."""

from dataclasses import dataclass

#: The most that RegD moves in one tick, as a share of its amplitude.
REGD_STEP = 0.27
#: The largest air conditioner that may take part.
MAX_RATED_W = 30_000


@dataclass(frozen=True)
class Contract:
    """Bounds on the power of the devices on one feeder."""

    #: The most that the aggregator may move it in one tick. Beyond this it is suspended.
    ramp_kw: float
    #: The band within which it means to keep it.
    min_kw: float
    max_kw: float
