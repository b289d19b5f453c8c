"""The aggregator's page and metrics: what it owes, how well it delivers, nothing of any feeder."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aggregator_server.ledger import owed
from aggregator_server.market.commitments import PERIOD_TICKS, Offer, Schedule
from aggregator_server.market.planner import Phase
from feedersafe.scores import QUALIFYING_SCORE, outage, pjm_scores, rms_error_pct
from feedersafe.settlement.entries import Entry, Owed, delivery
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR
from feedersafe.web.dashboard import Dashboard, Gauge, finite

#: The fleet is astray if, for this long, its error is most of what was asked and is not small.
ASTRAY_TICKS = 60
_MOST = 0.75
_SMALL = 0.2
_LOW_DUTY = 0.3


class _Sample(NamedTuple):
    tick: int
    signal: float | None = None
    target_kw: float | None = None
    power_kw: float | None = None
    baseline_kw: float | None = None
    assigned_kw: float | None = None
    devices: int | None = None
    available: int | None = None
    held: int | None = None
    awards: tuple[Owed, ...] | None = None

    @property
    def entry(self) -> Entry:
        powers_kw = self.baseline_kw, self.assigned_kw, self.target_kw, self.power_kw
        return Entry(self.tick, self.signal, *powers_kw, self.awards)


class AggregatorDashboard(Dashboard):
    party = "aggregator"
    page = Path(__file__).parent / "dashboard_page"

    def __init__(self, tracker: str) -> None:
        super().__init__()
        #: The planner's, as of the tick that is recorded next.
        self.phase: Phase = "idle"
        self.offer: Offer | None = None
        self._tracker = tracker
        self._hour: deque[_Sample] = deque()
        #: From before the hour, the last sample with a target and the very last. They say what
        #: was owed, if an outage followed.
        self._before: list[_Sample] = []
        self._recalled: list[_Sample] = []
        self._schedule: Schedule | None = None
        self._awards: tuple[Owed, ...] | None = None

    def recall(self, entries: Iterable[Entry]) -> None:
        """Take up the ledger's last entries, before the first tick."""
        self._recalled = [_Sample(**entry._asdict()) for entry in entries]

    def record(
        self,
        tick: int,
        *,
        signal: float | None = None,
        target_kw: float | None = None,
        power_kw: float | None = None,
        baseline_kw: float | None = None,
        assigned_kw: float | None = None,
        devices: int | None = None,
        available: int | None = None,
        held: int | None = None,
        schedule: Schedule | None = None,
    ) -> None:
        """Note one tick. None stands for what is stale, or what this tracker may not know.

        `power_kw` is measured before this tick's commands, so it answers the last tick's target.
        `assigned_kw` and `schedule` are as for `Ledger.record`.
        """
        if self._recalled:
            self._hour, self._recalled = deque(self._recalled), []
        if schedule is not self._schedule:
            self._schedule, self._awards = schedule, owed(schedule)
        while self._hour and self._hour[-1].tick >= tick:  # The clock has jumped back.
            self._hour.pop()
        while self._hour and self._hour[0].tick <= tick - TICKS_PER_HOUR:
            old = self._hour.popleft()
            self._before = [*self._before[:1], old] if old.target_kw is None else [old]
        self._before = [old for old in self._before if old.tick < tick]
        self._hour.append(
            _Sample(
                int(tick),
                finite(signal, 4),
                finite(target_kw, 3),
                finite(power_kw, 3),
                finite(baseline_kw, 3),
                finite(assigned_kw, 3),
                devices,
                available,
                held,
                self._awards,
            )
        )
        self.ticked(tick)

    def astray(self) -> bool:
        """Whether the fleet does little better than it would with no commands."""
        recent = islice(reversed(self._hour), min(ASTRAY_TICKS, self.ticks))
        rows = [(one.target_kw, one.power_kw, one.baseline_kw, one.assigned_kw) for one in recent]
        if len(rows) < ASTRAY_TICKS or any(None in row for row in rows):
            return False
        target_kw, power_kw, baseline_kw, assigned_kw = np.array(rows).T
        error_kw, asked_kw = (np.abs(kw - target_kw).mean() for kw in (power_kw, baseline_kw))
        # Devices come whole, which in a tiny fleet is most of the error.
        device_kw = baseline_kw[0] / _LOW_DUTY / (self._hour[-1].devices or np.inf)
        return bool(error_kw > max(_MOST * asked_kw, _SMALL * assigned_kw.mean(), device_kw) > 0)

    def describe(self) -> dict[str, Any]:
        now = self._hour[-1] if self._hour else _Sample(0)
        answered = [
            one._replace(power_kw=after.power_kw if after.tick == one.tick + 1 else None)
            for one, after in pairwise(self._hour)
        ]
        series = ("target_kw", "power_kw", "available", "held")
        return {
            "tracker": self._tracker,
            **{k: v for k, v in now._asdict().items() if k not in ("tick", "awards")},
            **self._market(now.tick),
            **_performance([one.entry for one in (*self._before, *self._hour)], now.tick),
            "qualifying_score": QUALIFYING_SCORE,
            "history": {
                "age_s": [(now.tick - sample.tick) * TICK_S for sample in answered],
                **{name: [getattr(sample, name) for sample in answered] for name in series},
            },
        }

    def _market(self, now: int) -> dict[str, Any]:
        """The award and the event are those in force, or else the next."""

        def span(start: int, end: int, **facts: object) -> dict[str, object]:
            return {
                "starts_in_s": (start - now) * TICK_S,
                "ends_in_s": (end - now) * TICK_S,
            } | facts

        awards = (
            span(one.start, one.end, assigned_kw=one.assigned_kw)
            for one in self._awards or ()
            if now < one.end
        )
        events = (
            span(one.start, one.end, reduction_kw=one.reduction_kw, name=one.name)
            for one in (self._schedule.events if self._schedule else ())
            if now < one.end
        )
        offered = None
        if offer := self.offer:
            names = "baseline_kw", "up_kw", "down_kw", "regulation_kw"
            powers_kw = {name: finite(getattr(offer, name), 1) for name in names}
            offered = span(offer.start, offer.start + PERIOD_TICKS, **powers_kw)
        return {
            "phase": self.phase,
            "scheduled": self._awards is not None,
            "award": next(awards, None),
            "event": next(events, None),
            "offer": offered,
        }

    def gauges(self) -> Iterator[Gauge]:
        state = self.state()
        scores = state["scores"]
        yield Gauge("signal", "The regulation signal, -1 to 1.", state["signal"])
        yield Gauge("target_kw", "The power asked of the fleet.", state["target_kw"])
        yield Gauge("power_kw", "The fleet's power.", state["power_kw"])
        yield Gauge("baseline_kw", "The fleet's power with no control.", state["baseline_kw"])
        yield Gauge("assigned_kw", "The regulation that is owed now.", state["assigned_kw"])
        offer_kw = state["offer"] and state["offer"]["regulation_kw"]
        yield Gauge("offer_kw", "The regulation in the newest offer.", offer_kw)
        yield Gauge(
            "in_event", "1 while it sheds for a peak event.", int(state["phase"] == "event")
        )
        yield Gauge("rms_error_pct", "Last hour's RMS error, of baseline.", state["rms_error_pct"])
        yield Gauge("score", "Last hour's PJM score, by the current rule.", scores["current"])
        yield Gauge(
            "composite_score", "Last hour's PJM score, by the old rule.", scores["composite"]
        )
        yield Gauge("outage_seconds", "Last hour's outage under an award.", state["outage_s"])
        yield Gauge("devices", "Devices in the fleet.", state["devices"])
        yield Gauge("available_devices", "Devices that may be switched now.", state["available"])
        yield Gauge("held_devices", "Devices that an operator restricts.", state["held"])


def _performance(entries: list[Entry], now: int) -> dict[str, Any]:
    """Over the last hour's awards. The error is that of the ticks that were no outage."""
    first_tick, *series = delivery(entries, now - TICKS_PER_HOUR + 1, now)
    target_kw, power_kw, baseline_kw, assigned_kw = series
    out = outage(target_kw, power_kw, baseline_kw, assigned_kw)
    known = (assigned_kw > 0) & ~out
    error_pct = None
    if baseline_kw[known].sum() > 0:
        error_pct = rms_error_pct(target_kw[known], power_kw[known], baseline_kw[known])
    scores = pjm_scores(target_kw, power_kw, baseline_kw, assigned_kw, first_tick)
    return {
        "scored_s": int(known.sum()) * TICK_S,
        "outage_s": int(out.sum()) * TICK_S,
        "rms_error_pct": finite(error_pct),
        "scores": {name: finite(score) for name, score in scores.as_dict().items()},
    }
