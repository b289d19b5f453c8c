"""What a server believes about its devices in one tick."""

import math
from dataclasses import dataclass, field

import numpy as np

from feedersafe.arrays import BoolRows, Bools, FloatRows, Floats, Ints
from feedersafe.fleet.tank_learning import UsualDraws
from feedersafe.fleet.thermal import (
    EVERY,
    LAGS_S,
    Selection,
    ThermalModels,
    heading_c,
    lagged_path,
    travel_s,
    unset,
)
from feedersafe.native import kernel

_UNEVEN = -1


@dataclass(eq=False)
class FleetState:
    """One entry per device, before this tick's switches.

    The arrays belong to the server's `FleetView`: read them, and copy what you keep. The
    temperatures of a device that heats are negated (`models.sign`), so it starts at `high_c` too.
    """

    outdoor_c: float
    models: ThermalModels
    #: Heard from lately, with a working sensor.
    present: Bools
    on: Bools
    #: The best estimate of its electric power while it runs. 0 until the device first reports.
    power_kw: Floats
    temperature_c: Floats
    low_c: Floats
    high_c: Floats
    #: A device refuses an outside start at or below the first, and a stop at or above the second.
    start_above_c: Floats
    stop_below_c: Floats
    #: Time until it accepts an outside switch; 0 when unlocked.
    wait_s: Floats
    #: The tick in which its relay last moved; a guess for a command that is not yet confirmed.
    switched_tick: Ints
    #: `wire.FREE`, `NO_ON`, `NO_OFF` or `BLOCKED`.
    hold: Ints
    leased: Bools
    opted_out: Bools
    #: The change of power, by the aggregator's doing, that this tick's reports were first to show.
    commanded_change_kw: float = 0.0
    #: The standard deviation of its next reading, and of one predicted a lockout ahead. 0 if exact.
    error_c: Floats = field(default_factory=unset)
    #: The x of `thermal`: its mode of late, through each lag.
    lagged: FloatRows = field(default_factory=unset)
    #: The last tick's `past_limit`, which has not come true.
    foreseen: Floats = field(default_factory=unset)
    #: The longest that a message takes, as the reports' own stamps show it.
    max_delay_s: float = 0.0
    #: A peak event has widened its range.
    widened: Bools = field(default_factory=lambda: np.zeros(0, bool))
    #: It takes only peak events, and no server can switch it.
    slow: Bools = field(default_factory=lambda: np.zeros(0, bool))
    #: How far an event has moved both ends of a slow device's deadband from the occupant's own.
    setback_c: Floats = field(default_factory=unset)
    #: It is a water heater. Its temperature is its tank's mean, from its floor to a full tank.
    water_heater: Bools = field(default_factory=lambda: np.zeros(0, bool))
    #: None in a fleet with no water heater.
    draws: UsualDraws | None = None

    #: The chance that it has reached the limit at which its thermostat ends its present mode.
    past_limit: Floats = field(init=False)
    #: Off, and more likely than not to be started by its thermostat in this tick; and the reverse.
    starting: Bools = field(init=False)
    stopping: Bools = field(init=False)
    #: Off, and would obey the operator's order to start; and the reverse.
    can_start: Bools = field(init=False)
    can_stop: Bools = field(init=False)
    #: The fleet's power. A silent device is a plain thermostat, so it counts at its duty.
    total_kw: float = field(init=False)
    #: ΔP_internal: what the thermostats are expected to do to the total in this tick.
    internal_change_kw: float = field(init=False)

    def __post_init__(self) -> None:
        count = len(self.on)
        for name, shape in (
            ("error_c", count),
            ("foreseen", count),
            ("lagged", (count, len(LAGS_S))),
            ("widened", count),
            ("slow", count),
            ("setback_c", count),
            ("water_heater", count),
        ):
            if not (given := getattr(self, name)).size:
                setattr(self, name, np.zeros(shape, given.dtype))
        self.past_limit = np.empty(count)
        flags, sums = np.empty((4, count), bool), np.empty(2)
        absent = _conclude(self, flags, sums)
        if absent == _UNEVEN:
            raise ValueError(f"every array needs an entry for each of the {count} devices")
        self.starting, self.stopping = flags[0], flags[1]
        self.can_start, self.can_stop = flags[2], flags[3]
        self.total_kw, self.internal_change_kw = sums.tolist()
        if absent:
            silent = np.flatnonzero(~self.present)
            self.total_kw += float(self.power_kw[silent] @ self.duty(silent))

    def __len__(self) -> int:
        return len(self.on)

    def duty(self, devices: Selection = EVERY) -> Floats:
        return self.models[devices].duty(self.low_c[devices], self.high_c[devices], self.outdoor_c)

    def time_to_upper_limit_s(self, devices: Selection = EVERY) -> Floats:
        """t_UL: how long each would take to reach its upper limit, if off."""
        return self.due_s(np.ones(len(self), bool))[devices]

    def time_to_lower_limit_s(self, devices: Selection = EVERY) -> Floats:
        """t_LL: how long each would take to reach its lower limit, if on."""
        return self.due_s(np.zeros(len(self), bool))[devices]

    def due_s(self, to_on: Bools, sigmas: float = 0.0) -> Floats:
        """t_UL where `to_on`, and else t_LL, with each limit nearer by so many of its errors."""
        times_s = np.empty(len(self))
        _find_due_s(self, to_on, sigmas, times_s)
        return times_s


