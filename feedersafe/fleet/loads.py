"""One table for any kind of load. The operator, `stack` and the offers read nothing else.

It describes each device by power, time and energy, and has no temperature in it. `load_table` and
`flexibility` fill it for heating and cooling. Another kind of load needs only its own way to fill
it.

An array with two rows has one for each mode: row 0 for off, and row 1 for on.
"""

from dataclasses import dataclass

import numpy as np

from device import wire
from feedersafe.arrays import Bools, FloatRows, Floats, Ints
from feedersafe.fleet.state import FleetState
from feedersafe.fleet.thermal import heading_c, travel_s
from feedersafe.native import kernel

#: Regulation is offered at a level that the fleet could hold for this long. See docs/market.md.
ENDURANCE_S = 1200.0
#: In place of the time of a switch that will never come.
NEVER_S = 1e6
#: A unit draws about this much more for each °C outdoors.
_POWER_PER_C = 0.02
#: A home that takes longer than this to reach the end of its deadband has no cycle to speak of.
_LONGEST_SPELL_S = 3600.0


@dataclass(frozen=True)
class LoadTable:
    """An entry for each device, as it will be once this tick's thermostats have acted."""

    #: It has been heard from lately, and works.
    present: Bools
    on: Bools
    #: Its mode before this tick, and the tick in which it took that mode.
    was_on: Bools
    switched_tick: Ints
    #: What it draws while on, and on average if it is left alone.
    power_kw: Floats
    mean_kw: Floats
    #: It takes outside switches at all; and its state allows one, once it is unlocked.
    controllable: Bools
    ready: Bools
    #: In this tick it would leave the mode `was_on` for the operator; and for the aggregator too.
    switchable: Bools
    permitted: Bools
    #: The time until its lockout ends.
    locked_s: Floats
    #: The soonest that its thermostat would put it in each mode, if it were in the other from now.
    due_s: FloatRows
    #: The latest that its thermostat would end its present mode.
    latest_s: Floats

    def __len__(self) -> int:
        return len(self.on)

    @property
    def now_kw(self) -> Floats:
        return self.power_kw * self.on

    @property
    def switch_kw(self) -> Floats:
        """The change of power that its next switch makes."""
        return np.where(self.on, -self.power_kw, self.power_kw)

    @property
    def next_due_s(self) -> Floats:
        """The time until its thermostat makes that switch."""
        return np.where(self.on, self.due_s[0], self.due_s[1])

    @property
    def up_kwh(self) -> Floats:
        """The energy that it can take above its mean, before its thermostat stops it."""
        return (self.power_kw - self.mean_kw) * np.minimum(self.due_s[0], _LONGEST_SPELL_S) / 3600

    @property
    def down_kwh(self) -> Floats:
        """The energy that it can go without, before its thermostat starts it."""
        return self.mean_kw * np.minimum(self.due_s[1], _LONGEST_SPELL_S) / 3600


@dataclass(frozen=True)
class Flexibility:
    """How far each device's mean power can be moved for some time, while it goes on cycling."""

    mean_kw: Floats
    up_kw: Floats
    down_kw: Floats
    #: The extra power that would bring it to the middle of its deadband in that time.
    owed_kw: Floats


def load_table(fleet: FleetState, sigmas: float = 0.0) -> LoadTable:
    """Times until a thermostat acts are `sigmas` standard deviations early, or late."""
    on = fleet.on ^ (fleet.starting | fleet.stopping)
    controllable = _controllable(fleet)
    clear_to_stop = fleet.temperature_c < fleet.stop_below_c
    clear_to_start = fleet.temperature_c > fleet.start_above_c
    modes = np.zeros_like(on), np.ones_like(on)
    due_s = np.minimum([fleet.due_s(mode, sigmas) for mode in modes], NEVER_S)
    mean_kw = np.empty(len(on))
    _find_mean_kw(fleet, mean_kw)
    return LoadTable(
        present=fleet.present,
        on=on,
        was_on=fleet.on,
        switched_tick=fleet.switched_tick,
        power_kw=fleet.power_kw,
        mean_kw=mean_kw,
        controllable=controllable,
        ready=controllable & np.where(on, clear_to_stop, clear_to_start),
        switchable=fleet.can_start | fleet.can_stop,
        permitted=fleet.leased & (fleet.hold & np.where(fleet.on, wire.NO_OFF, wire.NO_ON) == 0),
        locked_s=fleet.wait_s,
        due_s=due_s,
        latest_s=fleet.due_s(~on, -sigmas) if sigmas else np.where(on, due_s[0], due_s[1]),
    )


@kernel
def _find_mean_kw(fleet: FleetState, mean_kw: Floats) -> None:
    """As by `FleetState.duty`, which is too slow for every tick."""
    for d in range(len(mean_kw)):
        low_c, high_c = fleet.low_c[d], fleet.high_c[d]
        warm_c = heading_c(fleet.models, d, False, fleet.outdoor_c)
        cold_c = heading_c(fleet.models, d, True, fleet.outdoor_c)
        if warm_c <= high_c:
            mean_kw[d] = 0.0
        elif cold_c >= low_c:
            mean_kw[d] = fleet.power_kw[d]
        else:
            on = travel_s(1.0, high_c - cold_c, low_c - cold_c)
            off = travel_s(1.0, warm_c - low_c, warm_c - high_c)
            mean_kw[d] = fleet.power_kw[d] * on / (on + off)


def flexibility(
    fleet: FleetState, seconds: float, lockout_s: float, outdoor_c: float | None = None
) -> Flexibility:
    """From the middle of each deadband, for `seconds`, at an outdoor temperature.

    By the model of `feedersafe.fleet.thermal`, a home whose duty changes by δ for a time t moves by

        Δθ = δ (Σ b + r pθ (1 - exp(-t / r c)))

    It still has to cycle, so its mean can move by half of what its shortest cycle leaves of its
    deadband.
    """
    models = fleet.models
    outdoor_c = fleet.outdoor_c if outdoor_c is None else outdoor_c
    power_kw = fleet.power_kw * (1 + _POWER_PER_C * (outdoor_c - fleet.outdoor_c))
    duty = models.duty(fleet.low_c - fleet.setback_c, fleet.high_c - fleet.setback_c, outdoor_c)
    willing_kw = power_kw * ((duty > 0) & (duty < 1) & _controllable(fleet))

    slow_c = models.cooling_c * -np.expm1(-seconds / models.time_constant_s)
    moved_c = models.lag_c.sum(axis=1).clip(0) + slow_c
    drift_c = lockout_s * np.maximum(duty, 1 - duty) * models.cooling_c / models.time_constant_s
    guard_c = np.maximum(fleet.start_above_c - fleet.low_c, fleet.high_c - fleet.stop_below_c)
    leeway_c = np.maximum(fleet.high_c - fleet.low_c - np.maximum(drift_c, guard_c), 0) / 2
    above_middle_c = (
        fleet.temperature_c.clip(fleet.low_c, fleet.high_c) - (fleet.low_c + fleet.high_c) / 2
    )
    return Flexibility(
        mean_kw=power_kw * duty,
        up_kw=willing_kw * np.minimum(leeway_c / moved_c, 1 - duty),
        down_kw=willing_kw * np.minimum(leeway_c / moved_c, duty),
        owed_kw=willing_kw * above_middle_c / moved_c,
    )


def _controllable(fleet: FleetState) -> Bools:
    return fleet.present & ~fleet.opted_out & ~fleet.slow
