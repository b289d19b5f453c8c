"""The bias of each method of `feedersafe verify`, and how often its 90 % interval is right.

    python -m benchmarks.verification [--events 12]

Simulated homes: profile `utility` on the built-in feeder, in Denver's June and July. Every working
day is run from 11:00 to 18:00 with no control, and the hottest again with an event from 16:00.
The true shed is the difference of the two passes. Each event is measured alone: against the other
days with no control, and against random control groups, whose homes take their uncontrolled load.

Real homes: 17 in Fontana, California, with no event, so the true shed is 0.
"""

import argparse
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from benchmarks.live import DATA
from feedersafe.arrays import FloatRows, Floats
from feedersafe.errors import InputError
from feedersafe.inputs.meters.reader import MeterData, read_meter_data
from feedersafe.verification.events import Span, by_control_group, by_ten_in_ten
from feedersafe.verification.shed import HOUR_S, Shed, TooLittleDataError
from feedersafe.verification.ten_in_ten import day_off
from simulator.engine import meter_data
from simulator.engine.recorded_plant import run_uncontrolled
from simulator.engine.recording import Recording
from simulator.engine.simulation import make_controllers, play
from simulator.scenario import load_scenario
from simulator.setup.case import Case

FIRST_HOUR, EVENT_HOUR, END_HOUR = 11, 16, 18
INTERVALS = 4 * (END_HOUR - FIRST_HOUR)
GROUPS = 200
#: An interval that holds the truth less often than this misses the target.
LEAST_COVERAGE = 0.8

Trial = tuple[Shed, float, float]
"""What was measured, the true shed, and the true load with no event."""


def working_days(first: datetime, count: int) -> list[datetime]:
    days = (first + timedelta(days=n) for n in range(count))
    return [day for day in days if not day_off(day.date(), None)]


def event_on(day: datetime) -> Span:
    return Span(*(day.timestamp() + hour * HOUR_S for hour in (EVENT_HOUR, END_HOUR)))


def prepare(day: datetime, **settings: object) -> Case:
    """The same houses on each day, with that day's own appliances and occupants."""
    scenario = load_scenario(
        profile="utility",
        safety="none",
        start=f"{day:%Y-%m-%d}T{FIRST_HOUR}:00-06:00",
        minutes=15 * INTERVALS,
        meter_data=True,
        world={"outdoor_file": DATA / "weather" / "denver_tmy3.epw"},
        **settings,
    )
    case = Case.prepare(scenario)
    return replace(case, scenario=case.scenario.but(seed=day.toordinal()))


def metered_kw(case: Case, recording: Recording) -> FloatRows:
    return meter_data.MeterData.of(case, recording).kw[:, -INTERVALS:]


def as_meter_data(starts_s: Floats, kw: FloatRows) -> MeterData:
    meters = tuple(map(str, range(len(kw))))
    return MeterData(Path(), meters, "dated", starts_s, 0 * starts_s, False, kw, "", ())


def days_as_meter_data(kw: dict[datetime, FloatRows]) -> MeterData:
    in_day_s = FIRST_HOUR * HOUR_S + 900 * np.arange(INTERVALS)
    starts_s = np.concatenate([day.timestamp() + in_day_s for day in kw])
    return as_meter_data(starts_s, np.hstack([*kw.values()]))


def in_event_kw(kw: FloatRows) -> float:
    return float(kw[:, 4 * (EVENT_HOUR - FIRST_HOUR) :].mean(axis=1).sum())


def ten_in_ten(data: MeterData, day: datetime) -> Shed:
    return by_ten_in_ten(data, event_on(day), [], np.ones(len(data.meters), bool)).shed


