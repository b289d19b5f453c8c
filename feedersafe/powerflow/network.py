"""A feeder that can be solved and stepped through time."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from typing import Literal, Protocol, Self

import numpy as np

from feedersafe.arrays import Bools, Complexes, Floats, Ints
from feedersafe.errors import InputError
from feedersafe.feeder.model import Capacitor, Feeder
from feedersafe.feeder.profiles import Timetable
from feedersafe.powerflow.controls import Controls
from feedersafe.powerflow.engines.fast import FastEngine, prepare
from feedersafe.powerflow.engines.gauges import Gauges
from feedersafe.powerflow.engines.opendss import OpenDssEngine
from feedersafe.powerflow.linear import Linearisation
from feedersafe.powerflow.measurement import Head, Measurement, Points, from_readings

EngineName = Literal["fast", "opendss"]


class _Engine(Protocol):
    gauges: Gauges

    def solve(self, meter_kva: Complexes, taps: Ints, closed: Bools) -> Floats:
        """Every reading, in the order of `Gauges` and the units of `Measurement`."""

    def head(self) -> Head: ...

    def set_timed_loads(self, kva: Complexes) -> None:
        """The power of each of `Feeder.timed_loads`. A fresh engine keeps it."""

    def volts(self) -> Complexes:
        """Per node, in the latest solution."""

    def line_kva(self, line: int) -> complex: ...

    def forget(self) -> None:
        """Make the next solution independent of the earlier ones, to the last bit."""

    def fresh(self) -> Self:
        """An independent engine that has solved nothing."""


class Network:
    """A feeder's power flow, with the state of its regulators and capacitors.

    Loads are given per meter, in kW + j kvar, and keep their power down to `gauges.SAG_PU`. A
    load that the feeder cannot carry raises `PowerFlowError`.
    """

    def __init__(self, feeder: Feeder, engine: EngineName = "fast") -> None:
        if engine not in ("fast", "opendss"):
            raise InputError(f"unknown engine {engine!r}; use fast or opendss")
        self.feeder = feeder
        #: The engine in use, and why if it is not the one asked for.
        self.engine: EngineName = engine
        self.notes: tuple[str, ...] = ()
        if engine == "fast" and (unsupported := self._compiled.unsupported):
            self.engine = "opendss"
            self.notes = (_fallback_note(unsupported),)
        self._engine: _Engine = (
            self._compiled.fresh() if self.engine == "fast" else OpenDssEngine(feeder)
        )
        self._controls = Controls(feeder.regulators, feeder.capacitors)
        self._sensed: Measurement | None = None
        self._timetable = Timetable(list(feeder.timed_loads.values()))
        self._timed_kva = self._timetable.at(None)

    @cached_property
    def points(self) -> Points:
        return self._engine.gauges.points(self.feeder)

    @property
    def taps(self) -> Ints:
        return self._controls.taps

    @property
    def closed(self) -> Bools:
        return self._controls.closed

    def set_time(self, when: datetime | None) -> None:
        """Put the model's other loads, PV and batteries at a time, or with None at their own."""
        if (kva := self._timetable.at(when)) is not self._timed_kva:
            self._timed_kva = kva
            self._engine.set_timed_loads(kva)

    def solve(self, meter_kva: Complexes) -> Measurement:
        """Solve with the controls frozen. They do not sense the result."""
        taps, closed = self._controls.taps, self._controls.closed
        readings = self._engine.solve(self._checked(meter_kva), taps, closed)
        return from_readings(readings, taps, closed)

    def step(self, meter_kva: Complexes, dt_s: float = 2.0) -> Measurement:
        """One tick: the controls act on what they have sensed so far, then the feeder is solved."""
        if self._sensed is not None:
            self._controls.advance(self._sensed, dt_s)
        self._sensed = self.solve(meter_kva)
        return self._sensed

    def head(self) -> Head:
        """In the latest solution."""
        return self._engine.head()

    def has_node(self, bus: str, phase: str) -> bool:
        return phase in self._compiled.bus_nodes.get(bus.lower(), ())

    def node_volts(self, bus: str, phase: str) -> complex:
        """To ground, in the latest solution."""
        return complex(self._engine.volts()[self._compiled.bus_nodes[bus.lower()][phase]])

    def line_kva(self, point: int) -> complex:
        """The power into one conductor of a rated line, in the latest solution."""
        return self._engine.line_kva(point - self.points.lines.start)

    def settle(self, meter_kva: Complexes) -> Measurement:
        """Bring the controls from where they are to rest, and clear their timers."""
        self._engine.forget()
        history: dict[int, list[int]] = {}
        while self._controls.settle_once(sensed := self.solve(meter_kva), history):
            pass
        self._sensed = sensed
        return sensed

    def set_controls(self, taps: Sequence[int] | Ints, closed: Sequence[bool] | Bools) -> None:
        """Place the controls, and clear their timers and what they have sensed."""
        self._controls.set(taps, closed)
        self._sensed = None

    def open_controls(self) -> None:
        """Put every regulator at tap 0 and open every capacitor."""
        self.set_controls([0] * len(self.taps), [False] * len(self.closed))

    def copy(self) -> Self:
        """An independent network with the same taps, switches and timers.

        Copies of one state give the same results to the last bit, whatever was solved before.
        """
        twin = copy(self)
        twin._engine = self._engine.fresh()
        twin._controls = self._controls.copy()
        return twin

    def with_capacitor_ranges(self, capacitors: Sequence[Capacitor]) -> Self:
        """A copy whose capacitors switch at other readings, with the controls where they start."""
        twin = self.copy()
        twin.feeder = replace(self.feeder, capacitors=tuple(capacitors))
        twin._controls, twin._sensed = Controls(self.feeder.regulators, capacitors), None
        return twin

    def linearise(self, meter_kva: Complexes, power_factor: float) -> Linearisation:
        """Sensitivities at these loads and the present controls, to more load at `power_factor`.

        They come from the fast engine's model whichever engine is in use, and leave it as it was.
        """
        loads = self._checked(meter_kva)
        engine = self._compiled
        if self.feeder.timed_loads:
            engine = engine.fresh()
            engine.set_timed_loads(self._timed_kva)
        return Linearisation(engine, loads, power_factor, self.taps, self.closed)

    @cached_property
    def _compiled(self) -> FastEngine:
        return FastEngine(self.feeder, prepare(self.feeder))

    def _checked(self, meter_kva: Complexes) -> Complexes:
        loads = np.asarray(meter_kva, np.complex128)
        if loads.shape != (len(self.feeder.meters),):
            raise ValueError(f"expected {len(self.feeder.meters)} loads, got shape {loads.shape}")
        return loads


def _fallback_note(unsupported: list[str]) -> str:
    more = f" and {len(unsupported) - 3} more" if len(unsupported) > 3 else ""
    return (
        "The power flow runs on OpenDSS, which is slower, because the fast engine cannot model "
        f"{', '.join(unsupported[:3])}{more}."
    )
