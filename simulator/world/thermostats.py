"""A whole fleet's thermostats as arrays: the one second copy of `device.rules`.

Where the firmware counts timers down, this notes the tick at which they run out.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from device import protection, wire
from feedersafe.arrays import Bools, IntRows, Ints, no_indices
from feedersafe.fleet.reports import Reports
from feedersafe.native import kernel
from feedersafe.ticks import TICKS_PER_HOUR
from simulator.setup.device_setup import DeviceSetup
from simulator.world.inboxes import WON, Inboxes
from simulator.world.slow_thermostats import SlowThermostats
from simulator.world.widenings import Widenings

_LONG_AGO = -(10**9)
_TICK_S = wire.TICK_MS // 1000
_COOLING, _WARMING = range(2)


@dataclass(eq=False)
class Readings:
    """What the houses and their occupants present to the thermostats in one tick."""

    temperature_uc: Ints
    low_uc: Ints
    high_uc: Ints
    opted_out: Bools
    #: What each unit's meter reads now, up to 65,535. Both are empty if no device has one.
    power_w: Ints = field(default_factory=no_indices)
    #: In tenths of a volt, and 0 for a device with no meter.
    voltage_dv: Ints = field(default_factory=no_indices)


@dataclass(eq=False)
class Outcome:
    """What the thermostats did in one tick."""

    on: Bools
    #: Who switched each device, or `wire.NOBODY`.
    cause: Ints
    #: Under a hold, or given an order to switch.
    held: Bools
    #: Without the operator's lease.
    unleased: Bools
    #: How many switches the aggregator asked for, and how many of them the operator stopped.
    asked: int
    overridden: int
    #: A peak event has moved its deadband.
    widened: Bools


class _State:
    setup: DeviceSetup
    tick: int
    readings: Readings
    on: Bools
    cause: Ints
    switched_tick: Ints
    switched_at_uc: Ints
    #: The latest outside starts, oldest first.
    start_ticks: IntRows
    rates_uc_per_s: IntRows
    lease_ends: Ints
    hold: Ints
    order: Ints
    request: Ints
    report_wanted: Bools
    reports_due: Ints
    reported_flags: Ints

    def __init__(self, setup: DeviceSetup, inboxes: Inboxes) -> None:
        count, tick = len(setup.on), inboxes.now
        self.setup, self.tick, self.on = setup, tick, setup.on.copy()
        self.readings = Readings(setup.low_uc, setup.low_uc, setup.high_uc, self.on)
        self.cause = np.full(count, wire.NOBODY)
        self.switched_tick = tick - setup.since_ticks
        self.start_ticks = np.full((count, max(setup.max_starts, 1)), _LONG_AGO)
        self.rates_uc_per_s = np.stack([setup.cooling_uc_per_s, setup.warming_uc_per_s])
        self.hold, self.order, self.request = inboxes.hold, inboxes.ordered, inboxes.requested
        self.lease_ends, self.report_wanted = inboxes.lease_ends, inboxes.report_wanted
        self.switched_at_uc = np.zeros(count, np.int64)
        self.reports_due, self.reported_flags = np.zeros((2, count), np.int64)


class Thermostats(Inboxes):
    """Each tick: `begin`, `reports`, any messages, such as `lease` and `order`, then `act`."""

    def __init__(self, setup: DeviceSetup, first_tick: int) -> None:
        super().__init__(len(setup.on), first_tick - 1)
        self._state = _State(setup, self)
        self._widenings = Widenings(len(setup.on), setup.allowance_uc)
        self._slow = setup.slow and SlowThermostats(setup, setup.slow, first_tick - 1)
        #: With the occupants' own ranges, where the state's have those in force.
        self._given = self._state.readings
        self._reports = Reports.empty(len(setup.on))

    @property
    def on(self) -> Bools:
        return self._state.on

    @property
    def widened_uc(self) -> Ints:
        """What a peak event adds to each range now. It changes in place."""
        return self._widenings.uc

    def begin(self, tick: int, readings: Readings) -> None:
        state = self._state
        for now, before in (
            (readings.low_uc, self._given.low_uc),
            (readings.high_uc, self._given.high_uc),
        ):
            if now is not before:
                state.report_wanted |= now != before
        self.now, state.tick, self._given = tick, tick, readings
        self._widenings.advance(readings.opted_out, state.report_wanted)
        state.readings = self._in_force()

    def reports(self) -> Reports:
        state, given = self._state, self._given
        wanted = state.report_wanted.copy() if self._slow else state.report_wanted
        count = _report(state, self.widened_uc, self._reports)
        sent = Reports(self._reports.devices[:count].copy(), self._reports.records[:count].copy())
        if not (slow := self._slow):
            return sent
        flags = state.reported_flags & ~(wire.RUNNING | wire.WIDENED)
        seen = state.on, given.temperature_uc, (given.low_uc, given.high_uc)
        gateways = slow.reports(state.tick, *seen, flags, state.hold, wanted)
        return Reports.join([sent[~slow.mask[sent.devices]], gateways])

    def widen(self, devices: Ints, tick: int, widen_mc: int, ticks: int, return_ticks: int) -> None:
        """A peak event's message from the aggregator."""
        self._widenings.ask(devices, self._state.tick, tick, (widen_mc, ticks, return_ticks))

    def sit_out(self, devices: Ints, tick: int, ticks: int) -> None:
        """The aggregator's word that these are in an event's control group."""
        self._widenings.sit_out(devices, self._state.tick, tick, ticks)

    def act(self) -> Outcome:
        state, count, given = self._state, len(self.on), self._given
        self._widenings.settle(
            state.tick, state.lease_ends, given.opted_out, state.hold, state.report_wanted
        )
        if slow := self._slow:
            allowed = ~given.opted_out & (state.hold != wire.EXCLUDED)
            held_back = (state.lease_ends > state.tick) & (state.hold & wire.NO_ON > 0)
            slow.settle(state.tick, self.widened_uc, allowed, held_back)
            state.order[slow.devices] = state.request[slow.devices] = wire.STAY
        state.readings = self._in_force()
        for broadcast in self.take_broadcasts():
            self._hold_trials(*broadcast)
        # The last outcome keeps its own modes.
        state.on = state.on.copy()
        causes = np.empty(count, np.int64)
        held, unleased = np.empty(count, bool), np.empty(count, bool)
        asked, overridden = _act(state, causes, held, unleased)
        if slow:
            # A hold costs a slow device nothing until a step back waits for it.
            held[slow.devices] = slow.waiting
        widened = self._moved_uc()[0] > 0
        return Outcome(state.on, causes, held, unleased, asked, overridden, widened)

    def _moved_uc(self) -> tuple[Ints, Ints | int]:
        """How far an event has moved the end at which each unit starts, and the other end."""
        if not (slow := self._slow):
            return self.widened_uc, 0
        setback_uc = np.zeros(len(self.on), np.int64)
        setback_uc[slow.devices] = slow.uc
        return np.where(slow.mask, setback_uc, self.widened_uc), setback_uc

    def _in_force(self) -> Readings:
        given = self._given
        if self._widenings.at_rest and not self._slow:
            return given
        start_uc, stop_uc = self._moved_uc()
        if self._state.setup.heating:
            return replace(given, low_uc=given.low_uc - start_uc, high_uc=given.high_uc - stop_uc)
        return replace(given, low_uc=given.low_uc + stop_uc, high_uc=given.high_uc + start_uc)

    def _hold_trials(self, devices: Ints, kind: int, fields: tuple[int, ...]) -> None:
        state = self._state
        on, readings = state.on[devices], state.readings
        if kind == wire.SIGNED:
            probability = np.where(on, -fields[0], fields[0])
        else:
            intervals, reading = len(fields) // 2, readings.temperature_uc[devices]
            low, high = readings.low_uc[devices], readings.high_uc[devices]
            above = high - reading if state.setup.heating else reading - low
            interval = above * intervals // (high - low)
            # A device outside its range is in no bin, and heeds no trial.
            bins = np.where(on, 2 * intervals - 1 - interval, interval)
            probability = np.take(fields, bins, mode="clip")
        trying, probability = devices[probability > 0], probability[probability > 0]
        state.request[trying[state.setup.draws(state.tick, trying) < probability]] = WON


