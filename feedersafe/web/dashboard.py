"""What every server shows of itself. A tick only stores; the work is done when someone looks."""

import bisect
import json
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from feedersafe import __version__
from feedersafe.web.roster import HomeRoster

FORMAT_VERSION = 1
STALLED_S = 10.0
EXPIRY_WARNING_DAYS = 60
DECISION_BOUNDS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.0)


class Gauge(NamedTuple):
    """A metric. One whose value is not known is left out, never shown as 0."""

    name: str
    help: str
    value: float | None


class Breakdown(NamedTuple):
    """A metric with a value for each of a label's."""

    name: str
    help: str
    label: str
    values: Mapping[str, float]


class Dashboard(ABC):
    party: ClassVar[str]
    #: The folder with `content.html` and `page.js`, if the party has a page.
    page: ClassVar[Path | None] = None

    def __init__(self) -> None:
        #: What keeps the server from its work now. Any makes it unhealthy.
        self.problems: Sequence[str] = ()
        #: What has gone wrong in the server's charge, though the server does its job.
        self.alarms: Sequence[str] = ()
        #: The homes, for a party that may see them one by one.
        self.roster: HomeRoster | None = None
        #: How far this server's clock is ahead of those of the parties that it hears.
        self.clock_offset_s: float | None = None
        #: `leader`, `standby` or `waiting`, for a party that may have standbys; and how many.
        self.role: str | None = None
        self.standbys = 0
        #: When the `broker`'s and the `authority`'s certificates end, in Unix seconds.
        self.expiries: dict[str, float] = {}
        #: Counts since the start, by name, such as of dropped messages.
        self.counters: Mapping[str, float] = {}
        self.tick: int | None = None
        self.ticks = 0
        #: How many decisions took up to each of `DECISION_BOUNDS_S`, and how many took longer.
        self.decisions = [0] * (len(DECISION_BOUNDS_S) + 1)
        self.deciding_s = 0.0
        self._warnings: dict[str, str] = {}
        self._heard_at: dict[str, float] = {}
        self._ticked_at = time.monotonic()
        self._details: dict[str, Any] | None = None

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The party's own part of `state.json`."""

    @abstractmethod
    def gauges(self) -> Iterable[Gauge]: ...

    def breakdowns(self) -> Iterable[Breakdown]:
        return ()

    def documents(self) -> Mapping[str, bytes]:
        """JSON that never changes, by file name."""
        return {}

    def warn(self, kind: str, text: str | None) -> None:
        """Raise or clear something that needs a person, though the server does its job."""
        if text:
            self._warnings[kind] = text
        else:
            self._warnings.pop(kind, None)

    def warnings(self) -> dict[str, str]:
        """By kind."""
        found = dict(self._warnings)
        for name, end in self.expiries.items():
            if (days := (end - time.time()) / 86_400) < EXPIRY_WARNING_DAYS:
                when = f"expires in {days:.0f} days" if days > 0 else "has expired"
                found[f"{name}_certificate"] = f"The {name}'s certificate {when}."
        return found

    def heard(self, feed: str) -> None:
        """Note that data of this kind has come."""
        self._heard_at[feed] = time.monotonic()

    def ages_s(self) -> dict[str, float]:
        return {feed: round(time.monotonic() - at, 1) for feed, at in self._heard_at.items()}

    def timed(self, seconds: float) -> None:
        """Note how long one decision took."""
        self.decisions[bisect.bisect_left(DECISION_BOUNDS_S, seconds)] += 1
        self.deciding_s += seconds

    def ticked(self, tick: int) -> None:
        self.tick = int(tick)
        self.ticks += 1
        self._ticked_at = time.monotonic()
        self._details = None

    @property
    def idle_s(self) -> float:
        return time.monotonic() - self._ticked_at

    def faults(self) -> list[str]:
        """Why the server is not healthy."""
        if self.tick is None:
            return [*self.problems, "no tick yet"]
        stalled = [f"no tick for {self.idle_s:.0f} s"] if self.idle_s > STALLED_S else []
        return [*self.problems, *stalled]

    def state(self) -> dict[str, Any]:
        if self._details is None:
            self._details = self.describe()
        return {
            "format_version": FORMAT_VERSION,
            "version": __version__,
            "party": self.party,
            "tick": self.tick,
            "ticks": self.ticks,
            "time": time.time(),
            "idle_s": round(self.idle_s, 2),
            "ages_s": self.ages_s(),
            "role": self.role,
            "standbys": self.standbys,
            "problems": self.faults(),
            "warnings": list(self.warnings().values()),
            "alarms": list(self.alarms),
            "clock_offset_s": finite(self.clock_offset_s, 2),
            "homes": None if self.roster is None else len(self.roster),
            "water_heaters": None if self.roster is None else self.roster.water_heaters(),
            "counters": dict(self.counters),
            **self._details,
        }


def finite(value: float | None, digits: int = 6) -> float | None:
    """A number that JSON can hold, or None."""
    return round(float(value), digits) if value is not None and math.isfinite(value) else None


def to_json(value: object) -> bytes:
    # `item` turns one of numpy's scalars into Python's.
    text = json.dumps(value, separators=(",", ":"), allow_nan=False, default=lambda v: v.item())
    return text.encode()
