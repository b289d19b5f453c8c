"""One feeder through a run: its violations, and the history of every point."""

import math

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.powerflow.limits import Extremes, HourlyAverage, ViolationLog
from feedersafe.ticks import TICK_S
from simulator.setup.loaded_feeder import LoadedFeeder

#: A feeder's history keeps at most this many numbers, by keeping only every so many ticks.
_HISTORY_NUMBERS = 8_000_000
# So many points are kept together, so that reading one point's history touches little memory.
_TILE = 128


class FeederRecording:
    def __init__(self, site: LoadedFeeder, number: int, ticks: int) -> None:
        self.log = ViolationLog(site.limits, number)
        self._points = site.limits.points
        self._hourly = HourlyAverage(site.earlier_loading)
        count = len(self._points.names)
        self.stride = math.ceil(ticks * count / _HISTORY_NUMBERS)
        tiles = math.ceil(count / _TILE)
        self._history = np.empty((tiles, math.ceil(ticks / self.stride), _TILE), np.float32)
        self._kept = 0
        self._tiled = np.zeros((tiles, _TILE))

    def lead_in(self, values: Floats) -> None:
        """A tick before time 0, which counts only towards the transformers' hourly averages."""
        self._hourly.add(values[self._points.transformers])

    def add(self, tick: int, values: Floats) -> Extremes:
        self._hourly.add(values[self._points.transformers])
        judged = self._tiled.reshape(-1)[: len(values)]
        judged[:] = values
        judged[self._points.transformers] = self._hourly.mean
        extremes = self.log.add(tick, judged)
        if tick % self.stride == 0:
            self._history[:, self._kept] = self._tiled
            self._kept += 1
        return extremes

    def history(self, point: int) -> tuple[Floats, Floats]:
        """Times in seconds, and the point's value as it is judged."""
        time_s = np.arange(self._kept, dtype=np.float64) * self.stride * TICK_S
        tile, place = divmod(range(len(self._points.names))[point], _TILE)
        return time_s, self._history[tile, : self._kept, place].astype(np.float64)
