"""Guarding each transformer's rolling hourly average, which is a budget of energy.

The least that its homes can use is to coast to their upper limits and then hover there. While that
plan would keep the average within the rating at every moment of the next hour, there is a surplus
to spend. Outside starts are permitted as far as the surplus pays for their lockouts, and when it
is gone the plan is put into effect.
"""

import math

import numpy as np

from feedersafe.arrays import Bools, Floats, Ints, no_indices
from feedersafe.feeder.model import Branch
from feedersafe.feeder.topology import Topology
from feedersafe.fleet_state import due_s
from feedersafe.limits import HourlyAverage, remaining
from feedersafe.native import kernel
from feedersafe.powerflow.measurement import Points
from feedersafe.thermal import TICK_S, TICKS_PER_HOUR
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


class _Budgets:
    """Per transformer, or per entry: there is one entry for each device under each transformer."""

    #: Where each transformer's entries start, and where the last ends.
    start: Ints
    device: Ints
    per_kw: Floats
    margin: Floats
    setpoint_step_c: float
    #: The loading that is not the devices', smoothed; NaN before the first look.
    other: Floats
    #: The loading at the homes' mean load.
    mean: Floats
    surplus: Floats
    short: Bools
    #: Per entry: the share of the budget that a start commits, and whether a start is in question.
    cost: Floats
    idle: Bools
    #: Per transformer: the cost of all the starts in question.
    wanted: Floats
    ahead_ticks: Ints
    #: Room to work in, with an entry for each of `ahead_ticks`.
    used: Floats
    reserve: Floats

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
        self.other, self.mean, self.surplus, self.wanted = np.full((4, count), np.nan)
        self.short = np.zeros(count, bool)
        self.cost, self.idle = np.zeros(len(self.device)), np.zeros(len(self.device), bool)
        self.ahead_ticks = _AHEAD_TICKS
        self.used, self.reserve = np.zeros((2, len(_AHEAD_TICKS)))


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
            self._ration(moves)
            self._stop_the_spent(moves, self.hourly)
        # The operator's own starts, made against a high voltage, must be paid for too.
        _bar_starts(moves, self._unpaid)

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
                devices = budgets.device[budgets.start[unit] : budgets.start[unit + 1]]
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
        surplus = math.inf
        if budgets.short[unit] or moves.tick % SURVEY_TICKS == 0:
            surplus = _surplus(budgets, unit, moves, hourly, duty)
        budgets.surplus[unit], budgets.wanted[unit] = surplus, 0.0
        budgets.short[unit] = surplus < most * (start_s + SURVEY_TICKS * TICK_S) / 3600
        for entry in range(first, last if budgets.short[unit] else first):
            d = budgets.device[entry]
            # A device that unlocks before the next look must be judged in this one.
            unlocking = fleet.wait_s[d] <= reaction_s
            budgets.idle[entry] = unlocking and not (moves.on[d] or is_held(moves, True, d))
            budgets.wanted[unit] += budgets.cost[entry] * budgets.idle[entry]


def _surplus(
    budgets: _Budgets, unit: int, moves: Moves, hourly: HourlyAverage, duty: Floats
) -> float:
    """The least room under the rating over the next hour, on the plan of least energy."""
    fleet, ahead_ticks, step_c = moves.fleet, budgets.ahead_ticks, budgets.setpoint_step_c
    for n in range(len(ahead_ticks)):
        budgets.used[n], budgets.reserve[n] = ahead_ticks[n] * TICK_S * budgets.other[unit], 0.0
    for entry in range(budgets.start[unit], budgets.start[unit + 1]):
        d = budgets.device[entry]
        weight, share = budgets.per_kw[entry] * fleet.power_kw[d], min(max(duty[d], 1e-3), 1.0)
        now_s, coast_s, ripple_s = _least_plan(moves, d, share)
        # A turn of the dial costs this much running, from when the house meets its new limit.
        turn_s = step_c * fleet.models.time_constant_s[d] / fleet.models.cooling_c[d]
        turn_due_s = due_s(fleet, d, True, step_c + moves.timing.sensor_error_c)
        for n in range(len(ahead_ticks)):
            ahead_s = ahead_ticks[n] * TICK_S
            hovering_s = max(ahead_s - now_s - coast_s, 0.0)
            running_s = min(ahead_s, now_s) + min(hovering_s, share * hovering_s + ripple_s)
            budgets.used[n] += weight * running_s
            turned_s = min(turn_s, ahead_s - max(turn_due_s, running_s))
            budgets.reserve[n] = max(budgets.reserve[n], weight * turned_s)
    # There is a reserve for one home's occupant, as far as the mean load leaves room.
    spare, worst = max(1 - 2 * budgets.margin[unit] - budgets.mean[unit], 0.0), -math.inf
    for n in range(len(ahead_ticks)):
        planned = budgets.used[n] / 3600 + min(budgets.reserve[n] / 3600, spare)
        worst = max(worst, remaining(hourly, unit, ahead_ticks[n]) + planned)
    return 1 - budgets.margin[unit] - worst


def _least_plan(moves: Moves, d: int, share: float) -> tuple[float, float, float]:
    """How long it must run on and can then coast, and by how much its cycles outrun its duty."""
    fleet, timing = moves.fleet, moves.timing
    reaction_s = timing.lead_s + LOOK_TICKS * TICK_S
    if fleet.opted_out[d] or not fleet.present[d]:
        run_s = now_s = min(due_s(fleet, d, False, 0.0), 3600.0)
    else:
        run_s = timing.lockout_s + reaction_s
        now_s = fleet.wait_s[d] + reaction_s if fleet.on[d] else run_s
    now_s *= moves.on[d]
    coast_s = min(due_s(fleet, d, True, timing.sensor_error_c), 3600.0)
    return now_s, coast_s + now_s * (1 - share) / share, (1 - share) * run_s
