"""A summer: its time and memory on R1-12.47-1, and its sample against every day.

    python -m benchmarks.season [--data FOLDER] [--only speed|sample] [--quick]
                                [--from DATE --to DATE] [--days N] [--out FOLDER]

`speed` gives the processor time of one process, so two cores take about half as long. `--quick`
runs only one afternoon hour of every sixth sampled day, and scales that by the sample's hours. This
errs high, since each hour then pays for a whole day's start and end. `sample` runs every day on the
built-in feeder, which takes hours; with `--out` it can be resumed. Exits with status 1 if a target
is missed.
"""

import argparse
import resource
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.live import DATA
from benchmarks.power_flow import R1, controlled_hour, opendss_loop_s
from feedersafe.feeder import read_feeder
from feedersafe.native import load_kernels
from feedersafe.system.workers import local_processes
from simulator.scenario import load_scenario
from simulator.season import run_season
from simulator.season.plan import DAY_STEPS, DAY_TICKS
from simulator.season.runner import USUAL_DAYS, choose_days

TIME_TARGET, ERROR_TARGET = 0.4, 0.05
#: The peak memory after the last day, over that after the first, which is the longest.
GROWTH_TARGET = 1.1
FIGURES = "regulation_mwh", "revenue_usd", "added_starts", "added_ageing_h"
_OPENDSS_TICKS, _DRAWS = 300, 200


class Enough(Exception):  # noqa: N818
    """Ends a season once its hours have been timed."""


def summer(options, feeder, out, **more):
    scenario = load_scenario(
        feeder=feeder,
        signal=options.data / "signals/regd-2020-07.csv",
        prices=options.data / "prices/pjm_regulation_prices_2022-07.csv",
        world={"outdoor_file": options.data / "weather/denver_tmy3.epw", "event_allowance_c": 2},
    )
    return run_season(scenario, out, options.first, options.last, repeat_prices=True, **more)


def middle_hour(job):
    """The job, with an offer only in the middle hour of its offers, which is in the afternoon."""
    offered = np.flatnonzero(job.day.offer_kw)
    kept = offered[max(len(offered) // 2 - 6, 0) :][:12]
    offer_kw = job.day.offer_kw * np.isin(np.arange(DAY_STEPS), kept)
    return replace(job, day=replace(job.day, offer_kw=offer_kw))


def offered_steps(jobs) -> int:
    return sum(np.count_nonzero(job.day.offer_kw) for job in jobs)


def speed(options, out) -> bool:
    path = options.data / "feeders" / R1
    feeder = read_feeder(path)
    loads = controlled_hour(feeder, _OPENDSS_TICKS)
    load_kernels()
    # OpenDSS runs between the days, since a shared machine's speed drifts.
    opendss_s, days_s, peaks_mb, sampled, run = [opendss_loop_s(feeder, loads)], [], [], [], []

    def timed(work, jobs):
        sampled.extend(jobs)
        run.extend(map(middle_hour, jobs[len(jobs) // 4 :: 6]) if options.quick else jobs)
        for number, job in enumerate(run):
            began_s = time.process_time()
            result = work(job)
            days_s.append(time.process_time() - began_s)
            peaks_mb.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
            opendss_s.append(opendss_loop_s(feeder, loads))
            print(f"  {job.day.date}: {days_s[-1]:.0f} s, {peaks_mb[-1]:.0f} MB", flush=True)
            if not options.quick:
                yield number, result
        if options.quick:
            raise Enough

    began_s = time.process_time()
    with suppress(Enough):
        summer(options, path, out, days=options.days, workers=timed, restart=True)
    rest_s = time.process_time() - began_s - sum(days_s) - sum(opendss_s[1:])
    season_s = rest_s + sum(days_s) * offered_steps(sampled) / offered_steps(run)
    plan, tick_s = sampled[0].plan, np.mean(opendss_s) / _OPENDSS_TICKS
    ratio = season_s / (tick_s * DAY_TICKS * len(plan.days))
    print(
        f"{len(plan.days)} days of {plan.homes:,} homes, with {offered_steps(run) / 12:.0f} of the "
        f"sample's {offered_steps(sampled) / 12:.0f} hours of offers timed: {season_s:.0f} s, of "
        f"which {rest_s:.0f} s outside the days. OpenDSS takes {1e6 * tick_s:.0f} µs a tick. Ratio "
        f"{ratio:.3f} on one core, so about {ratio / 2:.3f} on two (at most {TIME_TARGET})\n"
        f"Peak memory: {peaks_mb[0]:.0f} MB after one day, {peaks_mb[-1]:.0f} MB after the last"
    )
    return ratio / 2 < TIME_TARGET and peaks_mb[-1] <= GROWTH_TARGET * peaks_mb[0]


def sample(options, out) -> bool:
    """The sample of seed 0, and then those that other seeds would draw from the same days."""
    with local_processes() as workers:
        every = summer(options, "builtin", out, days="all", workers=workers)
    draws = []
    for seed in range(_DRAWS):
        strata = choose_days(every.plan, options.days, seed)
        drawn = [every.days[n].date for stratum in strata for n in stratum.simulated]
        results = {day: every.results[day] for day in drawn}
        draws.append(replace(every, strata=strata, results=results).totals)
    print(f"{options.days} of {len(every.days)} days, against all of them:")
    met = True
    for name in FIGURES:
        truth = every.totals[name].value
        values, errors = np.array([totals[name] for totals in draws]).T
        misses, covered = np.abs(values / truth - 1), np.mean(np.abs(values - truth) <= errors)
        print(
            f"  {name}: {truth:,.2f} in all. Seed 0 is {misses[0]:.1%} off, and states "
            f"±{errors[0] / abs(truth):.1%}. Of {_DRAWS} samples, the median is "
            f"{np.median(misses):.1%} off, {np.mean(misses <= ERROR_TARGET):.0%} are within "
            f"{ERROR_TARGET:.0%}, and {covered:.0%} within their error"
        )
        met &= bool(misses[0] <= ERROR_TARGET)
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--only", choices=("speed", "sample"))
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--from", dest="first", default="2022-06-01")
    parser.add_argument("--to", dest="last", default="2022-08-31")
    parser.add_argument("--days", type=int, default=USUAL_DAYS)
    parser.add_argument("--out", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        parts = [part for part in (speed, sample) if options.only in (None, part.__name__)]
        met = [part(options, (options.out or Path(scratch)) / part.__name__) for part in parts]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
