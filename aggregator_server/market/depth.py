"""How deep a peak event can go: what the homes can hold, and then repay.

Take the fleet as one building. It draws B(t) to stay where its occupants want it, and G less for
each °C that it is warmer. Shedding R(t) runs up a debt E of energy, which leaks away with the time
constant τ, and which an extra power X(t) repays:

    (1) dE/dt = R(t) − X(t) − E / τ,        and the homes are E / (G τ) warmer

The homes can hold a reduction if it keeps them within their allowance to the event's end. Homes
that override take their share of the debt back, so only those that stay are counted:

    (2) staying = exp(−k · allowance · length / 2),        with k overrides for each °C and hour

After the end, thermostats narrow their deadbands evenly within T = 4 hours, and start by themselves
if the debt falls more slowly than that. With a slack S inside the deadbands, for every t up to T:

    (3) E(0) exp(−t/τ) − ∫ X(u) exp(−(t − u)/τ) du  ≤  E(0) (1 − t/T) + S

X stays within the feeder's headroom. If the weather forecast has the baseline falling, X is what
fits under the highest baseline so far, so that the event makes no new peak. Otherwise it is a
modest share of the baseline.

All that is of heating and cooling. Water heaters add what their tanks can go without, and take what
is left of X.
"""

import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from aggregator_server.market.commitments import PeakEvent
from aggregator_server.market.forecast import Forecast
from aggregator_server.market.terms import MarketState, Terms
from feedersafe.arrays import Floats
from feedersafe.fleet.state import FleetState
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR

_Kw = TypeVar("_Kw", float, Floats)

#: T. No thermostat takes longer to return.
LONGEST_RETURN_TICKS = 4 * TICKS_PER_HOUR
#: k. In the field, about 12 % of homes override a setback of 2 °C within two hours.
OVERRIDES_PER_C_HOUR = 0.063
#: S, as °C.
_SLACK_C = 0.1
#: A model is learned from short cycles, which hardly stir the walls. So a house whose air leads its
#: walls by 1 °C or more holds more heat than its model shows, by a share between these.
#: The plan counts on the first to hold a reduction, and allows for the second to repay it.
_LEAST_HIDDEN_MASS, _MOST_HIDDEN_MASS = 0.35, 1.0
#: A slow thermostat moves in whole steps, which leave about this share of its allowance unused.
_LOST_TO_STEPS = 0.25
#: The weather may ease this much less than forecast an hour ahead, and twice this at four hours.
_FORECAST_DOUBT_C = 0.5
#: No more of the baseline is shed, since units must still run their least time now and then.
_MOST_SHARE = 0.75
#: Plain thermostats' own highest 5 minutes are at least this many times their highest baseline.
PEAK_OVER_BASELINE = 1.05
#: X under the peak is at most the first share of that peak. Any other X is at most the second share
#: of the baseline, and is planned at the third.
_MOST_UNDER_PEAK, _MOST_EXTRA, _PLANNED_EXTRA = 0.3, 0.15, 0.12
#: At a time t into an event, tanks shed what they would on average over this many times t.
_SPENT = 2.0
_STEP_TICKS = TICKS_PER_HOUR // 12


@dataclass(frozen=True)
class Depth:
    #: The deepest reduction: as a share of heating and cooling, and in all as steady kW.
    share: float
    steady_kw: float
    #: Whether the recovery is to stay under the day's peak.
    under_peak: bool


