"""`feedersafe fleet` and `feedersafe testbed`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from feedersafe_cli.scenario_options import takes_scenario

if TYPE_CHECKING:
    from simulator.scenario import Scenario

app = typer.Typer()


@app.command()
def fleet(settings: Annotated[Path, typer.Argument(help="A TOML file.")]) -> None:
    """Run an emulated fleet alone, on the wall clock, until SIGTERM."""
    from simulator.live.wall_fleet import serve_fleet

    serve_fleet(settings)


@app.command()
@takes_scenario(without=("as_is",))
def testbed(
    scenario: "Scenario",
    out: Annotated[Path, typer.Option(help="A new folder.")] = Path("testbed"),
) -> None:
    """Write the settings that run each part alone on this machine, with an emulated fleet."""
    from broker.deployment import Deployment
    from broker.settings import BrokerSettings, Node
    from feedersafe.system.processes import free_port
    from simulator.live.testbed_files import FEEDER, check_scenario, write_testbed
    from simulator.setup.case import Case

    # Bad input is found before the folder is made, which must be new.
    check_scenario(scenario)
    Case.prepare(scenario.but(as_is=True))
    broker = BrokerSettings(nodes=(Node(port=free_port()),))
    deployment = Deployment.create(out, broker, [FEEDER], tracker=scenario.tracker)
    tables = write_testbed(deployment, scenario)
    print("Run each of these in a terminal of its own:\n")
    print(f"  feedersafe broker {shlex.quote(str(out))}")
    for program in tables:
        print(f"  feedersafe {program} {shlex.quote(str(out / f'{program}.toml'))}")
    print()
    for program in ("aggregator", "operator"):
        print(f"Dashboard of the {program}: http://127.0.0.1:{tables[program]['web']['port']}/")
