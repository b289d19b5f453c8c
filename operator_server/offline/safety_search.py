"""Appendix A's loop for one feeder, with the running of passes left to the caller.

A change of plan disturbs what the aggregator does with every other device, so each pass is one
sample of that. A plan is made to fit several passes, and only a new pass proves it.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from feedersafe.arrays import Floats
from operator_server.offline.hindsight import Constraint, Forecast, Foresight, Pass
from operator_server.offline.safety_plan import Group, SafetyPlan
from operator_server.offline.safety_sets import (
    block_nearest,
    contribution_order,
    nearby,
    prune,
    relieve,
    steady,
)

#: A plan is fitted to this many of the latest passes, and to this many constraints.
_PASSES_FITTED = 8
_MAX_WATCHED = 300
#: A constraint that came this near its limit is watched too, lest the plan tip it over.
_NEAR_VOLTAGE_PU = 0.001
_NEAR_LOADING = 0.01
#: Each time that a pass breaks a constraint, its target moves this much further inside the limit,
#: as a share of the root sum of squares of the weights of all but its heaviest devices.
_CUSHION = 0.04
_HEAVIEST = 12
_PRUNING_STRIKES = 0.5
#: A forecast is poor far from its pass. So one try frees at most this share of a clean plan's
#: devices, and half as many after each failure.
_FIRST_CUT = 0.35
#: After this many passes have broken a constraint, the forecast is no longer trusted with it.
_STRIKES = 6
#: From the third pass on, each one widens by this many standard deviations the scatter between
#: passes that a plan must withstand.
_CAUTION_PER_PASS = 0.5
#: Rounds in which one constraint's set may undo another's.
_ROUNDS = 3

_ALL_HELD = (
    "Every device on a feeder is under safety control, as no smaller set was found that keeps its "
    "limits, so the aggregator can use none of them. Lower the amplitude, or use --safety online."
)


class SafetySearch:
    """Give it every pass with `add`. `grown` and `pruned` then offer the next groups to run."""

    #: The last of these blocks every device.
    MAX_GROWING_PASSES = 16

    def __init__(self, foresight: Foresight, unprotected: Pass) -> None:
        self._foresight = foresight
        plain = foresight.uncontrolled
        self._preexisting = set(self._beyond(plain.lowest, plain.highest))
        self._passes: list[Pass] = []
        self._strikes: Counter[Constraint] = Counter()
        #: For each constraint that the forecast failed, how many of its nearest are blocked.
        self._forced: dict[Constraint, int] = {}
        self._pinned: set[int] = set()
        self.add(unprotected)

    def add(self, run: Pass) -> None:
        self._foresight.learn(run)
        self._passes.append(run)
        self._strikes.update(self.broken(run))

    def broken(self, run: Pass) -> list[Constraint]:
        """The constraints that a pass broke, and that hold with no control."""
        return [c for c in self._beyond(run.lowest, run.highest) if c not in self._preexisting]

    def grown(self) -> tuple[Group, ...]:
        """Groups that should relieve the last pass. They are its own if nothing more can."""
        last = self._passes[-1]
        if not (broken := set(self.broken(last))):
            return last.groups
        caution = _CAUTION_PER_PASS * max(len(self._passes) - 2, 0)
        forecast = self._forecast(self._passes[-_PASSES_FITTED:], last.groups, caution)
        targets = _targets(forecast, [self._strikes[c] for c in forecast.constraints])
        stuck = self._relieve_all(forecast, targets)
        prune(forecast, targets, self._pinned)
        if caution:
            steady(forecast, caution)
        unchanged = set(forecast.groups) == set(last.groups)
        failed = [
            which
            for which, constraint in enumerate(forecast.constraints)
            if constraint in broken
            and (unchanged or which in stuck or self._strikes[constraint] > _STRIKES)
        ]
        self._force(forecast, failed)
        return forecast.groups

    def everything(self) -> tuple[Group, ...]:
        """The last resort: every device blocked, which leaves the feeder as with no control."""
        last = self._passes[-1]
        if not (broken := self.broken(last)):
            return last.groups
        point, side = broken[0].point, broken[0].side
        return tuple(Group((d,), point, side) for d in range(len(self._foresight.power_kw)))

    def pruned(self, clean: Pass) -> tuple[Group, ...]:
        """A clean pass's groups, less what neither it nor any pass since has needed."""
        if not clean.groups:
            return ()
        since = next(n for n, run in enumerate(self._passes) if run is clean)
        forecast = self._forecast(self._passes[since:], clean.groups)
        held, failures = len(as_plan(clean.groups).devices), len(self._passes) - since - 1
        cut = math.ceil(_FIRST_CUT * held / 2**failures)
        targets = _targets(forecast, [_PRUNING_STRIKES] * len(forecast.constraints))
        prune(forecast, targets, keep=held - cut)
        return forecast.groups

    def plan(self, run: Pass) -> SafetyPlan:
        """The plan of a pass, with a note on each constraint that it left broken."""
        limits = self._foresight.limits
        notes = tuple(
            f"No safety set was found that relieves the {constraint.kind} limit at "
            f"{limits.points.names[constraint.point]}, which stays broken by "
            f"{run.worst(constraint, limits):.2g} p.u. Lower the amplitude, or use --safety online."
            for constraint in self.broken(run)
        )
        plan = as_plan(run.groups)
        if len(plan.devices) == len(self._foresight.power_kw):
            notes += (_ALL_HELD,)
        return replace(plan, notes=notes)

    def _relieve_all(self, forecast: Forecast, targets: Floats) -> set[int]:
        """Returns the constraints that the forecast finds no way to keep."""
        # The most local go first: they have no choice of devices, and their sets help the others.
        # Among those of about one reach, such as lines in series, the worst goes first.
        reach = [len(nearby(forecast, which)).bit_length() // 2 for which in range(len(targets))]
        order = np.lexsort((-forecast.excess.max(axis=1), reach)).tolist()
        stuck: set[int] = set()
        for _ in range(_ROUNDS):
            for which in order:
                if which in stuck or forecast.excess[which].max() <= targets[which]:
                    continue
                if relieve(forecast, which, targets[which], self._pinned):
                    continue
                targets[which] = 0
                if forecast.excess[which].max() > 0 and not relieve(
                    forecast, which, 0.0, self._pinned
                ):
                    stuck.add(which)
        return stuck

    def _force(self, forecast: Forecast, failed: Sequence[int]) -> None:
        """Grow as the paper does, with no forecast: block ever more of the nearest devices.

        This ends at the whole feeder, which then runs as it does with no control.
        """
        everyone = len(self._foresight.power_kw)
        for which in failed:
            constraint = forecast.constraints[which]
            count, near = self._forced.get(constraint, 0), len(nearby(forecast, which))
            while count < everyone:
                count = _next_count(count, near, everyone)
                groups = block_nearest(forecast, which, count)
                if set(groups) != set(self._passes[-1].groups):
                    forecast.adopt(groups)
                    break
            self._forced[constraint] = count
            self._pinned.update(contribution_order(forecast, which)[:count].tolist())

    def _forecast(
        self, passes: Sequence[Pass], groups: Sequence[Group], caution: float = 0.0
    ) -> Forecast:
        last, limits = self._passes[-1], self._foresight.limits
        owners = {group.point for group in groups}
        watched = {*self._strikes, *self._near(passes, caution)} - self._preexisting
        # Past the limit on their number, constraints wait for a later pass to show them again.
        ranked = sorted(watched, key=lambda c: (c.point not in owners, -last.worst(c, limits), c))
        kept = ranked[: _MAX_WATCHED + len(owners)]
        return Forecast(self._foresight, kept, passes, self._passes[0], groups)

    def _near(self, passes: Sequence[Pass], caution: float) -> list[Constraint]:
        """The constraints that these passes came near, or might have with other luck."""
        limits = self._foresight.limits
        margin = np.full(len(limits.low), _NEAR_LOADING)
        margin[limits.points.meters] = _NEAR_VOLTAGE_PU
        lowest = np.array([run.lowest for run in passes])
        highest = np.array([run.highest for run in passes])
        return self._beyond(
            lowest.min(axis=0) - caution * lowest.std(axis=0) - margin,
            highest.max(axis=0) + caution * highest.std(axis=0) + margin,
        )

    def _beyond(self, lowest: Floats, highest: Floats) -> list[Constraint]:
        limits = self._foresight.limits
        return [
            Constraint(point, limits.kind(point, above))
            for above, broken in ((False, lowest < limits.low), (True, highest > limits.high))
            for point in np.flatnonzero(broken).tolist()
        ]


def as_plan(groups: Sequence[Group]) -> SafetyPlan:
    """The groups, with the devices that are blocked for one constraint joined into one."""
    joined: dict[Group, list[int]] = {}
    for group in groups:
        key = replace(group, devices=()) if group.bound is None else group
        joined.setdefault(key, []).extend(group.devices)
    whole = (replace(key, devices=tuple(sorted(devices))) for key, devices in joined.items())
    return SafetyPlan(tuple(sorted(whole, key=lambda group: (group.point, group.devices))))


def _targets(forecast: Forecast, strikes: Sequence[float]) -> Floats:
    """The excess to aim for: inside the limit, by more where many small devices scatter it."""
    light = np.sort(np.square(forecast.weights), axis=1)[:, :-_HEAVIEST]
    targets: Floats = -_CUSHION * np.array(strikes) * np.sqrt(light.sum(axis=1))
    return targets


def _next_count(count: int, near: int, everyone: int) -> int:
    """A constraint's own devices if they are few; after that an eighth of all, doubling."""
    eighth = -(-everyone // 8)
    if not count and 0 < near < eighth:
        return near
    return min(max(2 * count, eighth), everyone)
