"""JSON files that survive a power cut: each has a spare, and is replaced only by a rename."""

import json
import os

from device import const
from device.schema import SettingsError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

_MAX_FILE_BYTES = const(8192)
_SPARE = const(".good")
_BYTE_ORDER_MARK = const(b"\xef\xbb\xbf")


def read(path: str, check: "Callable[[Any], dict[str, Any]]") -> "dict[str, Any]":
    """One file, checked. A `SettingsError` names the file and the cause."""
    try:
        with open(path, "rb") as file:
            if os.stat(path)[6] > _MAX_FILE_BYTES:
                raise SettingsError(f"is over {_MAX_FILE_BYTES} bytes")
            if file.read(len(_BYTE_ORDER_MARK)) != _BYTE_ORDER_MARK:
                file.seek(0)
            # From the file, since a full heap may have no gap for all of its text.
            given = json.load(file)
        return check(given)
    except SettingsError as error:
        cause = str(error)
    except OSError:
        cause = "cannot be read"
    # Deep nesting exhausts the stack, which is a RuntimeError.
    except (ValueError, RuntimeError) as error:
        cause = "is not JSON in UTF-8: " + str(error)
    raise SettingsError(path + ": " + cause)


def load(path: str, check: "Callable[[Any], dict[str, Any]]") -> "dict[str, Any]":
    """The file, which then becomes the last good one; or else the last good one."""
    try:
        values = read(path, check)
    except SettingsError as error:
        try:
            values = read(path + _SPARE, check)
        except SettingsError:
            raise error
        print(error, "(using the last good settings)")
        return values
    try:
        write(path + _SPARE, values)
    except OSError:
        print(path + _SPARE + ": cannot be written")
    return values


def save(path: str, values: "dict[str, Any]") -> None:
    write(path, values)
    write(path + _SPARE, values)


def write(path: str, values: "dict[str, Any]") -> None:
    """One file, with no spare."""
    try:
        if read(path, lambda given: given) == values:
            return  # Flash wears with every write.
    except SettingsError:
        pass
    replace(path, values)


def replace(path: str, content: "str | dict[str, Any]") -> None:
    with open(path + ".new", "w") as file:
        if isinstance(content, str):
            file.write(content)
        else:
            json.dump(content, file)
    getattr(os, "replace", os.rename)(path + ".new", path)


def text(path: str) -> str:
    """A small file's content, or nothing if it is absent."""
    try:
        with open(path) as file:
            return str(file.read()).strip()
    except (OSError, ValueError):
        return ""
