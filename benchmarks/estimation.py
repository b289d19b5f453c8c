"""The state estimate against the simulated truth, on every public feeder that has homes.

python -m benchmarks.estimation [--start T] [--seed N] [--only TEXT ...] [--guarded] [--workers N]

Each row is an hour in `utility`, with the homes fitted to the feeder's own load. The aggregator
swings the fleet by 20 % and nothing restrains it, which is the harder case for the estimator. With
`--guarded` it makes its own offers under the online operator. Rows are chosen by a part of their
name, such as `ckt5` or `wrong`. Exits with status 1 if a target is missed.
"""

import argparse
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import feedersafe
from benchmarks.live import DATA
from feedersafe.arrays import Bools
from feedersafe.feeder import Feeder
from feedersafe.feeder.topology import Topology
from feedersafe.system.workers import local_processes
from operator_server.controller import Decision, Situation
from simulator.engine.simulation import make_controllers, make_loop
from simulator.setup.party_inputs import recorded_feeder

TAXONOMY = ("R1-12.47-1", "R1-12.47-2", "R1-12.47-3", "R2-12.47-2", "R3-12.47-3", "R4-12.47-1")
FEEDERS = {
    **{name: f"gridlabd/{name}.glm" for name in (*TAXONOMY, "R5-12.47-1")},
    "ckt5": "opendss/epri_ckt5/Master_ckt5.dss",
    "J1": "opendss/epri_j1/Master_withPV.dss",
    "p7udt173": "opendss/smartds_p7udt173/Master.dss",
    "p12udt1277": "opendss/smartds_p12udt1277/Master.dss",
    "IEEE 8500": "opendss/ieee8500/Master.dss",
    "European LV": "opendss/ieee_european_lv/Master.dss",
}
WITH_SHAPES = ("ckt5", "European LV")
WITH_WRONG_RECORDS = ("R1-12.47-1", "R2-12.47-2", "ckt5", "J1", "p7udt173", "IEEE 8500")
WRONG_RECORDS = {"wrong_meter_share": 0.05, "wrong_phase_share": 0.09, "impedance_bias": -0.2}
#: The targets: for 95 % of the voltage errors, and for the share within two standard deviations.
MOST_ERROR_PU, WITHIN_TWO_SIGMA = 0.015, (0.90, 0.99)
_SAMPLE_TICKS = 7
_COLUMNS = (
    "| feeder | 95 % of voltage errors, p.u. | within 2σ: voltages | lines | transformers "
    "| bias by the fleet, p.u. | ms a tick | doubtful meters |"
)


@dataclass(frozen=True)
class Job:
    name: str
    settings: dict[str, Any] = field(hash=False)
    guarded: bool


class Watching:
    """An operator that estimates its feeder, and restrains nothing."""

    def decide(self, situation: Situation) -> Decision:
        return Decision.free(len(situation.fleet))


def measure(job: Job) -> tuple[str, bool]:
    """A row of the table, and whether it meets the targets."""
    case = feedersafe.Case.prepare(feedersafe.load_scenario(**job.settings))
    loop = make_loop(case, make_controllers(case) if job.guarded else [Watching()])
    (operator,), points = loop.operators, case.sites[0].limits.points
    estimate, seconds, samples, fleet_kw = operator.estimator.estimate, [], [], []

    def timed(*arguments: Any) -> Any:
        began = time.process_time()
        found = estimate(*arguments)
        seconds.append(time.process_time() - began)
        return found

    operator.estimator.estimate = timed
    for step in range(len(case.timeline)):
        truth = loop.plant.measurements[0].values
        loop.step()
        if step > 30 and step % _SAMPLE_TICKS == 0:
            samples.append([truth, operator.measurement.values - truth, operator.estimate.sigma])
            fleet_kw.append(operator.fleet.total_kw)
    truth, error, sigma = np.moveaxis(np.array(samples), 1, 0)
    # A flow that no home moves is known all but exactly, and would flatter the figures.
    moves = truth.std(axis=0) > 0.02 * truth.mean(axis=0)
    within = abs(error) <= 2 * sigma
    flows = [within[:, part][:, moves[part]] for part in (points.lines, points.transformers)]
    error_pu, share = error[:, points.meters], within[:, points.meters].mean()
    worst_pu = np.percentile(abs(error_pu), 95)
    # The mean error while the fleet is in its highest quarter, less that in its lowest.
    lowest, *_, highest = np.array_split(error_pu.mean(axis=1)[np.argsort(fleet_kw)], 4)
    cells = [
        job.name,
        f"{worst_pu:.4f}",
        f"{100 * share:.1f} %",
        *(f"{100 * each.mean():.1f} %" if each.size else "" for each in flows),
        f"{highest.mean() - lowest.mean():+.4f}",
        f"{1000 * np.mean(seconds[30:]):.2f}",
        judge_doubt(case, operator.estimate.doubtful_meters),
    ]
    met = worst_pu <= MOST_ERROR_PU and WITHIN_TWO_SIGMA[0] <= share <= WITHIN_TWO_SIGMA[1]
    return f"| {' | '.join(cells)} |", met or "world" in job.settings


