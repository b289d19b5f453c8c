"""Water heaters' five targets, in profile `utility` with the online operator and its own offers.

    python -m benchmarks.water_heaters [alone] [both] [event] [--day D] [--hours H] [--draws FILE]

Every home of R1-12.47-1 has a water heater, and each run's seed is its hour of the day. `both`
gives a mixed fleet the very kW that air conditioners alone offered in each half hour. An event
starts at its hour, and its run has half an hour before it and eight hours after, by when the tanks
are back. The default day has the test hours: develop on another. Exits with status 1 if a target is
missed.
"""

import argparse
import sys
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from pathlib import Path

import numpy as np

import feedersafe
from aggregator_server.market.commitments import PERIOD_TICKS, Award, Schedule
from benchmarks.live import DATA
from benchmarks.offers import show
from simulator.engine.recorded_plant import run_uncontrolled
from simulator.engine.simulation import make_controllers, play
from simulator.setup.timeline import FIRST_TICK, LEAD_IN_TICKS

LEAST_SCORE, LEAST_OFFER, MOST_COLD_POINTS = 0.9, 0.4, 0.1
MOST_STARTS, LEAST_SHED_PCT, MOST_HARM = 0.5, 70.0, 1.05
_SPRING = {"mode": "off"}
_EVENT = {"event": {"minutes": 120}, "minutes": 30 + 120 + 8 * 60}
#: Cold water counts until two hours after an event, so that the later hours do not thin it out.
_COLD_TICKS = 9 * PERIOD_TICKS
_SAFETY = "added cold water, points", "harm", "with no control"


def prepare(start: datetime, seed: int, **settings: object) -> feedersafe.Case:
    scenario = feedersafe.load_scenario(
        feeder=settings.pop("feeder", DATA / "feeders/gridlabd/R1-12.47-1.glm"),
        signal=DATA / "signals/regd-2020-07.csv",
        start=start.isoformat(),
        seed=seed,
        profile="utility",
        amplitude="auto",
        **settings,
    )
    return feedersafe.Case.prepare(scenario)


def safety(run: feedersafe.Run) -> tuple[tuple[float, ...], bool]:
    """The figures of `_SAFETY`, and whether they meet their targets."""
    cold, plain = (
        each.series("cold_l")[:_COLD_TICKS].sum() / each.series("tap_l")[:_COLD_TICKS].sum()
        for each in (run.recording, run.uncontrolled)
    )
    points, (harm, before) = 100 * (cold - plain), run.total_harm
    return (points, harm, before), points <= MOST_COLD_POINTS and harm <= MOST_HARM * before


def score(run: feedersafe.Run) -> float:
    return run.summary["scores"]["current"] or 0.0


def heading(*names: str) -> None:
    print()
    show("hour", *names, *_SAFETY)
    show(*["---"] * (1 + len(names) + len(_SAFETY)))


def alone(starts: list[datetime], tanks: dict[str, object]) -> bool:
    heading("score", "offer, kW", "of its baseline", "of no control's power")
    met, offers = True, []
    for start in starts:
        run = feedersafe.simulate(prepare(start, start.hour, houses=_SPRING, **tanks))
        figures, safe = safety(run)
        free_kw = float(run.uncontrolled.series("power_kw").mean())
        offers.append((run.assigned_kw / run.summary["baseline_kw"], run.assigned_kw / free_kw))
        show(f"{start:%H:%M}", score(run), round(run.assigned_kw), *offers[-1], *figures)
        met &= safe and score(run) >= LEAST_SCORE
    return met and np.mean(offers, axis=0).min() >= LEAST_OFFER


def both(starts: list[datetime], tanks: dict[str, object]) -> bool:
    heading("kW", "score, without tanks", "with", "added starts, without", "with")
    met = True
    for start in starts:
        without = feedersafe.simulate(prepare(start, start.hour))
        case, zero = prepare(start, start.hour, **tanks), FIRST_TICK + LEAD_IN_TICKS
        awards = tuple(
            Award(zero + tick, zero + tick + PERIOD_TICKS, without.assigned_series_kw[tick])
            for tick in range(0, without.recording.ticks, PERIOD_TICKS)
        )
        run = feedersafe.simulate(replace(case, schedule=Schedule(awards)))
        before, after = (
            round(r.summary["cost"]["compressor_starts"]["added"]) for r in (without, run)
        )
        figures, safe = safety(run)
        scores = score(without), score(run)
        show(f"{start:%H:%M}", round(run.assigned_kw), *scores, before, after, *figures)
        met &= safe and after <= MOST_STARTS * before
    return met


def event(starts: list[datetime], tanks: dict[str, object]) -> bool:
    heading("shed, %", "new peak, %", "snapback, kW")
    met = True
    for start in starts:
        earlier = start - timedelta(minutes=30)
        case = prepare(earlier, start.hour, houses=_SPRING, **_EVENT, **tanks)
        run = feedersafe.Run(case, play(case, make_controllers(case)), run_uncontrolled(case))
        own, (figures, safe) = run.summary["event"]["controlled"], safety(run)
        peaks = own["new_peak_pct"], round(own["snapback_kw"])
        show(f"{start:%H:%M}", own["water_heaters_shed_pct"], *peaks, *figures)
        met &= safe and own["water_heaters_shed_pct"] >= LEAST_SHED_PCT and peaks[0] <= 0
    return met


def main() -> int:
    parts = {part.__name__: part for part in (alone, both, event)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts), default=list(parts))
    parser.add_argument("--day", type=date.fromisoformat, default="2020-07-16")
    parser.add_argument("--hours", type=int, nargs="+", default=[7, 13, 19])
    parser.add_argument("--draws", type=Path, help="a file of draws; else they are generated")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part named {min(unknown)}")
    starts = [datetime.combine(options.day, time(hour)) for hour in options.hours]
    tanks = {"water_heaters": 1.0, "hot_water_draws": options.draws}
    met = [parts[name](starts, tanks) for name in options.parts]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
