"""The operator's model of its feeder, as the estimator asks things of it."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from feedersafe.arrays import Bools, Complexes, Floats, Ints
from feedersafe.feeder.topology import Topology
from feedersafe.powerflow import Measurement, Network
from feedersafe.powerflow.controls import Controls
from feedersafe.powerflow.radial import RadialModel, Sections
from feedersafe.ticks import TICK_S
from operator_server.estimation.history import Positions
from operator_server.estimation.readings import Node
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
            return complex(self.network.head().kva["ABC".index(place)])
        return complex(
            self.meter_kva[place] if place < len(self.meter_kva) else self.network.line_kva(place)
        )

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
        #: What a kW at each meter does to its own voltage.
        self.own_per_kw = self.radial.own_per_kw
        self._usual_pu = exact.base.values[: len(homes)]
        self._base_v = np.array([meter.base_v for meter in feeder.meters])
        self._phases = np.array(Topology(feeder).meter_phases)
        self.meters_below_flow = cache(self._meters_below_flow)
        self.meters_below_point = cache(self._meters_below_point)

    def weakest_meters(self, count: int) -> Ints:
        """Those whose voltage is best worth reading often: the lowest, with their devices on."""
        devices_kw = self.territory.loads.by_meter(np.full(len(self.territory.device_meters), 3.0))
        lowest_pu = self._usual_pu + self.own_per_kw * devices_kw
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
        kva, regulators = (
            self.territory.meter_kva(tick, devices_kw) + more_kva,
            len(self.network.taps),
        )
        self.network.set_time(self.territory.time_at(tick))
        values = np.zeros(len(self.network.points.names))
        for positions in sorted(shares, key=shares.__getitem__):
            if positions != self._placed:
                closed = [bool(each) for each in positions[regulators:]]
                self.network.set_controls(positions[:regulators], closed)
                self._placed = positions
            solved = self.network.solve(kva)
            values += shares[positions] * solved.values
        return Solution(replace(solved, values=values), kva, self.network)

    def other_kw(self, tick: int) -> Floats:
        """What the model has each meter draw besides its devices."""
        return self.territory.meter_kva(tick, np.zeros(len(self._base_v))).real

    def control_moves(self, sensed: Measurement) -> dict[int, int]:
        """Let a tick pass for the controls. Gives the new position of each that moves."""
        controls, before = self._controls, _positions(sensed.taps, sensed.closed)
        if _positions(controls.taps, controls.closed) != before:
            controls.set(sensed.taps, sensed.closed)
        controls.advance(sensed, TICK_S)
        after = _positions(controls.taps, controls.closed)
        return {control: at for control, at in enumerate(after) if at != before[control]}

    def per_unit(self, meters: Ints, volts: Floats) -> Floats:
        ways = volts[:, None] / (self._base_v[meters, None] * _SPANS)
        # On a split-phase service 208 V is a sag, and no other way to be wired.
        ways[np.char.str_len(self._phases[meters]) == 1, 1] = np.inf
        return np.take_along_axis(ways, abs(ways - 1).argmin(axis=1)[:, None], axis=1)[:, 0]

    def meters_below_node(self, node: Node) -> Ints:
        section = self.sections.of_bus.get(node.bus)
        return self._on_phase(section, node.phase)[0]

    def narrowest_first(self, points: Ints) -> list[int]:
        """The places in `points` of the lines and transformers, by how many meters each feeds."""
        flows = np.flatnonzero(points >= len(self._base_v)).tolist()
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
        if place < len(self._base_v):
            return np.array([place]), np.ones(1)
        section = self.sections.flow_section[place - len(self._base_v)]
        return self._on_phase(section, self.network.points.phases[place])

    def _on_phase(self, section: int | None, phase: str) -> tuple[Ints, Floats]:
        meters = self.sections.meters_below(section) if section else np.zeros(0, np.int64)
        meters = meters[np.char.find(self._phases[meters], phase) >= 0]
        return meters, 1 / np.char.str_len(self._phases[meters])


def _positions(taps: Ints, closed: Bools) -> Positions:
    return (*taps.tolist(), *map(int, closed.tolist()))
