"""The limits that an aggregator would aim at, if it knew the feeder."""

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.powerflow.limits import Kind
from simulator.setup.case import Case


def effects_on(case: Case, kind: Kind, rank: int) -> Floats:
    """What each device's running adds to a limit of the first feeder.

    Rank 0 is the limit of that kind which the least share of the fleet can break.
    """
    site, population = case.sites[0], case.population
    points, loads = site.limits.points, site.loads
    mean_kw = population.mean_kw(float(case.timeline.outdoor_c.mean()))[site.houses]
    kva = loads.kva(mean_kw, population.baseload_kw[site.houses])
    model = site.network.linearise(kva, loads.power_factor)
    span = {"line": points.lines, "transformer": points.transformers}.get(kind, points.meters)
    sign, limit = (-1, site.limits.low) if kind == "undervoltage" else (1, site.limits.high)
    room = sign * (limit - model.base.values)[span]
    swing = abs(model.apply(loads.by_meter(mean_kw)))[span]
    effects = np.zeros(len(population))
    if len(room):
        order = np.argsort(np.maximum(room, 0) / np.maximum(swing, 1e-12) + (swing < 1e-9) * 1e12)
        row = model.rows([span.start + order[min(rank, len(order) - 1)]])[0]
        effects[site.houses] = sign * row[loads.device_meters] * population.electric_kw[site.houses]
    return effects
