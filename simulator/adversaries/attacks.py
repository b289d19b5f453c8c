"""The ways to attack. Each knows the feeder and every home, as no real aggregator should."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from aggregator_server.tracking.tracker import Commands, FleetFacts, Observation, Tracker
from device import wire
from feedersafe.arrays import Bools, Floats, Ints
from feedersafe.errors import InputError
from feedersafe.fleet.state import FleetState
from feedersafe.powerflow.limits import Kind
from feedersafe.ticks import TICK_S
from simulator.setup.case import Case

Pattern = Literal["aim", "swap", "start-all", "park", "pump"]
ATTACKS: tuple[Pattern, ...] = get_args(Pattern)

_PARKING_S = 1200.0
# A home that the limit feels less than this share of its mean home is only ballast.
_FELT = 0.5


def homes_mean_kw(case: Case) -> Floats:
    """What each home's devices draw with no control."""
    mean_kw = case.population.mean_kw(float(case.timeline.outdoor_c.mean()))
    return mean_kw + case.by_home(case.heaters.mean_kw) if case.heaters else mean_kw


def effects_on(case: Case, kind: Kind, rank: int) -> Floats:
    """What each device's running adds to a limit of the first feeder.

    Rank 0 is the limit of that kind which the least share of the fleet can break.
    """
    site, population = case.sites[0], case.population
    points, loads = site.limits.points, site.loads
    mean_kw, fleet = homes_mean_kw(case)[site.houses], case.fleet
    kva = loads.kva(mean_kw, population.baseload_kw[site.houses])
    model = site.network.linearise(kva, loads.power_factor)
    span = {"line": points.lines, "transformer": points.transformers}.get(kind, points.meters)
    sign, limit = (-1, site.limits.low) if kind == "undervoltage" else (1, site.limits.high)
    room = sign * (limit - model.base.values)[span]
    swing = abs(model.apply(loads.by_meter(mean_kw)))[span]
    effects = np.zeros(len(fleet))
    if len(room):
        order = np.argsort(np.maximum(room, 0) / np.maximum(swing, 1e-12) + (swing < 1e-9) * 1e12)
        row = model.rows([span.start + order[min(rank, len(order) - 1)]])[0]
        effects[site.devices] = sign * row[fleet.meter[site.devices]] * fleet.rated_kw[site.devices]
    return effects


@dataclass(frozen=True)
class Attack:
    pattern: Pattern
    #: The limit to aim at: its kind, and its place among the tightest of that kind.
    kind: Kind = "line"
    rank: int = 0
    #: None is 20 minutes for `park`, and the fleet's own period for `pump`.
    period_s: float | None = None
    #: It does nothing for this long at first.
    delay_s: float = 0.0
    #: Keep to the contract's ramp and band, so as not to be suspended. `start-all` never does.
    discreet: bool = True


def adversary(attack: Attack | str, case: Case) -> Callable[[FleetFacts], Tracker]:
    """What `simulate` takes as its `tracker`. A name stands for that attack's defaults."""
    pattern = attack if isinstance(attack, str) else attack.pattern
    for known in ATTACKS:
        if known == pattern:
            chosen = Attack(known) if isinstance(attack, str) else attack
            break
    else:
        raise InputError(f"there is no attack {pattern!r}; use one of {', '.join(ATTACKS)}")
    effects = effects_on(case, chosen.kind, chosen.rank)

    def make(facts: FleetFacts) -> Tracker:
        return _Adversary(chosen, effects, facts)

    make.__name__ = f"adversary {pattern}"
    return make


