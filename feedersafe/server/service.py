"""What every server does around its decisions: keep time, count, save, reload, show, stop."""

import asyncio
import logging
import re
import signal
import sys
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, ClassVar, Generic, TypeVar

from device import wire
from device.topics import is_name
from feedersafe.errors import FeedersafeError, InputError
from feedersafe.server.clock import Clock, Lockstep, WallClock
from feedersafe.server.clock_watch import TOLERANCE_TICKS, Verdict, in_words
from feedersafe.server.election import LeaderElection, read_login
from feedersafe.server.expiry import ExpiryWatch
from feedersafe.server.mailbox import OFFLINE
from feedersafe.server.messages import DoneMessage, MessageError, StepMessage
from feedersafe.server.mqtt import Connection
from feedersafe.server.settings import FleetSettings, ServiceSettings
from feedersafe.server.state_folder import StateFolder
from feedersafe.server.topics import Topics
from feedersafe.ticks import TICK_S
from feedersafe.web import Dashboard, serve

SAVE_TICKS = 30
# A large fleet is saved less often, so that saving takes no more than this share of the time.
_SAVING_SHARE = 0.05
# While a thread saves or reloads, the event loop waits this long after each system call.
_SWITCH_S = 0.0002
_FIRMWARE = re.compile(rb"firmware ([ -~]{1,40})")
_DEVICE_LEVELS = 4
_DEVICE_KINDS = ("report", "power", "status")

S = TypeVar("S", bound=ServiceSettings)

log = logging.getLogger(__name__)


