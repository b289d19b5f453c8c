"""A series of samples as its file holds them, faults and all."""

from dataclasses import dataclass
from typing import Literal, Protocol

from feedersafe.arrays import Floats
from feedersafe.inputs.series.zones import Zone

DAY_S = 86_400.0

Timing = Literal["dated", "time of day", "elapsed", "none"]


class Source(Protocol):
    """Where each sample came from, for messages."""

    def place(self, sample: int | None = None) -> str: ...

    def why_unreadable(self, sample: int) -> str: ...

    def dropped_after(self, sample: int) -> str | None:
        """A message about the next row, if it was left out because its time made no sense."""


@dataclass(frozen=True)
class Series:
    source: Source
    name: str
    timing: Timing
    times_s: Floats
    """In the file's order. Dated ones count from 1970, in UTC if there are `offsets_s`."""
    values: Floats
    """NaN where a value is missing, and infinity where it is not a number."""
    offsets_s: Floats | None = None
    notes: tuple[str, ...] = ()
    day_ends_s: tuple[float, ...] = ()
    """Where a day's column ends without joining the next."""
    zone: Zone | None = None
    """The one that the file names above its times."""
    lacks_year: bool = False
