"""A feeder solved at its file's own loads."""

from dataclasses import replace

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.feeder.model import Feeder
from feedersafe.powerflow.engines.circuit import Circuit
from feedersafe.powerflow.engines.gauges import COLLAPSE_PU, meter_volts
from feedersafe.powerflow.engines.opendss import meter_load
from feedersafe.powerflow.network import Network


def file_voltages(feeder: Feeder, controls: bool = True) -> Floats:
    """Each meter's voltage over the file's base. Without `controls`, taps are 0, capacitors open.

    An OpenDSS model keeps its homes' own load models and OpenDSS's own controls, since where in
    its band a regulator comes to rest depends on the path that it takes.
    """
    if feeder.as_written:
        return on_file_bases(feeder, _solve_in_opendss(feeder, controls))
    # In the script they keep their power as far as collapse, which a simulated home does not.
    loads = [
        meter_load(f"planned_{i}", meter, complex(meter.planning_kva), COLLAPSE_PU * meter.base_v)
        for i, meter in enumerate(feeder.meters)
    ]
    network = Network(replace(feeder, script=(*feeder.script, *loads)), "opendss")
    nothing_more = np.zeros(len(loads), np.complex128)
    if not controls:
        network.open_controls()
    solved = network.settle(nothing_more) if controls else network.solve(nothing_more)
    return on_file_bases(feeder, solved.values[network.points.meters])


def on_file_bases(feeder: Feeder, voltage_pu: Floats) -> Floats:
    return voltage_pu * np.array([m.base_v / (m.file_base_v or m.base_v) for m in feeder.meters])


def _solve_in_opendss(feeder: Feeder, controls: bool) -> Floats:
    circuit = Circuit(feeder.name, feeder.as_written)
    circuit.run("set maxiterations=200 maxcontroliter=200")
    if not controls:
        circuit.run("set controlmode=off tolerance=1e-7")
        for regulator in feeder.regulators:
            circuit.set_tap(regulator, 0)
        for capacitor in feeder.capacitors:
            circuit.set_switch(capacitor, False)
    circuit.solve()
    return meter_volts(feeder, circuit) / np.array([meter.base_v for meter in feeder.meters])
