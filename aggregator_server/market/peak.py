"""A peak event under way: hold a steady reduction, then recover at a pace that the feeder allows.

The tracker holds the power, under the operator's permits. The top of each deadband is raised only
as far as the homes have warmed. The tracker then stops units well short of the bottom, so cycles
keep their usual length, and no unit runs for long enough to overload its transformer.

After the end the thermostats narrow their deadbands by themselves, in the time that they are told.
By equation (1) of `depth`, an extra power X brings back homes that are θ warmer in

    t = τ ln(1 + G θ / X)

Water heaters hold themselves off while the event lasts, and the homes shed the rest. Their backlog
is repaid before the event, and again after it out of the same X.
"""

import math
from dataclasses import dataclass

from pydantic import ConfigDict, with_config

from aggregator_server.market.commitments import LONGEST_EVENT_TICKS, PeakEvent
from aggregator_server.market.depth import (
    LONGEST_RETURN_TICKS,
    PEAK_OVER_BASELINE,
    deepest,
    extra_kw,
)
from aggregator_server.market.forecast import (
    USUAL_TIME_CONSTANT_S,
    Forecast,
    Tanks,
    mean_warmth_c,
    mean_width_c,
    median_warmth_c,
)
from aggregator_server.market.terms import MarketState, Terms
from device.widening import MAX_PACE_UC_PER_H
from feedersafe.fleet.state import FleetState
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR

_MINUTE = TICKS_PER_HOUR // 60
PRECOOL_TICKS = 30 * _MINUTE
#: The power comes down in this time before the start, and may go up in this time after the end.
DESCENT_TICKS, _ASCENT_TICKS = 2 * _MINUTE, 10 * _MINUTE
#: The share of the baseline that is added to pre-cool.
_PRECOOL_SHARE = 0.1
#: The recovery tapers off once the homes are this near to where they were.
_TAPER_C = 0.15
#: It ends once they are this near and the tanks are owed under so many hours of the baseline, or
#: else this long after the deadbands are normal.
_REPAID_C, _REPAID_H, _LONGEST_TAIL_TICKS = 0.06, 0.05, 3 * TICKS_PER_HOUR
_FORECAST_EVERY_TICKS = 5
#: The deadbands are widened this much more than the homes have warmed, and never past the second.
_LEAD_C, _WIDEST_C = 0.35, 4.0
#: By the plan the median home warms evenly, from the lead above by this share of its allowance. The
#: rest is a reserve, since the shed collapses once the homes reach the tops of their deadbands.
_PLANNED_SHARE = 0.8
#: Homes that warm faster than planned shed less, so as to last: this share less for each °C, and
#: at most the second share less. The second is large, since a baseline that is forecast too low,
#: as when the evening cools fast, makes the same share a deeper shed.
_EASING_PER_C, _MOST_EASING = 3.0, 0.6
#: While the power is above its target they widen further: so much a minute for a whole baseline.
_WIDENING_GAIN_C = 0.2
#: For a tracker that hears no device: the share that it sheds where none is named, and how far a
#: house would drift with no unit.
_USUAL_SHARE, _USUAL_DRIFT_C = 0.36, 12.0
#: A tank comes back by itself if it is not called, in this many times what the backlog should take.
_TANKS_PATIENCE = 3.0

#: The fields of a `wire.EVENT`.
Notice = tuple[int, int, int]


