"""`feedersafe simulate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from feedersafe_cli.console import describe, progress_bars, tell
from feedersafe_cli.runs import check_writable, exit_if_stopped, save, stop_on_sigterm
from feedersafe_cli.scenario_options import takes_scenario

if TYPE_CHECKING:
    from simulator.scenario import Scenario

app = typer.Typer()


@app.command()
@takes_scenario()
def simulate(
    scenario: "Scenario",
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("run"),
) -> None:
    """Run the control loop in one process, fast."""
    from simulator.feeders import loading_feeders

    # The feeders are read on another core while this one imports the rest.
    with loading_feeders(scenario) as read_feeders:
        from feedersafe.native import load_cached_kernels, load_kernels
        from simulator import simulation
        from simulator.case import Case
        from simulator.timeline import load_outdoor, load_signal

        signal = load_signal(scenario)
        outdoor_c = load_outdoor(scenario, signal)
        load_cached_kernels()
        feeders = read_feeders()
    with progress_bars() as progress:
        load_kernels(progress)
    case = Case.build(scenario, signal, outdoor_c, feeders)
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