class Service(ABC, Generic[S]):
    """A subclass says what it reads, and what it does with a message and with a tick."""

    #: The moment of the tick at which it decides.
    at_ms: ClassVar[int]
    #: The settings that a reload cannot change.
    fixed: ClassVar[tuple[str, ...]] = ("clock", "web")

    def __init__(
        self,
        party: str,
        settings: S,
        dashboard: Dashboard,
        subscriptions: Sequence[str],
        state: StateFolder | None = None,
        will: tuple[str, bytes] | None = None,
    ) -> None:
        self.settings = settings
        self.topics = Topics()
        self.dashboard = dashboard
        self.counters = Counter[str](received=0, missed_ticks=0, unsent=0, connections=0)
        dashboard.counters = self.counters
        self.lockstep = settings.clock.source == "lockstep"
        self.clock: Clock = Lockstep() if self.lockstep else WallClock(settings.clock.tick_s)
        self._step_topic, self._done_topic = self.topics.step(party), self.topics.done(party)
        if self.lockstep:
            subscriptions = [*subscriptions, self._step_topic]
        self.election = LeaderElection(party, settings, subscriptions, self._receive, will)
        self.election.on_elected = self._elected
        self.roll_call = RollCall()
        self._expiry = ExpiryWatch(lambda: self.election.login, dashboard.expiries)
        self._emulated = frozenset(settings.clock.emulated)
        self._state = state
        self._lost_track = False
        self._save_fault: list[str] = []
        self._rested_at = 0.0
        self._reload_wanted = asyncio.Event()
        #: Which clocks are wrong, as of this tick.
        self.clocks = Verdict()
        # A device's report may be as late as the settings say before its clock is doubted.
        delay_s = getattr(settings, "fleet", FleetSettings()).max_delay_s
        self._late_ticks = max(TOLERANCE_TICKS, delay_s / TICK_S)

    @property
    def connection(self) -> Connection:
        return self.election.connection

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
    def follow(self, tick: int) -> None:
        """In place of `step`, while another process leads or the broker is away: only listen."""

    @abstractmethod
    def start_afresh(self) -> None:
        """Messages have been missed, or the clock has jumped: what is known no longer holds."""

    async def reconfigure(self, settings: S) -> None:
        """Put new settings in force, or raise `InputError` and change nothing."""

    def snapshot(self) -> Callable[[], dict[str, Any]]:
        """What must outlive the process, by file name. The result is called in another thread."""
        return dict

    def leave(self) -> None:
        """Publish whatever must be said before a clean stop."""

    def serve(self, reread: Callable[[], S]) -> None:
        """Run until SIGTERM or Ctrl-C. SIGHUP puts the settings that `reread` gives in force."""
        sys.setswitchinterval(_SWITCH_S)
        run_until_signalled(lambda: self.run(reread), self._reload_wanted.set)

    async def run(self, reread: Callable[[], S] | None = None) -> None:
        """Serve until cancelled."""
        saving: asyncio.Future[None] | None = None
        async with serve(self.dashboard, self.settings.web) as url:
            log.info("started", extra={"page": url})
            works = [self.election.keep(), self._expiry.keep(), self._reload_on_request(reread)]
            chores = [asyncio.create_task(work) for work in works]
            try:
                while True:
                    self._tick(await self.clock.next(self.at_ms))
                    for chore in filter(asyncio.Task.done, chores):
                        chore.result()
                    due = self._state and self.dashboard.ticks % SAVE_TICKS == 0
                    rested = time.monotonic() > self._rested_at
                    if due and rested and (saving is None or saving.done()):
                        saving = asyncio.ensure_future(self._save_aside(self.snapshot()))
            finally:
                self.leave()
                self.election.say_goodbye()
                for chore in chores:
                    chore.cancel()
                await asyncio.wait([*chores, saving] if saving else chores)
                if self._state:
                    self.save(self.snapshot()())
                    self._state.close()
                log.info("stopped")

    def save(self, files: dict[str, Any]) -> bool:
        """Whether they are now on the disk."""
        if self._state is None:
            return False
        try:
            for name, values in files.items():
                self._state.write(name, values)
            self._save_fault = []
        except InputError as error:
            # A full disk is no reason to stop guarding a feeder.
            log.error("cannot save", extra={"cause": str(error)})
            self._save_fault = ["the state cannot be saved"]
        return not self._save_fault

    async def _save_aside(self, files: Callable[[], dict[str, Any]]) -> None:
        began = time.monotonic()
        await asyncio.to_thread(lambda: self.save(files()))
        self._rested_at = began + (time.monotonic() - began) / _SAVING_SHARE

    def _tick(self, tick: int) -> None:
        board, election = self.dashboard, self.election
        if self.clock.jumped:
            self.counters["clock_jumps"] += 1
            log.warning("the clock has jumped", extra={"tick": tick})
        if self.clock.jumped or self._lost_track:
            self._lost_track = False
            self.start_afresh()
        began, before = time.perf_counter(), board.problems
        board.problems, board.role, board.standbys = (), election.role, election.standbys
        board.warn("state", self._state.alarm() if self._state else None)
        self._judge_clocks()
        if self.lockstep or election.leading:
            done = self.step(tick)
            board.timed(time.perf_counter() - began)
            if self.lockstep:
                self.connection.publish(self._done_topic, done.encode())
        else:
            self.follow(tick)
        wrong_clock = filter(None, [self.clocks.problem()])
        problems = [*wrong_clock, *election.problems, *self._save_fault, *board.problems]
        board.problems = problems
        if problems and problems != before:
            log.warning("not healthy", extra={"problems": problems})
        elif before and not problems:
            log.info("healthy")
        self.counters["missed_ticks"] = self.clock.missed
        self.counters["unsent"] = election.unsent

    def _judge_clocks(self) -> None:
        if isinstance(self.clock, Lockstep):
            return
        board, before, now = self.dashboard, self.clocks, self.clock.watch.judge()
        self.clocks, board.clock_offset_s = now, now.own_offset_s
        board.warn("clock", now.warning())
        wrong = {**now.feeds, **now.devices}
        for name in wrong.keys() - before.feeds.keys() - before.devices.keys():
            log.warning("a clock is wrong", extra={"of": name, "ahead_s": round(wrong[name], 1)})
        if board.roster is not None:
            board.roster.wrong_clocks = {
                name: f"its clock is {in_words(offset_s)} this server's"
                for name, offset_s in now.devices.items()
            }

    def _elected(self, seamless: bool) -> None:
        self.counters["connections"] += 1
        self._expiry.look_again()
        if self.lockstep:
            self.connection.publish(self._done_topic, DoneMessage().encode())
        elif seamless:
            self.roll_call.begin()
        else:
            self._lost_track = True

    async def _reload_on_request(self, reread: Callable[[], S] | None) -> None:
        while reread:
            await self._reload_wanted.wait()
            self._reload_wanted.clear()
            try:
                await self._reload(await asyncio.to_thread(reread))
            except Exception as error:  # No file may stop a server that is running.
                known = isinstance(error, FeedersafeError)
                log.error("reload refused", extra={"cause": str(error)}, exc_info=not known)
                self.counters["reloads_refused"] += 1
                self.dashboard.warn("reload", f"The old settings stay in force: {error}")
            else:
                log.info("reloaded")
                self.counters["reloads"] += 1
                self.dashboard.warn("reload", None)

    async def _reload(self, settings: S) -> None:
        for name in self.fixed:
            if getattr(settings, name) != getattr(self.settings, name):
                raise InputError(f"a change of `{name}` needs a restart")
        login = read_login(settings.credentials)
        await self.election.try_login(login)
        await self.reconfigure(settings)
        self.settings = settings
        self.election.change_login(login)
        self._expiry.look_again()

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        self.counters["received"] += 1
        try:
            # A retained message was meant for an earlier moment, but weather changes slowly.
            if not retained or (self.topics.is_weather(topic) and not self.lockstep):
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
        from_device = len(levels) == _DEVICE_LEVELS and levels[2] in _DEVICE_KINDS
        if isinstance(clock, Lockstep):
            if topic == self._step_topic:
                return clock.announce(StepMessage.decode(payload))
            if from_device and levels[2] == "status":
                return None
            if not from_device or levels[3] in self._emulated:
                clock.count()
        if not from_device:
            return self.take(topic, payload)
        self.take_from_device(levels[1], levels[2], levels[3], payload)
        if isinstance(clock, WallClock):
            self._note_device(clock, levels[2], levels[3], payload)
        return None

    def _note_device(self, clock: WallClock, kind: str, device: str, payload: bytes) -> None:
        """What a message tells of the device itself: its clock, and its firmware."""
        roster = self.dashboard.roster
        if kind != "status":
            stamp_s = clock.unix_s(int.from_bytes(payload[2:6], "little"))
            clock.watch.hear_device(device, stamp_s, self._late_ticks)
        elif payload == OFFLINE:
            clock.watch.forget_device(device)
        elif roster is not None and (named := _FIRMWARE.fullmatch(payload)):
            roster.name_firmware(device, named[1].decode())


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


def run_until_signalled(
    main: Callable[[], Coroutine[Any, Any, None]], on_hangup: Callable[[], object] | None = None
) -> None:
    """Run `main` until it returns, or until SIGTERM or Ctrl-C asks for a clean stop."""

    async def supervise() -> None:
        task, loop = asyncio.ensure_future(main()), asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            # A second signal must not cut the clean-up short.
            loop.add_signal_handler(number, lambda: task.cancelling() or task.cancel())
        if on_hangup:
            loop.add_signal_handler(signal.SIGHUP, on_hangup)
        await asyncio.wait([task])
        if not task.cancelled():
            task.result()

    asyncio.run(supervise())
