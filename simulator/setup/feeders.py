"""Reading a scenario's feeders, and deciding which of their loads are homes."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime
from fnmatch import fnmatchcase

from feedersafe.errors import InputError
from feedersafe.feeder import Feeder, Meter, no_homes_advice, read_feeder
from feedersafe.feeder.homes import (
    load_names,
    names_another_use,
    second_devices,
    with_a_house_at_each_load,
    with_homes_only_at,
)
from feedersafe.inputs.text import quoted
from simulator.scenario import BUILTIN_FEEDERS, Scenario
from simulator.setup.homes_on_feeders import with_real_units

_NAMES_SHOWN = 3


def as_planned(scenario: Scenario) -> Scenario:
    """The feeder as it stands, with homes that are the same at any time and in any weather."""
    made_for_its_homes = all(str(path) in BUILTIN_FEEDERS for path in scenario.feeder)
    if "real_units" in scenario.model_fields_set or (made_for_its_homes and not scenario.fit_homes):
        return scenario.but(as_is=True)
    return scenario.but(real_units=True)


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
        if heaters := second_devices(feeder.devices):
            raise InputError(
                f"{scenario.devices}: {quoted(min(heaters))} is named as a water heater, and a "
                "scenario lists homes; delete such rows, and give --water-heaters"
            )
        if scenario.fit_homes and not feeder.devices:
            feeder = with_a_house_at_each_load(feeder)
        if not feeder.houses:
            raise InputError(f"{path}: {no_homes_advice(feeder)}")
        feeders.append(feeder)
    _check_patterns(scenario, feeders)
    feeders = [each if each.devices else _with_chosen_homes(each, scenario) for each in feeders]
    return [with_real_units(each, scenario) for each in feeders] if scenario.real_units else feeders


def _matches(patterns: Iterable[str], *names: str) -> bool:
    return any(
        name.lower() == pattern or fnmatchcase(name.lower(), pattern)
        for pattern in (each.lower().removeprefix("load.") for each in patterns)
        for name in names
    )


def _check_patterns(scenario: Scenario, feeders: list[Feeder]) -> None:
    meters = [meter for each in feeders for meter in (*each.meters, *each.load_points)]
    for option, patterns in ("only-homes", scenario.only_homes), ("not-homes", scenario.not_homes):
        for pattern in patterns:
            if not any(_matches([pattern], meter.name, *load_names(meter)) for meter in meters):
                raise InputError(
                    f"--{option} {quoted(pattern)}: no load or meter has such a name. The first "
                    f"is {quoted(meters[0].name)}, and `feedersafe feeder solve` lists them"
                )


def _with_chosen_homes(feeder: Feeder, scenario: Scenario) -> Feeder:
    """The user's patterns decide. Where they do not, a load's name may raise a doubt."""
    doubtful: dict[str, None] = {}

    def is_home(meter: Meter, load: str) -> bool:
        if _matches(scenario.not_homes, meter.name, load):
            return False
        if scenario.only_homes:
            return _matches(scenario.only_homes, meter.name, load)
        if meter.houses and names_another_use(load):
            doubtful[load] = None
            return not scenario.real_units
        return True

    feeder = with_homes_only_at(feeder, is_home)
    if not feeder.houses:
        raise InputError(
            f"{feeder.name}: none of its loads is left as a home; see --only-homes and --not-homes"
        )
    if not doubtful:
        return feeder
    names = ", ".join(list(doubtful)[:_NAMES_SHOWN])
    if len(doubtful) > _NAMES_SHOWN:
        names += f" and {len(doubtful) - _NAMES_SHOWN:,} more"
    outcome = (
        "are left as the model has them. If they are homes, add --only-homes '*'"
        if scenario.real_units
        else "were made air-conditioned houses. If they are not homes, name them with --not-homes"
    )
    note = f"{feeder.name}: loads whose names suggest another use ({names}) {outcome}"
    return replace(feeder, notes=(*feeder.notes, note))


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
