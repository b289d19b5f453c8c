"""Stage 2: what the devices may add to each limit in the time ahead. See docs/online-safety.md.

A device's *excess* is its power less its mean. With plain thermostats every excess averages zero,
so the level of limit j with no control is

    no_control[j] = estimate[j] - Σ a[j, i] · excess[i]                                       (2)

The same sum, with each device in the mode that a case gives it, is what that case adds to the
level:

    MEASURED   its mode when the estimate was made
    EXPECTED   its likely mode by the time that a later order could take hold
    SOON       the same, without the switches that would help the limit
    COMMITTED  harmful if its lock or its thermostat may make it so within a lockout, else helpful
    WAITING    harmful if its thermostat will make it so within two lockouts, else helpful

A transformer is judged by its hourly mean. Its forecast is the highest that this mean becomes in
the next hour, if each home coasts to the end of its deadband and then runs no more than it must.
"""

import math
from typing import NamedTuple

import numpy as np

from feedersafe.arrays import Bools, FloatRows, Floats, Ints
from feedersafe.fleet.loads import LoadTable
from feedersafe.native import kernel
from feedersafe.ticks import TICK_S
from operator_server.online.loading_record import CHECKED_SLOTS, SLOT_S, LoadingRecord
from operator_server.online.sensitivities import Sensitivities, SparseRows
from operator_server.online.tuning import Tuning
from operator_server.territory import Territory

#: The columns of `Added`. The last three cases have two each: for a limit that stops harm, and then
#: for one that starts harm. MEAN is the devices' mean power, and STORED their kWh above their mean.
MEAN, STORED, MEASURED, EXPECTED, SOON, COMMITTED, WAITING, COLUMNS = 0, 1, 2, 3, 4, 6, 8, 10
NO_LIMIT = -1


class Horizon(NamedTuple):
    lockout_s: float
    #: How long an order may take to be obeyed, one repeat included. 0 on perfect links.
    delay_s: float
    #: What happens within this time is too soon to answer in a later tick.
    lead_s: float
    #: How long a start commits a device to run.
    run_s: float


def find_horizon(territory: Territory, tuning: Tuning) -> Horizon:
    delay_s, lockout_s = 0.0, float(territory.lockout_s)
    if territory.max_delay_s or territory.loss:
        repeated_s = TICK_S * (math.ceil(territory.max_delay_s / TICK_S) + 1)
        delay_s = float(max(repeated_s, tuning.least_delay_s))
    return Horizon(lockout_s, delay_s, delay_s + TICK_S, lockout_s + delay_s + TICK_S)


class Added(NamedTuple):
    """What each case adds to each limit, as [limits, `COLUMNS`]."""

    near: FloatRows
    far: FloatRows


class Forecast:
    """The devices in one tick. The corrective stage writes the operator's own switches into it."""

    horizon: Horizon
    power_kw: Floats
    mean_kw: Floats
    stored_kwh: Floats
    due_s: FloatRows
    #: A device that is not heard counts at its mean in every case.
    present: Bools
    measured_on: Bools
    on: Bools
    #: The operator may switch it now.
    switchable: Bools
    #: How long it must stay in its mode, whatever it is told.
    locked_s: Floats
    #: The chance that its thermostat ends its mode before a later order could take hold.
    imminent: Floats
    #: The same, within a lockout.
    coming: Floats
    #: The limit for which the operator has switched it in this tick, or `NO_LIMIT`.
    switched_for: Ints

    def __init__(self, table: LoadTable, horizon: Horizon, measured_tick: int, free: Bools) -> None:
        """Devices that are not `free` are left to their thermostats."""
        self.horizon, self.present, self.due_s = horizon, table.present, table.due_s
        self.power_kw, self.mean_kw = table.power_kw, table.mean_kw
        self.stored_kwh = table.stored_kwh
        self.measured_on = table.was_on ^ (table.switched_tick >= measured_tick)
        self.on, stays = table.on.copy(), table.on == table.was_on
        self.switchable = table.switchable & stays & free
        soonest_s = table.next_due_s
        locked_s = np.where(stays, table.locked_s, horizon.lockout_s)
        self.locked_s = np.where(table.controllable & free, locked_s, soonest_s)
        spread_s = np.maximum(table.latest_s - soonest_s, 1e-9)
        self.imminent = np.minimum(np.maximum(horizon.lead_s - soonest_s, 0) / spread_s, 1)
        self.coming = np.minimum(np.maximum(horizon.lockout_s - soonest_s, 0) / spread_s, 1)
        self.switched_for = np.full(len(table), NO_LIMIT)

    @property
    def measured_excess_kw(self) -> Floats:
        return (self.power_kw * self.measured_on - self.mean_kw) * self.present

    def added(self, limits: Sensitivities) -> Added:
        cases_kw = np.zeros((len(self.on), COLUMNS))
        _fill_cases(self, cases_kw)
        return Added(*limits.apply(cases_kw))

    def hourly_peak(self, limits: Sensitivities, record: LoadingRecord, other: Floats) -> Floats:
        """For each transformer, whose loading besides its devices is `other`."""
        ahead_s, peak = record.left_s + SLOT_S * CHECKED_SLOTS, np.empty(len(other))
        rows = limits.near._replace(start=limits.near.start[limits.transformers])
        past = record.remaining, record.this_slot
        _find_hourly_peak(self, rows, limits.first_device, *past, other, ahead_s, peak)
        return peak


