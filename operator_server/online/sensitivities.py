"""What each device does to each voltage and current limit, from the feeder model."""

from dataclasses import dataclass

import numpy as np

from feedersafe.arrays import Bools, Floats, Ints
from feedersafe.limits import Limits
from feedersafe.powerflow.linear import Linearisation

#: A device is near a point if a kW there does this share of what it does at the worst place,
NEAR_SHARE = 0.3
#: and no more than this many do. A point that more devices share has none near.
MAX_NEAR = 24
# A point is watched if it would pass its limit under this many times all the fleet could add.
_WATCH_FACTOR = 1.3
_HAIR = 0.05
_CHUNK_NUMBERS = 250_000
_KEPT_NUMBERS = 10_000_000


@dataclass(frozen=True)
class Near:
    """The few devices that dominate each constraint, as one list in the constraints' order."""

    constraint: Ints
    device: Ints
    #: What the device's running adds to the constraint's value.
    effect: Floats
    #: Where each constraint's entries start, and where the last ends.
    start: Ints

    def total(self, per_entry: Floats) -> Floats:
        sums = np.bincount(self.constraint, per_entry, len(self.start) - 1)
        return sums.astype(np.float64, copy=False)


class Sensitivities:
    """The constraints worth watching, each written as `sign × value ≤ limit`.

    Memory stays linear in the feeder's size: for the many distant devices only sums are kept, and a
    constraint's whole row is worked out when it is first needed.
    """

    point: Ints
    sign: Floats
    is_voltage: Bools
    near: Near
    #: For a kW of the fleet picked at random among distant devices: the mean and the variance of
    #: what it adds. Then the most that one of them adds.
    mean_per_kw: Floats
    variance_per_kw: Floats
    largest: Floats

    def __init__(
        self,
        model: Linearisation,
        limits: Limits,
        values: Floats,
        device_meters: Ints,
        power_kw: Floats,
    ) -> None:
        self._model, self._meters, self._power_kw = model, device_meters, power_kw.copy()
        self._effects: dict[int, Floats] = {}
        self._covers: dict[tuple[int, int], bool] = {}
        self.steps = model.control_steps()
        self._meter_count = limits.points.meters.stop
        meter_kw = np.bincount(device_meters, power_kw, self._meter_count).astype(float)
        swing = abs(model.apply(meter_kw)) + abs(self.steps.values).sum(axis=0)
        instant = np.arange(len(values)) < limits.points.lines.stop
        # A meter cut off from the source has no voltage to guard.
        above = instant & (values + _WATCH_FACTOR * swing > limits.high)
        below = instant & (values - _WATCH_FACTOR * swing < limits.low) & (values > 0.1)
        self.watched: Bools = above | below | ~instant
        self.point = np.concatenate([above.nonzero()[0], below.nonzero()[0]])
        self.sign = np.repeat([1.0, -1.0], [above.sum(), below.sum()])
        self.limit = np.concatenate([limits.high[above], -limits.low[below]])
        self.is_voltage = self.point < limits.points.meters.stop
        #: What a control senses, per kW more of the whole fleet.
        self.sensed_per_kw = model.control_rows() @ meter_kw / max(meter_kw.sum(), 1e-9)
        self._summarise(meter_kw)

    def __len__(self) -> int:
        return len(self.point)

    def distant_effects(self, constraint: int) -> Floats:
        """What each device's running adds to the value, with 0 for the near ones."""
        if constraint not in self._effects:
            if len(self._effects) * len(self._meters) > _KEPT_NUMBERS:
                self._effects.clear()
            row = self.sign[constraint] * self._model.rows([self.point[constraint]])[0]
            effect = self._effects[constraint] = row[self._meters] * self._power_kw
            effect[self.near.device[self.entries(constraint)]] = 0
        return self._effects[constraint]

    def effect_of(self, devices: Ints) -> Floats:
        """What these devices' running adds to every constraint."""
        meter_kw = np.bincount(self._meters[devices], self._power_kw[devices], self._meter_count)
        return self.sign * self._model.apply(meter_kw.astype(np.float64))[self.point]

    def covers(self, one: int, other: int) -> bool:
        """Whether distant devices do to `other` what they do to `one`, or less, but for a hair."""
        if (one, other) not in self._covers:
            first, second = self.distant_effects(one), self.distant_effects(other)
            beyond = (second - first) * np.sign(second.sum())
            alike = (
                first.sum() * second.sum() > 0 and self.is_voltage[one] == self.is_voltage[other]
            )
            self._covers[one, other] = alike and beyond.max() <= _HAIR * self.largest[other]
        return self._covers[one, other]

    def entries(self, constraint: int) -> slice:
        return slice(self.near.start[constraint], self.near.start[constraint + 1])

    def _summarise(self, meter_kw: Floats) -> None:
        power_kw, meters = self._power_kw, self._meters
        count = np.bincount(meters, minlength=len(meter_kw))
        squares = np.bincount(meters, power_kw**2, len(meter_kw))
        points, of_point = np.unique(self.point, return_inverse=True)
        mean, variance, largest = np.zeros((3, len(points)))
        by_meter = np.split(np.argsort(meters, kind="stable"), np.cumsum(count)[:-1])
        near: list[tuple[Ints, Floats]] = []
        size = max(_CHUNK_NUMBERS // len(meter_kw), 1)
        for first in range(0, len(points), size):
            chunk = slice(first, first + size)
            rows = self._model.rows(points[chunk]) * (count > 0)
            strongest = np.take_along_axis(rows, abs(rows).argmax(axis=1)[:, None], axis=1)
            is_near = (rows * strongest >= NEAR_SHARE * strongest**2) & (rows != 0)
            is_near &= (is_near @ count <= MAX_NEAR)[:, None]
            for row, chosen in zip(rows, is_near, strict=True):
                devices = np.concatenate([meters[:0], *(by_meter[m] for m in chosen.nonzero()[0])])
                near.append((devices, row[meters[devices]] * power_kw[devices]))
            rows[is_near] = 0
            mean[chunk], variance[chunk] = rows @ meter_kw, rows**2 @ squares
            largest[chunk] = abs(rows).max(axis=1) * power_kw.max()
        total_kw = max(meter_kw.sum(), 1e-9)
        self.mean_per_kw = self.sign * mean[of_point] / total_kw
        self.variance_per_kw = variance[of_point] / total_kw
        self.largest = largest[of_point]
        sizes = np.array([len(near[p][0]) for p in of_point], np.int64)
        constraint = np.repeat(np.arange(len(self)), sizes)
        effects = np.concatenate([np.zeros(0), *(near[p][1] for p in of_point)])
        self.near = Near(
            constraint=constraint,
            device=np.concatenate([meters[:0], *(near[p][0] for p in of_point)]),
            effect=effects * self.sign[constraint],
            start=np.concatenate([[0], np.cumsum(sizes)]),
        )
