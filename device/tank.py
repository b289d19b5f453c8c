"""A water heater's decisions, with no I/O and no clock.

The board's contactor is in series with the tank's own thermostats, so it can only put heating off,
and the tank never passes its own setting. The contactor is closed unless the heater is *deferred*.
The order of authority is hot water, lockout, operator, aggregator.

`simulator.world.tank_controls` is the one other copy of these rules, and a property test holds the
two equal.
"""

from device import wire
from device.inbox import Inbox

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

#: The kind of its reports, which have the fields of a `wire.METERED_REPORT`. It is not in `wire`,
#: since a thermostat has no heap to spare for it.
TANK_REPORT = 15

HOUR_MS = 3_600_000
MAX_SINCE_MS = 65_535_000
#: The floor: the sensors' mean at this, unless it is set otherwise, or the top sensor this cold.
FLOOR_UC = 42_000_000
COLD_TOP_UC = 44_000_000
#: A deferral begins only this far over the floor, so that it is not undone at once.
MARGIN_UC = 2_000_000
#: The floor while the occupant is away.
FROST_UC = 7_000_000
#: A full heat begins at most this long after the last, and up to `FULL_HEAT_SPREAD_MS` sooner.
FULL_HEAT_MS = 22 * HOUR_MS
FULL_HEAT_SPREAD_MS = 2 * HOUR_MS
#: With no lease, every deferral has ended by then.
RETURN_MS = HOUR_MS
#: A heater's own share of each spread is `phase` / `PHASES`.
PHASES = 1000

#: How far under its setting a tank's thermostat cuts in: as a rule, at least, and at most.
DIFFERENTIAL_UC, LEAST_DIFFERENTIAL_UC, MOST_DIFFERENTIAL_UC = 6_000_000, 2_000_000, 12_000_000
#: One heat lowers the learned setting by at most this, in case it was misread.
MOST_LOWERING_UC = 1_000_000
#: A change of the mean that is more than the sensors' noise.
STEP_UC = 250_000
#: A meter that reads this much shows an element at work.
ELEMENT_W = 500
#: With the contactor closed and no sign of heat for this long, the tank's thermostats are open.
METERED_IDLE_MS = 6000
SENSED_IDLE_MS = 240_000
#: No tank is full with its lowest sensor under this.
LEAST_FULL_UC = 40_000_000


class OwnThermostats:
    """What the tank's own thermostats are doing, as the sensors and any meter show it."""

    def __init__(self, full_uc: int) -> None:
        #: The lowest sensor's reading when they cut out: the tank's setting. It is learned.
        self.full_uc = full_uc
        #: How far under that they cut in. It is learned too.
        self.differential_uc = DIFFERENTIAL_UC
        #: An element draws, if the contactor is closed.
        self.calling = False
        #: The contactor is closed, and nothing has heated for some time.
        self.idle = False
        self._idle_ms = self._mark_uc = self._peak_uc = 0

    def watch(
        self, elapsed_ms: int, closed: bool, bottom_uc: int, mean_uc: int, power_w: "int | None"
    ) -> None:
        change_uc = mean_uc - (self._mark_uc or mean_uc)
        moved = abs(change_uc) >= STEP_UC
        if moved or not self._mark_uc:
            self._mark_uc = mean_uc
        if power_w is None:
            heats, busy, patience_ms = closed and change_uc >= STEP_UC, moved, SENSED_IDLE_MS
        else:
            heats = busy = closed and power_w >= ELEMENT_W
            patience_ms = METERED_IDLE_MS
        self._idle_ms = min(self._idle_ms + elapsed_ms, patience_ms) if closed and not busy else 0
        self.idle = self._idle_ms >= patience_ms
        self._learn(closed, heats, bottom_uc)

        cut_out = power_w is None and bottom_uc >= self.full_uc - STEP_UC
        if self.idle or cut_out:
            self.calling = False
        elif heats or bottom_uc <= self.full_uc - self.differential_uc:
            self.calling = True

    def _learn(self, closed: bool, heats: bool, bottom_uc: int) -> None:
        # An unforeseen heat shows a smaller differential, and one that never came a larger.
        if heats and not self.calling and not self._peak_uc:
            self.differential_uc = max(self.differential_uc - STEP_UC, LEAST_DIFFERENTIAL_UC)
        elif self.idle and self.calling and not self._peak_uc:
            self.differential_uc = min(self.differential_uc + 2 * STEP_UC, MOST_DIFFERENTIAL_UC)
        # The dial may have been turned either way: a heat that ends by itself shows where it is.
        if self.idle and self._peak_uc >= LEAST_FULL_UC:
            self.full_uc = max(self._peak_uc, self.full_uc - MOST_LOWERING_UC)
        self.full_uc = max(self.full_uc, bottom_uc)
        in_a_heat = heats or (self._peak_uc > 0 and closed and not self.idle)
        self._peak_uc = max(self._peak_uc, bottom_uc) if in_a_heat else 0


