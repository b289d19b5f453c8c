"""The firmware's rules, for a thermostat that we can only watch and give a setpoint.

The thermostat keeps its own deadband. In cooling it starts at setpoint + tolerance, and stops at
setpoint − tolerance; heating is the mirror image. So with the occupant's range from low to high:

    to run      setpoint = low + tolerance      it then stops by itself at low
    to rest     setpoint = high − tolerance     it then starts by itself at high
    otherwise   setpoint = the occupant's, plus the setback of a peak event

Each is rounded to the thermostat's step, and is within what the occupant has allowed. So if Home
Assistant dies, any of them is safe to keep for ever.
"""

from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from typing import Any

from device import port, wire
from device.protection import Protection
from device.rules import Thermostat
from device.setback import LEAST_STEP_UC, Setback

from .setpoint import FINE_ROUNDING_UC, Change, Setpoint, Write

#: A quick thermostat shows a new setpoint, and a switch, within these times.
QUICK_ECHO_MS = 4000
QUICK_SWITCH_MS = 10_000
#: A slow one's write has failed if it has not shown in this time. Clouds are polled every 15 min.
SLOW_PATIENCE_MS = 360_000
CLOUD_PATIENCE_MS = 1_200_000
#: A quick thermostat becomes slow after this many failures in a row, and is measured again later.
MAX_MISSES = 3
REMEASURE_MS = 86_400_000
#: The occupant's setpoint comes back when no server has switched the unit for this long.
REGULATION_MS = 900_000

_FIRST_RETRY_MS, _LAST_RETRY_MS = 60_000, 1_800_000
_LEAST_OVERRIDE_MS = 60_000
_USUAL_TOLERANCE_UC, _MAX_TOLERANCE_UC = 300_000, 1_500_000
#: A switch that fails may mean a wider tolerance than we think, which is then raised by this much.
_DOUBT_UC = 100_000
#: A switch this long after the last write is the thermostat's own, and shows its tolerance.
_SETTLED_MS = 60_000
_WHOLE_DEGREE_UC = 1_000_000


class Side(IntEnum):
    """The value is the direction in which a setpoint saves power."""

    COOL = 1
    HEAT = -1


class Why(StrEnum):
    """Why a thermostat is in its class. Only `RESPONSIVE` is quick."""

    RESPONSIVE = "responsive"
    UNMEASURED = "unmeasured"
    CLOUD = "cloud"
    UNOBSERVED = "unobserved"
    COARSE = "coarse"
    LATE = "late"
    UNRELIABLE = "unreliable"


@dataclass(frozen=True)
class Reading:
    """What a thermostat shows. The default is one that is unavailable."""

    mode: str | None = None
    temperature_uc: int | None = None
    #: Those of the present mode, and the lowest and highest value that each may be given.
    setpoints_uc: dict[Side, int] = field(default_factory=dict)
    bounds_uc: dict[Side, tuple[int, int]] = field(default_factory=dict)
    step_uc: int = _WHOLE_DEGREE_UC
    #: Whether it heats or cools now, and which, if its mode or its action says.
    running: bool | None = None
    active_side: Side | None = None
    power_w: int | None = None


@dataclass
class _Switch:
    """A server's switch that we have asked the thermostat for, and have not seen."""

    on: bool
    cause: int
    age_ms: int = 0
    failed: bool = False


class _Protection(Protection):
    """Adds what a setpoint cannot do, so that the rules refuse it and the reports say so."""

    pause_ms = 0
    start_margin_mc = stop_margin_mc = wire.NEVER

    def advance(self, elapsed_ms: int) -> None:
        super().advance(elapsed_ms)
        self.pause_ms = max(self.pause_ms - elapsed_ms, 0)

    def wait_ms(self, on: bool) -> int:
        return max(super().wait_ms(on), self.pause_ms)

    def margin_mc(self, on: bool) -> int:
        return max(super().margin_mc(on), self.stop_margin_mc if on else self.start_margin_mc)


