"""Finding the hours in which an aggregation could do most harm, without simulating any.

Each hour of the weather is given the feeder's net load, from the model's shapes, the cars and the
fleet's mean power, and the most by which the fleet could raise it. Only the extremes are run.
"""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from feedersafe.arrays import Bools, Floats
from feedersafe.errors import InputError
from feedersafe.feeder import Feeder
from feedersafe.feeder.profiles import Profile, Timetable
from feedersafe.signals.weather import HourlyWeather, read_hourly
from simulator.scenario import Scenario
from simulator.setup.case import Case
from simulator.setup.homes.cars import Cars, load_car_sessions
from simulator.setup.homes_on_feeders import design_c
from simulator.setup.population import Population
from simulator.setup.timeline import ANY_AFTERNOON
from simulator.setup.water_heaters import WaterHeaters

#: Delivery is judged at the highest load among the hours in which the fleet has this share of
#: its greatest flexibility.
_NEARLY_ALL = 0.8
#: A higher peak is run too if it is higher by this share of the load.
_NEW_PEAK = 0.03
#: An hour in which the fleet has under this share of its greatest baseline is no risk.
_IDLE = 0.1
#: With no weather file, the milder weather that is tried: so many °C from `world.outdoor_c`.
_MILDER_C = np.arange(0.0, 13.0)
#: With no dates, the season's first day, by whether it is for heating, and its length.
_SEASON_FROM, _SEASON_DAYS = {False: (6, 1), True: (12, 1)}, 92
_CURVE_POINTS = 9
_CAR_DAYS = 7


@dataclass(frozen=True)
class Hour:
    #: Why it was picked, such as `peak load`.
    name: str
    #: None if nothing on the feeder follows the clock, and the weather has no dates.
    start: datetime | None
    outdoor_c: float
    #: Estimates, with no control and without losses.
    net_load_kw: float
    baseline_kw: float
    #: Whether the risk is a voltage that rises when the fleet sheds.
    is_light: bool = False


def load_weather(scenario: Scenario, year: int) -> HourlyWeather:
    """The scenario's file, or else its outdoor temperature and milder ones."""
    world = scenario.conditions
    if world.outdoor_file is not None:
        return read_hourly(world.outdoor_file, year, scenario.date_order)
    way = 1 if scenario.homes.mode == "heat" else -1
    return HourlyWeather(None, world.outdoor_c + way * _MILDER_C)


def worst_hours(
    scenario: Scenario, probe: Case, weather: HourlyWeather, year: int, asked_kw: float
) -> list[Hour]:
    """The hour for which delivery is judged, then any others. `probe` has every home enrolled."""
    feeder = probe.sites[0].feeder
    starts, outdoor_c = weather.starts, weather.outdoor_c
    follows_time = scenario.load_shapes and feeder.follows_time
    homes_follow_time = scenario.cars or scenario.water_heaters or scenario.household_clock
    if starts is None and (follows_time or homes_follow_time):
        # Any of the temperatures may come at any hour of the season.
        first = datetime(year, *_SEASON_FROM[probe.population.heating])
        season = [first + timedelta(hours=hour) for hour in range(24 * _SEASON_DAYS)]
        levels_c = np.unique([*outdoor_c.round(), outdoor_c.min(), outdoor_c.max()])
        starts = [start for start in season for _ in levels_c]
        outdoor_c = np.tile(levels_c, len(season))

    mean_kw, flexible_kw, spare_kw = _fleet_kw(probe.population, outdoor_c)
    baseline_kw, flexible_kw, spare_kw = scenario.enrolled * np.array(
        [mean_kw, flexible_kw, spare_kw]
    )
    tanks_kw = np.zeros(len(mean_kw))
    if probe.heaters and starts is not None:
        share = min(scenario.enrolled / scenario.water_heaters, 1)
        tanks_kw = share * _tanks_kw(probe.heaters, starts)
        spare_kw += share * probe.heaters.rated_kw.sum() - tanks_kw
    baseline_kw, flexible_kw = baseline_kw + tanks_kw, flexible_kw + tanks_kw
    if baseline_kw.max() <= 0:
        raise InputError(
            f"no unit runs between {outdoor_c.min():g} and {outdoor_c.max():g} °C outdoors, so "
            "there is nothing to review; give other weather, or set houses.mode"
        )
    running = baseline_kw >= _IDLE * baseline_kw.max()
    load_kw, generation_kw = _model_kw(feeder, starts if follows_time else None, running)
    # A meter with a shape has its cooling in that shape, unless the cooling alone is more.
    shaped = sum(m.houses for m in feeder.meters if m.terms) / feeder.houses * follows_time
    design_kw = probe.population.mean_kw(design_c(scenario)).sum()
    load_kw = np.maximum(load_kw + (1 - shaped) * (mean_kw - design_kw), mean_kw + 1e-9)
    # Fitted homes draw no more over a day for having a tank.
    net_kw = load_kw - generation_kw + tanks_kw - tanks_kw.mean() * scenario.fit_homes
    if starts is not None and scenario.cars:
        net_kw += _cars_kw(scenario, feeder.houses, starts)
    raised_kw = net_kw + np.minimum(np.minimum(baseline_kw, spare_kw), asked_kw)

    def highest(figure: Floats, among: Bools) -> int:
        """Of equal hours, the one with the largest fleet."""
        return int(np.lexsort((baseline_kw, np.where(among, figure.round(3), -np.inf)))[-1])

    flexible = highest(raised_kw, running & (flexible_kw >= _NEARLY_ALL * flexible_kw.max()))
    peak = highest(raised_kw, running)
    is_new_peak = raised_kw[peak] - raised_kw[flexible] > _NEW_PEAK * load_kw[peak]
    heavy = {"full output": flexible, "peak load": peak} if is_new_peak else {"peak load": flexible}
    can_shed = running & (baseline_kw >= min(asked_kw, baseline_kw[flexible] / 2))
    lightest, sunniest = highest(-net_kw, can_shed), highest(generation_kw / load_kw, can_shed)
    light = {"light load with generation" if generation_kw[lightest] else "light load": lightest}
    if generation_kw[lightest] < generation_kw[sunniest] / 2:
        light["most generation"] = sunniest

    def hour(name: str, n: int) -> Hour:
        own_c, load, fleet = (round(float(each[n]), 1) for each in (outdoor_c, net_kw, baseline_kw))
        return Hour(name, starts[n] if starts else None, own_c, load, fleet)

    return [hour(*each) for each in heavy.items()] + [
        replace(hour(name, n), is_light=True) for name, n in light.items() if n != flexible
    ]


