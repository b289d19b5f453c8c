"""From whichever points a utility measures to a whole `Measurement`.

The model is solved at the devices' reported power and the homes' usual other load. Each reading
fixes its point's offset from the model, and the offset carries the point until the next reading:

    estimate = model + (reading - model at the time of the reading)

A meter with no offset takes the median of the others'. Any other point takes the model's value.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.errors import PowerFlowError
from feedersafe.powerflow import Measurement, Network
from feedersafe.powerflow.meter_loads import MeterLoads
from feedersafe.server.messages import MeasurementsMessage, MessageError
from feedersafe.ticks import TICKS_PER_HOUR
from operator_server.operator import BLIND_TICKS
from operator_server.territory import Territory

#: An offset lasts a little longer than the 15 minutes between a smart meter's readings.
OFFSET_TICKS = TICKS_PER_HOUR // 3
_NEVER = -(10**9)
_MAX_LOADING = 1000.0

T = TypeVar("T")


class Telemetry:
    def __init__(self, territory: Territory, network: Network, required: Sequence[str]) -> None:
        feeder, points = territory.feeder, network.points
        self._network = network
        self._loads = MeterLoads(
            feeder, territory.device_meters, territory.power_factor, territory.baseload_power_factor
        )
        self._baseload_kw = territory.baseload_kw
        self._meters, self._lines, self._transformers = (
            {points.names[point]: point for point in range(part.start, part.stop)}
            for part in (points.meters, points.lines, points.transformers)
        )
        self._regulators = {unit.name: n for n, unit in enumerate(feeder.regulators)}
        self._capacitors = {unit.name: n for n, unit in enumerate(feeder.capacitors)}
        self._ratings = [feeder.branches[b].rating or 1.0 if b >= 0 else 1.0 for b in points.branch]
        self._required = [points.names.index(name) for name in required]
        self._read_tick = np.full(len(points.names), _NEVER)
        self._offset = np.zeros(len(points.names))
        self._readings: dict[int, float] = {}
        self._taps: dict[int, int] = {}
        self._closed: dict[int, bool] = {}
        self._unknown: list[str] = []
        self._settled = False

    def take(self, tick: int, message: MeasurementsMessage) -> None:
        """Keep what is about this feeder. If any of it is not, raise `MessageError` afterwards."""
        self._unknown = []
        for given, known in (
            (message.voltage_pu, self._meters),
            (message.current_a, self._lines),
            (message.power_kva, self._transformers),
        ):
            for point, value in self._known(given, known):
                if tick >= self._read_tick[point]:
                    self._readings[point] = min(value / self._ratings[point], _MAX_LOADING)
                    self._read_tick[point] = tick
        regulators = self._network.feeder.regulators
        for unit, tap in self._known(message.taps, self._regulators):
            self._taps[unit] = min(max(tap, regulators[unit].min_tap), regulators[unit].max_tap)
        self._closed.update(self._known(message.closed, self._capacitors))
        if self._unknown:
            raise MessageError(
                "unknown_point",
                f"{self._unknown[0][:100]} is not on this feeder; the known points were used",
            )
        readings = (message.voltage_pu, message.current_a, message.power_kva)
        if not any((*readings, message.taps, message.closed)):
            raise MessageError("malformed", "it has no voltage_pu, current_a or power_kva")

    def forget(self) -> None:
        self._read_tick[:] = _NEVER
        self._readings.clear()

    def estimate(self, now: int, cooling_kw: Floats) -> tuple[int, Measurement] | None:
        """The feeder now, and the tick that this is as fresh as; None if that is too long ago."""
        ticks = self._read_tick
        tick = int(ticks[self._required].min() if self._required else ticks.max())
        if now - tick > BLIND_TICKS:
            return None
        try:
            model = self._solve(cooling_kw)
        except PowerFlowError:
            self._settled = False
            return None
        read = list(self._readings)
        self._offset[read] = np.array(list(self._readings.values())) - model.values[read]
        self._readings.clear()
        held = ticks >= now - OFFSET_TICKS
        offset = np.where(held, self._offset, 0.0)
        meters = self._network.points.meters
        if held[meters].any():
            common = np.median(offset[meters][held[meters]])
            offset[meters] = np.where(held[meters], offset[meters], common)
        return min(tick, now), replace(model, values=np.maximum(model.values + offset, 0.0))

    def _solve(self, cooling_kw: Floats) -> Measurement:
        network, kva = self._network, self._loads.kva(cooling_kw, self._baseload_kw)
        if not self._settled:
            network.settle(kva)
            self._settled = True
        taps, closed = network.taps.copy(), network.closed.copy()
        taps[list(self._taps)] = list(self._taps.values())
        closed[list(self._closed)] = list(self._closed.values())
        self._taps, self._closed = {}, {}
        if (taps != network.taps).any() or (closed != network.closed).any():
            network.set_controls(taps, closed)
        return network.step(kva)

    def _known(self, given: Mapping[str, T], known: Mapping[str, int]) -> Iterator[tuple[int, T]]:
        for name, value in given.items():
            if name in known:
                yield known[name], value
            else:
                self._unknown.append(name)
