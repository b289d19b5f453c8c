"""A regulation signal on the 2 s tick."""

from dataclasses import dataclass
from datetime import datetime

from feedersafe.arrays import Floats
from feedersafe.errors import InputError
from feedersafe.inputs.series.window import MAX_TICKS
from feedersafe.ticks import TICK_S


@dataclass(frozen=True, eq=False)
class Signal:
    values: Floats
    """From -1 to 1, one for each tick. Positive asks for more generation, or less load."""
    label: str
    start: datetime | None = None
    synthetic: bool = False
    notes: tuple[str, ...] = ()
    """What the user should be told, such as that the file was resampled."""

    @property
    def minutes(self) -> float:
        return len(self.values) * TICK_S / 60


def ticks_in(minutes: float) -> int:
    most = MAX_TICKS * TICK_S // 60
    if not 0 < minutes <= most:
        raise InputError(f"minutes should be above 0 and at most {most:.0f}, not {minutes:g}")
    return max(1, round(minutes * 60 / TICK_S))
