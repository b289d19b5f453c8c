"""The transformers' loading over the last hour, as far as it is known."""

import numpy as np

from feedersafe.arrays import FloatRows, Floats
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR

SLOTS = 120
SLOT_TICKS = TICKS_PER_HOUR // SLOTS
SLOT_S = SLOT_TICKS * TICK_S
#: The hour ahead is checked at the end of each of the first ten slots, and then of every fifth.
CHECKED_SLOTS = np.array([*range(10), *range(10, SLOTS, 5), SLOTS - 1])


class LoadingRecord:
    """`earlier` is the hour before the first tick, in rows of equal length. NaN is unknown."""

    def __init__(self, transformers: int, earlier: Floats | None = None) -> None:
        #: The mean in each whole slot, oldest first.
        self.slots = np.full((SLOTS, transformers), np.nan)
        if earlier is not None:
            self.slots[:] = earlier[np.arange(SLOTS) * len(earlier) // SLOTS]
        #: What the slot that is under way has added to the hourly average.
        self.this_slot = np.zeros(transformers)
        self.ticks = 0
        #: For each transformer, at each of `CHECKED_SLOTS`: what the whole slots then still add.
        self.remaining: FloatRows = np.zeros((transformers, len(CHECKED_SLOTS)))
        self._now: int | None = None

    @property
    def left_s(self) -> float:
        return (SLOT_TICKS - self.ticks) * TICK_S

    def add(self, tick: int, loading: Floats) -> bool:
        """Take the loading of the ticks up to this one. True if a new slot has begun."""
        missed = 0 if self._now is None else max(tick - self._now - 1, 0)
        begun, self._now = self._now is None, tick
        # Short gaps are bridged. What happened in a longer one is unknown.
        for _ in range(min(missed // SLOT_TICKS, SLOTS)):
            self._close(np.nan)
            begun = True
        for _ in range(1 + missed % SLOT_TICKS):
            self.this_slot += loading / TICKS_PER_HOUR
            self.ticks += 1
            if self.ticks == SLOT_TICKS:
                self._close(self.this_slot * SLOTS)
                self.this_slot[:], self.ticks, begun = 0.0, 0, True
        return begun

    def revise(self, from_tick: int, to_tick: int, mean: Floats) -> None:
        """Meters have since given the mean over this span, where it is not NaN."""
        if self._now is None:
            return
        oldest = self._now - self.ticks - TICKS_PER_HOUR
        first, last = (max(round((t - oldest) / SLOT_TICKS), 0) for t in (from_tick, to_tick))
        told = np.flatnonzero(~np.isnan(mean))
        span = self.slots[first:last, told]
        if span.size:
            span = np.where(np.isnan(span), mean[told], span)
            # Of a span that has partly left the record, only the unknown slots can be mended.
            whole = from_tick >= oldest
            self.slots[first:last, told] = span + whole * (mean[told] - span.mean(axis=0))

    def look_ahead(self, usual: Floats) -> None:
        """Call in each new slot, to work out `remaining`. `usual` stands in for unknown slots."""
        newest_first = np.where(np.isnan(self.slots), usual, self.slots)[::-1]
        sums = np.vstack([np.zeros_like(usual), newest_first.cumsum(axis=0)]) / SLOTS
        self.remaining = np.ascontiguousarray(sums[SLOTS - 1 - CHECKED_SLOTS].T)

    def hourly_mean(self) -> Floats:
        """Over the last hour, but for the part of one slot."""
        ticks = TICKS_PER_HOUR - SLOT_TICKS + self.ticks
        return (self.remaining[:, 0] + self.this_slot) * TICKS_PER_HOUR / ticks

    def minutes(self) -> Floats:
        """What `earlier` takes."""
        return self.slots.reshape(60, SLOTS // 60, -1).mean(axis=1)

    def _close(self, mean: Floats | float) -> None:
        self.slots[:-1] = self.slots[1:]
        self.slots[-1] = mean
