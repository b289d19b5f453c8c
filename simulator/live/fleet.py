"""A case's houses as the real firmware, each on its own connection, in one event loop."""

import asyncio
import asyncio.sslproto
import gc
from collections import deque
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from functools import partial

import numpy as np

from device import wire
from device.app import Device
from device.mqtt import Client
from device.topics import DeviceTopics
from feedersafe.arrays import Ints
from feedersafe.choices import sees_devices
from feedersafe.errors import InputError, RunError
from feedersafe.server.credentials import Credentials
from feedersafe.system.processes import raise_open_file_limit
from feedersafe.system.progress import Progress, silent
from simulator.setup.case import Case
from simulator.world.thermostats import Outcome, Readings

#: How many devices log in at a time, at the start.
_LOGINS = 100
_LOGIN_TIMEOUT_S = 90.0
_LOGIN_ATTEMPTS = 5
# asyncio gives every TLS connection a buffer of this size. Its own 256 kB would be most of a
# fleet's memory, and a device's packets are tiny.
_TLS_BUFFER_BYTES = 4096


def feeder_names(case: Case) -> list[str]:
    """Each house's feeder, as it is named in topics."""
    return [site.name for site in case.sites for _ in range(site.feeder.houses)]


class EmulatedFleet:
    """Like the simulator's `Thermostats`. A house with no login is left to a real board."""

    def __init__(
        self, case: Case, logins: Mapping[str, Credentials], *, keepalive_s: int = 60
    ) -> None:
        if case.devices.slow:
            raise InputError(
                "world.slow_share: a run over MQTT has boards' firmware in every home; use simulate"
            )
        self._setup = case.devices
        self._count = len(case.population)
        self._tick = 0
        self._readings: Readings | None = None
        self._temperature_uc: list[int] = []
        self._draws: Ints | None = None
        #: By house.
        self.devices: dict[int, Device] = {}
        tls = next(iter(logins.values())).tls_context() if logins else None
        if tls:
            setattr(asyncio.sslproto.SSLProtocol, "max_size", _TLS_BUFFER_BYTES)  # noqa: B010
        for house, (feeder, name) in enumerate(
            zip(feeder_names(case), case.population.names, strict=True)
        ):
            if name in logins:
                self.devices[house] = Device(
                    DeviceTopics(feeder, name),
                    self._setup.firmware(house, partial(self._draw, house)),
                    partial(self._sense, house),
                    lambda on: None,
                    _client(house, name, logins[name], tls, keepalive_s),
                    send_power=not sees_devices(case.scenario.tracker),
                    retain_status=False,
                )

    @property
    def widened_uc(self) -> Ints:
        """What a peak event adds to each range now."""
        widened_uc = np.zeros(self._count, np.int64)
        for house, device in self.devices.items():
            widened_uc[house] = device.thermostat.widening.uc
        return widened_uc

    @asynccontextmanager
    async def running(self) -> AsyncIterator["Logins"]:
        """Keep every device connected. What this gives can wait for the first logins."""
        raise_open_file_limit(len(self.devices))
        logins = Logins([device.client for device in self.devices.values()])
        # The collector would otherwise walk every device, again and again, in the midst of ticks.
        gc.freeze()
        try:
            yield logins
        finally:
            gc.unfreeze()
            await logins.close()

    def begin(self, tick: int, readings: Readings, elapsed_ms: int = wire.TICK_MS) -> int:
        """Let every device read its sensor and report. Returns the number of messages sent."""
        self._present(readings)
        self._tick, self._draws = tick, None
        return sum([device.begin_tick(tick, elapsed_ms) for device in self.devices.values()])

    def act(self) -> Outcome:
        on, held, unleased = (np.zeros(self._count, bool) for _ in range(3))
        cause = np.zeros(self._count, np.int64)
        asked = overridden = 0
        for house, device in self.devices.items():
            thermostat, inbox = device.thermostat, device.thermostat.inbox
            if inbox.hold or inbox.order:
                held[house] = True
            if not inbox.lease_ms:
                unleased[house] = True
            if switched_by := device.finish_tick():
                cause[house] = switched_by
            if thermostat.on:
                on[house] = True
            asked += thermostat.asked
            overridden += thermostat.overridden
        return Outcome(on, cause, held, unleased, asked, overridden, self.widened_uc > 0)

    def _present(self, readings: Readings) -> None:
        before, self._readings = self._readings, readings
        self._temperature_uc = readings.temperature_uc.tolist()
        changed = np.ones(self._count, bool)
        if before is not None:
            changed = (readings.low_uc != before.low_uc) | (readings.high_uc != before.high_uc)
            changed |= readings.opted_out != before.opted_out
        for house in self.devices.keys() & np.flatnonzero(changed).tolist():
            thermostat = self.devices[house].thermostat
            thermostat.low_uc = int(readings.low_uc[house])
            thermostat.high_uc = int(readings.high_uc[house])
            thermostat.opted_out = bool(readings.opted_out[house])
        metered = readings.voltage_dv
        if before is not None and len(before.voltage_dv):
            metered = metered | before.voltage_dv
        for house in self.devices.keys() & np.flatnonzero(metered).tolist():
            thermostat = self.devices[house].thermostat
            thermostat.power_w = int(readings.power_w[house])
            thermostat.voltage_dv = int(readings.voltage_dv[house])

    def _sense(self, house: int) -> int:
        return self._temperature_uc[house]

    def _draw(self, house: int) -> int:
        if self._draws is None:
            self._draws = self._setup.draws(self._tick, np.arange(self._count))
        return int(self._draws[house])


