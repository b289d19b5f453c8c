"""The devices that a server has heard of, numbered in the order in which they came."""

from collections.abc import Iterable

from feedersafe.server.messages import MessageError
from feedersafe.server.service import check_names
from feedersafe.server.topics import Topics


class Roster:
    def __init__(self, max_devices: int, known: Iterable[tuple[str, str]] = ()) -> None:
        self._max_devices = max_devices
        self._index: dict[tuple[str, str], int] = {}
        #: `feeder/device`, and the topic for its commands.
        self.names: list[str] = []
        self.command_topics: list[str] = []
        for feeder, device in known:
            self.enrol(feeder, device)

    def __len__(self) -> int:
        return len(self.names)

    def find(self, feeder: str, device: str) -> int | None:
        return self._index.get((feeder, device))

    def enrol(self, feeder: str, device: str) -> int:
        """The device's number, which is a new one if there is room."""
        index = self._index.get((feeder, device))
        if index is None:
            check_names(feeder, device)
            if len(self.names) >= self._max_devices:
                raise MessageError("roster_full", f"max_devices is {self._max_devices}")
            index = self._index[feeder, device] = len(self.names)
            self.names.append(f"{feeder}/{device}")
            self.command_topics.append(Topics().device(feeder, device).command)
        return index