class WaterHeater:
    """Each tick: `begin` with the readings, send any `report`, let `inbox` receive, then `act`.

    `draw` returns a random integer from 0 to `wire.CERTAIN` - 1.
    """

    def __init__(
        self, full_uc: int, rated_w: int, lockout_s: int, phase: int, draw: "Callable[[], int]"
    ) -> None:
        self.own = OwnThermostats(full_uc)
        self.rated_w = rated_w
        self.lockout_s = lockout_s
        self.phase = phase
        self.floor_uc = FLOOR_UC
        self.inbox = Inbox()
        self.opted_out = False
        self.away = False
        #: What a meter reads. A voltage of 0 means that there is none.
        self.power_w = 0
        self.voltage_dv = 0
        #: Reports go out on change, `repeats` more times after it, and every `heartbeat_ticks`.
        self.heartbeat_ticks = 30
        self.heartbeat_offset = 0
        self.repeats = 0
        #: The contactor.
        self.closed = True
        #: An element draws, as far as the board can tell; since when; and by whose doing.
        self.on = False
        self.since_ms = MAX_SINCE_MS
        self.cause = wire.NOBODY
        #: The sensors' mean, or None while any is lost.
        self.temperature_uc: int | None = None
        self.top_uc = 0
        #: Time until a full heat is due. A board that has just started knows of no earlier one.
        self.full_heat_in_ms = 0
        #: After an outage: time until it heats, unless it is under its floor.
        self.rest_ms = 0
        self.in_event = False
        #: Whether the aggregator asked for a switch in the last `act`, and the operator stopped it.
        self.asked = False
        self.overridden = False
        self._draw = draw
        self._switched_by = wire.NOBODY
        self._locked_ms = self._unleased_ms = 0
        # The newest event's `widen_mc` and `return_ticks`.
        self._event = (0, 0)
        # While an event's deferral stands: the time left of its wait after the event.
        self._return_ms: int | None = None
        self._reported: tuple[int, ...] = ()
        self._reports_due = 0

    def boost(self) -> None:
        """Heat fully now, whatever any server says."""
        self.full_heat_in_ms = self.rest_ms = 0

    def begin(self, elapsed_ms: int, readings_uc: "Sequence[int | None]") -> None:
        """Let time pass, and take a reading of each sensor from the lowest up. None is lost."""
        self.inbox.advance(elapsed_ms)
        self.since_ms = min(self.since_ms + elapsed_ms, MAX_SINCE_MS)
        self.full_heat_in_ms = max(self.full_heat_in_ms - elapsed_ms, 0)
        self.rest_ms = max(self.rest_ms - elapsed_ms, 0)
        self._locked_ms = max(self._locked_ms - elapsed_ms, 0)
        if self._return_ms:
            self._return_ms = max(self._return_ms - elapsed_ms, 0)
        self._unleased_ms = min(self._unleased_ms + elapsed_ms, RETURN_MS)

        found = [reading for reading in readings_uc if reading is not None]
        power_w = self.power_w if self.voltage_dv else None
        if found and len(found) == len(readings_uc):
            self.temperature_uc, self.top_uc = sum(found) // len(found), found[-1]
            self.own.watch(elapsed_ms, self.closed, found[0], self.temperature_uc, power_w)
            if self.own.idle and found[0] >= LEAST_FULL_UC and not self.rest_ms:
                self.full_heat_in_ms = FULL_HEAT_MS - self._share_ms(FULL_HEAT_SPREAD_MS)
        else:
            self.temperature_uc = None
            self.own.calling = (power_w or 0) >= ELEMENT_W
        self._switched_by = wire.NOBODY
        self._note_switch(wire.THERMOSTAT)

    def limits(self) -> "tuple[int, int]":
        """The sensors' mean at the floor, and in a full tank."""
        return self.floor_uc, max(self.own.full_uc, self.floor_uc + MARGIN_UC)

    def report(self, tick: int) -> "bytes | None":
        """This tick's report, if one is due."""
        inbox = self.inbox
        # Away shows as an opt-out, so that no server learns that the home is empty.
        flags = (
            wire.HEATING
            | (wire.RUNNING if self.on else 0)
            | (wire.LEASED if inbox.lease_ms else 0)
            | (wire.OPTED_OUT if self.opted_out or self.away else 0)
            | (wire.FAULT if self.temperature_uc is None else 0)
            | (wire.WIDENED if self.in_event else 0)
        )
        start_margin_mc = 0 if self._may_start() else wire.NEVER
        stop_margin_mc = MARGIN_UC // 1000 if self._may_wait() else wire.NEVER
        state = (flags, inbox.hold, start_margin_mc, stop_margin_mc)
        if state != self._reported or inbox.report_wanted:
            self._reported, self._reports_due = state, 1 + self.repeats
            inbox.report_wanted = False
        if self._reports_due:
            self._reports_due -= 1
        elif (tick + self.heartbeat_offset) % self.heartbeat_ticks:
            return None
        low_uc, high_uc = self.limits()
        report = wire.encode(
            wire.METERED_REPORT,
            tick,
            self.temperature_uc or 0,
            low_uc,
            high_uc,
            start_margin_mc,
            stop_margin_mc,
            self.rated_w,
            self.since_ms // 1000,
            (self._locked_ms + 999) // 1000,
            flags,
            inbox.hold,
            self.cause,
            self.power_w if self.voltage_dv else 0,
            self.voltage_dv,
        )
        return bytes((wire.VERSION, TANK_REPORT)) + report[2:]

    def act(self) -> int:
        """Settle `closed`. Returns who switched the element in this tick, or `wire.NOBODY`."""
        inbox = self.inbox
        self._follow_servers()
        self.asked = inbox.request == (wire.COMMAND, (wire.OFF if self.on else wire.ON,))
        self.overridden = False
        cause = wire.THERMOSTAT
        if (required := self._required()) is not None:
            self.closed = required
        elif not self._locked_ms:
            if outside := self._outside_switch():
                cause, self.closed, self._locked_ms = outside, not self.on, self.lockout_s * 1000
            else:
                self._follow_event()
        if self.closed:
            self._return_ms = None
        elif self.in_event:
            self._return_ms = self._share_ms(self._event[1] * wire.TICK_MS)
        inbox.order = wire.STAY
        inbox.request = inbox.event = None
        self._note_switch(cause)
        return self._switched_by

    def _required(self) -> "bool | None":
        """Whether the home needs the contactor closed, or open. None leaves it to the servers."""
        mean_uc = self.temperature_uc
        if mean_uc is None:
            return True
        if self.away:
            if mean_uc <= FROST_UC:
                self.boost()
            return not (self.full_heat_in_ms or self.rest_ms)
        if mean_uc <= self.floor_uc or self.top_uc <= COLD_TOP_UC:
            self.rest_ms = 0
            return True
        if self.rest_ms:
            return False
        abandoned = self._unleased_ms > self._share_ms(RETURN_MS)
        if not self.full_heat_in_ms or self.opted_out or abandoned:
            return True
        return None

    def _follow_servers(self) -> None:
        inbox = self.inbox
        served = inbox.lease_ms > 0 and inbox.hold != wire.EXCLUDED
        if served:
            self._unleased_ms = 0
        self._event = inbox.event or self._event
        takes_part = served and not (self.opted_out or self.away or inbox.sit_out_ms)
        self.in_event = takes_part and inbox.event_ms > 0 and self._event[0] > 0

    def _outside_switch(self) -> int:
        inbox = self.inbox
        if not (self._may_defer() if self.on else self._may_start()):
            return wire.NOBODY
        if inbox.request and inbox.request[0] == wire.SIGNED:
            probability = -inbox.request[1][0] if self.on else inbox.request[1][0]
            self.asked = probability > 0 and self._draw() < probability
        if inbox.order == (wire.OFF if self.on else wire.ON):
            return wire.OPERATOR
        held = inbox.hold & (wire.NO_OFF if self.on else wire.NO_ON)
        barred = bool(held or inbox.order != wire.STAY or not inbox.lease_ms)
        self.overridden = self.asked and barred
        return wire.AGGREGATOR if self.asked and not barred else wire.NOBODY

    def _follow_event(self) -> None:
        """An event defers the heater, which then comes back in its turn. Holds bind both."""
        hold = self.inbox.hold
        if self.in_event:
            if self._may_defer() and not (self.on and hold & wire.NO_OFF):
                self.closed = False
        elif self._return_ms == 0 and not (self.inbox.lease_ms and hold & wire.NO_ON):
            self.closed = True

    def _may_start(self) -> bool:
        return self.own.calling and not (self.closed or self.away or self.rest_ms)

    def _may_wait(self) -> bool:
        """Whether hot water allows a deferral, if the mean does."""
        return self.full_heat_in_ms > 0 and self.top_uc > COLD_TOP_UC + MARGIN_UC and not self.away

    def _may_defer(self) -> bool:
        return self._may_wait() and (self.temperature_uc or 0) > self.floor_uc + MARGIN_UC

    def _share_ms(self, spread_ms: int) -> int:
        return spread_ms // PHASES * self.phase

    def _note_switch(self, cause: int) -> None:
        if self.on != (self.closed and self.own.calling):
            self.on, self.since_ms = not self.on, 0
            self.cause = self._switched_by = cause
