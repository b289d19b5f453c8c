"""Fitting the houses to a model's loads, and leaving some of them out of the programme."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from feedersafe.arrays import Bools, Complexes, Floats, Ints
from feedersafe.errors import InputError
from feedersafe.feeder import Feeder
from feedersafe.feeder.builtin import DESIGNS
from feedersafe.feeder.profiles import Profile
from feedersafe.inputs.text import quoted
from feedersafe.powerflow.fitting import HomesLoad
from feedersafe.powerflow.meter_loads import MeterLoads
from simulator.scenario import Scenario
from simulator.setup.homes.units import RATED_COOLING_C
from simulator.setup.loaded_feeder import LoadedFeeder
from simulator.setup.population import Population, Start, draw_population
from simulator.setup.random_streams import Purpose, stream

#: A run is told if its homes draw more or less than the model's by this share.
FAR_SHARE = 0.05
#: The most of a meter's mean load that its air conditioners make up.
COOLING_SHARE = 0.5
_SMALLEST_SCALE = 0.01
#: The smallest central air conditioner or heat pump that is commonly sold: 1.5 tons.
SMALLEST_UNIT_THERMAL_KW = 5.3
#: So many houses are drawn to learn what a typical unit draws.
_TYPICAL_SAMPLE = 200
#: A listed device that gives one of these keeps its size.
_SIZES = frozenset({"electric_kw", "thermal_kw", "r_c_per_kw", "c_kwh_per_c"})

Times = Sequence[datetime | None]


def design_c(scenario: Scenario) -> float:
    """The outdoor temperature at which the feeder is taken to have the model's own loads."""
    world = scenario.conditions
    if scenario.design_c is not None:
        return scenario.design_c
    cools_by_file = world.outdoor_file is not None and scenario.homes.mode != "heat"
    return RATED_COOLING_C if cools_by_file else world.outdoor_c


def with_real_units(feeder: Feeder, scenario: Scenario) -> Feeder:
    """Each meter with as many typical units as make up about `COOLING_SHARE` of its design load.

    A load that the smallest unit would exceed by itself has none, and stays as the model has it.
    If every load is so small, each has one, and `misfit_notes` tells of the excess.
    """
    if feeder.devices:
        return feeder
    street = replace(feeder, meters=(replace(feeder.meters[0], houses=_TYPICAL_SAMPLE),))
    sample = draw_population([street], scenario.homes, 0, scenario.conditions)
    mean_kw = sample.mean_kw(design_c(scenario))
    typical_kw, least_kw = max(mean_kw.mean(), 1e-9), (mean_kw * _least_scale(sample)).mean()
    meters, loads_kw = [], _design_kw(feeder)
    fitting = (loads_kw >= least_kw) | (loads_kw.max() < least_kw)
    for meter, load_kw, fits in zip(feeder.meters, loads_kw.tolist(), fitting, strict=True):
        units = min(max(round(COOLING_SHARE * load_kw / typical_kw), 1), meter.houses)
        meters.append(replace(meter, houses=units) if fits else replace(meter, houses=0, rest=None))
    return replace(feeder, meters=tuple(meters))


def _design_kw(feeder: Feeder) -> Floats:
    return HomesLoad(feeder, [None]).mean_kva.real


def _least_scale(population: Population) -> Floats:
    return np.minimum(SMALLEST_UNIT_THERMAL_KW / population.thermal_kw, 1)


