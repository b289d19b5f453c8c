"""What every server does around its decisions: connect, keep time, count, save, show, stop."""

import asyncio
import logging
import math
import signal
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Coroutine, Sequence
from pathlib import Path
from typing import Any, ClassVar

from pydantic import Field

from device import wire
from device.topics import is_name
from feedersafe.errors import InputError
from feedersafe.fleet.reports import Reports
from feedersafe.fleet.state import FleetState
from feedersafe.fleet.thermal import ThermalModels
from feedersafe.fleet.view import FleetView
from feedersafe.inputs.settings import Settings
from feedersafe.server.clock import Clock, ClockSettings, Lockstep, WallClock
from feedersafe.server.credentials import read_credentials
from feedersafe.server.messages import DoneMessage, MessageError, StepMessage
from feedersafe.server.mqtt import KEEPALIVE_S, Connection
from feedersafe.server.state_folder import StateFolder
from feedersafe.server.topics import Topics
from feedersafe.ticks import TICK_S
from feedersafe.web import Dashboard, WebSettings, serve

SAVE_TICKS = 30
#: A simulation may pause for as long as it likes, and watches its servers itself.
LOCKSTEP_KEEPALIVE_S = 3600
_MISSED_HEARTBEATS = 3
_DEVICE_LEVELS = 4

log = logging.getLogger(__name__)


class KeptView(FleetView):
    """Keeps its last picture for the dashboard, which is shown whether or not anyone decides."""

    latest: FleetState | None = None

    def update(self, tick: int, outdoor_c: float, reports: Reports) -> FleetState:
        self.latest = super().update(tick, outdoor_c, reports)
        return self.latest


class FleetSettings(Settings):
    """How the devices are set up, and how well they are connected. The defaults are a board's."""

    lockout_s: float = Field(default=180.0, ge=0, le=3600)
    heartbeat_s: float = Field(default=60.0, ge=2, le=3600)
    max_delay_s: float = Field(default=0.25, ge=0, le=60)
    loss: float = Field(default=0.0, ge=0, le=1)
    #: Ticks for which a device is taken to have obeyed before it says so. None follows the delay.
    patience_ticks: int | None = Field(default=None, ge=0, le=100)
    #: Ticks after which a silent device is absent. None follows the heartbeat.
    silence_ticks: int | None = Field(default=None, ge=1)

    def view(self, devices: int, models: ThermalModels | None = None) -> KeptView:
        round_trip = max(2 * math.ceil(self.max_delay_s / TICK_S), 1)
        heartbeats = _MISSED_HEARTBEATS * round(self.heartbeat_s / TICK_S) + 10
        return KeptView(
            devices,
            models,
            patience_ticks=round_trip if self.patience_ticks is None else self.patience_ticks,
            silence_ticks=self.silence_ticks or heartbeats,
        )


class ServiceSettings(Settings):
    credentials: Path
    clock: ClockSettings = Field(default_factory=ClockSettings)
    web: WebSettings = Field(default_factory=WebSettings)


