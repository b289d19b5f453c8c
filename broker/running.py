"""Starting, watching and stopping a deployment's broker."""

import asyncio
import json
import secrets
import shutil
import signal
import sys
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from broker.deployment import Deployment
from broker.engines import engine_log, gatekeeper, nats, probe, programs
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
_LOCAL = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class Broker:
    """One node of a deployment's broker. It can be stopped, and started again on the same port."""

    def __init__(self, deployment: Deployment, index: int, scratch: Path, quiet: bool) -> None:
        self.deployment = deployment
        address = deployment.settings.addresses[index]
        self.url, self.host, self.port = address.url, address.host, address.port
        self._index = index
        self._scratch = scratch
        self._brief_file = scratch / "gatekeeper.json"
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

    async def start(self, timeout_s: float | None = START_TIMEOUT_S) -> None:
        """Start the node, and return when clients can log in."""
        await self.stop()
        self._check_ports()
        login = (f"probe@@{self._index}", secrets.token_hex(18))
        stamp = self._stamp()
        try:
            if self.deployment.settings.engine == "nats":
                await self._start_nats(*login)
            else:
                await self._start_mosquitto()
            async with asyncio.timeout(timeout_s):
                await self._until_ready(*login)
            # Only now, since SIGHUP would end an engine that is starting.
            self._reloading = asyncio.create_task(self._follow_files(stamp))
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

    async def _start_nats(self, probe_user: str, probe_password: str) -> None:
        brief = gatekeeper.Brief(
            port=free_port(),
            password=secrets.token_hex(18),
            seed_hex=secrets.token_hex(32),
            accounts_file=str(self.deployment.accounts_file),
            probe_user=probe_user,
            probe_password=probe_password,
        )
        if len(self.deployment.settings.nodes) > 1:
            # A node has to remember its votes in the cluster's elections.
            store = self.deployment.folder / "store" / f"node-{self._index + 1}"
        else:
            store = self._scratch / "store"
            shutil.rmtree(store, ignore_errors=True)
        settings_file, brief_file = self._scratch / "nats.conf", self._brief_file
        text = nats.configuration(self.deployment, self._index, brief, store)
        write_atomic(settings_file, text, private=True)
        write_atomic(brief_file, json.dumps(brief._asdict()), private=True)
        self._children = []
        await self._spawn("the broker", [programs.nats_server().path, "-c", settings_file])
        # -P keeps a folder named broker in the working directory from hiding the package.
        command = [sys.executable, "-P", "-m", gatekeeper.__name__, str(brief_file)]
        await self._spawn("the broker's gatekeeper", command)

    async def _start_mosquitto(self) -> None:
        settings_file = self.deployment.export_mosquitto()
        self._children = []
        await self._spawn("Mosquitto", [programs.mosquitto(), "-c", settings_file])

    def _stamp(self) -> object:
        """It changes with whatever the engine must be told to read again."""
        files = [self.deployment.certificates.server_file]
        if self.deployment.settings.engine == "mosquitto":
            files.append(self.deployment.accounts_file)
        return [gatekeeper.file_stamp(path) for path in files]

    async def _follow_files(self, stamp: object) -> None:
        while True:
            await asyncio.sleep(gatekeeper.POLL_S)
            if (latest := self._stamp()) != stamp:
                stamp = latest
                self._children[0].send(signal.SIGHUP)

    async def _spawn(self, name: str, command: Sequence[str | Path]) -> None:
        async with AsyncExitStack() as stack:
            log = stack.enter_context(self.log_file.open("ab")) if self.log_file else None
            # The first child is the engine. The gatekeeper's log is structured already.
            stderr = log or (None if self._children else asyncio.subprocess.PIPE)
            self._children.append(await start_child(name, command, stderr=stderr, grace_s=0))
        if stream := self._children[-1].process.stderr:
            self._relaying = asyncio.create_task(engine_log.relay(stream))

    async def _until_ready(self, user: str, password: str) -> None:
        settings = self.deployment.settings
        address = Address(_LOCAL.get(settings.listen, settings.listen), self.port, settings.tls)
        patience_s = 0.25
        # A knock before the gatekeeper is there would be logged as a failed login.
        while self._brief_file.exists():
            self._check_running()
            await asyncio.sleep(0.01)
        while True:
            self._check_running()
            code = await probe.knock(address, user, password, patience_s)
            # Mosquitto does not know the probe, so its refusal is the sign of life.
            if code == probe.ACCEPTED or (code is not None and settings.engine == "mosquitto"):
                return
            patience_s = min(1.1 * patience_s, 5)
            await asyncio.sleep(0.03)

    def _check_ports(self) -> None:
        settings = self.deployment.settings
        node = settings.nodes[self._index]
        for port in [node.port, node.route_port] if len(settings.nodes) > 1 else [node.port]:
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