class Logins:
    """Starts the clients a few at a time, so that none times out in the broker's queue."""

    def __init__(self, clients: list[Client]) -> None:
        self._clients = clients
        self._tasks: list[asyncio.Task[None]] = []

    async def complete(self, progress: Progress = silent, patient: bool = False) -> None:
        """Unless `patient`, a device that cannot log in is a `RunError`."""
        waiting, done = iter(self._clients), 0

        async def log_in_some() -> None:
            nonlocal done
            for client in waiting:
                self._tasks.append(asyncio.create_task(client.run()))
                await _first_login(client, patient)
                done += 1
                progress("Connecting the thermostats", done, len(self._clients))

        try:
            async with asyncio.TaskGroup() as group:
                for _ in range(_LOGINS):
                    group.create_task(log_in_some())
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None
        gc.freeze()

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)


async def _first_login(client: Client, patient: bool) -> None:
    """A patient caller goes on to the next device after one failure, and this one keeps trying."""
    settled, failures = asyncio.Event(), []
    on_connect, on_failure = client.on_connect, client.on_failure

    def failed(reason: str) -> None:
        on_failure(reason)
        failures.append(reason)
        if patient or len(failures) >= _LOGIN_ATTEMPTS:
            settled.set()

    def connected() -> None:
        on_connect()
        settled.set()

    client.on_connect, client.on_failure = connected, failed
    try:
        async with asyncio.timeout(None if patient else _LOGIN_TIMEOUT_S):
            await settled.wait()
    except TimeoutError:
        failures.append("no answer")
    finally:
        client.on_connect, client.on_failure = on_connect, on_failure
    if not (patient or client.connections):
        raise RunError(
            f"the thermostat {client.name} cannot connect to {client.host} port {client.port}: "
            f"{failures[-1]}. The broker must admit a connection for every house; Mosquitto "
            "needs a high enough `ulimit -n` for that"
        )
    if client.refused_subscriptions and not patient:
        raise RunError(f"the broker does not let the thermostat {client.name} read its topics")


def _client(house: int, name: str, login: Credentials, tls: object, keepalive_s: int) -> Client:
    # A fleet's devices share one list of a cluster's nodes, and each starts at its own place in it.
    addresses = deque(login.addresses)
    addresses.rotate(house)
    client = Client(*addresses[0][:2], name, login.password or None, tls, keepalive_s)
    client.user = login.user

    def try_next_node(reason: str) -> None:
        addresses.rotate(-1)
        client.host, client.port, _ = addresses[0]

    client.on_failure = try_next_node
    return client