class Service(ABC):
    """A subclass says what it reads, and what it does with a message and with a tick."""

    #: The moment of the tick at which it decides.
    at_ms: ClassVar[int]

    def __init__(
        self,
        party: str,
        settings: ServiceSettings,
        dashboard: Dashboard,
        subscriptions: Sequence[str],
        state: StateFolder | None = None,
        will: tuple[str, bytes] | None = None,
    ) -> None:
        self.topics = Topics()
        self.dashboard = dashboard
        self.counters = Counter[str](received=0, missed_ticks=0, unsent=0, connections=0)
        dashboard.counters = self.counters
        self.lockstep = settings.clock.source == "lockstep"
        self.clock: Clock = Lockstep() if self.lockstep else WallClock(settings.clock.tick_s)
        self._step_topic, self._done_topic = self.topics.step(party), self.topics.done(party)
        self.connection = Connection(
            read_credentials(settings.credentials),
            [*subscriptions, self._step_topic] if self.lockstep else subscriptions,
            self._receive,
            client_id=party,
            will=will,
            keepalive_s=LOCKSTEP_KEEPALIVE_S if self.lockstep else KEEPALIVE_S,
        )
        self.connection.on_connect = self._connected
        self._emulated = frozenset(settings.clock.emulated)
        self._web = settings.web
        self._state = state
        self._lost_track = False
        self._save_fault: list[str] = []

    @abstractmethod
    def take(self, topic: str, payload: bytes) -> None:
        """Use a message from a server or a source of data, or raise `MessageError`."""

    @abstractmethod
    def take_from_device(self, feeder: str, kind: str, device: str, payload: bytes) -> None:
        """The same for a device's message. `kind` is `report`, `power` or `status`."""

    @abstractmethod
    def step(self, tick: int) -> DoneMessage:
        """Decide one tick, publish, and show it on the dashboard."""

    @abstractmethod
    def start_afresh(self) -> None:
        """Messages have been missed, or the clock has jumped: what is known no longer holds."""

    def saved_files(self) -> dict[str, Any]:
        """By file name, a copy of what must outlive the process."""
        return {}

    def leave(self) -> None:  # noqa: B027
        """Publish whatever must be said before a clean stop."""

    async def run(self) -> None:
        """Serve until cancelled."""
        saving: asyncio.Future[None] | None = None
        async with serve(self.dashboard, self._web) as url, self.connection.kept():
            log.info("started", extra={"page": url})
            try:
                while True:
                    self._tick(await self.clock.next(self.at_ms))
                    due = self._state and self.dashboard.ticks % SAVE_TICKS == 0
                    if due and (saving is None or saving.done()):
                        work = asyncio.to_thread(self._save, self.saved_files())
                        saving = asyncio.ensure_future(work)
            finally:
                self.leave()
                if saving:
                    await saving
                if self._state:
                    self._save(self.saved_files())
                    self._state.close()
                log.info("stopped")

    def _tick(self, tick: int) -> None:
        if self.clock.jumped:
            self.counters["clock_jumps"] += 1
            log.warning("the clock has jumped", extra={"tick": tick})
        if self.clock.jumped or self._lost_track:
            self._lost_track = False
            self.start_afresh()
        began, before = time.perf_counter(), self.dashboard.problems
        self.dashboard.problems = ()
        done = self.step(tick)
        self.dashboard.timed(time.perf_counter() - began)
        if self.lockstep:
            self.connection.publish(self._done_topic, done.encode())
        offline = [] if self.connection.ready.is_set() else ["not connected to the broker"]
        problems = self.dashboard.problems = [*offline, *self._save_fault, *self.dashboard.problems]
        if problems and problems != before:
            log.warning("not healthy", extra={"problems": problems})
        elif before and not problems:
            log.info("healthy")
        self.counters["missed_ticks"] = self.clock.missed
        self.counters["unsent"] = self.connection.unsent

    def _connected(self) -> None:
        self.counters["connections"] += 1
        if self.lockstep:
            self.connection.publish(self._done_topic, DoneMessage().encode())
        else:
            self._lost_track = True

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        self.counters["received"] += 1
        try:
            # A retained message was meant for an earlier moment, but weather changes slowly.
            if not retained or (topic == self.topics.weather and not self.lockstep):
                self._route(topic, payload)
        except MessageError as error:
            self.counters[f"dropped_{error.kind}"] += 1
            # A flood must not cost a line of log for each message, nor the time to throttle them.
            count = self.counters[f"dropped_{error.kind}"]
            if count <= 10 or count.bit_count() == 1:
                facts = {"topic": topic, "cause": str(error), "so_far": count}
                log.warning("dropped a message", extra=facts)

    def _route(self, topic: str, payload: bytes) -> None:
        clock, levels = self.clock, topic.split("/")
        if isinstance(clock, Lockstep):
            if topic == self._step_topic:
                return clock.announce(StepMessage.decode(payload))
            if len(levels) == _DEVICE_LEVELS and levels[2] == "status":
                return None
            if len(levels) != _DEVICE_LEVELS or levels[3] in self._emulated:
                clock.count()
        if len(levels) == _DEVICE_LEVELS:
            return self.take_from_device(levels[1], levels[2], levels[3], payload)
        return self.take(topic, payload)

    def _save(self, files: dict[str, Any]) -> None:
        assert self._state is not None
        try:
            for name, values in files.items():
                self._state.write(name, values)
            self._save_fault = []
        except InputError as error:
            # A full disk is no reason to stop guarding a feeder.
            log.error("cannot save", extra={"cause": str(error)})
            self._save_fault = ["the state cannot be saved"]


class RollCall:
    """When to ask every device to report: at once, and twice more if many stay silent."""

    _AFTER_TICKS = (0, 3, 9)
    _ENOUGH = 0.9

    def __init__(self) -> None:
        self._ticks: int | None = None

    def begin(self) -> None:
        self._ticks = 0

    def message(self, tick: int, present: int, known: int) -> bytes | None:
        """Call once in each tick."""
        if self._ticks is None:
            return None
        due = self._ticks in self._AFTER_TICKS
        answered = self._ticks > 0 and present > self._ENOUGH * known
        self._ticks = None if self._ticks == self._AFTER_TICKS[-1] else self._ticks + 1
        return wire.encode(wire.ROLL_CALL, tick) if due and not answered else None


def check_names(*names: str) -> None:
    """An open broker lets anyone invent a topic."""
    if not all(map(is_name, names)):
        raise MessageError("malformed", "the topic does not name a feeder and a device")


def run_until_signalled(main: Callable[[], Coroutine[Any, Any, None]]) -> None:
    """Run `main` until it returns, or until SIGTERM or Ctrl-C asks for a clean stop."""

    async def supervise() -> None:
        task = asyncio.ensure_future(main())
        for number in (signal.SIGINT, signal.SIGTERM):
            # A second signal must not cut the clean-up short.
            asyncio.get_running_loop().add_signal_handler(
                number, lambda: task.cancelling() or task.cancel()
            )
        await asyncio.wait([task])
        if not task.cancelled():
            task.result()

    asyncio.run(supervise())
