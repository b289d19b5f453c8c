"""A peak event: pre-cool, hold a steady reduction, and recover at a pace that the feeder allows.

The tracker holds the power, under the operator's permits. The ranges widen only as far as keeps the
homes in their middles, and the thermostats narrow them again by themselves. Shedding R for a time T
leaves a debt that an extra power X repays in

    t = τ ln(1 + R (1 - exp(-T / τ)) / X),    where τ = r c
"""

import math
from dataclasses import dataclass

from pydantic import ConfigDict, with_config

from aggregator_server.market.commitments import LONGEST_EVENT_TICKS, PeakEvent
from aggregator_server.market.forecast import Forecast, mean_excess_c, mean_width_c
from aggregator_server.market.terms import Situation, Terms
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR

_MINUTE = TICKS_PER_HOUR // 60
PRECOOL_TICKS = 30 * _MINUTE
#: The power comes down in this time before the start, and may go up in this time after the end.
DESCENT_TICKS, _ASCENT_TICKS = 2 * _MINUTE, 10 * _MINUTE
#: No thermostat takes longer to return.
LONGEST_RETURN_TICKS = 4 * TICKS_PER_HOUR
#: Of the baseline: the reduction where none is named, and the extra power before and after it.
USUAL_SHARE, _EXTRA_SHARE = 0.36, 0.1
#: The recovery stays under so many times the baseline at the end, or else the baseline now.
_CEILING, _LEAST_CEILING = 1.15, 1.08
#: It tapers off once the homes are this near to where they were.
_TAPER_C = 0.15
#: It ends once they are this near, or this long after their ranges are normal.
_REPAID_C, _LONGEST_TAIL_TICKS = 0.06, 3 * TICKS_PER_HOUR
_FORECAST_EVERY_TICKS = 5
#: For a tracker that hears no device: a house's r c, and how far it would drift with no unit.
_USUAL_TIME_CONSTANT_S, _USUAL_DRIFT_C = 6 * 3600.0, 12.0
_FIRST_WIDENING_C, _WIDEST_C = 0.2, 4.0

#: The fields of a `wire.EVENT`.
Notice = tuple[int, int, int]


def most_reduction_kw(forecast: Forecast, ticks: int, terms: Terms, most_kw: float) -> float:
    """What the homes can hold for so long, and the feeder lets them repay in time."""
    seconds, tau_s, baseline_kw = ticks * TICK_S, forecast.time_constant_s, forecast.baseline_kw
    spare_kw = extra_kw(baseline_kw, most_kw)
    repaid = math.expm1(LONGEST_RETURN_TICKS * TICK_S / tau_s) / -math.expm1(-seconds / tau_s)
    held_kw = forecast.down_kw(seconds, terms.lockout_s, terms.event_allowance_c)
    return max(min(held_kw, spare_kw * repaid, baseline_kw - terms.least_kw), 0.0)


