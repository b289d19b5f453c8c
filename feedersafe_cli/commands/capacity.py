"""`feedersafe capacity`."""

import signal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

from feedersafe.errors import RunError
from feedersafe_cli.console import progress_bars, tell
from feedersafe_cli.runs import check_writable, say
from feedersafe_cli.scenario_options import takes_scenario

if TYPE_CHECKING:
    from simulator.capacity.passes import ScoreKind
    from simulator.capacity.result import Capacity
    from simulator.scenario import Scenario

app = typer.Typer()

_SCORE_KIND = typer.Option(metavar="current|composite", help="PJM's current score, or its old one.")
_MAX_ERROR = typer.Option(metavar="PERCENT", help="The most RMS error, in % of the baseline.")
_STOPS = (signal.SIGINT, signal.SIGTERM)


@app.command()
@takes_scenario()
def capacity(
    scenario: "Scenario",
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("capacity"),
    score: Annotated[float, typer.Option(help="The least score that an offer must earn.")] = 0.75,
    score_kind: Annotated[str, _SCORE_KIND] = "current",
    max_error: Annotated[float, _MAX_ERROR] = 5.0,
    workers: Annotated[int, typer.Option(min=1, help="How many processes try offers.")] = 2,
) -> None:
    """Find the most regulation that the fleet can safely offer, with an operator and without."""
    from simulator.capacity.outputs import write_capacity
    from simulator.capacity.search import Search

    search = Search(scenario, score, cast("ScoreKind", score_kind), max_error_pct=max_error)
    check_writable(out)
    tell(search.case.notes)
    status, stopped = 0, None
    for number in _STOPS:
        signal.signal(number, _interrupt)
    try:
        with progress_bars() as progress:
            search.run(workers, progress)
        _finish_undisturbed()
    except KeyboardInterrupt as interrupt:
        status, stopped = 128 + interrupt.args[0], "interrupted"
    except RunError as error:
        status, stopped = 1, str(error)
    result = search.result(stopped)
    write_capacity(result, out)
    if stopped:
        say(f"feedersafe: {stopped}\nThe results so far are in {out}")
        raise typer.Exit(status)
    tell(result.notes)
    print(_describe(result))
    print(f"Report: {out / 'report.html'}")


def _interrupt(number: int, frame: object) -> None:
    _finish_undisturbed()
    raise KeyboardInterrupt(number)


def _finish_undisturbed() -> None:
    for number in _STOPS:
        signal.signal(number, signal.SIG_IGN)


def _describe(result: "Capacity") -> str:
    case = result.case
    lines = [
        f"{len(case.population):,} houses, baseline {result.baseline_kw:,.0f} kW, "
        f"signal: {case.signal.label}",
        f"The most regulation that breaks or worsens no limit, with a {result.score_kind} score "
        f"of {result.least_score:g} or more and an RMS error up to {result.max_error_pct:g} %:",
    ]
    for arm, offer in (
        (f"With the operator ({result.with_operator.safety})", result.with_operator),
        ("Without the operator", result.without_operator),
    ):
        figure = f"{offer.capacity_kw:,.0f} kW, amplitude {offer.amplitude:g}"
        figure += f", score {offer.score or 0:.3f}, RMS error {offer.rms_error_pct or 0:.1f} %"
        found = "none" if offer.score is None else figure
        lines.append(f"{arm}: {found}")
        if offer.harm_done:
            lines.append(f"  {offer.harm_done}")
        if offer.binding:
            lines.append(f"  limited by {offer.binding.message}")
    return "\n".join(lines)
