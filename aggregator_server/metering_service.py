"""The metering service on MQTT. It is a party apart, so that the aggregator sees only a sum."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from aggregator_server.feeds import Weather
from aggregator_server.metering import FleetMeter
from aggregator_server.roster import Roster
from aggregator_server.settings import MeteringSettings
from device import wire
from feedersafe.fleet.contract import MAX_RATED_W
from feedersafe.inputs.settings import load_settings
from feedersafe.server.launch import launch
from feedersafe.server.logs import configure_logs
from feedersafe.server.mailbox import Mailbox
from feedersafe.server.messages import DoneMessage, MessageError, TotalMessage
from feedersafe.server.service import Service
from feedersafe.server.set_aside import SetAsideLog
from feedersafe.server.topics import Topics
from feedersafe.web import Dashboard, Gauge

PARTY = "metering"
#: After a connection, the total is withheld for this long while the fleet answers a roll call.
SETTLING_TICKS = 4
#: With no word from any device for a heartbeat and a little, the total is unknown, and withheld.
QUIET_TICKS = 35

#: The bytes of a `wire.METERED_POWER`. A `wire.POWER` lacks the last field.
_POWER = np.dtype(
    [("version", "u1"), ("kind", "u1"), ("tick", "<u4"), ("rated_w", "<u2"), ("measured_w", "<u2")]
)
_KINDS = {_POWER.itemsize - 2: wire.POWER, _POWER.itemsize: wire.METERED_POWER}


class MeteringDashboard(Dashboard):
    party = PARTY
    total_kw: float | None = None
    devices = 0
    #: Each reason, by the device's name.
    set_aside: Mapping[str, str] = {}

    def describe(self) -> dict[str, Any]:
        return {"total_kw": self.total_kw, "devices": self.devices, "set_aside": self.set_aside}

    def gauges(self) -> Iterator[Gauge]:
        yield Gauge("total_kw", "The fleet's power.", self.total_kw)
        yield Gauge("devices", "Devices heard from since the start.", self.devices)


class MeteringService(Service[MeteringSettings]):
    at_ms = wire.METER_AT_MS
    fixed = (
        *Service.fixed,
        "max_devices",
        "lockout_s",
        "power_per_c",
        "small_unit_kw",
        "large_unit_kw",
    )
    dashboard: MeteringDashboard

    def __init__(self, settings: MeteringSettings) -> None:
        weather = [Topics().weather, Topics().feeder_weather("+")] if settings.power_per_c else []
        reading = [Topics().device("+", "+").power, *weather]
        super().__init__(PARTY, settings, MeteringDashboard(), reading)
        self._weather = Weather()
        self._roster = Roster(settings.max_devices)
        self._mailbox = Mailbox(*_KINDS)
        self._meter = FleetMeter(0, settings.spec)
        self._set_aside = SetAsideLog(self.dashboard)
        self._silent_ticks = np.zeros(0, np.int64)
        self._settling_ticks = 0 if self.lockstep else SETTLING_TICKS

    def take(self, topic: str, payload: bytes) -> None:
        if not self.topics.is_weather(topic):
            raise MessageError("misplaced")
        self._weather.take(topic, payload)
        self._meter.take_weather(self._weather.outdoor_c())

    def take_from_device(self, feeder: str, kind: str, device: str, payload: bytes) -> None:
        self._mailbox.put(self._roster.enrol(feeder, device), payload)

    def start_afresh(self) -> None:
        self._settling_ticks = SETTLING_TICKS

    def step(self, tick: int) -> DoneMessage:
        total_kw = self._add_up(tick)
        settled = self._settling_ticks == 0
        self._settling_ticks -= not settled
        heard = self.lockstep or self._silent_ticks.min(initial=QUIET_TICKS) < QUIET_TICKS
        counted = int(np.count_nonzero(self._meter.counted))
        message = TotalMessage(
            tick=tick,
            total_kw=total_kw if settled and heard else None,
            devices=counted,
            silent=len(self._meter.counted) - counted,
        )
        self.connection.publish(self.topics.total, message.encode())
        self.dashboard.total_kw, self.dashboard.devices = message.total_kw, len(self._roster)
        self.dashboard.problems = [] if settled else ["waiting for the fleet's roll call"]
        if not heard:
            self.dashboard.problems = ["no device is reporting"]
        self.dashboard.ticked(tick)
        return DoneMessage(tick=tick)

    def follow(self, tick: int) -> None:
        self._add_up(tick)
        self.dashboard.total_kw, self.dashboard.devices = None, len(self._roster)
        self.dashboard.ticked(tick)

    def _add_up(self, tick: int) -> float:
        if more := len(self._roster) - len(self._silent_ticks):
            self._meter.grow(more)
            self._silent_ticks = np.append(self._silent_ticks, np.zeros(more, np.int64))
        slots = self._mailbox.take()
        padded = [payload.ljust(_POWER.itemsize, b"\0") for payload in slots.values()]
        records = np.frombuffer(b"".join(padded), _POWER)
        kinds = [_KINDS[len(payload)] for payload in slots.values()]
        sound = (records["version"] == wire.VERSION) & (records["kind"] == kinds)
        sound &= np.maximum(records["rated_w"], records["measured_w"]) <= MAX_RATED_W
        self.counters["dropped_nonsense"] += int(np.count_nonzero(~sound))
        senders = np.array(list(slots), np.int64)
        self._meter.note_nonsense(senders[~sound])
        devices, records = senders[sound], records[sound]
        self._silent_ticks += 1
        self._silent_ticks[devices] = 0
        if not self.lockstep:
            self._meter.drop_silent(self._silent_ticks > self.settings.spec.absent_after_ticks)
        fields = (records[name].astype(np.int64) for name in ("tick", "rated_w", "measured_w"))
        total_kw = self._meter.total_kw(tick, devices, *fields)
        reasons = self._meter.set_aside()
        self.dashboard.set_aside = self._set_aside.update(reasons, self._roster.names)
        return total_kw


def serve_metering(path: Path) -> None:
    """Run from a settings file until SIGTERM or Ctrl-C."""
    settings = load_settings(MeteringSettings, path)
    configure_logs(PARTY)
    MeteringService(settings).serve(lambda: load_settings(MeteringSettings, path))


if __name__ == "__main__":
    launch(lambda path, _: serve_metering(path))
