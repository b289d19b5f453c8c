"""What earlier passes through the period say about a plan that has not been run.

A blocked device does what it does with no control, and a bounded group what its model does. A
free one is taken to repeat each pass. With s the sensitivity of a constraint to device i, and p
its rating, a change Δm of who is on moves the constraint by

    Σ_i (s_i - s̄) p_i Δm_i

where s̄, the fleet's mean, is the aggregator making up the difference elsewhere.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from feedersafe.arrays import Bools, Floats, Ints
from feedersafe.powerflow.limits import Kind, Limits
from feedersafe.ticks import TICKS_PER_HOUR
from operator_server.offline.mode_count_bound import GroupModel
from operator_server.offline.safety_plan import Group, Side


class Constraint(NamedTuple):
    point: int
    kind: Kind

    @property
    def sign(self) -> int:
        """Whether the point's value breaks it by rising (1) or by falling (-1)."""
        return -1 if self.kind == "undervoltage" else 1

    @property
    def side(self) -> Side:
        return "lower" if self.kind == "overvoltage" else "upper"


@dataclass(frozen=True)
class Pass:
    """One run through the period, sampled every `Foresight.stride` ticks."""

    groups: tuple[Group, ...]
    #: As [samples, devices].
    on: Bools
    #: Each point's extremes over every tick, and one point's samples, as they are judged.
    lowest: Floats
    highest: Floats
    history: Callable[[int], Floats]

    def worst(self, constraint: Constraint, limits: Limits) -> float:
        """How far the constraint was broken; negative if it held."""
        point = constraint.point
        if constraint.sign < 0:
            return float(limits.low[point] - self.lowest[point])
        return float(self.highest[point] - limits.high[point])

    def excess(self, constraint: Constraint, limits: Limits) -> Floats:
        """As `worst`, in each sample. The samples are moved to reach a peak that they missed."""
        values = constraint.sign * self.history(constraint.point)
        return values - float(values.max()) + self.worst(constraint, limits)


@dataclass(frozen=True)
class Foresight:
    """What the paper's operator knows about the coming period on one feeder."""

    limits: Limits
    power_kw: Floats
    #: The change of these points' values per kW more at each device, as [points, devices].
    sensitivities: Callable[[Sequence[int]], Floats]
    uncontrolled: Pass
    #: None where the operator only blocks.
    model: GroupModel | None
    stride: int = 1
    #: Unjudged ticks before the first, which count in a transformer's average.
    lead_in: int = 0
    _runs: dict[Group, Bools] = field(default_factory=dict)
    _bounded: dict[Group, Group | None] = field(default_factory=dict)

    def bounded(self, group: Group) -> Group | None:
        """The group with its tightest bound, if it can keep one."""
        if self.model is not None and group not in self._bounded:
            found = self.model.tightest(group)
            self._bounded[group] = None if found is None else found[0]
            if found is not None:
                self._runs.setdefault(found[0], found[1][:: self.stride])
        return self._bounded.get(group)

    def on(self, group: Group) -> Bools:
        """Which of a group is on, as [samples, members], whatever the aggregator does."""
        if group.bound is None:
            return self.uncontrolled.on[:, list(group.devices)]
        return self._runs[group]

    def learn(self, run: Pass) -> None:
        """What a bounded group did in a pass takes the place of what its model did."""
        for group in run.groups:
            if group.bound is not None:
                self._runs[group] = run.on[:, list(group.devices)]


