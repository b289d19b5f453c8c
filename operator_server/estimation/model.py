"""The operator's model of its feeder, as the estimator asks things of it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import groupby

import numpy as np

from feedersafe.arrays import Bools, Complexes, FloatRows, Floats, Ints, check_indices
from feedersafe.fleet.reports import Reports
from feedersafe.native import kernel
from feedersafe.powerflow import Measurement, Network
from feedersafe.powerflow.controls import Controls
from feedersafe.powerflow.radial import RadialModel, Sections
from feedersafe.ticks import TICK_S
from operator_server.estimation.history import Positions
from operator_server.estimation.readings import PLAUSIBLE_PU, Node
from operator_server.territory import Territory

# A device's own meter may be across one leg, two phases, or both legs.
_SPANS = np.array([1.0, np.sqrt(3), 2.0])


@dataclass(frozen=True)
class Solution:
    """Ask for powers and primary voltages before the model solves anything else."""

    measurement: Measurement
    meter_kva: Complexes
    network: Network

    def kva(self, place: int | str) -> complex:
        if isinstance(place, str):
            return complex(self._head_kva["ABC".index(place)])
        return complex(
            self.meter_kva[place] if place < len(self.meter_kva) else self.network.line_kva(place)
        )

    @cached_property
    def _head_kva(self) -> Complexes:
        return self.network.head().kva

    def volts(self, node: Node) -> float:
        return abs(self.network.node_volts(*node))


class Model:
    def __init__(self, territory: Territory) -> None:
        feeder = territory.feeder
        self.territory, self.network = territory, Network(feeder)
        self._controls = Controls(feeder.regulators, feeder.capacitors)
        self._placed: Positions | None = None
        self.sections = sections = Sections(feeder, self.network.points)
        homes = np.bincount(territory.device_meters, minlength=len(feeder.meters))
        usual_kva = territory.meter_kva(None, territory.usual_devices_kw)
        self.network.settle(usual_kva)
        exact = self.network.linearise(usual_kva, territory.baseload_power_factor)
        self.radial = RadialModel(sections, exact, np.maximum(homes, 1.0))
        self._usual_pu = exact.base.values[: len(homes)]
        self._meters, self._phases = len(homes), np.array(sections.phases)[sections.meter_phase]
        self._spans_v = np.outer([meter.base_v for meter in feeder.meters], _SPANS)
        # On a split-phase service 208 V is a sag, and no other way to be wired.
        self._spans_v[np.char.str_len(self._phases) == 1, 1] = np.nan
        self.meters_below_node = cache(self._meters_below_node)
        self.meters_below_flow = cache(self._meters_below_flow)
        self.meters_below_point = cache(self._meters_below_point)

    def weakest_meters(self, count: int) -> Ints:
        """Those whose voltage is best worth reading often: the lowest, with their devices on."""
        devices_kw = self.territory.loads.by_meter(np.full(len(self.territory.device_meters), 3.0))
        lowest_pu = self._usual_pu + self.radial.own_per_kw * devices_kw
        return np.argsort(np.where(self._usual_pu > 0.1, lowest_pu, np.inf), kind="stable")[:count]

    def at_rest(self, tick: int, devices_kw: Floats) -> Positions:
        self.network.set_time(self.territory.time_at(tick))
        self.network.settle(self.territory.meter_kva(tick, devices_kw))
        self._placed = None
        return _positions(self.network.taps, self.network.closed)

    def solve(
        self, tick: int, devices_kw: Floats, more_kva: Complexes, shares: dict[Positions, float]
    ) -> Solution:
        """With the controls standing each way for its share of the time."""
        kva = self.territory.meter_kva(tick, devices_kw) + more_kva
        self.network.set_time(self.territory.time_at(tick))
        if len(shares) == 1:
            return Solution(self._solve_at(next(iter(shares)), kva), kva, self.network)
        solved = {at: self._solve_at(at, kva) for at in sorted(shares, key=shares.__getitem__)}
        mean = sum(shares[at] * found.values for at, found in solved.items())
        *_, longest = solved.values()
        return Solution(replace(longest, values=np.asarray(mean)), kva, self.network)

    def _solve_at(self, positions: Positions, kva: Complexes) -> Measurement:
        if positions != self._placed:
            taps = len(self.network.taps)
            self.network.set_controls(positions[:taps], [bool(each) for each in positions[taps:]])
            self._placed = positions
        return self.network.solve(kva)

    def other_kw(self, tick: int) -> Floats:
        """What the model has each meter draw besides its devices."""
        return self.territory.meter_kva(tick, np.zeros(self._meters)).real

    def control_moves(self, sensed: Measurement) -> dict[int, int]:
        """Let a tick pass for the controls. Gives the new position of each that moves."""
        controls = self._controls
        controls.follow(sensed)
        taps, before = controls.taps, _positions(sensed.taps, sensed.closed)
        controls.advance(sensed, TICK_S)
        after = before if controls.taps is taps else _positions(controls.taps, controls.closed)
        return {control: at for control, at in enumerate(after) if at != before[control]}

    def device_voltages(self, reports: Reports) -> Iterator[tuple[int, Ints, Floats]]:
        """For each tick in which devices read any, oldest first: the meters, and the p.u."""
        keys, voltage_pu = np.empty(len(reports), np.int64), np.empty(len(reports))
        meters = self.territory.device_meters
        check_indices(reports.devices, len(meters))
        keys = keys[: _list_voltages(reports, meters, self._spans_v, keys, voltage_pu)]
        # A meter counts once in a tick.
        places = dict(zip(keys.tolist(), voltage_pu.tolist(), strict=False))
        for tick, own in groupby(sorted(places), lambda key: key // self._meters):
            read = list(own)
            yield tick, np.array(read) % self._meters, np.array([places[key] for key in read])

    def _meters_below_node(self, node: Node) -> Ints:
        return self._on_phase(self.sections.of_bus.get(node.bus), node.phase)[0]

    def narrowest_first(self, points: Ints) -> list[int]:
        """The places in `points` of the lines and transformers, by how many meters each feeds."""
        flows = np.flatnonzero(points >= self._meters).tolist()
        return sorted(flows, key=lambda n: len(self.meters_below_point(int(points[n]))[0]))

    def _meters_below_point(self, point: int) -> tuple[Ints, Floats]:
        row = self.radial.row(point)
        # What a load on another phase does to this one is no reason to move it.
        meters = np.flatnonzero(abs(row) > 0.2 * abs(row).max())
        return meters, row[meters]

    def _meters_below_flow(self, place: int | str) -> tuple[Ints, Floats]:
        """The meters whose power passes a place, and the share of each that does."""
        if isinstance(place, str):
            return self._on_phase(1, place)
        if place < self._meters:
            return np.array([place]), np.ones(1)
        section = self.sections.flow_section[place - self._meters]
        return self._on_phase(section, self.network.points.phases[place])

    def _on_phase(self, section: int | None, phase: str) -> tuple[Ints, Floats]:
        meters = self.sections.meters_below(section) if section else np.zeros(0, np.int64)
        meters = meters[np.char.find(self._phases[meters], phase) >= 0]
        return meters, 1 / np.char.str_len(self._phases[meters])


def _positions(taps: Ints, closed: Bools) -> Positions:
    return (*taps.tolist(), *map(int, closed.tolist()))


@kernel
def _list_voltages(
    reports: Reports, device_meters: Ints, spans_v: FloatRows, keys: Ints, voltage_pu: Floats
) -> int:
    """List the plausible ones, each with one number for its tick and meter. Returns how many."""
    count = 0
    for n in range(len(keys)):
        volts, pu = reports.records[n]["voltage_dv"] / 10, math.inf
        meter = device_meters[reports.devices[n]]
        for way in range(spans_v.shape[1] if volts else 0):
            if abs(volts / spans_v[meter, way] - 1) < abs(pu - 1):
                pu = volts / spans_v[meter, way]
        keys[count], voltage_pu[count] = reports.records[n]["tick"] * len(spans_v) + meter, pu
        count += PLAUSIBLE_PU[0] < pu < PLAUSIBLE_PU[1]
    return count
