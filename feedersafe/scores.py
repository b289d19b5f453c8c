"""How well power followed its target: RMS error, and PJM's old and current performance scores.

With the baseline subtracted, the signal is s = target − baseline and the response is
r = power − baseline, both sampled every 10 s. docs/market.md gives the readings we had to make.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from feedersafe.arrays import Bools, Floats, Ints
from feedersafe.ticks import TICKS_PER_HOUR

QUALIFYING_SCORE = 0.75
FIVE_MINUTE_TICKS = TICKS_PER_HOUR // 12

_TICKS_PER_SAMPLE = 5
_FIVE_MINUTES = 30
_HALF_HOUR = 180
_HOUR = 360
# A spread this small beside the largest power is rounding, not movement.
_FLAT = 1e-9


@dataclass(frozen=True)
class Scores:
    """Each from 0 to 1, or None where the run is too short or the signal never moves."""

    correlation: float | None = None
    delay: float | None = None
    precision: float | None = None
    composite: float | None = None
    """The score until September 2025: the mean of the three above. It needs 10 minutes."""
    current: float | None = None
    """The score since October 2025. It needs 5 minutes."""

    def as_dict(self) -> dict[str, float | None]:
        return asdict(self)


def rms_error_pct(target_kw: Floats, power_kw: Floats, baseline_kw: float | Floats) -> float:
    """The RMS of power − target, as a percentage of the mean baseline."""
    error_kw = np.subtract(power_kw, target_kw)
    if not error_kw.size:
        return 0.0
    return 100 * math.sqrt(np.mean(error_kw**2)) / abs(float(np.mean(baseline_kw)))


def pjm_scores(
    target_kw: Floats,
    power_kw: Floats,
    baseline_kw: float | Floats,
    assigned_kw: float | Floats,
    first_tick: int = 0,
) -> Scores:
    """Score a run from its values at each 2 s tick. `assigned_kw` answers a signal of 1.

    Ticks in which a series of `assigned_kw` is 0 are not scored. In the others a NaN is an outage,
    which scores 0. Periods start with the run, or with the clock if `first_tick` is given.
    """
    tally = ScoreTally()
    tally.add(target_kw, power_kw, baseline_kw, assigned_kw, first_tick)
    return tally.scores()


class ScoreTally:
    """`pjm_scores` of a record too long to hold, from parts in order that meet on the hour."""

    def __init__(self) -> None:
        self._awarded_samples = self._awarded_ticks = self._answered_ticks = 0
        self._lowest_kw, self._highest_kw, self._flat_kw = math.inf, -math.inf, 0.0
        #: Weighted sums, with the sum of the weights last.
        self._precision, self._current, self._timing = np.zeros(2), np.zeros(2), np.zeros(3)
        #: The signal and the response of the samples whose windows run on into the next part.
        self._waiting = np.empty((2, 0))

    def add(
        self,
        target_kw: Floats,
        power_kw: Floats,
        baseline_kw: float | Floats,
        assigned_kw: float | Floats,
        first_tick: int = 0,
    ) -> None:
        run = _Samples.of(target_kw, power_kw, baseline_kw, assigned_kw, first_tick)
        self._awarded_samples += int(np.count_nonzero(run.awarded_ticks))
        self._awarded_ticks += int(run.awarded_ticks.sum())
        self._answered_ticks += int(run.answered_ticks.sum())
        self._precision += run.summed_precision(_HOUR, assigned_share=0.0)
        self._current += run.summed_precision(_HALF_HOUR, assigned_share=0.5)
        known = np.stack([run.signal[run.known], run.response[run.known]])
        self._lowest_kw = known[0].min(initial=self._lowest_kw)
        self._highest_kw = known[0].max(initial=self._highest_kw)
        largest_kw = float(np.abs(np.nan_to_num(target_kw)).max(initial=0))
        self._flat_kw = max(self._flat_kw, _FLAT * largest_kw)
        known = np.hstack([self._waiting, known])
        self._timing += _correlation_and_delay(known[0], known[1], self._flat_kw)
        self._waiting = known[:, 1 - 2 * _FIVE_MINUTES :]

    def scores(self) -> Scores:
        answered, awarded = self._answered_ticks, self._awarded_ticks
        if self._awarded_samples < _FIVE_MINUTES:
            return Scores()
        if not answered:
            return Scores(0.0, 0.0, 0.0, 0.0, 0.0)
        if answered == awarded and self._highest_kw - self._lowest_kw <= self._flat_kw:
            return Scores()
        precision, current = (
            float(total / weight) if weight else None
            for total, weight in (self._precision, self._current)
        )
        *sums, windows = self._timing.tolist()
        if not windows or precision is None:
            return Scores(precision=precision, current=current)
        correlation, delay = (total / windows * (answered / awarded) for total in sums)
        return Scores(correlation, delay, precision, (correlation + delay + precision) / 3, current)


def five_minute_scores(
    target_kw: Floats,
    power_kw: Floats,
    baseline_kw: float | Floats,
    assigned_kw: float | Floats,
    first_tick: int = 0,
) -> Floats:
    """The current score of each 5 minutes, from those that hold `first_tick`. NaN has no award."""
    run = _Samples.of(target_kw, power_kw, baseline_kw, assigned_kw, first_tick)
    scores, _ = run.precision(_FIVE_MINUTES, assigned_share=0.5)
    return scores[first_tick % TICKS_PER_HOUR // FIVE_MINUTE_TICKS :]


def outage(
    target_kw: Floats, power_kw: Floats, baseline_kw: float | Floats, assigned_kw: float | Floats
) -> Bools:
    """The ticks in which an award stood, and what was asked or what was given is unknown."""
    unknown = ~np.isfinite(np.add(target_kw, power_kw) + baseline_kw)
    return unknown & np.greater(assigned_kw, 0)


@dataclass(frozen=True)
class _Samples:
    """A run every 10 s, from the top of its first hour. Each sample stands for five ticks."""

    signal: Floats
    response: Floats
    assigned_kw: Floats
    known: Bools
    awarded_ticks: Ints
    answered_ticks: Ints

    @classmethod
    def of(
        cls,
        target_kw: Floats,
        power_kw: Floats,
        baseline_kw: float | Floats,
        assigned_kw: float | Floats,
        first_tick: int,
    ) -> "_Samples":
        if len(target_kw) != len(power_kw):
            raise ValueError(f"{len(target_kw)} targets, but {len(power_kw)} powers")
        signal = np.subtract(target_kw, baseline_kw, dtype=float)
        response = np.subtract(power_kw, baseline_kw, dtype=float)
        assigned = np.broadcast_to(np.abs(assigned_kw, dtype=float), signal.shape)
        awarded = assigned > 0 if np.ndim(assigned_kw) else np.ones(len(signal), bool)
        answered = awarded & np.isfinite(signal + response)
        lead = first_tick % TICKS_PER_HOUR
        padding = lead, -(lead + len(signal)) % _TICKS_PER_SAMPLE

        def by_sample(values: NDArray[Any]) -> NDArray[Any]:
            return np.pad(values, padding).reshape(-1, _TICKS_PER_SAMPLE)

        answered = by_sample(answered)
        # A sample is the first of its ticks that was answered.
        taken = np.arange(len(answered)), answered.argmax(axis=1)
        return cls(
            by_sample(signal)[taken],
            by_sample(response)[taken],
            by_sample(assigned)[taken],
            answered[taken],
            by_sample(awarded).sum(axis=1),
            answered.sum(axis=1),
        )

    def precision(self, period: int, assigned_share: float) -> tuple[Floats, Floats]:
        """Each period's score, NaN if it has none, and its weight.

        The score is 1 − mean|r − s| / ((1 − assigned_share) mean|s| + assigned_share assigned),
        times the share of the awarded time that was no outage. In each period the response counts
        as on time or 10 s late, whichever is better for it.
        """
        periods = np.arange(len(self.known)) // period

        def total(values: NDArray[Any]) -> Floats:
            return np.bincount(periods, values).astype(float)

        def mean(values_kw: Floats, where: Bools) -> Floats:
            return total(np.where(where, values_kw, 0.0)) / total(where)

        followed = self.known & np.append(self.known[1:], False)
        with np.errstate(divide="ignore", invalid="ignore"):
            on_time_kw = mean(np.abs(self.response - self.signal), self.known)
            late_kw = mean(np.abs(np.roll(self.response, -1) - self.signal), followed)
            scale_kw = (1 - assigned_share) * mean(np.abs(self.signal), self.known)
            scale_kw += assigned_share * mean(self.assigned_kw, self.known)
            scores = np.maximum(0.0, 1 - np.fmin(on_time_kw, late_kw) / scale_kw)
            scores[scale_kw == 0] = np.nan
            answered = total(self.answered_ticks) / total(self.awarded_ticks)
        return np.where(answered == 0, 0.0, scores * answered), total(self.awarded_ticks > 0)

    def summed_precision(self, period: int, assigned_share: float) -> tuple[float, float]:
        """The periods' scores times their weights, and the weights."""
        scores, weights = self.precision(period, assigned_share)
        # A lone sample, such as a trace's closing one, cannot show that it was only late.
        scored = np.isfinite(scores) & (weights > 1)
        return float((scores * weights)[scored].sum()), float(weights[scored].sum())


