"""Guarding each transformer's rolling hourly average, which is a budget of energy.

The least that its homes can use is to coast to their upper limits and then hover there. While that
plan would keep the average within the rating at every moment of the next hour, there is a surplus
to spend. Outside starts are permitted as far as the surplus pays for their lockouts, and when it
is gone the plan is put into effect.

That plan is a trap for a home whose one run can fill the budget. If it opts out while hovering, a
whole run follows an hour with no long rest. Such a home is left to its thermostat.
"""

import math

import numpy as np

from feedersafe.arrays import Bools, Floats, Ints, no_indices
from feedersafe.feeder.model import Branch
from feedersafe.feeder.topology import Topology
from feedersafe.fleet.state import due_s
from feedersafe.native import kernel
from feedersafe.powerflow.limits import HourlyAverage, remaining
from feedersafe.powerflow.measurement import Points
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR
from operator_server.online import running_plans as plans
from operator_server.online.moves import REVIEW_TICKS, Moves, is_held
from operator_server.territory import Territory

#: Ticks between looks at the transformers that are short of surplus, and at all of them.
LOOK_TICKS = REVIEW_TICKS // 3
SURVEY_TICKS = 4 * REVIEW_TICKS
#: Kept back, as a share of the rating.
MARGIN = 0.004
# A transformer also carries its own losses and those of the drops.
_LOSSES = 1.04
_AHEAD_TICKS = np.concatenate([np.arange(0, 180, 15), np.arange(180, TICKS_PER_HOUR + 1, 45)])
_BASELOAD_MEMORY = 0.25
# A load that wanders over some ten minutes keeps this share of its spread in an hour's mean.
_HOURLY_WANDER = 0.55
# A home is left alone if a whole run would lift the average past the rating, and by this much.
_LEAST_SWING = 0.1
# It is taken back once that run would stay this far below the rating.
_CLEARANCE = 0.06
# While house models are new, a run may be this many times as long as they say, and only the
# measured average is cause to stop a home that is left alone.
_LEARNING_TICKS, _DOUBT = 150, 2.0


class _Budgets:
    """Per transformer, or per entry: there is one entry for each device under each transformer."""

    #: Where each transformer's entries start, and where the last ends.
    start: Ints
    device: Ints
    per_kw: Floats
    margin: Floats
    setpoint_step_c: float
    opt_outs: bool
    #: The loading that is not the devices', smoothed; NaN before the first look.
    other: Floats
    #: The loading at the homes' mean load.
    mean: Floats
    #: The same, smoothed over several surveys.
    steady: Floats
    surplus: Floats
    #: The same with no reserve, and with no home left alone.
    last_surplus: Floats
    short: Bools
    #: Per entry: it is left to its thermostat.
    alone: Bools
    #: Per entry: the share of the budget that a start commits, and whether a start is in question.
    cost: Floats
    idle: Bools
    #: Per transformer: the cost of all the starts in question.
    wanted: Floats
    ahead_ticks: Ints
    #: Room to work in, with an entry for each of `ahead_ticks`.
    used: Floats
    reserve: Floats
    extra: Floats

    def __init__(self, territory: Territory, branches: list[Branch]) -> None:
        topology = Topology(territory.feeder)
        by_meter: list[list[int]] = [[] for _ in territory.feeder.meters]
        for device, meter in enumerate(territory.device_meters.tolist()):
            by_meter[meter].append(device)
        served = [[d for m in topology.meters_below(b) for d in by_meter[m]] for b in branches]
        count, sizes = len(branches), [len(devices) for devices in served]
        self.start = np.cumsum([0, *sizes])
        self.unit = np.repeat(np.arange(count), sizes)
        self.device = np.array([device for devices in served for device in devices], np.int64)
        rating_kva = np.array([branch.rating for branch in branches], float)
        self.per_kw = _LOSSES / territory.power_factor / rating_kva[self.unit]
        wander = territory.baseload_wander * territory.baseload_kw[self.device] * self.per_kw
        self.margin = MARGIN + _HOURLY_WANDER * np.sqrt(np.bincount(self.unit, wander**2, count))
        self.setpoint_step_c = territory.setpoint_step_c
        self.opt_outs, self.alone = territory.opt_outs, np.zeros(len(self.device), bool)
        self.other, self.mean, self.steady, self.wanted = np.full((4, count), np.nan)
        self.surplus, self.last_surplus = np.full((2, count), np.nan)
        self.short = np.zeros(count, bool)
        self.cost, self.idle = np.zeros(len(self.device)), np.zeros(len(self.device), bool)
        self.ahead_ticks = _AHEAD_TICKS
        self.used, self.reserve, self.extra = np.zeros((3, len(_AHEAD_TICKS)))


