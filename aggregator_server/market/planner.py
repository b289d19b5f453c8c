"""From the schedule, the signal and the forecasts to one target, with gentle ways in and out.

In order of precedence: an event, an award, the hours around an event, and else plain thermostats.
"""

from dataclasses import asdict, dataclass, replace
from typing import Any, Literal, TypeVar

from pydantic import TypeAdapter

from aggregator_server.market.commitments import PERIOD_TICKS, Award, Offer, PeakEvent, Schedule
from aggregator_server.market.depth import deepest
from aggregator_server.market.forecast import Forecast, still_cold
from aggregator_server.market.offers import Offers
from aggregator_server.market.peak import DESCENT_TICKS, PRECOOL_TICKS, Notice, Peak, precool_kw
from aggregator_server.market.terms import MarketState, Terms
from aggregator_server.tracking.tracker import UNBOUNDED
from feedersafe.arrays import Floats
from feedersafe.ticks import TICKS_PER_HOUR

_Value = TypeVar("_Value", float, Floats)
Phase = Literal["idle", "entering", "regulating", "leaving", "pre-cooling", "event", "recovering"]

#: A change of phase moves the target over this long.
EASE_TICKS = TICKS_PER_HOUR // 60
#: After an award the fleet is let go over this long, within bounds that open to this share.
LEAVING_TICKS, _LEAVING_SHARE = TICKS_PER_HOUR // 12, 0.15
#: The hours of an event leave the homes more in step, so then it takes about two of their cycles.
_LEAVING_EVENT_TICKS = 3 * TICKS_PER_HOUR // 4
#: With no reduction named, an event is worth taking for this share of the baseline.
_LEAST_SHARE = 0.05
_SNAPSHOT = TypeAdapter(Peak)


def target_kw(baseline_kw: _Value, amplitude: float, signal: _Value) -> _Value:
    """A positive signal asks the grid for more generation, which to a load means less power."""
    return baseline_kw * (1 - amplitude * signal)


def band_kw(baseline_kw: float, amplitude: float) -> tuple[float, float]:
    return target_kw(baseline_kw, amplitude, 1.0), target_kw(baseline_kw, amplitude, -1.0)


@dataclass(frozen=True)
class Plan:
    phase: Phase = "idle"
    #: None leaves the thermostats alone.
    target_kw: float | None = None
    baseline_kw: float | None = None
    #: The regulation that is owed in this tick, whether or not it can be delivered.
    assigned_kw: float = 0.0
    band_kw: tuple[float, float] = UNBOUNDED
    #: For the thermostats, about an event.
    notice: Notice | None = None
    #: The devices that are to be told, in this tick, that they are in the control group.
    sit_out: tuple[int, ...] = ()


