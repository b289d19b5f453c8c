"""Reading a scenario's feeders."""

from datetime import datetime

from feedersafe.errors import InputError
from feedersafe.feeder import Feeder, no_homes_advice, read_feeder
from feedersafe.feeder.homes import with_a_house_at_each_load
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
        if scenario.fit_homes and not feeder.devices:
            feeder = with_a_house_at_each_load(feeder)
        if not feeder.houses:
            raise InputError(f"{path}: {no_homes_advice(feeder)}")
        feeders.append(feeder)
    return feeders


def with_feeders_limits(scenario: Scenario, feeders: list[Feeder]) -> Scenario:
    """A voltage limit that the scenario leaves unset is the strictest of the feeders' own."""
    lows, highs = zip(*(feeder.voltage_limits_pu for feeder in feeders), strict=True)
    own = {"min_voltage_pu": max(lows), "max_voltage_pu": min(highs)}
    changes = {
        name: value
        for name, value in own.items()
        if name not in scenario.model_fields_set and value != getattr(scenario, name)
    }
    return scenario.but(**changes) if changes else scenario


def time_notes(feeders: list[Feeder], start: datetime | None) -> list[str]:
    when = (
        f"follow the time from {start:%Y-%m-%d %H:%M}"
        if start
        else "are not followed, so it has the file's own loads. --start gives the run a time"
    )
    return [f"{each.name}: its load shapes {when}" for each in feeders if each.follows_time]
