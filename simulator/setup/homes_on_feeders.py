"""Fitting the houses to a model's loads, and leaving some of them out of the programme."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from feedersafe.arrays import Bools, Complexes, Floats, Ints
from feedersafe.feeder import Feeder
from feedersafe.feeder.builtin import DESIGNS
from feedersafe.feeder.profiles import Profile
from feedersafe.powerflow.fitting import HomesLoad
from feedersafe.powerflow.meter_loads import MeterLoads
from simulator.scenario import Scenario
from simulator.setup.loaded_feeder import LoadedFeeder
from simulator.setup.population import Population, Start
from simulator.setup.random_streams import Purpose, stream

#: A run is told if its homes draw more or less than the model's by this share.
FAR_SHARE = 0.05
#: The most of a meter's mean load that its air conditioners make up.
COOLING_SHARE = 0.5
_SMALLEST_SCALE = 0.01
#: A listed device that gives one of these keeps its size.
_SIZES = frozenset({"electric_kw", "thermal_kw", "r_c_per_kw", "c_kwh_per_c"})

Times = Sequence[datetime | None]


def fit_homes(
    feeders: list[Feeder],
    population: Population,
    scenario: Scenario,
    outdoor_c: Floats,
    times: Times,
) -> tuple[list[Feeder], Population]:
    """Houses whose units draw too much shrink, and their other load makes up the rest."""
    mean_kw = _mean_kw(population, outdoor_c)
    scales, baseloads_kw, fitted = [], [], []
    for feeder, houses in zip(feeders, _spans(feeders), strict=True):
        wanted, meter = HomesLoad(feeder, times), population.meter[houses]
        loads = _loads(feeder, meter, scenario)
        cooling_kw, drawn_kw = mean_kw[houses], population.baseload_kw[houses]
        room = COOLING_SHARE * wanted.mean_kva.real / np.maximum(loads.by_meter(cooling_kw), 1e-9)
        scale = np.where(_listed(feeder, _SIZES), 1, np.clip(room, _SMALLEST_SCALE, 1)[meter])
        cooling_kw = cooling_kw * scale
        kept = _listed(feeder, frozenset({"baseload_kw"}))
        weight = (drawn_kw + 1e-9) * ~kept
        other_kw = wanted.other_kw(loads.by_meter(cooling_kw)) - loads.by_meter(drawn_kw * kept)
        per_weight = np.maximum(other_kw, 0) / np.maximum(loads.by_meter(weight), 1e-12)
        baseload_kw: Floats = np.where(kept, drawn_kw, weight * per_weight[meter]).round(6)
        houses_kva = loads.houses_kva(cooling_kw, baseload_kw)
        fitted.append(wanted.fitted(loads.by_meter(cooling_kw), houses_kva))
        scales.append(scale)
        baseloads_kw.append(baseload_kw)
    population = population.scaled(np.concatenate(scales))
    return fitted, replace(population, baseload_kw=np.concatenate(baseloads_kw))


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
                "The devices listed are too large to fit"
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
    rng = stream(scenario.seed, Purpose.ENROLMENT)
    return np.concatenate(
        [
            rng.permutation(feeder.houses) < max(round(scenario.enrolled * feeder.houses), 1)
            for feeder in feeders
        ]
    )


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
