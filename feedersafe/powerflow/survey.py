"""A feeder at its file's own loads: its voltages, and the limits that it already breaks."""

from dataclasses import dataclass, replace

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.errors import PowerFlowError
from feedersafe.feeder.model import Feeder
from feedersafe.powerflow import EngineName, Network, file_voltages
from feedersafe.powerflow.as_written import on_file_bases
from feedersafe.powerflow.limits import Limits
from feedersafe.powerflow.plausibility import doubts, voltage_doubts

#: Controls that come to rest at opposite edges of their bands can differ by this much.
_CONTROL_BANDS_PU = 0.03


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
    #: Reasons not to trust these figures.
    notes: tuple[str, ...] = ()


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
        solved = _solve(Network(feeder, engine), controls)
        values = on_file_bases(feeder, solved[: len(feeder.meters)])
    return [Reading(meter.name, float(values[i])) for i, meter in enumerate(feeder.meters)]


def survey(feeder: Feeder, engine: EngineName = "opendss") -> Survey:
    network = Network(_measurable(feeder), engine)
    points, values = network.points, _solve(network, controls=True)
    readings = [Reading(*each) for each in zip(points.names, values.tolist(), strict=True)]
    limits = Limits.of(points, *feeder.voltage_limits_pu)
    excess = np.maximum(values - limits.high, limits.low - values)
    violations: dict[str, list[Reading]] = {}
    for point in np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > 0)].tolist():
        kind = limits.kind(point, bool(values[point] > limits.high[point]))
        violations.setdefault(kind, []).append(readings[point])
    parts = (readings[part] for part in (points.meters, points.lines, points.transformers))
    notes = doubts(network.feeder, points, values)
    notes = notes or _unlike_opendss(network.feeder, values[points.meters])
    return Survey(next(parts), next(parts), next(parts), violations, tuple(notes))


def reading_doubts(feeder: Feeder, readings: list[Reading]) -> list[str]:
    """Reasons not to trust what `meter_voltages` gave."""
    return voltage_doubts(_measurable(feeder), np.array([each.value for each in readings]))


def _unlike_opendss(feeder: Feeder, voltage_pu: Floats) -> list[str]:
    """Runs use their own controls and loads, which may miss something that the file has."""
    if not feeder.as_written or not feeder.meters:
        return []
    try:
        own_pu = file_voltages(feeder)
    except PowerFlowError:
        return []
    voltage_pu = on_file_bases(feeder, voltage_pu)
    worst = int(np.abs(voltage_pu - own_pu).argmax())
    if abs(voltage_pu[worst] - own_pu[worst]) < _CONTROL_BANDS_PU:
        return []
    return [
        f"{feeder.name}: {feeder.meters[worst].name} is at {voltage_pu[worst]:.3f} p.u. here and in"
        f" a run, but at {own_pu[worst]:.3f} with OpenDSS's own controls. See the notes on controls"
    ]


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
