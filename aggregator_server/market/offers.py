"""Before each half hour: the baseline, and the most that can be delivered up and down."""

from collections import deque

import numpy as np

from aggregator_server.market.commitments import PERIOD_TICKS, Offer
from aggregator_server.market.forecast import still_cold
from aggregator_server.market.terms import MarketState, Terms
from feedersafe.fleet.loads import ENDURANCE_S, Flexibility, flexibility
from feedersafe.fleet.state import FleetState
from feedersafe.fleet.summary import NO_ROOM
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR

#: An offer is made this long before its half hour.
NOTICE_TICKS = TICKS_PER_HOUR // 12
#: The most by which the homes' present temperatures move the baseline, and a lopsided room does.
_MOST_OWED, _MOST_CENTRING = 0.05, 0.04
#: A fleet is still coming into view while it has grown by this share in these many ticks.
_GROWTH, _GROWTH_TICKS = 0.02, 5
#: The operators' room is a mean over about this many ticks.
_ROOM_TICKS = 60
#: The weather's trend is that of the last half hour. One sudden change is no trend.
_TREND_TICKS, _STEEPEST_C_PER_HOUR = PERIOD_TICKS, 3.0


class Offers:
    """Call `observe` in every tick. It makes no offer for a fleet that it cannot hear."""

    def __init__(self) -> None:
        #: For this half hour, and for the next once that is near.
        self.present: Offer | None = None
        self.next: Offer | None = None
        #: Whether it has heard enough of the fleet to forecast it.
        self.ready = False
        self._counts: deque[int] = deque(maxlen=_GROWTH_TICKS)
        self._weather: deque[tuple[int, float]] = deque(maxlen=_TREND_TICKS)
        #: From the operators: the least and the most power that the feeders can carry, what they
        #: withhold of the homes' own up and down, and what relief takes.
        self._room_kw, self._rooms_heard = np.zeros(5), 0

    def observe(self, now: MarketState, terms: Terms) -> None:
        if (fleet := now.fleet) is None:
            return
        self._weather.append((now.tick, fleet.outdoor_c))
        self._counts.append(count := int(np.count_nonzero(fleet.present)))
        growing = count > (1 + _GROWTH) * self._counts[0]
        steady = len(self._counts) == _GROWTH_TICKS and not growing
        if growing or not count:
            # A room that was given for part of the fleet says nothing of the whole.
            self._rooms_heard = 0
        self.ready = self._hears_room(now, fleet) and steady and count > 0
        start = now.tick - (now.tick - terms.origin) % PERIOD_TICKS
        made = {offer.start: offer for offer in (self.present, self.next) if offer and steady}
        self.present, self.next = made.get(start), made.get(start + PERIOD_TICKS)
        # A server that takes the lead forgets its devices, until they answer its roll call.
        if not self.ready or (1 + _GROWTH) * count < max(self._counts):
            return
        if not self.present:
            self.present = self._offer(now, fleet, terms, start)
        if not self.next and now.tick >= start + PERIOD_TICKS - NOTICE_TICKS:
            self.next = self._offer(now, fleet, terms, start + PERIOD_TICKS)

    def limits_kw(self, terms: Terms) -> tuple[float, float]:
        """The least and the most power that the contracts and the feeders allow."""
        if not self._rooms_heard:
            return terms.least_kw, terms.most_kw
        least_kw, most_kw = self._room_kw[:2].tolist()
        return max(terms.least_kw, least_kw), min(terms.most_kw, most_kw)

    def _hears_room(self, now: MarketState, fleet: FleetState) -> bool:
        """False while waiting for the first word of an operator who is known to be there."""
        if (summary := now.summary) is None:
            return True
        if summary.suspended and not self._rooms_heard:
            return False
        if room := NO_ROOM if summary.suspended else summary.room:
            limits_kw = (
                fleet.total_kw - room.half_hour_down_kw,
                fleet.total_kw + room.half_hour_up_kw,
            )
            told_kw = *limits_kw, room.withheld_up_kw, room.withheld_down_kw, room.relief_kw
            self._rooms_heard = min(self._rooms_heard + 1, _ROOM_TICKS)
            self._room_kw += (told_kw - self._room_kw) / self._rooms_heard
        return True

    def _offer(self, now: MarketState, fleet: FleetState, terms: Terms, start: int) -> Offer:
        middle = (max(start, now.tick) + start + PERIOD_TICKS) // 2
        outdoor_c = now.call.forecast_c
        outdoor_c = self._trend_c(middle) if outdoor_c is None else outdoor_c
        when = outdoor_c, (middle - now.tick) * TICK_S
        homes, half_hour = (
            _of_cycling_homes(flexibility(fleet, seconds, terms.lockout_s, *when), fleet, now.tick)
            for seconds in (ENDURANCE_S, PERIOD_TICKS * TICK_S)
        )
        withheld_up_kw, withheld_down_kw, relief_kw = self._room_kw[2:] * (self._rooms_heard > 0)
        baseline_kw, (least_kw, most_kw) = float(homes.mean_kw.sum()), self.limits_kw(terms)
        # Homes that a signal has left cold will draw less. Some of that has passed by the start.
        owed_kw = half_hour.owed_kw
        # Homes that get no permits to start are left warm, and nothing brings them back.
        owed_kw = owed_kw * (1 - withheld_up_kw / max(homes.up_kw.sum(), withheld_up_kw, 1e-9))
        most_owed_kw = _MOST_OWED * baseline_kw
        baseline_kw += float(np.clip(owed_kw.sum() / 2, -most_owed_kw, most_owed_kw) - relief_kw)
        up_kw = min(float(homes.up_kw.sum() - withheld_up_kw), most_kw - baseline_kw)
        down_kw = min(float(homes.down_kw.sum() - withheld_down_kw), baseline_kw - least_kw)
        up_kw, down_kw = max(up_kw, 0.0), max(down_kw, 0.0)
        deferred_kw = _deferred_kw(float(half_hour.to_defer_kw.sum()), baseline_kw, up_kw, down_kw)
        kws = _centred(baseline_kw - deferred_kw, up_kw + deferred_kw, down_kw - deferred_kw)
        return Offer(start, *(round(kw, 1) for kw in (*kws, deferred_kw)))

    def _trend_c(self, tick: int) -> float:
        """With no forecast, the weather goes on as it has been going."""
        (first, first_c), (last, last_c) = self._weather[0], self._weather[-1]
        steepest = _STEEPEST_C_PER_HOUR / TICKS_PER_HOUR
        slope = (last_c - first_c) / max(last - first, _TREND_TICKS / 2)
        return last_c + min(max(slope, -steepest), steepest) * (tick - last)