class TransformerGuard:
    def __init__(self, territory: Territory, points: Points) -> None:
        self._span = points.transformers
        branches = [territory.feeder.branches[index] for index in points.branch[self._span]]
        self._budgets = _Budgets(territory, branches)
        earlier = territory.earlier_loading
        #: None until the first measurement, which then stands for the hour before.
        self.hourly = None if earlier is None else HourlyAverage(earlier)
        self._unpaid = no_indices()
        #: The points of the transformers that no plan can keep within their rating.
        self.beyond_help: list[int] = []

    def fill_gap(self, ticks: int, values: Floats) -> None:
        """For ticks in which the operator was blind, the first reading after them has to serve."""
        if self.hourly is not None:
            for _ in range(min(ticks, TICKS_PER_HOUR)):
                self.hourly.add(values[self._span])

    def guard(self, moves: Moves, values: Floats, measured_on: Bools, duty: Floats) -> None:
        """`measured_on` is what the devices were doing when `values` were measured."""
        loading = values[self._span]
        self.hourly = self.hourly or HourlyAverage(loading[None])
        self.hourly.add(loading)
        if moves.tick % LOOK_TICKS == 0:
            _look(self._budgets, moves, self.hourly, loading, measured_on, duty)
            self._leave_alone(moves)
            self._ration(moves)
            self._stop_the_spent(moves, self.hourly)
        # The operator's own starts, made against a high voltage, must be paid for too.
        _bar_starts(moves, self._unpaid)

    def _leave_alone(self, moves: Moves) -> None:
        budgets = self._budgets
        if len(alone := budgets.alone.nonzero()[0]):
            for to_on in (True, False):
                moves.hold(to_on, budgets.device[alone], self._span.start + budgets.unit[alone])

    def _ration(self, moves: Moves) -> None:
        """Hold the devices whose starts the surplus does not pay for."""
        budgets = self._budgets
        self._unpaid = budgets.device[budgets.cost > budgets.surplus[budgets.unit]]
        for unit in (budgets.wanted > np.maximum(budgets.surplus, 0)).nonzero()[0].tolist():
            first, last = budgets.start[unit : unit + 2].tolist()
            own = first + budgets.idle[first:last].nonzero()[0]
            own = own[moves.permit_order(True, budgets.device[own])]
            unpaid = own[budgets.cost[own].cumsum() > budgets.surplus[unit]]
            moves.hold(True, budgets.device[unpaid], self._span.start + unit)

    def _stop_the_spent(self, moves: Moves, hourly: HourlyAverage) -> None:
        budgets, self.beyond_help = self._budgets, []
        spent = (budgets.surplus < 0).nonzero()[0]
        for unit, over in zip(spent.tolist(), (hourly.mean[spent] > 1).tolist(), strict=True):
            point = self._span.start + unit
            if over:
                self.beyond_help.append(point)
            # Short cycles cannot cure a transformer that is too small for its homes' mean load.
            if not (over and budgets.mean[unit] > 1):
                own = slice(budgets.start[unit], budgets.start[unit + 1])
                devices = budgets.device[own]
                if budgets.last_surplus[unit] >= 0:
                    devices = devices[~budgets.alone[own]]
                moves.switch(devices[moves.on[devices] & moves.switchable[devices]], point)


@kernel
def _bar_starts(moves: Moves, devices: Ints) -> None:
    for d in devices:
        moves.switchable[d] &= moves.on[d]


