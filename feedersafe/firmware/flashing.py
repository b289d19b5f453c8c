"""Installs or updates the firmware over a serial port.

The files go to a folder that the loader never reads. The board checks their hashes, imports them,
and has them check its settings. Only then do they become its other slot; see `on_board.py`.
"""

import hashlib
import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from device.pins import family
from feedersafe.errors import InputError, RunError
from feedersafe.firmware import on_board
from feedersafe.firmware.bytecode import LOADER, Bytecode, compile_firmware, loader
from feedersafe.firmware.pins import check_pins
from feedersafe.firmware.settings_file import FILE_NAME, date_file, encode_settings
from feedersafe.firmware.tools import require

NO_SETTINGS = (
    "the board has no settings, so it will drive no pin; "
    "add them with `feedersafe device flash --settings`"
)

_GREETING_S = 20
_COPY_S = 300
_RESET_S = 10


class Remote:
    """A board, through mpremote's command line, since its Python API is not yet stable."""

    def __init__(self, port: str) -> None:
        require("mpremote")
        _check_port(port)
        self.port = port

    def call(self, function: str, timeout_s: float, *, copy: Path | None = None) -> dict[str, Any]:
        """Copy a folder to the board's root, then run a function of `on_board` for its report."""
        commands = ["cp", "-r", "-f", str(copy), ":", "+"] if copy else []
        commands += ["run", on_board.__file__, "exec", f"{function}()"]
        output = self._run(commands, timeout_s)
        report = re.search(re.escape(on_board.MARK) + r"(\{.*\})", output)
        if report is None:
            raise RunError(_last_words(output))
        try:
            return dict(json.loads(report[1]))
        except ValueError:
            raise RunError("its answer was garbled") from None

    def reset(self, timeout_s: float) -> None:
        self._run(["reset"], timeout_s)

    def _run(self, commands: list[str], timeout_s: float) -> str:
        # "port:" keeps mpremote from choosing a board itself, and "resume" from a soft reset.
        start = [sys.executable, "-P", "-m", "mpremote", "connect", f"port:{self.port}", "resume"]
        try:
            done = subprocess.run(
                [*start, *commands],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                timeout=timeout_s,
                check=False,
            )
        except subprocess.TimeoutExpired:
            raise RunError(f"no answer within {timeout_s:g} s") from None
        return done.stdout.decode(errors="replace")


def _check_port(port: str) -> None:
    if os.name != "posix":
        return
    if not Path(port).is_char_device():
        raise InputError(f"{port}: is not a serial port; `mpremote connect list` shows them")
    if not os.access(port, os.R_OK | os.W_OK):
        raise InputError(f"{port}: you may not use it; join the group that owns it, often dialout")


def _last_words(output: str) -> str:
    line = output.strip().rpartition("\n")[2].strip()
    if line.endswith(("OSError: 28", "ENOSPC", "No space left on device.")):
        return "its filesystem is full"
    # Quoted bytes may be the board's echo of a password.
    line = re.split(r"\bb['\"]", line)[0]
    return re.sub(r"^(mpremote|[\w.]+\.\w+): ", "", line).rstrip(": .") or "no answer"


@dataclass(frozen=True)
class Flashed:
    slot: str
    notes: tuple[str, ...]


def flash(
    port: str,
    settings: Mapping[str, Any] | None = None,
    say: Callable[[str], object] = lambda line: None,
) -> Flashed:
    """Without `settings` the board keeps its own. However this ends, the board is restarted."""
    require("mpy_cross", "mpremote")
    remote = Remote(port)
    bytecode = compile_firmware()
    board = _greet(remote)
    try:
        bytecode.check_runs_on(port, tuple(board["release"]), board["bytecode"])
        if settings is not None:
            check_pins(settings, board["machine"])
        files = _files(bytecode, settings, board["water_heater"])
        say(f"Copying {len(files)} files, {sum(map(len, files.values())):,} bytes, to {port}")
        outcome = _install(remote, files)
    finally:
        # Its thermostat has stopped. If the board is out of reach, its watchdog does this instead.
        with suppress(RunError):
            remote.reset(_RESET_S)
    return Flashed(outcome["slot"], _notes(board, outcome))


def _greet(remote: Remote) -> dict[str, Any]:
    # Opening the port restarts some boards, which then miss the first Ctrl-C.
    with suppress(RunError):
        return remote.call("prepare", _GREETING_S)
    try:
        return remote.call("prepare", _GREETING_S)
    except RunError as error:
        raise RunError(
            f"{remote.port}: MicroPython does not answer ({error}); close other programs that "
            "use the port, or start a bare board with `feedersafe device image`"
        ) from None


def _files(
    bytecode: Bytecode, settings: Mapping[str, Any] | None, was_water_heater: bool
) -> dict[str, bytes]:
    water_heater = was_water_heater if settings is None else "kind" in settings
    files = {**bytecode.files, LOADER.name: loader(water_heater), **date_file()}
    if settings is not None:
        files[FILE_NAME] = encode_settings(settings)
    return files


def _install(remote: Remote, files: Mapping[str, bytes]) -> dict[str, Any]:
    manifest = {path: hashlib.sha256(content).hexdigest() for path, content in files.items()}
    # Passwords travel in a file, in a folder that only its owner can open.
    with tempfile.TemporaryDirectory() as scratch:
        stage = Path(scratch) / on_board.STAGE
        for path, content in {**files, on_board.MANIFEST: json.dumps(manifest).encode()}.items():
            (stage / path).parent.mkdir(parents=True, exist_ok=True)
            (stage / path).write_bytes(content)
        try:
            outcome = remote.call("install", _COPY_S, copy=stage)
        except RunError as error:
            raise RunError(
                f"{remote.port}: the update was cut short ({error}). "
                "Any firmware that the board had is still whole; run this again"
            ) from None
    if "refused" in outcome:
        raise RunError(f"{remote.port}: the board keeps what it had: {outcome['refused']}")
    return outcome


def _notes(board: Mapping[str, Any], outcome: Mapping[str, Any]) -> tuple[str, ...]:
    notes = []
    if board["platform"] != "esp32":
        notes.append(f"the firmware is written for the ESP32, and this is {board['platform']}")
    elif family(board["machine"]) is None:
        notes.append(f"the pins were not checked, since this chip is unknown: {board['machine']}")
    if outcome["kept_main"]:
        notes.append(f"the board's own main.py is kept as {on_board.KEPT_MAIN}")
    if not outcome["has_settings"]:
        notes.append(NO_SETTINGS)
    return tuple(notes)
