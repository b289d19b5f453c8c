"""One feeder through a run: its violations, and the history of every point."""

import math

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.native import kernel
from feedersafe.powerflow.limits import HourlyAverage, ViolationLog, remaining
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

    def add(self, tick: int, values: Floats) -> None:
        self._hourly.add(values[self._points.transformers])
        if tick < 0:
            return
        judged = self._tiled.reshape(-1)[: len(self._points.names)]
        _judge(values, self._hourly, judged)
        self.log.add(tick, judged)
        if tick % self.stride == 0:
            self._history[:, self._kept] = self._tiled
            self._kept += 1

    def history(self, point: int) -> tuple[Floats, Floats]:
        """Times in seconds, and the point's value as it is judged."""
        time_s = np.arange(self._kept, dtype=np.float64) * self.stride * TICK_S
        tile, place = divmod(range(len(self._points.names))[point], _TILE)
        return time_s, self._history[tile, : self._kept, place].astype(np.float64)


@kernel
def _judge(values: Floats, hourly: HourlyAverage, judged: Floats) -> None:
    """The values, with the hourly averages in place of the transformers', which come last."""
    first = len(values) - hourly.sums.shape[1]
    for point in range(first):
        judged[point] = values[point]
    for column in range(hourly.sums.shape[1]):
        judged[first + column] = remaining(hourly, column, 0)
