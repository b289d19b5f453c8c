"""What a format's reader hands over, before homes, ratings and coordinates are settled."""

from collections.abc import Mapping
from dataclasses import dataclass

from feedersafe.feeder.model import Feeder, Meter
from feedersafe.feeder.profiles import Profile


@dataclass(frozen=True)
class SpotLoad:
    """A load that is not on a split-phase service. It becomes homes only if the user asks."""

    name: str
    #: One for each phase or pair of phases that it draws from.
    points: tuple[Meter, ...]
    commands: tuple[str, ...]
    #: Those of its commands' loads that follow the time, as in `Feeder.timed_loads`.
    timed: tuple[tuple[str, Profile], ...] = ()


@dataclass(frozen=True)
class Draft:
    #: Its script lacks the spot loads.
    feeder: Feeder
    spot_loads: tuple[SpotLoad, ...]
    #: The bus that each of the file's node names means, by its name in lower case.
    buses: Mapping[str, str]
    frequency_hz: float = 60.0