@kernel
def _report(state: _State, widened_uc: Ints, reports: Reports) -> int:
    """Write the reports that are due at the start of `reports`. Returns how many."""
    setup, readings = state.setup, state.readings
    count, beat = 0, -state.tick % setup.heartbeat_ticks
    for d in range(len(state.on)):
        flags = (
            state.on[d] * wire.RUNNING
            | (state.lease_ends[d] > state.tick) * wire.LEASED
            | readings.opted_out[d] * wire.OPTED_OUT
            | setup.heating * wire.HEATING
            | (widened_uc[d] > 0) * wire.WIDENED
        )
        if state.report_wanted[d] or flags != state.reported_flags[d]:
            state.reports_due[d] = 1 + setup.repeats
            state.reported_flags[d], state.report_wanted[d] = flags, False
        if state.reports_due[d] == 0 and setup.heartbeat_offset[d] != beat:
            continue
        state.reports_due[d] = max(state.reports_due[d] - 1, 0)
        reports.devices[count], report = d, reports.records[count]
        count += 1
        report["version"], report["kind"], report["tick"] = wire.VERSION, wire.REPORT, state.tick
        report["temperature_uc"] = readings.temperature_uc[d]
        report["low_uc"], report["high_uc"] = readings.low_uc[d], readings.high_uc[d]
        report["start_margin_mc"] = _margin_mc(state, _COOLING, d)
        report["stop_margin_mc"] = _margin_mc(state, _WARMING, d)
        report["rated_w"] = setup.rated_w[d]
        report["since_s"], report["wait_s"] = _since_s(state, d), _wait_ticks(state, d) * _TICK_S
        report["flags"], report["hold"], report["cause"] = flags, state.hold[d], state.cause[d]
        report["power_w"] = report["voltage_dv"] = 0
        if len(readings.voltage_dv) and readings.voltage_dv[d]:
            report["kind"] = wire.METERED_REPORT
            report["power_w"], report["voltage_dv"] = readings.power_w[d], readings.voltage_dv[d]
    return count


