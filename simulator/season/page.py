"""A season's figures in words, and its report."""

import math
from calendar import month_abbr
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from feedersafe.powerflow.ageing import NORMAL_LIFE_H
from feedersafe.scores import QUALIFYING_SCORE
from feedersafe.settlement.revenue import LEAST_ROLLING_SCORE
from simulator.report import words
from simulator.report.charts import Axis, Chart, Mark, Series, chart
from simulator.report.page import Table, Tile, write_page
from simulator.report.run_page import control, input_tables
from simulator.report.run_tables import settings_table
from simulator.season.plan import DAY_STEPS
from simulator.season.results import FIGURES, Season
from simulator.season.sampling import Estimate

_LISTED_LIMITS = 200
_EARNED = "regulation_mwh", "revenue_usd", "shed_mwh"
_BY_DAY = "regulation_mwh", "revenue_usd", "added_starts", "added_cold_l", "added_ageing_h"
_OF_THERMOSTATS = "added_starts", "added_discomfort_c_h", "added_away_h", "uncontrolled_starts"
_MEANINGS = (
    "Added figures are against the same homes, weather and occupants with plain thermostats. "
    "Discomfort is the air's distance beyond the occupant's own range. Off setpoint is over 0.5 °C "
    f"from it. Ageing is by IEEE C57.91, summed over the service transformers, each of which has a "
    f"normal life of {NORMAL_LIFE_H:,.0f} hours. Figures with no control cover only the hours in "
    "which control acts."
)


def write_season_report(season: Season, path: Path | str) -> None:
    scenario, first, last = season.scenario, season.days[0].date, season.days[-1].date
    write_page(
        "season.html",
        path,
        title=", ".join(feeder.name for feeder in season.plan.inputs.feeders),
        facts=[
            f"{first} to {last}",
            words.count(season.plan.homes, "home"),
            f"profile {scenario.profile}",
            control(scenario),
        ],
        synthetic=season.plan.signal is None,
        stopped="",
        verdicts=[_earned(season), _limits(season)],
        basis=f"Signal: {season.plan.stand_in}. {basis(season)}",
        warning=score_warning(season),
        tiles=_tiles(season),
        tables=[totals_table(season), *_months_tables(season)],
        charts=_charts(season),
        details=[*_events_table(season), *_limits_table(season), _days_table(season)],
        inputs=[*input_tables(None, season.notes), settings_table(scenario.record())],
    )


def basis(season: Season) -> str:
    """How many days the figures stand on, and what their errors mean."""
    simulated, estimated = len(season.results), season.estimated_days
    idle = len(season.days) - simulated - estimated
    text = f"Of {words.count(len(season.days), 'day')}: {simulated} simulated"
    text += f", {estimated} estimated from them" * bool(estimated)
    text += f", {idle} with no offer" * bool(idle)
    if not estimated:
        return f"{text}. There is no sampling error; another seed or year would give other figures."
    return (
        f"{text}. Each ± is the 95 % interval for what simulating every day would give. It does "
        "not cover another seed, year or signal."
    )


def score_warning(season: Season) -> str:
    if season.score is None or season.score >= QUALIFYING_SCORE:
        return ""
    return (
        f"The mean score is {season.score:.2f}. PJM admits a resource at {QUALIFYING_SCORE}, and "
        f"removes one under {LEAST_ROLLING_SCORE:.2f}, so this revenue may not be there to earn. "
        "Offer less with --amplitude."
    )


def totals_table(season: Season) -> Table:
    rows = [
        (FIGURES[name].label, _shown(name, total), _shown(name, season.per_home[name]))
        for name, total in season.totals.items()
        if name in shown_figures(season)
    ]
    caption = _MEANINGS + " Cold water is under 40.6 °C at the tap." * bool(season.cold_share)
    return Table("The whole season", ("", "The fleet", "A home"), rows, (1, 2), caption)


def shown_figures(season: Season) -> list[str]:
    """With no heating or cooling, the thermostats' figures are all 0."""
    hidden = _OF_THERMOSTATS if season.scenario.homes.mode == "off" else ()
    return [name for name in season.figures if name not in hidden]


def month_rows(season: Season, names: Sequence[str], homes: int = 1) -> list[tuple[str, ...]]:
    return [
        (
            f"{month_abbr[int(month[5:])]} {month[:4]}",
            *(_shown(name, own[name].over(homes)) for name in names),
        )
        for month, own in season.months.items()
    ]


def _months_tables(season: Season) -> list[Table]:
    names = [name for name in shown_figures(season) if FIGURES[name].added or name in _EARNED]
    headings = ("Month", *(FIGURES[name].label for name in names))
    return [
        Table(title, headings, month_rows(season, names, homes), range(1, len(headings)))
        for title, homes in (("The fleet, by month", 1), ("A home, by month", season.plan.homes))
    ]


def _shown(name: str, estimate: Estimate, unit: str = "") -> str:
    """To three figures, or to whole numbers. An error that rounds to nothing is left out."""
    size = max(abs(estimate.value), estimate.error)
    digits = min(max(2 - math.floor(math.log10(size)), 0), 4) if size else 0
    digits = min(digits, 1) * 2 if name == "revenue_usd" else digits
    sign = "+" if FIGURES[name].added and size else ""
    text = f"{unit}{estimate.value:{sign}z,.{digits}f}".replace("-", "−")
    return text + f" ± {estimate.error:,.{digits}f}" * bool(round(estimate.error, digits))


