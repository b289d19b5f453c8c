"""The reference engine: every solution is OpenDSS's own."""

from copy import copy
from typing import Self

import numpy as np

from feedersafe.arrays import Bools, Complexes, Floats, Ints
from feedersafe.feeder.model import Feeder, Meter
from feedersafe.powerflow.engines.circuit import SOURCE, Circuit, compile_feeder, no_solution
from feedersafe.powerflow.engines.gauges import (
    COLLAPSE_PU,
    SAG_PU,
    Gauges,
    any_below,
    compensation_ohm,
    place_gauges,
)
from feedersafe.powerflow.measurement import Head


class OpenDssEngine:
    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        circuit = compile_feeder(feeder)
        self.gauges = place_gauges(feeder, circuit)
        self._scales = self.gauges.scales(feeder)
        self._compensation_ohm = compensation_ohm(feeder)
        self._timed_kva: Complexes | None = None
        self._loaded: LoadedCircuit | None = LoadedCircuit(feeder, self.gauges, circuit)

    def fresh(self) -> Self:
        twin = copy(self)
        twin._loaded = None
        return twin

    def set_timed_loads(self, kva: Complexes) -> None:
        self._timed_kva = kva

    def forget(self) -> None:
        """Drop the circuit: nothing less clears all that OpenDSS keeps of past solutions."""
        if self._loaded is not None and self._loaded.used:
            self._loaded = None

    def solve(self, meter_kva: Complexes, taps: Ints, closed: Bools) -> Floats:
        feeder = self._feeder
        loaded = self._loaded or LoadedCircuit(feeder, self.gauges, compile_feeder(feeder))
        # A circuit that fails to solve is not kept.
        self._loaded = None
        loaded.move_controls(taps, closed)
        loaded.set_loads(meter_kva)
        loaded.set_timed_loads(self._timed_kva)
        loaded.circuit.solve()
        volts, amps = loaded.circuit.voltages(), loaded.circuit.currents()
        readings = self.gauges.read(volts, amps, self._compensation_ohm) * self._scales
        if any_below(readings[: len(meter_kva)], COLLAPSE_PU):
            raise no_solution(feeder.name)
        self._loaded = loaded
        return readings

    def head(self) -> Head:
        assert self._loaded is not None
        source = self._loaded.circuit.element(SOURCE)
        phases = slice(source.NumPhases())
        volts = source.Voltages().view(np.complex128)[phases]
        return Head(volts, -volts * source.Currents().view(np.complex128)[phases].conj() / 1000)

    def volts(self) -> Complexes:
        assert self._loaded is not None
        return self._loaded.circuit.voltages()

    def line_kva(self, line: int) -> complex:
        assert self._loaded is not None
        circuit, row = self._loaded.circuit, self.gauges.line_rows[line]
        volts = circuit.voltages()[circuit.row_nodes[row]]
        return complex(volts * circuit.currents()[row].conjugate() / 1000)


class LoadedCircuit:
    """A circuit with a load at each meter, which is told only what has changed."""

    def __init__(self, feeder: Feeder, gauges: Gauges, circuit: Circuit) -> None:
        self._feeder, self.circuit = feeder, circuit
        circuit.scale_impedances(feeder.impedance_scale)
        self._first_load: int = circuit.dss.Loads.Count() + 1
        for index, volts in enumerate(gauges.load_v(feeder).tolist()):
            circuit.run(meter_load(f"meter_{index}", feeder.meters[index], 0j, SAG_PU * volts))
        self._kva = np.zeros(len(feeder.meters), np.complex128)
        self._timed_kva: Complexes | None = None
        self._taps: list[int] = []
        self._closed: list[bool] = []
        self.used = False

    def move_controls(self, taps: Ints, closed: Bools) -> None:
        for index, regulator in enumerate(self._feeder.regulators):
            if not self.used or taps[index] != self._taps[index]:
                self.circuit.set_tap(regulator, taps[index])
        for index, capacitor in enumerate(self._feeder.capacitors):
            if not self.used or closed[index] != self._closed[index]:
                self.circuit.set_switch(capacitor, closed[index])
        self._taps, self._closed, self.used = taps.tolist(), closed.tolist(), True

    def set_loads(self, meter_kva: Complexes) -> None:
        library = self.circuit.dss.dss_lib
        changed = np.flatnonzero(meter_kva != self._kva)
        for index, kva in zip(changed.tolist(), meter_kva[changed].tolist(), strict=True):
            library.Loads_Set_idx(self._first_load + index)
            library.Loads_Set_kW(kva.real)
            library.Loads_Set_kvar(kva.imag)
        self._kva[:] = meter_kva

    def set_timed_loads(self, kva: Complexes | None) -> None:
        if kva is None or kva is self._timed_kva:
            return
        loads, self._timed_kva = self.circuit.dss.Loads, kva
        for name, own in zip(self._feeder.timed_loads, kva.tolist(), strict=True):
            loads.Name(name)
            loads.kW(own.real)
            loads.kvar(own.imag)


def meter_load(name: str, meter: Meter, kva: complex, sag_v: float) -> str:
    """The command for a load that keeps its power down to `sag_v`, and its impedance below."""
    nominal_v = meter.base_v * len(meter.nodes)
    ends = meter.nodes if len(meter.nodes) > 1 else (*meter.nodes, meter.neutral)
    return (
        f"new Load.feedersafe_{name} bus1={meter.bus}.{'.'.join(map(str, ends))} phases=1 "
        f"conn={'wye' if len(meter.nodes) == 1 else 'delta'} kv={nominal_v / 1000} "
        f"kw={kva.real} kvar={kva.imag} model=1 status=fixed "
        f"vlowpu=0 vminpu={sag_v / nominal_v} vmaxpu=10"
    )
