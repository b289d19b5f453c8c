"""A thermostat's decisions, with no I/O and no clock.

The order of authority is thermostat, lockout, operator, aggregator. `simulator.world.thermostats`
is the one other copy of these rules, and a property test holds the two equal.
"""

from device import wire
from device.inbox import Inbox
from device.protection import Protection
from device.widening import Widening

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable


class Thermostat:
    """Each tick: `begin` with a reading, send any `report`, let `inbox` receive, then `act`.

    `draw` returns a random integer from 0 to `wire.CERTAIN` - 1.
    """

    def __init__(
        self,
        low_uc: int,
        high_uc: int,
        rated_w: int,
        protection: Protection,
        draw: "Callable[[], int]",
    ) -> None:
        #: The occupant's own range. `limits` gives the one in force.
        self.low_uc = low_uc
        self.high_uc = high_uc
        self.rated_w = rated_w
        self.protection = protection
        self.inbox = Inbox()
        self.widening = Widening()
        #: How far the occupant lets a peak event widen the range.
        self.allowance_uc = 0
        self.opted_out = False
        #: False when the occupant has turned the system off.
        self.enabled = True
        #: True while the room's answer to a run has shown a fault.
        self.halted = False
        #: Whether the compressor warms the house. `on` always means that it runs.
        self.heating = False
        #: What a meter reads. A voltage of 0 means that there is none.
        self.power_w = 0
        self.voltage_dv = 0
        #: Reports go out on change, `repeats` more times after it, and every `heartbeat_ticks`.
        self.heartbeat_ticks = 30
        self.heartbeat_offset = 0
        self.repeats = 0
        self.on = False
        self.temperature_uc: int | None = None
        #: Who made the last switch.
        self.cause = wire.NOBODY
        #: Whether the aggregator asked for a switch in the last `act`, and the operator stopped it.
        self.asked = False
        self.overridden = False
        self._draw = draw
        self._reported: tuple[int, int, int, int] | None = None
        self._reports_due = 0

    def begin(self, elapsed_ms: int, temperature_uc: "int | None") -> None:
        """Let time pass and take a reading, which is None while the sensor is lost."""
        self.protection.advance(elapsed_ms)
        self.inbox.advance(elapsed_ms)
        self.widening.advance(elapsed_ms)
        self.temperature_uc = temperature_uc

    def limits(self) -> "tuple[int, int]":
        """The range in force: the occupant's, and whatever a peak event adds."""
        if self.heating:
            return self.low_uc - self.widening.uc, self.high_uc
        return self.low_uc, self.high_uc + self.widening.uc

    def report(self, tick: int) -> "bytes | None":
        """This tick's report, if one is due."""
        inbox, protection, widening = self.inbox, self.protection, self.widening
        widening.limit(self._allowed_uc())
        low_uc, high_uc = self.limits()
        flags = (
            (wire.RUNNING if self.on else 0)
            | (wire.LEASED if inbox.lease_ms else 0)
            | (wire.OPTED_OUT if self.opted_out or not self.enabled else 0)
            | (wire.FAULT if self.temperature_uc is None or self.halted else 0)
            | (wire.HEATING if self.heating else 0)
            | (wire.WIDENED if widening.uc else 0)
        )
        state = (flags, inbox.hold, self.low_uc, self.high_uc)
        if state != self._reported or inbox.report_wanted or widening.jumped:
            self._reported = state
            self._reports_due = 1 + self.repeats
            inbox.report_wanted = widening.jumped = False
        if self._reports_due:
            self._reports_due -= 1
        elif (tick + self.heartbeat_offset) % self.heartbeat_ticks:
            return None
        measured = (self.power_w, self.voltage_dv) if self.voltage_dv else ()
        return wire.encode(
            wire.METERED_REPORT if measured else wire.REPORT,
            tick,
            self.temperature_uc or 0,
            low_uc,
            high_uc,
            protection.margin_mc(False),
            protection.margin_mc(True),
            self.rated_w,
            protection.since_ms // 1000,
            (protection.wait_ms(self.on) + 999) // 1000,
            flags,
            inbox.hold,
            self.cause,
            *measured,
        )

    def act(self) -> int:
        """Settle `on` for this tick. Returns who switched it, or `wire.NOBODY`."""
        self._follow_event()
        cause = self._decide()
        self.inbox.order = wire.STAY
        self.inbox.request = self.inbox.event = None
        if cause != wire.NOBODY:
            self.on = not self.on
            self.cause = cause
            self.protection.switched(self.on, cause != wire.THERMOSTAT, self._mirrored()[0])
        return cause

    def _allowed_uc(self) -> int:
        return 0 if self.opted_out or self.inbox.hold == wire.EXCLUDED else self.allowance_uc

    def _follow_event(self) -> None:
        inbox, allowed_uc = self.inbox, self._allowed_uc()
        takes_part = inbox.lease_ms > 0 and self.enabled and not self.opted_out
        asked = inbox.event and (min(inbox.event[0] * 1000, allowed_uc), inbox.event[1])
        self.widening.limit(allowed_uc)
        self.widening.settle(asked, takes_part and inbox.event_ms > 0 and not inbox.sit_out_ms)

    def _mirrored(self) -> "tuple[int | None, int, int]":
        """The reading and the range, negated in heating, so that one set of rules serves both."""
        reading, (low_uc, high_uc) = self.temperature_uc, self.limits()
        if self.heating:
            return None if reading is None else -reading, -high_uc, -low_uc
        return reading, low_uc, high_uc

    def _decide(self) -> int:
        inbox, protection = self.inbox, self.protection
        reading, low_uc, high_uc = self._mirrored()
        change = wire.OFF if self.on else wire.ON
        self.asked = inbox.request == (wire.COMMAND, (change,))
        self.overridden = False
        if reading is None or not self.enabled:
            has_run = protection.wait_ms(True) == 0
            return wire.THERMOSTAT if self.on and has_run else wire.NOBODY
        # Lockout binds outside commands only; the thermostat waits only for the least times.
        if reading >= high_uc:
            return wire.NOBODY if self.on or protection.rest_ms else wire.THERMOSTAT
        if reading <= low_uc:
            return wire.THERMOSTAT if self.on and not protection.run_ms() else wire.NOBODY
        room_uc = high_uc - reading if self.on else reading - low_uc
        guarded = room_uc <= protection.margin_mc(self.on) * 1000
        if self.opted_out or guarded or protection.wait_ms(self.on):
            return wire.NOBODY
        self.asked = self.asked or self._wins_trial(reading - low_uc, high_uc - low_uc)
        if inbox.order == change:
            return wire.OPERATOR
        if not self.asked:
            return wire.NOBODY
        held = inbox.hold & (wire.NO_OFF if self.on else wire.NO_ON)
        self.overridden = bool(held or inbox.order != wire.STAY or not inbox.lease_ms)
        return wire.NOBODY if self.overridden else wire.AGGREGATOR

    def _wins_trial(self, above_uc: int, width_uc: int) -> bool:
        """The Bernoulli trial that a broadcast asks of an unlocked device within its range."""
        if self.inbox.request is None:
            return False
        kind, fields = self.inbox.request
        if kind == wire.SIGNED:
            probability = -fields[0] if self.on else fields[0]
        elif kind == wire.BINS:
            intervals = len(fields) // 2
            interval = above_uc * intervals // width_uc
            probability = fields[2 * intervals - 1 - interval if self.on else interval]
        else:
            return False
        return probability > 0 and self._draw() < probability
