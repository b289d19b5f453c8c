"""An operator's records: the log of its overrides, and its transformers' last hour."""

import json
import logging
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from device import wire
from feedersafe.arrays import Floats
from feedersafe.errors import InputError
from feedersafe.server.state_folder import FORMAT_VERSION, Saved, check_version
from feedersafe.ticks import TICKS_PER_HOUR
from operator_server.controller import Alarm
from operator_server.operator import Orders

MAX_LOG_BYTES = 50_000_000
#: `overrides.1.jsonl` is the newest of the full logs.
KEPT_LOGS = 9
LOADING_FILE = "transformers.json"
_TRANSFORMER_BYTES = 700
_HOLDS = {wire.FREE: "free", wire.NO_ON: "no-on", wire.NO_OFF: "no-off", wire.BLOCKED: "blocked"}
_SWITCHES = {wire.STAY: None, wire.ON: "on", wire.OFF: "off"}

log = logging.getLogger(__name__)


class Events:
    """Picks what is new in a tick, for the log of overrides."""

    def __init__(self) -> None:
        self.leased: bool | None = None
        self._alarms: set[tuple[str, str]] = set()
        self._holds: dict[str, int] = {}

    def of(
        self,
        orders: Orders,
        names: Sequence[str],
        cause: Callable[[int, int], str],
        unlisted: Sequence[str],
        alarms: Sequence[Alarm],
    ) -> list[dict[str, object]]:
        """`cause` puts a device's reason, a point, in words."""
        events: list[dict[str, object]] = []
        if self.leased != (leased := not orders.summary.suspended):
            self.leased = leased
            log.info("lease granted" if leased else "lease withdrawn")
            events.append({"event": "lease", "granted": leased})
        standing, self._alarms = self._alarms, {(alarm.kind, alarm.element) for alarm in alarms}
        for alarm in alarms:
            if (alarm.kind, alarm.element) not in standing:
                log.warning("alarm", extra={"kind": alarm.kind, "detail": alarm.message})
                events.append({"event": "alarm", **vars(alarm)})
        columns = orders.devices, orders.hold, orders.switch, orders.reason
        for device, hold, switch, reason in zip(*(c.tolist() for c in columns), strict=True):
            if hold != self._holds.get(names[device], wire.FREE) or switch != wire.STAY:
                self._holds[names[device]] = hold
                events.append(_order(names[device], hold, switch, cause(device, reason)))
        return events + [_order(name, wire.BLOCKED, wire.STAY, "unlisted") for name in unlisted]


def _order(device: str, hold: int, switch: int, cause: str) -> dict[str, object]:
    order = {"device": device, "hold": _HOLDS[hold], "switch": _SWITCHES[switch], "cause": cause}
    return {"event": "order", **order}


class OverrideLog:
    """A line of JSON per event, handed to the system before the order is sent."""

    FILE = "overrides.jsonl"

    def __init__(self, folder: Path, max_bytes: int = MAX_LOG_BYTES) -> None:
        self._path = folder / self.FILE
        self._max_bytes = max_bytes
        self.failing = False
        try:
            with self._open("a+b") as file:
                file.seek(0)
                with suppress(ValueError):
                    check_version(json.loads(file.readline(10_000)), self._path)
        except OSError as error:
            raise InputError(f"{self._path}: cannot be written: {error.strerror}") from None

    def add(self, tick: int, events: Iterable[Mapping[str, object]]) -> None:
        time = datetime.now(UTC).isoformat(timespec="milliseconds")
        head = {"format_version": FORMAT_VERSION, "time": time, "tick": tick}
        text = "".join(json.dumps({**head, **event}) + "\n" for event in events)
        if not text:
            return
        try:
            with self._open("a+b") as file:
                # A power cut or a full disk may have left half a line.
                if file.tell() and os.pread(file.fileno(), 1, file.tell() - 1) != b"\n":
                    text = "\n" + text
                file.write(text.encode())
                full = file.tell() >= self._max_bytes
            if full:
                self._rotate()
            self.failing = False
        except OSError as error:
            log.error("cannot write the log of overrides", extra={"cause": error.strerror})
            self.failing = True

    def _open(self, mode: str) -> Any:
        return open(self._path, mode, opener=lambda name, flags: os.open(name, flags, 0o600))

    def _rotate(self) -> None:
        older = [self._path.with_suffix(f".{n}.jsonl") for n in range(1, KEPT_LOGS + 1)]
        for source, target in reversed(list(zip([self._path, *older], older, strict=False))):
            with suppress(FileNotFoundError):
                source.replace(target)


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
