"""A feeder's sensitivities, kept on its tree so that their size and cost are linear in its own.

A kW at meter m moves the voltage at meter j by what it does to the sections that they share:

    a[j, m] = Σ over sections s above both of volts_per_kw[s, phase of j, phase of m]

and it moves the flows above m, and no others. The coefficients are read from the exact power flow.
"""

from typing import Annotated

import numpy as np

from feedersafe.arrays import FloatRows, Floats, Ints
from feedersafe.feeder.model import Feeder
from feedersafe.feeder.topology import Topology
from feedersafe.powerflow.linear import Linearisation
from feedersafe.powerflow.measurement import Points

PhaseMatrices = Annotated[Floats, 3]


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
        before = np.zeros((len(self) + 1, len(self.phases)))
        np.add.at(before, (self.meter_section + 1, self.meter_phase), per_meter)
        before = before.cumsum(axis=0)
        return before[self.end] - before[:-1]

    def along_paths(self, per_section: Floats) -> Floats:
        """For each section, the sum over those from the source down to it."""
        steps = np.concatenate([per_section, np.zeros_like(per_section[:1])])
        np.subtract.at(steps, self.end, per_section)
        return steps[:-1].cumsum(axis=0)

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


class RadialModel:
    """`probe_kw` is a load at each meter, above 0, in the pattern for which it should be exact."""

    sections: Sections
    #: Across each section, by the phase that is observed and the phase that is loaded.
    volts_per_kw: PhaseMatrices
    #: For each line and transformer point, by the phase that is loaded below it.
    flow_per_kw: FloatRows

    def __init__(self, sections: Sections, exact: Linearisation, probe_kw: Floats) -> None:
        self.sections, count = sections, len(sections.phases)
        meters = sections.points.meters.stop
        self.volts_per_kw = np.zeros((len(sections), count, count))
        self.flow_per_kw = np.zeros((len(sections.flow_section), count))
        through_kw = sections.totals(probe_kw)
        per_kw = np.divide(1, through_kw, out=np.zeros_like(through_kw), where=through_kw > 0)
        per_kw[0] = 0
        forks = [section for section, bus in enumerate(sections.end_bus) if bus]
        gauge = exact.bus_gauge([sections.end_bus[fork] for fork in forks], sections.phases)
        leaves, base_pu = sections.meter_section, np.maximum(exact.base.values[:meters], 0.1)

        def probe(meter_kw: Floats) -> tuple[Floats, Floats]:
            """The relative change of voltage across each section, and the change of each flow."""
            changes, level = exact.apply(meter_kw), np.zeros((len(sections), count))
            level[forks] = gauge()
            level[leaves, sections.meter_phase] = changes[:meters] / base_pu
            return (level - level[sections.parent]) * (through_kw > 0), changes[meters:]

        for phase in range(count):
            across, flows = probe(probe_kw * (sections.meter_phase == phase))
            self.volts_per_kw[:, :, phase] = across * per_kw[:, phase, None]
            self.flow_per_kw[:, phase] = flows * per_kw[sections.flow_section, phase]
        # Under a whole phase's load, a meter's own section also drops more because the voltage that
        # it is fed has fallen. Loads of alternate sign leave that voltage as it is.
        signs = np.empty(meters)
        signs[np.lexsort((leaves, sections.meter_phase))] = (-1.0) ** np.arange(meters)
        own = leaves, sections.meter_phase, sections.meter_phase
        self.volts_per_kw[own] = probe(signs)[0][own[:2]] * signs
        self.volts_per_kw[0] = 0
        #: From the grid to each section's lower end.
        self.path_per_kw = sections.along_paths(self.volts_per_kw)
        #: What a kW at each meter does to its own voltage.
        self.own_per_kw: Floats = self.path_per_kw[own]

    def apply(self, meter_kw: Floats) -> Floats:
        """The change of every point's value when each meter draws this much more."""
        return self._product(self.volts_per_kw, self.flow_per_kw, meter_kw)

    def variance(self, meter_kw2: Floats) -> Floats:
        """Of every point's value, if the meters' loads vary independently."""
        squares = self.path_per_kw**2 - self.path_per_kw[self.sections.parent] ** 2
        return np.maximum(self._product(squares, self.flow_per_kw**2, meter_kw2), 0)

    def row(self, point: int) -> Floats:
        """The change of one point's value per kW more at each meter."""
        sections, meters = self.sections, self.sections.points.meters.stop
        if point >= meters:
            row = np.zeros(meters)
            below = sections.meters_below(sections.flow_section[point - meters])
            row[below] = self.flow_per_kw[point - meters, sections.meter_phase[below]]
            return row
        own = sections.meter_section[point]
        above = (np.arange(len(sections)) <= own) & (own < sections.end)
        shared = self.volts_per_kw[:, sections.meter_phase[point]] * above[:, None]
        return sections.along_paths(shared)[sections.meter_section, sections.meter_phase]

    def _product(self, volts: PhaseMatrices, flows: FloatRows, meter_kw: Floats) -> Floats:
        """The loads are added up towards the source, and then the voltages down from it."""
        sections = self.sections
        if meter_kw.shape != sections.meter_section.shape:
            raise ValueError(f"expected {len(sections.meter_section)} loads, got {meter_kw.shape}")
        through_kw = sections.totals(meter_kw)
        through_kw[0] = 0
        levels = sections.along_paths(np.einsum("sql,sl->sq", volts, through_kw))
        in_flows = (flows * through_kw[sections.flow_section]).sum(axis=1)
        return np.concatenate([levels[sections.meter_section, sections.meter_phase], in_flows])
