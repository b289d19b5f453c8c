"""`feedersafe season`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from feedersafe.errors import InputError
from feedersafe_cli.console import progress_bars, tell
from feedersafe_cli.runs import hired_workers, resumable
from feedersafe_cli.scenario_options import takes_scenario
from feedersafe_cli.tables import aligned

if TYPE_CHECKING:
    from simulator.scenario import Scenario
    from simulator.season import Season

app = typer.Typer()

_BY_MONTH = {
    "regulation_mwh": "MWh",
    "revenue_usd": "revenue, $",
    "added_starts": "added starts",
    "added_cold_l": "added cold water, l",
    "added_ageing_h": "added ageing, h",
}


@app.command()
@takes_scenario(without=("start", "minutes", "sets"))
def season(
    scenario: "Scenario",
    first: Annotated[str, typer.Option("--from", metavar="DATE", help="The first day.")],
    last: Annotated[str, typer.Option("--to", metavar="DATE", help="The last day, included.")],
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("season"),
    days: Annotated[
        str | None,
        typer.Option(
            metavar="N|all", help="Days to simulate, besides those with events.  [default: 12]"
        ),
    ] = None,
    schedule: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Peak events, and any awards.")
    ] = None,
    time_zone: Annotated[
        str | None,
        typer.Option(metavar="ZONE", help="The clock of the days.  [default: the weather's]"),
    ] = None,
    least_offer_kw: Annotated[
        float, typer.Option(metavar="KW", help="Offer nothing while it would be less than this.")
    ] = 0.0,
    repeat_prices: Annotated[
        bool,
        typer.Option("--repeat-prices", help="Let the prices' days stand in for those they lack."),
    ] = False,
    restart: Annotated[
        bool, typer.Option("--restart", help="Discard the days that are in the folder.")
    ] = False,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Local processes.  [default: one per core]")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run the days on this Dask cluster.")
    ] = None,
) -> None:
    """Find what months of regulation and events earn, and cost the homes and the transformers."""
    from simulator.season.runner import USUAL_DAYS, run_season

    count, hired = USUAL_DAYS if days is None else _count(days), hired_workers(workers, scheduler)
    with resumable(out, restart), progress_bars() as progress, hired as pool:
        found = run_season(
            scenario,
            out,
            first,
            last,
            days=count,
            schedule=schedule,
            time_zone=time_zone,
            least_offer_kw=least_offer_kw,
            repeat_prices=repeat_prices,
            restart=restart,
            workers=pool,
            progress=progress,
        )
    tell(note for note in found.notes if note != found.plan.stand_in)
    print(_describe(found))
    print(f"Every day: {out / 'days.csv'}\nReport: {out / 'report.html'}")


def _count(text: str) -> int | Literal["all"]:
    if text.strip().lower() == "all":
        return "all"
    try:
        return int(text)
    except ValueError:
        raise InputError(f"--days {text}: should be all, or a whole number") from None


def _describe(found: "Season") -> str:
    from simulator.season.page import basis, month_rows, score_warning, shown_figures, totals_table

    totals, names = (
        totals_table(found),
        [name for name in _BY_MONTH if name in shown_figures(found)],
    )
    lines = [
        f"{found.plan.homes:,} homes, from {found.days[0].date} to {found.days[-1].date}\n",
        aligned(totals.headings, totals.rows) + "\n",
        aligned(("", *(_BY_MONTH[name] for name in names)), month_rows(found, names)) + "\n",
        f"Limits broken or made worse by control on the days simulated: {len(found.limits):,}",
        score_warning(found),
        f"Signal: {found.plan.stand_in}.",
        basis(found),
    ]
    return "\n".join(filter(None, lines))
