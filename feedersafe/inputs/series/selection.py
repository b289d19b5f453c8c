"""A series made of some of another's samples: without repeats, or moved to another year."""

from calendar import isleap
from dataclasses import dataclass, replace

import numpy as np

from feedersafe.arrays import Floats, Ints
from feedersafe.inputs.series.model import DAY_S, Series, Source

_FEBRUARY_29 = 59  # Days after 1 January.


@dataclass(frozen=True)
class _Selected:
    """A `Source` that still names the right lines."""

    source: Source
    samples: Ints

    def place(self, sample: int | None = None) -> str:
        return self.source.place(None if sample is None else int(self.samples[sample]))

    def why_unreadable(self, sample: int) -> str:
        return self.source.why_unreadable(int(self.samples[sample]))

    def dropped_after(self, sample: int) -> str | None:
        this, following = self.samples[sample : sample + 2].tolist()
        return self.source.dropped_after(this) if following == this + 1 else None


def selected(series: Series, samples: Ints) -> Series:
    return replace(
        series,
        source=_Selected(series.source, samples),
        times_s=series.times_s[samples],
        values=series.values[samples],
        offsets_s=None if series.offsets_s is None else series.offsets_s[samples],
    )


def mixes_years(series: Series) -> bool:
    """Whether it is a typical year, whose months follow one another but come from several years."""
    years, days, seconds = _calendar(series)
    changes = np.flatnonzero(np.diff(years))
    return bool(changes.size) and bool(np.all(np.diff(days * DAY_S + seconds) > 0))


def in_year(series: Series, year: int, *, whole: bool) -> Series:
    """The same months, days and times in `year`.

    With `whole`, a full year joins itself at both ends. A 29 February that is lacking repeats the
    28th.
    """
    _, days, seconds = _calendar(series)
    samples = np.arange(len(days))
    if _FEBRUARY_29 not in days and days.max() > _FEBRUARY_29:
        again = samples[days == _FEBRUARY_29 - 1]
        at = int(again[-1]) + 1 if again.size else 0
        samples, days = np.insert(samples, at, again), np.insert(days, at, days[again] + 1)
    kept, starts_s = [], []
    for each in (year - 1, year, year + 1) if whole and np.ptp(days) >= 364 else (year,):
        exists = (days != _FEBRUARY_29) | isleap(each)
        own_days = days - ((days > _FEBRUARY_29) & (not isleap(each)))
        kept.append(samples[exists])
        starts_s.append((_new_year(np.array(each)) + own_days[exists]) * DAY_S)
    samples = np.concatenate(kept)
    moved = selected(series, samples)
    wall_s = np.concatenate(starts_s) + seconds[samples]
    return replace(moved, times_s=wall_s - (0 if moved.offsets_s is None else moved.offsets_s))


def _calendar(series: Series) -> tuple[Ints, Ints, Floats]:
    """Each sample's year, its day as counted in a leap year, and its seconds into that day."""
    wall_s = series.times_s + (0 if series.offsets_s is None else series.offsets_s)
    # A midnight that follows its evening is that day's 24:00, whatever the next day is called.
    follows = np.r_[False, np.abs(np.diff(wall_s)) < DAY_S / 2]
    days = ((wall_s - follows * (wall_s % DAY_S == 0)) // DAY_S).astype(np.int64)
    years = days.astype("M8[D]").astype("M8[Y]").astype(np.int64) + 1970
    in_its_year = days - _new_year(years)
    is_common = _new_year(years + 1) - _new_year(years) == 365
    return years, in_its_year + (is_common & (in_its_year >= _FEBRUARY_29)), wall_s - days * DAY_S


def _new_year(years: Ints) -> Ints:
    """In days since 1970."""
    return (years - 1970).astype("M8[Y]").astype("M8[D]").astype(np.int64)
