"""A feeder's tree, with nothing on it but its forks and its meters."""

import numpy as np

from feedersafe.arrays import FloatRows, Floats, Ints
from feedersafe.feeder.model import Feeder
from feedersafe.feeder.topology import Topology
from feedersafe.native import kernel
from feedersafe.powerflow.measurement import Points


class Sections:
    """The stretches of a feeder between its forks, each after its parent, and one for each meter.

    Section 0 stands for the grid. A "phase" is a way to be fed, such as `A`, or `BC`.
    """

    parent: Ints
    #: What is below a section follows it directly, and stops before this.
    end: Ints
    meter_section: Ints
    meter_phase: Ints
    #: For each line and transformer point: its section, or 0 if it feeds no meter.
    flow_section: Ints

    def __init__(self, feeder: Feeder, points: Points) -> None:
        topology = Topology(feeder)
        self.points = points
        self.phases = tuple(sorted(set(topology.meter_phases)))
        self.meter_phase = np.array([self.phases.index(p) for p in topology.meter_phases], np.int64)
        self.meter_section = np.zeros(len(feeder.meters), np.int64)
        #: The bus at each section's lower end; empty for a meter's own.
        self.end_bus = [""]
        #: The section of each bus that feeds a meter.
        self.of_bus: dict[str, int] = {}
        self.parent = np.array(self._divide(topology), np.int64)
        branches = [feeder.branches[index] for index in points.branch[points.meters.stop :]]
        self.flow_section = np.array([self.of_bus.get(b.to_bus, 0) for b in branches], np.int64)
        self.end = np.arange(1, len(self) + 1)
        for section in range(len(self) - 1, 0, -1):
            above = self.parent[section]
            self.end[above] = max(self.end[above], self.end[section])
        self.depth = np.zeros(len(self), np.int64)
        for section in range(1, len(self)):
            self.depth[section] = self.depth[self.parent[section]] + 1
        self._meters = np.argsort(self.meter_section, kind="stable")
        self._first = np.searchsorted(self.meter_section[self._meters], np.arange(len(self) + 1))
        # A meter that is cut off from the source is in section 0, and below none.
        self._first[0] = self._first[1]
        #: Whether each section has a meter of each phase below it.
        self.carried = self.totals(np.ones(len(feeder.meters))) > 0
        self.carried[0] = False

    def __len__(self) -> int:
        return len(self.parent)

    def meters_below(self, section: int) -> Ints:
        return self._meters[self._first[section] : self._first[self.end[section]]]

    def totals(self, per_meter: Floats) -> Floats:
        """The sum below each section, as [sections, phases]."""
        totals = np.zeros((len(self), len(self.phases)))
        _add_up(self, per_meter, totals)
        return totals

    def _divide(self, topology: Topology) -> list[int]:
        meters_at: dict[str, list[int]] = {bus: [] for bus in topology.buses}
        for index, meter in enumerate(topology.feeder.meters):
            meters_at.get(meter.bus, []).append(index)
        ways = {bus: len(meters) for bus, meters in meters_at.items()}
        for bus in reversed(topology.buses[1:]):
            ways[topology.parent[bus]] += ways[bus] > 0
        parent = [0]
        for bus in (bus for bus in topology.buses if ways[bus]):
            above = topology.parent.get(bus)
            if above is None or ways[above] > 1:
                parent.append(0 if above is None else self.of_bus[above])
                self.end_bus.append(bus)
            section = self.of_bus[bus] = len(parent) - 1
            self.end_bus[section] = bus if ways[bus] > 1 else ""
            for index in meters_at[bus]:
                if ways[bus] > 1:
                    parent.append(section)
                    self.end_bus.append("")
                self.meter_section[index] = len(parent) - 1
        return parent


@kernel
def _add_up(sections: Sections, per_meter: Floats, totals: FloatRows) -> None:
    for m in range(len(per_meter)):
        totals[sections.meter_section[m], sections.meter_phase[m]] += per_meter[m]
    for s in range(len(totals) - 1, 0, -1):
        for phase in range(totals.shape[1]):
            totals[sections.parent[s], phase] += totals[s, phase]
