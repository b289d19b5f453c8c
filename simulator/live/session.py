"""One live run, from starting its parts to stopping them, however it ends."""

import asyncio
import signal
import threading
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import AsyncExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from feedersafe.errors import FeedersafeError, RunError
from feedersafe.native import load_kernels
from feedersafe.server.credentials import Credentials
from feedersafe.server.election import LOCKSTEP_KEEPALIVE_S
from feedersafe.system.files import write_json
from feedersafe.system.processes import Child, free_port, raise_open_file_limit, scratch_folder
from feedersafe.system.progress import Progress, silent
from operator_server.offline.safety_plan import SafetyPlan
from simulator.engine.recorded_plant import RecordedPlant, run_uncontrolled
from simulator.engine.recording import Recording
from simulator.engine.run import INTERRUPTED, Run
from simulator.engine.simulation import rehearse
from simulator.live.boards import Boards, board_settings
from simulator.live.broker_logins import SIMULATOR, BrokerLogins, open_broker
from simulator.live.fleet import EmulatedFleet
from simulator.live.lockstep import Conductor
from simulator.live.servers import last_words, servers_of, start_server
from simulator.setup.case import Case
from simulator.setup.timeline import LEAD_IN_TICKS

_CONNECT_S = 15.0
# When the broker dies, connections break first. This long is left for the cause to be seen.
_CAUSE_S = 1.0


@dataclass(frozen=True)
class LiveOptions:
    #: Times real time, or None for as fast as possible.
    speed: float | None = None
    #: A URL, a credential file or a deployment's folder. None starts a broker.
    broker: str | None = None
    #: The houses that real boards stand for, and where to write their settings.
    boards: tuple[str, ...] = ()
    board_folder: Path | None = None
    #: Takes a line for the user, such as a dashboard's address.
    tell: Callable[[str], object] = lambda line: None
    #: Each party's page's port. A second run with the same options keeps its addresses.
    ports: dict[str, int] = field(default_factory=dict)


def run_live(case: Case, options: LiveOptions | None = None, progress: Progress = silent) -> Run:
    """Like `simulate(case, compare=True)`. If it ends early, the result's `stopped` says why."""
    options = options or LiveOptions()
    # What can be refused is refused before the rehearsal takes its time.
    Boards(case, options.boards)
    raise_open_file_limit(len(case.fleet))
    load_kernels(progress)
    before = rehearse(case, compare=True, progress=progress)
    recording, stopped = play_live(case, before.plans, options, progress)
    if stopped:
        # Harm is compared over the same ticks.
        uncontrolled = run_uncontrolled(case, steps=LEAD_IN_TICKS + recording.ticks)
        before = replace(before, uncontrolled=uncontrolled, usual=None)
    return before.run(case, recording, mode="live", stopped=stopped)


def play_live(
    case: Case,
    plans: Sequence[SafetyPlan],
    options: LiveOptions,
    progress: Progress = silent,
    task: str = "Running over MQTT",
) -> tuple[Recording, str | None]:
    """One pass through the period, and why it ended early. A failure to start is raised."""
    session = _Session(case, plans, options, progress, task)
    stopped = asyncio.run(session.run())
    return session.plant.recording, stopped


