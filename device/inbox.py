"""What the servers have told a device and is still good: lease, hold, commands and event."""

from device import const, wire

# A server's clock may run a little ahead of the device's.
_MAX_LEAD_TICKS = const(1)
# However long a lease claims to be, a silent operator ends the aggregator's authority by then.
MAX_LEASE_TICKS = 150


class Inbox:
    """Keeps the newest fresh message of each stream. `receive` says whether it was used."""

    def __init__(self) -> None:
        self.lease_ms = 0
        self.hold = wire.FREE
        #: The operator's switch and the aggregator's message, until the device next acts.
        self.order = wire.STAY
        self.request: tuple[int, tuple[int, ...]] | None = None
        #: A peak event's `widen_mc` and `return_ticks`, likewise, and the time until its end.
        self.event: tuple[int, int] | None = None
        self.event_ms = 0
        #: While this lasts, the device is in an event's control group.
        self.sit_out_ms = 0
        self.report_wanted = False
        self._newest = dict.fromkeys(
            (wire.LEASE, wire.ORDER, wire.COMMAND, wire.EVENT, wire.SIT_OUT, wire.ROLL_CALL), -1
        )

    def advance(self, elapsed_ms: int) -> None:
        self.lease_ms = max(self.lease_ms - elapsed_ms, 0)
        self.event_ms = max(self.event_ms - elapsed_ms, 0)
        self.sit_out_ms = max(self.sit_out_ms - elapsed_ms, 0)

    def receive(self, now: int, kind: int, tick: int, fields: "tuple[int, ...]") -> bool:
        """Take a decoded message in tick `now`. The caller has checked who may send its kind."""
        if kind == wire.LEASE and fields[0] == 0:
            # Losing authority is always safe, and the operator's last will cannot know its tick.
            self.lease_ms = 0
            self._is_newest(now, wire.LEASE, tick or now)
            return True
        stream = wire.COMMAND if kind in (wire.BINS, wire.SIGNED) else kind
        if stream not in self._newest or not -_MAX_LEAD_TICKS <= now - tick <= wire.MAX_AGE_TICKS:
            return False
        if not self._is_newest(now, stream, tick):
            return False
        if kind == wire.LEASE:
            self._grant(fields[0], now - tick)
        elif kind == wire.ORDER:
            self.hold, self.order = fields[0], fields[1]
            self.report_wanted = True
            if fields[2] and self._is_newest(now, wire.LEASE, tick):
                self._grant(fields[2], now - tick)
        elif kind == wire.EVENT:
            self.event = (fields[0], fields[2])
            self.event_ms = max(fields[1] - max(now - tick, 0), 0) * wire.TICK_MS
        elif kind == wire.SIT_OUT:
            self.sit_out_ms = fields[0] * wire.TICK_MS
        elif kind == wire.ROLL_CALL:
            self.report_wanted = True
        else:
            self.request = (kind, fields)
        return True

    def _grant(self, ticks: int, age: int) -> None:
        self.lease_ms = max(0, min(ticks, MAX_LEASE_TICKS) - max(age, 0)) * wire.TICK_MS

    def _is_newest(self, now: int, stream: int, tick: int) -> bool:
        newest = self._newest[stream]
        # A tick in the future means that the clock has jumped back, so it orders nothing.
        if tick <= newest <= now + _MAX_LEAD_TICKS:
            return False
        self._newest[stream] = tick
        return True
