"""The releases' examples, and the code on their pages, unchanged."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from feedersafe.arrays import Floats
from feedersafe.feeder import read_feeder
from feedersafe.native import kernel
from feedersafe.powerflow import Network
from operator_server.packed import Packing
from tests.release.stored_site import FIRST, SECOND


@pytest.mark.parametrize(
    ("name", "last_line", "written"),
    [
        ("own_files", r"Violations with the operator: \d+", ["run/summary.json"]),
        ("custom_tracker", r"Warmest first: RMS error [01]\.\d+ %", []),
        ("custom_controller", r"Line guard: highest line loading 0\.\d+", ["report.html"]),
    ],
)
def test_an_example_of_the_api(programs, tmp_path, monkeypatch, capsys, name, last_line, written):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(programs / "examples" / "api" / f"{name}.py")
    assert re.fullmatch(last_line, capsys.readouterr().out.splitlines()[-1])
    assert all(Path(file).is_file() for file in written)


@pytest.mark.parametrize("release", [FIRST])
def test_the_example_of_the_fixture(programs, feedersafe_testbed):
    example = runpy.run_path(programs / "examples" / "test_own_aggregator.py")
    example["test_my_aggregator_starts_an_air_conditioner"](feedersafe_testbed)


@pytest.mark.parametrize("release", [SECOND])
def test_the_example_of_a_schedule(programs, command):
    shown = command(f"schedule {programs / 'examples' / 'schedules' / 'day.csv'}")
    assert shown.splitlines()[-1] == "awards: 2, for 2.025 MW·h; events: 2"


def test_a_power_flow_is_solved_linearised_and_packed():
    feeder = read_feeder("builtin")
    network = Network(feeder)
    kva = np.array([meter.planning_kva for meter in feeder.meters])
    network.settle(kva)
    solved = network.step(1.2 * kva)
    lowest = solved.values[network.points.meters].argmin()
    assert 0.8 < solved.values[lowest] < 1
    assert network.linearise(1.2 * kva, power_factor=0.97).rows([lowest])[0].min() < 0
    packing = Packing(feeder, network.points)
    tick, heard = packing.unpack(packing.pack(7, solved))
    assert (tick, heard.values.tolist()) == (7, solved.values.tolist())


@kernel
def total(values: Floats) -> float:
    found = 0.0
    for value in values:
        found += value
    return found


def test_a_kernel_of_ones_own():
    assert total(np.arange(5.0)) == total.__wrapped__(np.arange(5.0)) == 10
