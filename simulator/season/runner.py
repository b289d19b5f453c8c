"""Running a season to its end, or as far as it gets, with the journal that lets it resume."""

import json
import math
from collections.abc import Sequence
from datetime import date, timedelta, tzinfo
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel

from feedersafe import __version__
from feedersafe.errors import InputError
from feedersafe.inputs.series.stamps import parse_start
from feedersafe.inputs.series.zones import zone_named
from feedersafe.inputs.text import listed, quoted, read_text
from feedersafe.system.files import write_atomic, write_csv, write_json
from feedersafe.system.progress import Progress, silent
from feedersafe.system.workers import Workers, in_this_process
from operator_server.controllers import OFFLINE
from simulator.scenario import Scenario
from simulator.season.day import Job, run_day, spells
from simulator.season.page import write_season_report
from simulator.season.plan import DAY_STEPS, DAY_TICKS, Day, Plan
from simulator.season.results import FORMAT_VERSION, DayResult, Season
from simulator.season.sampling import DAYS_PER_STRATUM, Stratum, draw_strata
from simulator.setup.feeders import as_planned
from simulator.setup.random_streams import Purpose, stream

USUAL_DAYS = 12
MOST_DAYS = 366
_ADVICE = "use another --out, or discard them with --restart"


def run_season(
    scenario: Scenario,
    out: Path | str,
    first: date | str,
    last: date | str,
    *,
    days: int | Literal["all"] = USUAL_DAYS,
    schedule: Path | str | None = None,
    time_zone: str | None = None,
    least_offer_kw: float = 0.0,
    repeat_prices: bool = False,
    restart: bool = False,
    workers: Workers = in_this_process,
    progress: Progress = silent,
) -> Season:
    """Run what `out` still lacks, and write season.json, days.csv and report.html there.

    The season is from `first` to `last`, both included. `days` are drawn besides those with events.
    """
    out, dates = Path(out), _dates(first, last)
    _check(scenario, days, least_offer_kw)
    remarks = scenario.notes_on_unused_files()
    if scenario.start:
        remarks.append("the setting start is not used: a season runs from --from to --to")
    scenario = as_planned(scenario.but(start=None))
    path = None if schedule is None else Path(schedule)
    plan = Plan.of(scenario, dates, path, _zone(time_zone), least_offer_kw, repeat_prices)
    strata = choose_days(plan, len(dates) if days == "all" else days, scenario.seed)
    drawn = {number for stratum in strata for number in stratum.simulated.tolist()}
    wanted = [day for number, day in enumerate(plan.days) if day.events or number in drawn]

    journal = _Journal(out / "journal.json", plan, wanted, restart=restart)
    # With the longest first, no worker is left with a long day at the end.
    lacking = sorted((d for d in wanted if d.date not in journal.results), key=_ticks, reverse=True)
    if kept := len(wanted) - len(lacking):
        remarks.append(f"{kept} of the {len(wanted)} simulated days were in {out} already")
    task, total = f"Simulating {len(wanted)} of {len(dates)} days", sum(map(_ticks, wanted))
    done = total - sum(map(_ticks, lacking))
    progress(task, done, total)
    for number, result in workers(run_day, [Job(plan, day) for day in lacking]):
        journal.add(lacking[number], result)
        progress(task, done := done + _ticks(lacking[number]), total)

    results = {day.date: journal.results[day.date] for day in wanted}
    season = Season(scenario, plan, strata, results, tuple(remarks))
    write_json(out / "season.json", season.as_dict())
    _write_days(season, out / "days.csv")
    write_season_report(season, out / "report.html")
    return season


def choose_days(plan: Plan, count: int, seed: int) -> list[Stratum]:
    """A day's weight is the sum of its shares of the season's three predictors.

    Ageing doubles with every 7 °C of hot spot, so the hottest days get most of the sample. One
    day of a signal can cost three times the starts of another. So where a few take turns, the days
    that share one are sampled apart from the others.
    """
    shares = np.array([day.predictors for day in plan.days]).T * [not d.events for d in plan.days]
    weights = sum((row / row.sum() for row in shares if row.any()), np.zeros(len(plan.days)))
    turns = len(plan.signal.values) // DAY_TICKS if plan.signal else 1
    if not 0 < turns * DAYS_PER_STRATUM <= count < np.count_nonzero(weights):
        turns = 1
    turn_of_day, strata = np.arange(len(weights)) % turns, []
    for turn in range(turns):
        own_weights, own_count = weights * (turn_of_day == turn), len(range(turn, count, turns))
        strata += draw_strata(own_weights, own_count, stream(seed, Purpose.SEASON_DAYS))
    return strata


def _ticks(day: Day) -> int:
    return sum(map(len, spells(day)))


