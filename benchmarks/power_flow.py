"""The fast engine against OpenDSS: agreement, time per step, start-up and scaling.

python -m benchmarks.power_flow [--data FOLDER] [--only TEXT] [--ticks N]

Times are processor time. Exits with status 1 if a target is missed.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.live import DATA
from feedersafe.arrays import Complexes
from feedersafe.errors import PowerFlowError
from feedersafe.feeder import builtin_feeder, read_feeder
from feedersafe.feeder.builtin import Design, Lateral
from feedersafe.feeder.model import Feeder
from feedersafe.powerflow import Network
from feedersafe.powerflow.engines.circuit import compile_feeder
from feedersafe.powerflow.engines.gauges import compensation_ohm, place_gauges
from feedersafe.powerflow.engines.opendss import LoadedCircuit

R1 = "gridlabd/R1-12.47-1.glm"
#: Their speeds are published, so they are timed more than once.
TIMED_WITH_CARE = R1, "opendss/ieee8500/Master.dss"
VOLTAGE_TARGET_PU = 1e-4
CURRENT_TARGET = 1e-3
SCALING_TARGET = 12.0
# A conductor that carries less than this share of its rating is judged against that share.
_IDLE_LOADING = 1e-3
_REPEATS = 3
_BASELOAD_KVA = 0.887 + 0.292j
_COOLING_KVA = 5.6 + 1.4j
_START_UP = """
import sys, time
from pathlib import Path
from feedersafe.feeder import read_feeder
feeder = read_feeder(Path(sys.argv[1]))
import numpy as np
start = time.process_time()
from feedersafe.powerflow import Network
Network(feeder).settle(np.array([meter.planning_kva for meter in feeder.meters]))
print(time.process_time() - start)
"""


def controlled_hour(feeder: Feeder, ticks: int) -> list[Complexes]:
    """Meter loads as a fleet swings a third around its baseline, switching few homes at a time."""
    meter = np.repeat(np.arange(len(feeder.meters)), [each.houses for each in feeder.meters])
    place = np.random.default_rng(0).random(len(meter))
    loads: list[Complexes] = []
    for tick in range(ticks):
        signal = 0.7 * np.sin(tick / 45) + 0.3 * np.sin(tick / 7)
        on = (place + tick / 400) % 1 < 0.35 * (1 + 0.33 * signal)
        running = np.bincount(meter, on, len(feeder.meters))
        kva = np.bincount(meter, minlength=len(running)) * _BASELOAD_KVA + running * _COOLING_KVA
        loads.append(kva.astype(np.complex128))
    return loads


def opendss_loop_s(feeder: Feeder, loads: list[Complexes]) -> float:
    """The time of the quickest OpenDSSDirect.py loop that we could write.

    It sets only the loads that changed, by index and through the C interface; solves at the
    default tolerance with the controls frozen, so that the matrix is never rebuilt; and reads all
    voltages and currents in two calls.
    """
    settled = Network(feeder).settle(loads[0])
    circuit = compile_feeder(feeder)
    gauges = place_gauges(feeder, circuit)
    scales, ohms = gauges.scales(feeder), compensation_ohm(feeder)
    loaded = LoadedCircuit(feeder, gauges, circuit)
    loaded.move_controls(settled.taps, settled.closed)
    loaded.set_loads(loads[0])
    circuit.run("set tolerance=1e-4")
    circuit.solve()
    start = time.process_time()
    for kva in loads:
        loaded.set_loads(kva)
        circuit.dss.dss_lib.Solution_Solve()
        _ = gauges.read(circuit.voltages(), circuit.currents(), ohms) * scales
    return time.process_time() - start


def fast_loop_s(feeder: Feeder, loads: list[Complexes]) -> float:
    """The time of the fast engine, with the controls acting."""
    network = Network(feeder)
    network.settle(loads[0])
    start = time.process_time()
    for kva in loads:
        network.step(kva)
    return time.process_time() - start


def disagreement(feeder: Feeder, loads: list[Complexes]) -> tuple[float, float, int, int]:
    """The worst errors of voltage and loading, the controls' moves, and the ticks unsolved."""
    fast, reference = Network(feeder), Network(feeder, "opendss")
    earlier = fast.settle(loads[0])
    meters = fast.points.meters.stop
    voltage_pu = loading = 0.0
    moves = unsolved = 0
    for kva in loads:
        got = fast.step(kva)
        # A reading within rounding of a band's edge could move one engine's control a tick early.
        reference.set_controls(got.taps, got.closed)
        try:
            expected = reference.solve(kva).values
        except PowerFlowError:
            # It can swing for ever around a voltage at which one of the file's loads changes model.
            unsolved += 1
            continue
        error = np.abs(got.values - expected)
        voltage_pu = max(voltage_pu, error[:meters].max(initial=0))
        relative = error[meters:] / np.maximum(expected[meters:], _IDLE_LOADING)
        loading = max(loading, relative.max(initial=0))
        moves += int((got.taps != earlier.taps).sum() + (got.closed != earlier.closed).sum())
        earlier = got
    return voltage_pu, loading, moves, unsolved


