"""What the devices drew and where the controls stood, so that a late reading meets its own time."""

from collections import deque

import numpy as np

from feedersafe.arrays import Floats, Ints
from feedersafe.fleet.state import FleetState
from feedersafe.native import kernel
from feedersafe.powerflow.meter_loads import MeterLoads
from feedersafe.ticks import TICKS_PER_HOUR

#: A reading may be this late: an interval's end can be half an hour old, and its start more.
KEPT_TICKS = 5 * TICKS_PER_HOUR // 4
# A tick is written down once its late reports have come.
_SETTLING_TICKS = 10

Positions = tuple[int, ...]


class History:
    """The state at a tick is that before its switches, as a measurement made in it has it."""

    def __init__(self, loads: MeterLoads, meters: int) -> None:
        self._loads = loads
        self._kw = np.zeros((KEPT_TICKS, meters), np.float32)
        self._row_tick = np.full(KEPT_TICKS, np.iinfo(np.int64).min)
        self._moves: deque[tuple[int, Positions]] = deque()
        self._now, self._duty = 0, np.zeros(len(loads.device_meters))
        self._fleet: FleetState | None = None

    def advance(self, tick: int, fleet: FleetState) -> None:
        if len(fleet) != len(self._duty):
            raise ValueError(f"expected {len(self._duty)} devices, got {len(fleet)}")
        self._now, self._fleet = tick, fleet
        silent = (~fleet.present).nonzero()[0]
        if len(silent):
            self._duty[silent] = fleet.duty(silent)
        settled = tick - _SETTLING_TICKS
        self.write(settled - 1, settled, self._recent_kw(settled))
        while len(self._moves) > 1 and self._moves[1][0] < tick - KEPT_TICKS:
            self._moves.popleft()

    def write(self, from_tick: int, to_tick: int, meter_kw: Floats) -> None:
        ticks = np.arange(from_tick + 1, to_tick + 1)
        self._kw[ticks % KEPT_TICKS], self._row_tick[ticks % KEPT_TICKS] = meter_kw, ticks

    def devices_kw(self, from_tick: int, to_tick: int) -> Floats | None:
        """Each meter's mean over the ticks after one up to the other. None if most are unknown."""
        unwritten = self._row_tick[to_tick % KEPT_TICKS] != to_tick
        if unwritten and from_tick + 1 == to_tick > self._now - _SETTLING_TICKS:
            return self._recent_kw(to_tick)
        ticks = np.arange(max(from_tick + 1, to_tick - KEPT_TICKS), to_tick + 1)
        recent = ticks[ticks > self._now - _SETTLING_TICKS].tolist()
        rows = ticks[self._row_tick[ticks % KEPT_TICKS] == ticks] % KEPT_TICKS
        if 2 * (len(recent) + len(rows)) <= to_tick - from_tick:
            return None
        total = sum(map(self._recent_kw, recent), self._kw[rows].sum(axis=0, dtype=np.float64))
        return total / (len(recent) + len(rows))

    def move(self, tick: int, changes: dict[int, int]) -> None:
        """From this tick on, these controls stand so."""
        moves, before = self._moves, self.positions_at(tick)
        if all(before[control] == position for control, position in changes.items()):
            return

        def moved(positions: Positions) -> Positions:
            return tuple(changes.get(control, old) for control, old in enumerate(positions))

        later = [(when, moved(positions)) for when, positions in moves if when > tick]
        earlier = [move for move in moves if move[0] <= tick]
        self._moves = deque([*earlier, (tick, moved(before)), *later])

    def begin(self, tick: int, positions: Positions) -> None:
        self._moves = deque([(tick - KEPT_TICKS, positions)])

    def positions_at(self, tick: int) -> Positions:
        for when, positions in reversed(self._moves):
            if when <= tick:
                return positions
        return self._moves[0][1]

    def shares(self, from_tick: int, to_tick: int) -> dict[Positions, float]:
        """For how much of a span the controls stood each way."""
        ticks: dict[Positions, int] = {}
        end = to_tick + 1
        for n, (when, positions) in enumerate(reversed(self._moves), 1):
            start = max(when, from_tick + 1) if n < len(self._moves) else from_tick + 1
            if start < end:
                ticks[positions], end = ticks.get(positions, 0) + end - start, start
            if end == from_tick + 1:
                break
        return {positions: count / (to_tick - from_tick) for positions, count in ticks.items()}

    def _recent_kw(self, tick: int) -> Floats:
        assert self._fleet is not None
        meter_kw = np.zeros(self._kw.shape[1])
        _add_devices(self._fleet, self._loads.device_meters, self._duty, tick, meter_kw)
        return meter_kw


@kernel
def _add_devices(
    fleet: FleetState, meters: Ints, duty: Floats, tick: int, meter_kw: Floats
) -> None:
    """As they ran in a recent tick. A silent device counts at its duty."""
    drawn_kw = np.empty(len(meters))
    for d in range(len(meters)):
        ran = 1.0 * (fleet.on[d] ^ (fleet.switched_tick[d] >= tick))
        drawn_kw[d] = fleet.power_kw[d] * (ran if fleet.present[d] else duty[d])
    for d in range(len(meters)):
        meter_kw[np.uint32(meters[d])] += drawn_kw[d]
