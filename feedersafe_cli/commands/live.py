"""`feedersafe live` and `feedersafe demo`: runs over MQTT."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from feedersafe_cli.console import describe, describe_added, progress_bars, tell
from feedersafe_cli.runs import check_writable, exit_if_stopped, parse_speed, save, say
from feedersafe_cli.scenario_options import takes_scenario

if TYPE_CHECKING:
    from simulator.scenario import Scenario

app = typer.Typer()

_SPEED = typer.Option(metavar="N|max", help="Times real time.  [default: max; 1 with a board]")
_BROKER = typer.Option(
    metavar="URL",
    help="A broker that is running: its URL, a credential file for it, or its deployment's "
    "folder.  [default: start one]",
)
_BOARD = typer.Option(metavar="HOUSE", help="Leave this house to a real board. Repeatable.")
_DEMO_SPEED = typer.Option(metavar="N|max", help="Times real time. Try 10 to watch the dashboards.")


@app.command()
@takes_scenario(records=True)
def live(
    scenario: "Scenario",
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("run"),
    speed: Annotated[str | None, _SPEED] = None,
    broker: Annotated[str | None, _BROKER] = None,
    board: Annotated[list[str] | None, _BOARD] = None,
) -> None:
    """Run the control loop over MQTT: a broker, the servers, and the firmware in every house."""
    from feedersafe.errors import InputError
    from simulator.live.session import LiveOptions, run_live
    from simulator.setup.case import Case

    times = parse_speed(speed or ("1" if board else "max"))
    if board and times is None:
        raise InputError("nothing waits for a board, so --board needs a number for --speed")
    case = Case.prepare(scenario)
    tell([*case.notes, *scenario.notes_on_unused_files()])
    check_writable(out)
    options = LiveOptions(times, broker, tuple(board or ()), out, say)
    with progress_bars() as progress:
        run = run_live(case, options, progress)
    tell(run.notes[len(case.notes) :])
    save(run, out)
    print(describe(run.summary))
    print(f"Report: {out / 'report.html'}")
    exit_if_stopped(run, out)


@app.command()
def demo(
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("demo-run"),
    speed: Annotated[str, _DEMO_SPEED] = "max",
) -> None:
    """Show it all over MQTT on built-in inputs: without the operator, then with it."""
    from simulator.engine.limit_results import added_by_control, limit_results
    from simulator.live.demo import MINUTES, run_demo
    from simulator.live.session import LiveOptions

    options = LiveOptions(parse_speed(speed), tell=say)
    check_writable(out)
    say(f"Running {MINUTES:g} minutes of the built-in feeder and a synthetic signal, twice.")
    with progress_bars() as progress:
        run = run_demo(options, progress)
    save(run, out)
    if run.unprotected and run.recording.ticks:
        added = added_by_control(limit_results(run.case, run.unprotected, run.uncontrolled))
        exposed = [result.as_dict() for result in added]
        print("Without the operator", *describe_added(exposed), sep="\n")
        print("\nWith the operator")
    print(describe(run.summary))
    print(f"\nReport: {out / 'report.html'}")
    exit_if_stopped(run, out)
