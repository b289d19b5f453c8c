"""Running OpenDSS on a user's model in a process of its own.

Some malformed models crash OpenDSS outright, or keep it busy for ever. Here they cost a child
process, and the user is told which line it was working on.
"""

import gc
import os
import pickle
import subprocess
import sys
import tempfile
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import numpy as np

from feedersafe.errors import InputError, RunError
from feedersafe.feeder.draft import Draft
from feedersafe.feeder.opendss.reader import build
from feedersafe.feeder.opendss.script import Script
from feedersafe.system import cache

#: The time that OpenDSS gets: far more than it needs, even on a busy machine.
TIME_LIMIT_S = 30.0
_EXTRA_S_PER_COMMAND = 0.005
_STEP = b"\nstep "


def read_opendss(path: Path) -> Draft:
    """The files are read every time. What OpenDSS makes of the same commands is kept."""
    script = Script(path)
    objects = script.objects
    given = script.name, script.coordinates, script.notes.lines(), objects.followed
    commands = [(each.text, str(each.place)) for each in objects.commands]
    name = cache.key("draft", _code_version(), commands, cache.digest(pickle.dumps(given)))
    if kept := cache.load(name):
        draft: Draft = pickle.loads(kept["draft"].tobytes())
        return draft
    draft = build_apart(script)
    cache.save(name, {"draft": np.frombuffer(pickle.dumps(draft), np.uint8)})
    return draft


def _code_version() -> str:
    package = Path(__file__).parents[1]
    sources = sorted([*package.glob("*.py"), *package.glob("opendss/*.py")])
    return cache.key(version("opendssdirect.py"), [each.read_bytes() for each in sources])


def build_apart(script: Script) -> Draft:
    limit_s = TIME_LIMIT_S + _EXTRA_S_PER_COMMAND * len(script.objects.commands)
    command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"]
    search_path = os.pathsep.join(str(Path(folder).absolute()) for folder in sys.path if folder)
    with tempfile.TemporaryDirectory(prefix="feedersafe-") as empty_folder:
        try:
            child = subprocess.run(
                command,
                input=pickle.dumps(script),
                capture_output=True,
                timeout=limit_s,
                cwd=empty_folder,
                env=os.environ | {"PYTHONPATH": search_path, "OPENBLAS_NUM_THREADS": "1"},
            )
        except subprocess.TimeoutExpired as late:
            raise _failure(script, late.stderr or b"", f"did not end in {limit_s:.0f} s") from None
    if child.returncode == 0:
        result: Draft | InputError = pickle.loads(child.stdout)
        if isinstance(result, InputError):
            raise result
        return result
    if _STEP not in child.stderr or b"Traceback" in child.stderr:
        last_line = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise RunError(f"{script.path}: could not be read with OpenDSS: {last_line}")
    raise _failure(script, child.stderr, "crashed")


def _failure(script: Script, log: bytes, what: str) -> InputError:
    commands = script.objects.commands
    digits = log.rpartition(_STEP)[2].partition(b"\n")[0]
    step = int(digits) if digits.isdigit() else len(commands)
    if step < len(commands) and commands[step].text.startswith(("New", "Edit", "Set")):
        return commands[step].place.error(f"OpenDSS {what} on this line. Check its values")
    where = commands[step].place if step < len(commands) else script.path
    return InputError(
        f"{where}: OpenDSS {what} solving this model. Look for an object that is connected to"
        " nothing, has no impedance, or lacks the element that it should watch"
    )


def serve() -> None:
    """The child's side: a script in, and a draft or an error out."""
    with suppress(ImportError):  # Windows has no core files to prevent.
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    gc.disable()
    # OpenDSS prints now and then, so the answer needs standard output to itself.
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)
        result: Draft | InputError
        try:
            result = build(pickle.load(sys.stdin.buffer), _announce)
        except InputError as error:
            result = error
        pickle.dump(result, answer)


def _announce(step: int) -> None:
    os.write(2, b"%s%d\n" % (_STEP, step))
