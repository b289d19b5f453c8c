"""From a feeder to the fast engine's model: read from OpenDSS, checked against it, and cached."""

from dataclasses import replace
from functools import cache as once
from pathlib import Path

import numpy as np

from feedersafe.errors import PowerFlowError
from feedersafe.feeder.model import Feeder
from feedersafe.powerflow.engines.circuit import Circuit, compile_feeder
from feedersafe.powerflow.engines.fast import FastEngine, PreparedFeeder, pick
from feedersafe.powerflow.engines.gauges import Gauges, place_gauges
from feedersafe.powerflow.engines.matrices import Matrices, read_matrices
from feedersafe.powerflow.engines.ordering import Ordering, order
from feedersafe.system import cache

_AGREEMENT_PU = 2e-5
_MODELS_IN_MEMORY = 4
_recent: dict[str, PreparedFeeder] = {}


def prepare(feeder: Feeder) -> PreparedFeeder:
    """Ratings, control settings and `impedance_scale` can all change without a new model."""
    name = _key(feeder)
    if name not in _recent:
        if (arrays := cache.load(name)) is not None:
            model = PreparedFeeder(*(pick(kind, arrays) for kind in (Matrices, Ordering, Gauges)))
        else:
            model = _build(replace(feeder, impedance_scale={}))
            cache.save(name, vars(model.matrices) | vars(model.ordering) | vars(model.gauges))
        if len(_recent) >= _MODELS_IN_MEMORY:
            del _recent[next(iter(_recent))]
        _recent[name] = model
    return _recent[name]


def _key(feeder: Feeder) -> str:
    return cache.key(
        _code_version(),
        cache.digest("\n".join(feeder.script).encode(errors="surrogatepass")),
        [(each.bus, each.nodes, each.neutral) for each in feeder.meters],
        [(each.kind, each.elements, each.from_bus, not each.rating) for each in feeder.branches],
        [(each.element, each.winding, each.bus, each.node) for each in feeder.regulators],
        [
            (each.element, each.bus, each.node, each.control == "kvar", each.watched_element)
            for each in feeder.capacitors
        ],
    )


@once
def _code_version() -> str:
    modules = ("circuit", "gauges", "kernels", "matrices", "ordering", "prepare")
    return cache.key([Path(__file__).with_stem(module).read_bytes() for module in modules])


def _build(feeder: Feeder) -> PreparedFeeder:
    circuit = compile_feeder(feeder)
    matrices, gauges = read_matrices(feeder, circuit, place_gauges(feeder, circuit))
    model = PreparedFeeder(matrices, order(matrices), gauges)
    if len(matrices.unsupported) or _agrees(feeder, model, circuit):
        return model
    unknown = np.array(["something in this network (a trial solution differs from OpenDSS's)"])
    return replace(model, matrices=replace(matrices, unsupported=unknown))


def _agrees(feeder: Feeder, model: PreparedFeeder, circuit: Circuit) -> bool:
    """Whether both solve the feeder alike, which catches whatever nobody thought to list."""
    taps = np.full(len(feeder.regulators), 2)
    for regulator in feeder.regulators:
        circuit.set_tap(regulator, 2)
    engine = FastEngine(feeder, model).fresh(tolerance=1e-7)
    try:
        circuit.solve()
        engine.solve(np.zeros(len(feeder.meters), complex), taps, np.ones(len(feeder.capacitors)))
    except PowerFlowError:
        return False
    expected = circuit.voltages()
    # Nodes near ground, such as neutrals, are judged on the scale of a 120 V service.
    allowed = _AGREEMENT_PU * np.maximum(np.abs(expected), 120)
    return bool((np.abs(engine.volts() - expected) <= allowed).all())
