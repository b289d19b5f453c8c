"""Starting, watching and stopping a deployment's broker."""

import asyncio
import json
import logging
import re
import secrets
import shutil
import signal
import sys
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from pathlib import Path

from broker.bridge import MQTT_5_ADVICE
from broker.deployment import Deployment
from broker.engines import gatekeeper, nats, nats_store, probe, programs
from broker.engines.mosquitto import MosquittoKeeper
from feedersafe.errors import RunError
from feedersafe.server.credentials import Address
from feedersafe.system.files import write_atomic
from feedersafe.system.processes import (
    Child,
    check_port,
    free_port,
    raise_open_file_limit,
    scratch_folder,
    start_child,
)

START_TIMEOUT_S = 90
_STORE_TRIES = 20
# For the answer to a login. A node that is starting may never give one.
_FIRST_PATIENCE_S, _PATIENCE_S = 0.25, 5.0
_LOCAL = {"0.0.0.0": "127.0.0.1", "::": "::1"}
_NATS_LINE = re.compile(r"\[\d+\] \S+ \S+ \[(\w+)\] ?(.*)")
_LEVELS = {"INF": logging.DEBUG, "WRN": logging.WARNING}
# This is of the gatekeeper's own password, which lasts for one run. Users' are hashed.
_HARMLESS = "Plaintext passwords detected"
_MQTT_5_REFUSED = "unacceptable protocol version of 5"

log = logging.getLogger(__name__)


