"""A utility's messages and the devices' reports, as readings of places in the feeder's model."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from feedersafe.arrays import FloatRows, Floats, Ints, check_indices
from feedersafe.fleet.reports import Reports
from feedersafe.native import kernel
from feedersafe.powerflow import Network
from feedersafe.powerflow.radial import Sections
from feedersafe.server.messages import MeasurementsMessage
from feedersafe.ticks import TICK_S

#: The name of the feeder's head, as in `head.A`.
HEAD = "head"
#: A meter outside this range is dead or faulty, and says nothing of the feeder.
PLAUSIBLE_PU = (0.5, 1.5)
_LARGEST, _MOST_TAPS = 1e12, 1000
_PHASES = "ABC"
# A device's own meter may be across one leg, two phases, or both legs.
_SPANS = np.array([1.0, math.sqrt(3), 2.0])

T = TypeVar("T")

#: A meter's voltage in p.u.; a primary voltage in volts; a line's current or a transformer's
#: apparent power, as a share of its rating; and real and reactive power.
Quantity = Literal["voltage", "primary", "loading", "kw", "kvar"]
_POSSIBLE: dict[Quantity, tuple[float, float]] = {
    "voltage": PLAUSIBLE_PU,
    "primary": (1, math.inf),
    "loading": (0, math.inf),
    "kw": (-math.inf, math.inf),
    "kvar": (-math.inf, math.inf),
}


class Place(NamedTuple):
    """A point of the feeder; or with none, one phase of a bus."""

    point: int | None
    bus: str = ""
    phase: str = ""


class Reading(NamedTuple):
    name: str
    quantity: Quantity
    place: Place
    value: float


@dataclass
class Readings:
    """Means over the ticks after `from_tick` up to `tick`; or with no such span, one instant."""

    tick: int
    from_tick: int | None = None
    #: Smart meters' mean power and voltage over the span, and all the other readings.
    metered: list[Reading] = field(default_factory=list)
    live: list[Reading] = field(default_factory=list)
    #: By control, regulators first: its tap, or 1 for a closed capacitor.
    positions: dict[int, int] = field(default_factory=dict)
    #: By a switch's name: whether it stands as the model has it.
    as_modelled: dict[str, bool] = field(default_factory=dict)
    #: The names that the model lacks; and those whose figure is missing or impossible.
    unknown: list[str] = field(default_factory=list)
    unusable: list[str] = field(default_factory=list)
    #: The readings that had an impossible figure.
    impossible: list[Reading] = field(default_factory=list)


class Names:
    """Finds the places that readings name. `network` has solved something."""

    def __init__(self, network: Network, sections: Sections, device_meters: Ints) -> None:
        feeder, points = network.feeder, network.points
        self._feeder, self._network, self._device_meters = feeder, network, device_meters
        self._meters, self._lines, self._transformers = (
            {points.names[point]: Place(point) for point in range(part.start, part.stop)}
            for part in (points.meters, points.lines, points.transformers)
        )
        phases = _PHASES[: len(network.head().kva)]
        heads = {f"{HEAD}.{phase}": Place(None, feeder.source_bus, phase) for phase in phases}
        self._flows = {**heads, **self._lines, **self._meters}
        self._regulators = {unit.name: n for n, unit in enumerate(feeder.regulators)}
        first = len(feeder.regulators)
        self._capacitors = {unit.name: n for n, unit in enumerate(feeder.capacitors, first)}
        self._ratings = [feeder.branches[b].rating or 1.0 if b >= 0 else 1.0 for b in points.branch]
        self._closed = {branch.name.lower() for branch in feeder.branches}
        self._spans_v = np.outer([meter.base_v for meter in feeder.meters], _SPANS)
        # On a split-phase service 208 V is a sag, and no other way to be wired.
        on_one_phase = np.array([len(way) == 1 for way in sections.phases])[sections.meter_phase]
        self._spans_v[on_one_phase, 1] = np.nan

    def resolve(self, tick: int, message: MeasurementsMessage) -> Readings:
        span_s = message.interval_s
        found = Readings(tick, None if span_s is None else tick - max(round(span_s / TICK_S), 1))
        for reading in self._readings(found, message):
            metered = span_s is not None and reading.place is self._meters.get(reading.name)
            if metered and reading.quantity != "kvar":
                found.metered.append(reading)
            # A mean voltage with no energy beside it still tells of its meter's load.
            has_energy = reading.name in message.energy_kwh or reading.name in message.power_kw
            if not (metered and has_energy):
                found.live.append(reading)
        regulators = self._feeder.regulators
        for name, unit, tap in _known(found, message.taps, self._regulators):
            lowest, highest = regulators[unit].min_tap, regulators[unit].max_tap
            if abs(tap) > _MOST_TAPS:
                found.unusable.append(name)
            else:
                found.positions[unit] = min(max(int(tap), lowest), highest)
        for _, unit, closed in _known(found, message.closed, self._capacitors):
            found.positions[unit] = int(closed)
        # An open switch is no branch of the model.
        for name, is_closed in message.switches.items():
            if is_closed is not None:
                found.as_modelled[name] = is_closed == (name.lower() in self._closed)
        return found

    def device_voltages(self, reports: Reports) -> Iterator[tuple[int, int, float]]:
        """The tick, the meter and the p.u. of each plausible voltage that a device has read."""
        check_indices(reports.devices, len(self._device_meters))
        (ticks, meters), read_pu = np.empty((2, len(reports)), np.int64), np.empty(len(reports))
        count = _list_voltages(reports, self._device_meters, self._spans_v, ticks, meters, read_pu)
        return zip(*(column[:count].tolist() for column in (ticks, meters, read_pu)), strict=True)

    def _readings(self, found: Readings, message: MeasurementsMessage) -> Iterator[Reading]:
        buses = {name: bus for name in message.primary_v if (bus := self._bus(name))}
        per_hour = 3600 / (message.interval_s or 3600)
        fields: list[tuple[Quantity, Mapping[str, float | None], Mapping[str, Place], float]] = [
            ("voltage", message.voltage_pu, self._meters, 1.0),
            ("primary", message.primary_v, buses, 1.0),
            ("loading", message.current_a, self._lines, 1.0),
            ("loading", message.power_kva, self._transformers, 1.0),
            ("kw", message.energy_kwh, self._meters, per_hour),
            ("kw", message.power_kw, self._flows, 1.0),
            ("kvar", message.power_kvar, self._flows, 1.0),
        ]
        for quantity, given, places, factor in fields:
            lowest, highest = _POSSIBLE[quantity]
            for name, place, value in _known(found, given, places) if given else ():
                if not lowest <= value <= highest:
                    found.unusable.append(name)
                    found.impossible.append(Reading(name, quantity, place, value))
                elif quantity == "loading" and place.point is not None:
                    yield Reading(name, quantity, place, value / self._ratings[place.point])
                else:
                    yield Reading(name, quantity, place, value * factor)

    def _bus(self, name: str) -> Place | None:
        bus, _, phase = name.rpartition(".")
        bus = self._feeder.source_bus if bus == HEAD else bus.lower()
        return Place(None, bus, phase) if self._network.has_node(bus, phase) else None


def _known(
    found: Readings, given: Mapping[str, float | None], names: Mapping[str, T]
) -> Iterator[tuple[str, T, float]]:
    for name, value in given.items():
        if name not in names:
            found.unknown.append(name)
        elif value is None or not -_LARGEST < value < _LARGEST:
            found.unusable.append(name)
        else:
            yield name, names[name], value


@kernel
def _list_voltages(
    reports: Reports,
    device_meters: Ints,
    spans_v: FloatRows,
    ticks: Ints,
    meters: Ints,
    read_pu: Floats,
) -> int:
    """Each is taken as wired in the way that brings it nearest to 1 p.u. Returns how many."""
    count = 0
    for n in range(len(ticks)):
        volts, pu = reports.records[n]["voltage_dv"] / 10, math.inf
        if not volts:
            continue
        meter = device_meters[reports.devices[n]]
        for way in range(spans_v.shape[1]):
            if abs(volts / spans_v[meter, way] - 1) < abs(pu - 1):
                pu = volts / spans_v[meter, way]
        if PLAUSIBLE_PU[0] < pu < PLAUSIBLE_PU[1]:
            ticks[count], meters[count], read_pu[count] = reports.records[n]["tick"], meter, pu
            count += 1
    return count
