"""Finds MicroPython's unix port, for the tests and the benchmarks."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

OLDEST = (1, 25)
_ADVICE = "run `make micropython` with micromamba or conda installed, or install Debian's package"


def find_micropython():
    """The one that is named, or `make`'s, or the PATH's. A `LookupError` says what to do."""
    ours = [Path(sys.prefix, "micropython", "bin"), Path(sys.executable).parent]
    folders = os.pathsep.join([*map(str, ours), *os.get_exec_path()])
    name = os.environ.get("FEEDERSAFE_MICROPYTHON", "micropython")
    if not (path := shutil.which(name, path=folders)):
        raise LookupError(f"{name} is absent; {_ADVICE}")
    ask = "import sys; print(*sys.implementation.version[:2])"
    version = tuple(map(int, subprocess.check_output([path, "-c", ask]).split()))
    if version < OLDEST:
        raise LookupError("{} is older than {}.{}; {}".format(path, *OLDEST, _ADVICE))
    return str(Path(path).absolute())
