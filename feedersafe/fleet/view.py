"""A server's picture of its devices, carried forward between their reports."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from device import wire
from device.tank import TANK_REPORT
from feedersafe.arrays import Bools, Floats, Ints, check_indices
from feedersafe.fleet import screening
from feedersafe.fleet.belief import Belief, pass_tick, pass_ticks, sign_of, take_readings
from feedersafe.fleet.contract import USUAL_SPEC, DeviceSpec
from feedersafe.fleet.learning import ModelLearner, learn
from feedersafe.fleet.power import (
    ELEMENT,
    SETTLED_S,
    PowerEstimator,
    estimate_power,
    note_nameplate,
    note_reading,
)
from feedersafe.fleet.reports import Records, Reports
from feedersafe.fleet.screening import Screen
from feedersafe.fleet.state import FleetState
from feedersafe.fleet.tank_learning import TankLearner, UnseenStarts
from feedersafe.fleet.thermal import ThermalModels
from feedersafe.native import kernel
from feedersafe.ticks import TICK_S

_NEVER = -(10**9)
# Reports older than this, or from the future, come from a wrong clock or a stuck queue.
_MAX_AGE_TICKS = 15
_MAX_LEAD_TICKS = 1
#: An operator repeats a hold until it is confirmed, so by then a device has had it.
_HOLD_KNOWN_TICKS = 15
#: No occupant sets a wider one, and it would skew the fleet's means.
_WIDEST_DEADBAND_C, _WIDEST_TANK_RANGE_C = 25.0, 50.0
#: The longest that a message is taken to need, until reports show more.
DEFAULT_DELAY_S = 0.25
#: The delay is a mean over about this many reports. One later than a command may be is an outage.
_DELAY_REPORTS, _LATEST_TICKS = 2000, wire.MAX_AGE_TICKS + 1


def round_trip_ticks(max_delay_s: float) -> int:
    """A command may be late on its way out, and its report late on the way back."""
    return 2 * math.ceil(max_delay_s / TICK_S)


class _Columns:
    """All that is remembered, with an entry per device."""

    heard_tick: Ints
    reported_on: Bools
    expected_on: Bools
    expected_tick: Ints
    expected_until: Ints
    unless_hold: Ints
    faulty: Bools
    power_kw: Floats
    low_c: Floats
    high_c: Floats
    start_above_c: Floats
    stop_below_c: Floats
    unlocks_s: Floats
    switched_tick: Ints
    hold: Ints
    #: The hold that this server has ordered, and since when by the screen's time.
    ordered_hold: Ints
    ordered_at: Ints
    leased: Bools
    opted_out: Bools
    widened: Bools
    slow: Bools
    water_heater: Bools
    #: A slow device that does not show when it runs.
    unobserved: Bools
    #: For a slow device: `low_c` when no event had last moved it, and how far one has since.
    own_low_c: Floats
    setback_c: Floats
    #: The last tick's `FleetState.past_limit`, and the mode that it was for.
    foreseen: Floats
    foreseen_on: Bools

    def __init__(self, devices: int) -> None:
        def filled(*values: float) -> list[NDArray[Any]]:
            return [np.full(devices, value) for value in values]

        self.heard_tick, self.switched_tick = filled(_NEVER, _NEVER)
        self.expected_tick, self.expected_until = filled(_NEVER, _NEVER)
        self.reported_on, self.expected_on, self.foreseen_on = filled(False, False, False)
        self.faulty, self.leased, self.opted_out, self.widened = filled(False, False, False, False)
        self.slow, self.unobserved, self.water_heater = filled(False, False, False)
        self.own_low_c, self.setback_c = filled(math.inf, 0.0)
        self.hold, self.unless_hold = filled(wire.FREE, wire.FREE)
        self.ordered_hold, self.ordered_at = filled(wire.FREE, _NEVER)
        self.power_kw, self.unlocks_s, self.foreseen = filled(0.0, 0.0, 0.0)
        self.low_c, self.high_c = filled(21.0, 23.0)
        self.start_above_c, self.stop_below_c = filled(21.0, 23.0)


class FleetView:
    """Turns sparse, late or repeated reports into a `FleetState` for every tick.

    With `models` the houses are known exactly; without, `learner` learns them. Tanks are always
    learned. After a command, the device is taken to have obeyed for `patience_ticks`, or until it
    says so. Leave that at 0 where every report arrives within its tick; any other value grows if
    reports prove slower. A device unheard for `silence_ticks` is absent, and so is one that
    `screening` has set aside.

    A slow device that does not show when it runs is shown off, and counts at its mean power.
    An absent device counts at its mean power, since it is still on its feeder. With
    `drops_silent`, which is for an aggregator, one that stays silent counts for nothing.
    """

    def __init__(
        self,
        devices: int,
        models: ThermalModels | None = None,
        *,
        patience_ticks: int = 0,
        silence_ticks: int | None = None,
        spec: DeviceSpec = USUAL_SPEC,
    ) -> None:
        self.drops_silent = False
        #: The share of the whole fleet's mean power that has not been dropped.
        self.counted_share = 1.0
        self.patience_ticks = self._least_patience_ticks = patience_ticks
        self.silence_ticks = silence_ticks or spec.absent_after_ticks
        self.learner = ModelLearner(devices, spec) if models is None else None
        self._columns = _Columns(devices)
        self._belief = Belief(devices, models)
        self._power = self.learner.power if self.learner else PowerEstimator(devices, spec)
        self.tanks = self.learner.tanks if self.learner else TankLearner(devices)
        self._screen, self._unseen = Screen(devices, spec), UnseenStarts()
        #: The sum of recent reports' delays, and their number.
        self._delays = np.array([0.0, 1.0])
        self._tick: int | None = None
        self._outdoor_c = 0.0

    def __len__(self) -> int:
        return len(self._columns.hold)

    @property
    def heard_tick(self) -> Ints:
        """The tick of each device's latest report."""
        return self._columns.heard_tick

    @property
    def enrolled(self) -> Bools:
        """The devices that have reported, and are not taken to have left."""
        return (self._power.rated_kw > 0) & (self._screen.silent_ticks < screening.LEFT_TICKS)

    def set_aside(self) -> dict[int, str]:
        """The devices that are set aside, each with the reason as a clause."""
        heard = self._columns.heard_tick >= (self._tick or 0) - self.silence_ticks
        return self._screen.reasons(own_fault=self._columns.faulty & heard)

    def grow(self, more: int) -> None:
        """Make room for `more` devices, after those there are."""
        for name, added in vars(_Columns(more)).items():
            setattr(self._columns, name, np.append(getattr(self._columns, name), added))
        self._belief.grow(more)
        self._screen.grow(more)
        for part in (self.learner,) if self.learner else (self._power, self.tanks):
            part.grow(more)

    def forget(self, devices: Ints) -> None:
        """Take these as absent until they next report, as when the broker says they have gone."""
        self._columns.heard_tick[devices] = _NEVER

    def expect(self, devices: Ints, on: bool, unless_hold: int = wire.FREE) -> None:
        """Note a command sent in this tick, which a report of `unless_hold` would show refused."""
        if self.patience_ticks and self._tick is not None:
            self._columns.expected_on[devices] = on
            self._columns.unless_hold[devices] = unless_hold
            # Half of the patience is for the way out, and the mean delay is half of that.
            self._columns.expected_tick[devices] = self._tick + self.patience_ticks // 4
            self._columns.expected_until[devices] = self._tick + self.patience_ticks

    def expect_holds(self, hold: Ints) -> None:
        """Note every device's hold as an operator has ordered it, to see who ignores one."""
        self._columns.ordered_at[hold != self._columns.ordered_hold] = self._screen.now
        self._columns.ordered_hold[:] = hold

    def unconfirmed(self, on: bool) -> Ints:
        """The devices that were told to switch this way, and have yet to say that they did."""
        columns = self._columns
        waiting = (columns.expected_until >= (self._tick or 0)).nonzero()[0]
        return waiting[columns.expected_on[waiting] == on]

    def update(self, tick: int, outdoor_c: float, reports: Reports) -> FleetState:
        """Move on to `tick`, with the reports that have come since the last call."""
        columns, belief, count = self._columns, self._belief, len(self)
        if self._tick is not None and 0 <= tick - self._tick <= self.silence_ticks:
            pass_ticks(belief, columns.reported_on, self._outdoor_c, tick - self._tick)
        else:
            # The first call, or the clock has jumped: nothing known still holds.
            columns.heard_tick[:] = columns.expected_until[:] = _NEVER
        self._tick, self._outdoor_c = tick, outdoor_c
        commanded_change_kw = self._take(tick, reports)
        # Delays are taken to be spread evenly, so the longest is twice the mean.
        sum_s, reported = self._delays.tolist()
        max_delay_s = round(20 * sum_s / reported) / 10
        if self.patience_ticks:
            self.patience_ticks = max(self._least_patience_ticks, round_trip_ticks(max_delay_s))

        on, switched_tick = columns.reported_on.copy(), columns.switched_tick.copy()
        present, wait_s = np.empty(count, bool), np.empty(count)
        patience = self.silence_ticks, self.patience_ticks
        _show(columns, self._screen, tick, *patience, on, switched_tick, present, wait_s)
        if self.drops_silent:
            self._drop_silent(tick)
        fleet = FleetState(
            outdoor_c=outdoor_c,
            models=belief.models,
            present=present,
            on=on,
            power_kw=columns.power_kw,
            temperature_c=belief.temperature_c,
            low_c=columns.low_c,
            high_c=columns.high_c,
            start_above_c=columns.start_above_c,
            stop_below_c=columns.stop_below_c,
            wait_s=wait_s,
            switched_tick=switched_tick,
            hold=columns.hold,
            leased=columns.leased,
            opted_out=columns.opted_out,
            commanded_change_kw=commanded_change_kw,
            error_c=belief.error_c,
            lagged=belief.lagged,
            foreseen=columns.foreseen,
            max_delay_s=max_delay_s,
            widened=columns.widened,
            slow=columns.slow,
            setback_c=columns.setback_c,
            water_heater=columns.water_heater,
            draws=self.tanks.usual(tick) if np.count_nonzero(columns.water_heater) else None,
        )
        if np.count_nonzero(columns.unobserved):
            unseen = np.flatnonzero(columns.unobserved & present)
            fleet.total_kw += float(fleet.power_kw[unseen] @ fleet.duty(unseen))
        if fleet.draws is not None:
            self._unseen.pass_tick()
            fleet.total_kw += self._unseen.kw
        columns.foreseen = fleet.past_limit.copy()
        return fleet

    def learn_from(self, tick: int, outdoor_c: float, reports: Reports) -> None:
        """In place of `update`, where only the models matter. It gives no picture of the tick."""
        self._tick, self._outdoor_c = tick, outdoor_c
        self._take(tick, reports)

    def _drop_silent(self, tick: int) -> None:
        columns, self.counted_share = self._columns, 1.0
        silent = (columns.heard_tick < tick - self.silence_ticks) & (columns.power_kw > 0)
        if (dropped := self._screen.drop_silent(silent)).any():
            duty = self._belief.models.duty(columns.low_c, columns.high_c, self._outdoor_c)
            whole_kw = float(columns.power_kw @ duty)
            columns.power_kw[dropped] = 0.0
            self.counted_share = float(columns.power_kw @ duty) / whole_kw if whole_kw else 1.0

    def _take(self, tick: int, reports: Reports) -> float:
        """Apply the reports. Returns the change of power in them that the aggregator caused."""
        columns, belief, outdoor_c = self._columns, self._belief, self._outdoor_c
        check_indices(reports.devices, len(self))
        check_indices(reports.refused, len(self))
        screen, count = self._screen, len(reports)
        screen.advance(tick)
        news, elapsed_s = Reports.empty(count), np.empty(count)
        timing = tick, self.silence_ticks
        heard = _sift(columns, screen, *timing, reports, news, elapsed_s, self._delays)
        if heard < count:
            news, elapsed_s = Reports(news.devices[:heard], news.records[:heard]), elapsed_s[:heard]
        houses = news
        if np.count_nonzero(tanks := news.water_heaters()):
            sound = tanks & (news.records["flags"] & wire.FAULT == 0)
            self._learn_tanks(tick, news[sound], elapsed_s[sound])
            houses, elapsed_s = news[~tanks], elapsed_s[~tanks]
        if self.learner is None:
            take_readings(belief, houses, elapsed_s, tick)
        else:
            learn(self.learner, belief, houses, elapsed_s, outdoor_c)
        timing = tick, self.patience_ticks
        return _store(columns, belief, self._power, screen, *timing, outdoor_c, news)

    def _learn_tanks(self, tick: int, news: Reports, elapsed_s: Floats) -> None:
        columns, tanks = self._columns, news.devices
        known_kw = columns.power_kw[tanks]
        power_kw = np.where(known_kw > 0, known_kw, news.records["rated_w"] / 1000)
        self.tanks.learn(news, elapsed_s, power_kw)
        self.tanks.publish(tanks, power_kw, tick, self._outdoor_c, self._belief)
        resting = ~columns.reported_on[tanks] & (
            columns.start_above_c[tanks] > columns.high_c[tanks]
        )
        inferred = resting & news.running() & (news.records["voltage_dv"] == 0) & (elapsed_s > 0)
        self._unseen.note(float(power_kw @ inferred))


