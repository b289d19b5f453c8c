"""What the tests in this folder use in place of pytest, which MicroPython lacks.

`micropython -m tests.device.portable.support MODULE` runs one module's tests.
"""

import asyncio
import os
import sys

from device import port, settings, wire
from device.assembly import assemble
from device.topics import DeviceTopics

TOPICS = DeviceTopics("f", "d")
START_TICK = 900_000_000
#: The paper's rules, with no wait after boot.
PLAIN = {"lockout_s": 120, "min_off_s": 0, "max_starts": 0, "guard": False, "boot_spread_s": 0}


def refusal(kind, function, *arguments):
    """The message of the `kind` of exception that the call must raise."""
    try:
        function(*arguments)
    except kind as error:
        return str(error)
    raise AssertionError("accepted: " + repr(arguments))


class Random:
    """The same numbers on both interpreters."""

    def __init__(self, seed):
        self._state = seed

    def below(self, limit):
        self._state = (self._state * 6364136223846793005 + 1442695040888963407) % (1 << 64)
        return (self._state >> 33) % limit

    def bytes(self, count):
        return bytes(self.below(256) for _ in range(count))


def asynchronous(test):
    def run():
        asyncio.run(asyncio.wait_for(test(), 60))

    return run


def in_folder(test):
    def run():
        folder = (os.getenv("TMPDIR") or "/tmp") + "/feedersafe-" + os.urandom(8).hex()
        os.mkdir(folder)
        try:
            test(folder + "/")
        finally:
            for name in os.listdir(folder):
                os.remove(folder + "/" + name)
            os.rmdir(folder)

    return run


def write(path, content):
    with open(path, "wb") as file:
        file.write(content)


class _Pause:
    def __init__(self, duration_ms):
        self._duration_ms = duration_ms

    def __await__(self):
        yield self._duration_ms

    __iter__ = __await__


class Clock(port.Clock):
    """Moves only when told to. Its 30-bit counter wraps a minute after it starts."""

    def __init__(self):
        self.now_ms = 0
        self.offset_ms = START_TICK * wire.TICK_MS
        self._due_ms = 0

    def ticks_ms(self):
        return (self.now_ms - 60_000) & 0x3FFFFFFF

    def unix_ms(self):
        return None if self.offset_ms is None else self.now_ms + self.offset_ms

    async def sleep_ms(self, duration_ms):
        await _Pause(duration_ms)

    def drive(self, coroutine, duration_ms):
        """Let the one coroutine that sleeps on this clock run for so long."""
        end_ms = self.now_ms + duration_ms
        while self._due_ms <= end_ms:
            self.now_ms = max(self.now_ms, self._due_ms)
            pause_ms = coroutine.send(None)
            self._due_ms = self.now_ms + pause_ms
        self.now_ms = end_ms


class Rig:
    """A whole `Firmware` at 24 ± 1 °C, whose messages go to a list."""

    def __init__(self, folder="/nonexistent/", simulated=False, **changes):
        given = {"format_version": 1, "name": "d", "feeder": "f", "protection": PLAIN, "repeats": 0}
        given.update(changes)
        self.clock = Clock()
        self.room_uc = 24_000_000
        #: When the relay moved, and to what.
        self.switches = []
        self.sent = []
        self._relays = {}
        config = settings.check(given)
        fitted = [use for use in settings.RELAYS[1:] if config["pins"][use] is not None]
        self.firmware = assemble(
            config,
            folder + "occupant.json",
            lambda: self.room_uc,
            config["pins"]["relay"] and (lambda on: self.switches.append((self.clock.now_ms, on))),
            self.clock,
            simulated,
            {use: lambda on, use=use: self._relays.update({use: on}) for use in fitted},
        )
        self.client = self.firmware.client
        self.device = self.firmware.device
        self.thermostat = self.device.thermostat
        self.client.publish = self.device.publish = self._publish
        self.client.ready.set()
        self.tick = START_TICK
        self._loop = None

    def _publish(self, topic, payload, retain=False):
        self.sent.append((topic, payload, retain))
        return True

    def live(self):
        """The closed relays, of Y, G, W and the valve's V."""
        closed = dict(self._relays, relay=self.switches and self.switches[-1][1])
        return "".join(name for name, use in zip("YGWV", settings.RELAYS) if closed.get(use))

    def payloads(self, topic):
        return [payload for sent_to, payload, _ in self.sent if sent_to == topic]

    def send(self, topic, kind, *fields, age=0, retained=False):
        tick = (self.device.tick or self.tick) - age
        self.client.on_message(topic, wire.encode(kind, tick, *fields), retained)

    def begin(self, lease=True):
        self.tick += 1
        sent = self.device.begin_tick(self.tick)
        if lease:
            self.send(TOPICS.lease, wire.LEASE, 15)
        return sent

    def step(self, *messages, lease=True):
        """One tick in which each (topic, kind, fields...) arrives. Returns the switch's cause."""
        self.begin(lease)
        for message in messages:
            self.send(*message)
        return self.device.finish_tick()

    def run_s(self, seconds):
        """Let the firmware's own loop run."""
        self._loop = self._loop or self.firmware.pacer.run()
        self.clock.drive(self._loop, int(seconds * 1000))


if __name__ == "__main__":
    module_name = "tests.device.portable." + sys.argv[1]
    __import__(module_name)
    module = sys.modules[module_name]
    for test_name in sorted(dir(module)):
        if test_name.startswith("test_"):
            getattr(module, test_name)()
            print("passed", test_name)
