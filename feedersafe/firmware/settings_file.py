"""A board's `settings.json`, as a computer reads, checks and writes it."""

import json
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from device.settings import SettingsError, check
from device.timesync import DATE_FILE
from feedersafe.errors import InputError
from feedersafe.inputs.text import garbled, quoted, read_text
from feedersafe.server.credentials import Address

FILE_NAME = "settings.json"

_MAX_BYTES = 100_000
_MAX_SSID_BYTES = 32
_DAY_S = 86_400


def read_settings(path: Path) -> dict[str, Any]:
    """The settings in a file, or in a folder that `device provision` made. They are checked."""
    file = path / FILE_NAME if path.is_dir() else path
    text = read_text(file, max_bytes=_MAX_BYTES)
    try:
        if cause := garbled(text):
            raise SettingsError(cause)
        values: dict[str, Any] = json.loads(text, object_pairs_hook=_without_repeats)
        check_settings(values)
    except json.JSONDecodeError as error:
        raise InputError(f"{file}:{error.lineno}: is not valid JSON: {error.msg}") from None
    except RecursionError:
        raise InputError(f"{file}: is nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{file}: {error}") from None
    return values


def check_settings(values: Mapping[str, Any]) -> None:
    """Raises `SettingsError` for what the firmware would refuse, or could not use."""
    wifi = check(values)["wifi"]
    try:
        encode_settings(values)
    except UnicodeEncodeError:
        raise SettingsError("a setting holds text that is not valid Unicode") from None
    if wifi and len(wifi["ssid"].encode()) > _MAX_SSID_BYTES:
        raise SettingsError(f"wifi.ssid must be at most {_MAX_SSID_BYTES} bytes in UTF-8")


def encode_settings(values: Mapping[str, Any]) -> bytes:
    # MicroPython does not join the two \u escapes that would stand for an emoji.
    return (json.dumps(values, indent=2, ensure_ascii=False) + "\n").encode()


def fallbacks(addresses: Sequence[Address]) -> str | None:
    """As a board's settings hold them."""
    return " ".join(f"{address.host}:{address.port}" for address in addresses) or None


def date_file() -> dict[str, bytes]:
    """Today, by file name. A board with no time server takes no certificate that ended before."""
    today = {"format_version": 1, "unix_s": int(time.time()) // _DAY_S * _DAY_S}
    return {DATE_FILE: json.dumps(today).encode()}


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in pairs:
        if key in values:
            raise SettingsError(f"{quoted(key)} is set twice; keep one")
        values[key] = value
    return values
