"""Structured logs on standard error: JSON lines for machines, `key=value` at a terminal.

Log through the standard library, with a fixed message and the facts as fields:

    log.warning("signal is stale", extra={"age_s": 12})
"""

import json
import logging
import math
import os
import re
import sys
from datetime import UTC, datetime
from typing import Literal

from feedersafe.errors import InputError
from feedersafe.inputs.reporting import tell_instead

LogFormat = Literal["auto", "json", "text"]

MAX_REPEATS = 20
REPEAT_WINDOW_S = 10.0
_MAX_KINDS = 1000
_MAX_TEXT = 2000
_LEVELS = ("debug", "info", "warning", "error")
_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime", "taskName"}
_SECRET_NAME = re.compile("password|secret|token|credential", re.IGNORECASE)
_URL_LOGIN = re.compile(r"(?<=://)[^/\s]*@")


class _Formatter(logging.Formatter):
    def __init__(self, party: str, as_json: bool) -> None:
        super().__init__()
        self._party = party
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, event = record.levelname.lower(), _clean(record.getMessage())
        fields = {
            name: "[hidden]" if _SECRET_NAME.search(name) else _clean(value)
            for name, value in vars(record).items()
            if name not in _STANDARD
        }
        if record.exc_info:
            fields["exception"] = _URL_LOGIN.sub("", self.formatException(record.exc_info))
        if self._as_json:
            head = {"time": time, "level": level, "party": self._party, "event": event}
            return json.dumps(head | {k: v for k, v in fields.items() if k not in head})
        # Escaped as JSON, a client's text can neither forge a line nor steer the terminal.
        pairs = "".join(f" {name}={json.dumps(value)}" for name, value in fields.items())
        return f"{time[11:19]}Z {level:7} {self._party}: {json.dumps(event)[1:-1]}{pairs}"


class _Throttle(logging.Filter):
    """Keeps a flood of one message from filling the disk, and says how many were left out."""

    def __init__(self) -> None:
        super().__init__()
        self._windows: dict[tuple[str, str], tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        kind = (record.name, str(record.msg))
        start, count = self._windows.get(kind, (record.created, 0))
        if not 0 <= record.created - start < REPEAT_WINDOW_S:
            if count > MAX_REPEATS:
                record.left_out = count - MAX_REPEATS
            start, count = record.created, 0
        if len(self._windows) >= _MAX_KINDS:
            self._windows.clear()
        self._windows[kind] = (start, count + 1)
        return count < MAX_REPEATS


def configure_logs(party: str, level: str | None = None, style: LogFormat = "auto") -> None:
    """Send every log of this process to standard error.

    What the caller leaves open is taken from FEEDERSAFE_LOG_LEVEL and FEEDERSAFE_LOG_FORMAT.
    """
    level = _choice("LEVEL", level, "info", _LEVELS)
    chosen = _choice("FORMAT", None if style == "auto" else style, "auto", ("auto", "json", "text"))
    as_json = chosen == "json" or (chosen == "auto" and not sys.stderr.isatty())
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(party, as_json))
    handler.addFilter(_Throttle())
    logging.basicConfig(level=level.upper(), handlers=[handler], force=True)
    tell_instead(lambda lines: logging.info("read a file", extra={"reading": lines[0]}))


def _choice(name: str, given: str | None, default: str, allowed: tuple[str, ...]) -> str:
    variable = f"FEEDERSAFE_LOG_{name}"
    value = (given or os.environ.get(variable) or default).strip().lower()
    if value not in allowed:
        setting = f"the log {name.lower()}" if given else variable
        raise InputError(f"{setting} should be one of {', '.join(allowed)}")
    return value


def _clean(value: object) -> object:
    """A value that JSON can hold, of bounded size, with no login in a URL."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if value is None or isinstance(value, int):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, list | tuple):
        return [_clean(item) for item in value[:100]]
    return _URL_LOGIN.sub("", str(value))[:_MAX_TEXT]