@kernel
def _sift(
    columns: _Columns,
    screen: Screen,
    tick: int,
    silence_ticks: int,
    reports: Reports,
    news: Reports,
    elapsed_s: Floats,
    delays: Floats,
) -> int:
    """Copy each device's newest report to `news`, if it is news, and time it. Returns how many.

    They go in the devices' order, so that no sum depends on the order in which they came.
    """
    records, newest = reports.records, np.full(len(columns.heard_tick), -1, np.int32)
    for n, d in enumerate(reports.devices):
        sent = records[n]["tick"]
        timely = tick - _MAX_AGE_TICKS <= sent <= tick + _MAX_LEAD_TICKS
        is_news = timely and sent > columns.heard_tick[d]
        if is_news and (newest[d] < 0 or sent >= records[newest[d]]["tick"]):
            newest[d] = n
    count = 0
    for d in range(len(newest)):
        if newest[d] >= 0:
            news.devices[count], news.records[count] = d, records[newest[d]]
            elapsed = records[newest[d]]["tick"] - columns.heard_tick[d]
            # Nothing can be learned from a house whose unit may or may not have run.
            unusable = columns.faulty[d] or columns.unobserved[d]
            followed = elapsed <= silence_ticks and not unusable
            elapsed_s[count] = elapsed * TICK_S if followed else math.nan
            count += 1
    for d in reports.refused:
        screening.note_nonsense(screen, d)
    _time(screen, tick, news.devices[:count], news.records[:count], delays)
    return count


