"""`feedersafe tune` and `feedersafe identify`: fitting the broadcast trackers to a fleet."""

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from feedersafe.errors import InputError
from feedersafe_cli.console import progress_bars, tell
from feedersafe_cli.scenario_options import takes_scenario
from feedersafe_cli.tables import aligned

if TYPE_CHECKING:
    from simulator.scenario import Scenario
    from simulator.tuning.gains import Tuning

app = typer.Typer()

TEST_HOURS = "2020-07-16T10:00/2020-07-16T20:00"
_CONTROL = ("tracker", "safety", "sets", "comm", "gains", "coords")
_SIGNAL = ("signal", "start", "column", "sheet", "date_order", "full_scale", "max_gap_s")


@app.command()
@takes_scenario(without=_CONTROL)
def tune(
    scenario: "Scenario",
    out: Annotated[Path, typer.Option(help="The file for the gains.")] = Path("gains.toml"),
    trials: Annotated[int, typer.Option(min=1, help="Consecutive periods to tune on.")] = 8,
    hold_out: Annotated[
        str, typer.Option(metavar="START/END|none", help="Test hours, which no trial may touch.")
    ] = TEST_HOURS,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Processes.  [default: one per core]")
    ] = None,
) -> None:
    """Find the gains of `pi` and `aggregate` for each blocking level, and save them."""
    from feedersafe.system.workers import local_processes
    from simulator.tuning import gains as tuning

    held_out, out = _period(hold_out), _file_in(out, "gains.toml")
    with progress_bars() as progress, local_processes(workers) as pool:
        found = tuning.tune(scenario, trials, held_out=held_out, workers=pool, progress=progress)
    tell(found.notes)
    print(f"Tuned on {found.gains.source}\n\n{_table(found)}\n")
    found.gains.save(out)
    print(f"Saved {out}. Use it with --gains.")


@app.command()
@takes_scenario(without=(*_CONTROL, *_SIGNAL, "amplitude", "transitions"))
def identify(
    scenario: "Scenario",
    out: Annotated[Path, typer.Option(help="The file for A_s.")] = Path("transitions.toml"),
    history: Annotated[
        Path | None, typer.Option(help="A CSV of real thermostats, in place of simulated ones.")
    ] = None,
    outdoor: Annotated[
        list[float] | None,
        typer.Option(
            metavar="CELSIUS",
            min=-20,
            max=60,
            help="An outdoor temperature to simulate, in °C. Repeatable.  "
            "[default: the scenario's, and 4 °C either side]",
        ),
    ] = None,
) -> None:
    """Count how plain thermostats move between bins, and save the result for `aggregate`."""
    import math

    from simulator.setup.case import Case
    from simulator.tuning import identification

    world, out = scenario.conditions, _file_in(out, "transitions.toml")
    if history is not None and outdoor:
        raise InputError("--outdoor is for simulated houses; --history has its own outdoor_c")
    if any(map(math.isnan, outdoor or ())):
        raise InputError("--outdoor should be a number")
    if history is not None:
        saved, notes = identification.identify_recorded(
            history, scenario.intervals, world.lockout_s
        )
    else:
        case = Case.prepare(scenario)
        outdoor = outdoor or [world.outdoor_c + change_c for change_c in (-4, 0, 4)]
        with progress_bars() as progress:
            saved, notes = identification.identify_simulated(case, outdoor, progress)
    tell(notes)
    saved.save(out)
    temperatures = ", ".join(f"{one.outdoor_c:g}" for one in saved.identified)
    print(f"Identified {4 * saved.intervals} bins at {temperatures} °C from {saved.source}")
    print(f"Saved {out}. Use it with --transitions.")


def _file_in(out: Path, name: str) -> Path:
    """Other commands take a folder for --out, so one is taken here too."""
    return out / name if out.is_dir() else out


def _period(text: str) -> tuple[datetime, datetime] | None:
    if text.lower() == "none":
        return None
    try:
        begins, ends = (datetime.fromisoformat(t).replace(tzinfo=None) for t in text.split("/"))
        if begins < ends:
            return begins, ends
    except ValueError:
        pass
    raise InputError(f"--hold-out {text}: expected `none`, or a start and an end: {TEST_HOURS}")


def _table(found: "Tuning") -> str:
    levels = {int(level.blocked_pct): level for level in found.gains.comm}
    rows = [
        (
            "no comm." if level is None else f"{level} %",
            f"{gains.pi_gain:g}",
            f"{gains.pi_integral_s:g}",
            f"{found.errors_pct['pi', level]:.2f}",
            f"{gains.aggregate_gain:g}",
            f"{found.errors_pct['aggregate', level]:.2f}",
        )
        for level, gains in (*levels.items(), (None, found.gains.no_comm))
    ]
    headings = ("blocked", "pi_gain", "pi_integral_s", "RMS %", "aggregate_gain", "RMS %")
    return aligned(headings, rows)
