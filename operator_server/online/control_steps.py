"""The room to leave for regulators and capacitors that may be about to move."""

from dataclasses import replace

import numpy as np

from feedersafe.arrays import Bools, Floats, Ints
from feedersafe.feeder.model import Feeder
from feedersafe.native import kernel
from feedersafe.powerflow.measurement import Measurement
from operator_server.online.exposure import Reach
from operator_server.online.sensitivities import Sensitivities
from operator_server.online.timing import Timing


class _Bands:
    """Every regulator, then every capacitor. A position is a tap, or 1 for a closed capacitor."""

    low: Floats
    high: Floats
    lowest: Ints
    highest: Ints
    #: A low reading raises the position, unless this is set.
    reverse: Bools
    #: It may answer the aggregator's next step before the operator can.
    quick: Bools
    per_kw: Floats

    def __init__(self, feeder: Feeder, per_kw: Floats, timing: Timing) -> None:
        regulators, capacitors = feeder.regulators, feeder.capacitors
        bands = [(r.low_v, r.high_v) for r in regulators]
        bands += [
            (-np.inf, np.inf) if c.control == "fixed" else (c.low, c.high) for c in capacitors
        ]
        self.low, self.high = np.array(bands, float).reshape(-1, 2).T.copy()
        self.lowest = np.array([r.min_tap for r in regulators] + [0] * len(capacitors), np.int64)
        self.highest = np.array([r.max_tap for r in regulators] + [1] * len(capacitors), np.int64)
        kvar = [c.control == "kvar" for c in capacitors]
        self.reverse = np.array([False] * len(regulators) + kvar, bool)
        delays_s = [r.delay_s for r in regulators] + [c.delay_s for c in capacitors]
        self.quick, self.per_kw = np.array(delays_s) <= timing.lead_s, per_kw


class StepAllowance:
    """A control that is outside its band may move in any tick: its timer is not measured."""

    def __init__(
        self, feeder: Feeder, sensitivities: Sensitivities, closed: Bools, timing: Timing
    ) -> None:
        self._bands = _Bands(feeder, sensitivities.sensed_per_kw, timing)
        upward = np.concatenate([np.ones(len(feeder.regulators)), 1.0 - 2 * closed])
        raised = sensitivities.steps.values[:, sensitivities.point] * sensitivities.sign
        raised *= upward[:, None]
        self._harm = np.maximum(np.concatenate([raised, -raised]), 0)
        self._soon, self._later = np.empty((2, len(self._harm)), bool)
        self._cache: dict[bytes, tuple[Floats, Floats]] = {}

    def allowance(self, measurement: Measurement, reach: Reach) -> tuple[Floats, Floats]:
        """Per constraint: the harm of all steps that can come now, and of the worst later one."""
        sensed = replace(
            measurement, taps=measurement.taps.copy(), closed=measurement.closed.copy()
        )
        _mark_moving(self._bands, sensed, reach, self._soon, self._later)
        return self._harm_of(self._soon)[0], self._harm_of(self._later)[1]

    def _harm_of(self, moving: Bools) -> tuple[Floats, Floats]:
        key = moving.tobytes()
        if key not in self._cache:
            harm = self._harm[moving]
            self._cache[key] = harm.sum(axis=0), harm.max(axis=0, initial=0)
        return self._cache[key]


@kernel
def _mark_moving(
    bands: _Bands, sensed: Measurement, reach: Reach, soon: Bools, later: Bools
) -> None:
    """Each has every control's rise, and then every control's fall."""
    controls, regulators = len(bands.low), len(sensed.taps)
    for n in range(controls):
        if n < regulators:
            reading, position = sensed.regulator_v[n], sensed.taps[n]
        else:
            reading = sensed.capacitor_reading[n - regulators]
            position = int(sensed.closed[n - regulators])
        up_kw, down_kw = bands.quick[n] * reach.up_kw, bands.quick[n] * reach.down_kw
        soon[n], soon[controls + n] = _may_move(bands, n, reading, position, up_kw, down_kw)
        up_kw, down_kw = reach.far_up_kw, reach.far_down_kw
        later[n], later[controls + n] = _may_move(bands, n, reading, position, up_kw, down_kw)


def _may_move(
    bands: _Bands, n: int, reading: float, position: int, up_kw: float, down_kw: float
) -> tuple[bool, bool]:
    one, other = reading + bands.per_kw[n] * up_kw, reading - bands.per_kw[n] * down_kw
    under, over = min(one, other) < bands.low[n], max(one, other) > bands.high[n]
    rises, falls = (over, under) if bands.reverse[n] else (under, over)
    return rises and position < bands.highest[n], falls and position > bands.lowest[n]
