"""A server's picture of its devices, carried forward between their reports."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from device import wire
from feedersafe.arrays import Bools, Floats, Ints, check_indices
from feedersafe.fleet.learning import PRIOR_LOSS_PER_H, ModelLearner
from feedersafe.fleet.reports import Reports
from feedersafe.fleet.state import FleetState
from feedersafe.fleet.thermal import EVERY, Selection, ThermalModels, pass_ticks
from feedersafe.native import kernel
from feedersafe.ticks import TICK_S

_NEVER = -(10**9)
# Reports older than this, or from the future, come from a wrong clock or a stuck queue.
_MAX_AGE_TICKS = 15
_MAX_LEAD_TICKS = 1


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
    temperature_c: Floats
    low_c: Floats
    high_c: Floats
    start_above_c: Floats
    stop_below_c: Floats
    unlocks_s: Floats
    switched_tick: Ints
    hold: Ints
    leased: Bools
    opted_out: Bools
    time_constant_s: Floats
    cooling_c: Floats
    #: The paper's a: the share of a temperature gap that outlasts a tick.
    keep: Floats

    def __init__(self, devices: int) -> None:
        def filled(*values: float) -> list[NDArray[Any]]:
            return [np.full(devices, value) for value in values]

        self.heard_tick, self.switched_tick = filled(_NEVER, _NEVER)
        self.expected_tick, self.expected_until = filled(_NEVER, _NEVER)
        self.reported_on, self.expected_on = filled(False, False)
        self.faulty, self.leased, self.opted_out = filled(False, False, False)
        self.hold, self.unless_hold = filled(wire.FREE, wire.FREE)
        self.power_kw, self.unlocks_s = filled(0.0, 0.0)
        self.low_c, self.temperature_c, self.high_c = filled(21.0, 22.0, 23.0)
        self.start_above_c, self.stop_below_c = filled(21.0, 23.0)
        self.time_constant_s, self.cooling_c, self.keep = filled(0.0, 0.0, 0.0)
        self.set_models(EVERY, ThermalModels(*filled(3600 / PRIOR_LOSS_PER_H, 28.0)))

    def set_models(self, devices: Selection, models: ThermalModels) -> None:
        self.time_constant_s[devices] = models.time_constant_s
        self.cooling_c[devices] = models.cooling_c
        self.keep[devices] = np.exp(-TICK_S / models.time_constant_s)


class FleetView:
    """Turns sparse, late or repeated reports into a `FleetState` for every tick.

    With `models` the houses are known exactly; without, `learner` learns them. After a command,
    the device is taken to have obeyed for `patience_ticks`, or until it says so. Leave that at 0
    where every report arrives within its tick. A device unheard for `silence_ticks` is absent.
    """

    def __init__(
        self,
        devices: int,
        models: ThermalModels | None = None,
        *,
        patience_ticks: int = 0,
        silence_ticks: int = 100,
    ) -> None:
        self.patience_ticks = patience_ticks
        self.silence_ticks = silence_ticks
        self.learner = ModelLearner(devices) if models is None else None
        self._columns = _Columns(devices)
        if models is not None:
            self._columns.set_models(EVERY, models)
        self._tick: int | None = None
        self._outdoor_c = 0.0

    def __len__(self) -> int:
        return len(self._columns.hold)

    def grow(self, more: int) -> None:
        """Make room for `more` devices, after those there are."""
        for name, added in vars(_Columns(more)).items():
            setattr(self._columns, name, np.append(getattr(self._columns, name), added))
        if self.learner is not None:
            self.learner.grow(more)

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

    def unconfirmed(self, on: bool) -> Ints:
        """The devices that were told to switch this way, and have yet to say that they did."""
        columns = self._columns
        waiting = columns.expected_until >= (self._tick or 0)
        return np.flatnonzero(waiting & (columns.expected_on == on))

    def update(self, tick: int, outdoor_c: float, reports: Reports) -> FleetState:
        """Move on to `tick`, with the reports that have come since the last call."""
        columns = self._columns
        if self._tick is not None and 0 <= tick - self._tick <= self.silence_ticks:
            model = self._outdoor_c, columns.cooling_c, columns.keep
            pass_ticks(columns.temperature_c, columns.reported_on, *model, tick - self._tick)
        else:
            # The first call, or the clock has jumped: nothing known still holds.
            columns.heard_tick[:] = columns.expected_until[:] = _NEVER
        self._tick, self._outdoor_c = tick, outdoor_c
        commanded_change_kw = self._take(tick, reports)

        on, switched_tick = columns.reported_on.copy(), columns.switched_tick
        present, wait_s = np.empty(len(on), bool), np.empty(len(on))
        _count_down(columns, tick, self.silence_ticks, present, wait_s)
        if self.patience_ticks:
            switched_tick = switched_tick.copy()
            _assume_obeyed(columns, tick, self.patience_ticks, on, switched_tick, wait_s)
        return FleetState(
            outdoor_c=outdoor_c,
            models=ThermalModels(columns.time_constant_s, columns.cooling_c),
            present=present,
            on=on,
            power_kw=columns.power_kw,
            temperature_c=columns.temperature_c,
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
        )

    def _take(self, tick: int, reports: Reports) -> float:
        """Apply the reports. Returns the change of power in them that the aggregator caused."""
        columns, count = self._columns, len(reports.devices)
        check_indices(reports.devices, len(columns.hold))
        fresh, temperature_c = np.empty(count, bool), np.empty(count)
        if not _are_news(columns, tick, reports, fresh, temperature_c):
            reports = reports[fresh].newest()
            temperature_c = reports.records["temperature_uc"] / 1e6
        if self.learner is not None:
            temperature_c = self._learn(self.learner, reports, temperature_c)
        return _store(columns, tick, self._outdoor_c, self.patience_ticks, reports, temperature_c)

    def _learn(self, learner: ModelLearner, reports: Reports, reading_c: Floats) -> Floats:
        columns, devices, records = self._columns, reports.devices, reports.records
        on = records["flags"] & wire.RUNNING > 0
        elapsed_s = (records["tick"] - columns.heard_tick[devices]) * TICK_S
        in_mode_s = np.minimum(records["since_s"], elapsed_s)
        running_s = np.where(on, in_mode_s, elapsed_s - in_mode_s)
        # A switch since the last report that left the mode as it was means a switch went unseen.
        missed = (records["since_s"] < elapsed_s - TICK_S) & (on == columns.reported_on[devices])
        stale = elapsed_s > self.silence_ticks * TICK_S
        faulty = (records["flags"] & wire.FAULT > 0) | columns.faulty[devices]
        running_s[missed | stale | faulty] = np.nan
        filtered_c = learner.update(
            devices, reading_c, records["rated_w"] / 1000, self._outdoor_c, elapsed_s, running_s
        )
        columns.set_models(devices, learner.models(devices))
        return filtered_c.copy()


@kernel
def _are_news(
    columns: _Columns, tick: int, reports: Reports, fresh: Bools, reading_c: Floats
) -> bool:
    """Mark the reports that tell something new. True if all do, in the devices' order."""
    all_news = True
    for n in range(len(fresh)):
        device, sent = reports.devices[n], reports.records[n]["tick"]
        reading_c[n] = reports.records[n]["temperature_uc"] / 1e6
        in_time = tick - _MAX_AGE_TICKS <= sent <= tick + _MAX_LEAD_TICKS
        fresh[n] = in_time and sent > columns.heard_tick[device]
        all_news &= fresh[n] and (n == 0 or device > reports.devices[n - 1])
    return all_news


