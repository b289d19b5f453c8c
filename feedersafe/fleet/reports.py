"""Many devices' reports at once, as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from device import wire
from device.tank import TANK_REPORT
from feedersafe.arrays import Bools, Ints, no_indices
from feedersafe.fleet.contract import MAX_RATED_W

#: The bytes of a `wire.METERED_REPORT`, `SLOW_REPORT` or `TANK_REPORT`. A `wire.REPORT` lacks
#: the last two fields, read as 0.
RECORD = np.dtype(
    [
        ("version", "u1"),
        ("kind", "u1"),
        ("tick", "<u4"),
        ("temperature_uc", "<i4"),
        ("low_uc", "<i4"),
        ("high_uc", "<i4"),
        ("start_margin_mc", "<u2"),
        ("stop_margin_mc", "<u2"),
        ("rated_w", "<u2"),
        ("since_s", "<u2"),
        ("wait_s", "<u2"),
        ("flags", "u1"),
        ("hold", "u1"),
        ("cause", "u1"),
        ("power_w", "<u2"),
        ("voltage_dv", "<u2"),
    ]
)
Records = Annotated[NDArray[np.void], RECORD]
PLAIN_BYTES = RECORD.itemsize - 4
REPORT_SIZES = (PLAIN_BYTES, RECORD.itemsize)

_SIZE_OF_KIND = {
    bytes([wire.REPORT]): PLAIN_BYTES,
    bytes([wire.METERED_REPORT]): RECORD.itemsize,
    bytes([wire.SLOW_REPORT]): RECORD.itemsize,
    bytes([TANK_REPORT]): RECORD.itemsize,
}
_COLDEST_UC = -40_000_000
_HOTTEST_UC = 80_000_000


@dataclass(frozen=True)
class Reports:
    #: Each report's sender, as an index into the receiver's list of devices.
    devices: Ints
    records: Records
    #: The senders of those that `parse` left out.
    refused: Ints = field(default_factory=no_indices)

    @classmethod
    def none(cls) -> "Reports":
        return cls.empty(0)

    @classmethod
    def empty(cls, count: int) -> "Reports":
        """For a kernel to fill."""
        return cls(np.empty(count, np.int64), np.empty(count, RECORD))

    @classmethod
    def parse(cls, devices: Sequence[int], payloads: Sequence[bytes]) -> "Reports":
        """The reports among `payloads` that are well formed and physically possible."""
        sized = [
            i
            for i, payload in enumerate(payloads)
            if _SIZE_OF_KIND.get(payload[1:2]) == len(payload)
        ]
        padded = [payloads[i].ljust(RECORD.itemsize, b"\0") for i in sized]
        records = np.frombuffer(bytearray().join(padded), RECORD)
        senders, kept = np.asarray(devices, np.int64), np.zeros(len(payloads), bool)
        kept[sized] = sound = _is_sound(records)
        return cls(senders[kept], records.take(np.flatnonzero(sound)), senders[~kept])

    @classmethod
    def join(cls, batches: Sequence["Reports"]) -> "Reports":
        if len(batches) < 2:
            return batches[0] if batches else cls.none()
        devices = np.concatenate([batch.devices for batch in batches])
        return cls(
            devices, np.frombuffer(bytearray().join([b.records.tobytes() for b in batches]), RECORD)
        )

    def __len__(self) -> int:
        return len(self.devices)

    def __getitem__(self, which: Ints | Bools | slice) -> "Reports":
        # `take` copies whole records, where an index copies them field by field.
        chosen = np.arange(len(self))[which]
        return Reports(self.devices[chosen], self.records.take(chosen))

    def running(self) -> Bools:
        return np.asarray(self.records["flags"] & wire.RUNNING > 0)

    def slow(self) -> Bools:
        """From a device that takes peak events, and that no server can switch."""
        return np.asarray(self.records["kind"] == wire.SLOW_REPORT)

    def water_heaters(self) -> Bools:
        return np.asarray(self.records["kind"] == TANK_REPORT)

    def overridden(self) -> Bools:
        return np.asarray(self.records["flags"] & wire.OVERRIDDEN > 0)

    def unobserved(self) -> Bools:
        """From a device that cannot tell whether its compressor runs."""
        return np.asarray(self.records["flags"] & wire.UNOBSERVED > 0)

    def newest(self) -> "Reports":
        """Each device's latest report, in the devices' order, whatever order they came in."""
        if (self.devices[1:] > self.devices[:-1]).all():
            return self
        order = np.lexsort((self.records["tick"], self.devices))
        ordered = self.devices[order]
        return self[order[np.append(ordered[1:] != ordered[:-1], True)]]


def _is_sound(records: Records) -> Bools:
    sound: Bools = (
        (records["version"] == wire.VERSION)
        & (records["low_uc"] < records["high_uc"])
        & (records["rated_w"] > 0)
        & (records["rated_w"] <= MAX_RATED_W)
        & (records["power_w"] <= MAX_RATED_W)
        & ((records["hold"] <= wire.BLOCKED) | (records["hold"] == wire.EXCLUDED))
        & (records["cause"] <= wire.AGGREGATOR)
    )
    for name in ("temperature_uc", "low_uc", "high_uc"):
        sound &= (records[name] >= _COLDEST_UC) & (records[name] <= _HOTTEST_UC)
    return sound
