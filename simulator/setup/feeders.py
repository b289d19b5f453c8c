"""Reading a scenario's feeders."""

from feedersafe.errors import InputError
from feedersafe.feeder import Feeder, no_homes_advice, read_feeder
from simulator.scenario import Scenario


def load_feeders(scenario: Scenario) -> list[Feeder]:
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
