"""Devices that report on a feeder, and are not on its operator's list.

The operator cannot tell where they are, so the aggregator may not switch them.
"""

from device import wire
from feedersafe.fleet.reports import Reports
from feedersafe.server.messages import MessageError
from feedersafe.server.service import check_names
from operator_server.controller import Alarm

MAX_UNLISTED = 1000
_NAMED = 5


class UnlistedDevices:
    def __init__(self, silence_ticks: int) -> None:
        self._silence_ticks = silence_ticks
        self._silent_ticks: dict[str, int] = {}
        self._reports: dict[str, bytes] = {}
        self._holds: dict[str, int] = {}

    def hear(self, device: str, payload: bytes) -> None:
        check_names(device)
        if len(self._reports) >= MAX_UNLISTED and device not in self._reports:
            raise MessageError("roster_full", f"over {MAX_UNLISTED} unlisted devices in one tick")
        self._reports[device] = payload[: wire.MAX_BYTES]

    def to_block(self) -> list[str]:
        """Call once in each tick: those heard since, that do not say that they are blocked."""
        names, payloads = list(self._reports), list(self._reports.values())
        self._reports = {}
        recent = {name: n + 1 for name, n in self._silent_ticks.items() if n < self._silence_ticks}
        self._silent_ticks = dict([*recent.items(), *((n, 0) for n in names)][-MAX_UNLISTED:])
        reports = Reports.parse(range(len(names)), payloads)
        senders = [names[index] for index in reports.devices.tolist()]
        heard = dict(zip(senders, reports.records["hold"].tolist(), strict=True))
        self._holds = {
            n: hold for n, hold in (self._holds | heard).items() if n in self._silent_ticks
        }
        return [name for name, hold in heard.items() if hold & wire.BLOCKED != wire.BLOCKED]

    def names(self) -> list[str]:
        return sorted(self._silent_ticks)

    def not_excluded(self) -> list[str]:
        """Those that do not report an exclusion."""
        return [name for name, hold in self._holds.items() if hold != wire.EXCLUDED]

    def alarms(self) -> tuple[Alarm, ...]:
        if not (names := self.names()):
            return ()
        more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
        listed = ", ".join(names[:_NAMED]) + more
        return (Alarm("unlisted", "", f"Not on the list of devices, and so blocked: {listed}."),)
