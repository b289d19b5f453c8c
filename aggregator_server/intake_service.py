"""An intake on MQTT: it reads some feeders' reports one by one, and passes them on in bulk."""

import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from aggregator_server import intake
from aggregator_server.roster import Roster
from aggregator_server.settings import IntakeSettings
from device import wire
from feedersafe.inputs.settings import load_settings
from feedersafe.server.launch import launch
from feedersafe.server.logs import configure_logs
from feedersafe.server.mailbox import Mailbox
from feedersafe.server.messages import DoneMessage, MessageError
from feedersafe.server.service import Service
from feedersafe.server.topics import Topics
from feedersafe.web import Dashboard, Gauge

#: A device's heartbeat comes twice in this time, at the usual setting.
_SILENT_S = 120


class IntakeDashboard(Dashboard):
    party = "intake"
    devices = 0

    def describe(self) -> dict[str, Any]:
        return {"devices": self.devices}

    def gauges(self) -> Iterator[Gauge]:
        yield Gauge("devices", "Devices heard from since the start.", self.devices)


class IntakeService(Service[IntakeSettings]):
    at_ms = wire.AGGREGATOR_AT_MS - 120
    fixed = (*Service.fixed, "name", "feeders", "max_devices")
    dashboard: IntakeDashboard

    def __init__(self, settings: IntakeSettings) -> None:
        feeders = [Topics().device(feeder, "+") for feeder in dict.fromkeys(settings.feeders)]
        filters = [topic for every in feeders for topic in (every.report, every.status)]
        super().__init__(intake.party(settings.name), settings, IntakeDashboard(), filters)
        self._roster, self._mailbox = Roster(settings.max_devices), Mailbox()
        self._session = 0

    def take(self, topic: str, payload: bytes) -> None:
        raise MessageError("misplaced")

    def take_from_device(self, feeder: str, kind: str, device: str, payload: bytes) -> None:
        self._roster.deliver(self._mailbox, feeder, kind, device, payload)

    def start_afresh(self) -> None:
        self._session = secrets.randbits(32)

    def step(self, tick: int) -> DoneMessage:
        names, topic = self._roster.names, self.topics.intake(intake.party(self.settings.name))
        gone = [names[device] for device in self._mailbox.take_gone().tolist()]
        reports = self._mailbox.take_reports(self.counters)
        senders = [names[device] for device in reports.devices.tolist()]
        for batch in intake.pack(self._session, senders, reports.records, gone):
            self.connection.publish(topic, batch)
        self._show(tick, heard=bool(senders))
        return DoneMessage(tick=tick)

    def follow(self, tick: int) -> None:
        self._mailbox.take_gone()
        self._show(tick, heard=bool(self._mailbox.take()))

    def _show(self, tick: int, heard: bool) -> None:
        board = self.dashboard
        if heard:
            board.heard("reports")
        silent = board.ages_s().get("reports", _SILENT_S) >= _SILENT_S
        board.problems, board.devices = ["no device is reporting"] * silent, len(self._roster)
        board.ticked(tick)


def serve_intake(path: Path) -> None:
    """Run from a settings file until SIGTERM or Ctrl-C."""
    settings = load_settings(IntakeSettings, path)
    configure_logs(intake.party(settings.name))
    IntakeService(settings).serve(lambda: load_settings(IntakeSettings, path))


if __name__ == "__main__":
    launch(lambda path, _: serve_intake(path))
