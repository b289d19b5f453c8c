"""The paper's Appendix C: make a planning model fit the homes that are placed on it.

The changes cure only what is wrong with no control at all, so control can still break a limit.
The fifth, starting the controls at rest, is `Network.settle`.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import datetime

import numpy as np

from feedersafe.arrays import Complexes, Floats
from feedersafe.errors import PowerFlowError
from feedersafe.feeder.model import Branch, Capacitor, Feeder
from feedersafe.powerflow import EngineName, Network
from feedersafe.powerflow.engines.circuit import compile_feeder
from feedersafe.powerflow.engines.gauges import DEAD_PU, SAG_PU, any_below
from feedersafe.system import cache

#: A new rating is at least this far above the load that called for it.
MARGIN = 0.2
VOLTAGE_RANGE_PU = (0.95, 1.05)

_SINGLE_PHASE_KVA = (5, 10, 15, 25, 37.5, 50, 75, 100, 167, 250, 333, 500)
_THREE_PHASE_KVA = (15, 30, 45, 75, 112.5, 150, 225, 300, 500, 750, 1000, 1500, 2000, 2500)
_SHIFT_STEP = 0.005
_SHIFT_STEPS = 10
# A larger shift must gain this much voltage over a smaller one.
_WORTHWHILE_PU = 2e-4
# Banks stay whole if taking them apart puts meters this much further past their limits.
_HUNTING_PU = 0.03
_SAMPLE_SPACING_S = 60.0
_TELLING_SAMPLES = 6


def apply_changes(
    feeder: Feeder,
    samples_kva: Complexes,
    peak_kva: Complexes,
    engine: EngineName = "fast",
    hours_kva: Complexes | None = None,
    when: datetime | None = None,
) -> tuple[Feeder, list[str]]:
    """The changed feeder, and a sentence for each change.

    `samples_kva` is [samples, meters], spread over the period with no control. `peak_kva` is each
    meter's load with every air conditioner on. `hours_kva` is [hours, meters], the mean loads of
    several such hours: a transformer is judged by its busiest. Without it, there is one hour.
    The model's other loads are those of the time `when`.
    """

    def network_of(changed: Feeder) -> Network:
        network = Network(changed, engine)
        network.set_time(when)
        return network

    split, banks = split_banks(feeder)
    if banks and _hunts(split, feeder, samples_kva, network_of):
        banks = []
    else:
        feeder = split
    changes = [f"Capacitor {name} now switches each phase by its own voltage." for name in banks]
    network = network_of(feeder)
    hours_kva = samples_kva.mean(axis=0, keepdims=True) if hours_kva is None else hours_kva
    average = _replay(network, hours_kva).max(axis=0)
    ratings = _transformer_ratings(network, average) | _triplex_ratings(network, peak_kva)
    feeder = _with_ratings(feeder, {index: rating for index, (rating, _) in ratings.items()})
    changes += [sentence for _, sentence in ratings.values()]
    feeder, shifts = _shift_capacitors(feeder, samples_kva, network_of)
    return feeder, changes + shifts


def _hunts(
    split: Feeder, whole: Feeder, samples_kva: Complexes, network_of: Callable[[Feeder], Network]
) -> bool:
    """On a long feeder one phase's capacitor moves the others' voltage, and they may never rest."""

    def excursion_pu(feeder: Feeder) -> float:
        try:
            return sum(_excursions(_meter_voltages(network_of(feeder), samples_kva)))
        except PowerFlowError:
            return math.inf

    split_pu = excursion_pu(split)
    return split_pu > _HUNTING_PU and split_pu >= excursion_pu(whole) + _HUNTING_PU


def _replay(network: Network, samples_kva: Complexes, chosen: list[int] | None = None) -> Floats:
    """Every point's value in each sample, or in the chosen ones."""
    network.settle(samples_kva.mean(axis=0))
    loads = samples_kva if chosen is None else samples_kva[chosen]
    return np.array([network.step(kva, _SAMPLE_SPACING_S).values for kva in loads])


def _loading(network: Network, meter_kva: Complexes) -> Floats:
    """Loadings under a load that may be more than the feeder can carry all at once."""
    for share in (1.0, 0.5, 0.25):
        with suppress(PowerFlowError):
            values = network.solve(share * meter_kva).values
            if not any_below(values[: len(network.feeder.meters)], SAG_PU):
                return values / share
    return network.solve(0.1 * meter_kva).values / 0.1