class Planner:
    """Call `plan` in every tick. `terms` and `schedule` may be replaced at any time."""

    def __init__(self, terms: Terms | None = None, schedule: Schedule | None = None) -> None:
        self.terms, self.schedule = terms or Terms(), schedule or Schedule()
        self._offers = Offers()
        self._peak: Peak | None = None
        self._now: MarketState | None = None
        self._last: Plan | None = None
        #: When the present phase began, and how far the power then was from its target.
        self._since, self._gap_kw = 0, 0.0
        self._leaving_ticks = LEAVING_TICKS

    @property
    def ready(self) -> bool:
        """Whether it has heard enough of the fleet to judge an event."""
        now = self._now
        return now is not None and (self._offers.ready or now.fleet is None)

    @property
    def offer(self) -> Offer | None:
        """The newest. Nothing is offered for a half hour that an event needs."""
        offer, peak = self._offers.next or self._offers.present, self._peak
        if offer is None:
            return None
        end = offer.start + PERIOD_TICKS
        needed = any(e.start - PRECOOL_TICKS < end and offer.start < e.end for e in self._events)
        busy = needed or (peak is not None and not peak.is_over(offer.start))
        return (
            Offer(offer.start, offer.baseline_kw + offer.deferred_kw, 0.0, 0.0) if busy else offer
        )

    def most_kw(self, event: PeakEvent) -> float:
        """The deepest reduction that the fleet could hold to the event's end, and recover from."""
        if (now := self._now) is None or not self.ready or event.end <= now.tick:
            return 0.0
        if now.fleet is None:
            return (now.call.baseline_kw or 0.0) / 3 * (self.terms.event_allowance_c > 0)
        width_c = self._peak.width_c if self._peak else None
        return deepest(event, now, now.fleet, self.terms, self._most_kw, width_c).steady_kw

    def can_keep(self, event: PeakEvent) -> bool:
        """Whether that is as much as the event asks at any time, or else enough to be worth it."""
        if not (most_kw := self.most_kw(event)) or self._now is None:
            return False
        if event.reduction_kw:
            return max([event.reduction_kw, *(kw for _, kw in event.steps)]) <= most_kw
        fleet = self._now.fleet
        return fleet is None or _LEAST_SHARE * Forecast.of(fleet).baseline_kw <= most_kw

    def event_in_hand(self, tick: int) -> PeakEvent | None:
        """The event that the fleet is holding or preparing for, or else recovering from."""
        near = (e for e in self._events if e.start - PRECOOL_TICKS <= tick < e.end)
        return next(near, PeakEvent(self._peak.start, self._peak.end) if self._peak else None)

    def snapshot(self) -> dict[str, Any] | None:
        """What must outlast a restart, as JSON can hold it: the event under way."""
        return asdict(self._peak) if self._peak else None

    def restore(self, saved: dict[str, Any] | None) -> None:
        """Raises `ValueError` for anything that `snapshot` does not give."""
        self._peak = _SNAPSHOT.validate_python(saved) if saved else None

    def plan(self, now: MarketState) -> Plan:
        self._now = now
        self._offers.observe(now, self.terms)
        event = self._event(now)
        peak = self._peak
        plan = self._regulate(now)
        if event and peak:
            wanted_kw = peak.hold_kw(event, now, self.terms.event_allowance_c)
            plan = Plan("event", wanted_kw, peak.baseline_kw, plan.assigned_kw)
        elif plan.phase == "idle":
            plan = self._around_event(now, plan) or self._leave(now, plan)
        plan = self._ease(now, plan)
        self._last = plan
        return (
            replace(plan, notice=peak.notice(now, self._most_recovering_kw(peak, now.tick)))
            if peak
            else plan
        )

    @property
    def _events(self) -> tuple[PeakEvent, ...]:
        return self.schedule.events

    @property
    def _most_kw(self) -> float:
        return self._offers.limits_kw(self.terms)[1]

    def _most_recovering_kw(self, peak: Peak, tick: int) -> float:
        is_early = any(event.end <= tick < event.recover_from for event in self._events)
        return min(self._most_kw, peak.baseline_kw) if is_early else self._most_kw

    def _event(self, now: MarketState) -> PeakEvent | None:
        """The event in force, if any. `_peak` is kept in step with it."""
        tick, peak = now.tick, self._peak
        event = next((e for e in self._events if e.start - DESCENT_TICKS <= tick < e.end), None)
        if event and self.ready and (peak is None or peak.end <= tick):
            peak = Peak.begin(event, now, self.terms, self._most_kw, peak)
        elif peak and not event:
            peak.cut_short(tick)
        self._peak = None if peak is None or peak.is_over(tick) else peak
        if self._peak and self.ready:
            self._peak.follow(now)
        return event if self.ready and peak and tick < peak.end else None

    def _regulate(self, now: MarketState) -> Plan:
        call, award = now.call, self._award(now.tick)
        entering = award is not None and now.tick < award.start
        offer = (self._offers.next if entering else None) or self._offers.present
        baseline_kw = (award and call.counted.baseline_kw(award.baseline_kw)) or call.baseline_kw
        deferred_kw = 0.0
        if not baseline_kw and now.fleet is not None:
            deferred_kw = offer.deferred_kw if offer else 0.0
            # With no market there are no half hours, and the baseline follows the models.
            if self.schedule.awards is None and self.terms.amplitude is not None:
                alone, share = Forecast.of(now.fleet), self.terms.amplitude
                baseline_kw = float(
                    alone.power_kw @ (alone.duty * ~still_cold(now.fleet, now.tick))
                )
                # So much brings the top of the band down to what the fleet draws if left alone.
                deferred_kw = min(deferred_kw, baseline_kw * share / (1 + share))
                baseline_kw -= deferred_kw
            elif offer:
                baseline_kw = call.counted.baseline_kw(offer.baseline_kw)
        amplitude, assigned_kw = self.terms.amplitude, call.assigned_kw
        if amplitude and now.fleet is not None and now.fleet.slow.any():
            forecast = Forecast.of(now.fleet)
            amplitude *= 1 - (1 - forecast.quick_share) * forecast.homes_share
        if self.schedule.awards is not None:
            assigned_kw = award.assigned_kw if award else 0.0
        elif assigned_kw is None and amplitude is None:
            assigned_kw = offer.regulation_kw if offer else 0.0
        if not baseline_kw:
            return Plan("regulating", assigned_kw=assigned_kw) if assigned_kw else Plan()
        amplitude = (amplitude or 0.0) if assigned_kw is None else assigned_kw / baseline_kw
        if not amplitude:
            return Plan(baseline_kw=baseline_kw + deferred_kw)
        wanted_kw = None if call.signal is None else target_kw(baseline_kw, amplitude, call.signal)
        owed_kw = 0.0 if entering else assigned_kw or amplitude * baseline_kw
        phase: Phase = "entering" if entering else "regulating"
        return Plan(phase, wanted_kw, baseline_kw, owed_kw, band_kw(baseline_kw, amplitude))

    def _award(self, tick: int) -> Award | None:
        """The one in force, or else the one that is about to be."""
        awards = self.schedule.awards or ()
        near = (a for a in awards if a.assigned_kw and a.start - EASE_TICKS <= tick < a.end)
        return next(near, None)

    def _around_event(self, now: MarketState, idle: Plan) -> Plan | None:
        tick, total_kw = now.tick, now.total_kw
        if (peak := self._peak) and peak.end <= tick and total_kw is not None and self.ready:
            most_kw = self._most_recovering_kw(peak, tick)
            recovery_kw = peak.recovery_kw(tick, most_kw)
            heard, least_kw = now.fleet is not None, min(peak.baseline_kw, recovery_kw)
            target = recovery_kw if heard else _bound(total_kw, least_kw, recovery_kw)
            return Plan("recovering", target, peak.baseline_kw)
        near = next((e for e in self._events if 0 < e.start - tick <= PRECOOL_TICKS), None)
        if near and idle.baseline_kw and self.ready:
            wanted_kw = precool_kw(now, idle.baseline_kw, self._most_kw, near.start)
            return Plan("pre-cooling", wanted_kw, idle.baseline_kw)
        return None

    def _leave(self, now: MarketState, idle: Plan) -> Plan:
        """Homes that were held to one side would swing back together, if let go at once."""
        last = self._last
        if last is None or last.phase == "idle" or not last.baseline_kw or now.total_kw is None:
            return idle
        if last.phase != "leaving":
            recovered = last.phase == "recovering"
            self._leaving_ticks = _LEAVING_EVENT_TICKS if recovered else LEAVING_TICKS
        ticks = now.tick - self._since if last.phase == "leaving" else 0
        if not 0 <= ticks < self._leaving_ticks:
            return idle
        # The weather may move while it is long about it.
        baseline_kw = (ticks >= LEAVING_TICKS and idle.baseline_kw) or last.baseline_kw
        spread_kw = _LEAVING_SHARE * baseline_kw * (ticks - EASE_TICKS) / self._leaving_ticks
        bounds_kw = baseline_kw - spread_kw, baseline_kw + spread_kw
        wanted_kw = _bound(now.total_kw, *bounds_kw) if spread_kw > 0 else baseline_kw
        return Plan("leaving", wanted_kw, baseline_kw)

    def _ease(self, now: MarketState, plan: Plan) -> Plan:
        """A new phase starts from the power as it is. An entered award is there already."""
        last = self._last
        if last is None or plan.phase != last.phase:
            self._since, self._gap_kw = now.tick, 0.0
            there = last is None or last.phase == "entering" or last.baseline_kw is None
            if plan.target_kw is not None and now.total_kw is not None:
                smooth = plan.phase != "regulating" or not there
                self._gap_kw = (now.total_kw - plan.target_kw) * smooth
        span = DESCENT_TICKS if plan.phase == "event" else EASE_TICKS
        left = 1 - (now.tick - self._since) / span
        if plan.target_kw is None or not self._gap_kw or not 0 < left <= 1:
            return plan
        return replace(plan, target_kw=plan.target_kw + left * self._gap_kw)


def _bound(total_kw: float, least_kw: float, most_kw: float) -> float | None:
    """A target only for a fleet that has strayed."""
    return None if least_kw <= total_kw <= most_kw else min(max(total_kw, least_kw), most_kw)
