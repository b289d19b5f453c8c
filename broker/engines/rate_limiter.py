"""The rate limiter, which holds each user to its allowance. Neither engine has one.

A user's allowance refills at a steady rate, and holds ten seconds' worth. One who overdraws it is
dropped and barred: for a minute, and twice as long each further time in a day.
"""

import logging
import time
from collections.abc import Callable
from typing import NamedTuple

from broker.access import Party, Role

#: What a packet costs beside its payload, so that a flood of empty ones counts too.
PACKET_BYTES = 100
BURST_S = 10
FIRST_BAR_S = 60
_DAY_S = 86_400

log = logging.getLogger(__name__)


class Allowances(NamedTuple):
    """In bytes a second."""

    home: int
    other: int


class RateLimiter:
    def __init__(self, allowances: Allowances, now: Callable[[], float] = time.monotonic) -> None:
        self._allowances, self._now = allowances, now
        #: By user: when its allowance will be full again; and its last bar's end and length.
        self._full_at: dict[str, float] = {}
        self._bars: dict[str, tuple[float, float]] = {}

    def charge(self, party: Party, packets: int, payload_bytes: int, over_s: float = 0.0) -> bool:
        """Note what it sent in the last `over_s`. Returns whether that has just barred it."""
        user, now = party.user, self._now()
        # A simulation runs as fast as it can.
        if party.role is Role.SIMULATOR or self.is_barred(user):
            return False
        rate = self._allowances.home if party.device else self._allowances.other
        cost_s = (packets * PACKET_BYTES + payload_bytes) / rate
        self._full_at[user] = max(self._full_at.get(user, now - over_s), now - over_s) + cost_s
        if self._full_at[user] <= now + BURST_S:
            return False
        del self._full_at[user]
        ended, last_s = self._bars.get(user, (now, 0.0))
        bar_s = min(2 * last_s, _DAY_S) if last_s and now - ended < _DAY_S else FIRST_BAR_S
        self._bars[user] = now + bar_s, bar_s
        log.warning("barred a user who sent too much", extra={"user": user, "for_s": bar_s})
        return True

    def is_barred(self, user: str) -> bool:
        return user in self._bars and self._now() < self._bars[user][0]

    def barred(self) -> list[str]:
        return sorted(filter(self.is_barred, self._bars))
