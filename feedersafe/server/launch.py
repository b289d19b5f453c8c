"""Starting a server as `python -m`, which is how a simulation starts the ones that it needs."""

import pickle
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from feedersafe.errors import FeedersafeError, InputError

#: The parent process writes to standard input what a settings file cannot hold, such as a feeder
#: with the paper's changes. It is a pickle, so no setting and no file can stand in for this option.
HANDOVER = "--handover"


def ignore_hangups() -> None:
    """A request to reload must not end a server that is still starting."""
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)


def launch(serve: Callable[[Path, Any], None]) -> None:
    """Call `serve` with the settings file and the handover, or None."""
    ignore_hangups()
    arguments = sys.argv[1:]
    try:
        if not arguments or arguments[1:] not in ([], [HANDOVER]):
            raise InputError("expected the path of one settings file")
        serve(Path(arguments[0]), pickle.load(sys.stdin.buffer) if arguments[1:] else None)
    except FeedersafeError as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