def _transformer_ratings(network: Network, average: Floats) -> dict[int, tuple[float, str]]:
    """Distribution transformers whose average load is above both rating and planning load."""
    feeder, points = network.feeder, network.points
    planned = _loading(network, np.array([meter.planning_kva for meter in feeder.meters]))
    substations = _upstream_of_transformers(feeder)
    ratings = {}
    overloaded = (average > np.maximum(planned, 1))[points.transformers]
    for point in (points.transformers.start + np.flatnonzero(overloaded)).tolist():
        index = int(points.branch[point])
        branch = feeder.branches[index]
        if branch.rating and branch.to_bus not in substations:
            load_kva = average[point] * branch.rating
            rating = _standard_kva(branch, load_kva * (1 + MARGIN))
            ratings[index] = (
                rating,
                f"Transformer {branch.name} goes from {branch.rating:g} to {rating:g} kVA, the "
                f"first size {MARGIN:.0%} above its busiest hour's {load_kva:.1f} kVA.",
            )
    return ratings


def _upstream_of_transformers(feeder: Feeder) -> set[str]:
    parent = {branch.to_bus: branch.from_bus for branch in feeder.branches}
    buses: set[str] = set()
    for branch in feeder.branches:
        bus = branch.from_bus if branch.kind == "transformer" else None
        while bus is not None and bus not in buses:
            buses.add(bus)
            bus = parent.get(bus)
    return buses


def _standard_kva(transformer: Branch, needed_kva: float) -> float:
    sizes = _THREE_PHASE_KVA if len(transformer.phases) == 3 else _SINGLE_PHASE_KVA
    return next((size for size in sizes if size >= needed_kva), 100 * math.ceil(needed_kva / 100))


def _triplex_ratings(network: Network, peak_kva: Complexes) -> dict[int, tuple[float, str]]:
    """Triplex lines that would be overloaded if all their air conditioners ran at once."""
    branches, lines = network.feeder.branches, network.points.lines
    worst = np.zeros(len(branches))
    np.maximum.at(worst, network.points.branch[lines], _loading(network, peak_kva)[lines])
    ratings = {}
    for index in np.flatnonzero(worst > 1).tolist():
        branch = branches[index]
        if branch.kind == "triplex" and branch.rating:
            peak_a = worst[index] * branch.rating
            rating = 5.0 * math.ceil(peak_a * (1 + MARGIN) / 5)
            ratings[index] = (
                rating,
                f"Triplex line {branch.name} goes from {branch.rating:g} to {rating:g} A, "
                f"{MARGIN:.0%} above its peak current of {peak_a:.0f} A.",
            )
    return ratings


def _with_ratings(feeder: Feeder, ratings: dict[int, float]) -> Feeder:
    """Impedance falls as the rating rises."""
    branches, scale = list(feeder.branches), dict(feeder.impedance_scale)
    for index, rating in ratings.items():
        branch = branches[index]
        branches[index] = replace(branch, rating=rating)
        for element in branch.elements:
            scale[element] = scale.get(element, 1.0) * (branch.rating or rating) / rating
    return replace(feeder, branches=tuple(branches), impedance_scale=scale)


def _shift_capacitors(
    feeder: Feeder, samples_kva: Complexes, network_of: Callable[[Feeder], Network]
) -> tuple[Feeder, list[str]]:
    """The least shift of every voltage range that brings the meters nearest to their limits."""
    if not any(capacitor.control == "voltage" for capacitor in feeder.capacitors):
        return feeder, []
    network = network_of(feeder)
    voltage_pu = _meter_voltages(network.copy(), samples_kva)
    if not any(_excursions(voltage_pu)):
        return feeder, []
    # Every trial shift replays the period, so keep only the samples that decide.
    lowest = np.argsort(voltage_pu.min(axis=1))[:_TELLING_SAMPLES]
    highest = np.argsort(-voltage_pu.max(axis=1))[:_TELLING_SAMPLES]
    telling = sorted({*lowest.tolist(), *highest.tolist()})
    under_pu, over_pu = _excursions(_meter_voltages(network.copy(), samples_kva, telling))
    best, best_pu, best_shift = feeder, under_pu + over_pu, 0.0
    for steps in range(1, _SHIFT_STEPS + 1):
        if best_pu == 0:
            break
        shift = math.copysign(steps * _SHIFT_STEP, under_pu - over_pu)
        candidate = network.with_capacitor_ranges(_shifted(feeder, shift))
        try:
            excursion_pu = sum(_excursions(_meter_voltages(candidate, samples_kva, telling)))
        except PowerFlowError:
            break
        if excursion_pu == 0 or excursion_pu < best_pu - _WORTHWHILE_PU:
            best, best_pu, best_shift = candidate.feeder, excursion_pu, shift
    return best, [
        f"Capacitor {old.name}'s range moves by {best_shift:+.1%}, from {old.low:.0f}-"
        f"{old.high:.0f} V to {new.low:.0f}-{new.high:.0f} V."
        for old, new in zip(feeder.capacitors, best.capacitors, strict=True)
        if old != new
    ]


