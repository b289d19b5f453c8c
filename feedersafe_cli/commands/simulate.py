"""`feedersafe simulate`."""

import gc
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from feedersafe_cli.console import describe, progress_bars, tell
from feedersafe_cli.runs import check_writable, exit_if_stopped, save, stop_on_sigterm
from feedersafe_cli.scenario_options import takes_scenario

if TYPE_CHECKING:
    from simulator.scenario import Scenario

_OBJECTS_PER_COLLECTION = 1_000_000

app = typer.Typer()


@app.command()
@takes_scenario(records=True)
def simulate(
    scenario: "Scenario",
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("run"),
) -> None:
    """Run the control loop in one process, fast."""
    # A run keeps nearly all that it makes, so a search for garbage would find little.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    from feedersafe.native import load_kernels
    from simulator.engine import simulation
    from simulator.setup.case import Case

    case = Case.prepare(scenario)
    with progress_bars() as progress:
        load_kernels(progress, parallel=True)
    tell([*case.notes, *scenario.notes_on_unused_files()])
    check_writable(out)
    stop_on_sigterm()
    with progress_bars() as progress:
        try:
            run = simulation.simulate(case, compare=True, progress=progress, parallel=True)
        except simulation.Stopped as stopped:
            run = stopped.run
    tell(run.notes[len(case.notes) :])
    save(run, out)
    print(describe(run.summary))
    print(f"Report: {out / 'report.html'}")
    exit_if_stopped(run, out)
