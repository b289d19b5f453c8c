"""PJM's settlement of regulation, from secondary sources. See docs/market.md.

Each 5 minutes earns MW × score × (capability price + mileage ratio × performance price) / 12.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from feedersafe.arrays import Floats, Ints
from feedersafe.errors import InputError
from feedersafe.scores import FIVE_MINUTE_TICKS, five_minute_scores, outage
from feedersafe.settlement.ledger_format import time_of
from feedersafe.settlement.prices import Prices, market_tick
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR

LEAST_PAID_SCORE = 0.25
LEAST_ROLLING_SCORE = 0.40
ROLLING_HOURS = 100
LEAST_OFFER_KW = 100.0

#: PJM planned to replace these rules on this day, which we could not confirm.
RULES_KNOWN_UNTIL = market_tick(datetime(2026, 10, 1))
RULES_IN_DOUBT = (
    "PJM's rules may have changed: separate products for regulation up and down were planned for "
    "1 October 2026. Time since then is scored and settled by the rules of October 2025"
)

_MAX_MILEAGE_RATIO = 1000


@dataclass(frozen=True)
class Settlement:
    """An entry for each 5 minutes in which an award stood."""

    #: The record's first tick since 1970, or None if it has no date.
    first_tick: int | None
    #: Where each interval begins, in ticks from the record's first. The first may be before it.
    starts: Ints
    awarded_ticks: Ints
    outage_ticks: Ints
    assigned_kw: Floats
    scores: Floats
    #: What each would have earned with a score of 1. None without prices.
    capability_usd: Floats | None = None
    performance_usd: Floats | None = None
    #: What was assumed.
    notes: tuple[str, ...] = ()

    @classmethod
    def join(cls, parts: Sequence["Settlement"]) -> "Settlement":
        """Of a record's parts in order, which have dates and meet between two intervals."""

        def joined(name: str) -> Any:
            values = [getattr(part, name) for part in parts]
            return None if values[0] is None else np.concatenate(values)

        first_tick = parts[0].first_tick
        starts = [part.starts + (part.first_tick or 0) - (first_tick or 0) for part in parts]
        names = "awarded_ticks", "outage_ticks", "assigned_kw", "scores"
        return cls(
            first_tick,
            np.concatenate(starts),
            **{name: joined(name) for name in (*names, "capability_usd", "performance_usd")},
            notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        )

    @property
    def paid_scores(self) -> Floats:
        return np.where(self.scores < LEAST_PAID_SCORE, 0.0, self.scores)

    @property
    def revenue_usd(self) -> Floats | None:
        if self.capability_usd is None or self.performance_usd is None:
            return None
        return self.paid_scores * (self.capability_usd + self.performance_usd)

    @property
    def rolling_scores(self) -> Floats:
        """The mean over each 100 awarded hours, or over all of a shorter record."""
        window = min(ROLLING_HOURS * 12, len(self.scores))
        earned, ticks = (
            np.r_[0, np.cumsum(values)]
            for values in (self.scores * self.awarded_ticks, self.awarded_ticks)
        )
        ends = np.arange(max(window, 1), len(ticks))
        return (earned[ends] - earned[ends - window]) / (ticks[ends] - ticks[ends - window])

    def as_dict(self) -> dict[str, Any]:
        """`settlement` in summary.json, and in the JSON of `feedersafe score`."""
        rolling, scored = self.rolling_scores, bool(len(self.scores))
        revenue_usd = self.revenue_usd
        small = self.assigned_kw.round(3) < LEAST_OFFER_KW
        return {
            "start": None if self.first_tick is None else time_of(self.first_tick),
            "awarded_s": float(self.awarded_ticks.sum() * TICK_S),
            "outage_s": float(self.outage_ticks.sum() * TICK_S),
            "under_least_offer_s": float(self.awarded_ticks[small].sum() * TICK_S),
            "lowest_score": _rounded(self.scores.min()) if scored else None,
            "unpaid_intervals": int(np.count_nonzero(self.scores < LEAST_PAID_SCORE)),
            "rolling_score": _rounded(rolling[-1]) if scored else None,
            "lowest_rolling_score": _rounded(rolling.min()) if scored else None,
            "disqualified": bool((rolling < LEAST_ROLLING_SCORE).any()),
            **self._totals(),
            "notes": list(self.notes),
            "intervals": [self._interval(n, revenue_usd) for n in range(len(self.starts))],
        }

    def _totals(self) -> dict[str, float | None]:
        names = "revenue_usd", "capability_usd", "performance_usd", "revenue_at_full_score_usd"
        if self.capability_usd is None or self.performance_usd is None:
            return dict.fromkeys(names)
        parts = [
            float(self.paid_scores @ usd) for usd in (self.capability_usd, self.performance_usd)
        ]
        most = float(self.capability_usd.sum() + self.performance_usd.sum())
        return dict(zip(names, map(_rounded, (sum(parts), *parts, most)), strict=True))

    def _interval(self, n: int, revenue_usd: Floats | None) -> dict[str, Any]:
        start = int(self.starts[n])
        return {
            "time_s": start * TICK_S,
            "time": None if self.first_tick is None else time_of(self.first_tick + start),
            "awarded_s": float(self.awarded_ticks[n] * TICK_S),
            "outage_s": float(self.outage_ticks[n] * TICK_S),
            "assigned_kw": _rounded(self.assigned_kw[n]),
            "score": _rounded(self.scores[n]),
            "revenue_usd": None if revenue_usd is None else _rounded(revenue_usd[n]),
        }