class _Session:
    def __init__(
        self,
        case: Case,
        plans: Sequence[SafetyPlan],
        options: LiveOptions,
        progress: Progress,
        task: str,
    ) -> None:
        self.plant = RecordedPlant(case)
        self._case, self._options, self._progress, self._task = case, options, progress, task
        self._boards = Boards(case, options.boards)
        self._servers = servers_of(case, plans, self._boards.names)
        self._new_pages = [s for s in self._servers if s.party not in options.ports]
        self._watchers: list[asyncio.Future[None]] = []
        self._stopped: str | None = None
        self._over = False

    async def run(self) -> str | None:
        with self._stopping_on_signals():
            async with AsyncExitStack() as parts:
                self._work = asyncio.ensure_future(self._play(parts))
                await asyncio.wait([self._work])
                self._over = True
                for watcher in self._watchers:
                    watcher.cancel()
        if not self._work.cancelled() and (error := self._work.exception()):
            if not (isinstance(error, FeedersafeError) and self.plant.step):
                raise error
            return str(error)
        if self._stopped and not self.plant.step and self._stopped not in INTERRUPTED.values():
            raise RunError(self._stopped)
        return self._stopped if self._work.cancelled() else None

    async def _play(self, parts: AsyncExitStack) -> None:
        case, options, boards = self._case, self._options, self._boards
        access = await parts.enter_async_context(open_broker(case, options.broker, boards.names))
        if access.broker:
            self._watch(access.broker.watch())
        logins = {n: access.logins[n] for n in case.fleet.names if n not in boards.names}
        fleet = EmulatedFleet(case, logins, keepalive_s=LOCKSTEP_KEEPALIVE_S)
        conductor = Conductor(self.plant, fleet, boards, access.logins[SIMULATOR], options.speed)
        await self._connect(parts, conductor, access.logins[SIMULATOR])
        self._write_board_settings(access)
        await boards.gather(conductor.connection, options.tell)
        # The fleet is entered first so that it is left last: the servers stop in a quiet broker.
        logging_in = await parts.enter_async_context(fleet.running())
        await self._start_servers(parts, access)
        await logging_in.complete(self._progress)
        for device in fleet.devices.values():
            device.client.on_failure = lambda why: self._lost(f"a thermostat's connection ({why})")
        await conductor.servers_ready()
        self._announce()
        steps = len(case.timeline)
        for step in range(steps):
            try:
                await conductor.step()
            except RunError:
                await asyncio.sleep(_CAUSE_S)
                raise
            self._progress(self._task, step + 1, steps)

    async def _connect(
        self, parts: AsyncExitStack, conductor: Conductor, login: Credentials
    ) -> None:
        connection = await parts.enter_async_context(conductor.connection.kept())
        try:
            async with asyncio.timeout(_CONNECT_S if self._options.broker else None):
                await connection.ready.wait()
        except TimeoutError:
            cause = connection.failure or "no answer"
            raise RunError(f"cannot use the broker at {login.url}: {cause}") from None
        connection.on_loss = lambda: self._lost(
            f"the simulator's connection ({connection.failure})"
        )

    async def _start_servers(self, parts: AsyncExitStack, access: BrokerLogins) -> None:
        folder, ports = parts.enter_context(scratch_folder()), self._options.ports
        children: list[Child] = []

        async def stop_all() -> None:
            await asyncio.gather(*(child.stop() for child in children))

        parts.push_async_callback(stop_all)
        ports.update({server.party: free_port() for server in self._new_pages})
        for server in self._servers:
            login = access.logins[server.party]
            child, log = await start_server(server, login, ports[server.party], folder)
            children.append(child)
            self._watch(self._watch_server(child, log))

    def _announce(self) -> None:
        for server in self._new_pages:
            if server.party != "metering":
                url = f"http://127.0.0.1:{self._options.ports[server.party]}/"
                self._options.tell(f"Dashboard of {server.title}: {url}")

    def _write_board_settings(self, access: BrokerLogins) -> None:
        folder = self._options.board_folder
        for name, house in zip(self._boards.names, self._boards.houses, strict=True):
            if folder is not None and access.broker is not None:
                broker = {"host": access.broker.host, "port": access.broker.port, "tls": False}
                broker["password"] = access.logins[name].password
                path = folder / f"board-{name}.json"
                write_json(
                    path, board_settings(self._case, house) | {"broker": broker}, private=True
                )
                self._options.tell(f"Settings for {name}: {path}")

    async def _watch_server(self, child: Child, log: Path) -> None:
        await child.wait()
        raise RunError(child.ending + last_words(log))

    def _watch(self, until_it_fails: Awaitable[None]) -> None:
        def ended(watcher: asyncio.Future[None]) -> None:
            if not watcher.cancelled():
                self._stop(str(watcher.exception()))

        self._watchers.append(asyncio.ensure_future(until_it_fails))
        self._watchers[-1].add_done_callback(ended)

    def _lost(self, what: str) -> None:
        asyncio.get_running_loop().call_later(_CAUSE_S, self._stop, f"the broker ended {what}")

    def _stop(self, cause: str) -> None:
        if self._stopped is None and not self._over:
            self._stopped = cause
            self._work.cancel()

    @contextmanager
    def _stopping_on_signals(self) -> Iterator[None]:
        loop = asyncio.get_running_loop()
        numbers = INTERRUPTED if threading.current_thread() is threading.main_thread() else {}
        before = {number: signal.getsignal(number) for number in numbers}
        for number, cause in numbers.items():
            loop.add_signal_handler(number, self._stop, cause)
        try:
            yield
        finally:
            for number, handler in before.items():
                loop.remove_signal_handler(number)
                signal.signal(number, handler)
