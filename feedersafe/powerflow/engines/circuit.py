"""A feeder compiled in an OpenDSS engine of its own."""

import weakref
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from feedersafe.arrays import Complexes, Ints
from feedersafe.errors import InputError, PowerFlowError
from feedersafe.feeder.model import Capacitor, Feeder, Regulator

# OpenDSSDirect.py never frees an engine, so those of circuits that are gone are used again.
_idle_engines: list[Any] = []

#: OpenDSS's name for the source that comes with a circuit.
SOURCE = "vsource.source"


class Circuit:
    """Nodes are numbered from 1, with 0 for ground.

    A row is one conductor at one terminal of a line, transformer, capacitor or reactor.
    """

    def __init__(self, name: str, commands: Iterable[str]) -> None:
        self.name = name
        self.dss = _idle_engines.pop() if _idle_engines else _new_engine()
        weakref.finalize(self, _idle_engines.append, self.dss)
        self.run("clear", "set defaultbasefrequency=60", *commands)

    def run(self, *commands: str) -> None:
        from dss import DSSException

        for command in commands:
            try:
                self.dss.Text.Command(command)
            except DSSException as error:
                cause = " ".join(str(error.args[-1]).split())
                raise InputError(f"{self.name}: OpenDSS refuses `{command}`: {cause}") from error

    def solve(self, direct: bool = False) -> None:
        """A direct solution takes every load as its nominal impedance, and needs no iteration."""
        from dss import DSSException

        try:
            (self.dss.Solution.SolveDirect if direct else self.dss.Solution.Solve)()
        except DSSException as error:
            cause = " ".join(str(error.args[-1]).split())
            raise PowerFlowError(f"{self.name}: the power flow failed: {cause}") from error
        if not self.dss.Solution.Converged() or not np.isfinite(self.voltages()).all():
            raise no_solution(self.name)

    def voltages(self) -> Complexes:
        """Per node, in volts."""
        return np.concatenate(([0j], self.dss.Circuit.YNodeVArray().view(np.complex128)))

    def currents(self) -> Complexes:
        """Per row, in amperes into the element."""
        currents: Complexes = self.dss.PDElements.AllCurrents().view(np.complex128)
        return currents

    def node(self, bus: str, node: int) -> int:
        try:
            return self._nodes[f"{bus}.{node}".lower()] if node else 0
        except KeyError:
            raise InputError(f"{self.name}: nothing is connected to {bus}.{node}") from None

    def rows(self, element: str) -> Ints:
        """An element's rows, by terminal and conductor."""
        try:
            first, terminals, conductors = self.elements[element.lower()]
        except KeyError:
            raise InputError(f"{self.name}: {element} is not in the network") from None
        return np.arange(first, first + terminals * conductors).reshape(terminals, conductors)

    @cached_property
    def node_names(self) -> list[str]:
        """Per node, `bus.number`."""
        return ["ground.0", *(name.lower() for name in self.dss.Circuit.YNodeOrder())]

    @cached_property
    def elements(self) -> dict[str, tuple[int, int, int]]:
        """Per element that has rows: the first of them, its terminals and its conductors."""
        listing = self.dss.PDElements
        if not listing.Count():
            raise InputError(f"{self.name}: the network has no lines or transformers")
        shapes = zip(
            listing.AllNames(),
            listing.AllNumTerminals().tolist(),
            listing.AllNumConductors().tolist(),
            strict=True,
        )
        elements, first = {}, 0
        for name, terminals, conductors in shapes:
            elements[name.lower()] = (first, terminals, conductors)
            first += terminals * conductors
        return elements

    @cached_property
    def element_numbers(self) -> dict[str, int]:
        """Every element, whether it has rows or not."""
        return {name.lower(): i for i, name in enumerate(self.dss.Circuit.AllElementNames())}

    @cached_property
    def row_nodes(self) -> Ints:
        """Per row, its node. The rows of a disabled element are on ground."""
        nodes = np.zeros(sum(t * c for _, t, c in self.elements.values()), np.int64)
        for name, (first, terminals, conductors) in self.elements.items():
            if (element := self.element(name)).Enabled():
                nodes[first : first + terminals * conductors] = element.NodeRef()
        return nodes

    def element(self, name: str) -> Any:
        """OpenDSS's view of one element, valid until another is asked for."""
        # OpenDSS's search by name slows as the circuit grows.
        self.dss.dss_lib.Circuit_SetCktElementIndex(self.element_numbers[name.lower()])
        return self.dss.CktElement

    def set_tap(self, regulator: Regulator, tap: int) -> None:
        ratio = 1 + int(tap) * regulator.step_pu
        self.run(f"edit {regulator.element} wdg={regulator.winding} tap={ratio!r}")

    def set_switch(self, capacitor: Capacitor, closed: bool) -> None:
        self.dss.Capacitors.Name(capacitor.element.partition(".")[2])
        states = f"{int(closed)} " * self.dss.Capacitors.NumSteps()
        self.run(f"edit {capacitor.element} states=[{states}]")

    def scale_impedances(self, factors: Mapping[str, float]) -> None:
        """Lengthen lines, and shrink the kVA on which transformers' impedances are stated."""
        for element, factor in factors.items():
            kind, _, name = element.lower().partition(".")
            if kind == "line":
                self.dss.Lines.Name(name)
                self.dss.Lines.Length(self.dss.Lines.Length() * factor)
                continue
            self.run(f"? {element}.kvas")
            listed = self.dss.Text.Result().strip("[] ").replace(",", " ").split()
            ratings = [repr(float(kva) / factor) for kva in listed]
            self.run(f"edit {element} kvas=[{' '.join(ratings)}]")

    @cached_property
    def _nodes(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.node_names)}


def compile_feeder(feeder: Feeder) -> Circuit:
    """The feeder's script, solved roughly, with OpenDSS's own controls off."""
    circuit = Circuit(feeder.name, _without_name_checks(feeder.script))
    circuit.run(
        "set mode=snapshot controlmode=off maxiterations=2000 tolerance=1e-7", "makebuslist"
    )
    circuit.solve(direct=True)
    return circuit


def _without_name_checks(script: tuple[str, ...]) -> tuple[str, ...]:
    """OpenDSS's search for a repeated name takes quadratic time, so spare it if there is none."""
    words = [command.lower().split(maxsplit=2) for command in script]
    made = {i: each[1] for i, each in enumerate(words) if len(each) > 1 and each[0] == "new"}
    after = next((i + 1 for i, name in made.items() if name.startswith("circuit.")), None)
    if after is None or len(set(made.values())) < len(made):
        return script
    # A line that begins with ~ continues the command before it.
    after = next((i for i in made if i >= after), len(script))
    return (*script[:after], "set allowduplicates=yes", *script[after:])


def no_solution(name: str) -> PowerFlowError:
    return PowerFlowError(
        f"{name}: the power flow does not converge; the load is probably more than the feeder "
        "can carry, or a voltage in the model is wrong, so check the model or place fewer "
        "homes on it"
    )


def _new_engine() -> Any:
    from opendssdirect import dss
    from opendssdirect.OpenDSSDirect import OpenDSSDirect

    dss.Basic.AllowChangeDir(False)
    dss.Basic.AllowEditor(False)
    dss.Basic.AllowDOScmd(False)
    return OpenDSSDirect(dss.NewContext()._api_util, prefer_lists=False)
