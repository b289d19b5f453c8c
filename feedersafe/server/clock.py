"""Where a server's ticks come from: the wall clock, or a simulation in lockstep."""

import asyncio
import math
import time
from typing import Generic, Literal, TypeVar

from pydantic import Field

from device import wire
from feedersafe.inputs.settings import Settings
from feedersafe.server.clock_watch import TOLERANCE_TICKS, ClockWatch
from feedersafe.server.messages import MessageError, Stamped, StepMessage
from feedersafe.ticks import TICK_S

#: A signal, a total or a summary is stale after this many ticks.
FRESH_TICKS = 5
_MAX_LEAD_TICKS = 1
_TICKS = 2**32
# A sleep may end this much of a tick before the moment that it was aimed at.
_EARLY = 0.02


class ClockSettings(Settings):
    source: Literal["wall", "lockstep"] = "wall"
    #: The real time that a tick takes. For tests only, and the same for every party: a board's
    #: tick is always 2 s.
    tick_s: float = Field(default=TICK_S, ge=0.02, le=60)
    #: In lockstep, the devices whose messages the simulation counts.
    emulated: tuple[str, ...] = ()


class WallClock:
    """A tick is Unix time over `tick_s`. Moments within it are in milliseconds of a 2 s tick."""

    def __init__(self, tick_s: float = TICK_S) -> None:
        self.tick_s = tick_s
        #: Ticks that went by while this process was busy or frozen.
        self.missed = 0
        #: How many ticks have truly passed between the last two that `next` gave.
        self.elapsed = 1
        #: Whether the date moved otherwise than the time that passed between them.
        self.jumped = False
        self.watch = ClockWatch(tick_s)
        self._last: tuple[int, float] | None = None

    def now(self) -> int:
        return self.tick_at(time.time())

    def tick_at(self, unix_s: float) -> int:
        return math.floor(unix_s / self.tick_s + _EARLY) % _TICKS

    def unix_s(self, tick: int) -> float:
        """When a tick begins. The count wraps if ticks are short, so the nearest is meant."""
        wraps = round((time.time() / self.tick_s - tick) / _TICKS)
        return (tick + wraps * _TICKS) * self.tick_s

    async def next(self, at_ms: int = 0) -> int:
        """Wait for that moment of the next tick. After a delay, give the present tick at once."""
        offset = at_ms / wire.TICK_MS
        position = time.time() / self.tick_s - offset + _EARLY
        if self._last is None or math.floor(position) == self._last[0]:
            await asyncio.sleep((1 - position % 1 + _EARLY) * self.tick_s)
            position = time.time() / self.tick_s - offset + _EARLY
        else:
            await asyncio.sleep(0)
        count = math.floor(position)
        began = time.monotonic() / self.tick_s - position % 1
        if self._last is not None:
            self.elapsed = max(round(began - self._last[1]), 0)
            step = count - self._last[0]
            self.jumped = step < 0 or abs(step - self.elapsed) > 1
            self.missed += max(self.elapsed - 1, 0)
        self._last = count, began
        return count % _TICKS

    async def until(self, at_ms: int) -> None:
        """Wait for a later moment of the tick that `next` gave, if that was for moment 0."""
        assert self._last is not None
        moment_s = (self._last[1] + _EARLY + at_ms / wire.TICK_MS) * self.tick_s
        await asyncio.sleep(max(moment_s - time.monotonic(), 0))

    def compare(self, sender: str, message: Stamped, late_ticks: float = TOLERANCE_TICKS) -> None:
        """Show the watch a sender's time stamp, which may be `late_ticks` old without suspicion."""
        if message.tick is not None:
            self.watch.hear_feed(sender, self.unix_s(message.tick), late_ticks)
        elif message.time is not None:
            self.watch.hear_feed(sender, message.time.timestamp(), late_ticks)

    def tick_of(self, message: Stamped, max_age_ticks: int = FRESH_TICKS) -> int:
        """The tick that a message is about, unless that is long past or yet to come."""
        if message.tick is not None:
            return self.checked(message.tick, max_age_ticks)
        if message.time is not None:
            return self.checked(self.tick_at(message.time.timestamp()), max_age_ticks)
        return self.now()

    def checked(self, tick: int, max_age_ticks: int = FRESH_TICKS) -> int:
        age = self.now() - tick
        if not -_MAX_LEAD_TICKS <= age <= max_age_ticks:
            when = "old" if age > 0 else "ahead of this clock"
            raise MessageError("stale", f"{abs(age) * self.tick_s:.0f} s {when}")
        return tick


class Lockstep:
    """Gives each tick once every message that the simulation sent for it has been counted."""

    missed = 0
    jumped = False

    def __init__(self) -> None:
        self._received = 0
        self._step: StepMessage | None = None
        self._due = asyncio.Event()

    def count(self) -> None:
        self._received += 1
        self._check()

    def announce(self, step: StepMessage) -> None:
        self._step = step
        self._check()

    async def next(self, at_ms: int = 0) -> int:
        await self._due.wait()
        self._due.clear()
        assert self._step is not None
        tick, self._step = self._step.tick, None
        return tick

    def compare(self, sender: str, message: Stamped, late_ticks: float = TOLERANCE_TICKS) -> None:
        """All parties have the simulation's clock."""

    def tick_of(self, message: Stamped, max_age_ticks: int = FRESH_TICKS) -> int:
        if message.tick is None:
            raise MessageError("malformed", "in lockstep a message must name its tick")
        return message.tick

    def checked(self, tick: int, max_age_ticks: int = FRESH_TICKS) -> int:
        return tick

    def _check(self) -> None:
        if self._step is not None and self._received >= self._step.received:
            self._due.set()


Clock = WallClock | Lockstep
T = TypeVar("T")


class Latest(Generic[T]):
    """The newest value of a stream, for as long as it is fresh."""

    def __init__(self) -> None:
        self.tick = 0
        self._value: T | None = None

    def offer(self, tick: int, value: T) -> None:
        # A value from much later than a message that passed as fresh predates a jump of the clock.
        if self._value is not None and 0 < self.tick - tick <= FRESH_TICKS + _MAX_LEAD_TICKS:
            raise MessageError("out_of_order")
        self.tick, self._value = tick, value

    def get(self, now: int) -> T | None:
        return self._value if -_MAX_LEAD_TICKS - 1 <= now - self.tick <= FRESH_TICKS else None
