"""One feeder of a run, with its houses on it and its controls at rest."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.errors import InputError
from feedersafe.feeder import Feeder
from feedersafe.inputs.text import nearest, quoted
from feedersafe.powerflow import Network
from feedersafe.powerflow.equipment import Inventory
from feedersafe.powerflow.limits import Limits
from feedersafe.powerflow.meter_loads import MeterLoads
from feedersafe.powerflow.plausibility import doubts
from feedersafe.ticks import TICK_S
from simulator.scenario import Scenario
from simulator.setup.feeder_changes import apply_changes
from simulator.setup.homes.other_loads import total_kw
from simulator.setup.population import Cycles, Population
from simulator.setup.water_heaters import WaterHeaters

#: Appendix C judges voltages by these moments with no control, and transformers by the hours that
#: start at these times. A few houses' average swings widely from one hour to the next.
_MOMENTS_S = range(0, 3600, 60)
_HOURS_S = range(-3600, 23 * 3600, 900)
_EARLIER_S = range(-3600, 0, 60)
#: As a start and a length. The cars of the three hours before those have warmed the transformers'
#: oil, and the regulators come to rest under the cars of the first minute.
_CAR_SPANS_S = (-4 * 3600, 3 * 3600), (0, 60)


@dataclass(frozen=True)
class LoadedFeeder:
    #: The feeder's name in topics.
    name: str
    feeder: Feeder
    #: Appendix C's changes, a sentence each.
    changes: tuple[str, ...]
    #: Its houses, within the run's population.
    houses: slice
    loads: MeterLoads
    #: Never stepped: each run takes a copy.
    network: Network
    limits: Limits
    #: Each transformer's loading in the hour before the run, with no control: a row per minute.
    earlier_loading: Floats
    #: And under the homes' mean load, which sets its oil's temperature before that hour.
    usual_loading: Floats
    #: What the user should know about how the model was read and solved.
    notes: tuple[str, ...] = ()
    #: The points that the scenario asks to have recorded.
    recorded: tuple[int, ...] = ()
    #: Its thermostats and water heaters, within the run's fleet. A `Case` sets it.
    devices: slice = field(default_factory=lambda: slice(0, 0))

    @cached_property
    def inventory(self) -> Inventory:
        return Inventory.of(self.feeder, self.limits.points)


def build_sites(
    feeders: list[Feeder],
    population: Population,
    scenario: Scenario,
    outdoor_c: Floats,
    begins: datetime | None = None,
    heaters: WaterHeaters | None = None,
) -> tuple[LoadedFeeder, ...]:
    """With no control, as here, water heaters are part of the homes' other load."""

    def other_kw(time_s: float, seconds: float) -> Floats:
        kw = total_kw(other, time_s, seconds)
        return kw + heaters.by_home(heaters.past_kw(time_s, seconds)) if heaters else kw

    usual_kw = highest_kw = population.baseload_kw
    if heaters:
        usual_kw = usual_kw + heaters.by_home(heaters.mean_kw)
        highest_kw = highest_kw + heaters.by_home(heaters.rated_kw)
    cycles = Cycles(population, float(outdoor_c.mean()), scenario.seed)
    moments_s, hours_s = ((), ()) if scenario.as_is else (_MOMENTS_S, _HOURS_S)
    # The feeder was built before the cars came, so it is not strengthened for them.
    other = population.loads_but_cars(scenario.seed)
    samples_kw = [
        (cycles.on(time_s) * cycles.running_kw, other_kw(time_s, TICK_S)) for time_s in moments_s
    ]
    hours_kw = [(cycles.mean_kw(time_s, 3600), other_kw(time_s, 3600)) for time_s in hours_s]
    peak_kw = cycles.running_kw
    cycles = Cycles(population, outdoor_c[0], scenario.seed)
    other = population.other_loads(scenario.seed)
    earlier_kw = [(cycles.mean_kw(time_s, 60), other_kw(time_s, 60)) for time_s in _EARLIER_S]
    mean_kw = population.mean_kw(outdoor_c[0])
    factors = scenario.houses.power_factor, scenario.houses.baseload_power_factor
    sites: list[LoadedFeeder] = []
    for number, feeder in enumerate(feeders, 1):
        first = sites[-1].houses.stop if sites else 0
        houses = slice(first, first + feeder.houses)
        loads = MeterLoads(feeder, population.meter[houses], *factors).at(begins)
        baseload_kw = usual_kw[houses]
        changes: list[str] = []
        if not scenario.as_is:
            samples, hours = (
                np.array([loads.kva(units[houses], rest[houses]) for units, rest in spans_kw])
                for spans_kw in (samples_kw, hours_kw)
            )
            peak = loads.kva(peak_kw[houses], highest_kw[houses])
            feeder, changes = apply_changes(feeder, samples, peak, scenario.engine, hours, begins)
        network = Network(feeder, scenario.engine)
        network.set_time(begins)
        usual = network.settle(loads.kva(mean_kw[houses], baseload_kw))
        before = usual
        if cars := population.cars:
            with_cars = (baseload_kw + cars.mean_kw(*span)[houses] for span in _CAR_SPANS_S)
            before, _ = (network.settle(loads.kva(mean_kw[houses], kw)) for kw in with_cars)
        earlier = []
        for time_s, (units, rest) in zip(_EARLIER_S, earlier_kw, strict=True):
            network.set_time(when := begins and begins + timedelta(seconds=time_s))
            earlier.append(network.solve(loads.at(when).kva(units[houses], rest[houses])).values)
        network.set_time(begins)
        sites.append(
            LoadedFeeder(
                name=f"f{number}",
                feeder=feeder,
                changes=tuple(changes),
                houses=houses,
                loads=loads,
                network=network,
                limits=Limits.of(
                    network.points,
                    scenario.min_voltage_pu,
                    scenario.max_voltage_pu,
                    scenario.transformer_limit,
                ),
                earlier_loading=np.array(earlier)[:, network.points.transformers],
                usual_loading=before.values[network.points.transformers].copy(),
                notes=(
                    *feeder.notes,
                    *network.notes,
                    *doubts(feeder, network.points, usual.values),
                ),
            )
        )
    return _with_recorded(sites, scenario.recorded) if scenario.recorded else tuple(sites)


def _with_recorded(sites: list[LoadedFeeder], names: tuple[str, ...]) -> tuple[LoadedFeeder, ...]:
    """A line's name stands for all its conductors, and a name with no feeder's for each feeder."""
    found = defaultdict[str, list[tuple[str, int]]](list)
    for site in sites:
        points = site.limits.points
        for point, branch in enumerate(points.branch.tolist()):
            own = {points.names[point], *([site.feeder.branches[branch].name] * (branch >= 0))}
            for name in own | {f"{site.name}/{name}" for name in own if len(sites) > 1}:
                found[name.casefold()].append((site.name, point))
    for name in names:
        if name.casefold() in found:
            continue
        if any(name.casefold() == b.name.casefold() for s in sites for b in s.feeder.branches):
            raise InputError(f"record: {quoted(name)} has no rating; give it one with --ratings")
        hint = f"; did you mean {quoted(near)}?" if (near := nearest(name, found)) else ""
        raise InputError(
            f"record: {quoted(name)} is no meter, line or transformer of the feeder{hint}"
        )
    chosen = dict.fromkeys(place for name in names for place in found[name.casefold()])
    return tuple(
        replace(site, recorded=tuple(point for feeder, point in chosen if feeder == site.name))
        for site in sites
    )
