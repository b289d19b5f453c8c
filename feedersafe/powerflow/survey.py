"""A feeder at its file's own loads: its voltages, and the limits that it already breaks."""

from dataclasses import dataclass, replace

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.feeder.model import Feeder
from feedersafe.powerflow import EngineName, Network, file_voltages
from feedersafe.powerflow.limits import Limits


@dataclass(frozen=True)
class Reading:
    element: str
    #: A voltage in p.u., or a loading where 1 is the rating.
    value: float


@dataclass(frozen=True)
class Survey:
    """Every reading with the controls at rest. Loadings are of rated branches only."""

    voltages: list[Reading]
    lines: list[Reading]
    transformers: list[Reading]
    #: By kind, worst first.
    violations: dict[str, list[Reading]]


def meter_voltages(
    feeder: Feeder, controls: bool = True, engine: EngineName = "opendss"
) -> list[Reading]:
    """At each meter, or at the other loads if there is no meter.

    Without `controls`, every regulator is at tap 0 and every capacitor is open.
    """
    feeder = _measurable(feeder)
    if engine == "opendss":
        values = file_voltages(feeder, controls)
    else:
        values = _solve(Network(feeder, engine), controls)
    return [Reading(meter.name, float(values[i])) for i, meter in enumerate(feeder.meters)]


def survey(feeder: Feeder, engine: EngineName = "opendss") -> Survey:
    network = Network(_measurable(feeder), engine)
    points, values = network.points, _solve(network, controls=True)
    readings = [Reading(*each) for each in zip(points.names, values.tolist(), strict=True)]
    limits = Limits.of(points)
    excess = np.maximum(values - limits.high, limits.low - values)
    violations: dict[str, list[Reading]] = {}
    for point in np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > 0)].tolist():
        kind = limits.kind(point, bool(values[point] > limits.high[point]))
        violations.setdefault(kind, []).append(readings[point])
    parts = (readings[part] for part in (points.meters, points.lines, points.transformers))
    return Survey(next(parts), next(parts), next(parts), violations)


def _measurable(feeder: Feeder) -> Feeder:
    if feeder.meters:
        return feeder.at_own_loads()
    return replace(feeder, meters=tuple(replace(p, planning_kva=0j) for p in feeder.load_points))


def _solve(network: Network, controls: bool) -> Floats:
    kva = np.array([meter.planning_kva for meter in network.feeder.meters], np.complex128)
    if controls:
        return network.settle(kva).values
    network.open_controls()
    return network.solve(kva).values
