"""The season's plan, sample and journal, with workers that make up each day from its predictors."""

import csv
import json
from datetime import date, datetime, timedelta

import numpy as np
import pytest

from feedersafe.errors import InputError
from feedersafe.settlement.prices import market_tick
from feedersafe.ticks import TICKS_PER_HOUR
from simulator.scenario import load_scenario
from simulator.season import run_season
from simulator.season.day import spells
from simulator.season.plan import DAY_STEPS, DAY_TICKS
from simulator.season.results import FIGURES, DayResult

FIRST, LAST, COLD_DAY = "2022-06-26", "2022-07-05", date(2022, 6, 30)
HOURS = [datetime(2022, 6, 26) + timedelta(hours=n) for n in range(241)]


class MadeUp:
    def __init__(self, stop_after=None):
        self.dates, self.stop_after = [], stop_after

    def __call__(self, work, jobs):
        for number, job in enumerate(jobs):
            if number == self.stop_after:
                raise KeyboardInterrupt
            self.dates.append(job.day.date)
            place, noise = job.day.step // DAY_STEPS - 1, 1 + 0.05 * np.sin(job.day.step)
            figures = {
                name: job.plan.predictor(f.predictor)[place] * noise for name, f in FIGURES.items()
            }
            figures["simulated_h"] = 1
            yield number, DayResult(figures=figures, events=[], limits=[], notes=[])


def write(path, header, rows):
    path.write_text("\n".join([header, *rows]) + "\n")
    return path


@pytest.fixture
def season(tmp_path):
    def outdoor_c(time):
        peak_c = 12 if time.date() == COLD_DAY else 28 + time.day % 9
        return 10 + (peak_c - 10) * max(np.sin((time.hour - 5) * np.pi / 19), 0)

    rows = (f"{time:%Y-%m-%dT%H:%M}-06:00,{outdoor_c(time):.1f}" for time in HOURS)
    world = {"outdoor_file": write(tmp_path / "weather.csv", "time,outdoor_c", rows)}

    signal = write(tmp_path / "wave.csv", "time_s,signal", ["0,0", "2,0.2", "4,0", "6,-0.2"])

    def run(settings=(), first=FIRST, last=LAST, **options):
        scenario = load_scenario(world=world, **{"signal": signal, **dict(settings)})
        return run_season(
            scenario, tmp_path / "out", first, last, **{"workers": MadeUp(), **options}
        )

    return run


@pytest.fixture
def june_prices(tmp_path):
    rows = (f"{time:%Y-%m-%d %H:%M},30,2" for time in HOURS if time.month == 6)
    return write(tmp_path / "prices.csv", "datetime_beginning_ept,reg_ccp,reg_pcp", rows)


def test_sample_has_every_event_day_and_no_cold_one_and_its_months_add_up(season, tmp_path):
    rows = [
        "event,2022-07-01T23:00Z,2022-07-02T01:00Z",
        "event,2022-09-01T23:00Z,2022-09-02T01:00Z",
    ]
    schedule = write(tmp_path / "events.csv", "kind,start,end", rows)
    found = season(days=4, schedule=schedule)
    assert len(found.results) == 5
    assert COLD_DAY not in found.results
    [event] = found.days[5].events
    assert (found.days[5].date in found.results, event.start) == (True, 17 * TICKS_PER_HOUR)
    assert "outside the season are left out: 1" in " ".join(found.notes)

    stored = json.loads((tmp_path / "out/season.json").read_text())
    with (tmp_path / "out/days.csv").open() as file:
        days = list(csv.DictReader(file))
    assert days[4]["status"] == "no offer"
    assert "revenue_usd" not in stored
    for name in ("regulation_mwh", "added_starts", "added_ageing_h"):
        value = pytest.approx(stored[name]["value"], rel=1e-4)
        assert sum(month[name]["value"] for month in stored["months"]) == value
        assert sum(float(day[name]) for day in days) == value
        assert stored["per_home"][name]["value"] * stored["homes"] == pytest.approx(
            value.expected, abs=1e-3
        )
    assert "wave.csv (8 s), repeated end to end" in (tmp_path / "out/report.html").read_text()

    every = season(days="all", schedule=schedule).totals["added_starts"]
    sampled = found.totals["added_starts"]
    assert every.error == 0 < abs(sampled.value - every.value) < sampled.error


def test_interrupted_season_runs_only_what_it_lacks_and_refuses_other_inputs(season, tmp_path):
    before, after = MadeUp(stop_after=2), MadeUp()
    with pytest.raises(KeyboardInterrupt):
        season(days=5, workers=before)
    found = season(days=5, workers=after)
    assert sorted(before.dates + after.dates) == list(found.results)
    with pytest.raises(InputError, match=r"other settings: .?safety.*--restart"):
        season({"safety": "none"}, days=5)
    with pytest.raises(InputError, match="other weather, offers"):
        season(days="all", least_offer_kw=100)
    (tmp_path / "out/journal.json").write_text("[]")
    with pytest.raises(InputError, match="does not hold a season's days"):
        season(days=5)
    assert season(days=5, restart=True).totals == found.totals


def test_prices_stand_in_for_other_days_only_when_asked(season, june_prices):
    with pytest.raises(InputError, match=r"no price for 2022-07-01.*--repeat-prices"):
        season({"prices": june_prices})
    found = season({"prices": june_prices}, repeat_prices=True)
    assert found.days[7].market_tick == market_tick(datetime(2022, 6, 26))
    assert found.totals["revenue_usd"].value == pytest.approx(
        32 * found.totals["regulation_mwh"].value
    )
    assert "no prices for 5 days" in " ".join(found.notes)


def test_days_of_a_signal_repeat_at_their_own_time_of_day(season, tmp_path):
    rows = (f"2020-07-{16 + n // 24}T{n % 24:02}:00,{n / 100}" for n in range(50))
    signal = write(tmp_path / "signal.csv", "time,signal", rows)
    found = season({"signal": signal}, days=4)
    assert [len({*(np.concatenate(each) % 2)}) for each in found.strata if len(each[0])] == [1, 1]
    noon = range(DAY_TICKS // 2, DAY_TICKS)
    assert [found.plan.signal_of(day, noon).values[0] for day in found.days[:3]] == [
        0.12,
        0.36,
        0.12,
    ]
    assert "signal.csv (2 days from 2020-07-16 00:00), repeated" in found.notes[0]


def test_night_is_not_simulated(season):
    [spell] = spells(season(last=FIRST).days[0])
    assert 8 * TICKS_PER_HOUR < spell.start < 12 * TICKS_PER_HOUR
    assert spell.stop < DAY_TICKS


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"first": "July"}, "--from .?July.?: should be a date"),
        ({"last": "2022-06-01"}, "before --from"),
        ({"last": "2024-06-01"}, "at most a year"),
        ({"last": "2022-07-20"}, "weather.csv: covers.*--from and --to"),
        ({"days": 1}, "fewer days give no error"),
        ({"time_zone": "Mars/Olympus"}, "is not known"),
        ({"settings": {"safety": "block"}}, "online or none"),
        ({"settings": {"event": {"minutes": 60}}}, "--schedule"),
    ],
)
def test_bad_input_is_named(season, options, message):
    with pytest.raises(InputError, match=message):
        season(**options)