@kernel
def _act(state: _State, causes: Ints, held: Bools, unleased: Bools) -> tuple[int, int]:
    """Fill in those three arrays of `Outcome`, and return its `asked` and `overridden`."""
    readings, all_asked, overridden = state.readings, 0, 0
    for d in range(len(causes)):
        order, request = state.order[d], state.request[d]
        held[d] = order != wire.STAY or state.hold[d] != wire.FREE
        unleased[d] = state.lease_ends[d] <= state.tick
        causes[d] = wire.NOBODY
        warm = readings.temperature_uc[d] >= readings.high_uc[d]
        cold = readings.temperature_uc[d] <= readings.low_uc[d]
        if not (warm or cold) and order == wire.STAY and request == wire.STAY:
            continue
        state.order[d] = state.request[d] = wire.STAY
        on = state.on[d]
        other = wire.OFF if on else wire.ON
        able = not (warm or cold or readings.opted_out[d]) and _may_switch(state, d)
        asked = request == other or (request == WON and able)
        all_asked += asked
        needed, satisfied = (cold, warm) if state.setup.heating else (warm, cold)
        if (satisfied if on else needed) and _settled_tick(state, d) <= state.tick:
            causes[d] = wire.THERMOSTAT
        elif able and order == other:
            causes[d] = wire.OPERATOR
        elif able and asked:
            against = state.hold[d] & (wire.NO_OFF if on else wire.NO_ON) > 0
            if against or order != wire.STAY or unleased[d]:
                overridden += 1
            else:
                causes[d] = wire.AGGREGATOR
        if causes[d] != wire.NOBODY:
            _switch(state, d, causes[d])
    return all_asked, overridden


def _may_switch(state: _State, d: int) -> bool:
    readings, rate = state.readings, _WARMING if state.on[d] else _COOLING
    if state.on[d] != state.setup.heating:
        gap_uc = readings.high_uc[d] - readings.temperature_uc[d]
    else:
        gap_uc = readings.temperature_uc[d] - readings.low_uc[d]
    return _wait_ticks(state, d) == 0 and gap_uc > _margin_mc(state, rate, d) * 1000


def _switch(state: _State, d: int, cause: int) -> None:
    setup, was_on = state.setup, state.on[d]
    if setup.guard:
        _learn_rate(state, d)
    state.on[d], state.cause[d], state.switched_tick[d] = not was_on, cause, state.tick
    if not was_on and setup.max_starts and cause != wire.THERMOSTAT:
        for n in range(1, setup.max_starts):
            state.start_ticks[d, n - 1] = state.start_ticks[d, n]
        state.start_ticks[d, setup.max_starts - 1] = state.tick


def _learn_rate(state: _State, d: int) -> None:
    reading_uc, since_s = state.readings.temperature_uc[d], _since_s(state, d)
    if state.setup.heating:
        reading_uc = -reading_uc
    timed = protection.MIN_SPELL_MS <= since_s * 1000 < protection.MAX_SINCE_MS
    if timed and state.cause[d] != wire.NOBODY:
        rise = (reading_uc - state.switched_at_uc[d]) // since_s
        measured, rate = (-rise, _COOLING) if state.on[d] else (rise, _WARMING)
        measured = min(max(measured, 0), protection.MAX_RATE_UC_PER_S)
        state.rates_uc_per_s[rate, d] = (3 * state.rates_uc_per_s[rate, d] + measured) // 4
    state.switched_at_uc[d] = reading_uc


def _since_s(state: _State, d: int) -> int:
    return min((state.tick - state.switched_tick[d]) * _TICK_S, protection.MAX_SINCE_MS // 1000)


def _settled_tick(state: _State, d: int) -> int:
    """When the least run or rest ends, which binds the thermostat too."""
    return (
        state.switched_tick[d]
        + (state.setup.min_on_s if state.on[d] else state.setup.min_off_s) // _TICK_S
    )


def _wait_ticks(state: _State, d: int) -> int:
    free_tick = max(
        state.switched_tick[d] + state.setup.lockout_s // _TICK_S, _settled_tick(state, d)
    )
    if not state.on[d]:
        free_tick = max(free_tick, state.start_ticks[d, 0] + TICKS_PER_HOUR)
    return max(free_tick - state.tick, 0)


def _margin_mc(state: _State, rate: int, d: int) -> int:
    if not state.setup.guard:
        return 0
    drift_mc = state.rates_uc_per_s[rate, d] * state.setup.lockout_s // 800
    return min(drift_mc + protection.SENSOR_ALLOWANCE_MC, 0xFFFF)
