"""The sensitivities of every voltage and flow to the load at each meter.

A kW at meter m moves the voltage at meter j by what it does to the sections that they share:

    a[j, m] = Σ over sections s above both of volts_per_kw[s, phase of j, phase of m]

and it moves the flows above m, and no others. The coefficients are read from the exact power flow.
"""

import numpy as np

from feedersafe.arrays import FloatRows, Floats, Ints
from feedersafe.native import kernel
from feedersafe.powerflow.linear import Linearisation
from feedersafe.powerflow.radial.sections import Sections
from feedersafe.powerflow.radial.sweep import PhaseMatrices, Sweep


class RadialModel:
    """`probe_kw` is a load at each meter, above 0, in the pattern for which it should be exact."""

    sections: Sections
    #: Across each section, by the phase that is observed and the phase that is loaded.
    volts_per_kw: PhaseMatrices
    #: For each line and transformer point, by the phase that is loaded below it.
    flow_per_kw: FloatRows
    product: Sweep

    def __init__(self, sections: Sections, exact: Linearisation, probe_kw: Floats) -> None:
        self.sections, count = sections, len(sections.phases)
        meters = sections.points.meters.stop
        #: From the grid to each section's lower end.
        self.path_per_kw = np.zeros((len(sections), count, count))
        self.volts_per_kw = np.zeros_like(self.path_per_kw)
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
        _accumulate(sections, self.volts_per_kw, self.path_per_kw)
        #: What a kW at each meter does to its own voltage.
        self.own_per_kw: Floats = self.path_per_kw[own]
        self.product = Sweep(sections, self.volts_per_kw, self.flow_per_kw)
        squares = self.path_per_kw**2 - self.path_per_kw[sections.parent] ** 2
        self._squares = Sweep(sections, squares, self.flow_per_kw**2)

    def apply(self, meter_kw: Floats) -> Floats:
        """The change of every point's value when each meter draws this much more."""
        return self.product(meter_kw)

    def variance(self, meter_kw2: Floats) -> Floats:
        """Of every point's value, if the meters' loads vary independently."""
        return np.maximum(self._squares(meter_kw2), 0)

    def row(self, point: int) -> Floats:
        """The change of one point's value per kW more at each meter."""
        sections, meters = self.sections, self.sections.points.meters.stop
        if point >= meters:
            row = np.zeros(meters)
            below = sections.meters_below(sections.flow_section[point - meters])
            row[below] = self.flow_per_kw[point - meters, sections.meter_phase[below]]
            return row
        shared = np.zeros(len(sections), np.int64)
        _find_shared(sections, sections.meter_section[point], shared)
        seen = sections.meter_phase[point]
        return self.path_per_kw[shared[sections.meter_section], seen, sections.meter_phase]


@kernel
def _accumulate(sections: Sections, across: PhaseMatrices, along: PhaseMatrices) -> None:
    for s in range(1, len(along)):
        for seen in range(along.shape[1]):
            for loaded in range(along.shape[2]):
                above = along[sections.parent[s], seen, loaded]
                along[s, seen, loaded] = above + across[s, seen, loaded]


@kernel
def _find_shared(sections: Sections, section: int, shared: Ints) -> None:
    """For every section, the lowest that is above both it and this one."""
    while section:
        shared[section], section = section, sections.parent[section]
    for s in range(1, len(shared)):
        if not shared[s]:
            shared[s] = shared[sections.parent[s]]