def compare(name: str, feeder: Feeder, ticks: int) -> bool:
    loads = controlled_hour(feeder, ticks)
    voltage_pu, loading, moves, unsolved = disagreement(feeder, loads)
    if unsolved:
        print(f"{name}: OpenDSS does not converge in {unsolved} of {ticks} ticks")
    repeats = range(_REPEATS if name in TIMED_WITH_CARE else 1)
    times_s = [(opendss_loop_s(feeder, loads), fast_loop_s(feeder, loads)) for _ in repeats]
    reference_s, fast_s = np.min(times_s, axis=0)
    met = (
        Network(feeder).engine == "fast"
        and not unsolved
        and voltage_pu <= VOLTAGE_TARGET_PU
        and loading <= CURRENT_TARGET
    )
    print(
        f"| {name} | {len(feeder.meters)} | {moves} | {voltage_pu:.1e} | {100 * loading:.4f} "
        f"| {1e6 * reference_s / ticks:.0f} | {1e6 * fast_s / ticks:.0f} "
        f"| {reference_s / fast_s:.1f} | {'yes' if met else 'NO'} |",
        flush=True,
    )
    return met


def start_up(path: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for label in ("empty cache", "second run"):
            seconds = subprocess.check_output(
                [sys.executable, "-c", _START_UP, path],
                env={**os.environ, "FEEDERSAFE_CACHE": folder},
            )
            print(f"From import to the first settled solution, {label}: {float(seconds):.2f} s")


def generated_design(laterals: int) -> Design:
    """50 homes to a lateral, on a trunk that is short enough to carry them."""
    return Design(
        tuple(
            Lateral(1 + n % 8, "ABC"[n % 3], 10, homes_per_transformer=5) for n in range(laterals)
        ),
        trunk_span_ft=5000 / laterals,
    )


def generated(laterals: int) -> Feeder:
    return builtin_feeder("generated", generated_design(laterals))


def scaling(ticks: int) -> bool:
    """Time from an empty cache through an hour, and peak memory in Python's and numpy's heaps."""
    Network(generated(1))  # Compiling the kernels is no part of this.
    costs = []
    for laterals in (45, 450):
        feeder = generated(laterals)
        loads = controlled_hour(feeder, 60) * (ticks // 60)
        with (
            tempfile.TemporaryDirectory() as folder,
            patch.dict(os.environ, FEEDERSAFE_CACHE=folder),
        ):
            start = time.process_time()
            Network(feeder)
            prepare_s = time.process_time() - start
            steps_s = min(fast_loop_s(feeder, loads) for _ in range(_REPEATS))
            # A comment makes it a new script, which is prepared again.
            unseen = replace(feeder, script=(*feeder.script, "! again"))
            tracemalloc.start()
            Network(unseen).linearise(loads[0], 0.97).rows([0])
            memory_mb = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
        print(
            f"{feeder.houses} houses: {prepare_s:.2f} s to prepare once, {steps_s:.2f} s to step, "
            f"{memory_mb:.0f} MB"
        )
        costs.append(np.array([prepare_s, steps_s, memory_mb]))
    ratios = costs[1] / costs[0]
    print("Ten times the houses: {:.1f}, {:.1f} and {:.1f} times as much".format(*ratios))
    return bool(ratios.max() <= SCALING_TARGET)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--only", default="", help="only the feeders whose path holds this")
    parser.add_argument("--ticks", type=int, default=1800)
    options = parser.parse_args()
    folder = options.data / "feeders"
    paths = sorted(folder.glob("gridlabd/*.glm")) + sorted(folder.glob("opendss/*/*Master*.dss"))
    paths += folder.glob("opendss/ieee13/IEEE13Nodeckt.dss")
    if not paths:
        parser.error(f"{folder} holds no feeders")
    print("| feeder | meters | control moves | voltage error, p.u. | current error, % ", end="")
    print("| OpenDSS, µs | fast, µs | ratio | met |\n" + "|---" * 9 + "|")
    names = [path.relative_to(folder).as_posix() for path in paths]
    met = [compare(n, read_feeder(folder / n), options.ticks) for n in names if options.only in n]
    if not options.only:
        start_up(folder / R1)
        met.append(scaling(options.ticks))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