@with_config(ConfigDict(extra="forbid", allow_inf_nan=False))
@dataclass
class Peak:
    """An event under way, from its descent to the end of its recovery. It is plain data."""

    start: int
    end: int
    #: The most that can be held, as forecast at the descent, and what is being held.
    most_kw: float
    reduction_kw: float = 0.0
    #: The ranges' mean width before they were widened, and the houses' r c.
    width_c: float | None = None
    time_constant_s: float = _USUAL_TIME_CONSTANT_S
    widened_c: float = 0.0
    return_ticks: int = LONGEST_RETURN_TICKS
    #: The baseline now, and as it last was within the event.
    baseline_kw: float = 0.0
    peak_baseline_kw: float = 0.0
    #: How far the homes are from the middles of their ranges as those were.
    debt_c: float = 0.0

    @classmethod
    def begin(
        cls, event: PeakEvent, now: Situation, terms: Terms, most_kw: float, before: "Peak | None"
    ) -> "Peak":
        """`before` is an event whose recovery this one interrupts."""
        if now.fleet is None:
            return cls(event.start, event.end, now.call.baseline_kw or 0.0)
        width_c = before.width_c if before else mean_width_c(now.fleet)
        forecast = Forecast.of(now.fleet, width_c=width_c)
        ticks = event.end - max(event.start, now.tick)
        return cls(
            event.start,
            event.end,
            most_reduction_kw(forecast, ticks, terms, most_kw),
            width_c=width_c,
            time_constant_s=forecast.time_constant_s,
        )

    def is_over(self, tick: int) -> bool:
        """Homes that are still warm once their ranges are normal would rebound if let go."""
        late_ticks = tick - self.end - self.return_ticks
        return late_ticks >= (_LONGEST_TAIL_TICKS if self.debt_c > _REPAID_C else 0)

    def follow(self, now: Situation) -> None:
        self.baseline_kw = now.call.baseline_kw or self.baseline_kw
        due = now.tick % _FORECAST_EVERY_TICKS == 0 or not self.baseline_kw
        if (fleet := now.fleet) is not None and self.width_c is not None and due:
            own_kw = Forecast.of(fleet, width_c=self.width_c).baseline_kw
            self.baseline_kw = now.call.baseline_kw or own_kw
            self.debt_c = mean_excess_c(fleet) + (mean_width_c(fleet) - self.width_c) / 2

    def hold_kw(self, event: PeakEvent, most_kw: float) -> float:
        """The target while `event`, which may have been changed, is in force."""
        self.start, self.end = event.start, event.end
        baseline_kw = self.peak_baseline_kw = self.baseline_kw
        usual_kw = self.reduction_kw or min(USUAL_SHARE * baseline_kw, self.most_kw)
        self.reduction_kw = min(event.reduction_kw or usual_kw, baseline_kw)
        self._pace(most_kw)
        return baseline_kw - self.reduction_kw

    def cut_short(self, tick: int, most_kw: float) -> None:
        if tick < self.end:
            self.end = tick
            self._pace(most_kw)

    def recovery_kw(self, tick: int, most_kw: float) -> float:
        """What the fleet should draw after the end; or the most, if the homes are not heard."""
        ceiling_kw = max(_CEILING * self.peak_baseline_kw, _LEAST_CEILING * self.baseline_kw)
        spare_kw = max(min(ceiling_kw, most_kw, _CEILING * self.baseline_kw) - self.baseline_kw, 0)
        need = 1.0 if self.width_c is None else min(max(self.debt_c / _TAPER_C, -1.0), 1.0)
        held_kw, risen = (
            self.peak_baseline_kw - self.reduction_kw,
            (tick - self.end) / _ASCENT_TICKS,
        )
        return held_kw + (self.baseline_kw + need * spare_kw - held_kw) * min(risen, 1.0)

    def notice(self, now: Situation) -> Notice | None:
        """What to tell the thermostats: once a minute, and thrice at each end against loss."""
        tick = now.tick
        at_an_end = 0 <= tick - self.start < 3 or 0 <= tick - self.end < 3
        if not (at_an_end or (self.start <= tick and tick % _MINUTE == 0)):
            return None
        if tick < self.end and tick % _MINUTE == 0:
            self._widen(now)
        widen_mc = round(1000 * max(self.widened_c, _FIRST_WIDENING_C))
        return widen_mc, min(max(self.end - tick, 0), LONGEST_EVENT_TICKS), self.return_ticks

    def _widen(self, now: Situation) -> None:
        if now.fleet is None:
            passed = -math.expm1(-(now.tick - self.start) * TICK_S / self.time_constant_s)
            drift_c = _USUAL_DRIFT_C * passed * self.reduction_kw / max(self.baseline_kw, 1e-9)
            wanted_c = _FIRST_WIDENING_C + 2 * drift_c
        else:
            wanted_c = max(self.widened_c, _FIRST_WIDENING_C) + mean_excess_c(now.fleet)
        self.widened_c = min(max(self.widened_c, wanted_c), _WIDEST_C)

    def _pace(self, most_kw: float) -> None:
        if self.width_c is not None:
            tau_s, seconds = self.time_constant_s, max(self.end - self.start, 0) * TICK_S
            debt_kw = self.reduction_kw * -math.expm1(-seconds / tau_s)
            return_s = tau_s * math.log1p(debt_kw / max(extra_kw(self.baseline_kw, most_kw), 1e-6))
            ticks = max(round(return_s / TICK_S), _ASCENT_TICKS)
            self.return_ticks = min(ticks, LONGEST_RETURN_TICKS)


def extra_kw(baseline_kw: float, most_kw: float) -> float:
    """The power over the baseline with which homes are pre-cooled, and recover."""
    return min(_EXTRA_SHARE * baseline_kw, max(most_kw - baseline_kw, 0.0))
