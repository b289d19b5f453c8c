"""The feeder at any time of the last 75 minutes, so that a late reading meets its own time.

It records what the devices drew and where the controls stood, and solves the power flow from those.
The state at a tick is that before its switches, as a measurement made in it has it.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from feedersafe.arrays import Complexes, Floats, Ints
from feedersafe.fleet.state import FleetState
from feedersafe.native import kernel
from feedersafe.powerflow import Measurement, Network
from feedersafe.powerflow.controls import Controls
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR
from operator_server.territory import Territory

#: A reading may be this late: an interval's end can be half an hour old, and its start more.
KEPT_TICKS = 5 * TICKS_PER_HOUR // 4
NEVER = -(10**9)
# A tick is written down once its late reports have come.
_SETTLING_TICKS = 10
# A control that has not been reported for this long moves as the model's own would.
_SILENT_TICKS = 300
# The mean of this many power flows stands for controls that moved, to an eighth of a step.
_SAMPLES = 4


class History:
    """Positions are a regulator's tap, or 1 for a closed capacitor, with the regulators first."""

    def __init__(self, territory: Territory, network: Network) -> None:
        feeder = territory.feeder
        self._territory, self._network = territory, network
        self._kw = np.zeros((KEPT_TICKS, len(feeder.meters)), np.float32)
        self._row_tick = np.full(KEPT_TICKS, NEVER)
        self._duty = np.zeros(len(territory.device_meters))
        self._fleet: FleetState | None = None
        self._now = NEVER
        self._controls = Controls(feeder.regulators, feeder.capacitors)
        count = len(feeder.regulators) + len(feeder.capacitors)
        #: Where the controls stand; and a row for each tick, the present one included.
        self.positions = np.zeros(count)
        self._positions = np.zeros((KEPT_TICKS, count))
        self._reported_tick = [NEVER] * count
        self._placed: list[float] | None = None

    def advance(self, tick: int, fleet: FleetState) -> None:
        if len(fleet) != len(self._duty):
            raise ValueError(f"expected {len(self._duty)} devices, got {len(fleet)}")
        before, self._now, self._fleet = self._now, tick, fleet
        silent = (~fleet.present).nonzero()[0]
        if len(silent):
            self._duty[silent] = fleet.duty(silent)
        settled = tick - _SETTLING_TICKS
        row = settled % KEPT_TICKS
        self._kw[row], self._row_tick[row] = self._recent_kw(settled), settled
        if before == NEVER:
            self._settle_controls(tick)
        self._positions[self._rows(before, tick)] = self.positions

    def write_devices(self, from_tick: int, to_tick: int, meter_kw: Floats) -> None:
        """For the time before the start."""
        ticks = np.arange(from_tick + 1, to_tick + 1)
        self._kw[ticks % KEPT_TICKS], self._row_tick[ticks % KEPT_TICKS] = meter_kw, ticks

    def devices_kw(self, from_tick: int, to_tick: int) -> Floats | None:
        """Each meter's mean over the ticks after one up to the other. None if most are unknown."""
        if from_tick + 1 == to_tick > self._now - _SETTLING_TICKS:
            return self._recent_kw(to_tick)
        ticks = np.arange(max(from_tick + 1, to_tick - KEPT_TICKS), to_tick + 1)
        recent = ticks[ticks > self._now - _SETTLING_TICKS].tolist()
        rows = ticks[self._row_tick[ticks % KEPT_TICKS] == ticks] % KEPT_TICKS
        if 2 * (len(recent) + len(rows)) <= to_tick - from_tick:
            return None
        total = sum(map(self._recent_kw, recent), self._kw[rows].sum(axis=0, dtype=np.float64))
        return total / (len(recent) + len(rows))

    def report_positions(self, tick: int, positions: Mapping[int, int]) -> None:
        """From this tick on these controls stand so, unless a newer report says otherwise."""
        for control, position in positions.items():
            if tick < self._reported_tick[control]:
                continue
            self._reported_tick[control] = tick
            if position != self.positions[control]:
                self.positions[control] = position
                self._positions[self._rows(tick - 1, self._now), control] = position

    def is_reported(self, control: int) -> bool:
        return self._now - self._reported_tick[control] <= _SILENT_TICKS

    def mean_square_moves(self, ticks: int) -> Floats:
        """Of each control over so many ticks, in the last ten minutes."""
        recent = self._positions[self._rows(self._now - TICKS_PER_HOUR // 6, self._now)]
        return np.asarray(((recent[ticks:] - recent[:-ticks]) ** 2).mean(axis=0))

    def step_unreported(self, sensed: Measurement) -> None:
        """Let the present tick pass for the controls that nobody reports."""
        silent = [c for c in range(len(self.positions)) if not self.is_reported(c)]
        if silent:
            controls = self._controls
            controls.follow(sensed)
            controls.advance(sensed, TICK_S)
            self.positions[silent] = np.concatenate([controls.taps, controls.closed])[silent]

    def mean_positions(self, from_tick: int, to_tick: int) -> Floats:
        if to_tick <= max(from_tick + 1, self._now - KEPT_TICKS + 1):
            return np.array(self._positions[max(to_tick, self._now - KEPT_TICKS + 1) % KEPT_TICKS])
        return np.asarray(self._positions[self._rows(from_tick, to_tick)].mean(axis=0))

    def solve(self, tick: int, meter_kva: Complexes, positions: Floats) -> Measurement:
        """The power flow, with the model's other loads and its PV at this tick's time.

        A control's position may be a mean, between two steps.
        """
        self._network.set_time(self._territory.time_at(tick))
        mean = positions.tolist()
        if all(map(float.is_integer, mean)):
            return self._solve_at(mean, meter_kva)
        shifts = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        solved = [self._solve_at(np.floor(positions + s).tolist(), meter_kva) for s in shifts]
        return replace(solved[-1], values=np.mean([each.values for each in solved], axis=0))

    def _solve_at(self, positions: list[float], meter_kva: Complexes) -> Measurement:
        # Each move of a control costs a new factorisation.
        if positions != self._placed:
            count = len(self._network.taps)
            taps, closed = map(int, positions[:count]), map(bool, positions[count:])
            self._network.set_controls(list(taps), list(closed))
            self._placed = positions
        return self._network.solve(meter_kva)

    def _settle_controls(self, tick: int) -> None:
        """Until they are reported, the controls stand where the model's come to rest."""
        network = self._network
        network.set_time(self._territory.time_at(tick))
        network.settle(self._territory.meter_kva(tick, self._recent_kw(tick)))
        self.positions = np.concatenate([network.taps, network.closed]).astype(float)

    def _rows(self, from_tick: int, to_tick: int) -> Ints:
        return np.arange(max(from_tick, self._now - KEPT_TICKS) + 1, to_tick + 1) % KEPT_TICKS

    def _recent_kw(self, tick: int) -> Floats:
        assert self._fleet is not None
        meter_kw = np.zeros(self._kw.shape[1])
        _add_devices(self._fleet, self._territory.device_meters, self._duty, tick, meter_kw)
        return meter_kw


@kernel
def _add_devices(
    fleet: FleetState, meters: Ints, duty: Floats, tick: int, meter_kw: Floats
) -> None:
    """As they ran in a recent tick. A silent device counts at its duty."""
    for d in range(len(meters)):
        ran = 1.0 * (fleet.on[d] != (fleet.switched_tick[d] >= tick))
        meter_kw[meters[d]] += fleet.power_kw[d] * (ran if fleet.present[d] else duty[d])
