"""Arrays kept on disk between runs. Losing the cache, or any part of it, costs only time."""

import contextlib
import hashlib
import io
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feedersafe.errors import InputError
from feedersafe.system.files import write_atomic

Arrays = Mapping[str, NDArray[Any]]

FORMAT_VERSION = 1
_MAX_FILES = 128


def root() -> Path:
    from platformdirs import user_cache_path

    chosen = os.environ.get("FEEDERSAFE_CACHE")
    return Path(chosen) if chosen else user_cache_path("feedersafe", appauthor=False)


def folder() -> Path:
    return root() / "arrays"


def key(*parts: object) -> str:
    """A file name for whatever is made from `parts`."""
    return hashlib.sha256(repr((FORMAT_VERSION, parts)).encode()).hexdigest()[:40] + ".npz"


def load(name: str) -> Arrays | None:
    """The arrays saved under `name`, or None if they are absent, damaged or in another format."""
    try:
        content = (folder() / name).read_bytes()
    except OSError:
        return None
    # The archive's comment is a digest of the rest: compiled code trusts these arrays blindly.
    if content[-64:] != digest(content[:-64]):
        return None
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        arrays = dict(archive)
    return arrays if arrays.pop("format_version", None) == FORMAT_VERSION else None


def save(name: str, arrays: Arrays) -> None:
    buffer = io.BytesIO()
    named: dict[str, Any] = {**arrays, "format_version": FORMAT_VERSION}
    np.savez(buffer, **named)
    with zipfile.ZipFile(buffer, "a") as archive:
        archive.comment = b"0" * 64
    body = buffer.getvalue()[:-64]
    with contextlib.suppress(InputError, OSError):
        write_atomic(folder() / name, body + digest(body), private=True)
        newest_first = sorted(folder().glob("*.npz"), key=lambda path: -path.stat().st_mtime)
        for path in newest_first[_MAX_FILES:]:
            path.unlink()


def digest(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()
