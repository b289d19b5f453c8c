"""The aggregator's page and metrics: what it owes, how well it delivers, nothing of any feeder."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from aggregator_server.market.commitments import PERIOD_TICKS, Offer, Schedule
from aggregator_server.market.planner import Phase
from aggregator_server.schedules.entries import unix_s
from feedersafe.scores import QUALIFYING_SCORE, outage, pjm_scores, rms_error_pct
from feedersafe.settlement.entries import Called, Entries, Entry, Owed, delivery
from feedersafe.settlement.revenue import RULES_KNOWN_UNTIL
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR
from feedersafe.web.dashboard import Dashboard, Gauge, finite

#: The fleet is astray if, for this long, its error is most of what was asked and is not small.
ASTRAY_TICKS = 60
_MOST = 0.75
_SMALL = 0.2
_LOW_DUTY = 0.3


#: What the operators allow, as far as the aggregator can tell.
Permission = Literal["permitted", "suspended", "unheard", "unleased"]


class _Sample(NamedTuple):
    entry: Entry
    devices: int | None = None
    available: int | None = None
    held: int | None = None


class AggregatorDashboard(Dashboard):
    """`tick_s` is None where ticks have no time of day, as in a simulation."""

    party = "aggregator"
    page = Path(__file__).parent / "dashboard_page"

    def __init__(self, tracker: str, tick_s: float | None = TICK_S) -> None:
        super().__init__()
        #: As of the tick that is recorded next.
        self.phase: Phase = "idle"
        self.offer: Offer | None = None
        self.permission: Permission = "permitted"
        #: While this is set, a tick is shown but not kept, and the last hour is unknown.
        self.clock_in_doubt = False
        self._tracker, self._tick_s = tracker, tick_s
        self._now, self._schedule = _Sample(Entry(0)), Schedule()
        self._hour: deque[_Sample] = deque()
        #: From before the hour, the last entry with a target and the very last. They say what
        #: was owed, if an outage followed.
        self._before: list[Entry] = []
        self._recalled: list[_Sample] = []

    def recall(self, entries: Iterable[Entry]) -> None:
        """Take up the ledger's last entries, before the first tick."""
        self._recalled = [_Sample(entry) for entry in entries]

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
        powers_kw = [finite(kw, 3) for kw in (baseline_kw, assigned_kw, target_kw, power_kw)]
        self._schedule = schedule or Schedule()
        entry = Entry._make([int(tick), finite(signal, 4), *powers_kw, *self._schedule.duties, ""])
        self._now = _Sample(entry, devices, available, held)
        if not self.clock_in_doubt:
            self._keep(self._now)
        self.ticked(tick)

    def _keep(self, sample: _Sample) -> None:
        tick = sample.entry.tick
        if self._recalled:
            self._hour, self._recalled = deque(self._recalled), []
        while self._hour and self._hour[-1].entry.tick >= tick:  # The clock has stepped back.
            self._hour.pop()
        while self._hour and self._hour[0].entry.tick <= tick - TICKS_PER_HOUR:
            old = self._hour.popleft().entry
            self._before = [*self._before[:1], old] if old.target_kw is None else [old]
        self._before = [old for old in self._before if old.tick < tick]
        self._hour.append(sample)

    def astray(self) -> bool:
        """Whether the fleet does little better than it would with no commands."""
        recent = (one.entry for one in islice(reversed(self._hour), min(ASTRAY_TICKS, self.ticks)))
        rows = [(one.target_kw, one.power_kw, one.baseline_kw, one.assigned_kw) for one in recent]
        if self.clock_in_doubt or len(rows) < ASTRAY_TICKS or any(None in row for row in rows):
            return False
        target_kw, power_kw, baseline_kw, assigned_kw = np.array(rows).T
        error_kw, asked_kw = (np.abs(kw - target_kw).mean() for kw in (power_kw, baseline_kw))
        # Devices come whole, which in a tiny fleet is most of the error.
        device_kw = baseline_kw[0] / _LOW_DUTY / (self._now.devices or np.inf)
        return bool(error_kw > max(_MOST * asked_kw, _SMALL * assigned_kw.mean(), device_kw) > 0)

    def describe(self) -> dict[str, Any]:
        now, hour = self._now.entry, [] if self.clock_in_doubt else self._hour
        entries = [*self._before, *(one.entry for one in hour)] if hour else []
        answers = list(pairwise(hour))
        figures = "signal", "target_kw", "power_kw", "baseline_kw", "assigned_kw"
        return {
            "tracker": self._tracker,
            **{name: getattr(now, name) for name in figures},
            **{name: getattr(self._now, name) for name in ("devices", "available", "held")},
            **self._market(now),
            **_performance(entries, now.tick),
            "qualifying_score": QUALIFYING_SCORE,
            "rules_in_doubt": self._tick_s == TICK_S and now.tick >= RULES_KNOWN_UNTIL,
            "history": {
                "age_s": [(now.tick - one.entry.tick) * TICK_S for one, _ in answers],
                "target_kw": [one.entry.target_kw for one, _ in answers],
                "power_kw": [
                    after.entry.power_kw if after.entry.tick == one.entry.tick + 1 else None
                    for one, after in answers
                ],
                "available": [one.available for one, _ in answers],
                "held": [one.held for one, _ in answers],
            },
        }

    def _market(self, now: Entry) -> dict[str, Any]:
        """`award` and `event` are in force, or else the next. `next_award` is yet to begin."""

        def span(start: int, end: int, **facts: object) -> dict[str, object]:
            return facts | {
                "starts_in_s": (start - now.tick) * (self._tick_s or TICK_S),
                "ends_in_s": (end - now.tick) * (self._tick_s or TICK_S),
                "start_time": self._tick_s and unix_s(start, self._tick_s),
                "end_time": self._tick_s and unix_s(end, self._tick_s),
            }

        def coming(name: str, items: Sequence[Owed | Called]) -> dict[str, object]:
            first = next((one for one in items if now.tick < one.end), None)
            later = next((one for one in items if now.tick < one.start), None)
            pairs = (name, first), (f"next_{name}", later)
            return {key: one and span(**one._asdict()) for key, one in pairs}

        events = [
            Called(one.start, one.end, one.reduction_at(now.tick), one.name)
            for one in self._schedule.events
        ]
        offered = None
        if offer := self.offer:
            names = "baseline_kw", "up_kw", "down_kw", "regulation_kw"
            powers_kw = {name: finite(getattr(offer, name), 1) for name in names}
            offered = span(offer.start, offer.start + PERIOD_TICKS, **powers_kw)
        return {
            "phase": self.phase,
            "permission": self.permission,
            "astray": self.astray(),
            "scheduled": now.awards is not None,
            **coming("award", now.awards or ()),
            **coming("event", events),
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
    first_tick, *series = delivery(Entries.of(entries), now - TICKS_PER_HOUR + 1, now)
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
