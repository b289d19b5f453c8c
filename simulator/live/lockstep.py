"""The control loop over MQTT, tick by tick.

Nothing here waits for a time, unless the user asks for a speed. Each server is told how many
messages it must have had before it decides, and says how many it sent; the devices act when those
have all come. So a slow machine gives the same result as a fast one.

The broker delivers everything at once. Loss and delay happen in the `LastMile`, beside each device,
with the same draws as in `simulator.engine.loop`.
"""

import asyncio
from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np

from device import wire
from device.app import Device
from feedersafe.choices import sees_devices
from feedersafe.errors import RunError
from feedersafe.server.credentials import Credentials
from feedersafe.server.election import LOCKSTEP_KEEPALIVE_S
from feedersafe.server.messages import DoneMessage, MessageError, StepMessage
from feedersafe.server.mqtt import Connection
from feedersafe.server.topics import Topics
from feedersafe.ticks import TICK_S
from operator_server.controller import EXPLANATION, Alarm
from operator_server.packed import Packing
from operator_server.service import party
from simulator.engine.measurement_feed import MeasurementFeed
from simulator.engine.recorded_plant import RecordedPlant
from simulator.engine.tick import one_tick
from simulator.live.boards import Boards
from simulator.live.broker_logins import SIMULATOR
from simulator.live.feeds import measurements_message, signal_message, weather_message
from simulator.live.fleet import EmulatedFleet
from simulator.setup.random_streams import Purpose
from simulator.world.links import InTransit, Links
from simulator.world.thermostats import Outcome, Readings

#: The longest wait for a server to start, or for any one tick.
PATIENCE_S = 180.0
_MAX_DONE_BYTES = 50_000_000
_Message = tuple[int, str, bytes]


class LastMile:
    def __init__(self, devices: dict[int, Device], links: Links) -> None:
        #: The messages that have reached the devices' connections since the start.
        self.received = 0
        self.on_receive: Callable[[], object] = lambda: None
        self._devices, self._links = devices, links
        self._outgoing: list[_Message] = []
        self._incoming: dict[Purpose, list[_Message]] = {
            purpose: [] for purpose in (Purpose.LEASE, Purpose.ORDER, Purpose.COMMAND)
        }
        self._up, self._down = InTransit[_Message](), InTransit[_Message]()
        for house, device in devices.items():
            device.publish = partial(self._hold_outgoing, house)
            device.client.on_message = partial(self._hold_incoming, house)

    def send(self, tick: int) -> tuple[list[int], int]:
        """Publish what arrives in this tick. Returns each report's house, and how many powers."""
        self._delay(self._up, Purpose.REPORT, tick, self._outgoing)
        reporters, arriving = [], self._up.take(tick)
        for house, topic, payload in arriving:
            device = self._devices[house]
            if not device.client.publish(topic, payload):
                raise RunError(f"the thermostat {device.client.name} could not send its report")
            if topic == device.topics.report:
                reporters.append(house)
        return reporters, len(arriving) - len(reporters)

    def deliver(self, tick: int) -> None:
        """Hand the devices what reaches them in this tick."""
        for purpose, messages in self._incoming.items():
            self._delay(self._down, purpose, tick, messages)
        for house, topic, payload in self._down.take(tick):
            self._devices[house].receive(topic, payload)

    def _delay(
        self, way: InTransit[_Message], purpose: Purpose, tick: int, messages: list[_Message]
    ) -> None:
        houses = np.array([message[0] for message in messages], np.int64)
        for arrival, positions in self._links.split(purpose, tick, houses):
            for position in np.arange(len(houses))[positions].tolist():
                way.put(arrival, messages[position])
        messages.clear()

    def _hold_outgoing(self, house: int, topic: str, payload: bytes) -> bool:
        self._outgoing.append((house, topic, payload))
        return True

    def _hold_incoming(self, house: int, topic: str, payload: bytes, retained: bool) -> None:
        if retained:
            return
        topics = self._devices[house].topics
        purpose = Purpose.COMMAND
        if topic == topics.lease:
            purpose = Purpose.LEASE
        elif topic == topics.order:
            purpose = Purpose.ORDER
        self._incoming[purpose].append((house, topic, payload))
        self.received += 1
        self.on_receive()


