"""Opening a model's files: finding includes as Windows would, within stated limits."""

import gc
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from feedersafe.errors import InputError
from feedersafe.inputs.text import decode, read_bytes

#: Over all of a model's files, counting a file each time that it is included.
MAX_MODEL_BYTES = 100_000_000
MAX_INCLUDES = 5_000
MAX_DEPTH = 32
MAX_OBJECTS = 1_000_000


class Place(NamedTuple):
    path: Path
    line: int

    def __str__(self) -> str:
        return f"{self.path}:{self.line}"

    def error(self, cause: str) -> InputError:
        return InputError(f"{self}: {cause}")


def shown(text: str, limit: int = 60) -> str:
    """A user's text, cut short and made safe to print."""
    text = "".join(c if c.isprintable() else "?" for c in " ".join(text[: 4 * limit].split()))
    return text if len(text) <= limit else text[: limit - 3] + "..."


@contextmanager
def collector_paused() -> Iterator[None]:
    """A model is many objects and no garbage, so looking for it only makes large ones slow."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Sources:
    """The files of one model. It refuses include cycles and models that are too large."""

    def __init__(self) -> None:
        self._open: list[Path] = []
        self._bytes = 0
        self._files = 0

    @contextmanager
    def open(self, path: Path, included_at: Place | None = None) -> Iterator[str]:
        where = included_at or path
        real = Path(os.path.realpath(path))
        if real in self._open:
            chain = " -> ".join(p.name for p in [*self._open[self._open.index(real) :], real])
            raise InputError(f"{where}: include cycle: {chain}. Remove one of these includes")
        self._files += 1
        if len(self._open) >= MAX_DEPTH or self._files > MAX_INCLUDES:
            raise InputError(
                f"{where}: too many includes: the limit is {MAX_INCLUDES:,} files, {MAX_DEPTH} deep"
            )
        if _is_file(real):
            self.charge(real.stat().st_size, where)
        elif os.path.exists(real):  # noqa: PTH110 (Path.exists raises on an overlong name)
            raise InputError(f"{path}: is not a regular file. Name the model's main file")
        data = read_bytes(path, max_bytes=MAX_MODEL_BYTES)
        # Some converters end a line with a stray zero byte. In UTF-16, zeros come at once.
        text = decode(data if 0 in data[:4] else re.sub(rb"\0(?=[\r\n])", b"", data), path)
        self._open.append(real)
        try:
            yield text
        finally:
            self._open.pop()

    def charge(self, size: int, where: object) -> None:
        """Count text towards the limit, whether it was read or made by a macro."""
        self._bytes += size
        if self._bytes > MAX_MODEL_BYTES:
            raise InputError(
                f"{where}: the model is too large: the limit is {MAX_MODEL_BYTES // 10**6} MB"
                " with all its includes"
            )


def find_file(name: str, *folders: Path) -> Path | None:
    """The file that `name` means, whatever its slashes and letter case.

    An absolute path from another machine is matched by its longest tail that exists here.
    """
    written = name.strip().replace("\\", "/")
    parts = [part for part in written.split("/") if part not in ("", ".")]
    if not parts or "\0" in written or len(written) > 4096:
        return None
    candidates = [(folder, parts) for folder in folders]
    if written.startswith("/") or parts[0].endswith(":"):
        tails = [parts[start:] for start in range(len(parts))]
        candidates = [(Path("/"), parts), *((f, tail) for tail in tails for f in folders)]
    for folder, steps in candidates:
        found = _walk(folder, steps)
        if found and _is_file(found):
            return found
    return None


def require_file(name: str, place: Place, *folders: Path) -> Path:
    found = find_file(name, *folders)
    if found is None:
        raise place.error(f"{shown(name, 200)!r} is not a file in {folders[0]}. Correct the name")
    return found


def _is_file(path: Path) -> bool:
    return os.path.isfile(path)  # noqa: PTH113 (Path.is_file raises on an overlong name)


def _walk(folder: Path, steps: list[str]) -> Path | None:
    for step in steps:
        try:
            if not (folder / step).exists():
                step = min(p.name for p in folder.iterdir() if p.name.lower() == step.lower())
        except (OSError, ValueError):
            return None
        folder = folder / step
    return folder