def judge_doubt(case: feedersafe.Case, doubtful: Bools) -> str:
    """Precision and recall. A meter is touched if its transformer has gained or lost a meter."""
    site = case.sites[0]
    (true, true_phase), (told, told_phase) = map(
        feeding, (site.feeder, recorded_feeder(case, site))
    )
    moved, turned = true != told, true_phase != told_phase
    if not (moved.any() and turned.any() and doubtful.any()):
        return str(doubtful.sum())
    touched = turned | np.isin(told, [*true[moved], *told[moved]])
    return (
        f"{doubtful.sum()}: {(moved | turned)[doubtful].mean():.0%} wrong, "
        f"{touched[doubtful].mean():.0%} touched; found {doubtful[moved].mean():.0%} of wrong "
        f"meters, {doubtful[turned].mean():.0%} on wrong phases"
    )


def feeding(feeder: Feeder) -> tuple[Any, Any]:
    """Each meter's transformer, and its phase."""
    tree = Topology(feeder)
    paths = (tree.path_to_source(meter.bus) for meter in feeder.meters)
    names = [next((b.name for b in path if b.kind == "transformer"), "") for path in paths]
    return np.array(names), np.array(tree.meter_phases)


def jobs(options: argparse.Namespace, folder: Path) -> list[Job]:
    feeders = {name: options.data / "feeders" / path for name, path in FEEDERS.items()}
    feeders["ckt5 at 65 %"] = folder / "ckt5.dss"
    feeders["ckt5 at 65 %"].write_text(f'Redirect "{feeders["ckt5"]}"\nSet loadmult=0.65\n')
    rows: dict[str, dict[str, Any]] = {}
    for name, path in feeders.items():
        rows[name] = {"feeder": path}
        rows[f"{name}, 30 % enrolled"] = {"feeder": path, "enrolled": 0.3}
    for name in WITH_SHAPES:
        rows[f"{name}, load shapes"] = {"feeder": feeders[name], "load_shapes": True}
    for name in WITH_WRONG_RECORDS:
        rows[f"{name}, wrong records"] = {"feeder": feeders[name], "world": WRONG_RECORDS}
    common = {
        "signal": options.data / "signals/regd-2020-07.csv",
        "start": options.start,
        "seed": options.seed,
        "profile": "utility",
        "fit_homes": True,
        "load_shapes": False,
        "amplitude": "auto" if options.guarded else 0.2,
    }
    return [
        Job(name, common | own, options.guarded)
        for name, own in rows.items()
        if not options.only or any(text in name for text in options.only)
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--start", default="2020-07-16T15:00")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--guarded", action="store_true")
    parser.add_argument("--workers", type=int)
    options, missed = parser.parse_args(), 0
    print(_COLUMNS + "\n" + "|---" * (_COLUMNS.count("|") - 1) + "|")
    with tempfile.TemporaryDirectory() as folder, local_processes(options.workers) as run:
        for _, (row, met) in run(measure, jobs(options, Path(folder))):
            print(row + ("" if met else " MISSED"), flush=True)
            missed += not met
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