def _time(screen: Screen, tick: int, devices: Ints, records: Records, delays: Floats) -> None:
    """The reports of one tick weigh alike, whatever order they came in."""
    count, total_s = 0, 0.0
    for n in range(len(devices)):
        if not screen.faults[devices[n]]:
            late_ticks = min(tick - records[n]["tick"], _LATEST_TICKS)
            count, total_s = count + 1, total_s + max(late_ticks - 0.5, 0.0) * TICK_S
    kept = (1 - 1 / _DELAY_REPORTS) ** count
    weight = _DELAY_REPORTS * (1 - kept)
    delays[0] = kept * delays[0] + weight * total_s / max(count, 1)
    delays[1] = kept * delays[1] + weight


@kernel
def _store(
    columns: _Columns,
    belief: Belief,
    power: PowerEstimator,
    screen: Screen,
    tick: int,
    patience_ticks: int,
    outdoor_c: float,
    reports: Reports,
) -> float:
    commanded_kw = 0.0
    for n in range(len(reports.devices)):
        d, report = reports.devices[n], reports.records[n]
        sent, flags, rated_kw = report["tick"], report["flags"], report["rated_w"] / 1000
        columns.slow[d] = report["kind"] == wire.SLOW_REPORT
        columns.water_heater[d] = is_tank = report["kind"] == TANK_REPORT
        columns.unobserved[d] = columns.slow[d] and flags & wire.UNOBSERVED > 0
        on, sign = flags & wire.RUNNING > 0 and not columns.unobserved[d], sign_of(flags)
        screen.nonsense[d] = 0
        if on != columns.reported_on[d]:
            _screen_switch(columns, screen, tick, reports, n)
            just_switched = report["since_s"] <= (1 + patience_ticks) * TICK_S
            if report["cause"] == wire.AGGREGATOR and just_switched and not screen.faults[d]:
                commanded_kw += (columns.power_kw[d] or rated_kw) * (1 if on else -1)
        for _ in range(tick - sent):
            pass_tick(belief, d, on, outdoor_c)
        note_nameplate(power, d, ELEMENT if is_tank else int(sign < 0), rated_kw)
        if on and report["since_s"] >= SETTLED_S:
            # A meter that reads a voltage and no power is a reading too.
            drawn_w = max(report["power_w"], 1) if report["voltage_dv"] else report["power_w"]
            note_reading(power, d, drawn_w / 1000, outdoor_c)
        columns.heard_tick[d], columns.reported_on[d] = sent, on
        columns.faulty[d] = flags & wire.FAULT > 0
        columns.leased[d] = flags & wire.LEASED > 0
        columns.opted_out[d] = flags & wire.OPTED_OUT > 0 or report["hold"] == wire.EXCLUDED
        columns.widened[d] = flags & wire.WIDENED > 0
        one_c, other_c = sign * report["low_uc"] / 1e6, sign * report["high_uc"] / 1e6
        columns.low_c[d], columns.high_c[d] = min(one_c, other_c), max(one_c, other_c)
        if abs(one_c - other_c) > (_WIDEST_TANK_RANGE_C if is_tank else _WIDEST_DEADBAND_C):
            screening.set_aside(screen, d, screening.NONSENSE)
        if not (columns.slow[d] and columns.widened[d]):
            columns.own_low_c[d] = columns.low_c[d]
        columns.setback_c[d] = max(columns.low_c[d] - columns.own_low_c[d], 0.0)
        columns.start_above_c[d] = columns.low_c[d] + report["start_margin_mc"] / 1000
        columns.stop_below_c[d] = columns.high_c[d] - report["stop_margin_mc"] / 1000
        columns.unlocks_s[d] = sent * TICK_S + report["wait_s"]
        columns.switched_tick[d] = columns.heard_tick[d] - report["since_s"] // int(TICK_S)
        columns.hold[d] = report["hold"]
    estimate_power(power, outdoor_c, columns.power_kw)
    screening.release(screen)
    for d in reports.devices:
        screening.note_doubts(screen, power, d)
    return commanded_kw


