"""The broadcast trackers' gains, their lookup by the share blocked, and the file that keeps them.

No gain here has a unit of power, so one set suits a fleet of any size.
"""

from bisect import bisect_right
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from feedersafe.fleet.summary import Summary
from feedersafe.inputs.settings import Settings, load_settings
from feedersafe.system.files import write_atomic
from feedersafe.ticks import TICK_S

SHIPPED = Path(__file__).with_name("gains.toml")


class Gains(Settings):
    #: The benchmark's K_P times p̄ N, the fleet's power with every device on.
    pi_gain: float = Field(gt=0, le=1000)
    #: The benchmark's T_I.
    pi_integral_s: float = Field(ge=TICK_S)
    #: Strategy I's K.
    aggregate_gain: float = Field(gt=0, le=10)


class Level(Gains):
    blocked_pct: float = Field(ge=0, le=100)


class GainTable(Settings):
    """What `feedersafe tune` saves."""

    format_version: int = 1
    source: str = ""
    #: The delay of messages while these were tuned.
    max_delay_s: float = Field(0.0, ge=0)
    no_comm: Gains
    comm: tuple[Level, ...] = Field(min_length=1)

    @model_validator(mode="after")
    def _levels_rise(self) -> Self:
        if any(a.blocked_pct >= b.blocked_pct for a, b in pairwise(self.comm)):
            raise ValueError("each [[comm]] should have a higher blocked_pct than the last")
        return self

    @classmethod
    def constant(cls, gains: Gains, max_delay_s: float = 0.0) -> Self:
        level = Level(blocked_pct=0, **gains.model_dump())
        return cls(max_delay_s=max_delay_s, no_comm=gains, comm=(level,))

    def save(self, path: Path) -> None:
        import tomli_w

        write_atomic(path, tomli_w.dumps(self.model_dump()))


@cache
def shipped_gains() -> GainTable:
    return load_settings(GainTable, SHIPPED)


class Lookup:
    """One gain: on a straight line between the tuned levels, and flat beyond them."""

    def __init__(self, table: GainTable, name: str, devices: int) -> None:
        self._no_comm: float = getattr(table.no_comm, name)
        self._blocked = [level.blocked_pct / 100 * devices for level in table.comm]
        self._gains: list[float] = [getattr(level, name) for level in table.comm]

    def __call__(self, summary: Summary | None) -> float:
        if summary is None:
            return self._no_comm
        blocked, gains = self._blocked, self._gains
        above = bisect_right(blocked, summary.blocked)
        if above in (0, len(gains)):
            return gains[max(above - 1, 0)]
        past = (summary.blocked - blocked[above - 1]) / (blocked[above] - blocked[above - 1])
        return (1 - past) * gains[above - 1] + past * gains[above]