def settle(
    target_kw: Floats,
    power_kw: Floats,
    baseline_kw: float | Floats,
    assigned_kw: float | Floats,
    *,
    first_tick: int | None = None,
    prices: Prices | None = None,
    mileage_ratio: float | None = None,
) -> Settlement:
    """Settle a record that `pjm_scores` would take. `first_tick` puts it on the market's clock.

    Without one it begins with the prices. `mileage_ratio` takes the place of theirs.
    """
    if mileage_ratio is not None and not 0 <= mileage_ratio <= _MAX_MILEAGE_RATIO:
        raise InputError(
            f"the mileage ratio should be from 0 to {_MAX_MILEAGE_RATIO}, not {mileage_ratio:g}"
        )
    notes = list(prices.notes) if prices else []
    if prices and first_tick is None:
        first_tick = int(prices.ticks[0])
        notes.append(
            "with no date of its own, this is settled from the first price, "
            f"{time_of(first_tick)}; see --start"
        )
    if prices and mileage_ratio is None and not prices.has_mileage:
        notes.append(f"{prices.path.name} has no column mileage_ratio, so it is taken as 1")
    assigned = np.broadcast_to(np.asarray(assigned_kw, float), len(target_kw))
    lead = (first_tick or 0) % FIVE_MINUTE_TICKS
    intervals = (lead + np.arange(len(assigned))) // FIVE_MINUTE_TICKS
    awarded_ticks = np.bincount(intervals, assigned > 0).astype(np.int64)
    kept = np.flatnonzero(awarded_ticks)
    starts = kept * FIVE_MINUTE_TICKS - lead
    if first_tick is not None and (first_tick + starts >= RULES_KNOWN_UNTIL).any():
        notes.append(RULES_IN_DOUBT)
    out = outage(target_kw, power_kw, baseline_kw, assigned)
    kw_ticks = np.bincount(intervals, assigned)[kept].astype(float)
    capability_usd = performance_usd = None
    if prices:
        capability, performance, mileage = prices.at(starts + (first_tick or 0), mileage_ratio).T
        mwh = kw_ticks / 1000 / TICKS_PER_HOUR
        capability_usd, performance_usd = mwh * capability, mwh * mileage * performance
    return Settlement(
        first_tick,
        starts,
        awarded_ticks[kept],
        np.bincount(intervals, out).astype(np.int64)[kept],
        kw_ticks / awarded_ticks[kept],
        five_minute_scores(target_kw, power_kw, baseline_kw, assigned, first_tick or 0)[kept],
        capability_usd,
        performance_usd,
        tuple(notes),
    )


def _rounded(value: float) -> float:
    return round(float(value), 4)
