"""Guarding voltages and currents: find the limits at risk, and hand each to its guard."""

from collections import deque

import numpy as np

from feedersafe.arrays import Bits, Bools, Floats, Ints
from feedersafe.native import kernel
from feedersafe.powerflow.measurement import Measurement
from operator_server.online.control_steps import StepAllowance
from operator_server.online.exposure import Reach, by_chance
from operator_server.online.moves import Moves
from operator_server.online.near_guard import Groups, guard_groups
from operator_server.online.sensitivities import Sensitivities
from operator_server.online.timing import Timing
from operator_server.online.wide_guard import WideGuard
from operator_server.territory import Territory

#: Kept back for what a linear model misses: in p.u., and as a share of a line's rating. Each tick
#: that an order may be late adds as much again.
VOLTAGE_MARGIN_PU = 0.0004
LINE_MARGIN = 0.002
#: A limit that the homes' mean load breaks cannot be met. It is moved this far past that load's
#: own swings, so that the aggregator cannot make it much worse.
CHRONIC_VOLTAGE_PU = 0.005
CHRONIC_LINE = 0.02
#: For voltages the operator switches at most this share of the contract's ramp in a tick, or a few
#: devices. A larger step could break the limits on the other side.
PACE_SHARE, FEW_DEVICES = 0.5, 3
# Limits that are short together share most of their devices, so the tightest few stand for all.
_MOST_GUARDED, _MOST_EXAMINED = 6, 40
_SURVEY_TICKS = 30
_SURVEYS_KEPT = 10
# The wide guard is asked early enough for picks to favour its devices by this much.
_BIAS = 2.0
# What `_find_room` can find.
_TOO_LOW, _TOO_HIGH, _UNGROUPED = 1, 2, 4


class _Slack:
    """Per constraint: its bounds, and then how it stands in this tick."""

    limit: Floats
    margin: Floats
    #: What the near devices add to the value when none of them pushes, and how much more if all do.
    near_least: Floats
    near_span: Floats
    grouped: Bools
    measured: Floats
    #: The value with every near device off, and the rest of the fleet as it was.
    rest: Floats
    #: What distant devices may add in the next step; and that with what they have added since.
    step: Floats
    expected: Floats
    #: What the near devices may push: after the next step of the rest, and at its worst.
    left: Floats
    capacity: Floats
    #: Room to work in, with an entry for each near device and one more.
    running: Floats

    def __init__(self, of: Sensitivities, timing: Timing) -> None:
        self.limit = of.limit
        margin = np.where(of.is_voltage, VOLTAGE_MARGIN_PU, LINE_MARGIN)
        self.margin = margin * (1 + timing.late_ticks)
        self.near_least = of.near.total(np.minimum(of.near.effect, 0))
        self.near_span = of.near.total(abs(of.near.effect))
        self.grouped = np.zeros(len(of), bool)
        self.measured, self.rest, self.step = np.zeros((3, len(of)))
        self.expected, self.left, self.capacity = np.zeros((3, len(of)))
        self.running = np.zeros(len(of.near.device) + 1)


