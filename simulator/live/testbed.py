"""A whole deployment on loopback, for tests: a broker, the servers as processes, and a fleet.

Everything runs on the wall clock, with a shorter tick. The methods are plain calls; the fleet has
a thread of its own.
"""

import asyncio
import json
import signal
import threading
import time
import urllib.request
from collections import deque
from collections.abc import Callable, Collection, Coroutine, Sequence
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any, Self, TypeVar

import paho.mqtt.client as paho
import tomli_w
from paho.mqtt.enums import CallbackAPIVersion

from broker.deployment import Deployment, temporary_deployment
from broker.running import Broker, start_cluster
from broker.settings import Engine
from feedersafe.errors import RunError
from feedersafe.inputs.settings import load_settings
from feedersafe.server.clock import WallClock
from feedersafe.system.files import write_atomic
from feedersafe.system.processes import Child, free_port, start_child
from simulator.live.servers import ONE_THREAD, last_words, server_command
from simulator.live.testbed_files import FEEDER, USERS, write_testbed
from simulator.live.wall_fleet import Moment, WallFleet, WallFleetSettings
from simulator.scenario import load_scenario

T = TypeVar("T")

_REMEMBERED_TICKS = 10_000
# The time allowed for each device's handshake, on a busy machine.
_LOGIN_S = 0.05
# The pages are on loopback, whatever proxy the environment names.
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Testbed:
    """`with Testbed() as bed:`. Other keywords are a scenario's settings, such as `tracker`.

    `without` names what the test supplies itself: any of `aggregator`, `operator`, `metering`,
    and the feeds `grid` and `utility`. The fleet leaves out the houses in `own_devices`.
    """

    __test__ = False  # For pytest, which collects by name.

    deployment: Deployment
    brokers: list[Broker]
    fleet: WallFleet

    def __init__(
        self,
        *,
        devices: int | None = 60,
        tick_s: float = 0.25,
        without: Collection[str] = (),
        own_devices: Collection[str] = (),
        tls: bool = False,
        nodes: int = 1,
        engine: Engine = "nats",
        **scenario: Any,
    ) -> None:
        if unknown := set(without) - {*USERS, "grid", "utility"}:
            raise ValueError(f"without: {', '.join(sorted(unknown))} is no part of a testbed")
        self.feeder = FEEDER
        self.clock = WallClock(tick_s)
        #: What truly happened in the houses, tick by tick.
        self.history: list[Moment] = []
        self.servers: dict[str, Child] = {}
        self._scenario = load_scenario(**scenario)
        self._devices, self._without, self._own_devices = devices, set(without), own_devices
        self._broker_options: dict[str, Any] = {"tls": tls, "nodes": nodes, "engine": engine}
        self._tables: dict[str, dict[str, Any]] = {}
        self._expected: set[str] = set()
        self._parts = AsyncExitStack()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        try:
            self.call(self._open())
            logins_s = _LOGIN_S * len(self.fleet.thermostats.devices)
            self.wait_until(lambda: self.history, "the fleet's first tick", 120 + logins_s)
            self.wait_until(lambda: all(map(self.state, self.servers)), "the servers' pages")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.call(self._parts.aclose())
            self.call(self._loop.shutdown_default_executor())
        finally:
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    @property
    def now(self) -> Moment:
        return self.history[-1]

    def call(self, work: Coroutine[Any, Any, T]) -> T:
        """Run something in the fleet's event loop, such as `bed.brokers[0].restart()`."""
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    def wait_until(
        self, condition: Callable[[], T], what: str = "the condition", timeout_s: float = 120
    ) -> T:
        """Return `condition()` once it is true. Raise if time runs out, or a part has crashed."""
        deadline = time.monotonic() + timeout_s
        while not (result := condition()):
            self.check_parts()
            if time.monotonic() > deadline:
                raise TimeoutError(f"waited {timeout_s:g} s for {what}")
            time.sleep(self.clock.tick_s / 4)
        return result

    def wait_ticks(self, count: int) -> None:
        until = self.fleet.dashboard.ticks + count
        timeout_s = 120 + 2 * count * self.clock.tick_s
        self.wait_until(lambda: self.fleet.dashboard.ticks >= until, f"{count} ticks", timeout_s)

    def check_parts(self) -> None:
        if self._fleet_task.done():
            self._fleet_task.result()
        for name in self._expected:
            if not self.servers[name].running:
                raise RunError(self.servers[name].ending + last_words(self.log_file(name)))

    def start(self, name: str, command: Sequence[str] | None = None, **settings: Any) -> None:
        """Start a server, with these settings over its file's. `command` is given that file."""
        path = self.deployment.folder / f"{name}.toml"
        write_atomic(path, tomli_w.dumps(self._tables[name] | settings))
        self.call(self._spawn(name, [*command, str(path)] if command else None))

    def start_standby(self, name: str) -> None:
        """Start a second process of a server, with its own page and state, as `NAME-standby`."""
        table = self._tables[name] | {"web": {"port": free_port()}}
        own = {"state": f"state/{name}-standby"} if "state" in table else {}
        self._tables[f"{name}-standby"] = table | own
        self.start(f"{name}-standby")

    def start_intake(self, name: str) -> None:
        """Start `intake@NAME`. An aggregator uses it if started with `intakes=[NAME]`."""
        user = self.deployment.add_intake(name).user
        self._tables[user] = {
            "credentials": f"credentials/{user}.toml",
            "name": name,
            "feeders": [self.feeder],
            "clock": {"tick_s": self.clock.tick_s},
            "web": {"port": free_port()},
        }
        self.start(user)

    def stop(self, name: str, how: signal.Signals = signal.SIGKILL) -> int:
        """End a server, and return its exit status."""
        self._expected.discard(name)
        self.servers[name].send(how)
        return self.call(self.servers[name].wait())

    def url(self, name: str) -> str:
        return f"http://127.0.0.1:{self._tables[name]['web']['port']}/"

    def state(self, name: str) -> dict[str, Any]:
        """What a server's page shows, or nothing while it does not answer."""
        try:
            with _DIRECT.open(f"{self.url(name)}state.json", timeout=10) as answer:
                return dict(json.load(answer))
        except OSError:
            return {}

    def log_file(self, name: str) -> Path:
        return self.deployment.folder / f"{name}.log"

    def client(self, user: str, *topics: str) -> "TestbedClient":
        """A paho-mqtt client that is logged in as `user`, and subscribed to `topics`."""
        login = self.deployment.credentials(user)
        client = TestbedClient(user, topics)
        client.username_pw_set(user, login.password)
        if context := login.tls_context():
            client.tls_set_context(context)
        client.connect(*login.addresses[0][:2])
        client.loop_start()
        self._parts.callback(client.close)
        self.wait_until(client.ready.is_set, f"{user} to log in")
        return client

    async def _open(self) -> None:
        parts = self._parts
        self.deployment = parts.enter_context(
            temporary_deployment(
                {FEEDER: []}, tracker=self._scenario.tracker, **self._broker_options
            )
        )
        self._tables = write_testbed(
            self.deployment,
            self._scenario,
            devices=self._devices,
            tick_s=self.clock.tick_s,
            own_devices=self._own_devices,
        )
        self.brokers = await parts.enter_async_context(start_cluster(self.deployment))
        parts.push_async_callback(self._stop_servers)
        for name in self._tables.keys() & USERS.keys() - self._without:
            await self._spawn(name)
        settings = load_settings(WallFleetSettings, self.deployment.folder / "fleet.toml")
        self.fleet = WallFleet(settings.model_copy(update=dict.fromkeys(self._without - {*USERS})))
        self.fleet.on_tick = self._remember
        self._fleet_task = asyncio.create_task(self.fleet.run())
        parts.push_async_callback(asyncio.wait, [self._fleet_task])
        parts.callback(self._fleet_task.cancel)

    async def _spawn(self, name: str, command: Sequence[str] | None = None) -> None:
        if name in self.servers:
            await self.servers[name].stop()
        user = USERS.get(name.removesuffix("-standby"), name)
        command = command or server_command(user, self.deployment.folder / f"{name}.toml")
        with self.log_file(name).open("ab") as log:
            child = await start_child(f"the {name}", command, stderr=log, env=ONE_THREAD)
        self.servers[name] = child
        self._expected.add(name)

    def _remember(self, moment: Moment) -> None:
        # A new list, since a test in another thread may be reading the old one.
        self.history = [*self.history[1 - _REMEMBERED_TICKS :], moment]

    async def _stop_servers(self) -> None:
        await asyncio.gather(*(child.stop() for child in self.servers.values()))


class TestbedClient(paho.Client):
    """Keeps the newest messages in `messages`, unless `on_message` is replaced."""

    __test__ = False

    def __init__(self, user: str, topics: Sequence[str]) -> None:
        super().__init__(CallbackAPIVersion.VERSION2, client_id=user)
        self.messages: deque[paho.MQTTMessage] = deque(maxlen=_REMEMBERED_TICKS)
        self.ready = threading.Event()
        self._topics = [(topic, 0) for topic in topics]
        self.on_connect = self._logged_in
        self.on_subscribe = lambda *_: self.ready.set()
        self.on_message = lambda _client, _data, message: self.messages.append(message)

    def close(self) -> None:
        self.disconnect()
        self.loop_stop()

    def _logged_in(
        self, _client: object, _data: object, _flags: object, code: Any, _: object
    ) -> None:
        if code.is_failure:
            return
        if self._topics:
            self.subscribe(self._topics)
        else:
            self.ready.set()
