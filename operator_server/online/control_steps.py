"""The room to leave for regulators and capacitors that may be about to move."""

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.feeder.model import Feeder
from feedersafe.powerflow import Linearisation, Measurement
from feedersafe.powerflow.controls import Controls
from operator_server.online.constraints import Constraints


class ControlSteps:
    """A control that is outside its band may move in any tick, since its timer is not measured.

    So may one that acts within `lead_s`, if `swing_kw` more or less at each meter takes it outside.
    """

    def __init__(
        self,
        feeder: Feeder,
        exact: Linearisation,
        constraints: Constraints,
        swing_kw: Floats,
        lead_s: float,
    ) -> None:
        self._exact, self._constraints = exact, constraints
        self._controls = Controls(feeder.regulators, feeder.capacitors)
        delays_s = [each.delay_s for each in feeder.regulators]
        delays_s += [each.delay_s for each in feeder.capacitors]
        self._swings: list[list[float]] = [[]]
        if (quick := np.array(delays_s) <= lead_s).any():
            swing = exact.control_rows() @ swing_kw * quick
            self._swings = [swing.tolist(), (-swing).tolist()]
        self._raised: dict[int, Floats] = {}
        self._moves: set[tuple[int, int]] = set()
        self._allowance = np.zeros(len(constraints.point))

    def allowance(self, sensed: Measurement) -> Floats:
        """Per limit: what all the steps that can come now would add."""
        controls = self._controls
        controls.follow(sensed)
        moves = {move for swing in self._swings for move in controls.wishes(sensed, swing).items()}
        if moves != self._moves:
            added = (np.maximum(way * self._raising(n), 0) for n, way in sorted(moves))
            self._moves, self._allowance = moves, sum(added, np.zeros_like(self._allowance))
        return self._allowance

    def _raising(self, control: int) -> Floats:
        if control not in self._raised:
            self._raised[control] = self._constraints.signed(self._exact.raising(control))
        return self._raised[control]