def fit_homes(
    feeders: list[Feeder],
    population: Population,
    scenario: Scenario,
    outdoor_c: Floats,
    times: Times,
) -> tuple[list[Feeder], Population]:
    """Houses whose units draw too much shrink, and their other load makes up the rest.

    Real units are sized for the design load, so they are the same in every run. So is the other
    load of a meter that follows no shape, since the model gives only its design load.
    """
    real, mean_kw = scenario.real_units, _mean_kw(population, outdoor_c)
    sizing_kw = population.mean_kw(design_c(scenario)) if real else mean_kw
    least = _least_scale(population) if real else np.full(len(population), _SMALLEST_SCALE)
    scales, baseloads_kw, fitted = [], [], []
    for feeder, houses in zip(feeders, _spans(feeders), strict=True):
        wanted, meter = HomesLoad(feeder, times), population.meter[houses]
        loads = _loads(feeder, meter, scenario)
        drawn_kw = population.baseload_kw[houses]
        load_kw = _design_kw(feeder) if real else wanted.mean_kva.real
        room = COOLING_SHARE * load_kw / np.maximum(loads.by_meter(sizing_kw[houses]), 1e-9)
        scale = np.where(_listed(feeder, _SIZES), 1, np.clip(room[meter], least[houses], 1))
        shaped = np.array([bool(each.terms) and times[0] is not None for each in feeder.meters])
        cooling_kw = np.where(shaped[meter], mean_kw[houses], sizing_kw[houses]) * scale
        kept = _listed(feeder, frozenset({"baseload_kw"}))
        weight = (drawn_kw + 1e-9) * ~kept
        other_kw = wanted.other_kw(loads.by_meter(cooling_kw)) - loads.by_meter(drawn_kw * kept)
        per_weight = np.maximum(other_kw, 0) / np.maximum(loads.by_meter(weight), 1e-12)
        baseload_kw: Floats = np.where(kept, drawn_kw, weight * per_weight[meter]).round(6)
        houses_kva = loads.houses_kva(cooling_kw, baseload_kw)
        notes = _size_notes(feeder, population.electric_kw[houses], scale, scenario)
        feeder = wanted.fitted(loads.by_meter(cooling_kw), houses_kva)
        fitted.append(replace(feeder, notes=(*feeder.notes, *notes)))
        scales.append(scale)
        baseloads_kw.append(baseload_kw)
    population = population.scaled(np.concatenate(scales))
    return fitted, replace(population, baseload_kw=np.concatenate(baseloads_kw))


def _size_notes(feeder: Feeder, drawn_kw: Floats, scale: Floats, scenario: Scenario) -> list[str]:
    median_kw, shrunk = np.median(drawn_kw * scale), np.count_nonzero(scale < 1)
    if scenario.real_units:
        return [
            f"{feeder.name}: its homes have {len(scale):,} units of a real size, with a median of "
            f"{median_kw:.1f} kW. They are sized for the model's own loads, which are taken to be "
            f"those at {design_c(scenario):g} °C outdoors (design_c)"
        ]
    note = (
        f"{feeder.name}: to fit the model's loads, {shrunk:,} of {len(scale):,} units were made "
        f"smaller, and their median fell from {np.median(drawn_kw):.1f} to {median_kw:.1f} kW. "
        "Small units load a service more evenly than real ones; --real-units keeps a real size"
    )
    return [note] if shrunk else []


def misfit_notes(
    feeders: list[Feeder], population: Population, outdoor_c: Floats, times: Times, fitted: bool
) -> list[str]:
    """For each feeder whose homes draw far more or less than the model's."""
    mean_kw = _mean_kw(population, outdoor_c) + population.baseload_kw
    notes = []
    for feeder, houses in zip(feeders, _spans(feeders), strict=True):
        model_kw, run_kw = HomesLoad(feeder, times).mean_kva.real.sum(), mean_kw[houses].sum()
        # Fitted homes leave a part to their meters, and a built-in feeder is made for its homes.
        beyond_kw = run_kw - model_kw if fitted else abs(run_kw - model_kw)
        if beyond_kw > FAR_SHARE * model_kw and feeder.name not in DESIGNS:
            advice = (
                f"The {'devices listed' if feeder.devices else 'units'} are too large to fit"
                if fitted
                else "To study the feeder at its own loads, add --fit-homes"
            )
            notes.append(
                f"{feeder.name}: with no control its homes draw {run_kw:,.0f} kW, where the model"
                f" has {model_kw:,.0f} kW. {advice}"
            )
    return notes


@dataclass(frozen=True)
class Unenrolled:
    """The homes with a plain thermostat. No server sees them, and no output lists them."""

    population: Population
    start: Start
    #: For each feeder: its homes here, their loads, and the mean that its meters' `rest` holds.
    sites: tuple[tuple[slice, MeterLoads, Complexes], ...]


