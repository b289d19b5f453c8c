"""A utility's measurement message, as readings of places that the feeder's model knows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from feedersafe.powerflow import Network
from feedersafe.server.messages import MeasurementsMessage
from feedersafe.ticks import TICK_S

#: The name of the feeder's head, as in `head.A`.
HEAD = "head"
#: A meter outside this range is dead or faulty, and says nothing of the feeder.
PLAUSIBLE_PU = (0.5, 1.5)
_MAX_LOADING = 1000.0
_MAX_KW = 1e7
_PHASES = "ABC"

T = TypeVar("T")


class Node(NamedTuple):
    """One phase of a bus."""

    bus: str
    phase: str


@dataclass
class Readings:
    """Means over the ticks after `from_tick` up to `tick`; or with no such span, one instant."""

    tick: int
    from_tick: int | None = None
    #: By point: a voltage in p.u., or a share of the rating.
    values: dict[int, float] = field(default_factory=dict)
    #: By a meter's or a line's point, or by a phase of the head.
    kw: dict[int | str, float] = field(default_factory=dict)
    kvar: dict[int | str, float] = field(default_factory=dict)
    primary_v: dict[Node, float] = field(default_factory=dict)
    #: By control, regulators first: its tap, or 1 for a closed capacitor.
    positions: dict[int, int] = field(default_factory=dict)
    #: By a switch's name: whether it stands as the model has it.
    as_modelled: dict[str, bool] = field(default_factory=dict)
    #: The names that the model lacks, and those whose figure is missing or impossible.
    unknown: list[str] = field(default_factory=list)
    unusable: list[str] = field(default_factory=list)

    @property
    def measures(self) -> bool:
        return bool(self.values or self.kw or self.primary_v)


def by_time(all_readings: list[Readings]) -> list[Readings]:
    """Oldest first, with those of one time together, since each time costs a power flow."""
    if len(all_readings) < 2:
        return all_readings
    merged: dict[tuple[int, int], Readings] = {}
    for each in all_readings:
        key = each.tick, each.tick if each.from_tick is None else each.from_tick
        into = merged.setdefault(key, Readings(each.tick, each.from_tick))
        for name in ("values", "kw", "kvar", "primary_v", "positions"):
            getattr(into, name).update(getattr(each, name))
    return [merged[key] for key in sorted(merged)]


class Names:
    """`network` has solved something."""

    def __init__(self, network: Network) -> None:
        feeder, points = network.feeder, network.points
        self._feeder, self._network = feeder, network
        self._meters, self._lines, self._transformers = (
            {points.names[point]: point for point in range(part.start, part.stop)}
            for part in (points.meters, points.lines, points.transformers)
        )
        heads = {f"{HEAD}.{p}": p for p in _PHASES[: len(network.head().kva)]}
        self._flows: dict[str, int | str] = {**heads, **self._lines, **self._meters}
        self._regulators = {unit.name: n for n, unit in enumerate(feeder.regulators)}
        first = len(feeder.regulators)
        self._capacitors = {unit.name: n for n, unit in enumerate(feeder.capacitors, first)}
        self._ratings = [feeder.branches[b].rating or 1.0 if b >= 0 else 1.0 for b in points.branch]
        self._closed = {branch.name.lower() for branch in feeder.branches}

    def resolve(self, tick: int, message: MeasurementsMessage) -> Readings:
        span = message.interval_s
        found = Readings(tick, None if span is None else tick - max(round(span / TICK_S), 1))
        found.values.update(_known(found, message.voltage_pu, self._meters, *PLAUSIBLE_PU))
        for given, names in (
            (message.current_a, self._lines),
            (message.power_kva, self._transformers),
        ):
            for point, value in _known(found, given, names, 0, _MAX_KW):
                found.values[point] = min(value / self._ratings[point], _MAX_LOADING)
        for point, kwh in _known(found, message.energy_kwh, self._meters, -_MAX_KW, _MAX_KW):
            found.kw[point] = kwh * 3600 / (span or 3600)
        found.kw.update(_known(found, message.power_kw, self._flows, -_MAX_KW, _MAX_KW))
        found.kvar.update(_known(found, message.power_kvar, self._flows, -_MAX_KW, _MAX_KW))
        nodes = {name: node for name in message.primary_v if (node := self._node(name))}
        found.primary_v.update(_known(found, message.primary_v, nodes, 1, _MAX_KW))
        regulators = self._feeder.regulators
        for unit, tap in _known(found, message.taps, self._regulators, -1000, 1000):
            lowest, highest = regulators[unit].min_tap, regulators[unit].max_tap
            found.positions[unit] = min(max(int(tap), lowest), highest)
        for unit, closed in _known(found, message.closed, self._capacitors, 0, 1):
            found.positions[unit] = int(closed)
        # An open switch is no branch of the model.
        for name, is_closed in message.switches.items():
            if is_closed is not None:
                found.as_modelled[name] = is_closed == (name.lower() in self._closed)
        return found

    def _node(self, name: str) -> Node | None:
        bus, _, phase = name.rpartition(".")
        bus = self._feeder.source_bus if bus == HEAD else bus.lower()
        return Node(bus, phase) if self._network.has_node(bus, phase) else None


def _known(
    found: Readings,
    given: Mapping[str, float | None],
    names: Mapping[str, T],
    lowest: float,
    highest: float,
) -> Iterator[tuple[T, float]]:
    for name, value in given.items():
        if name not in names:
            found.unknown.append(name)
        elif value is None or not lowest <= value <= highest:
            found.unusable.append(name)
        else:
            yield names[name], value
