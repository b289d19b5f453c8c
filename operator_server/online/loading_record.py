"""The transformers' loading over the last hour, as far as it is known."""

import math

import numpy as np

from feedersafe.arrays import FloatRows, Floats, Ints
from feedersafe.native import kernel
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR

SLOTS = 120
SLOT_TICKS = TICKS_PER_HOUR // SLOTS
SLOT_S = SLOT_TICKS * TICK_S
_SHARE = 1 / SLOTS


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

    def remaining(self, ahead: Ints, usual: Floats) -> Floats:
        """[transformers, ahead]: the whole slots' part of the hour that ends `ahead` slots on."""
        return np.ascontiguousarray(self._since(ahead + 1, usual).T)

    def known_mean(self) -> Floats:
        """The least that the hourly average can be: what is unknown counts as nothing."""
        return np.asarray(self._since(np.zeros(1, np.int64), 0.0)[0])

    def minutes(self) -> Floats:
        """What `earlier` takes."""
        return self.slots.reshape(60, SLOTS // 60, -1).mean(axis=1)

    def _since(self, firsts: Ints, unknown: Floats | float) -> Floats:
        """The hour's part from each of these slots on. They are in order."""
        parts = np.zeros((len(firsts), len(self.this_slot)))
        _add_from_newest(self.slots, firsts, np.full(len(self.this_slot), unknown), parts)
        return parts

    def _close(self, mean: Floats | float) -> None:
        self.slots[:-1] = self.slots[1:]
        self.slots[-1] = mean


@kernel
def _add_from_newest(slots: FloatRows, firsts: Ints, unknown: Floats, parts: FloatRows) -> None:
    end = SLOTS
    for row in range(len(firsts) - 1, -1, -1):
        for t in range(len(unknown) if row + 1 < len(firsts) else 0):
            parts[row, t] = parts[row + 1, t]
        for n in range(firsts[row], end):
            for t in range(len(unknown)):
                parts[row, t] += (unknown[t] if math.isnan(slots[n, t]) else slots[n, t]) * _SHARE
        end = firsts[row]