def _correlation_and_delay(
    signal: Floats, response: Floats, flat_kw: float
) -> tuple[float, float, int]:
    """Their sums over rolling 5-minute windows, and the number of windows.

    Correlation is Pearson's, of s(t) and r(t + δ), and delay = min(1, (310 s − δ) / 300 s). Each
    window takes the shift δ that maximises the two together.
    """
    windows = len(signal) - 2 * _FIVE_MINUTES + 1
    if windows < 1:
        return 0.0, 0.0, 0
    asked, given = _unit_windows(signal, flat_kw)[:windows], _unit_windows(response, flat_kw)
    moving = asked.any(axis=1)
    shifts = np.arange(_FIVE_MINUTES + 1)
    pearson = np.array([np.einsum("ij,ij->i", asked, given[n : n + windows]) for n in shifts])
    correlation = np.clip(pearson[:, moving], 0, 1)
    # A response that does not follow at all earns nothing for being prompt.
    delay = np.minimum(1, 1 - (shifts - 1) / _FIVE_MINUTES)[:, None] * (correlation > 0)
    best = np.argmax(correlation + delay, axis=0), np.arange(moving.sum())
    return float(correlation[best].sum()), float(delay[best].sum()), int(moving.sum())


def _unit_windows(values_kw: Floats, flat_kw: float) -> Floats:
    """Every 5-minute window, less its mean and scaled to length 1. A flat one is all zeros."""
    windows = sliding_window_view(values_kw, _FIVE_MINUTES)
    centred = windows - windows.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(centred, axis=1, keepdims=True)
    unit: Floats = np.divide(centred, lengths, out=np.zeros_like(centred), where=lengths > flat_kw)
    return unit
