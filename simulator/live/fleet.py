"""A case's devices as the real firmware, each on its own connection, in one event loop."""

import asyncio
import asyncio.sslproto
import gc
from collections import deque
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

import numpy as np

from device import wire
from device.app import Device
from device.mqtt import Client
from device.rules import Thermostat
from device.tank import WaterHeater
from device.topics import DeviceTopics
from feedersafe.arrays import Ints
from feedersafe.choices import sees_devices
from feedersafe.errors import InputError, RunError
from feedersafe.server.credentials import Credentials
from feedersafe.system.processes import raise_open_file_limit
from feedersafe.system.progress import Progress, silent
from simulator.setup.case import Case
from simulator.setup.device_setup import DeviceSetup
from simulator.setup.homes.layered_tanks import TankReadings
from simulator.world.controls import MixedOutcome, MixedReadings, tank_setup
from simulator.world.tank_controls import TankSetup
from simulator.world.thermostats import Outcome, Readings

#: How many devices log in at a time, at the start.
_LOGINS = 100
_LOGIN_TIMEOUT_S = 90.0
_LOGIN_ATTEMPTS = 5
# asyncio gives every TLS connection a buffer of this size. Its own 256 kB would be most of a
# fleet's memory, and a device's packets are tiny.
_TLS_BUFFER_BYTES = 4096


def feeder_names(case: Case) -> list[str]:
    """Each device's feeder, as it is named in topics."""
    return [site.name for site in case.sites for _ in case.fleet.names[site.devices]]


class EmulatedFleet:
    """Like the simulator's controls. A device with no login is left to a real board."""

    def __init__(
        self, case: Case, logins: Mapping[str, Credentials], *, keepalive_s: int = 60
    ) -> None:
        if case.devices.slow:
            raise InputError(
                "world.slow_share: a run over MQTT has boards' firmware in every home; use simulate"
            )
        fleet = self._fleet = case.fleet
        self._tick = 0
        self._readings: Readings | None = None
        self._temperature_uc: list[int] = []
        self._sensors_uc: list[list[int]] = []
        self._draws: dict[int, Ints] = {}
        #: By their numbers in `case.fleet`.
        self.devices: dict[int, Device] = {}
        #: Their rules, by home and by water heater.
        self._thermostats: dict[int, Thermostat] = {}
        self._heaters: dict[int, WaterHeater] = {}
        tls = next(iter(logins.values())).tls_context() if logins else None
        if tls:
            setattr(asyncio.sslproto.SSLProtocol, "max_size", _TLS_BUFFER_BYTES)  # noqa: B010
        feeders = feeder_names(case)

        def connect(number: int, rules: Any, sensor: Callable[[], Any]) -> None:
            name = fleet.names[number]
            self.devices[number] = Device(
                DeviceTopics(feeders[number], name),
                rules,
                sensor,
                lambda on: None,
                _client(number, name, logins[name], tls, keepalive_s),
                send_power=not sees_devices(case.scenario.tracker),
                retain_status=False,
            )

        for home, number in enumerate(fleet.thermostats.tolist()):
            if fleet.names[number] in logins:
                draw = partial(self._draw, case.devices, home)
                self._thermostats[home] = case.devices.firmware(home, draw)
                connect(number, self._thermostats[home], partial(self._sense_room, home))
        if case.heaters:
            setup = tank_setup(case)
            for tank, number in enumerate(fleet.heaters.tolist()):
                if fleet.names[number] in logins:
                    self._heaters[tank] = setup.firmware(tank, partial(self._draw, setup, tank))
                    connect(number, self._heaters[tank], partial(self._sense_tank, tank))

    @property
    def widened_uc(self) -> Ints:
        """What a peak event adds to each thermostat's range now."""
        widened_uc = np.zeros(len(self._fleet.thermostats), np.int64)
        for home, thermostat in self._thermostats.items():
            widened_uc[home] = thermostat.widening.uc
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
        if isinstance(readings, MixedReadings):
            self._present_tanks(readings.tanks)
        self._tick, self._draws = tick, {}
        return sum([device.begin_tick(tick, elapsed_ms) for device in self.devices.values()])

    def act(self) -> Outcome:
        fleet = self._fleet
        on, held, unleased, widened = np.zeros((4, len(fleet)), bool)
        cause = np.zeros(len(fleet), np.int64)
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
        widened[fleet.thermostats] = self.widened_uc > 0
        if not len(fleet.heaters):
            return Outcome(on, cause, held, unleased, asked, overridden, widened)
        closed = np.ones(len(fleet.heaters), bool)
        for tank, heater in self._heaters.items():
            closed[tank], widened[fleet.heaters[tank]] = heater.closed, heater.in_event
        return MixedOutcome(on, cause, held, unleased, asked, overridden, widened, closed)

    def _present(self, readings: Readings) -> None:
        before, self._readings = self._readings, readings
        self._temperature_uc = readings.temperature_uc.tolist()
        changed = np.ones(len(readings.low_uc), bool)
        if before is not None:
            changed = (readings.low_uc != before.low_uc) | (readings.high_uc != before.high_uc)
            changed |= readings.opted_out != before.opted_out
        for house in self._thermostats.keys() & np.flatnonzero(changed).tolist():
            thermostat = self._thermostats[house]
            thermostat.low_uc = int(readings.low_uc[house])
            thermostat.high_uc = int(readings.high_uc[house])
            thermostat.opted_out = bool(readings.opted_out[house])
        metered = readings.voltage_dv
        if before is not None and len(before.voltage_dv):
            metered = metered | before.voltage_dv
        for house in self._thermostats.keys() & np.flatnonzero(metered).tolist():
            thermostat = self._thermostats[house]
            thermostat.power_w = int(readings.power_w[house])
            thermostat.voltage_dv = int(readings.voltage_dv[house])

    def _present_tanks(self, readings: TankReadings) -> None:
        self._sensors_uc = readings.sensors_uc.T.tolist()
        for tank, heater in self._heaters.items():
            heater.opted_out = bool(readings.opted_out[tank])
            heater.power_w = int(readings.power_w[tank])
            heater.voltage_dv = int(readings.voltage_dv[tank])

    def _sense_room(self, home: int) -> int:
        return self._temperature_uc[home]

    def _sense_tank(self, tank: int) -> list[int]:
        return self._sensors_uc[tank]

    def _draw(self, setup: DeviceSetup | TankSetup, own_number: int) -> int:
        if id(setup) not in self._draws:
            self._draws[id(setup)] = setup.draws(self._tick, np.arange(len(setup.on)))
        return int(self._draws[id(setup)][own_number])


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
                progress("Connecting the devices", done, len(self._clients))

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
