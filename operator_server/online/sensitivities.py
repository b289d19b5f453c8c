"""What each device does to each voltage and current limit, from the feeder model."""

from dataclasses import dataclass

import numpy as np

from feedersafe.arrays import Bools, FloatRows, Floats, IntRows, Ints
from feedersafe.native import kernel
from feedersafe.powerflow.limits import Limits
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
        points, of_point = np.unique(self.point, return_inverse=True)
        sums = _RowSums(len(points), self._meters, self._power_kw, meter_kw)
        size = max(_CHUNK_NUMBERS // len(meter_kw), 1)
        for first in range(0, len(points), size):
            _sum_rows(self._model.rows(points[first : first + size]), first, sums)
        total_kw = max(meter_kw.sum(), 1e-9)
        self.mean_per_kw = self.sign * sums.mean[of_point] / total_kw
        self.variance_per_kw = sums.variance[of_point] / total_kw
        self.largest = sums.largest[of_point] * self._power_kw.max()
        constraint, place = (sums.near_device[of_point] >= 0).nonzero()
        device = sums.near_device[of_point[constraint], place]
        per_kw = sums.near_per_kw[of_point[constraint], place]
        self.near = Near(
            constraint=np.ascontiguousarray(constraint),
            device=device,
            effect=per_kw * self._power_kw[device] * self.sign[constraint],
            start=constraint.searchsorted(np.arange(len(self) + 1)),
        )


class _RowSums:
    """What is kept of each point's row, and the fleet by meter that it is weighed with."""

    #: The devices in the order of their meters, and where each meter's start.
    devices: Ints
    start: Ints
    meter_kw: Floats
    square_kw: Floats
    #: Per point, over the distant meters.
    mean: Floats
    variance: Floats
    largest: Floats
    #: Per point: its near devices, followed by -1, and what a kW does at each.
    near_device: IntRows
    near_per_kw: FloatRows

    def __init__(self, points: int, meters: Ints, power_kw: Floats, meter_kw: Floats) -> None:
        self.devices = np.argsort(meters, kind="stable")
        self.start = meters[self.devices].searchsorted(np.arange(len(meter_kw) + 1))
        self.meter_kw = meter_kw
        self.square_kw = np.bincount(meters, power_kw**2, len(meter_kw)).astype(float)
        self.mean, self.variance, self.largest = np.zeros((3, points))
        self.near_device = np.full((points, MAX_NEAR), -1)
        self.near_per_kw = np.zeros((points, MAX_NEAR))


@kernel
def _sum_rows(rows: FloatRows, first: int, sums: _RowSums) -> None:
    for n in range(rows.shape[0]):
        for m in range(rows.shape[1]):
            rows[n, m] = rows[n, m] if sums.start[m + 1] > sums.start[m] else 0.0
        _move_out_near(rows, n, first + n, sums)
        mean = variance = largest = 0.0
        for m in range(rows.shape[1]):
            mean += rows[n, m] * sums.meter_kw[m]
            variance += rows[n, m] ** 2 * sums.square_kw[m]
            largest = max(largest, abs(rows[n, m]))
        sums.mean[first + n], sums.variance[first + n] = mean, variance
        sums.largest[first + n] = largest


def _move_out_near(rows: FloatRows, n: int, point: int, sums: _RowSums) -> None:
    """List the point's near devices, and leave 0 in their meters' places in the row."""
    strongest = 0.0
    for m in range(rows.shape[1]):
        if abs(rows[n, m]) > abs(strongest):
            strongest = rows[n, m]
    least, count = NEAR_SHARE * strongest**2, 0
    for m in range(rows.shape[1]):
        count += (rows[n, m] * strongest >= least) * (sums.start[m + 1] - sums.start[m])
    if count > MAX_NEAR or strongest == 0:
        return
    place = 0
    for m in range(rows.shape[1]):
        if rows[n, m] * strongest >= least:
            for entry in range(sums.start[m], sums.start[m + 1]):
                sums.near_device[point, place] = sums.devices[entry]
                sums.near_per_kw[point, place] = rows[n, m]
                place += 1
            rows[n, m] = 0.0