@kernel
def _find_due_s(fleet: FleetState, to_on: Bools, sigmas: float, times_s: Floats) -> None:
    # The gaps are to where the house heads: from where it is, and from its limit.
    models, count = fleet.models, len(times_s)
    now_c, then_c, quick_c, slow_c = np.empty((4, count))
    for d in range(count):
        way, running = 1.0 if to_on[d] else -1.0, 1.0 - to_on[d]
        end_c = heading_c(models, d, not to_on[d], fleet.outdoor_c)
        limit_c = fleet.high_c[d] if to_on[d] else fleet.low_c[d]
        now_c[d] = way * (end_c - fleet.temperature_c[d])
        then_c[d] = way * (end_c - limit_c) + sigmas * fleet.error_c[d]
        quick_c[d] = way * models.lag_c[d, 0] * (fleet.lagged[d, 0] - running)
        slow_c[d] = way * models.lag_c[d, 1] * (fleet.lagged[d, 1] - running)
    # On its own, this loop runs in vector registers.
    tau_s = models.time_constant_s
    for d in range(count):
        times_s[d], now_c[d] = lagged_path(tau_s[d], now_c[d], then_c[d], quick_c[d], slow_c[d])
    for d in range(count):
        times_s[d] += travel_s(tau_s[d], now_c[d], then_c[d])


def _past_limit(beyond_c: float, error_c: float) -> float:
    """A step, smoothed by the error. Its long tails allow for a model that is simply wrong."""
    smooth = 0.5 + 0.5 * beyond_c / math.sqrt(beyond_c * beyond_c + error_c * error_c + 1e-30)
    return smooth if error_c > 0 else 1.0 * (beyond_c >= 0)


def _switch_chance(fleet: FleetState, d: int) -> float:
    """That of reaching the limit in this tick, given that it had not: (F - F') / (1 - F').

    So a prediction that has not come true loses weight: an exact one counts once, and a rough one
    for less and less. A rough one is also no reason to expect a switch from a device that waits.
    """
    chance = max(fleet.past_limit[d] - fleet.foreseen[d], 0.0) / (1 - fleet.foreseen[d] + 1e-30)
    return float(chance * (fleet.present[d] & ((fleet.error_c[d] == 0) | (fleet.wait_s[d] <= 0))))


def _is_even(fleet: FleetState) -> bool:
    """Kernels do not check their indices, and a user may build a state by hand."""
    models, count = fleet.models, len(fleet.on)
    numbers = (fleet.power_kw, fleet.temperature_c, fleet.low_c, fleet.high_c, fleet.wait_s)
    others = (fleet.start_above_c, fleet.stop_below_c, models.time_constant_s, models.cooling_c)
    learned = (fleet.error_c, fleet.foreseen, models.gain_c, models.sign)
    even = len(fleet.hold) == len(fleet.lagged) == len(models.lag_c) == count
    even &= fleet.lagged.shape[1] == models.lag_c.shape[1] == len(LAGS_S)
    for array in numbers + others + learned:
        even &= len(array) == count
    return even and len(fleet.present) == len(fleet.leased) == len(fleet.opted_out) == count


@kernel
def _conclude(fleet: FleetState, flags: BoolRows, sums: Floats) -> int:
    """Fill in what follows from the other fields, and count the absent devices."""
    if not _is_even(fleet):
        return _UNEVEN
    # Several plain loops run in vector registers, where one loop that did it all would not.
    for d in range(len(fleet.on)):
        now_c = fleet.temperature_c[d]
        below_c, above_c = fleet.low_c[d] - now_c, now_c - fleet.high_c[d]
        fleet.past_limit[d] = _past_limit(below_c if fleet.on[d] else above_c, fleet.error_c[d])
    internal_kw = 0.0
    for d in range(len(fleet.on)):
        on, chance = fleet.on[d], _switch_chance(fleet, d)
        flags[0, d], flags[1, d] = (chance > 0.5) & (not on), (chance > 0.5) & on
        internal_kw += fleet.power_kw[d] * chance * (1 - 2 * on)
    for d in range(len(fleet.on)):
        on, now_c = fleet.on[d], fleet.temperature_c[d]
        within = (now_c < fleet.high_c[d]) & (now_c > fleet.low_c[d])
        obedient = fleet.present[d] & (fleet.wait_s[d] <= 0) & (not fleet.opted_out[d]) & within
        flags[2, d] = obedient & (not on) & (now_c > fleet.start_above_c[d])
        flags[3, d] = obedient & on & (now_c < fleet.stop_below_c[d])
    absent, total_kw = 0, 0.0
    for d in range(len(fleet.on)):
        absent += not fleet.present[d]
        total_kw += fleet.power_kw[d] * (fleet.on[d] & fleet.present[d])
    sums[0], sums[1] = total_kw, internal_kw
    return absent
