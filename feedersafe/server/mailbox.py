"""What devices have sent since a server's last tick, in bounded room."""

from collections import Counter

import numpy as np

from feedersafe.arrays import Ints
from feedersafe.fleet.reports import REPORT_SIZES, Reports
from feedersafe.server.messages import MessageError

#: More messages than this from one device between two ticks are dropped unread.
MAX_PER_TICK = 10
#: What the broker says on a device's status topic when its connection ends.
OFFLINE = b"offline"
_TICK = slice(2, 6)


class Mailbox:
    """One slot per device, for its newest message, so a flood takes no room from the others."""

    def __init__(self, *message_bytes: int) -> None:
        self._sizes = message_bytes or REPORT_SIZES
        self._slots: dict[int, bytes] = {}
        self._counts: Counter[int] = Counter()
        self._gone: set[int] = set()

    def put(self, device: int, payload: bytes) -> None:
        self._counts[device] += 1
        if self._counts[device] > MAX_PER_TICK:
            raise MessageError("rate", f"over {MAX_PER_TICK} messages in one tick")
        if len(payload) not in self._sizes:
            sizes = " or ".join(map(str, self._sizes))
            raise MessageError("malformed", f"should be {sizes} bytes long")
        held = self._slots.get(device)
        # Little-endian ticks compare as their bytes do, read backwards.
        if held is None or payload[_TICK][::-1] >= held[_TICK][::-1]:
            self._slots[device] = payload

    def leave(self, device: int) -> None:
        """The broker says that the device has gone, so what it said before no longer holds."""
        self._slots.pop(device, None)
        self._gone.add(device)

    def take(self) -> dict[int, bytes]:
        slots, self._slots = self._slots, {}
        self._counts.clear()
        return slots

    def take_gone(self) -> Ints:
        gone, self._gone = self._gone, set()
        return np.array(sorted(gone), np.int64)

    def take_reports(self, counters: Counter[str]) -> Reports:
        """The sound reports, in the devices' order."""
        slots = self.take()
        devices = sorted(slots)
        reports = Reports.parse(devices, [slots[device] for device in devices])
        counters["dropped_nonsense"] += len(devices) - len(reports)
        return reports