@with_config(ConfigDict(extra="forbid", allow_inf_nan=False))
@dataclass
class Peak:
    """An event, from its descent to the end of its recovery. It is plain data."""

    start: int
    end: int
    #: The most that can be held, as forecast at the descent, and what is being held.
    most_kw: float
    reduction_kw: float = 0.0
    #: The deadbands' mean width before they were widened. None if the homes are not heard.
    width_c: float | None = None
    time_constant_s: float = USUAL_TIME_CONSTANT_S
    widened_c: float = 0.0
    #: From the end until the deadbands are normal.
    return_ticks: int = LONGEST_RETURN_TICKS
    #: The baseline now, and as it last was within the event.
    baseline_kw: float = 0.0
    peak_baseline_kw: float = 0.0
    #: How far the homes that take part are from the middles of their occupants' own deadbands.
    debt_c: float = 0.0
    #: What is shed where no reduction is named. Version 1 of `event.json` has none, and goes by kW.
    share: float | None = None
    #: G, and the highest baseline so far if the recovery is to stay under the day's peak.
    kw_per_c: float = 0.0
    highest_kw: float | None = None
    #: What the water heaters are owed.
    backlog_kwh: float = 0.0

    @classmethod
    def begin(
        cls, event: PeakEvent, now: MarketState, terms: Terms, most_kw: float, before: "Peak | None"
    ) -> "Peak":
        """`before` is an event whose recovery this one interrupts."""
        if now.fleet is None:
            return cls(event.start, event.end, now.call.baseline_kw or 0.0, share=_USUAL_SHARE)
        width_c = before.width_c if before else mean_width_c(now.fleet)
        forecast = Forecast.of(now.fleet, width_c=width_c)
        depth = deepest(event, now, now.fleet, terms, most_kw, width_c)
        return cls(
            event.start,
            event.end,
            depth.steady_kw,
            width_c=width_c,
            time_constant_s=forecast.time_constant_s,
            share=depth.share,
            highest_kw=forecast.baseline_kw if depth.under_peak else None,
        )

    def is_over(self, tick: int) -> bool:
        """Homes that are still warm, and tanks that are still deferred, snap back if let go."""
        owed = self.debt_c > _REPAID_C or self.backlog_kwh > _REPAID_H * self.baseline_kw
        return tick - self.end - self.return_ticks >= (_LONGEST_TAIL_TICKS if owed else 0)

    def follow(self, now: MarketState) -> None:
        self.baseline_kw = now.call.baseline_kw or self.baseline_kw
        due = now.tick % _FORECAST_EVERY_TICKS == 0 or not self.baseline_kw
        if (fleet := now.fleet) is not None and self.width_c is not None and due:
            forecast = Forecast.of(fleet, width_c=self.width_c)
            self.baseline_kw = now.call.baseline_kw or forecast.baseline_kw
            self.kw_per_c, self.debt_c = forecast.kw_per_c, mean_warmth_c(fleet, self.width_c)
            self.backlog_kwh = Tanks.of(fleet).backlog_kwh
        if self.highest_kw is not None:
            self.highest_kw = max(self.highest_kw, self.baseline_kw)

    def hold_kw(self, event: PeakEvent, now: MarketState, allowance_c: float) -> float:
        """The target while `event`, which may have been changed, is in force."""
        self.start, self.end = event.start, event.end
        baseline_kw = self.peak_baseline_kw = self.baseline_kw
        tick, tanks = now.tick, Tanks.of(now.fleet)
        eased = min(max(self._ahead_c(now, allowance_c), 0.0) * _EASING_PER_C, _MOST_EASING)
        own_kw, tanks_shed_kw = self.reduction_kw, tanks.baseline_kw - tanks.now_kw
        if self.share is not None:
            own_kw = self.share * (1 - eased) * (baseline_kw - tanks.baseline_kw) + tanks_shed_kw
        # Where the tanks alone shed more than is asked, no compressor is run to make up for them.
        self.reduction_kw = min(max(event.reduction_at(tick) or own_kw, tanks_shed_kw), baseline_kw)
        return baseline_kw - self.reduction_kw

    def cut_short(self, tick: int) -> None:
        self.end = min(self.end, tick)

    def recovery_kw(self, tick: int, most_kw: float) -> float:
        """What the fleet should draw after the end; or the most, if the homes are not heard."""
        need = 1.0 if self.width_c is None else min(max(self.debt_c / _TAPER_C, 0.0), 1.0)
        spare_kw = extra_kw(self.baseline_kw, self.highest_kw, most_kw)
        repaid_kw = need * spare_kw + self.backlog_kwh * TICKS_PER_HOUR / _ASCENT_TICKS
        wanted_kw = self.baseline_kw + min(repaid_kw, spare_kw)
        held_kw = self.peak_baseline_kw - self.reduction_kw
        return held_kw + (wanted_kw - held_kw) * min((tick - self.end) / _ASCENT_TICKS, 1.0)

    def notice(self, now: MarketState, most_kw: float) -> Notice | None:
        """What to tell the thermostats: once a minute, and thrice at each end against loss."""
        tick = now.tick
        at_an_end = 0 <= tick - self.start < 3 or 0 <= tick - self.end < 3
        if not (at_an_end or (self.start <= tick and tick % _MINUTE == 0)):
            return None
        returned_ticks = max(tick - self.end, 0)
        if tick % _MINUTE == 0 or not self.widened_c:
            if tick < self.end:
                self._widen(now)
            if now.fleet is not None:
                self._pace(now.fleet, returned_ticks, most_kw)
        ticks = min(max(self.end - tick, 0), LONGEST_EVENT_TICKS)
        return round(1000 * self.widened_c), ticks, max(self.return_ticks - returned_ticks, 1)

    def _ahead_c(self, now: MarketState, allowance_c: float) -> float:
        """How much warmer the homes are than planned."""
        if now.fleet is None or self.width_c is None:
            return 0.0
        passed = max(now.tick - self.start, 0) / max(self.end - self.start, 1)
        planned_c = _LEAD_C + passed * _PLANNED_SHARE * allowance_c
        return median_warmth_c(now.fleet, self.width_c) - planned_c

    def _widen(self, now: MarketState) -> None:
        baseline_kw, wanted_c = max(self.baseline_kw, 1e-9), max(self.debt_c, 0.0) + _LEAD_C
        if now.fleet is None:
            # A broadcast spreads the homes over their whole deadbands, whose middles move by half.
            passed = -math.expm1(-(now.tick - self.start) * TICK_S / self.time_constant_s)
            wanted_c = _LEAD_C / 2 + 2 * _USUAL_DRIFT_C * passed * self.reduction_kw / baseline_kw
        elif now.fleet.slow.any():
            # Slow thermostats answer to the widening alone, so it must follow the power too.
            above_kw = (now.total_kw or 0.0) - (baseline_kw - self.reduction_kw)
            wanted_c = max(wanted_c, self.widened_c + _WIDENING_GAIN_C * above_kw / baseline_kw)
        self.widened_c = min(max(self.widened_c, wanted_c), _WIDEST_C)

    def _pace(self, fleet: FleetState, returned_ticks: int, most_kw: float) -> None:
        """Let the deadbands narrow as fast as the extra power now allowed brings the homes back."""
        if (left_ticks := self.return_ticks - returned_ticks) <= 0:
            return
        # This is what the thermostats have done since the last notice.
        self.widened_c *= left_ticks / (left_ticks + min(returned_ticks, _MINUTE))
        spare_kw = max(extra_kw(self.baseline_kw, self.highest_kw, most_kw), 1e-6)
        return_s = self.time_constant_s * math.log1p(self.kw_per_c * self.widened_c / spare_kw)
        return_s = max(return_s, 3600 * self.widened_c * 1e6 / MAX_PACE_UC_PER_H)
        return_s = max(return_s, _TANKS_PATIENCE * 3600 * self.backlog_kwh / spare_kw)
        self.return_ticks = min(returned_ticks + math.ceil(return_s / TICK_S), LONGEST_RETURN_TICKS)
        if fleet.widened.any() and self.debt_c > max(self.widened_c - _LEAD_C / 2, _TAPER_C):
            # The deadbands have caught up with the homes, and would force their units to start.
            self.return_ticks = LONGEST_RETURN_TICKS


def precool_kw(now: MarketState, baseline_kw: float, most_kw: float, start: int) -> float:
    """The target before an event. It stays under the coming peak, where a forecast gives that."""
    if now.fleet is not None and now.call.outlook_c:
        extremes_c = min(now.call.outlook_c), max(now.call.outlook_c)
        ahead_s = (start - now.tick) * TICK_S
        coming = (Forecast.of(now.fleet, c, ahead_s=ahead_s) for c in extremes_c)
        peak_kw = max(baseline_kw, *(each.baseline_kw for each in coming))
        most_kw = min(most_kw, PEAK_OVER_BASELINE * peak_kw)
    tanks = Tanks.of(now.fleet)
    filling_kw = tanks.backlog_kwh * TICKS_PER_HOUR / max(start - DESCENT_TICKS - now.tick, _MINUTE)
    wanted_kw = (1 + _PRECOOL_SHARE) * baseline_kw + filling_kw
    return max(min(wanted_kw, most_kw), baseline_kw)
