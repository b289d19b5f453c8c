"""The product itself, which runs in an environment of its own."""

import os
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path
from signal import SIGKILL

ROOT = Path(__file__).parents[2]
PYTHON = os.environ.get("FEEDERSAFE_PYTHON", str(ROOT / ".venv/bin/python"))
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT)}


def feedersafe(*arguments, **options):
    command = [PYTHON, "-m", "feedersafe_cli", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=ENVIRONMENT, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@contextmanager
def running(*command, **options):
    """A process, which is ended with all that it has started."""
    options = {"env": ENVIRONMENT, "text": True, "start_new_session": True} | options
    with subprocess.Popen([*map(str, command)], **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(20)
            with suppress(ProcessLookupError):
                os.killpg(process.pid, SIGKILL)