def shape_notes(scenario: Scenario, feeder: Feeder, hours: list[Hour]) -> list[str]:
    """A model's own loads are often its planning peak, which its shapes may not reach."""
    if not (scenario.load_shapes and feeder.follows_time):
        return []
    load_kw, generation_kw = _model_kw(feeder, None, np.ones(1, bool))
    own_kw, peak_kw = load_kw[0] - generation_kw[0], max(hour.net_load_kw for hour in hours)
    note = (
        f"{feeder.name}: while the fleet runs, its shapes peak at {peak_kw:,.0f} kW, under the "
        f"model's own {own_kw:,.0f} kW. To review that load too, add --set load_shapes=false"
    )
    return [note] if own_kw - peak_kw > _NEW_PEAK * load_kw[0] else []


def _fleet_kw(population: Population, outdoor_c: Floats) -> list[Floats]:
    """Its mean power, what it can move both ways, and what it can add, at each temperature."""
    grid_c = np.linspace(outdoor_c.min(), outdoor_c.max(), _CURVE_POINTS)
    if np.ptp(outdoor_c) > _CURVE_POINTS:
        grid_c = np.append(np.arange(grid_c[0], grid_c[-1], 2.0), grid_c[-1])
    mean_kw = np.array([population.mean_kw(each) for each in grid_c])
    spare_kw = np.array([population.running_kw(each) for each in grid_c]) - mean_kw
    curves = mean_kw, np.minimum(mean_kw, spare_kw), spare_kw
    return [np.interp(outdoor_c, grid_c, curve.sum(axis=1)) for curve in curves]


def _model_kw(
    feeder: Feeder, starts: list[datetime] | None, wanted: Bools
) -> tuple[Floats, Floats]:
    """The meters' and the shaped loads, and the shaped generation, in the `wanted` hours."""
    homes = Profile.total(meter.model_load for meter in feeder.meters)
    timetable = Timetable([homes, *feeder.timed_loads.values()])
    found: dict[datetime | None, tuple[float, float]] = {}
    both_kw = np.ones((2, len(wanted)))
    for n in np.flatnonzero(wanted).tolist():
        if (start := starts[n] if starts else None) not in found:
            kw = timetable.at(start).real
            found[start] = max(kw[kw > 0].sum(), 1e-9), -kw[kw < 0].sum()
        both_kw[:, n] = found[start]
    return both_kw[0], both_kw[1]


def _tanks_kw(heaters: WaterHeaters, starts: list[datetime]) -> Floats:
    """Their load at each of these times of day, from a case that has no clock of its own."""
    day_kw = [heaters.past_kw(3600 * (hour - ANY_AFTERNOON.hour), 3600).sum() for hour in range(24)]
    return np.array([day_kw[start.hour] for start in starts])


def _cars_kw(scenario: Scenario, houses: int, starts: list[datetime]) -> Floats:
    """Their mean load at each of these times of day."""
    midnight, sessions = starts[0].replace(hour=0), load_car_sessions(scenario)
    hours = 24 * _CAR_DAYS
    cars = Cars.draw(houses, scenario.cars, scenario.seed, midnight, 3600 * hours, sessions)
    week_kw = np.array([cars.mean_kw(3600 * hour, 3600).sum() for hour in range(hours)])
    mean_kw: Floats = week_kw.reshape(-1, 24).mean(axis=0)[[start.hour for start in starts]]
    return mean_kw