class Broker:
    """One node of a deployment's broker. It can be stopped, and started again on the same port."""

    def __init__(self, deployment: Deployment, index: int, scratch: Path, quiet: bool) -> None:
        self.deployment = deployment
        address = deployment.settings.addresses[index]
        self.url, self.host, self.port = address.url, address.host, address.port
        self._index = index
        self._scratch = scratch
        self._brief_file = scratch / "gatekeeper.json"
        self._probe = f"probe@@{index}", secrets.token_hex(18)
        self._patience_s = _PATIENCE_S
        self._barred_file = scratch / "barred.json"
        self._keeper: MosquittoKeeper | None = None
        self.log_file = scratch / "log" if quiet else None
        self._children: list[Child] = []
        self._reloading: asyncio.Task[None] | None = None
        self._relaying: asyncio.Task[None] | None = None

    @property
    def pid(self) -> int:
        """The id of the process that carries the messages."""
        return self._children[0].pid

    @property
    def pids(self) -> list[int]:
        return [child.pid for child in self._children]

    def barred(self) -> list[str]:
        """The users who are kept out for sending too much."""
        if self._keeper:
            return self._keeper.limiter.barred()
        return json.loads(self._barred_file.read_text()) if self._barred_file.exists() else []

    async def answers(self) -> bool:
        """Whether a client could log in now."""
        settings = self.deployment.settings
        address = Address(_LOCAL.get(settings.listen, settings.listen), self.port, settings.tls)
        code = await probe.knock(address, *self._probe, self._patience_s)
        self._patience_s = min(1.1 * self._patience_s, _PATIENCE_S)
        # Mosquitto does not know the probe, so its refusal is the sign of life.
        return code == probe.ACCEPTED or (code is not None and settings.engine == "mosquitto")

    async def start(self, timeout_s: float | None = START_TIMEOUT_S) -> None:
        """Start the node, and return when clients can log in."""
        await self.stop()
        self._check_ports()
        self._patience_s = _FIRST_PATIENCE_S
        try:
            if self.deployment.settings.engine == "nats":
                await self._start_nats()
            else:
                await self._start_mosquitto()
            async with asyncio.timeout(timeout_s):
                await self._until_ready()
            self._patience_s = _PATIENCE_S
            if self._keeper:
                # Only now, since SIGHUP would end a Mosquitto that is starting.
                reload = partial(self._children[0].send, signal.SIGHUP)
                self._reloading = asyncio.create_task(self._keeper.keep(reload))
            else:
                await self._bound_store()
        except BaseException as error:
            await self.stop()
            if isinstance(error, TimeoutError):
                raise self._failure(f"the broker was not ready after {timeout_s:g} s") from None
            raise

    async def stop(self) -> None:
        """End the node at once, as a crash would. It holds nothing that needs saving."""
        if self._reloading:
            self._reloading.cancel()
        for child in self._children:
            child.send(signal.SIGKILL)
        for child in self._children:
            await child.wait()
        if self._relaying:
            await asyncio.wait([self._relaying])

    async def restart(self) -> None:
        await self.start()

    async def watch(self) -> None:
        """Wait until the node ends, and raise a `RunError` that says how."""
        waits = [asyncio.ensure_future(child.wait()) for child in self._children]
        try:
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
            # The gatekeeper ends when the server does, and then it is not the cause.
            await asyncio.wait(waits[:1], timeout=0.2)
        finally:
            for wait in waits:
                wait.cancel()
        self._check_running()

    async def _start_nats(self) -> None:
        settings, tls = self.deployment.settings, self.deployment.certificates
        home_port = settings.nodes[self._index].home_port
        routes = [tls.routes_file] if len(settings.nodes) > 1 else []
        tls_files = [tls.server_file, tls.server_key, *routes] if settings.tls else []
        brief = self._brief = gatekeeper.Brief(
            port=free_port(),
            password=secrets.token_hex(18),
            seed_hex=secrets.token_hex(32),
            accounts_file=str(self.deployment.accounts_file),
            probe_user=self._probe[0],
            probe_password=self._probe[1],
            allowances=(settings.home_bytes_per_s, settings.party_bytes_per_s),
            barred_file=str(self._barred_file),
            settings_file=str(self._scratch / "nats.conf"),
            engine=(_LOCAL.get(settings.listen, settings.listen), self.port),
            proxy=(settings.listen, home_port) if home_port else None,
            tls_files=tuple(map(str, tls_files)),
        )
        self._barred_file.unlink(missing_ok=True)
        store = self.deployment.folder / "store" / f"node-{self._index + 1}"
        if len(settings.nodes) == 1:
            # Only a cluster's node has anything to remember: its votes in elections.
            shutil.rmtree(store, ignore_errors=True)
        elif settings.tls:
            tls.write_routes_file()
        settings_file, brief_file = Path(brief.settings_file), self._brief_file
        text = nats.configuration(self.deployment, self._index, brief, store)
        write_atomic(settings_file, text, private=True)
        write_atomic(brief_file, json.dumps(brief._asdict()), private=True)
        self._children = []
        await self._spawn("the broker", [programs.nats_server().path, "-c", settings_file])
        # -P keeps a folder named broker in the working directory from hiding the package.
        command = [sys.executable, "-P", "-m", gatekeeper.__name__, str(brief_file)]
        await self._spawn("the broker's gatekeeper", command)

    async def _start_mosquitto(self) -> None:
        self._keeper = MosquittoKeeper(self.deployment)
        self._children = []
        await self._spawn(
            "Mosquitto", [programs.mosquitto(), "-v", "-c", self._keeper.settings_file]
        )

    async def _bound_store(self) -> None:
        limit = self.deployment.settings.max_store_bytes
        login = self._brief.port, self._brief.password
        for _ in range(_STORE_TRIES):
            if not (fault := await asyncio.to_thread(nats_store.bound_store, *login, limit)):
                return
            await asyncio.sleep(1)  # A cluster may still be electing a stream's leader.
        raise self._failure(f"the broker's store cannot be bounded: {fault}")

    async def _spawn(self, name: str, command: Sequence[str | Path]) -> None:
        async with AsyncExitStack() as stack:
            log = stack.enter_context(self.log_file.open("ab")) if self.log_file else None
            # The first child is the engine. The gatekeeper's log is structured already.
            piped = self._keeper or not (log or self._children)
            stderr = asyncio.subprocess.PIPE if piped else log
            self._children.append(await start_child(name, command, stderr=stderr, grace_s=0))
        if stream := self._children[-1].process.stderr:
            self._relaying = asyncio.create_task(self._relay(stream))

    async def _relay(self, stream: asyncio.StreamReader) -> None:
        async for line in log_lines(stream):
            if self._keeper and self._keeper.count(line):
                continue
            if self.log_file:
                with self.log_file.open("a", encoding="utf-8") as log:
                    print(line, file=log)
            else:
                relay_log_line(line)

    async def _until_ready(self) -> None:
        # A knock before the gatekeeper is there would be logged as a failed login.
        while self._brief_file.exists() or not await self.answers():
            self._check_running()
            await asyncio.sleep(0.02)

    def _check_ports(self) -> None:
        settings = self.deployment.settings
        node = settings.nodes[self._index]
        route_port = node.route_port if len(settings.nodes) > 1 else None
        for port in filter(None, (node.port, node.home_port, route_port)):
            try:
                check_port(settings.listen, port)
            except OSError as error:
                raise RunError(
                    f"the broker cannot listen on {settings.listen} port {port}: {error.strerror}; "
                    "stop what uses the port, or change `listen` or the port in broker.toml"
                ) from None

    def _check_running(self) -> None:
        for child in self._children:
            if not child.running:
                raise self._failure(child.ending)

    def _failure(self, cause: str) -> RunError:
        log = self.log_file.read_text(errors="replace") if self.log_file else ""
        last = [line for line in log.splitlines() if "[INF]" not in line][-3:]
        return RunError("\n  ".join([cause, *last]))


