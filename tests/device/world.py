"""A board's surroundings: a broker, a time server, a room, and a finger on the button.

The firmware boots from `main.py` on real MicroPython, in virtual time. Pins and radio are fakes.
Sockets, TLS, files and asyncio are real.
"""

import asyncio
import contextlib
import functools
import inspect
import json
import os
import shutil
import ssl
import subprocess
from pathlib import Path
from typing import NamedTuple

from device import wire
from device.topics import DeviceTopics
from feedersafe.firmware.bytecode import compile_module, loader
from tests.device import servers
from tests.device.certificates import write_certificates

ROOT = Path(__file__).parents[2]
#: An ESP32's heap starts at half of this, and grows. A 64-bit MicroPython is given twice as much.
HEAP_BYTES = 112 * 1024
MAX_LIVE_BYTES = 80_000
MAX_BYTECODE_BYTES = 72_000
QUICK = {"min_off_s": 0, "boot_spread_s": 0}
OPT_OUT, UP, DOWN, MODE = 27, 13, 14, 18
BUTTONS = {"up_button": UP, "down_button": DOWN, "mode_button": MODE}
BOOST, AWAY = UP, DOWN
FURNACE = {"fan_relay": 25, "heat_relay": 33}
HEAT_PUMP = FURNACE | {"valve_relay": 32}
START_UNIX_MS = 1_800_000_000_000
TOPICS = DeviceTopics("f", "d")
_BOOT = """
import asyncio, gc
gc.collect()
before = gc.mem_alloc()
import virtual
gc.collect()
virtual.own_bytes = gc.mem_alloc() - before
import main
asyncio.create_task(virtual.run())
main.main()
virtual.show()
"""
_NOT_MODULES = ("cpython", "host", "main", "setback")
_PASS_FOR = """
import sys
class Sys:
    class implementation:
        name, _machine = "micropython", {!r}
    def __getattr__(self, name, real=sys):
        return getattr(real, name)
sys.modules["sys"] = Sys()
"""


def passing_for(machine):
    """A prelude with which MicroPython gives this as the board's description."""
    return _PASS_FOR.format(machine)


@functools.cache
def is_32_bit(micropython):
    command = [micropython, "-c", "import sys; print(sys.maxsize)"]
    return int(subprocess.run(command, capture_output=True, check=True).stdout) < 1 << 32


def scenario(test):
    """Makes a test of a coroutine that takes a `World`, and any fixtures."""

    async def play(micropython, folder, options):
        async with World(micropython, folder).serving() as world:
            world.configure(protection=QUICK)
            await asyncio.wait_for(test(world, **options), 300)

    def run(micropython, folder, **options):
        asyncio.run(play(micropython, folder, options))

    names = ["micropython", "folder", *list(inspect.signature(test).parameters)[1:]]
    run.__signature__ = inspect.Signature(
        [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in names]
    )
    return run


def install(folder):
    """Lay `folder` out like a board's flash, with the firmware in slot `a`."""
    sources = [s for s in (ROOT / "device").glob("*.py") if s.stem not in _NOT_MODULES]
    _compile(sources, folder / "a" / "device")
    _compile((Path(__file__).parent / "fakes").glob("*.py"), folder / "fakes")
    shutil.copy(ROOT / "device" / "main.py", folder)
    (folder / "slot").write_text("a")
    write_certificates(folder)


def _compile(sources, target):
    target.mkdir(parents=True)
    for source in sources:
        compile_module(source, target / f"{source.stem}.mpy")


def bytecode_bytes(folder):
    """The loader goes on the board as source, and counts at that size."""
    files = [folder / "main.py", *(folder / "a" / "device").iterdir()]
    return sum(file.stat().st_size for file in files)


class Board(NamedTuple):
    now_ms: int = 0
    relay_level: int = 0
    relay_changes: int = 0
    led_changes: int = 0
    feeds: int = 0
    watchdog_ms: int = 0
    wifi_attempts: int = 0
    year: int = 0
    month: int = 0
    day: int = 0
    fan: int = 0
    heat: int = 0
    valve: int = 0
    used_bytes: int = 0


