"""The command tree, and how errors end the program.

Command modules import the libraries they need inside their functions, so that `--help` is quick.
"""

import gc
import importlib
import io
import os
import pkgutil
import sys

import typer

import feedersafe_cli.commands
from feedersafe import __version__
from feedersafe.errors import FeedersafeError, InputError
from feedersafe.inputs.reporting import listening
from feedersafe_cli.console import progress_bars, tell
from feedersafe_cli.help_pages import GroupedCommands, lay_out

_OBJECTS_PER_COLLECTION = 50_000
_POSIX_MODULES = ("fcntl", "pwd", "resource")

app = typer.Typer(
    cls=GroupedCommands,
    help="Network-safe control of air conditioners for grid regulation.",
    epilog="`feedersafe COMMAND --help` gives a command's options.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

for _module in pkgutil.iter_modules(feedersafe_cli.commands.__path__):
    app.add_typer(lay_out(importlib.import_module(f"feedersafe_cli.commands.{_module.name}").app))


@app.callback(invoke_without_command=True)
def _options(
    context: typer.Context,
    version: bool = typer.Option(False, "--version", help="Show the version."),
) -> None:
    if version:
        print(f"feedersafe {__version__}")
        raise typer.Exit
    context.with_resource(listening(tell, progress_bars))


def main() -> None:
    # The matrices are small: BLAS's threads would only slow the start and take cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and feeders make many objects and little garbage, so look for it less often.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal cannot show must not end a finished run in a traceback.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="feedersafe")
    except FeedersafeError as error:
        print(f"feedersafe: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except ModuleNotFoundError as error:
        if error.name not in _POSIX_MODULES:
            raise
        sys.exit(
            "feedersafe: the broker and the servers do not run on Windows; use Linux or WSL. "
            "simulate, feeder, signal, score, capacity, review, season and study need neither"
        )
    finally:
        # On its way out, Python would search every object for garbage several times.
        gc.freeze()