def _shifted(feeder: Feeder, shift: float) -> list[Capacitor]:
    capacitors = list(feeder.capacitors)
    for index, capacitor in enumerate(capacitors):
        if capacitor.control == "voltage":
            volts = shift * (capacitor.low + capacitor.high) / 2
            capacitors[index] = replace(
                capacitor, low=capacitor.low + volts, high=capacitor.high + volts
            )
    return capacitors


def _meter_voltages(
    network: Network, samples_kva: Complexes, chosen: list[int] | None = None
) -> Floats:
    voltage_pu = _replay(network, samples_kva, chosen)[:, : len(network.feeder.meters)]
    # No capacitor helps a meter that is cut off from the source.
    return np.where(voltage_pu > DEAD_PU, voltage_pu, 1.0)


def _excursions(voltage_pu: Floats) -> tuple[float, float]:
    """How far the lowest meter falls below the range, and the highest rises above it."""
    low, high = VOLTAGE_RANGE_PU
    return low - float(voltage_pu.min(initial=low)), float(voltage_pu.max(initial=high)) - high


def split_banks(feeder: Feeder) -> tuple[Feeder, list[str]]:
    """The changed feeder, and the names of the capacitors that changed.

    Only voltage-controlled capacitors in grounded wye can be taken apart.
    """
    switched = [each for each in feeder.capacitors if each.control == "voltage"]
    if not switched:
        return feeder, []
    name = cache.key("banks", feeder.script, [(each.element, each.bus) for each in switched])
    if (units := cache.load(name)) is None:
        units = _read_units(feeder, switched)
        cache.save(name, units)
    script, changed = list(feeder.script), []
    capacitors: list[Capacitor] = []
    for bank in feeder.capacitors:
        own = units["element"] == bank.element
        terminals, siemens = units["terminal"][own].tolist(), units["siemens"][own].tolist()
        nodes = [int(terminal.rpartition(".")[2]) for terminal in terminals]
        if nodes in ([], [bank.node]):
            capacitors.append(bank)
            continue
        changed.append(bank.name)
        if len(nodes) == 1:
            capacitors.append(replace(bank, node=nodes[0]))
            continue
        script.append(f"edit {bank.element} enabled=no")
        for node, terminal, susceptance in zip(nodes, terminals, siemens, strict=True):
            phase = "ABC"[node - 1]
            element = f"{bank.element}_only{phase}"
            capacitors.append(
                replace(bank, name=f"{bank.name}.{phase}", element=element, node=node)
            )
            script.append(
                f"new {element} bus1={terminal} phases=1 kv=1 kvar={1000 * susceptance!r}"
            )
    return replace(feeder, script=tuple(script), capacitors=tuple(capacitors)), changed


def _read_units(feeder: Feeder, banks: list[Capacitor]) -> cache.Arrays:
    """The element, `bus.node` and susceptance of each phase of the banks that can be split."""
    circuit = compile_feeder(feeder)
    for bank in banks:
        circuit.set_switch(bank, True)
    circuit.solve(direct=True)
    elements, terminals, siemens = [], [], []
    for bank in banks:
        near, *far = circuit.row_nodes[circuit.rows(bank.element)]
        names = [circuit.node_names[node] for node in near]
        sensed = {f"{bank.bus.lower()}.{node}" for node in (1, 2, 3)} & set(circuit.node_names)
        can_sense = all(f"{bank.bus.lower()}.{n.rpartition('.')[2]}" in sensed for n in names)
        if far and not np.any(far) and can_sense:
            admittance = circuit.element(bank.element).YPrim().view(np.complex128)
            elements += [bank.element] * len(near)
            terminals += names
            siemens += admittance[:: 2 * len(near) + 1][: len(near)].imag.tolist()
    return {
        "element": np.array(elements, np.str_),
        "terminal": np.array(terminals, np.str_),
        "siemens": np.array(siemens, np.float64),
    }
