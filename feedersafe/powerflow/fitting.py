"""Making each meter's mean load the model's own, whatever its air conditioners draw."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from feedersafe.arrays import Complexes, Floats
from feedersafe.feeder.model import Feeder, Meter
from feedersafe.feeder.profiles import Profile, Timetable

_MOST_SAMPLES = 1440


def sample_times(start: datetime | None, seconds: float) -> Sequence[datetime | None]:
    """The middle of each minute of a period, or of each longer part if it is over a day."""
    if start is None:
        return [None]
    count = min(max(round(seconds / 60), 1), _MOST_SAMPLES)
    return [start + timedelta(seconds=(part + 0.5) * seconds / count) for part in range(count)]


def _houses_part(meter: Meter) -> Profile:
    share = meter.drawn_share * meter.houses / max(meter.houses + meter.unseen_homes, 1)
    return meter.homes_load.scaled(share, share)


class HomesLoad:
    """The part of the model's load at each meter that its houses stand for, over some times."""

    def __init__(self, feeder: Feeder, times: Sequence[datetime | None]) -> None:
        self._feeder = feeder
        self._profiles = [_houses_part(meter) for meter in feeder.meters]
        timetable = Timetable(self._profiles)
        self.mean_kva: Complexes = np.zeros(len(feeder.meters), np.complex128)
        self._least_kw = np.full(len(feeder.meters), np.inf)
        for when in times:
            self.mean_kva += timetable.at(when) / len(times)
            self._least_kw = np.minimum(self._least_kw, timetable.at(when).real)

    def other_kw(self, cooling_kw: Floats) -> Floats:
        """The steady part of what the air conditioners' mean power leaves at each meter."""
        return self._share(cooling_kw) * np.maximum(self._least_kw, 0)

    def fitted(self, cooling_kw: Floats, houses_kva: Complexes) -> Feeder:
        """With the remainder in each `Meter.rest`, following the model's shape.

        `houses_kva` is the mean of all that the houses draw. Houses that draw more than the
        model has are not offset.
        """
        shares = self._share(cooling_kw)
        steady = self.mean_kva * (1 - shares) - houses_kva
        steady.real = np.maximum(steady.real, -self.other_kw(cooling_kw))
        meters = []
        for meter, own, share, kva in zip(
            self._feeder.meters, self._profiles, shares.tolist(), steady.tolist(), strict=True
        ):
            parts = meter.rest or Profile(0j), own.scaled(share, share), Profile(kva)
            meters.append(replace(meter, rest=Profile.total(parts)) if meter.houses else meter)
        return replace(self._feeder, meters=tuple(meters))

    def _share(self, cooling_kw: Floats) -> Floats:
        return np.clip(1 - cooling_kw / np.maximum(self.mean_kva.real, 1e-9), 0, 1)