def _screen_switch(columns: _Columns, screen: Screen, tick: int, reports: Reports, n: int) -> None:
    """Judge a report that shows a switch, against what the device said before."""
    d, report = reports.devices[n], reports.records[n]
    on = not columns.reported_on[d]
    screening.note_switch(screen, d)
    if report["cause"] >= wire.OPERATOR:
        screen.unheeded[d] = 0
        if columns.expected_until[d] >= tick and columns.expected_on[d] == on:
            screen.obeyed_at[0] = screen.now
    if report["cause"] == wire.AGGREGATOR and columns.heard_tick[d] != _NEVER:
        known = screen.now - columns.ordered_at[d] > _HOLD_KNOWN_TICKS + report["since_s"] / TICK_S
        hold = (columns.hold[d] & report["hold"]) | (columns.ordered_hold[d] * known)
        leased = columns.leased[d] or report["flags"] & wire.LEASED > 0
        if hold & (wire.NO_ON if on else wire.NO_OFF) or not leased:
            screening.note_breach(screen, d)


@kernel
def _show(
    columns: _Columns,
    screen: Screen,
    tick: int,
    silence_ticks: int,
    patience_ticks: int,
    on: Bools,
    switched_tick: Ints,
    present: Bools,
    wait_s: Floats,
) -> None:
    """`on` and `switched_tick` come as they were reported."""
    for d in range(len(on)):
        sound = screen.faults[d] == 0 and not columns.faulty[d]
        present[d] = sound and columns.heard_tick[d] >= tick - silence_ticks
        wait_s[d] = max(columns.unlocks_s[d] - tick * TICK_S, 0.0)
    if patience_ticks:
        _assume_obeyed(columns, screen, tick, patience_ticks, on, switched_tick, wait_s)
    # What was foreseen stands, until the device switches or a wait that held it back ends.
    for d in range(len(on)):
        freed = 0 <= tick * TICK_S - columns.unlocks_s[d] < TICK_S
        waited = columns.unlocks_s[d] > columns.heard_tick[d] * TICK_S
        if on[d] != columns.foreseen_on[d] or (freed and waited):
            columns.foreseen[d] = 0.0
        columns.foreseen_on[d] = on[d]


def _assume_obeyed(
    columns: _Columns,
    screen: Screen,
    tick: int,
    patience_ticks: int,
    on: Bools,
    switched_tick: Ints,
    wait_s: Floats,
) -> None:
    """Show the commands that are still awaited as done, until each is confirmed or refused."""
    for d in range(len(on)):
        if columns.expected_until[d] < tick:
            if columns.expected_until[d] == tick - 1 and columns.expected_on[d] != on[d]:
                screening.note_unheeded(screen, d)
            continue
        refused = columns.hold[d] & columns.unless_hold[d] > 0
        if refused or columns.expected_on[d] == on[d]:
            columns.expected_until[d] = _NEVER
        else:
            on[d], switched_tick[d] = columns.expected_on[d], columns.expected_tick[d]
            wait_s[d] = max(wait_s[d], patience_ticks * TICK_S)