class Steering(Thermostat):
    """Call `see` with each new state, and after each `act`, carry out any `next_write`.

    `on` is always what was observed. `sides` are those that draw electric power.
    """

    protection: _Protection

    def __init__(self, enrolment: dict[str, Any], sides: set[Side], is_cloud: bool) -> None:
        limits = enrolment["protection"]
        names = "lockout_s", "min_off_s", "max_starts", "guard", "min_on_s"
        protection = _Protection(*(limits[name] for name in names))
        # Until a thermostat shows a setpoint, reports carry a nominal range.
        super().__init__(
            23_000_000, 25_000_000, enrolment["rated_w"], protection, port.random_below
        )
        self.heartbeat_ticks, self.repeats = enrolment["heartbeat_ticks"], enrolment["repeats"]
        self.heartbeat_offset = port.random_below(self.heartbeat_ticks)
        self.sides, self.is_cloud = sides, is_cloud
        #: The occupant's choices, beside `allowance_uc`.
        self.range_uc = 0
        self.withdrawn = False
        #: Whether the broker can be reached. Until then there is no reason to measure.
        self.connected = False
        self.reading = Reading()
        self.side = Side.COOL
        self.setpoints = {side: Setpoint() for side in Side}
        self.setback = Setback(LEAST_STEP_UC, port.random_below() / wire.CERTAIN)
        self.tolerance_uc = _USUAL_TOLERANCE_UC
        self.measured = Why.UNMEASURED
        #: How long the last write took to show, and how many commands have failed since the start.
        self.delay_ms: int | None = None
        self.failures = 0
        #: The time left of an occupant's override, and of regulation since the last switch.
        self.override_ms = self.regulation_ms = 0
        self._last_seen = Reading()
        self.shows_running = self._rounds_coarsely = False
        self._switch: _Switch | None = None
        self._misses = self._remeasure_ms = self._retry_ms = self._written_ms = 0
        self._next_retry_ms = _FIRST_RETRY_MS
        self._failed_uc: int | None = None
        # From before a restart, until the thermostat is first seen.
        self._on_before_restart: bool | None = None
        self._interrupted_event_ms = 0
        self._reported_extras: tuple[bool, int, bool] | None = None

    # The class

    @property
    def why(self) -> Why:
        if self.is_cloud:
            return Why.CLOUD
        if self._last_seen.mode and not self.shows_running:
            return Why.UNOBSERVED
        return (
            Why.COARSE if self._last_seen.mode and self.step_uc > self.range_uc else self.measured
        )

    @property
    def is_quick(self) -> bool:
        return self.why is Why.RESPONSIVE

    @property
    def step_uc(self) -> int:
        step_uc = self._last_seen.step_uc
        return _rounded_up(_WHOLE_DEGREE_UC, step_uc) if self._rounds_coarsely else step_uc

    @property
    def takes_part(self) -> bool:
        """Whether its mode has a setpoint, on a side that draws electric power."""
        return self.side in self._last_seen.setpoints_uc and self.side in self.sides

    @property
    def in_event(self) -> bool:
        """Whether it is taking part in one, or is on the way back."""
        return bool(self.widening.uc or self.setback.uc)

    @property
    def is_failing(self) -> bool:
        """Whether the last command, a setpoint or a switch, has not taken effect."""
        return self._retry_ms > 0 or bool(self._switch and self._switch.failed)

    # Observing

    def see(self, reading: Reading, by_person: bool = False) -> None:
        before, self.reading = self._last_seen, reading
        if reading.mode is None:
            # It deserves a new try as soon as it is back.
            self._retry_ms = 0
            return
        self._last_seen = reading
        if before.mode not in (None, reading.mode):
            self._change_mode()
        for side, uc in reading.setpoints_uc.items():
            setpoint = self.setpoints[side]
            own_uc, awaited = setpoint.own_uc, setpoint.awaited
            change = setpoint.see(uc, by_person)
            if change is Change.OURS and setpoint.arrived:
                self._note_arrival(setpoint.arrived, uc, timed=setpoint.arrived is awaited)
            elif change is Change.OCCUPANTS:
                if uc == own_uc and self.regulation_ms:
                    self._miss()
                self.yield_to_occupant()
        self._interrupted_event_ms = 0
        self._choose_side()
        self._watch_compressor()

    def yield_to_occupant(self) -> None:
        """The occupant or a schedule has changed something. In an event, that is an override."""
        if self.in_event or self._interrupted_event_ms:
            left_ms = self._interrupted_event_ms or self.inbox.event_ms
            self.override_ms = max(left_ms, _LEAST_OVERRIDE_MS)
        self.regulation_ms, self._switch = 0, None
        self.protection.pause_ms = self.protection.lockout_s * 1000

    def _change_mode(self) -> None:
        self.yield_to_occupant()
        # Some thermostats have one setpoint for both sides, which may still be a value of ours.
        for side, uc in self.reading.setpoints_uc.items():
            other = Side(-side)
            ours = self.setpoints[other]
            if ours.is_moved and ours.shown_uc == uc and other not in self.reading.setpoints_uc:
                self.setpoints = {side: ours, other: Setpoint()}

    def _note_arrival(self, write: Write, shown_uc: int, timed: bool) -> None:
        self._retry_ms, self._next_retry_ms = 0, _FIRST_RETRY_MS
        self._rounds_coarsely |= abs(shown_uc - write.uc) > FINE_ROUNDING_UC
        if timed:
            self.delay_ms = write.age_ms
            if self.measured is Why.UNMEASURED:
                self._classify(Why.RESPONSIVE if write.age_ms <= QUICK_ECHO_MS else Why.LATE)

    def _choose_side(self) -> None:
        """With two setpoints, the side that runs, or else the one that the room is nearer to."""
        reading, side = self.reading, self.side
        shown_uc, room_uc = reading.setpoints_uc, reading.temperature_uc
        if reading.active_side in shown_uc and reading.active_side is not None:
            side = reading.active_side
        elif shown_uc and not (side in shown_uc and self.setpoints[side].is_moved):
            side = min(shown_uc, key=lambda one: abs(shown_uc[one] - (room_uc or shown_uc[one])))
        if side is not self.side:
            self.side, self.regulation_ms, self._switch = side, 0, None
            self.protection.change_sides(0)

    def _watch_compressor(self) -> None:
        running, knew = self.reading.running, self.shows_running
        if running is None and self.reading.mode == "off":
            running = False if knew else None
        self.shows_running = running is not None
        on = bool(running) and self.side in self.sides
        if not self.shows_running:
            self.on = False
        elif not knew:
            self.on = on
            if on != self._on_before_restart:
                # It may have switched a moment ago.
                self.protection.switched(on, False, None)
            self._on_before_restart = None
        elif on != self.on:
            self._note_switch(on)

    def _note_switch(self, on: bool) -> None:
        asked, self._switch = self._switch, None
        self.on = on
        self.cause = asked.cause if asked else wire.THERMOSTAT
        room_uc = self.reading.temperature_uc
        self.protection.switched(on, bool(asked), room_uc and room_uc * self.side)
        shown_uc = self.reading.setpoints_uc.get(self.side)
        if asked and not asked.failed:
            self._misses = 0
        elif room_uc is not None and shown_uc is not None and self._is_undisturbed():
            past_uc = (room_uc - shown_uc) * self.side * (1 if on else -1)
            if 0 <= past_uc <= _MAX_TOLERANCE_UC:
                self.tolerance_uc = (self.tolerance_uc + past_uc) // 2

    def _is_undisturbed(self) -> bool:
        return self._written_ms >= _SETTLED_MS and not self.protection.pause_ms

    # Each tick

    def begin(self, elapsed_ms: int, temperature_uc: int | None) -> None:
        super().begin(elapsed_ms, temperature_uc)
        self.setback.advance(elapsed_ms, self.widening)
        self.override_ms = max(self.override_ms - elapsed_ms, 0)
        self.regulation_ms = max(self.regulation_ms - elapsed_ms, 0)
        self._retry_ms = max(self._retry_ms - elapsed_ms, 0)
        self._remeasure_ms = max(self._remeasure_ms - elapsed_ms, 0)
        self._written_ms += elapsed_ms
        if self.measured is not Why.RESPONSIVE and not self._remeasure_ms:
            self.measured = Why.UNMEASURED
        for side in self.reading.setpoints_uc:
            awaited = self.setpoints[side].awaited
            if self.setpoints[side].advance(elapsed_ms) and awaited:
                self.fail(side, awaited)
                if self.measured is Why.UNMEASURED:
                    self._classify(Why.LATE)
        self._await_switch(elapsed_ms)
        self._aim()

    def act(self) -> int:
        """Decide what to ask of the thermostat. Nothing has switched until `see` shows it."""
        inbox = self.inbox
        if self.override_ms and inbox.event:
            self.override_ms = inbox.event_ms
        self._aim()
        self._follow_event()
        held = not self.is_quick and inbox.lease_ms > 0 and bool(inbox.hold & wire.NO_ON)
        self.setback.settle(self.widening, min(self._allowed_uc(), self._reach_uc(1)), held)
        cause = self._decide()
        if cause in (wire.OPERATOR, wire.AGGREGATOR) and not (self.halted or self._switch):
            self._switch, self.regulation_ms = _Switch(not self.on, cause), REGULATION_MS
            self.protection.pause_ms = max(self.protection.lockout_s * 1000, QUICK_SWITCH_MS)
        inbox.order, inbox.request, inbox.event = wire.STAY, None, None
        return wire.NOBODY

    def limits(self) -> tuple[int, int]:
        shown_uc = self._last_seen.setpoints_uc.get(self.side)
        if self.is_quick or shown_uc is None:
            return super().limits()
        half_uc = max(self.tolerance_uc, self.step_uc // 2)
        return shown_uc - half_uc, shown_uc + half_uc

    def report(self, tick: int) -> bytes | None:
        """A board's report, with the class and with what else is observed."""
        quick, waiting = self.is_quick, self.setback.waiting
        is_set_back = self.setpoints[self.side].standing_uc is not None and self.setback.uc > 0
        extra_flags = (
            (wire.OVERRIDDEN if self.override_ms else 0)
            | (0 if self.shows_running else wire.UNOBSERVED)
            | (wire.WIDENED if is_set_back else 0)
        )
        if (quick, extra_flags, waiting) != self._reported_extras:
            self._reported_extras = quick, extra_flags, waiting
            self.inbox.report_wanted = True
        if (plain := super().report(tick)) is None:
            return None
        *head, wait_s, flags, hold, cause = wire.decode(plain)[2]
        kind = wire.METERED_REPORT if self.power_w else wire.REPORT
        if not quick:
            kind, wait_s = wire.SLOW_REPORT, 0 if waiting else wire.NEVER
            flags &= ~wire.WIDENED
        measured = () if kind == wire.REPORT else (self.power_w, 0)
        return wire.encode(kind, tick, *head, wait_s, flags | extra_flags, hold, cause, *measured)

    def _aim(self) -> None:
        """Set what the firmware's rules see."""
        own_uc, protection = self.setpoints[self.side].own_uc, self.protection
        if own_uc is not None:
            self.low_uc, self.high_uc = own_uc - self.range_uc, own_uc + self.range_uc
        self.heating = self.side is Side.HEAT
        self.enabled = self.takes_part
        self.opted_out = self.withdrawn or self.override_ms > 0
        self.halted = self._retry_ms > 0
        self.power_w = self.reading.power_w or 0
        can_regulate = self.is_quick and self.enabled and self.temperature_uc is not None
        excluded = self.inbox.hold == wire.EXCLUDED
        if self.opted_out or excluded or not (can_regulate and self.inbox.lease_ms):
            self.regulation_ms = 0
        self.setback.step_uc = _rounded_up(LEAST_STEP_UC, self.step_uc)
        protection.start_margin_mc = protection.stop_margin_mc = wire.NEVER
        if self.is_quick:
            # A setpoint switches the unit only if the room is past it by the tolerance.
            start_uc = self.range_uc + self._offset_for_uc(True)
            stop_uc = self.range_uc + self.widening.uc - self._offset_for_uc(False)
            protection.start_margin_mc = (start_uc + self.tolerance_uc) // 1000
            protection.stop_margin_mc = (stop_uc + self.tolerance_uc) // 1000

    def _await_switch(self, elapsed_ms: int) -> None:
        if (asked := self._switch) is None:
            return
        asked.age_ms += elapsed_ms
        if not asked.failed and asked.age_ms >= QUICK_SWITCH_MS:
            asked.failed, self.regulation_ms = True, 0
            self.failures += 1
            self.tolerance_uc = min(self.tolerance_uc + _DOUBT_UC, _MAX_TOLERANCE_UC)
            self._miss()
        least_s = self.protection.min_on_s if asked.on else self.protection.min_off_s
        if asked.failed and asked.age_ms >= least_s * 1000 + QUICK_SWITCH_MS:
            self._switch = None

    def _miss(self) -> None:
        self._misses += 1
        if self._misses >= MAX_MISSES and self.measured is Why.RESPONSIVE:
            self._classify(Why.UNRELIABLE)

    def _classify(self, why: Why) -> None:
        self.measured, self._misses, self._remeasure_ms = why, 0, REMEASURE_MS

    # Writing. An offset is from the occupant's setpoint, and positive where it saves power.

    def next_write(self) -> tuple[Side, Write] | None:
        """The write that is due, if any. It counts as sent from now on."""
        for side in self.reading.setpoints_uc:
            setpoint = self.setpoints[side]
            if setpoint.own_uc is None:
                continue
            offset_uc = self._wanted_offset_uc() if side is self.side else 0
            wanted_uc = setpoint.own_uc + side * offset_uc
            # A failure holds up no return to the occupant's setpoint, unless that is what failed.
            must_wait = self._retry_ms and (offset_uc or wanted_uc == self._failed_uc)
            if wanted_uc == setpoint.heading_uc or must_wait:
                continue
            if side is not self.side or not self._would_short_cycle(offset_uc):
                self._written_ms = 0
                return side, setpoint.write(wanted_uc, self.patience_ms)
        return None

    def fail(self, side: Side, write: Write) -> None:
        """The thermostat has refused a write, or has not shown it in time."""
        self.setpoints[side].fail(write)
        self.failures += 1
        self._failed_uc, self._retry_ms = write.uc, self._next_retry_ms
        self._next_retry_ms = min(2 * self._retry_ms, _LAST_RETRY_MS)
        self.regulation_ms, self._switch = 0, None
        self._miss()

    def _wanted_offset_uc(self) -> int:
        if not self.enabled or self.opted_out:
            return 0
        if self.regulation_ms:
            on = self._switch.on if self._switch else self.on
            # At a limit of the range, the rules switch as a board's own thermostat would.
            at_limit = not self._switch and self._decide() == wire.THERMOSTAT
            return self._offset_for_uc(on != at_limit)
        if self.why is Why.UNMEASURED and self.connected and not self.in_event:
            return self._probe_offset_uc()
        return self.setback.uc

    def _probe_offset_uc(self) -> int:
        """One step the way that keeps the compressor as it is, to time the thermostat by."""
        is_moved = self.setpoints[self.side].standing_uc is not None
        if is_moved or self.inbox.hold == wire.EXCLUDED or self.protection.pause_ms:
            return 0
        way = -1 if self.on else 1
        return way * self.step_uc if self.step_uc <= self._reach_uc(way) else 0

    def _offset_for_uc(self, on: bool) -> int:
        """The offset that makes the unit run, or rest, until the room is at its limit."""
        way, step_uc = -1 if on else 1, self.step_uc
        limit_uc = self.range_uc + (0 if on else self.widening.uc)
        steps = max((limit_uc - self.tolerance_uc) // step_uc, 1)
        return way * step_uc * min(steps, min(limit_uc, self._reach_uc(way)) // step_uc)

    def _reach_uc(self, way: int) -> int:
        """How far the thermostat lets its setpoint move, to save power (1) or to use it (-1)."""
        own_uc = self.setpoints[self.side].own_uc
        if own_uc is None or self.side not in self._last_seen.bounds_uc:
            return 0
        lowest_uc, highest_uc = self._last_seen.bounds_uc[self.side]
        return max(highest_uc - own_uc if way * self.side > 0 else own_uc - lowest_uc, 0)

    def _room_offset_uc(self) -> int:
        return ((self.temperature_uc or 0) - (self.setpoints[self.side].own_uc or 0)) * self.side

    def _would_short_cycle(self, offset_uc: int) -> bool:
        """Whether this offset would cut a run or a rest short, which the thermostat would allow."""
        setpoint, protection = self.setpoints[self.side], self.protection
        if self.temperature_uc is None or setpoint.heading_uc is None or setpoint.own_uc is None:
            return False
        present_uc = (setpoint.heading_uc - setpoint.own_uc) * self.side
        slack_uc = min(self.tolerance_uc, _USUAL_TOLERANCE_UC)
        stops = offset_uc > max(present_uc, self._room_offset_uc() + slack_uc)
        starts = offset_uc < min(present_uc, self._room_offset_uc() - slack_uc)
        # A switch that we asked for may have happened, although the entity does not show it yet.
        if self._switch and (stops if self._switch.on else starts):
            return True
        if self.on:
            return stops and protection.run_ms() > 0
        return starts and protection.rest_ms > 0

    @property
    def patience_ms(self) -> int:
        """How long a write may take to show."""
        if self.is_quick:
            return QUICK_SWITCH_MS
        return CLOUD_PATIENCE_MS if self.is_cloud else SLOW_PATIENCE_MS

    # What survives a restart

    def snapshot(self) -> dict[str, Any]:
        """All but the timers, so that it changes only when there is something new to save."""
        return {
            "setpoints": {side.name: one.snapshot() for side, one in self.setpoints.items()},
            "measured": self.measured.value,
            "tolerance_uc": self.tolerance_uc,
            "rounds_coarsely": self._rounds_coarsely,
            "on": self.on if self.shows_running else self._on_before_restart,
            "overridden": self.override_ms > 0,
        }

    def timers(self) -> dict[str, int]:
        return {
            "since_ms": self.protection.since_ms,
            "rest_ms": self.protection.rest_ms,
            "event_ms": self.inbox.event_ms if self.in_event else 0,
            "override_ms": self.override_ms,
            "remeasure_ms": self._remeasure_ms,
        }

    def restore(self, snapshot: dict[str, Any], timers: dict[str, int], away_ms: int) -> None:
        for side, setpoint in self.setpoints.items():
            setpoint.restore(snapshot["setpoints"][side.name])
        self.measured, self.tolerance_uc = Why(snapshot["measured"]), snapshot["tolerance_uc"]
        self._rounds_coarsely, self._on_before_restart = snapshot["rounds_coarsely"], snapshot["on"]
        self.protection.since_ms, self.protection.rest_ms = timers["since_ms"], timers["rest_ms"]
        self.protection.advance(away_ms)
        self._interrupted_event_ms = max(timers["event_ms"] - away_ms, 0)
        self.override_ms = max(timers["override_ms"] - away_ms, 0)
        self._remeasure_ms = max(timers["remeasure_ms"] - away_ms, 0)


def _rounded_up(uc: int, step_uc: int) -> int:
    return -(-uc // step_uc) * step_uc
