"""An operator's records: its overrides, its dispatchers' commands, and its transformers' hour."""

import json
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from itertools import pairwise
from logging import INFO, WARNING
from pathlib import Path
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from device import wire
from feedersafe.arrays import Floats
from feedersafe.server.state_folder import FORMAT_VERSION, Saved, check_version
from feedersafe.ticks import TICKS_PER_HOUR
from feedersafe.web.dashboard import finite
from operator_server.controller import Alarm, Explanation
from operator_server.operator import Orders

MAX_LOG_BYTES = 50_000_000
#: `overrides.1.jsonl` is the newest of the full logs.
KEPT_LOGS = 9
LOADING_FILE = "transformers.json"
_TRANSFORMER_BYTES = 700
HOLDS = {wire.FREE: "free", wire.NO_ON: "no-on", wire.NO_OFF: "no-off", wire.BLOCKED: "blocked"}
_SWITCHES = {wire.STAY: None, wire.ON: "on", wire.OFF: "off"}

log = logging.getLogger(__name__)


class Cause(NamedTuple):
    """Why a device is held or switched."""

    #: The element whose limit it is for, or else the reason in words.
    text: str
    limit: Explanation | None = None

    def fields(self) -> dict[str, Any]:
        """For the log and for `state.json`."""
        if self.limit is None:
            return {"cause": self.text}
        kind, value, bound, headroom = self.limit
        figures = {"value": finite(value), "bound": finite(bound), "headroom": finite(headroom)}
        return {"cause": self.text, "limit": {"kind": kind, **figures}}


class Events:
    """Picks what is new in a tick, for the log of overrides."""

    def __init__(self) -> None:
        self.leased: bool | None = None
        self._standing: set[tuple[str, str, str]] = set()
        self._holds: dict[str, int] = {}

    def of(
        self,
        orders: Orders,
        names: Sequence[str],
        cause: Callable[[int, int], Cause],
        unlisted: Sequence[str],
        alarms: Sequence[Alarm],
        notes: Sequence[Alarm] = (),
    ) -> list[dict[str, object]]:
        """`cause` is given a device and its reason, which is a point."""
        events: list[dict[str, object]] = []
        if self.leased != (leased := not orders.summary.suspended):
            self.leased = leased
            log.info("lease granted" if leased else "lease withdrawn")
            events.append({"event": "lease", "granted": leased})
        before, self._standing = self._standing, set()
        for event, level, raised in (("alarm", WARNING, alarms), ("note", INFO, notes)):
            for alarm in raised:
                self._standing.add(key := (event, alarm.kind, alarm.element))
                if key not in before:
                    log.log(level, event, extra={"kind": alarm.kind, "detail": alarm.message})
                    events.append({"event": event, **vars(alarm)})
        columns = orders.devices, orders.hold, orders.switch, orders.reason
        for device, hold, switch, reason in zip(*(c.tolist() for c in columns), strict=True):
            if hold != self._holds.get(names[device], wire.FREE) or switch != wire.STAY:
                self._holds[names[device]] = hold
                events.append(_order(names[device], hold, switch, cause(device, reason)))
        stranger = Cause("unlisted")
        return events + [_order(name, wire.BLOCKED, wire.STAY, stranger) for name in unlisted]


def _order(device: str, hold: int, switch: int, cause: Cause) -> dict[str, object]:
    order = {"device": device, "hold": HOLDS[hold & wire.BLOCKED], "switch": _SWITCHES[switch]}
    return {"event": "order", **order, **cause.fields()}


class _Log:
    """A line of JSON per event."""

    FILE: ClassVar[str]
    #: Whether a line must reach the disk, and not only the system, before `add` returns.
    _DURABLE = False

    def __init__(self, folder: Path) -> None:
        self._path = folder / self.FILE
        self.failing = False
        with suppress(ValueError):
            check_version(json.loads(next(_lines(self._path), b"")), self._path)

    def add(self, tick: int, events: Iterable[Mapping[str, object]]) -> None:
        time = datetime.now(UTC).isoformat(timespec="milliseconds")
        head = {"format_version": FORMAT_VERSION, "time": time, "tick": tick}
        if text := "".join(json.dumps({**head, **event}) + "\n" for event in events):
            self._append(text.encode())

    def _append(self, lines: bytes) -> None:
        try:
            with open(self._path, "a+b", opener=partial(os.open, mode=0o600)) as file:
                # A power cut or a full disk may have left half a line.
                if file.tell() and os.pread(file.fileno(), 1, file.tell() - 1) != b"\n":
                    lines = b"\n" + lines
                file.write(lines)
                if self._DURABLE:
                    file.flush()
                    os.fsync(file.fileno())
                size = file.tell()
            self._grown_to(size)
            self.failing = False
        except OSError as error:
            log.error("cannot write a log", extra={"file": self.FILE, "cause": error.strerror})
            self.failing = True

    def _grown_to(self, size: int) -> None:
        pass