def is_stuck(in_mode: bool, switchable: bool, due_s: float, lockout_s: float) -> bool:
    """A device is in a mode, and the operator cannot keep it out of that for the next lockout."""
    return in_mode and (not switchable or due_s <= lockout_s)


def is_waiting(in_mode: bool, due_s: float, lockout_s: float) -> bool:
    """Its thermostat will put it in the mode within two lockouts."""
    return not in_mode and due_s <= 2 * lockout_s


@kernel
def _fill_cases(forecast: Forecast, cases_kw: FloatRows) -> None:
    lockout_s = forecast.horizon.lockout_s
    for d in range(len(cases_kw)):
        cases_kw[d, MEAN] = mean_kw = forecast.mean_kw[d]
        if not forecast.present[d]:
            continue
        power_kw, on, imminent = forecast.power_kw[d], forecast.on[d], forecast.imminent[d]
        cases_kw[d, STORED] = forecast.stored_kwh[d]
        cases_kw[d, MEASURED] = power_kw * forecast.measured_on[d] - mean_kw
        cases_kw[d, EXPECTED] = power_kw * (1 - imminent if on else imminent) - mean_kw
        for mode in range(2):
            in_mode, due_s = on == mode, forecast.due_s[mode, d]
            # The excess in the helpful mode, and what the harmful one adds to that.
            helpful_kw, step_kw = power_kw * (1 - mode) - mean_kw, power_kw * (2 * mode - 1)
            stuck = is_stuck(in_mode, forecast.switchable[d], due_s, lockout_s)
            committed = 1.0 * stuck if in_mode else forecast.coming[d]
            cases_kw[d, SOON + mode] = helpful_kw + step_kw * (1.0 if in_mode else imminent)
            cases_kw[d, COMMITTED + mode] = helpful_kw + step_kw * committed
            cases_kw[d, WAITING + mode] = helpful_kw + step_kw * is_waiting(
                in_mode, due_s, lockout_s
            )


def least_running_s(now_s: float, coast_s: float, run_s: float, duty: float, in_s: float) -> float:
    """Within `in_s`: it runs on for `now_s`, coasts, and then cycles in runs of `run_s`."""
    cycling_s = max(in_s - now_s / duty - coast_s, 0.0)
    return min(in_s, now_s) + min(cycling_s, duty * cycling_s + (1 - duty) * run_s)


@kernel
def _find_hourly_peak(
    forecast: Forecast,
    rows: SparseRows,
    first_device: int,
    remaining: FloatRows,
    this_slot: Floats,
    other: Floats,
    ahead_s: Floats,
    peak: Floats,
) -> None:
    horizon, mean = forecast.horizon, np.empty(len(ahead_s))
    for t in range(len(peak)):
        for n in range(len(mean)):
            mean[n] = remaining[t, n] + this_slot[t] + other[t] / 3600 * ahead_s[n]
        for entry in range(rows.start[t], rows.start[t + 1]):
            d = rows.column[entry] - first_device
            per_s = rows.per_kw[entry] * forecast.power_kw[d] / 3600
            duty = max(forecast.mean_kw[d] / (forecast.power_kw[d] + 1e-9), 1e-3)
            now_s = (forecast.locked_s[d] + horizon.lead_s) * forecast.on[d]
            coast_s = forecast.due_s[1, d]
            for n in range(len(mean)):
                mean[n] += per_s * least_running_s(now_s, coast_s, horizon.run_s, duty, ahead_s[n])
        highest = -math.inf
        for n in range(len(mean)):
            highest = max(highest, mean[n])
        peak[t] = highest
