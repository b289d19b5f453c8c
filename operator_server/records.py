"""An operator's records: the log of its overrides, and its transformers' last hour."""

import json
import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from feedersafe.arrays import Floats
from feedersafe.errors import InputError
from feedersafe.server.state_folder import FORMAT_VERSION, Saved, StateFolder, check_version
from feedersafe.ticks import TICKS_PER_HOUR

MAX_LOG_BYTES = 50_000_000
#: `overrides.1.jsonl` is the newest of the full logs.
KEPT_LOGS = 9
LOADING_FILE = "transformers.json"

log = logging.getLogger(__name__)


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


_Minutes = Annotated[list[Annotated[float, Field(ge=0)]], Field(min_length=60, max_length=60)]


class _SavedLoading(Saved):
    tick: int
    #: By transformer, its mean loading in each minute of the hour before that tick.
    loading: dict[str, _Minutes]


def loading_files(tick: int, names: Sequence[str], minutes: Floats) -> dict[str, Any]:
    loading = dict(zip(names, np.maximum(minutes, 0).T.round(5).tolist(), strict=True))
    return {LOADING_FILE: {"tick": tick, "loading": loading}}


def earlier_loading(folder: StateFolder, names: Sequence[str], now: int) -> Floats | None:
    """The hour before `now`, so a restart forgets no overload. The last minute fills a gap."""
    saved = folder.read(LOADING_FILE, _SavedLoading)
    # A record of another model, or of another hour, says nothing of this one.
    if saved is None or not names or not saved.loading.keys() >= set(names):
        return None
    gap_minutes = round((now - saved.tick) * 60 / TICKS_PER_HOUR)
    if not 0 <= gap_minutes < 60:
        return None
    minutes = np.array([saved.loading[name] for name in names]).T
    return minutes[np.minimum(np.arange(60) + gap_minutes, 59)]
