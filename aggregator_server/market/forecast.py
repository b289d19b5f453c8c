"""What a fleet will draw if left alone, and how far a peak event can hold it under that.

By the model of `feedersafe.fleet.thermal`, a home whose duty changes by δ for a time t moves by

    Δθ = δ (Σ b + r pθ (1 - exp(-t / r c)))

It still has to cycle, so its mean can move by half of what its shortest cycle leaves of its range.
"""

from dataclasses import dataclass

import numpy as np

from feedersafe.arrays import Bools, Floats
from feedersafe.fleet.state import FleetState

#: A unit draws about this much more for each °C outdoors.
_POWER_PER_C = 0.02


@dataclass(frozen=True)
class Forecast:
    """The fleet at one outdoor temperature. It reads `fleet`, so use it within the tick."""

    fleet: FleetState
    power_kw: Floats
    duty: Floats

    @classmethod
    def of(
        cls, fleet: FleetState, outdoor_c: float | None = None, width_c: float | None = None
    ) -> "Forecast":
        """`width_c` stands for the ranges' own, while an event has widened them."""
        outdoor_c = fleet.outdoor_c if outdoor_c is None else outdoor_c
        low_c, high_c = _own_deadbands_c(fleet, width_c)
        power_kw = fleet.power_kw * (1 + _POWER_PER_C * (outdoor_c - fleet.outdoor_c))
        return cls(fleet, power_kw, fleet.models.duty(low_c, high_c, outdoor_c))

    @property
    def baseline_kw(self) -> float:
        return float(self.power_kw @ self.duty)

    @property
    def time_constant_s(self) -> float:
        return float(np.median(self.fleet.models.time_constant_s))

    @property
    def kw_per_c(self) -> float:
        """How much less the homes that take part would draw, if they were kept 1 °C warmer."""
        return float((self.power_kw / self.fleet.models.cooling_c) @ self._willing)

    @property
    def willing_share(self) -> float:
        """Of the baseline: what the homes draw that can take part in an event."""
        return self._share_of(self._willing)

    @property
    def quick_share(self) -> float:
        """Of the baseline: what the homes draw that can be switched, and so can regulate."""
        return 1 - self._share_of(self.fleet.slow)

    def down_kw(self, seconds: float, lockout_s: float, warmer_c: float) -> float:
        """How far under its baseline it can stay for so long, if homes may get so much warmer."""
        rise_c = self._leeway_c(lockout_s) + warmer_c
        change = np.minimum(rise_c / self._moved_c(seconds), self.duty)
        return float(self.power_kw @ (change * self._willing))

    def _share_of(self, homes: Bools) -> float:
        return float(self.power_kw @ (self.duty * homes)) / max(self.baseline_kw, 1e-9)

    def _leeway_c(self, lockout_s: float) -> Floats:
        fleet, models = self.fleet, self.fleet.models
        faster = np.maximum(self.duty, 1 - self.duty)
        drift_c = lockout_s * faster * models.cooling_c / models.time_constant_s
        guard_c = np.maximum(fleet.start_above_c - fleet.low_c, fleet.high_c - fleet.stop_below_c)
        return np.maximum(fleet.high_c - fleet.low_c - np.maximum(drift_c, guard_c), 0) / 2

    def _moved_c(self, seconds: float) -> Floats:
        """Δθ / δ."""
        models = self.fleet.models
        slow_c = models.cooling_c * -np.expm1(-seconds / models.time_constant_s)
        return models.lag_c.sum(axis=1).clip(0) + slow_c

    @property
    def _willing(self) -> Bools:
        return (self.duty > 0) & (self.duty < 1) & self.fleet.present & ~self.fleet.opted_out


def mean_width_c(fleet: FleetState) -> float:
    return _mean(fleet, fleet.high_c - fleet.low_c, fleet.present)


def mean_warmth_c(fleet: FleetState, width_c: float) -> float:
    """How far an event's homes are from the middles of their own deadbands, to save power."""
    low_c, high_c = _own_deadbands_c(fleet, width_c)
    warmth_c = fleet.temperature_c.clip(fleet.low_c, fleet.high_c) - (low_c + high_c) / 2
    return _mean(fleet, warmth_c, fleet.present & ~fleet.opted_out)


def _own_deadbands_c(fleet: FleetState, width_c: float | None) -> tuple[Floats, Floats]:
    low_c = fleet.low_c - fleet.setback_c
    return low_c, fleet.high_c - fleet.setback_c if width_c is None else low_c + width_c


def _mean(fleet: FleetState, values: Floats, counted: Bools) -> float:
    """Homes count by the power that they use. One that never runs, or never stops, does not."""
    duty = fleet.duty()
    return float(np.average(values, weights=fleet.power_kw * duty * (duty < 1) * counted + 1e-9))
