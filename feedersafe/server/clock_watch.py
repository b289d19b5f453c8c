"""Finds wrong clocks, from the time stamps on the messages that a server hears.

    offset = the sender's stamp - this server's time when the message arrives

Delay only lowers an offset, so a sender is judged by the higher of its last two. If most senders
are off in the same direction, the wrong clock is this server's own. Otherwise it is theirs.
"""

import math
import statistics
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

#: A device drops an order that is stamped over a tick ahead of its own clock.
TOLERANCE_TICKS = 1.1
_VOTERS = 101
_MEMORY_TICKS = 100
_NAMED = 5


class _Sender(NamedTuple):
    #: Its last two stamps, less the monotonic clock: these stay true if this server's date is set.
    latest_s: float
    previous_s: float | None
    heard_s: float
    #: How old its stamps may be without suspicion.
    late_s: float


@dataclass(frozen=True)
class Verdict:
    """Offsets are in seconds, and positive for a clock that is ahead."""

    #: This server's clock against the median sender's. None until two have been heard.
    own_offset_s: float | None = None
    own_is_wrong: bool = False
    #: The wrong clocks, by the name of the feed or the device.
    feeds: Mapping[str, float] = field(default_factory=dict)
    devices: Mapping[str, float] = field(default_factory=dict)

    def problem(self) -> str | None:
        if not self.own_is_wrong or self.own_offset_s is None:
            return None
        delay = ", or their messages are that late" if self.own_offset_s > 0 else ""
        return f"this server's clock is {in_words(self.own_offset_s)} the other parties'{delay}"

    def warning(self) -> str | None:
        devices = [(f"device {name}", offset_s) for name, offset_s in sorted(self.devices.items())]
        wrong = [*sorted(self.feeds.items()), *devices]
        if not wrong:
            return None
        named = [f"{name}, {in_words(offset_s)} it" for name, offset_s in wrong[:_NAMED]]
        more = f"; and {len(wrong) - _NAMED} more" if len(wrong) > _NAMED else ""
        late = min(offset_s for _, offset_s in wrong) < 0
        delay = " A clock also looks behind if its messages are that late." if late else ""
        return f"These clocks disagree with this server's: {'; '.join(named)}{more}.{delay}"


def in_words(offset_s: float) -> str:
    size_s = abs(offset_s)
    return f"{size_s:,.{0 if size_s >= 2 else 1}f} s {'ahead of' if offset_s > 0 else 'behind'}"


class ClockWatch:
    def __init__(self, tick_s: float) -> None:
        self._tick_s = tick_s
        self._ahead_s = TOLERANCE_TICKS * tick_s
        self._feeds: dict[str, _Sender] = {}
        # A large fleet is not kept whole: only the devices heard last, and those that were off.
        self._voters: dict[str, _Sender] = {}
        self._suspects: dict[str, _Sender] = {}

    def hear_feed(self, name: str, stamp_s: float, late_ticks: float = TOLERANCE_TICKS) -> None:
        """`late_ticks` is how old its stamps may be. Give infinity for records of the past."""
        self._feeds[name] = self._sender(self._feeds.get(name), stamp_s, late_ticks)

    def hear_device(self, name: str, stamp_s: float, late_ticks: float = TOLERANCE_TICKS) -> None:
        before = self._voters.pop(name, None) or self._suspects.get(name)
        sender = self._voters[name] = self._sender(before, stamp_s, late_ticks)
        if len(self._voters) > _VOTERS:
            del self._voters[next(iter(self._voters))]
        if -sender.late_s <= stamp_s - time.time() <= self._ahead_s:
            self._suspects.pop(name, None)
        else:
            self._suspects[name] = sender

    def forget_device(self, name: str) -> None:
        self._voters.pop(name, None)
        self._suspects.pop(name, None)

    def judge(self) -> Verdict:
        now_s = time.monotonic()
        own_s, since_s = time.time() - now_s, now_s - _MEMORY_TICKS * self._tick_s

        def recent(senders: dict[str, _Sender]) -> dict[str, _Sender]:
            return {name: one for name, one in senders.items() if one.heard_s > since_s}

        def offset_s(one: _Sender) -> float:
            return max(one.latest_s, one.previous_s or -math.inf) - own_s

        def wrong(senders: dict[str, _Sender]) -> dict[str, float]:
            # One late message is no sign of a slow clock.
            return {
                name: offset_s(one)
                for name, one in senders.items()
                if offset_s(one) > self._ahead_s or (offset_s(one) < -one.late_s and one.previous_s)
            }

        self._feeds, self._voters = recent(self._feeds), recent(self._voters)
        voters = [*self._voters.values(), *self._feeds.values()]
        voters = [one for one in voters if one.late_s < math.inf]
        own_offset_s = -statistics.median(map(offset_s, voters)) if len(voters) > 1 else None
        ahead = sum(offset_s(one) > self._ahead_s for one in voters)
        behind = sum(offset_s(one) < -one.late_s for one in voters)
        if own_offset_s is not None and 2 * max(ahead, behind) > len(voters):
            return Verdict(own_offset_s, own_is_wrong=True)
        self._suspects = recent(self._suspects)
        return Verdict(own_offset_s, False, wrong(self._feeds), wrong(self._suspects))

    def _sender(self, before: _Sender | None, stamp_s: float, late_ticks: float) -> _Sender:
        now_s = time.monotonic()
        previous_s = before.latest_s if before else None
        return _Sender(stamp_s - now_s, previous_s, now_s, late_ticks * self._tick_s)
