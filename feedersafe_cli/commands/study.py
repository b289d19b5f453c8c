"""`feedersafe study`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from feedersafe_cli.console import progress_bars, tell
from feedersafe_cli.runs import hired_workers, resumable
from feedersafe_cli.scenario_options import takes_scenario
from feedersafe_cli.tables import aligned

if TYPE_CHECKING:
    from simulator.scenario import Scenario

app = typer.Typer()

_KEY = """Means over the trials, with the paper's figures in brackets. Devices: ever under safety
control. Restricted: of device-time. Violations: constraints broken by control, per trial.
Worsened: violations that stand with no control too, whose harm control raised by over a tenth.
By distance: sets picked as in the paper's Appendix A. By effect: by feedersafe's search."""


@app.command()
@takes_scenario(without=("tracker", "safety", "sets", "comm"))
def study(
    scenario: "Scenario",
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("study"),
    trials: Annotated[int, typer.Option(min=1, help="Consecutive periods from --start.")] = 10,
    tracker: Annotated[
        list[str] | None,
        typer.Option(metavar="pi|aggregate|stack", help="Only this tracker. Repeatable."),
    ] = None,
    safety: Annotated[
        list[str] | None,
        typer.Option(
            metavar="paper|none|block|mode-count|online",
            help="Only this safety controller; `paper` is each tracker's own in the paper. "
            "Repeatable.  [default: paper, online, none]",
        ),
    ] = None,
    sets: Annotated[
        str | None,
        typer.Option(metavar="effect|distance", help="Only sets picked so.  [default: both]"),
    ] = None,
    comm: Annotated[
        bool | None,
        typer.Option("--comm/--no-comm", help="Only with, or only without, communication."),
    ] = None,
    show: Annotated[
        int | None,
        typer.Option(help="The trial that the report plots; 0 for none.  [default: the hardest]"),
    ] = None,
    restart: Annotated[
        bool, typer.Option("--restart", help="Discard the results that are in the folder.")
    ] = False,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Local processes.  [default: one per core]")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run the trials on this Dask cluster.")
    ] = None,
) -> None:
    """Make the paper's table: every strategy, with and without communication, over many trials."""
    from simulator.study import choose_variants, run_study

    hired = hired_workers(workers, scheduler)
    in_file = scenario.model_fields_set
    variants = choose_variants(
        tracker or ([scenario.tracker] if "tracker" in in_file else []),
        safety or ([scenario.safety] if "safety" in in_file else []),
        scenario.comm if comm is None and "comm" in in_file else comm,
        [sets] if sets else [scenario.sets] if "sets" in in_file else [],
    )
    with resumable(out, restart), progress_bars() as progress, hired as pool:
        found = run_study(
            scenario,
            out,
            trials,
            variants=variants,
            show=show,
            restart=restart,
            workers=pool,
            progress=progress,
        )
    tell(found.notes)
    print(
        f"{found.title}\n\n{aligned(*found.table(), text_columns=4)}\n\n{_KEY}\n{found.harm_note}"
    )
    print(f"Every trial: {out / 'study.csv'}\nReport: {out / 'report.html'}")
