"""What a server believes about its devices in one tick."""

from dataclasses import dataclass, field

import numpy as np

from feedersafe.arrays import BoolRows, Bools, Floats, Ints
from feedersafe.fleet.thermal import EVERY, Selection, ThermalModels, travel_s
from feedersafe.native import kernel

_UNEVEN = -1


@dataclass(eq=False)
class FleetState:
    """One entry per device, before this tick's switches.

    The arrays belong to the server's `FleetView`: read them, and copy what you keep.
    """

    outdoor_c: float
    models: ThermalModels
    #: Heard from lately, with a working sensor.
    present: Bools
    on: Bools
    #: The air conditioner's electric power while it runs. 0 until the device first reports.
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

    #: Off, and its thermostat will start it in this tick; and the reverse.
    starting: Bools = field(init=False)
    stopping: Bools = field(init=False)
    #: Off, and would obey the operator's order to start; and the reverse.
    can_start: Bools = field(init=False)
    can_stop: Bools = field(init=False)
    #: The fleet's power. A silent device is a plain thermostat, so it counts at its duty.
    total_kw: float = field(init=False)
    #: ΔP_internal: what the thermostats will do to the total in this tick.
    internal_change_kw: float = field(init=False)

    def __post_init__(self) -> None:
        flags, sums = np.empty((4, len(self.on)), bool), np.empty(2)
        absent = _conclude(self, flags, sums)
        if absent == _UNEVEN:
            raise ValueError(f"every array needs an entry for each of the {len(self.on)} devices")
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
        return self.models[devices].warming_time_s(
            self.temperature_c[devices], self.high_c[devices], self.outdoor_c
        )

    def time_to_lower_limit_s(self, devices: Selection = EVERY) -> Floats:
        """t_LL: how long each would take to reach its lower limit, if on."""
        return self.models[devices].cooling_time_s(
            self.temperature_c[devices], self.low_c[devices], self.outdoor_c
        )


def due_s(fleet: FleetState, device: int, to_on: bool, sooner_c: float) -> float:
    """For kernels: one device's t_UL, or else its t_LL, with the limit `sooner_c` nearer."""
    gap_now_c, gap_then_c = _gaps_c(fleet, device, to_on, sooner_c)
    return travel_s(fleet.models.time_constant_s[device], gap_now_c, gap_then_c)


def is_due_after(fleet: FleetState, device: int, to_on: bool, time_s: float) -> bool:
    """For kernels: True only if `due_s` is greater. It takes no logarithm: ln x ≥ 1 - 1 / x."""
    gap_now_c, gap_then_c = _gaps_c(fleet, device, to_on, 0.0)
    least_s_c = fleet.models.time_constant_s[device] * (gap_now_c - gap_then_c)
    return (least_s_c > time_s * gap_now_c) & (gap_now_c > 0)


def _gaps_c(fleet: FleetState, device: int, to_on: bool, sooner_c: float) -> tuple[float, float]:
    """How far the house is from where it heads: now, and once at its limit."""
    now_c = fleet.temperature_c[device]
    if to_on:
        return fleet.outdoor_c - now_c, fleet.outdoor_c - (fleet.high_c[device] - sooner_c)
    end_c = fleet.outdoor_c - fleet.models.cooling_c[device]
    return now_c - end_c, fleet.low_c[device] + sooner_c - end_c


def _is_even(fleet: FleetState) -> bool:
    """Kernels do not check their indices, and a user may build a state by hand."""
    models, count = fleet.models, len(fleet.on)
    numbers = (fleet.power_kw, fleet.temperature_c, fleet.low_c, fleet.high_c, fleet.wait_s)
    others = (fleet.start_above_c, fleet.stop_below_c, models.time_constant_s, models.cooling_c)
    even = len(fleet.hold) == count
    for array in numbers + others:
        even &= len(array) == count
    return even and len(fleet.present) == len(fleet.leased) == len(fleet.opted_out) == count


@kernel
def _conclude(fleet: FleetState, flags: BoolRows, sums: Floats) -> int:
    """Fill in what follows from the other fields, and count the absent devices."""
    if not _is_even(fleet):
        return _UNEVEN
    # Several plain loops run in vector registers, where one loop that did it all would not.
    for d in range(len(fleet.on)):
        present, on, now_c = fleet.present[d], fleet.on[d], fleet.temperature_c[d]
        flags[0, d] = present & (not on) & (now_c >= fleet.high_c[d])
        flags[1, d] = present & on & (now_c <= fleet.low_c[d])
    for d in range(len(fleet.on)):
        on, now_c = fleet.on[d], fleet.temperature_c[d]
        within = (now_c < fleet.high_c[d]) & (now_c > fleet.low_c[d])
        obedient = fleet.present[d] & (fleet.wait_s[d] <= 0) & (not fleet.opted_out[d]) & within
        flags[2, d] = obedient & (not on) & (now_c > fleet.start_above_c[d])
        flags[3, d] = obedient & on & (now_c < fleet.stop_below_c[d])
    absent, total_kw, internal_kw = 0, 0.0, 0.0
    for d in range(len(fleet.on)):
        absent += not fleet.present[d]
        total_kw += fleet.power_kw[d] * (fleet.on[d] & fleet.present[d])
        internal_kw += fleet.power_kw[d] * (int(flags[0, d]) - int(flags[1, d]))
    sums[0], sums[1] = total_kw, internal_kw
    return absent