def _dates(first: date | str, last: date | str) -> list[date]:
    first, last = _date("--from", first), _date("--to", last)
    count = (last - first).days + 1
    if count < 1:
        raise InputError(f"--to {last} is before --from {first}")
    if count > MOST_DAYS:
        raise InputError(f"{first} to {last} is {count:,} days, and a season is at most a year")
    if not 1970 < first.year <= last.year < 2200:
        raise InputError(f"{first} to {last}: a season should be between 1971 and 2199")
    return [first + timedelta(number) for number in range(count)]


def _date(option: str, given: date | str) -> date:
    try:
        moment = parse_start(str(given))
    except InputError:
        moment = None
    if moment is None or moment.hour or moment.minute or moment.tzinfo:
        raise InputError(f"{option} {quoted(str(given))}: should be a date, such as 2022-07-01")
    return moment.date()


def _zone(name: str | None) -> tzinfo | None:
    if name is None:
        return None
    if (zone := zone_named(name)) is None or zone.rules is None:
        raise InputError(
            f"--time-zone {quoted(name)}: is not known; write one such as America/New_York or "
            "UTC-05:00"
        )
    return zone.rules


def _check(scenario: Scenario, days: int | str, least_offer_kw: float) -> None:
    if days != "all" and not (isinstance(days, int) and days >= DAYS_PER_STRATUM):
        raise InputError(
            f"--days {days}: should be all, or a whole number from {DAYS_PER_STRATUM}, since fewer "
            "days give no error"
        )
    if not 0 <= least_offer_kw < math.inf:
        raise InputError(f"--least-offer-kw {least_offer_kw:g}: should be 0 or more")
    if scenario.event:
        raise InputError("event: a season takes its events from a file; give it with --schedule")
    if scenario.tracker == "none":
        raise InputError("--tracker none: a season values what an aggregator does, so it needs one")
    if scenario.safety in OFFLINE:
        raise InputError(
            f"--safety {scenario.safety} must know each period's signal ahead; a season takes "
            "online or none"
        )


def _write_days(season: Season, path: Path) -> None:
    figures = [season.by_day(name).round(6).tolist() for name in season.figures]
    rows = []
    for day, *own in zip(season.days, *figures, strict=True):
        outdoor_c = season.plan.outdoor_c[day.step : day.step + DAY_STEPS]
        extremes_c = (round(float(each), 1) for each in (outdoor_c.min(), outdoor_c.max()))
        rows.append((day.date.isoformat(), season.status(day), *extremes_c, *own))
    write_csv(path, ("date", "status", "lowest_c", "highest_c", *season.figures), rows)


class _Saved(BaseModel):
    format_version: int
    identity: dict[str, Any]
    #: By date: a digest of the day's inputs, and its result.
    digests: dict[date, str] = {}
    results: dict[date, DayResult] = {}


class _Journal:
    """journal.json: the days so far, and what they were made from.

    More days may be added to it, as by a larger sample. Other inputs are refused.
    """

    def __init__(self, path: Path, plan: Plan, wanted: Sequence[Day], *, restart: bool) -> None:
        scenario, self._path = plan.inputs.scenario, path
        self._digests = {day.date: plan.identity(day) for day in wanted}
        identity = plan.inputs.identity | {
            **scenario.model_dump(include={"tracker", "safety", "comm"}),
            "the version of feedersafe": __version__,
        }
        self._saved = _Saved(format_version=FORMAT_VERSION, identity=identity)
        if not restart and path.exists() and (earlier := self._read()).results:
            self._check(earlier)
            self._saved = earlier
        self.results = self._saved.results
        # Writing at once shows an unwritable folder before any work is done.
        self._write()

    def add(self, day: Day, result: DayResult) -> None:
        self._saved.digests[day.date], self.results[day.date] = self._digests[day.date], result
        self._write()

    def _write(self) -> None:
        write_atomic(self._path, self._saved.model_dump_json() + "\n")

    def _read(self) -> _Saved:
        try:
            content = json.loads(read_text(self._path))
            if content["format_version"] <= FORMAT_VERSION:
                return _Saved.model_validate(content)
            fault = "was written by a newer feedersafe; upgrade feedersafe, or"
        except (ValueError, LookupError, TypeError, RecursionError):
            fault = "does not hold a season's days;"
        raise InputError(f"{self._path}: {fault} {_ADVICE}")

    def _check(self, earlier: _Saved) -> None:
        now, then = self._saved.identity, earlier.identity
        # A setting that is newer than the journal cannot have been set.
        if changed := [name for name in now if then.get(name, now[name]) != now[name]]:
            raise InputError(
                f"{self._path}: has days with other settings: {listed(changed)}; {_ADVICE}"
            )
        for day, digest in self._digests.items():
            if earlier.digests.get(day, digest) != digest:
                raise InputError(
                    f"{self._path}: has {day} with other weather, offers, events, signal or "
                    f"prices; {_ADVICE}"
                )