class World:
    def __init__(self, micropython, folder):
        self.micropython = micropython
        self.folder = folder
        self.board = Board()
        self.log = []
        #: None while the sensor is unplugged.
        self.room_c = 24
        #: What the sensor gives in place of the room's temperature.
        self.stuck_c = None
        self.wifi_in_reach = True
        self.time_is_served = True
        self.time_delay_ms = 0
        #: The pin of the button that is down, if any.
        self.pressed = 0
        self.resets = 0
        #: When the board last started.
        self._epoch_ms = START_UNIX_MS
        self.broker = servers.Broker()
        self._time_server = servers.TimeServer()
        self._process = None

    @property
    def tick(self):
        return (self._epoch_ms + self.board.now_ms) // wire.TICK_MS

    @property
    def home(self):
        return json.loads(self.broker.last[TOPICS.home_state])

    @property
    def report_flags(self):
        return wire.decode(self.broker.last[TOPICS.report])[2][8]

    @contextlib.asynccontextmanager
    async def serving(self):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.folder / "server.pem", self.folder / "server.key")
        await self.broker.start(context)
        try:
            yield self
        finally:
            await self.cut_power()
            self.broker.server.close()
            self._time_server.socket.close()

    def configure(self, **changes):
        """Write `settings.json`. A table is merged with the usual one."""
        ca = (self.folder / "ca.pem").read_text()
        settings = {
            "format_version": 1,
            "name": "d",
            "feeder": "f",
            "broker": {"host": servers.HOST, "port": self.broker.port, "password": "pw", "ca": ca},
            "wifi": {"ssid": "home", "ntp_host": servers.HOST, "ntp_port": self._time_server.port},
            "pins": {"relay": 26, "button": OPT_OUT},
        }
        for key, value in changes.items():
            settings[key] = {**settings.get(key, {}), **value} if isinstance(value, dict) else value
        (self.folder / "settings.json").write_text(json.dumps(settings))

    def fit_water_heater(self, pins=(), **changes):
        """Make the board a water heater's, on a full tank that is hotter than any room."""
        (self.folder / "main.py").write_bytes(loader(water_heater=True))
        own = {"middle_sensor": 21, "boost_button": BOOST, "away_button": AWAY, **dict(pins)}
        usual = {"kind": "water_heater", "protection": {"boot_spread_s": 0}, "pins": own}
        self.configure(**usual | changes)
        self.room_c = 65

    async def power_on(self, heap_bytes=HEAP_BYTES, prelude="pass"):
        self._epoch_ms += self.board.now_ms
        self.board = Board()
        heap_bytes *= 1 if is_32_bit(self.micropython) else 2
        self._process = await asyncio.create_subprocess_exec(
            *(self.micropython, "-X", f"heapsize={heap_bytes}", "-c", f"{prelude}\n{_BOOT}"),
            cwd=self.folder,
            env={**os.environ, "MICROPYPATH": ".frozen:fakes:."},
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.STDOUT,
        )
        await self._hear()

    async def cut_power(self):
        if self._process and self._process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                self._process.kill()
            await self._process.wait()

    async def press_ctrl_c(self):
        await self.step(0)

    async def step(self, duration_ms, collect=False):
        sixteenths = round((self.stuck_c or self.room_c or 0) * 16)
        inputs = (duration_ms, sixteenths, self.wifi_in_reach, self.pressed, collect)
        self._process.stdin.write(" ".join(str(int(value)) for value in inputs).encode() + b"\n")
        await self._hear()

    def do(self, statement):
        """Run a line of Python among the fakes, before the next step."""
        self._process.stdin.write(f"!{statement}\n".encode())

    async def press(self, pin, duration_ms=200):
        self.pressed = pin
        await self.step(duration_ms)
        self.pressed = 0
        await self.step(200)

    async def live(self, hours, pull, step_s=30):
        """Let the room follow `pull(board)`, a temperature, with a time constant of 4 hours.

        Returns the room's temperature and the board after each step.
        """
        # Collections would take most of the time, and these hours are not about memory.
        self.do("gc.threshold(-1)")
        history = []
        for _ in range(round(hours * 3600 / step_s)):
            await self.step(step_s * 1000)
            self.room_c += (pull(self.board) - self.room_c) * step_s / (4 * 3600)
            history.append((self.room_c, self.board))
        return history

    async def wait_s(self, seconds):
        for _ in range(seconds * 2):
            await self.step(500)

    async def until(self, condition, within_s):
        """Returns the seconds that it took."""
        for steps in range(within_s * 2 + 1):
            if condition():
                return steps / 2
            await self.step(500)
        raise AssertionError(f"not within {within_s} s: {self.board}\n" + "".join(self.log[-20:]))

    async def online(self, within_s=60):
        self.broker.last.pop(TOPICS.home_state, None)
        await self.until(lambda: TOPICS.home_state in self.broker.last, within_s)

    def send(self, topic, kind, *fields):
        self.broker.send(topic, wire.encode(kind, self.tick, *fields))

    async def _hear(self):
        while line := (await self._process.stdout.readline()).decode():
            if line.startswith("= reset"):
                self.resets += 1
                await self.cut_power()
                return await self.power_on()
            if line.startswith("= "):
                self.board = Board(*map(int, line.split()[1:]))
                return
            if line.startswith("? "):
                now_ms = self._epoch_ms + int(line[2:])
                self._time_server.serve(now_ms if self.time_is_served else None, self.time_delay_ms)
                self._process.stdin.write(b"\n")
            else:
                self.log.append(line)
        raise AssertionError("the firmware stopped:\n" + "".join(self.log[-20:]))