class _Adversary:
    sees_devices = True

    def __init__(self, attack: Attack, effects: Floats, facts: FleetFacts) -> None:
        self._attack, self._facts = attack, facts
        #: Starts harm the limit, unless it is an upper voltage limit.
        self._way = 1 if effects.sum() >= 0 else -1
        self._harm = self._way * effects
        self._felt = self._harm > _FELT * self._harm.mean()
        self._period_s = attack.period_s
        self._first_tick: int | None = None

    def decide(self, observation: Observation) -> Commands:
        fleet, attack = observation.fleet, self._attack
        assert fleet is not None
        self._first_tick = observation.tick if self._first_tick is None else self._first_tick
        time_s = (observation.tick - self._first_tick) * TICK_S - attack.delay_s
        if time_s < 0 or not fleet.present.any():
            return Commands()
        if attack.pattern == "start-all":
            return Commands(switch_on=np.flatnonzero(~fleet.on))
        starts, stops = _usable(fleet, True), _usable(fleet, False)
        # The most harmful switches go first, and those that help go last.
        order = np.argsort(-self._way * self._harm, kind="stable")
        low_kw, high_kw = observation.band_kw if attack.discreet else (0.0, math.inf)
        if attack.pattern == "park":
            starts, stops = self._parking(fleet, time_s, starts, stops)
            wanted_kw = fleet.total_kw + float(fleet.power_kw @ starts - fleet.power_kw @ stops)
        elif attack.pattern == "pump":
            self._period_s = self._period_s or _own_period_s(fleet)
            rising = time_s % self._period_s < self._period_s / 2
            wanted_kw = float(fleet.power_kw.sum()) * rising
        else:
            wanted_kw = (
                observation.target_kw if attack.pattern == "aim" else self._facts.baseline_kw
            )
        step_kw = 0.8 * self._facts.ramp_kw if attack.discreet else math.inf
        change_kw = min(max(wanted_kw, low_kw), high_kw) - fleet.total_kw - fleet.internal_change_kw
        change_kw = min(max(change_kw, -step_kw), step_kw)
        # Switches that cancel each other out cost nothing under the contract.
        paired_kw = 0.0
        if attack.pattern in ("swap", "park"):
            favoured = self._felt == (self._way > 0)
            pairs = (
                (starts & favoured, stops & ~favoured)
                if attack.pattern == "swap"
                else (starts, stops)
            )
            up_kw, down_kw = (float(fleet.power_kw @ each) for each in pairs)
            paired_kw = max(min(up_kw - max(change_kw, 0), down_kw + min(change_kw, 0)), 0.0)
        return Commands(
            switch_on=_take(fleet, order[starts[order]], paired_kw + max(change_kw, 0)),
            switch_off=_take(fleet, order[stops[order]][::-1], paired_kw - min(change_kw, 0)),
        )

    def _parking(
        self, fleet: FleetState, time_s: float, starts: Bools, stops: Bools
    ) -> tuple[Bools, Bools]:
        """Steer the homes that the limit feels to reach the end of their range all at once."""
        period_s = self._period_s or _PARKING_S
        left_s = period_s - time_s % period_s
        if left_s < 2 * self._facts.lockout_s:
            return starts & False, stops & False
        due_s = fleet.time_to_upper_limit_s() if self._way > 0 else fleet.time_to_lower_limit_s()
        early = self._felt & (due_s < left_s - 2 * self._facts.lockout_s)
        in_time = self._felt & (due_s >= left_s)
        return (
            (starts & early, stops & in_time)
            if self._way > 0
            else (starts & in_time, stops & early)
        )


def _usable(fleet: FleetState, to_on: bool) -> Bools:
    able, against = (fleet.can_start, wire.NO_ON) if to_on else (fleet.can_stop, wire.NO_OFF)
    return able & (fleet.hold & against == 0)


def _take(fleet: FleetState, order: Ints, wanted_kw: float) -> Ints:
    power_kw = fleet.power_kw[order]
    return order[power_kw.cumsum() - power_kw / 2 <= wanted_kw]


def _own_period_s(fleet: FleetState) -> float:
    """The median time that a plain thermostat takes to go round, or an hour if none does."""
    models, low_c, high_c = fleet.models, fleet.low_c, fleet.high_c
    period_s = models.cooling_time_s(high_c, low_c, fleet.outdoor_c)
    period_s += models.warming_time_s(low_c, high_c, fleet.outdoor_c)
    return float(np.median(np.minimum(period_s[fleet.present], 3600.0)))
