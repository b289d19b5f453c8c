"""What each operator is sent about its feeder, and when it arrives."""

import numpy as np

from feedersafe.powerflow import Measurement
from feedersafe.server.messages import MeasurementsMessage
from operator_server.estimation.estimator import weakest_meters
from simulator.setup.case import Case
from simulator.setup.party_inputs import territory
from simulator.setup.random_streams import Purpose
from simulator.setup.timeline import FIRST_TICK
from simulator.world.links import InTransit, Links
from simulator.world.plant import Plant
from simulator.world.telemetry import WATCHED_SHARE, UtilityTelemetry

#: A feeder's number, the tick that was measured, and what was found.
Arrival = tuple[int, int, Measurement | MeasurementsMessage]


def is_estimated(case: Case, guarded: bool) -> bool:
    """Otherwise every point is sent in every tick, in place of a utility's telemetry."""
    return guarded and case.conditions.telemetry != "whole"


class MeasurementFeed:
    """Unless the feeders are `guarded`, no estimate would be read, and none is asked for.

    Each operator chooses the meters to watch by its own model.
    """

    def __init__(self, case: Case, *, guarded: bool = True) -> None:
        self._links, self._feeders = Links.of(case), np.arange(len(case.sites))
        self._on_the_way = InTransit[Arrival]()
        self._telemetry = []
        for number, site in enumerate(case.sites if is_estimated(case, guarded) else ()):
            count = round(WATCHED_SHARE * len(site.feeder.meters))
            watched = weakest_meters(territory(case, site), count)
            self._telemetry.append(UtilityTelemetry(case, number, watched))

    def arriving(self, step: int, plant: Plant) -> list[Arrival]:
        """Call once in each step, before its switches."""
        tick = FIRST_TICK + step
        if self._telemetry:
            return [
                (number, message.tick or 0, message)
                for number, telemetry in enumerate(self._telemetry)
                for message in telemetry.messages(step, *plant.metered(number))
            ]
        for arrival, which in self._links.split(Purpose.MEASUREMENT, tick, self._feeders):
            for number in self._feeders[which].tolist():
                self._on_the_way.put(arrival, (number, tick, plant.measurements[number]))
        return self._on_the_way.take(tick)