class Conductor:
    """`speed` is in times real time, or None for as fast as the slowest part allows."""

    def __init__(
        self,
        plant: RecordedPlant,
        fleet: EmulatedFleet,
        boards: Boards,
        login: Credentials,
        speed: float | None,
    ) -> None:
        self._plant, self._fleet, self._boards, self._speed = plant, fleet, boards, speed
        self._case = case = plant.case
        self._topics = Topics()
        self._operators = [party(site.name) for site in case.sites]
        self._metered = not sees_devices(case.scenario.tracker)
        self._parties = ["aggregator", *["metering"] * self._metered, *self._operators]
        self._by_topic = {self._topics.done(name): name for name in self._parties}
        self.connection = Connection(
            login,
            [*self._by_topic, *boards.topics],
            self._receive,
            client_id=SIMULATOR,
            keepalive_s=LOCKSTEP_KEEPALIVE_S,
        )
        self._last_mile = LastMile(fleet.devices, Links.of(case))
        self._last_mile.on_receive = self._count_delivery
        self._packings = [Packing(site.feeder, site.limits.points) for site in case.sites]
        self._measurements = MeasurementFeed(case, guarded=case.scenario.safety != "none")
        self._emulated = np.zeros(len(case.fleet), bool)
        self._emulated[list(fleet.devices)] = True
        self._sent_to = Counter[str]()
        self._due_at_devices = 0
        self._done: dict[str, DoneMessage] = {}
        self._news = asyncio.Event()
        self._began_s = -np.inf

    async def servers_ready(self) -> None:
        await self._all_done(None)

    async def step(self) -> None:
        tick = self._plant.tick
        await self._until(wire.TICK_MS)
        self._began_s = max(self._moment_s(wire.TICK_MS), self._now_s() - self._period_s / 4)
        with one_tick(tick, self._plant, self):
            await self._let_servers_decide(tick)

    def begin(self, tick: int, readings: Readings) -> None:
        self._boards.announce(self.connection, tick, wire.REPORT_PHASE)
        sent = self._fleet.begin(tick, readings)
        self._plant.note("reports", sent // (1 + self._metered))

    def act(self) -> Outcome:
        return self._boards.fill_in(self._fleet.act())

    async def _let_servers_decide(self, tick: int) -> None:
        boards = self._boards
        self._feed(tick)
        if boards.names:
            await self._until(wire.OPERATOR_AT_MS)
        for name in self._parties:
            step = StepMessage(tick=tick, received=self._sent_to[name])
            self.connection.publish(self._topics.step(name), step.encode())
        await self._all_done(tick)
        self._note_decisions()
        await self._wait(self._undelivered)
        if boards.names:
            await self._until(wire.ACT_AT_MS)
        boards.announce(self.connection, tick, wire.ACT_PHASE)
        self._last_mile.deliver(tick)

    def _feed(self, tick: int) -> None:
        """Publish all that the servers read in this tick, and count what each must wait for."""
        case, publish, counts = self._case, self.connection.publish, self._sent_to
        reporters, powers = self._last_mile.send(tick)
        stops = [site.devices.stop for site in case.sites]
        for feeder in np.searchsorted(stops, reporters, side="right").tolist():
            counts[self._operators[feeder]] += 1
        for feeder, when, found in self._measurements.arriving(self._plant.step, self._plant):
            payload = measurements_message(self._packings[feeder], when, found)
            publish(self._topics.measurements(case.sites[feeder].name), payload)
            counts[self._operators[feeder]] += 1
        publish(self._topics.weather, weather_message(case, self._plant.step))
        counts.update(["aggregator", *self._operators])
        publish(self._topics.signal, signal_message(case, self._plant.step, tick))
        summaries = len(case.sites) if case.scenario.comm else 0
        counts["aggregator"] += 1 + summaries + (1 if self._metered else len(reporters))
        counts["metering"] += powers

    def _note_decisions(self) -> None:
        plant, aggregator = self._plant, self._done["aggregator"]
        plant.note("aggregator_s", aggregator.seconds)
        if aggregator.plan:
            plant.note_plan(*aggregator.plan)
        if aggregator.warmest_bin_count is not None:
            plant.note("bin_estimated", aggregator.warmest_bin_count)
        senders = [(aggregator, self._emulated)]
        for feeder, site in enumerate(self._case.sites):
            done = self._done[self._operators[feeder]]
            senders.append((done, self._emulated[site.devices]))
            plant.note("operator_s", done.seconds)
            devices, reasons = np.array(done.devices, np.int64), np.array(done.reasons, np.int64)
            terms = np.array(list(done.explanations), EXPLANATION) if done.explanations else None
            plant.note_operator(feeder, devices, reasons, [Alarm(*a) for a in done.alarms], terms)
        messages = 0
        for done, emulated in senders:
            messages += len(done.devices) + done.broadcasts * len(emulated)
            # A number past the run's houses is some other device on a shared broker.
            ours = [device for device in done.devices if device < len(emulated)]
            self._due_at_devices += int(emulated[ours].sum() + done.broadcasts * emulated.sum())
        plant.note("messages_to_devices", messages)

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if retained:
            return
        if topic not in self._by_topic:
            return self._boards.hear(topic, payload)
        try:
            self._done[self._by_topic[topic]] = DoneMessage.decode(payload, _MAX_DONE_BYTES)
        except MessageError:
            return  # Not from our server. If ours is silent, the wait for it says so.
        self._news.set()

    def _count_delivery(self) -> None:
        if self._last_mile.received == self._due_at_devices:
            self._news.set()

    def _undelivered(self) -> str:
        missing = self._due_at_devices - self._last_mile.received
        return f"{missing} messages to the thermostats" if missing > 0 else ""

    async def _all_done(self, tick: int | None) -> None:
        def silent() -> str:
            done = self._done
            return ", ".join(p for p in self._parties if p not in done or done[p].tick != tick)

        await self._wait(silent)
        if tick is None and not self._last_mile.received == self._due_at_devices == 0:
            raise RunError("other servers are using this broker's topics; stop them first")

    async def _wait(self, awaited: Callable[[], str]) -> None:
        """Until `awaited` names nothing."""
        try:
            async with asyncio.timeout(PATIENCE_S):
                while awaited():
                    self._news.clear()
                    await self._news.wait()
        except TimeoutError:
            raise RunError(
                f"waited {PATIENCE_S:.0f} s for {awaited()}. A part is frozen, or the broker "
                "drops or forbids messages"
            ) from None

    @property
    def _period_s(self) -> float:
        return TICK_S / self._speed if self._speed else 0.0

    def _now_s(self) -> float:
        return asyncio.get_running_loop().time()

    def _moment_s(self, at_ms: int) -> float:
        return float(self._began_s + self._period_s * at_ms / wire.TICK_MS)

    async def _until(self, at_ms: int) -> None:
        if (wait_s := self._moment_s(at_ms) - self._now_s()) > 0:
            await asyncio.sleep(wait_s)