class OverrideLog(_Log):
    """Each line is handed to the system before its order is sent. Old lines are rotated away."""

    FILE = "overrides.jsonl"

    def __init__(self, folder: Path, max_bytes: int = MAX_LOG_BYTES) -> None:
        super().__init__(folder)
        self._max_bytes = max_bytes
        self._append(b"")

    def _grown_to(self, size: int) -> None:
        if size >= self._max_bytes:
            for target, source in pairwise(_override_logs(self._path.parent)):
                with suppress(FileNotFoundError):
                    source.replace(target)


class DispatchLog(_Log):
    """Every command of a dispatcher's. It is never rotated, and a line waits out a full disk."""

    FILE = "dispatch.jsonl"
    _DURABLE = True

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._unwritten = b""
        if not self._path.exists():
            # Earlier releases kept these lines only among the overrides.
            lines = (line for path in _override_logs(folder) for line in _lines(path))
            self._append(b"".join(line for line in lines if b'"event": "dispatch"' in line))

    def records(self) -> Iterator[dict[str, Any]]:
        """A line that cannot be read gives an empty record: it may have been an order."""
        for number, line in enumerate(_lines(self._path), 1):
            try:
                yield dict(json.loads(line))
            except (ValueError, TypeError, RecursionError):
                log.warning("a line cannot be read", extra={"file": self.FILE, "line": number})
                yield {}

    def retry(self) -> None:
        if self.failing:
            self._append(b"")

    def _append(self, lines: bytes) -> None:
        super()._append(self._unwritten + lines)
        self._unwritten = self._unwritten + lines if self.failing else b""


def _override_logs(folder: Path) -> list[Path]:
    """The oldest first."""
    path = folder / OverrideLog.FILE
    return [*(path.with_suffix(f".{n}.jsonl") for n in range(KEPT_LOGS, 0, -1)), path]


def _lines(path: Path) -> Iterator[bytes]:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                yield from (line.rstrip(b"\n") + b"\n" for line in file)


_Minutes = Annotated[
    list[Annotated[float, Field(ge=0)] | None], Field(min_length=60, max_length=60)
]


class SavedLoading(Saved):
    #: Version 1 knew every minute.
    VERSION: ClassVar[int] = 2

    tick: int
    #: By transformer, its mean loading in each minute of the hour before that tick, if known.
    loading: dict[str, _Minutes]

    def saved(self) -> dict[str, Any]:
        return {"format_version": self.VERSION, **self.model_dump()}

    def within(self, max_bytes: int) -> "SavedLoading":
        """The most loaded transformers, as many as surely fit."""
        ranked = sorted(self.loading.items(), key=lambda item: -sum(filter(None, item[1])))
        kept = dict(ranked[: max_bytes // _TRANSFORMER_BYTES])
        return self.model_copy(update={"loading": kept})


def loading_record(tick: int, names: Sequence[str], minutes: Floats) -> SavedLoading:
    rows = np.maximum(minutes, 0).round(5).astype(object)
    rows[np.isnan(minutes)] = None
    loading = dict(zip(names, rows.T.tolist(), strict=True))
    return SavedLoading.model_construct(tick=tick, loading=loading)


def earlier_loading(saved: SavedLoading | None, names: Sequence[str], now: int) -> Floats | None:
    """The hour before `now`, so a restart forgets no overload. What is not on record is NaN."""
    gap_minutes = 60 if saved is None else round((now - saved.tick) * 60 / TICKS_PER_HOUR)
    if saved is None or not 0 <= gap_minutes < 60:
        return None
    minutes = np.full((120, len(names)), np.nan)
    for column, name in enumerate(names):
        minutes[:60, column] = np.array(saved.loading.get(name, np.nan), float)
    return minutes[gap_minutes : gap_minutes + 60]