def simulated(events: int) -> Iterator[tuple[str, list[Trial]]]:
    plain = {}
    for day in working_days(datetime(2020, 6, 1, tzinfo=UTC), 61):
        with suppress(InputError):  # On a cold day no air conditioner runs.
            case = prepare(day)
            plain[day] = metered_kw(case, run_uncontrolled(case))
    history, measurable = days_as_meter_data(plain), {}
    for day, kw in plain.items():
        with suppress(TooLittleDataError):
            measurable[day] = ten_in_ten(history, day), 0.0, in_event_kw(kw)
    yield "ten-in-ten, every working day, no event", [*measurable.values()]

    by_days, by_group, rng = [], {0.1: [], 0.2: []}, np.random.default_rng(0)
    for day in sorted(measurable, key=lambda day: -measurable[day][2])[:events]:
        start_min, minutes = 60 * (EVENT_HOUR - FIRST_HOUR), 60 * (END_HOUR - EVENT_HOUR)
        case = prepare(day, event={"start_min": start_min, "minutes": minutes})
        controlled, free = metered_kw(case, play(case, make_controllers(case))), plain[day]
        shed = ten_in_ten(days_as_meter_data(plain | {day: controlled}), day)
        by_days.append((shed, in_event_kw(free - controlled), in_event_kw(free)))
        for share, trials in by_group.items():
            for _ in range(GROUPS):
                group = rng.permutation(len(free)) < share * len(free)
                data = days_as_meter_data({day: np.where(group[:, None], free, controlled)})
                shed = by_control_group(data, event_on(day), [], group).shed
                trials.append(
                    (shed, in_event_kw((free - controlled)[~group]), in_event_kw(free[~group]))
                )
    yield "ten-in-ten, events on the hottest days", by_days
    for share, trials in by_group.items():
        yield f"control group of {share:.0%}, the same events", trials


def real() -> Iterator[tuple[str, list[Trial]]]:
    """The file has no days. Its first row is the last hour of Sunday, 31 July 2016."""
    read, first = (
        read_meter_data(DATA / "households" / "homes_fontana_hourly.csv"),
        datetime(2016, 8, 1, tzinfo=UTC),
    )
    data = as_meter_data(first.timestamp() + HOUR_S * (np.arange(read.kw.shape[1]) - 1), read.kw)
    by_days, by_group, rng = {}, [], np.random.default_rng(0)
    for day in working_days(first, 364):
        during = (data.starts_s >= event_on(day).start_s) & (data.starts_s < event_on(day).end_s)
        kw, group = data.kw[:, during].mean(axis=1), rng.permutation(len(data.meters)) < 6
        by_group.append(
            (by_control_group(data, event_on(day), [], group).shed, 0.0, kw[~group].sum())
        )
        with suppress(TooLittleDataError):
            by_days[day] = ten_in_ten(data, day), 0.0, kw.sum()
    yield "real homes, ten-in-ten, no event", [*by_days.values()]
    yield "real homes, control group of 6, no event", by_group


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=12)
    events, missed = parser.parse_args().events, False
    headings = ("trials", "load kW", "shed kW", "bias kW", "± its s.e.", "RMS kW", "± kW", "holds")
    print(f"{'':<44}" + "".join(f"{heading:>11}" for heading in headings))
    for rows in (real(), simulated(events)):
        for name, trials in rows:
            shed_kw, low_kw, high_kw = np.array([trial[0] for trial in trials]).T
            true_kw, load_kw = np.array([trial[1:] for trial in trials]).T
            error_kw, holds = shed_kw - true_kw, np.mean((low_kw <= true_kw) & (true_kw <= high_kw))
            figures = (
                *(
                    load_kw.mean(),
                    true_kw.mean(),
                    error_kw.mean(),
                    error_kw.std() / np.sqrt(len(trials)),
                ),
                *(np.sqrt(np.mean(error_kw**2)), np.mean(high_kw - low_kw) / 2),
            )
            cells = "".join(f"{figure:>11.2f}" for figure in figures)
            print(f"{name:<44}{len(trials):>11}{cells}{holds:>11.0%}", flush=True)
            missed |= bool(holds < LEAST_COVERAGE)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