def _of_cycling_homes(homes: Flexibility, fleet: FleetState, tick: int) -> Flexibility:
    cycling = ~still_cold(fleet, tick)
    return Flexibility(**{name: kw * cycling for name, kw in vars(homes).items()})


def _deferred_kw(wanted_kw: float, baseline_kw: float, up_kw: float, down_kw: float) -> float:
    """Load that is put off makes room above the baseline, until there is as much as below it.

    A negative figure repays a backlog that has grown too large. A little is, whatever that costs.
    """
    even_kw = (down_kw - up_kw) / 2
    most_repaid_kw = max(-even_kw, min(_MOST_OWED * baseline_kw, up_kw))
    return min(max(wanted_kw, -most_repaid_kw), max(even_kw, 0.0))


def _centred(baseline_kw: float, up_kw: float, down_kw: float) -> tuple[float, float, float]:
    """The market buys the smaller way, so where that is up, a lower baseline sells more.

    The top of the band stays where it was. The bottom pays for a whole half hour of the shift.
    """
    cost = PERIOD_TICKS * TICK_S / ENDURANCE_S
    shift_kw = min(max(down_kw - up_kw, 0.0) / (1 + cost), _MOST_CENTRING * baseline_kw, up_kw)
    return baseline_kw - shift_kw, up_kw + shift_kw, down_kw - cost * shift_kw
