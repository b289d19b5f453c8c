"""`feedersafe demo`."""

from pathlib import Path
from typing import Annotated

import typer

from feedersafe_cli.console import describe, progress_bars
from feedersafe_cli.runs import check_writable, exit_if_stopped, parse_speed, save, say

app = typer.Typer()

_SPEED = typer.Option(metavar="N|max", help="Times real time. Try 10 to watch the dashboards.")
_LISTED = 3


@app.command()
def demo(
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("demo-run"),
    speed: Annotated[str, _SPEED] = "max",
) -> None:
    """Show it all over MQTT on built-in inputs: without the operator, then with it."""
    from simulator.live.demo import MINUTES, run_demo
    from simulator.live.session import LiveOptions

    options = LiveOptions(parse_speed(speed), tell=say)
    check_writable(out)
    say(f"Running {MINUTES:g} minutes of the built-in feeder and a synthetic signal, twice.")
    with progress_bars() as progress:
        run = run_demo(options, progress)
    save(run, out)
    if (exposed := run.summary["violations_without_safety"]) is not None:
        print(f"Without the operator\nViolations caused by control: {len(exposed) or 'none'}")
        for v in exposed[:_LISTED]:
            print(f"  {v['kind']} at {v['element']}: {v['worst']:.4f} at worst")
        if len(exposed) > _LISTED:
            print(f"  and {len(exposed) - _LISTED} more")
        print("\nWith the operator")
    print(describe(run.summary))
    print(f"\nReport: {out / 'report.html'}")
    exit_if_stopped(run, out)