@asynccontextmanager
async def start_broker(
    deployment: Deployment,
    *,
    node: int = 0,
    quiet: bool = True,
    timeout_s: float | None = START_TIMEOUT_S,
) -> AsyncIterator[Broker]:
    """Run one node. If `quiet`, it logs to `log_file` and not to standard error."""
    raise_open_file_limit(_expected_connections(deployment))
    with scratch_folder() as scratch:
        broker = Broker(deployment, node, scratch, quiet)
        try:
            await broker.start(timeout_s)
            yield broker
        finally:
            await broker.stop()


@asynccontextmanager
async def start_cluster(deployment: Deployment) -> AsyncIterator[list[Broker]]:
    """Run every node of a deployment on this machine."""
    raise_open_file_limit(_expected_connections(deployment))
    async with AsyncExitStack() as stack:
        nodes = []
        for index in range(len(deployment.settings.nodes)):
            nodes.append(Broker(deployment, index, stack.enter_context(scratch_folder()), True))
            stack.push_async_callback(nodes[-1].stop)
        try:
            # No node is ready until most of them are up.
            async with asyncio.TaskGroup() as starts:
                for node in nodes:
                    starts.create_task(node.start())
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None
        yield nodes


def _expected_connections(deployment: Deployment) -> int:
    """Everyone but the occupants, few of whom connect."""
    users = sum(not party.user.startswith("occupant@") for party in deployment.parties())
    return min(users, deployment.settings.max_connections)


async def log_lines(stream: asyncio.StreamReader) -> AsyncIterator[str]:
    while not stream.at_eof():
        try:
            line = (await stream.readline()).decode(errors="replace").rstrip()
        except ValueError:
            continue  # A client chose a name or a topic longer than any line we keep.
        if line:
            yield line


def relay_log_line(line: str) -> None:
    """Pass on what NATS or Mosquitto logs as a structured log of ours, which holds back a flood."""
    if found := _NATS_LINE.match(line):
        level, line = _LEVELS.get(found[1], logging.ERROR), found[2]
    else:
        level = logging.ERROR if "Error" in line else logging.INFO
    if line and not line.startswith(_HARMLESS):
        advice = {"advice": MQTT_5_ADVICE} if line.endswith(_MQTT_5_REFUSED) else {}
        log.log(level, "the engine says", extra={"line": line, **advice})
