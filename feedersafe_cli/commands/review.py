"""`feedersafe review`."""

import signal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from feedersafe_cli.console import progress_bars, tell
from feedersafe_cli.runs import check_writable, say, stop_on_sigterm
from feedersafe_cli.scenario_options import takes_scenario

if TYPE_CHECKING:
    from simulator.review.result import Review
    from simulator.scenario import Scenario

app = typer.Typer()

_LEAVE_OUT = typer.Option(
    metavar="FILE", help="A table with a column `meter`, such as a review's leave_out.csv."
)


@app.command()
@takes_scenario()
def review(
    scenario: "Scenario",
    kw: Annotated[float, typer.Option(help="The kW that the aggregator asks to offer.")],
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("review"),
    seeds: Annotated[int, typer.Option(help="How many draws of the homes to try.")] = 3,
    leave_out: Annotated[Path | None, _LEAVE_OUT] = None,
    workers: Annotated[int, typer.Option(min=1, help="How many processes run trials.")] = 2,
) -> None:
    """Answer whether an aggregation may connect: approve, limit or refuse, with a report to sign.

    It picks its own hours from the weather, so --start only picks the signal. Each trial lasts 30
    minutes, unless --minutes says otherwise. --kw takes the place of --amplitude.
    """
    from simulator.review.leaving_out import read_left_out
    from simulator.review.page import hour_words, write_review
    from simulator.review.search import Reviewer

    if leave_out:
        scenario = scenario.but(left_out=(*scenario.left_out, *read_left_out(leave_out)))
    reviewer = Reviewer(scenario, kw, seeds)
    check_writable(out)
    tell(reviewer.notes)
    for hour in reviewer.hours:
        say(f"{hour.name.capitalize()}: {hour_words(hour)}")
    stop_on_sigterm()
    try:
        with progress_bars() as progress:
            result = reviewer.run(workers, progress)
    except KeyboardInterrupt as interrupt:
        say("feedersafe: interrupted. Part of a review is no verdict, so nothing was written")
        raise typer.Exit(128 + (interrupt.args[0] if interrupt.args else signal.SIGINT)) from None
    write_review(result, out)
    print(_describe(result))
    print(f"Report: {out / 'report.html'}")


def _describe(result: "Review") -> str:
    from simulator.review.page import advice_words, arm_name, headline, kw

    lines = [
        f"{len(result.case.population):,} homes, baseline {result.baseline_kw:,.0f} kW, "
        f"{kw(result.asked_kw)} asked for",
        f"Verdict: {headline(result)}",
    ]
    for arm in result.with_operator, result.without_operator:
        lines.append(f"{arm_name(arm.safety)}: {kw(arm.limit_kw)}")
        if arm.cause:
            lines.append(f"  limited by {arm.cause.message}")
    return "\n".join(lines + [advice_words(result)] * bool(result.advice))
