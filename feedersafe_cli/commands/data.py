"""`feedersafe data`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from feedersafe.errors import RunError
from feedersafe_cli.runs import say

app = typer.Typer(name="data", help="Get a real feeder and a real signal.", no_args_is_help=True)

_OUT = typer.Option(help="The folder for the files.  [default: `data` in feedersafe's cache]")
_MIRROR = typer.Option(
    metavar="URL",
    envvar="FEEDERSAFE_MIRROR",
    help="A server to ask in place of GitHub, with files at OWNER/REPOSITORY/COMMIT/PATH.",
)


@app.command()
def fetch(
    out: Annotated[Path | None, _OUT] = None, mirror: Annotated[str | None, _MIRROR] = None
) -> None:
    """Download the paper's feeder and a day of PJM's RegD, and print a command that runs them."""
    from feedersafe.system import cache, public_data

    folder, failures = out or cache.root() / "data", []
    files = public_data.FEEDER, public_data.SIGNAL
    for file in files:
        try:
            new = public_data.fetch(file, folder, mirror or public_data.GITHUB)
        except RunError as error:
            failures.append(str(error))
        else:
            say(f"{'Downloaded' if new else 'Found'} {folder / file.name}: {file.what}")
    if failures:
        raise RunError("\n".join([*failures, "Then run this command again, to check the files."]))
    feeder, signal = (shlex.quote(str(folder / file.name)) for file in files)
    say("The hashes are right. This simulates the hour from 13:00:\n")
    print(f"feedersafe simulate --feeder {feeder} --signal {signal} --start 13:00 --out run")