class LimitGuard:
    def __init__(
        self, territory: Territory, sensitivities: Sensitivities, closed: Bools, timing: Timing
    ) -> None:
        self._of = of = sensitivities
        self._steps = StepAllowance(territory.feeder, of, closed, timing)
        self._slack = _Slack(of, timing)
        self._ramp_kw = territory.contract.ramp_kw
        self._means: deque[Floats] = deque(maxlen=_SURVEYS_KEPT)
        self._chronic: list[int] = []
        self._groups: list[Groups] = []
        self._occupants = territory.setpoint_step_c > 0
        self._device_kw = 0.0
        #: The constraints that this tick's moves cannot meet.
        self.beyond_help: list[int] = []

    def guard(
        self, moves: Moves, measurement: Measurement, measured_on: Bools, duty: Floats, reach: Reach
    ) -> None:
        """`measured_on` is what the devices were doing when the measurement was made."""
        of, slack, power_kw = self._of, self._slack, moves.fleet.power_kw
        _take_out_near(of, measurement.values, measured_on.view(np.uint8), slack)
        survey = not self._means or moves.tick % _SURVEY_TICKS == 0
        if survey:
            self._survey(float(power_kw @ measured_on), power_kw, duty)
        steps = self._steps.allowance(measurement, reach)
        found = _find_room(of, moves.on, measured_on, power_kw, reach, *steps, slack)

        # With voltages short of room on both sides, a switch for one breaks another: only hold.
        squeezed = found & _TOO_LOW and found & _TOO_HIGH
        pace_kw = 0.0 if squeezed else PACE_SHARE * self._ramp_kw
        moves.pace_kw = max(pace_kw, FEW_DEVICES * self._device_kw)
        if survey or found & _UNGROUPED:
            at_risk = (slack.capacity < slack.near_span) & (slack.near_span > 0)
            self._regroup(at_risk if survey else at_risk | slack.grouped, duty)
        for groups in self._groups:
            guard_groups(moves, groups, of.point, slack.left, slack.capacity)

        self.beyond_help = self._chronic.copy()
        if _is_any_negative(slack.left):
            self._guard_widely((slack.left < 0).nonzero()[0], moves, measured_on, duty, reach)

    def fit(self, to_on: bool, devices: Ints) -> bool:
        """Whether this tick's room would last if these devices all switched that way."""
        if len(devices) <= FEW_DEVICES:
            return True
        effect, slack = self._of.effect_of(devices), self._slack
        room = np.maximum(slack.left + slack.step, slack.margin)
        return bool(((effect if to_on else -effect) <= room).all())

    def _regroup(self, chosen: Bools, duty: Floats) -> None:
        slack = self._slack
        slack.grouped, self._groups = chosen, []
        for to_on in (True, False):
            constraints = (chosen & ((slack.near_least == 0) == to_on)).nonzero()[0]
            if len(constraints):
                groups = Groups.of(self._of.near, constraints, to_on, duty, self._occupants)
                self._groups.append(groups)

    def _guard_widely(
        self, constraints: Ints, moves: Moves, measured_on: Bools, duty: Floats, reach: Reach
    ) -> None:
        of, slack = self._of, self._slack
        # This has allowed for the near devices, and not yet for any distant one.
        rooms = slack.left + slack.expected
        guarded: list[int] = []
        tightest = constraints[(rooms[constraints] / slack.margin[constraints]).argsort()]
        examined = tightest[:_MOST_EXAMINED]
        room: dict[int, float] = dict(zip(examined.tolist(), rooms[examined].tolist(), strict=True))
        for c in room:
            if len(guarded) == _MOST_GUARDED:
                break
            # Spans in series carry nearly the same homes: guarding the tightest guards them all.
            if any(room[c] >= room[d] and of.covers(d, c) for d in guarded):
                continue
            guarded.append(c)
            effect = of.distant_effects(c)
            if of.largest[c]:
                left = room[c] - _sum_of_changes(effect, moves.on, measured_on)
                WideGuard(moves, of.point[c], of.is_voltage[c], effect, left, reach).guard(duty)
            entries = of.entries(c)
            near = of.near.device[entries]
            value = slack.measured[c] + _sum_of_changes(effect, moves.on, measured_on)
            value += _sum_of_changes(of.near.effect[entries], moves.on[near], measured_on[near])
            if value > of.limit[c] and c not in self._chronic:
                self.beyond_help.append(c)

    def _survey(self, measured_kw: float, power_kw: Floats, duty: Floats) -> None:
        """Work out each value at the homes' mean load, and so which limits are out of reach."""
        of, near, rest = self._of, self._of.near, self._slack.rest
        self._device_kw = float(power_kw.max())
        mean_kw, near_duty = float((power_kw * duty).sum()), duty[near.device]
        mean = rest + near.total(near.effect * near_duty) + of.mean_per_kw * (mean_kw - measured_kw)
        self._means.append(mean)
        # A tap that is out of place for a minute does not make a limit hopeless.
        chronic = np.min(self._means, axis=0) > of.limit
        self._chronic, self._slack.limit = chronic.nonzero()[0].tolist(), of.limit
        if not self._chronic:
            return
        variance = near.total(near.effect**2 * near_duty * (1 - near_duty))
        variance += of.variance_per_kw * float((power_kw * duty * (1 - duty)).sum())
        allowance = np.where(of.is_voltage, CHRONIC_VOLTAGE_PU, CHRONIC_LINE)
        moved = np.max(self._means, axis=0) + 3 * np.sqrt(variance) + allowance
        self._slack.limit = np.where(chronic, moved, of.limit)


@kernel
def _take_out_near(of: Sensitivities, values: Floats, measured_on: Bits, slack: _Slack) -> None:
    near = of.near
    # A running total and its differences are quicker than a short sum for each constraint.
    total = 0.0
    for entry in range(len(near.device)):
        total += near.effect[entry] * measured_on[near.device[entry]]
        slack.running[entry + 1] = total
    for c in range(len(of.point)):
        pushed = slack.running[near.start[c + 1]] - slack.running[near.start[c]]
        slack.measured[c] = of.sign[c] * values[of.point[c]]
        slack.rest[c] = slack.measured[c] - pushed


@kernel
def _find_room(
    of: Sensitivities,
    on: Bools,
    measured_on: Bools,
    power_kw: Floats,
    reach: Reach,
    steps: Floats,
    far_steps: Floats,
    slack: _Slack,
) -> int:
    change_kw = churn_kw = 0.0
    for d in range(len(on)):
        moved_kw = power_kw[d] * (on[d] != measured_on[d])
        change_kw += moved_kw if on[d] else -moved_kw
        churn_kw += moved_kw
    found = 0
    for c in range(len(steps)):
        per_kw, has_near = of.mean_per_kw[c], slack.near_span[c] > 0
        moved_kw = reach.up_kw if per_kw > 0 else reach.down_kw
        further_kw = (reach.far_up_kw if per_kw > 0 else reach.far_down_kw) - moved_kw
        chance = by_chance(of.variance_per_kw[c] * (moved_kw + churn_kw), of.largest[c])
        slack.step[c] = (1.0 if has_near else _BIAS) * abs(per_kw) * moved_kw + chance
        slack.expected[c] = slack.step[c] + per_kw * change_kw
        room = slack.limit[c] - slack.margin[c] - slack.rest[c] - slack.near_least[c]
        slack.left[c] = room - steps[c] - slack.expected[c]
        slack.capacity[c] = slack.left[c] - max(abs(per_kw) * further_kw, far_steps[c] - steps[c])
    for c in range(len(steps)):
        side = _TOO_HIGH if of.sign[c] > 0 else _TOO_LOW
        found |= side * ((slack.left[c] < 0) & of.is_voltage[c])
        at_risk = (slack.capacity[c] < slack.near_span[c]) & (slack.near_span[c] > 0)
        found |= _UNGROUPED * (at_risk & (not slack.grouped[c]))
    return found


@kernel
def _is_any_negative(values: Floats) -> bool:
    found = False
    for n in range(len(values)):
        found |= values[n] < 0
    return found


@kernel
def _sum_of_changes(effect: Floats, on: Bools, was_on: Bools) -> float:
    total = 0.0
    for d in range(len(on)):
        total += effect[d] * on[d] - effect[d] * was_on[d]
    return total
