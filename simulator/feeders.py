"""Reading a scenario's feeders. It imports little, so that reading can begin early."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import TYPE_CHECKING

from feedersafe.aside import aside
from feedersafe.errors import InputError
from simulator.scenario import Scenario

if TYPE_CHECKING:
    from feedersafe.feeder import Feeder


def load_feeders(scenario: Scenario) -> list["Feeder"]:
    from feedersafe.feeder import no_homes_advice, read_feeder

    feeders = []
    for path in scenario.feeder:
        feeder = read_feeder(
            path,
            coords=scenario.coords,
            ratings=scenario.ratings,
            devices=scenario.devices,
            place_homes=scenario.place_homes,
        )
        if not feeder.houses:
            raise InputError(f"{path}: {no_homes_advice(feeder)}")
        feeders.append(feeder)
    return feeders


def loading_feeders(scenario: Scenario) -> AbstractContextManager[Callable[[], list["Feeder"]]]:
    """`load_feeders`, on another core if that is safe. Yields a function that gets its result."""
    work = partial(load_feeders, scenario)
    # OpenDSS reads in a process of its own, which nothing would stop if its parent were killed.
    apart = all(path.suffix.lower() == ".glm" for path in scenario.feeder)
    return aside(work) if apart else nullcontext(work)