def _earned(season: Season) -> Tile:
    totals, mine = season.totals, season.per_home
    mwh = f"{_shown('regulation_mwh', totals['regulation_mwh'])} MWh"
    scored = "" if season.score is None else f" at a mean score of {season.score:.2f}"
    if "revenue_usd" not in totals:
        return Tile("Regulation offered", mwh, f"in all{scored}; the revenue needs --prices")
    fleet, home = (_shown("revenue_usd", each["revenue_usd"], "$") for each in (totals, mine))
    return Tile("Regulation revenue", fleet, f"{home} a home, for {mwh} of regulation{scored}")


def _limits(season: Season) -> Tile:
    label = "Limits that control broke or made worse"
    days = words.count(len(season.results), "day")
    if not season.limits:
        return Tile(label, "None", f"on the {days} simulated", "good" * bool(season.results))
    primary = sum(limit.equipment.startswith("primary") for limit in season.limits)
    detail = f"on any of the {days} simulated; {primary or 'none'} on primary equipment"
    return Tile(label, f"{len(season.limits):,}", detail, "broken" if primary else "near")


def _tiles(season: Season) -> list[Tile]:
    totals, mine = season.totals, season.per_home

    def added(label: str, name: str, figures: dict[str, Estimate]) -> Tile:
        before = totals[name.replace("added", "uncontrolled")].value
        share = f"{100 * totals[name].value / before:+z,.1f} %".replace("-", "−") if before else ""
        return Tile(
            label, _shown(name, figures[name]), share and f"{share} in the hours of control"
        )

    discomfort = _shown("added_discomfort_c_h", mine["added_discomfort_c_h"])
    tiles = []
    if "added_starts" in shown_figures(season):
        tiles += [
            added("Added compressor starts, a home", "added_starts", mine),
            Tile("Added discomfort, a home", discomfort, "°C × hours beyond its own range"),
        ]
    if shares := season.cold_share:
        here, free = (words.percent(100 * share) for share in shares.values())
        tiles += [
            added("Added water heater starts, a home", "added_heater_starts", mine),
            Tile("Cold water", here, f"of the litres at the tap; {free} with no control"),
        ]
    return [
        *tiles,
        added("Added kWh, a home", "added_energy_kwh", mine),
        added("Added transformer ageing, hours", "added_ageing_h", totals),
    ]


def _charts(season: Season) -> list[Chart]:
    numbers = np.arange(len(season.days))
    simulated = np.array([day.date in season.results for day in season.days])
    axis = Axis(-0.5, len(numbers) - 0.5, ())
    marked = numbers[:: math.ceil(len(numbers) / 5)].tolist()
    dates = [season.days[number].date for number in marked]
    marks = (
        Mark(f"{each.day} {month_abbr[each.month]}", round(100 * (n + 0.5) / len(numbers), 2))
        for n, each in zip(marked, dates, strict=True)
    )
    axis, charts = replace(axis, ticks=tuple(marks)), []
    for name in _BY_DAY:
        if name in shown_figures(season):
            values = season.by_day(name)
            series = [
                Series("Every day, estimated", numbers, values, "wire"),
                Series("Simulated", numbers[simulated], values[simulated], style="marks"),
            ]
            series = (
                series if season.estimated_days else [Series("", numbers, values, style="dots")]
            )
            label = FIGURES[name].label
            charts.append(
                chart(name, label, series, x_label="", y_label="A day", from_zero=True, x=axis)
            )
    return charts


def _events_table(season: Season) -> list[Table]:
    rows = [
        (
            f"{event.start:%Y-%m-%d %H:%M} {event.name}".strip(),
            words.duration(3600 * event.hours),
            words.ABSENT if event.asked_kw is None else f"{event.asked_kw:,.0f}",
            f"{event.shed_kw:z,.0f}",
            f"{event.shed_kw / season.plan.homes:z.2f}",
        )
        for event in season.events
    ]
    headings = "Start", "Length", "Asked, kW", "Shed, kW", "Shed a home, kW"
    caption = "The shed is the mean against no control. The revenue includes no pay for it."
    return [Table(f"Events: {len(rows)}", headings, rows, (1, 2, 3, 4), caption)] if rows else []


def _limits_table(season: Season) -> list[Table]:
    rows = [
        (
            limit.element,
            f"{words.KINDS[limit.kind]}, {limit.equipment}",
            str(limit.days),
            words.reading(limit.kind, limit.worst),
            words.reading(limit.kind, limit.uncontrolled_worst),
        )
        for limit in season.limits[:_LISTED_LIMITS]
    ]
    headings = "Element", "Limit", "Days", "Worst", "That day with no control"
    title = f"Limits that control broke or made worse: {len(season.limits):,}"
    caption = "On the simulated days only, primary equipment first. season.json has them all."
    return [Table(title, headings, rows, (2, 3, 4), caption)] if rows else []


def _days_table(season: Season) -> Table:
    names = [name for name in _BY_DAY if name in shown_figures(season)]
    rows = [
        (
            day.date.isoformat() + ", event" * bool(day.events),
            f"{season.plan.outdoor_c[day.step : day.step + DAY_STEPS].max():.0f}",
            f"{result.figures['simulated_h']:.1f}",
            *(_shown(name, Estimate(result.figures[name], 0.0)) for name in names),
        )
        for day in season.days
        if (result := season.results.get(day.date))
    ]
    headings = "Day", "Highest, °C", "Hours run", *(FIGURES[name].label for name in names)
    caption = "Hours with no offer and no event are not run. days.csv has every day."
    return Table(f"Simulated days: {len(rows)}", headings, rows, range(1, len(headings)), caption)
