"""The devices that a server has heard of, numbered in the order in which they came."""

from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from feedersafe.arrays import Ints
from feedersafe.server.mailbox import OFFLINE, Mailbox
from feedersafe.server.messages import MessageError
from feedersafe.server.service import check_names
from feedersafe.server.topics import Topics


class Roster:
    def __init__(self, max_devices: int, known: Iterable[tuple[str, str]] = ()) -> None:
        self.max_devices = max_devices
        self._index: dict[str, int] = {}
        #: `feeder/device`, and the topic for its commands.
        self.names: list[str] = []
        self.command_topics: list[str] = []
        self._command = Topics().device("{}", "{}").command
        for feeder, device in known:
            self.enrol(feeder, device)

    def __len__(self) -> int:
        return len(self.names)

    def deliver(
        self, mailbox: Mailbox, feeder: str, kind: str, device: str, payload: bytes
    ) -> None:
        """A report enrols its sender, and a status does not."""
        if kind == "report":
            mailbox.put(self.enrol(feeder, device), payload)
        elif payload == OFFLINE and (index := self._index.get(f"{feeder}/{device}")) is not None:
            mailbox.leave(index)

    def enrol(self, feeder: str, device: str) -> int:
        """The device's number, which is a new one if there is room."""
        index = self._index.get(name := f"{feeder}/{device}")
        if index is None:
            check_names(feeder, device)
            if len(self.names) >= self.max_devices:
                raise MessageError("roster_full", f"max_devices is {self.max_devices}")
            index = self._index[name] = len(self.names)
            self.names.append(name)
            self.command_topics.append(self._command.format(feeder, device))
        return index

    def numbers(self, names: Sequence[str]) -> Ints:
        """Enrol each `feeder/device`. One that cannot be enrolled is -1."""
        find = self._index.get
        numbers = np.array([find(name, -1) for name in names], np.int64)
        for place in np.flatnonzero(numbers < 0).tolist():
            with suppress(MessageError):
                numbers[place] = self.enrol(*names[place].partition("/")[::2])
        return numbers

    def known(self, names: Iterable[str]) -> Ints:
        return np.array([self._index[name] for name in names if name in self._index], np.int64)
