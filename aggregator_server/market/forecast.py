"""What a fleet will draw if left alone, and how far a peak event can hold it under that."""

from typing import NamedTuple

import numpy as np

from feedersafe.arrays import Bools, Floats
from feedersafe.fleet.loads import LeftAlone, backlog_kwh
from feedersafe.fleet.state import FleetState
from feedersafe.ticks import TICKS_PER_HOUR

#: A house's, where none is heard.
USUAL_TIME_CONSTANT_S = 6 * 3600.0


class Forecast(LeftAlone):
    """The fleet at one outdoor temperature. Its shares are of the homes' heating and cooling."""

    @classmethod
    def of(
        cls,
        fleet: FleetState,
        outdoor_c: float | None = None,
        width_c: float | None = None,
        ahead_s: float = 0.0,
    ) -> "Forecast":
        """`width_c` stands for the ranges' own, while an event has widened them."""
        return cls.within(fleet, *_own_deadbands_c(fleet, width_c), outdoor_c, ahead_s)

    @property
    def baseline_kw(self) -> float:
        return float(self.power_kw @ self.duty)

    @property
    def homes_kw(self) -> float:
        """The baseline, less the water heaters'."""
        return float(self.power_kw @ (self.duty * ~self.fleet.water_heater))

    @property
    def homes_share(self) -> float:
        return self.homes_kw / max(self.baseline_kw, 1e-9)

    @property
    def time_constant_s(self) -> float:
        return self._median(self.fleet.models.time_constant_s, USUAL_TIME_CONSTANT_S)

    @property
    def lag_c(self) -> float:
        """How far the median home's air leads its walls."""
        return self._median(self.fleet.models.lag_c.sum(axis=1), 0.0)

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
        rise_c = self.leeway_c(lockout_s) + warmer_c
        change = np.minimum(rise_c / self.moved_c(seconds), self.duty)
        return float(self.power_kw @ (change * self._willing))

    def _share_of(self, homes: Bools) -> float:
        return float(self.power_kw @ (self.duty * homes)) / max(self.homes_kw, 1e-9)

    def _median(self, values: Floats, otherwise: float) -> float:
        of_homes = values[~self.fleet.water_heater]
        return float(np.median(of_homes)) if len(of_homes) else otherwise

    @property
    def _willing(self) -> Bools:
        return self.cycling_homes & self.fleet.present & ~self.fleet.opted_out


class Tanks(NamedTuple):
    """The fleet's water heaters together: their baseline, their power, and what they are owed."""

    baseline_kw: float = 0.0
    now_kw: float = 0.0
    backlog_kwh: float = 0.0

    @classmethod
    def of(cls, fleet: FleetState | None) -> "Tanks":
        if fleet is None or fleet.draws is None:
            return cls()
        power_kw, duty = fleet.power_kw * fleet.water_heater, fleet.duty()
        running = np.where(fleet.present, fleet.on, duty)
        return cls(
            float(power_kw @ duty), float(power_kw @ running), float(backlog_kwh(fleet).sum())
        )


def still_cold(fleet: FleetState, tick: int) -> Bools:
    """Houses that have cooled overnight, and draw nothing until they are in their deadbands."""
    rested = ~fleet.on & (tick - fleet.switched_tick >= TICKS_PER_HOUR) & ~fleet.water_heater
    return rested & (fleet.temperature_c < fleet.low_c - fleet.setback_c)


def mean_width_c(fleet: FleetState) -> float:
    return _mean(fleet, fleet.high_c - fleet.low_c, fleet.present)


def mean_warmth_c(fleet: FleetState, width_c: float) -> float:
    """How far an event's homes are from the middles of their own deadbands, to save power."""
    return _mean(fleet, _warmth_c(fleet, width_c), fleet.present & ~fleet.opted_out)


def median_warmth_c(fleet: FleetState, width_c: float) -> float:
    """Homes that the operator shelters stay cool, so the mean hides how warm the others are."""
    counted = fleet.present & ~fleet.opted_out & ~fleet.water_heater
    return float(np.median(_warmth_c(fleet, width_c)[counted])) if counted.any() else 0.0


def _warmth_c(fleet: FleetState, width_c: float) -> Floats:
    low_c, high_c = _own_deadbands_c(fleet, width_c)
    return np.asarray(fleet.temperature_c.clip(fleet.low_c, fleet.high_c) - (low_c + high_c) / 2)


def _own_deadbands_c(fleet: FleetState, width_c: float | None) -> tuple[Floats, Floats]:
    low_c = fleet.low_c - fleet.setback_c
    if width_c is None:
        return low_c, fleet.high_c - fleet.setback_c
    return low_c, np.where(fleet.water_heater, fleet.high_c, low_c + width_c)


def _mean(fleet: FleetState, values: Floats, counted: Bools) -> float:
    """Homes count by the power that they use. One that never runs, or never stops, does not."""
    duty, homes = fleet.duty(), ~fleet.water_heater
    weights = fleet.power_kw * duty * (duty < 1) * counted + 1e-9
    return float(np.average(values[homes], weights=weights[homes])) if homes.any() else 0.0
