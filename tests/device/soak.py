"""A board's long life in a small heap, for the test and for the benchmark."""

import socket
from collections import Counter
from dataclasses import dataclass, field

from device import wire
from feedersafe.firmware.signing import sign_login
from feedersafe.system.processes import free_port
from tests.device import updating
from tests.device.servers import HOST
from tests.device.world import BUTTONS, HEAP_BYTES, HEAT_PUMP, OPT_OUT, TOPICS, World

#: Daily life must fit in less than an update does.
SMALL_HEAP_BYTES = 96 * 1024
FAULT_EVERY_TICKS = 500
FAULT_TICKS = 100
#: Heap use is sampled at the same quiet point in each round of the five kinds of fault.
ROUND_TICKS = 5 * FAULT_EVERY_TICKS


@dataclass
class Life:
    ticks: int = 0
    connections: int = 0
    used_bytes: list = field(default_factory=list)
    #: Switches seen in reports, by cause.
    switches: Counter = field(default_factory=Counter)
    #: MQTT bytes that the device sent, and those of them for Home Assistant.
    sent_bytes: int = 0
    home_bytes: int = 0
    log: str = ""
    _running: int = 0

    def count(self, topic, payload):
        if topic == TOPICS.report:
            *_, flags, _, cause = wire.decode(payload)[2]
            self.switches[wire.CAUSES[cause]] += flags & wire.RUNNING != self._running
            self._running = flags & wire.RUNNING
        elif "home" in topic:
            self.home_bytes += len(topic) + len(payload) + 5


async def live(micropython, folder, ticks, faults=True, heap_bytes=SMALL_HEAP_BYTES):
    life = Life()
    async with World(micropython, folder).serving() as world:
        # The LED's blinking would take half of the time.
        _fit_everything(world, led=None)
        world.broker.on_publish = life.count
        await world.power_on(heap_bytes)
        await world.online()
        # Steps end 500 ms into a tick, when the aggregator speaks.
        await world.until(lambda: world.board.now_ms % wire.TICK_MS == 500, 2)
        fed_before, room_c = world.board.feeds, 24.0
        step = 0
        while step < ticks:
            world.room_c = room_c
            _command(world, step)
            flooding = faults and _disturb(world, step)
            # Longer steps are quicker, but a handshake needs several turns within its time limit.
            stride = 5 - step % 5 if world.broker.filters and not flooding else 1
            await world.step(stride * wire.TICK_MS)
            room_c += stride * ((4 if world.board.relay_level else 32) - room_c) / 7200
            step += stride
            if step % ROUND_TICKS == 0:
                await world.step(1, collect=True)
                life.used_bytes.append(world.board.used_bytes)
        life.ticks = world.board.feeds - fed_before
        life.connections = world.broker.subscribes
        life.sent_bytes = world.broker.received_bytes
        life.log = "".join(world.log)
    return life


async def rare_events(micropython, folder, heap_bytes=HEAP_BYTES, water_heater=False):
    """The most heap in use after a collection, in each of the things that load more code."""
    peaks = Counter()

    async def measure():
        await world.step(1, collect=True)
        peaks[event] = max(peaks[event], world.board.used_bytes)

    async with World(micropython, folder).serving() as world:
        port, event = free_port(), "connected"
        _fit_everything(world, wifi={"setup_port": port})
        if water_heater:
            pins = {"led": 2, "meter_tx": 17, "meter_rx": 16}
            world.fit_water_heater(
                pins, wifi={"setup_port": port}, update_key=updating.public_key()
            )
        await world.power_on(heap_bytes)
        await world.online()
        await measure()
        event = "Wi-Fi page"
        await world.press(OPT_OUT, 5200)
        await world.wait_s(6)
        with socket.create_connection((HOST, port)) as phone:
            phone.sendall(b"GET / HTTP/1.0\r\n\r\n")
            await world.wait_s(1)
            assert b"<form" in phone.recv(4096), "".join(world.log)
        await measure()
        await world.step(600_000)
        await world.online(within_s=400)
        event, ca = "new login", (folder / "ca.pem").read_text()
        login = sign_login(updating.key(), "d", 1, {"ca": ca * 2, "password": "new"})
        assert await updating.send(world, login, measure) == "stored"
        await world.online()
        await measure()
        event = "update"
        assert await updating.send(world, updating.next_version(), measure) == "installed"
        assert "MemoryError" not in "".join(world.log), "".join(world.log)
    return dict(peaks)


def _fit_everything(world, led=2, **changes):
    pins = HEAT_PUMP | BUTTONS | {"led": led, "meter_tx": 17, "meter_rx": 16}
    world.configure(
        pins=pins, occupant={"event_allowance_c": 0.25}, update_key=updating.public_key(), **changes
    )


def _command(world, step):
    if step % 5 == 0:
        world.send(TOPICS.lease, wire.LEASE, 15)
        world.send(TOPICS.broadcast, wire.BINS, *[100] * 10)
    if step % 2500 == 1900:
        world.send(TOPICS.broadcast, wire.EVENT, 2000, 300, 450)
    if step % 450 == 0:
        world.send(TOPICS.command, wire.COMMAND, wire.OFF if world.board.relay_level else wire.ON)
    if step % 900 in (200, 300):
        hold = wire.NO_ON if step % 900 == 200 else wire.FREE
        world.send(TOPICS.order, wire.ORDER, hold, wire.STAY, 0)


def _disturb(world, step):
    """In turn: Wi-Fi lost, a half-open link, a refused password, a lost sensor, and a flood."""
    fault, age = step // FAULT_EVERY_TICKS % 5, step % FAULT_EVERY_TICKS
    active, broker = age < FAULT_TICKS, world.broker
    world.wifi_in_reach = not (active and fault == 0)
    broker.silent = active and fault <= 1
    broker.refusal = 5 if active and fault == 2 else 0
    if age == 0 and fault >= 2:
        broker.hang_up()
    elif active and fault == 3:
        world.room_c = None
    elif active and fault == 4:
        broker.send(TOPICS.broadcast, bytes(age * 9))
        broker.send(TOPICS.home_set + "/setpoint_c", b"24" if step % 2 else b"24.5")
    return active and fault == 4
