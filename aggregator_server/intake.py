"""Reports in bulk: what an intake sends the aggregator in each tick, and the aggregator's end.

A batch is a header, the reports' records, and then `FEEDER/DEVICE` of each report and of each
device that has gone, joined by line feeds. It names its devices, so neither end keeps a numbering
that a restart of the other could upset.
"""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from aggregator_server.roster import Roster
from feedersafe.arrays import Ints, no_indices
from feedersafe.fleet.reports import RECORD, Records, Reports
from feedersafe.server.clock import FRESH_TICKS
from feedersafe.server.messages import VERSION, MessageError
from feedersafe.server.topics import Topics

KIND = 33
#: With the longest names, this many stay within the broker's usual limit on a message.
MAX_DEVICES = 10_000
# version, kind, the bytes of a record, the intake's session, and the number of reports
_HEADER = struct.Struct("<BBBII")


def party(name: str) -> str:
    return f"intake@{name}"


def pack(
    session: int, names: Sequence[str], records: Records, gone: Sequence[str]
) -> Iterator[bytes]:
    """At least one batch. `session` changes whenever the intake may have missed messages."""
    for start in range(0, len(names) + len(gone) or 1, MAX_DEVICES):
        part = slice(start, start + MAX_DEVICES)
        left = gone[max(start - len(names), 0) : max(part.stop - len(names), 0)]
        head = _HEADER.pack(VERSION, KIND, RECORD.itemsize, session, len(records[part]))
        yield head + records[part].tobytes() + "\n".join([*names[part], *left]).encode()


def unpack(payload: bytes) -> tuple[int, list[str], Records, list[str]]:
    """What `pack` was given."""
    if payload[:3] != bytes([VERSION, KIND, RECORD.itemsize]):
        raise MessageError("version", "an intake must run the aggregator's version")
    try:
        *_, session, count = _HEADER.unpack_from(payload)
        records = np.frombuffer(payload, RECORD, count, _HEADER.size)
        names = payload[_HEADER.size + records.nbytes :].decode("ascii").splitlines()
    except (struct.error, ValueError):
        raise MessageError("malformed", "the batch is cut short or garbled") from None
    if len(names) < count:
        raise MessageError("malformed", "the batch has fewer names than reports")
    return session, names[:count], records, names[count:]


@dataclass
class _Intake:
    name: str
    number: int
    session: int | None = None
    silent_ticks: int = 0


class Intakes:
    """What has come from the intakes since the aggregator's last tick."""

    def __init__(self, names: Sequence[str], roster: Roster) -> None:
        self._roster = roster
        self._by_topic = {Topics().intake(party(n)): _Intake(n, i) for i, n in enumerate(names)}
        #: Whether an intake has missed messages, which calls for a roll call.
        self.lost_track = False
        #: For each device, the intake that it last came through.
        self._through = no_indices()
        self._reports: list[Reports] = []
        self._gone: list[Ints] = []

    def __contains__(self, topic: str) -> bool:
        return topic in self._by_topic

    def put(self, topic: str, payload: bytes) -> None:
        intake, (session, names, records, gone) = self._by_topic[topic], unpack(payload)
        if intake.session != session or intake.silent_ticks > FRESH_TICKS:
            self.lost_track = True
        intake.session, intake.silent_ticks = session, 0
        devices = self._roster.numbers(names)
        if more := len(self._roster) - len(self._through):
            self._through = np.append(self._through, np.full(more, -1))
        reports = Reports(devices, records)[devices >= 0]
        self._through[reports.devices] = intake.number
        self._reports.append(reports)
        self._gone.append(self._roster.known(gone))
        if len(reports) < len(devices):
            raise MessageError("roster_full", "max_devices is reached, or a name is unfit")

    def take(self) -> tuple[Reports, Ints]:
        """Once in each tick: the reports, and the devices that have gone or cannot be heard."""
        for intake in self._by_topic.values():
            intake.silent_ticks += 1
            if intake.silent_ticks == FRESH_TICKS + 1:
                self._gone.append(np.flatnonzero(self._through == intake.number))
        reports, gone = Reports.join(self._reports), np.concatenate([no_indices(), *self._gone])
        self._reports, self._gone = [], []
        return reports, gone

    def silent(self) -> list[str]:
        return [one.name for one in self._by_topic.values() if one.silent_ticks > FRESH_TICKS]
