"""The roster: each home that a party may see, with its state and the reason for it."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from device import wire
from device.tank import TANK_REPORT
from feedersafe.arrays import Bools, Ints
from feedersafe.fleet.reports import RECORD, Reports

#: A home may be in several. One that is in none of the others is `ok`.
STATES = ("ok", "offline", "faulty", "opted_out", "excluded", "set_aside")
COLUMNS = ("home", "place", "class", "firmware", "last_report", "state", "reason")

_CLASSES = {wire.SLOW_REPORT: "slow", TANK_REPORT: "water heater"}
_STRANGERS = 1000
_ENTRY = np.dtype(
    [("report", RECORD), ("unix_s", np.int64), ("updates", np.int64), ("disconnected", np.bool_)]
)


class Home(NamedTuple):
    """A row of `COLUMNS`. What is not known is empty."""

    name: str
    place: str
    device_class: str
    firmware: str
    last_report: str
    state: str
    reason: str


class HomeRoster:
    """Call `take` once in each tick. It only stores: rows are made when someone looks.

    `names` may grow. The aggregator's are `FEEDER/DEVICE`, and the operator gives `meters`.
    """

    def __init__(
        self, names: Sequence[str], silence_ticks: int, meters: Sequence[str] | None = None
    ) -> None:
        self._names, self._meters, self._silence_ticks = names, meters, silence_ticks
        self._entries = np.zeros(len(names), _ENTRY)
        self._updates = 0
        #: Reasons, by a device's index: why the server does not trust it, and who excluded it.
        self.set_aside: Mapping[int, str] = {}
        self.excluded: Mapping[int, str] = {}
        #: Devices that report, and that the operator has no place for.
        self.unlisted: Sequence[str] = ()
        #: By a device's name: what it says that it runs, and how its clock is wrong.
        self.firmware: dict[str, str] = {}
        self.wrong_clocks: Mapping[str, str] = {}

    def __len__(self) -> int:
        return len(self._entries) + len(self.unlisted)

    @property
    def columns(self) -> list[str]:
        place = "feeder" if self._meters is None else "meter"
        return [place if column == "place" else column for column in COLUMNS]

    def take(self, reports: Reports, gone: Ints) -> None:
        """`gone` are the devices whose connection ended before these reports."""
        if more := len(self._names) - len(self._entries):
            self._entries = np.append(self._entries, np.zeros(more, _ENTRY))
        entries, heard = self._entries, reports.devices
        self._updates += 1
        entries["disconnected"][gone] = True
        entries["disconnected"][heard], entries["report"][heard] = False, reports.records
        entries["unix_s"][heard], entries["updates"][heard] = time.time(), self._updates

    def name_firmware(self, device: str, firmware: str) -> None:
        # An open broker lets anyone invent a device.
        if device in self.firmware or len(self.firmware) < len(self) + _STRANGERS:
            self.firmware[device] = firmware

    def carry_over(self, old: "HomeRoster") -> None:
        """After a reload: keep the last word of each home that has not reported since."""
        index = {name: device for device, name in enumerate(old._names)}
        for device in np.flatnonzero(self._entries["unix_s"] == 0).tolist():
            if (before := index.get(self._names[device])) is not None:
                self._entries[device] = old._entries[before]
                self._entries["updates"][device] += self._updates - old._updates
        self.firmware = old.firmware

    def last_report(self, device: int) -> np.void:
        record: np.void = self._entries["report"][device]
        return record

    def silent_ticks(self, device: int) -> int:
        return self._updates - int(self._entries["updates"][device])

    def leased(self) -> int:
        """How many of the homes that are online report a lease."""
        leased = self._entries["report"]["flags"] & wire.LEASED > 0
        return int(np.count_nonzero(leased & ~self._offline()))

    def water_heaters(self) -> dict[str, float] | None:
        """Those that are online, by their last reports. None if the fleet has none."""
        is_heater = self._entries["report"]["kind"] == TANK_REPORT
        if not is_heater.any():
            return None
        reports = self._entries["report"][is_heater & ~self._offline()]
        heating = reports["flags"] & wire.RUNNING > 0
        return {
            "online": len(reports),
            "heating": int(heating.sum()),
            "deferred": int(np.count_nonzero(reports["start_margin_mc"] != wire.NEVER)),
            "rated_kw": float(reports["rated_w"][heating].sum()) / 1000,
        }

    def why_offline(self, device: int) -> str | None:
        entry = self._entries[device]
        if entry["disconnected"]:
            return "its connection to the broker has ended"
        if not entry["unix_s"]:
            return "it has sent no usable report since this server started"
        silent = self.silent_ticks(device) > self._silence_ticks
        return "it has stopped reporting" if silent else None

    def why_absent(self, device: int) -> str | None:
        """Why the server cannot count on this device, or None if it can."""
        if why := self.why_offline(device):
            return f"offline: {why}"
        if why := self._why_faulty(device):
            return f"faulty: {why}"
        return f"set aside: {self.set_aside[device]}" if device in self.set_aside else None

    def counts(self) -> dict[str, int]:
        """How many homes are in each of `STATES`."""
        counts = {state: int(np.count_nonzero(mask)) for state, mask in self._masks().items()}
        counts["set_aside"] += len(self.unlisted)
        return counts

    def snapshot(self) -> Callable[[], list[Home]]:
        """The rows as they are now, to be worked out in another thread."""
        frozen = copy(self)
        frozen._entries = self._entries.copy()
        return lambda: sorted(frozen._rows())

    def _offline(self) -> Bools:
        entries = self._entries
        silent = self._updates - entries["updates"] > self._silence_ticks
        offline: Bools = entries["disconnected"] | silent | (entries["unix_s"] == 0)
        return offline

    def _masks(self) -> dict[str, Bools]:
        entries, reports = self._entries, self._entries["report"]
        faulty = reports["flags"] & wire.FAULT > 0
        if self.wrong_clocks:
            names = map(_device_name, self._names[: len(entries)])
            faulty |= np.array([name in self.wrong_clocks for name in names], bool)
        # The operator knows who is excluded. The aggregator has only the device's word.
        excluded = (reports["hold"] == wire.EXCLUDED) & (self._meters is None)
        excluded[list(self.excluded)] = True
        set_aside = np.zeros(len(entries), bool)
        set_aside[list(self.set_aside)] = True
        masks = {
            "offline": self._offline(),
            "faulty": faulty,
            "opted_out": reports["flags"] & wire.OPTED_OUT > 0,
            "excluded": excluded,
            "set_aside": set_aside & ~faulty,
        }
        return {"ok": ~np.any(list(masks.values()), axis=0), **masks}

    def _rows(self) -> Iterator[Home]:
        masks, entries = self._masks(), self._entries
        reasons: dict[str, Callable[[int], str | None]] = {
            "offline": self.why_offline,
            "faulty": self._why_faulty,
            "opted_out": self._why_opted_out,
            "excluded": lambda device: self.excluded.get(device, "the operator has excluded it"),
            "set_aside": self.set_aside.get,
        }
        kinds = entries["report"]["kind"].tolist()
        heard_s = entries["unix_s"].tolist()
        times = {s: datetime.fromtimestamp(s, UTC).isoformat() for s in set(heard_s) - {0}}
        for device, ok in enumerate(masks["ok"].tolist()):
            feeder, _, name = self._names[device].rpartition("/")
            states = [] if ok else [state for state in reasons if masks[state][device]]
            yield Home(
                name,
                feeder if self._meters is None else self._meters[device],
                _CLASSES.get(kinds[device], "quick") if heard_s[device] else "",
                self.firmware.get(name, ""),
                times.get(heard_s[device], ""),
                " ".join(states) or "ok",
                "; ".join(filter(None, (reasons[state](device) for state in states))),
            )
        for name in self.unlisted:
            reason = "it is not on the operator's list of devices, and so is blocked"
            yield Home(name, "", "", self.firmware.get(name, ""), "", "set_aside", reason)

    def _why_faulty(self, device: int) -> str | None:
        report = self.last_report(device)
        if report["flags"] & wire.FAULT:
            if report["kind"] == TANK_REPORT:
                return "a sensor is lost, or it is miswired, so it heats as an ordinary tank"
            if report["temperature_uc"] == 0:
                return "it has no reading from its temperature sensor"
            return "it reports that its unit does not respond as it should"
        return self.wrong_clocks.get(_device_name(self._names[device]))

    def _why_opted_out(self, device: int) -> str:
        if self.last_report(device)["flags"] & wire.OVERRIDDEN:
            return "its occupant has overridden the peak event"
        if self.last_report(device)["kind"] == TANK_REPORT:
            return "its occupant has opted out"
        return "its occupant has opted out, or turned the system off"


def matching(homes: Sequence[Home], search: str = "", state: str = "") -> list[Home]:
    """Those in `state`, whose rows hold every word of `search`, in any case."""
    words = search.lower().split()
    found = [home for home in homes if not state or state in home.state.split()]
    return [home for home in found if all(word in " ".join(home).lower() for word in words)]


def _device_name(name: str) -> str:
    return name.rpartition("/")[2]
