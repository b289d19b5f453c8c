"""The operator's model of its feeder, as the estimator asks things of it."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from feedersafe.arrays import Bools, Complexes, Floats, Ints
from feedersafe.powerflow import Measurement, Network
from feedersafe.powerflow.controls import Controls
from feedersafe.powerflow.radial import RadialModel
from feedersafe.powerflow.sections import Sections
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
        #: What a kW at each meter does to its own voltage.
        self.own_per_kw = self.radial.own_per_kw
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
        kva = self.territory.meter_kva(tick, devices_kw) + more_kva
        self.network.set_time(self.territory.time_at(tick))
        solved = {
            each: self._solve_at(each, kva) for each in sorted(shares, key=shares.__getitem__)
        }
        *others, longest = solved.values()
        if others:
            mean = sum(shares[each] * found.values for each, found in solved.items())
            longest = replace(longest, values=np.asarray(mean))
        return Solution(longest, kva, self.network)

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
        controls, before = self._controls, _positions(sensed.taps, sensed.closed)
        if _positions(controls.taps, controls.closed) != before:
            controls.set(sensed.taps, sensed.closed)
        controls.advance(sensed, TICK_S)
        after = _positions(controls.taps, controls.closed)
        return {control: at for control, at in enumerate(after) if at != before[control]}

    def per_unit(self, meters: Ints, volts: Floats) -> Floats:
        ways = volts[:, None] / self._spans_v[meters]
        return ways[np.arange(len(ways)), np.fmin(abs(ways - 1), np.inf).argmin(axis=1)]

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