class Forecast:
    """How far each constraint would be broken in each sample of each pass, under `groups`.

    Constraints are given by their place in `constraints`. `unprotected` shows what a device does
    when free, if no other pass does.
    """

    def __init__(
        self,
        foresight: Foresight,
        constraints: Sequence[Constraint],
        passes: Sequence[Pass],
        unprotected: Pass,
        groups: Iterable[Group],
    ) -> None:
        self.foresight = foresight
        self.constraints = constraints
        signs = np.array([constraint.sign for constraint in constraints])[:, None]
        #: Towards the limit, per kW more at each device, as [constraints, devices].
        self.sensitivity = signs * foresight.sensitivities([c.point for c in constraints])
        made_up = self.sensitivity.mean(axis=1, keepdims=True)
        #: The same for the device's whole rating, less what the aggregator makes up.
        self.weights = ((self.sensitivity - made_up) * foresight.power_kw).astype(np.float32)
        self._averaged = np.array([constraint.kind == "transformer" for constraint in constraints])
        self.passes = len(passes)
        # From here on a row is a sample, one pass after another.
        self._free = np.concatenate(_when_free(passes, unprotected))
        self._on = np.concatenate([run.on for run in passes])
        self.excess = np.array(
            [
                np.concatenate([run.excess(constraint, foresight.limits) for run in passes])
                for constraint in constraints
            ],
            np.float32,
        )
        self.groups = tuple(groups)
        self._move([group for run in passes for group in run.groups], self.groups)

    def adopt(self, groups: Iterable[Group]) -> None:
        groups = tuple(groups)
        self._move(*self._difference(groups))
        self.groups = groups

    def excess_with(self, groups: Iterable[Group], which: Ints) -> Floats:
        """What `excess[which]` would be under other groups."""
        devices, on = self._states(*self._difference(tuple(groups)))
        excess: Floats = self.excess[which] + self._effect(devices, on, which)
        return excess

    def excess_at(self, which: int, devices: Sequence[int], on_share: float) -> Floats:
        """What `excess[which]` would be if these devices drew a steady share of their ratings."""
        change = np.float32(on_share) - self._on[:, list(devices)]
        excess: Floats = self.excess[which] + change @ self.weights[which, list(devices)]
        return excess

    def blocking_effects(self, which: int, devices: Ints, rows: Ints) -> Floats:
        """What blocking each of these free devices would add, as [devices, rows]."""
        blocked = self.foresight.uncontrolled.on
        wanted = np.arange(len(self._on)) if self._averaged[which] else rows
        change: NDArray[Any] = blocked[np.ix_(wanted % len(blocked), devices)].T.astype(np.float32)
        change -= self._free[np.ix_(wanted, devices)].T
        if self._averaged[which]:
            change = self._hourly(change)[:, rows]
        effects: Floats = change * self.weights[which, devices, None]
        return effects

    def _difference(self, groups: Sequence[Group]) -> tuple[list[Group], list[Group]]:
        old, new = set(self.groups), set(groups)
        return [g for g in self.groups if g not in new], [g for g in groups if g not in old]

    def _move(self, gone: Sequence[Group], added: Sequence[Group]) -> None:
        devices, on = self._states(gone, added)
        self.excess += self._effect(devices, on, np.arange(len(self.constraints)))
        self._on[:, devices] = on

    def _states(self, gone: Sequence[Group], added: Sequence[Group]) -> tuple[Ints, Bools]:
        """The devices that a change of groups touches, and their states after it."""
        touched = [device for group in (*gone, *added) for device in group.devices]
        devices = np.unique(np.array(touched, np.int64))
        on = self._free[:, devices]
        for group in added:
            columns = np.searchsorted(devices, group.devices)
            on[:, columns] = np.tile(self.foresight.on(group), (self.passes, 1))
        return devices, on

    def _effect(self, devices: Ints, on: Bools, which: Ints) -> Floats:
        change = on.astype(np.float32) - self._on[:, devices]
        effect: Floats = self.weights[np.ix_(which, devices)] @ change.T
        if (averaged := self._averaged[which]).any():
            effect[averaged] = self._hourly(effect[averaged])
        return effect

    def _hourly(self, change: Floats) -> Floats:
        """The rolling hourly mean of a change that began with the lead-in."""
        stride, by_pass = self.foresight.stride, change.reshape(len(change), self.passes, -1)
        lead_in, window = self.foresight.lead_in // stride, max(TICKS_PER_HOUR // stride, 1)
        sums = np.pad(by_pass, ((0, 0), (0, 0), (lead_in, 0)), "edge").cumsum(axis=2)
        sums[:, :, window:] -= sums[:, :, :-window].copy()
        hourly: Floats = sums[:, :, lead_in:].reshape(change.shape) / window
        return hourly


def _when_free(passes: Sequence[Pass], unprotected: Pass) -> list[Bools]:
    """Each pass, with its held devices doing what they did when they were last seen free."""
    filled = [unprotected.on]
    for run in passes:
        held = [device for group in run.groups for device in group.devices]
        on = run.on.copy()
        on[:, held] = filled[-1][:, held]
        filled.append(on)
    return filled[1:]
