from dataclasses import replace

import numpy as np
import pytest

from feedersafe.errors import PowerFlowError
from feedersafe.powerflow import Network, file_voltages
from feedersafe.powerflow.engines.circuit import Circuit
from tests.feedersafe.powerflow.feeders import planning, small_feeder

FEEDER = small_feeder()
OWN = (
    *FEEDER.script,
    "new Load.home bus1=m3a.1 phases=1 kv=0.12 kw=9 model=2",
    "new RegControl.r transformer=reg1 winding=2 vreg=124 band=1 ptratio=60",
)


def legs_pu(commands):
    circuit = Circuit("reference", (*commands, "solve"))
    return np.abs(circuit.voltages()[[circuit.node("m3a", 1), circuit.node("m3a", 2)]]).mean() / 120


def test_planning_loads_are_solved_with_the_controls_settled_or_open():
    network = Network(FEEDER)
    meters, load = network.points.meters, planning(FEEDER)
    assert file_voltages(FEEDER) == pytest.approx(network.settle(load).values[meters], abs=1e-4)
    network.open_controls()
    opened = network.solve(load).values[meters]
    assert file_voltages(FEEDER, controls=False) == pytest.approx(opened, abs=1e-4)


def test_opendss_model_keeps_its_own_loads_and_controls():
    feeder = replace(FEEDER, as_written=OWN)
    assert file_voltages(feeder)[6] == pytest.approx(legs_pu(OWN), abs=1e-6)
    opened = legs_pu((*OWN[:-1], "batchedit Capacitor..* enabled=no"))
    assert file_voltages(feeder, controls=False)[6] == pytest.approx(opened, abs=1e-4)


def test_file_whose_load_collapses_the_feeder_has_no_voltages():
    meters = tuple(replace(each, planning_kva=14 * each.planning_kva) for each in FEEDER.meters)
    with pytest.raises(PowerFlowError, match="does not converge"):
        file_voltages(replace(FEEDER, meters=meters), controls=False)
