"""The firmware's files, compiled with mpy-cross, and which MicroPython can run them."""

import re
import subprocess
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import device
from feedersafe.errors import InputError, RunError
from feedersafe.firmware.tools import require
from feedersafe.inputs.text import read_text

#: The first release with the `tls` module.
OLDEST_MICROPYTHON = (1, 23)

SOURCE = Path(device.__file__).parent
LOADER = SOURCE / "main.py"
_NOT_MODULES = ("main.py", "host.py", "cpython.py", "setback.py")


@dataclass(frozen=True)
class Bytecode:
    #: By path within a slot, such as `device/rules.mpy`.
    files: Mapping[str, bytes]

    @property
    def version(self) -> int:
        """The second byte of every `.mpy` file. A board loads its own version and no other."""
        return next(iter(self.files.values()))[1]

    def check_runs_on(self, place: str, release: tuple[int, int], version: int | None) -> None:
        """`version` is that of the bytecode which this MicroPython loads, if it is known."""
        has = f"{place}: has MicroPython {release[0]}.{release[1]}"
        if release < OLDEST_MICROPYTHON:
            major, minor = OLDEST_MICROPYTHON
            raise InputError(f"{has}; the firmware needs {major}.{minor} or later")
        if version == 0:
            raise InputError(f"{has}, built without support for .mpy files; use a standard build")
        if version not in (self.version, None):
            raise InputError(
                f"{has}, which loads bytecode version {version}, but mpy-cross writes version "
                f"{self.version}; run: pip install 'mpy-cross=={release[0]}.{release[1]}.*'"
            )


def loader(water_heater: bool) -> bytes:
    """The board's `main.py`. Every board has the same bytecode, and this says which part runs.

    The choice is made here, since a thermostat has no heap to spare for making it.
    """
    source = LOADER.read_bytes()
    if not water_heater:
        return source
    wiring = b'"device.tank_wiring"'
    return source.replace(b'"device.assembly"', wiring).replace(b" boot()", b" boot(%s)" % wiring)


def module_sources(folder: Path = SOURCE) -> list[Path]:
    """What a board imports. The loader goes on it as source, and the rest is for computers."""
    return sorted(path for path in folder.glob("*.py") if path.name not in _NOT_MODULES)


def version_in(folder: Path = SOURCE) -> int:
    """The `VERSION` of the firmware whose source is in `folder`."""
    path = folder / "__init__.py"
    found = re.search(r"^VERSION = (\d{1,9})\b", read_text(path), re.MULTILINE)
    if not found:
        raise InputError(f"{path}: has no line like VERSION = 3; give a copy of the folder device")
    return int(found[1])


def compile_firmware(folder: Path = SOURCE) -> Bytecode:
    require("mpy_cross")
    with tempfile.TemporaryDirectory() as scratch:
        return Bytecode(
            {
                f"device/{source.stem}.mpy": compile_module(source, Path(scratch) / "module.mpy")
                for source in module_sources(folder)
            }
        )


def compile_module(source: Path, output: Path) -> bytes:
    import mpy_cross

    # The name given with -s appears in tracebacks, in place of this computer's path.
    # -O3 leaves out line numbers, which would take heap in every function that is loaded.
    arguments = ("-O3", "-s", source.name, "-o", str(output), str(source))
    process = mpy_cross.run(*arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    complaint, _ = process.communicate()
    if process.returncode:
        raise RunError(f"{source}: mpy-cross cannot compile it: {complaint.strip()}")
    return output.read_bytes()