def deepest(
    event: PeakEvent,
    now: MarketState,
    fleet: FleetState,
    terms: Terms,
    most_kw: float,
    width_c: float | None = None,
) -> Depth:
    """From the event's start, or now, to its end. `most_kw` is what the feeder can carry."""
    start, end = max(event.start, now.tick), max(event.end, now.tick + 1)
    during = np.linspace(start, end, math.ceil((end - start) / _STEP_TICKS) + 1)
    after = end + _STEP_TICKS * np.arange(1, LONGEST_RETURN_TICKS // _STEP_TICKS + 1)
    outlook_c = [fleet.outdoor_c, *now.call.outlook_c]
    outlook_ticks = now.tick + TICKS_PER_HOUR * np.arange(len(outlook_c))
    outlook_kw = [Forecast.of(fleet, outdoor_c, width_c).homes_kw for outdoor_c in outlook_c]
    baseline_kw, later_kw = (np.interp(t, outlook_ticks, outlook_kw) for t in (during, after))

    outdoor_c = float(np.interp(during, outlook_ticks, outlook_c).mean())
    forecast, seconds = Forecast.of(fleet, outdoor_c, width_c), (end - start) * TICK_S
    staying = math.exp(-OVERRIDES_PER_C_HOUR * terms.event_allowance_c * seconds / 3600 / 2)
    usable_c = terms.event_allowance_c * (1 - _LOST_TO_STEPS * (1 - forecast.quick_share))
    held_kw = staying * forecast.down_kw(seconds, terms.lockout_s, usable_c)
    walls = min(max(forecast.lag_c, 0.0), 1.0)
    held_kw *= 1 + walls * _LEAST_HIDDEN_MASS
    tau_s = forecast.time_constant_s * (1 + walls * _MOST_HIDDEN_MASS)

    most_kw -= forecast.baseline_kw - forecast.homes_kw
    highest_kw = np.maximum.accumulate(np.maximum(later_kw, baseline_kw.max()))
    doubt_kw = forecast.kw_per_c * _FORECAST_DOUBT_C * np.sqrt((after - now.tick) / TICKS_PER_HOUR)
    later_kw = np.minimum(later_kw + doubt_kw, highest_kw)
    under_peak_kwh, flat_kwh = (
        _repayable_kwh(np.minimum(extra_kw, most_kw - later_kw).clip(0), tau_s, forecast.kw_per_c)
        for extra_kw in (_under_peak_kw(later_kw, highest_kw), _PLANNED_EXTRA * later_kw)
    )
    debt_kwh_per_kw = tau_s / 3600 * -math.expm1(-seconds / tau_s)
    kw = min(held_kw, max(under_peak_kwh, flat_kwh) / debt_kwh_per_kw)
    least_kw, mean_kw = float(baseline_kw.min()), float(baseline_kw.mean())
    most_share = min(_MOST_SHARE * forecast.willing_share, 1 - terms.least_kw / max(least_kw, 1e-9))
    return Depth(
        max(min(kw / max(mean_kw, 1e-9), most_share), 0.0),
        max(min(kw, most_share * least_kw), 0.0) + _tanks_steady_kw(fleet, now.tick, start, end),
        # A tank's backlog does not leak away, but nor does it have to be repaid in any set time.
        under_peak_kwh > flat_kwh or not forecast.homes_kw,
    )


def _tanks_steady_kw(fleet: FleetState, tick: int, start: int, end: int) -> float:
    """The least that they shed, which is where draws are few or where the reserves are spent."""
    if fleet.draws is None:
        return 0.0
    ahead_s = (np.linspace(start, end, 5) - tick) * TICK_S
    sheds_kw = (
        Forecast.of(fleet, ahead_s=each_s).deferrable_kw(_SPENT * (each_s - ahead_s[0])).sum()
        for each_s in ahead_s.tolist()
    )
    return float(min(sheds_kw))


def extra_kw(baseline_kw: float, peak_kw: float | None, most_kw: float) -> float:
    """X now. `peak_kw` is the highest baseline so far, if the recovery is to stay under it."""
    wanted_kw = _under_peak_kw(baseline_kw, peak_kw) if peak_kw else _MOST_EXTRA * baseline_kw
    return max(min(wanted_kw, most_kw - baseline_kw), 0.0)


def _under_peak_kw(baseline_kw: _Kw, peak_kw: _Kw) -> _Kw:
    kw: _Kw = np.minimum(PEAK_OVER_BASELINE * peak_kw - baseline_kw, _MOST_UNDER_PEAK * peak_kw)
    return kw


def _repayable_kwh(extra_kw: Floats, tau_s: float, kw_per_c: float) -> float:
    """The largest E(0) of (3), with this X in each step after the end."""
    step_h, tau_h = _STEP_TICKS / TICKS_PER_HOUR, tau_s / 3600
    hours = step_h * np.arange(1, len(extra_kw) + 1)
    left = np.exp(-hours / tau_h)
    repaid_kwh = left * np.cumsum(extra_kw * step_h / left)
    behind = left - (1 - hours / hours[-1])
    slack_kwh = _SLACK_C * kw_per_c * tau_h
    return float(((repaid_kwh + slack_kwh) / np.maximum(behind, 1e-9)).min())
