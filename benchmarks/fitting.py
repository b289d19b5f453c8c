"""Fitted homes against OpenDSS on the untouched files, and the operator on EPRI's J1 at midday.

python -m benchmarks.fitting [--data FOLDER] [--only fit|j1]

Exits with status 1 if a target is missed.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

from benchmarks.live import DATA
from benchmarks.simulation import FEEDERS
from feedersafe.feeder import read_feeder
from feedersafe.powerflow.survey import survey
from simulator.engine.recorded_plant import run_uncontrolled
from simulator.engine.recording import Recording
from simulator.engine.simulation import simulate
from simulator.scenario import load_scenario
from simulator.setup.case import Case

HEAD_TARGET = 0.05
#: The same hour, as a start and as OpenDSS's hour of the year.
START, HOUR = "2020-07-16T13:00", 196 * 24 + 13
MIDDAY = "2020-07-16T12:00"


def opendss_head_kw(path: Path) -> tuple[float, float]:
    """At the file's own loads, and as a mean over the hour in its yearly mode."""
    from opendssdirect import dss

    dss.Basic.AllowChangeDir(False)
    dss.Text.Commands(["clear", "set defaultbasefrequency=60", f'redirect "{path}"'])
    dss.Text.Commands(["set maxiterations=200 maxcontroliter=200", "solve"])
    heads_kw = [-dss.Circuit.TotalPower()[0]]
    dss.Text.Commands(["set mode=yearly stepsize=1m number=1", f"set hour={HOUR}"])
    for _ in range(60):
        dss.Solution.Solve()
        heads_kw.append(-dss.Circuit.TotalPower()[0])
    return heads_kw[0], float(np.mean(heads_kw[1:]))


def uncontrolled(path: Path, **settings: object) -> Recording:
    return run_uncontrolled(Case.prepare(load_scenario(feeder=path, **settings)))


def fit(name: str, path: Path) -> bool:
    feeder, (own_kw, timed_kw) = read_feeder(path), opendss_head_kw(path)
    papers, fitted = uncontrolled(path, as_is=True), uncontrolled(path, fit_homes=True)
    pairs = [(papers, own_kw), (fitted, own_kw)]
    if feeder.follows_time:
        pairs.append((uncontrolled(path, fit_homes=True, start=START), timed_kw))
    errors = [each.series("feeder_kw").mean() / kw - 1 for each, kw in pairs]
    broken = sum(map(len, survey(feeder, "fast").violations.values()))
    print(
        f"{name}: the head is off by {', '.join(f'{error:+.1%}' for error in errors)} with the"
        f" paper's homes, fitted, and at {START}; {broken} limits broken at its own loads,"
        f" {len(papers.violations())} with the paper's homes, {len(fitted.violations())} fitted",
        flush=True,
    )
    return bool(max(map(abs, errors[1:])) <= HEAD_TARGET)


def midday(path: Path, signal: Path) -> bool:
    case = Case.prepare(load_scenario(feeder=path, fit_homes=True, signal=signal, start=MIDDAY))
    plain = run_uncontrolled(case)
    print(f"J1 with no control: up to {plain.series('max_voltage_pu').max():.4f} p.u.")
    for safety in ("none", "online"):
        run = simulate(case.but(safety=safety), uncontrolled=plain)
        over = sum(violation.kind == "overvoltage" for violation in run.violations)
        print(
            f"safety {safety}: up to {run.recording.series('max_voltage_pu').max():.4f} p.u.,"
            f" {over} over-voltages caused, {len(run.violations) - over} other violations,"
            f" harm {run.summary['harm']['overvoltage']},"
            f" RMS error {run.summary['rms_error_pct']:.1f} %",
            flush=True,
        )
    return not run.violations


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--only", choices=("fit", "j1"))
    options = parser.parse_args()
    named = FEEDERS | {"European LV": "opendss/ieee_european_lv/Master.dss"}
    paths = {name: options.data / "feeders" / path for name, path in named.items()}
    met = []
    if options.only != "j1":
        met += [fit(name, path) for name, path in paths.items() if path.suffix == ".dss"]
    if options.only != "fit":
        met.append(midday(paths["J1"], options.data / "signals/regd-2020-07.csv"))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