@kernel
def _look(
    budgets: _Budgets,
    moves: Moves,
    hourly: HourlyAverage,
    loading: Floats,
    measured_on: Bools,
    duty: Floats,
) -> None:
    fleet, timing = moves.fleet, moves.timing
    reaction_s = timing.lead_s + LOOK_TICKS * TICK_S
    start_s = timing.lockout_s + reaction_s
    for unit in range(len(loading)):
        first, last = budgets.start[unit], budgets.start[unit + 1]
        other, usual, most = loading[unit], 0.0, 0.0
        for entry in range(first, last):
            d = budgets.device[entry]
            weight = budgets.per_kw[entry] * fleet.power_kw[d]
            budgets.cost[entry] = weight * start_s / 3600
            other -= weight * measured_on[d]
            usual += weight * duty[d]
            most += weight
        if not math.isnan(budgets.other[unit]):
            other = budgets.other[unit] + _BASELOAD_MEMORY * (other - budgets.other[unit])
        budgets.other[unit], budgets.mean[unit] = other, other + usual
        if budgets.opt_outs and moves.tick % SURVEY_TICKS == 0:
            _choose_who_is_alone(budgets, unit, moves, duty)
        budgets.surplus[unit], budgets.wanted[unit] = math.inf, 0.0
        if budgets.short[unit] or moves.tick % SURVEY_TICKS == 0:
            _find_surplus(budgets, unit, moves, hourly, duty, reaction_s)
        needed = most * (start_s + SURVEY_TICKS * TICK_S) / 3600
        budgets.short[unit] = budgets.surplus[unit] < needed
        for entry in range(first, last if budgets.short[unit] else first):
            d = budgets.device[entry]
            # A device that unlocks before the next look must be judged in this one.
            unlocking = fleet.wait_s[d] <= reaction_s and not budgets.alone[entry]
            budgets.idle[entry] = unlocking and not (moves.on[d] or is_held(moves, True, d))
            budgets.wanted[unit] += budgets.cost[entry] * budgets.idle[entry]


def _choose_who_is_alone(budgets: _Budgets, unit: int, moves: Moves, duty: Floats) -> None:
    steady = budgets.mean[unit]
    if not math.isnan(budgets.steady[unit]):
        steady = budgets.steady[unit] + _BASELOAD_MEMORY * (steady - budgets.steady[unit])
    budgets.steady[unit] = steady
    for entry in range(budgets.start[unit], budgets.start[unit + 1]):
        d = budgets.device[entry]
        weight = budgets.per_kw[entry] * moves.fleet.power_kw[d]
        run_s = plans.whole_run_s(moves.fleet, d) * (_DOUBT if moves.tick < _LEARNING_TICKS else 1)
        swing = weight * (1 - duty[d]) * run_s / 3600
        room = 1 - steady - _CLEARANCE * budgets.alone[entry]
        budgets.alone[entry] = swing > max(room, _LEAST_SWING)


def _find_surplus(
    budgets: _Budgets,
    unit: int,
    moves: Moves,
    hourly: HourlyAverage,
    duty: Floats,
    reaction_s: float,
) -> None:
    """The least room under the rating over the next hour, on the plan of least energy."""
    fleet, ahead_ticks, step_c = moves.fleet, budgets.ahead_ticks, budgets.setpoint_step_c
    for n in range(len(ahead_ticks)):
        budgets.used[n] = ahead_ticks[n] * TICK_S * budgets.other[unit]
        budgets.reserve[n] = budgets.extra[n] = 0.0
    for entry in range(budgets.start[unit], budgets.start[unit + 1]):
        d = budgets.device[entry]
        weight, share = budgets.per_kw[entry] * fleet.power_kw[d], min(max(duty[d], 1e-3), 1.0)
        least = plans.least_plan(moves, d, share, reaction_s)
        own = plans.own_plan(moves, d, share) if budgets.alone[entry] else least
        # A turn of the dial costs this much running, from when the house meets its new limit.
        turn_s = step_c * fleet.models.time_constant_s[d] / fleet.models.cooling_c[d]
        turn_due_s = due_s(fleet, d, True, step_c + moves.timing.sensor_error_c)
        for n in range(len(ahead_ticks)):
            ahead_s = ahead_ticks[n] * TICK_S
            running_s = plans.least_running_s(least, share, ahead_s)
            budgets.used[n] += weight * running_s
            turned_s = min(turn_s, ahead_s - max(turn_due_s, running_s))
            budgets.reserve[n] = max(budgets.reserve[n], weight * turned_s)
            if budgets.alone[entry]:
                budgets.extra[n] += weight * (plans.own_running_s(own, share, ahead_s) - running_s)
    # There is a reserve for one home's occupant, as far as the mean load leaves room.
    spare = max(1 - 2 * budgets.margin[unit] - budgets.mean[unit], 0.0)
    worst = worst_bare = -math.inf
    for n in range(len(ahead_ticks)):
        bare = remaining(hourly, unit, ahead_ticks[n]) + budgets.used[n] / 3600
        kept = max(min(budgets.reserve[n] / 3600, spare), budgets.extra[n] / 3600)
        worst, worst_bare = max(worst, bare + kept), max(worst_bare, bare)
    if moves.tick < _LEARNING_TICKS:
        worst_bare = remaining(hourly, unit, 0)
    budgets.surplus[unit] = 1 - budgets.margin[unit] - worst
    budgets.last_surplus[unit] = 1 - budgets.margin[unit] - worst_bare
