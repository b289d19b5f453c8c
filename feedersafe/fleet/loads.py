"""One table for any kind of load. The operator, `stack` and the offers read nothing else.

It describes each device by power, time and energy, and has no temperature in it. `load_table` and
`flexibility` fill it for heating, cooling and water heaters. Another kind of load needs only its
own way to fill it.

An array with two rows has one for each mode: row 0 for off, and row 1 for on.
"""

from dataclasses import dataclass
from typing import Self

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
#: Hot water is drawn in lumps, such as showers, of about this much heat.
_LUMP_KWH = 1.0
#: Of the water heaters that could be stopped, some are locked or held at any moment.
_STOPPABLE_SHARE = 0.85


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
    #: A start wears it, as it does a compressor.
    wears: Bools
    #: It may start with no warning at any time, as a water heater does for a shower.
    unwarned: Bools
    #: Left alone it keeps itself full, so that a stop only puts its load off; and what has been.
    deferrable: Bools
    backlog_kwh: Floats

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

    @property
    def stored_kwh(self) -> Floats:
        """The energy that it holds beyond what it would on average, if it were left alone."""
        return np.where(self.deferrable, -self.backlog_kwh, (self.down_kwh - self.up_kwh) / 2)


@dataclass(frozen=True)
class Flexibility:
    """How far each device's mean power can be moved for some time, while it goes on cycling."""

    mean_kw: Floats
    up_kw: Floats
    down_kw: Floats
    #: The extra power that would bring it to the middle of its deadband in that time.
    owed_kw: Floats
    #: The power to put off in that time, for a backlog that lets it go as far up as down.
    to_defer_kw: Floats


@dataclass(frozen=True)
class LeftAlone:
    """The fleet under its own thermostats. It reads `fleet`, so use it within the tick.

    By the model of `feedersafe.fleet.thermal`, a home whose duty changes by δ for a time t moves by

        Δθ = δ (Σ b + r pθ (1 - exp(-t / r c)))

    It still has to cycle, so its mean can move by half of what its shortest cycle leaves of its
    deadband.
    """

    fleet: FleetState
    power_kw: Floats
    duty: Floats

    @classmethod
    def within(
        cls,
        fleet: FleetState,
        low_c: Floats,
        high_c: Floats,
        outdoor_c: float | None = None,
        ahead_s: float = 0.0,
    ) -> Self:
        """Within these deadbands, in this weather, and with the draws that are usual by then."""
        outdoor_c = fleet.outdoor_c if outdoor_c is None else outdoor_c
        warmer_c = (outdoor_c - fleet.outdoor_c) * ~fleet.water_heater
        duty = fleet.models.duty(low_c, high_c, outdoor_c)
        if fleet.draws is not None:
            more_kw = fleet.draws.at(ahead_s) - fleet.draws.at(0.0)
            duty = (duty + more_kw / np.maximum(fleet.power_kw, 1e-9)).clip(0, 1)
        return cls(fleet, fleet.power_kw * (1 + _POWER_PER_C * warmer_c), duty)

    @property
    def cycling_homes(self) -> Bools:
        return (self.duty > 0) & (self.duty < 1) & ~self.fleet.water_heater

    def leeway_c(self, lockout_s: float) -> Floats:
        """How far each home's mean can move."""
        fleet, models = self.fleet, self.fleet.models
        faster = np.maximum(self.duty, 1 - self.duty)
        drift_c = lockout_s * faster * models.cooling_c / models.time_constant_s
        guard_c = np.maximum(fleet.start_above_c - fleet.low_c, fleet.high_c - fleet.stop_below_c)
        return np.maximum(fleet.high_c - fleet.low_c - np.maximum(drift_c, guard_c), 0) / 2

    def moved_c(self, seconds: float) -> Floats:
        """Δθ / δ."""
        models = self.fleet.models
        slow_c = models.cooling_c * -np.expm1(-seconds / models.time_constant_s)
        return models.lag_c.sum(axis=1).clip(0) + slow_c

    def deferrable_kw(self, seconds: float) -> Floats:
        """What each water heater can go without for so long, on average.

        A tank with a reserve R above its floor gives at most R of what is drawn from it. If what is
        drawn in that time has an exponential spread about D, it gives the share 1 - exp(-R / D).
        """
        fleet, mean_kw = self.fleet, self.power_kw * self.duty
        reserve_kwh = (fleet.high_c - fleet.temperature_c).clip(0) * _tank_kwh_per_c(fleet)
        drawn_kwh = _LUMP_KWH + mean_kw * seconds / 3600
        return mean_kw * -np.expm1(-reserve_kwh / drawn_kwh) * _controllable(fleet)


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
        wears=~fleet.water_heater,
        unwarned=fleet.water_heater,
        deferrable=fleet.water_heater,
        backlog_kwh=backlog_kwh(fleet),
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
    fleet: FleetState,
    seconds: float,
    lockout_s: float,
    outdoor_c: float | None = None,
    ahead_s: float = 0.0,
) -> Flexibility:
    """For `seconds`, at an outdoor temperature, and with the draws that are usual in `ahead_s`.

    A home moves from the middle of its deadband. A tank can take only what it has been denied.
    """
    own_c = fleet.low_c - fleet.setback_c, fleet.high_c - fleet.setback_c
    alone = LeftAlone.within(fleet, *own_c, outdoor_c, ahead_s)
    duty, controllable = alone.duty, _controllable(fleet)
    willing_kw = alone.power_kw * (alone.cycling_homes & controllable)
    leeway_c, moved_c = alone.leeway_c(lockout_s), alone.moved_c(seconds)
    above_middle_c = (
        fleet.temperature_c.clip(fleet.low_c, fleet.high_c) - (fleet.low_c + fleet.high_c) / 2
    )
    owing_kwh, denied_kw = backlog_kwh(fleet), _STOPPABLE_SHARE * alone.deferrable_kw(seconds)
    repaid_kw = np.minimum(owing_kwh * 3600 / seconds, alone.power_kw * (1 - duty))
    return Flexibility(
        mean_kw=alone.power_kw * duty,
        up_kw=willing_kw * np.minimum(leeway_c / moved_c, 1 - duty) + repaid_kw,
        down_kw=willing_kw * np.minimum(leeway_c / moved_c, duty) + denied_kw,
        owed_kw=willing_kw * above_middle_c / moved_c,
        to_defer_kw=(denied_kw * ENDURANCE_S - owing_kwh * 3600) / seconds,
    )


def backlog_kwh(fleet: FleetState) -> Floats:
    """What each water heater that is held off would draw, if it were let."""
    if fleet.draws is None:
        return np.zeros(len(fleet))
    held_off = ~fleet.on & (fleet.temperature_c > fleet.start_above_c) & _controllable(fleet)
    return (fleet.temperature_c - fleet.low_c) * _tank_kwh_per_c(fleet) * held_off


def _tank_kwh_per_c(fleet: FleetState) -> Floats:
    per_c = fleet.power_kw * fleet.models.time_constant_s / fleet.models.cooling_c / 3600
    return np.asarray(per_c * fleet.water_heater)


def _controllable(fleet: FleetState) -> Bools:
    return fleet.present & ~fleet.opted_out & ~fleet.slow
