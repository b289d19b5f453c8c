"""Taking capacitor banks apart, so that each phase switches by its own voltage."""

from dataclasses import replace

import numpy as np

from feedersafe.feeder.model import Capacitor, Feeder
from feedersafe.powerflow.engines.circuit import compile_feeder
from feedersafe.system import cache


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
