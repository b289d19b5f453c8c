"""Runs `main.py` on MicroPython in virtual time, in lockstep with `tests.device.world`.

It shares the firmware's heap, so it is kept small: servers and scenarios are in the other process.
"""

import asyncio
import gc
import sys
import time

_sleepers = []
#: The heap that the fakes take. On a board their like are in C, and take none.
own_bytes = 0


class Time:
    """Takes the place of the `time` module, as it is on an ESP32 that has just been powered."""

    now_ms = 0

    def ticks_ms(self):
        # The counter wraps a minute after boot.
        return (self.now_ms - 60_000) & 0x3FFFFFFF

    def time_ns(self):
        return self.now_ms * 1_000_000

    def gmtime(self, seconds):
        return time.gmtime(seconds + 946_684_800)

    def sleep(self, seconds):
        event = asyncio.Event()
        _sleepers.append((self.now_ms + round(seconds * 1000), id(event), event))
        _sleepers.sort()
        return event.wait()


def poll():
    """Wake the tasks whose sockets are ready, and say whether there were any."""
    # With TLS in it, the unix port's poll takes a millisecond unless some file is ready.
    queue.poller.register(sys.stdout, 4)
    ready = len(queue.poller.poll(0)) > 1
    queue.poller.unregister(sys.stdout)
    if ready:
        type(queue).wait_io_event(queue, 0)
    return ready


clock = sys.modules["time"] = Time()
asyncio.sleep = clock.sleep
queue = asyncio.core._io_queue
# Sockets change only while the world has its turn, so `run` polls them just then.
queue.wait_io_event = id

from machine import RTC, WDT, Pin, Timer  # noqa: E402
from network import WLAN  # noqa: E402
from onewire import OneWire  # noqa: E402


def show():
    relay, led, year, month, day = (Pin(26), Pin(2)) + RTC.date[:3]
    print("=", clock.now_ms, relay.level, relay.changes, led.changes, WDT.feeds, WDT.timeout_ms,
          WLAN.attempts, year, month, day, Pin(25).level, Pin(33).level, Pin(32).level,
          gc.mem_alloc() - own_bytes)  # fmt: skip


async def run():
    """Jump to the next sleeper whenever nothing else can run."""
    until_ms, ready = 0, True
    while True:
        await asyncio.sleep_ms(0)
        if asyncio.core._task_queue.peek():
            continue
        if ready:
            ready = poll()
            continue
        due_ms = _sleepers[0][0]
        # So short a sleep may be a wait for the time server, which then needs a turn.
        if clock.now_ms < due_ms <= min(until_ms, clock.now_ms + 10):
            print("?", clock.now_ms)
            sys.stdin.readline()
        if due_ms <= until_ms:
            clock.now_ms = due_ms
            _sleepers.pop(0)[2].set()
            continue
        clock.now_ms = until_ms
        Timer.run_until(clock.now_ms)
        show()
        while (line := sys.stdin.readline()).startswith("!"):
            exec(line[1:])
        step_ms, sixteenths, WLAN.in_reach, button, collect = map(int, line.split())
        if not step_ms:
            raise KeyboardInterrupt
        until_ms, ready = until_ms + step_ms, True
        OneWire.sixteenths = sixteenths or None
        for number in (27, 13, 14, 18):
            Pin(number).value(int(number != button))
        if collect:
            gc.collect()
