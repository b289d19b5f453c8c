"""The feeder's voltage and line limits, each written as `sign × value ≤ limit`.

In order: every meter's lower limit, every meter's upper limit, then every line conductor's rating.
"""

import numpy as np

from feedersafe.arrays import Bools, Floats, Indices, Ints
from feedersafe.powerflow.limits import Limits
from feedersafe.powerflow.radial import RadialModel
from operator_server.online.groups import Groups
from operator_server.online.tuning import Tuning


class Constraints:
    model: RadialModel
    #: Where each device's load enters a sweep.
    inlets: Indices
    point: Ints
    sign: Floats
    limit: Floats
    reserve: Floats
    margin: Floats
    #: Starts harm it. Stops harm an upper voltage limit, and a line whose flow is reversed.
    to_on: Bools
    is_voltage: Bools
    #: The limits that a few homes dominate.
    local: Indices

    def __init__(
        self, model: RadialModel, limits: Limits, device_meters: Ints, tuning: Tuning
    ) -> None:
        self.model, self.device_meters, self._tuning = model, device_meters, tuning
        self.inlets = model.product.inlet[device_meters]
        meters, lines = limits.points.meters.stop, limits.points.lines
        counts = meters, meters, lines.stop - lines.start
        self.point = np.concatenate([np.arange(meters), np.arange(lines.stop)])
        self.sign = np.repeat([-1.0, 1.0, 1.0], counts)
        self.is_voltage = self.point < meters
        self.limit = np.concatenate([-limits.low[:meters], limits.high[: lines.stop]])
        self.reserve = np.where(self.is_voltage, tuning.voltage_reserve_pu, tuning.line_reserve)
        self.margin = np.where(self.is_voltage, tuning.voltage_margin_pu, tuning.line_margin)
        self.to_on = self.effect(np.ones(len(device_meters))) >= 0
        self._by_meter: list[list[int]] = [[] for _ in range(meters)]
        for device, meter in enumerate(device_meters.tolist()):
            self._by_meter[meter].append(device)
        sections = model.sections
        #: Where each limit is: its section, and the phase that loads it most.
        self.section = np.r_[sections.meter_section, sections.flow_section][self.point]
        self.phase = np.r_[sections.meter_phase, abs(model.flow_per_kw).argmax(axis=1)][self.point]
        self._homes = sections.totals(self.by_meter(np.ones(len(device_meters)))).sum(axis=1)
        nearest = sections.meter_section
        while (empty := (self._homes[nearest] == 0) & (nearest > 0)).any():
            nearest = np.where(empty, sections.parent[nearest], nearest)
        volts = model.path_per_kw[nearest, sections.meter_phase, sections.meter_phase]
        flows = abs(model.flow_per_kw).max(axis=1, initial=0) * (
            self._homes[sections.flow_section] > 0
        )
        #: The most that a kW of any device adds to each limit.
        self.largest_per_kw = np.concatenate([abs(volts), flows])[self.point]
        #: The devices, from those whose load the feeder feels least.
        self.weakest_first = np.argsort(abs(volts)[device_meters], kind="stable")
        #: `neighbours` are those homes.
        self.local, self.neighbours = self._find_neighbours()

    def signed(self, values: Floats) -> Floats:
        return self.sign * values[self.point]

    def by_meter(self, per_device: Floats) -> Floats:
        meters = len(self.model.sections.meter_section)
        return np.bincount(self.device_meters, per_device, meters).astype(float, copy=False)

    def effect(self, device_kw: Floats) -> Floats:
        """What each limit's value gains when the devices draw this much more."""
        return self.signed(self.model.apply(self.by_meter(device_kw)))

    def distant(self, device_kw: Floats) -> Floats:
        """The size of `effect`, less what each limit's neighbours do."""
        size = abs(self.effect(device_kw))
        size[self.local] -= self.neighbours.total(device_kw)
        return np.maximum(size, 0)

    def everyone(self, constraint: int) -> Groups:
        """All the devices that load one limit, as a group."""
        point, to_on = self.point[constraint : constraint + 1], self.to_on[constraint]
        row = self.model.row(point[0])[self.device_meters] * self.sign[constraint]
        row = row if to_on else -row
        devices = np.flatnonzero(row > 0)
        return Groups(point, np.array([to_on]), [(devices, row[devices])], len(row))

    def below(self, point: int) -> tuple[Ints, Floats]:
        """The devices that a line or a transformer feeds, and what a kW of each adds to it."""
        sections = self.model.sections
        flow = point - len(sections.meter_section)
        section = sections.flow_section[flow]
        meters = sections.meters_below(section).tolist() if section else []
        devices = np.array([d for meter in meters for d in self._by_meter[meter]], np.int64)
        phases = sections.meter_phase[self.device_meters[devices]]
        return devices, abs(self.model.flow_per_kw[flow, phases])

    def _find_neighbours(self) -> tuple[Indices, Groups]:
        sections, most = self.model.sections, self._tuning.most_neighbours
        meters = len(sections.meter_section)
        homes = self._homes
        at_meters = [self._near_meter(meter, homes) for meter in range(meters)]
        rows = {k: row for k, row in enumerate(at_meters * 2) if len(row[0])}
        for k in range(2 * meters, len(self.point)):
            if 0 < homes[sections.flow_section[k - 2 * meters]] <= most:
                rows[k] = self.below(self.point[k])
        local = np.array(list(rows), np.uint32)
        return local, Groups(
            self.point[local], self.to_on[local], list(rows.values()), len(self.device_meters)
        )

    def _near_meter(self, meter: int, homes: Floats) -> tuple[Ints, Floats]:
        sections, tuning = self.model.sections, self._tuning
        section, phase = sections.meter_section[meter], sections.meter_phase[meter]
        path_per_kw = self.model.path_per_kw[:, phase, phase]
        least = tuning.neighbour_share * -path_per_kw[section]
        found = dict.fromkeys(self._by_meter[meter], -path_per_kw[section])
        while (section := sections.parent[section]) and homes[section] <= tuning.most_neighbours:
            if (shared := -path_per_kw[section]) < least:
                break
            for other in sections.meters_below(section).tolist():
                if sections.meter_phase[other] == phase:
                    found = dict.fromkeys(self._by_meter[other], shared) | found
        return np.array(list(found), np.int64), np.array(list(found.values()))