def pick_enrolled(feeders: list[Feeder], scenario: Scenario) -> Bools:
    """At least one on each feeder. A larger share keeps the homes of a smaller one."""
    rng, left_out = stream(scenario.seed, Purpose.ENROLMENT), {*map(str.lower, scenario.left_out)}
    if unknown := left_out - {meter.name.lower() for each in feeders for meter in each.meters}:
        raise InputError(
            f"left_out: {quoted(min(unknown))} is not a meter; `feedersafe feeder solve` lists them"
        )
    enrolled = []
    for feeder in feeders:
        drawn = rng.permutation(feeder.houses) < max(round(scenario.enrolled * feeder.houses), 1)
        allowed = [meter.name.lower() not in left_out for meter in feeder.meters]
        enrolled.append(drawn & np.repeat(allowed, [meter.houses for meter in feeder.meters]))
        if not enrolled[-1].any():
            raise InputError(f"left_out: no enrolled home is left on {feeder.name}")
    return np.concatenate(enrolled)


def leave_out(
    enrolled: Bools,
    sites: Sequence[LoadedFeeder],
    population: Population,
    start: Start,
    scenario: Scenario,
    outdoor_c: Floats,
) -> tuple[tuple[LoadedFeeder, ...], Unenrolled]:
    """The sites with only the enrolled homes as houses, and the others as load at their meters."""
    mean_kw, before = _mean_kw(population, outdoor_c), np.cumsum([0, *enrolled]).tolist()
    kept, others = [], []
    for site in sites:
        ours, meter = enrolled[site.houses], population.meter[site.houses]
        theirs = _loads(site.feeder, meter[~ours], scenario)
        mean_kva = theirs.houses_kva(
            mean_kw[site.houses][~ours], population.baseload_kw[site.houses][~ours]
        )
        feeder = _without(site.feeder, ours, theirs.device_meters, mean_kva)
        first, end = site.houses.start, site.houses.stop
        loads = _loads(feeder, meter[ours], scenario)
        kept.append(
            replace(site, feeder=feeder, houses=slice(before[first], before[end]), loads=loads)
        )
        others.append((slice(first - before[first], end - before[end]), theirs, mean_kva))
    left_out = np.flatnonzero(~enrolled)
    return tuple(kept), Unenrolled(population.take(left_out), start.take(left_out), tuple(others))


def _without(feeder: Feeder, enrolled: Bools, their_meters: Ints, mean_kva: Complexes) -> Feeder:
    counts = np.bincount(their_meters, minlength=len(feeder.meters)).tolist()
    meters = tuple(
        replace(
            meter,
            houses=meter.houses - count,
            unseen_homes=meter.unseen_homes + count,
            rest=Profile.total([meter.rest or Profile(0j), Profile(kva)]),
        )
        if count
        else meter
        for meter, count, kva in zip(feeder.meters, counts, mean_kva.tolist(), strict=True)
    )
    devices = tuple(each for each, ours in zip(feeder.devices, enrolled, strict=False) if ours)
    return replace(feeder, meters=meters, devices=devices)


def _mean_kw(population: Population, outdoor_c: Floats) -> Floats:
    """Over the run. A unit's power is nearly straight over a few degrees."""
    if np.ptp(outdoor_c) < 4:
        return population.mean_kw(float(outdoor_c.mean()))
    typical_c = np.quantile(outdoor_c, np.arange(0.1, 1, 0.2)).tolist()
    mean_kw: Floats = np.mean([population.mean_kw(each) for each in typical_c], axis=0)
    return mean_kw


def _spans(feeders: list[Feeder]) -> list[slice]:
    ends = np.cumsum([feeder.houses for feeder in feeders]).tolist()
    return [slice(end - feeder.houses, end) for feeder, end in zip(feeders, ends, strict=True)]


def _loads(feeder: Feeder, meters: Ints, scenario: Scenario) -> MeterLoads:
    houses = scenario.houses
    return MeterLoads(feeder, meters, houses.power_factor, houses.baseload_power_factor)


def _listed(feeder: Feeder, columns: frozenset[str]) -> Bools:
    given = [not columns.isdisjoint(device.parameters) for device in feeder.devices]
    return np.array(given or [False] * feeder.houses)