@kernel
def _store(
    columns: _Columns,
    tick: int,
    outdoor_c: float,
    patience_ticks: int,
    reports: Reports,
    reading_c: Floats,
) -> float:
    commanded_kw = 0.0
    for n in range(len(reading_c)):
        d, report = reports.devices[n], reports.records[n]
        sent, flags, power_kw = report["tick"], report["flags"], report["rated_w"] / 1000
        on = flags & wire.RUNNING > 0
        just_switched = report["since_s"] <= (1 + patience_ticks) * TICK_S
        if report["cause"] == wire.AGGREGATOR and just_switched and on != columns.reported_on[d]:
            commanded_kw += power_kw if on else -power_kw
        columns.temperature_c[d] = reading_c[n]
        if sent != tick:
            end_c = outdoor_c - columns.cooling_c[d] * on
            keep = math.exp((sent - tick) * TICK_S / columns.time_constant_s[d])
            columns.temperature_c[d] = end_c + (reading_c[n] - end_c) * keep
        columns.heard_tick[d], columns.reported_on[d], columns.power_kw[d] = sent, on, power_kw
        columns.faulty[d] = flags & wire.FAULT > 0
        columns.leased[d] = flags & wire.LEASED > 0
        columns.opted_out[d] = flags & wire.OPTED_OUT > 0
        columns.low_c[d], columns.high_c[d] = report["low_uc"] / 1e6, report["high_uc"] / 1e6
        columns.start_above_c[d] = columns.low_c[d] + report["start_margin_mc"] / 1000
        columns.stop_below_c[d] = columns.high_c[d] - report["stop_margin_mc"] / 1000
        columns.unlocks_s[d] = sent * TICK_S + report["wait_s"]
        columns.switched_tick[d] = columns.heard_tick[d] - report["since_s"] // int(TICK_S)
        columns.hold[d] = report["hold"]
    return commanded_kw


@kernel
def _count_down(
    columns: _Columns, tick: int, silence_ticks: int, present: Bools, wait_s: Floats
) -> None:
    for d in range(len(present)):
        present[d] = (columns.heard_tick[d] >= tick - silence_ticks) & (not columns.faulty[d])
    for d in range(len(wait_s)):
        wait_s[d] = max(columns.unlocks_s[d] - tick * TICK_S, 0.0)


@kernel
def _assume_obeyed(
    columns: _Columns,
    tick: int,
    patience_ticks: int,
    on: Bools,
    switched_tick: Ints,
    wait_s: Floats,
) -> None:
    """Show the commands that are still awaited as done, until each is confirmed or refused."""
    for d in range(len(on)):
        if columns.expected_until[d] < tick:
            continue
        refused = columns.hold[d] & columns.unless_hold[d] > 0
        if refused or columns.expected_on[d] == on[d]:
            columns.expected_until[d] = _NEVER
        else:
            on[d], switched_tick[d] = columns.expected_on[d], columns.expected_tick[d]
            wait_s[d] = max(wait_s[d], patience_ticks * TICK_S)
